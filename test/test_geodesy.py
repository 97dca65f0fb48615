"""Places on a planet, against PROJ."""

import numpy as np
import pytest
from rasterio.warp import transform

from trn_nav.config.loading import load_config
from trn_nav.errors import InputError
from trn_nav.geometry.geodesy import ELLIPSOIDS, Site, planet_centred


def test_the_earth_is_wgs_84():
    latitude, longitude, height = [47.1, -89.9, 0.0], [8.5, -120.0, 180.0], [450.0, 2800.0, -30.0]
    expected = np.transpose(transform("EPSG:4979", "EPSG:4978", longitude, latitude, height))
    found = planet_centred(ELLIPSOIDS["earth"], latitude, longitude, np.array(height))
    assert np.abs(found - expected).max() < 1e-6


@pytest.mark.parametrize("planet", ELLIPSOIDS)
@pytest.mark.parametrize("latitude", [-90.0, -33.0, 0.0, 61.0])
def test_a_position_comes_back_from_its_latitude_and_longitude(planet, latitude):
    site = Site(latitude, 179.99, 1200.0, planet)
    positions = np.random.default_rng(0).normal(size=(50, 3)) * [2e5, 2e5, 2e4]
    assert np.abs(site.local(*site.geodetic(positions).T) - positions).max() < 1e-6


def test_the_world_is_east_north_and_up():
    site = Site(26.0, 3.0, -1900.0, "moon")
    step = np.radians(1e-4) * (1_737_400.0 - 1900.0)
    assert site.local(26.0001, 3.0, -1898.0) == pytest.approx([0.0, step, 2.0], abs=1e-4)
    assert site.local(26.0, 3.0001, -1900.0) == pytest.approx(
        [step * np.cos(np.radians(26.0)), 0, 0], abs=1e-4
    )
    assert site.axes_at(27.0, 3.0)[:, 2] == pytest.approx([0.0, np.sin(np.radians(1)), np.cos(np.radians(1))])


def test_an_origin_with_longitude_first_is_refused():
    with pytest.raises(InputError, match="latitude"):
        load_config(overrides=["world.origin=[-122.3, 47.6, 20]"])
