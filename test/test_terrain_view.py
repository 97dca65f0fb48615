"""The report's picture of a flight over an elevation model."""

from dataclasses import replace

import numpy as np
import pytest

from trn_nav.bags.writer import write_bag
from trn_nav.config.loading import config_from_flat
from trn_nav.replay import replay
from trn_nav.reports.terrain_view import ellipse, shaded
from trn_nav.simulation.recording import bag_rows
from trn_nav.simulation.survey import mapped_descent


def test_an_ellipse_lies_at_three_sigma():
    covariance = np.array([[9.0, -5.0], [-5.0, 4.0]])
    offsets = ellipse(np.array([7.0, -2.0]), covariance) - [7.0, -2.0]
    assert np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=1) == pytest.approx(9.0)


def test_a_hill_is_lit_from_the_north_west_and_a_hole_is_clear():
    x, y = np.indices((41, 31)) - np.array([20, 15])[:, None, None]
    heights = 10.0 * np.exp(-(x**2 + y**2) / 60.0)
    heights[-1, -1] = np.nan
    image = shaded(heights, 2.0)
    assert image.shape == (31, 41) and image[11, 16] > image[2, 2] > image[19, 24] > 0 == image[0, -1]
    assert not shaded(np.full((4, 3), np.nan), 2.0).any()


def test_a_flight_over_a_map_is_drawn_on_it_with_its_ellipses(tmp_path):
    flight = replace(mapped_descent(0, tmp_path / "map.tif"), duration=2.0)
    write_bag(tmp_path / "bag", bag_rows(flight))
    summary = replay(tmp_path / "bag", tmp_path / "out", config_from_flat(flight.settings))
    assert summary["trajectory"]["length"] == pytest.approx(36.0, abs=2.0)  # without the lock's 160 m
    section = (tmp_path / "out/report.html").read_text().split("Over the terrain")[1].split("</section>")[0]
    assert "data:image/png" in section and section.count('<polyline class="ellipse"') == 13
