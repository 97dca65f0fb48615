"""Beams and the altimeter against a known map: the lock, the refusals, and the map's errors."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from filtering import numeric_jacobian, random_estimate
from scipy.ndimage import gaussian_filter

from trn_nav.campaign.trial import state_errors
from trn_nav.config.loading import config_from_flat
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import exp
from trn_nav.maps.loading import map_of
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import SECOND, Altitude, Beams, Inflation, NavState, Update
from trn_nav.sensors.ground.footprints import along
from trn_nav.sensors.profile.grid import Shape
from trn_nav.sensors.profile.map_errors import KnownMap, in_map, with_errors
from trn_nav.sensors.profile.match import Match, NoMatch, match
from trn_nav.sensors.profile.trail import Trail, extended, flown
from trn_nav.simulation.beamed import beamed_descent
from trn_nav.simulation.lidar import cone
from trn_nav.simulation.motion import Trajectory, mount
from trn_nav.simulation.survey import write_geotiff
from trn_nav.simulation.world import Scenery, sheet

AXIS = np.arange(-499.0, 500.0, 2.0)
X, Y = np.meshgrid(AXIS, AXIS[::-1])


def hills(seed):
    layers = (gaussian_filter(np.random.default_rng([seed, s]).normal(size=X.shape), s) for s in (2, 6, 18))
    return sum(size * layer / layer.std() for size, layer in zip((0.4, 1.2, 3.0), layers, strict=True))


HILLS = hills(0)
GROUND = Scenery(lambda: [sheet(np.stack((X, Y, HILLS), axis=-1))])


@pytest.fixture
def surveyed(tmp_path):
    def write(heights=HILLS, centre=(0.0, 0.0)):
        noisy = heights + np.random.default_rng(1).normal(0.0, 0.15, X.shape)
        write_geotiff(tmp_path / "map.tif", noisy, 2.0, centre)
        return tmp_path / "map.tif"

    return write


def descent(path, seconds=5.0, off=60.0, sigma=30.0, **settings):
    flight = beamed_descent(3, GROUND, path, off, sigma)
    return replace(flight, duration=seconds, settings={**flight.settings, **settings})


def fly(flight, rows=None):
    pipeline = Pipeline(config_from_flat(flight.settings))
    outputs = [each for _, record in rows or flight.records() for each in pipeline.push(record)]
    outputs += pipeline.finish()
    states = [each for each in outputs if isinstance(each, NavState)]
    return SimpleNamespace(
        states=states,
        error=state_errors(flight, states[-1:])[0, :3],
        sigma=np.sqrt(states[-1].covariance.diagonal()[:3]),
        fixes=[each for each in outputs if isinstance(each, Update) and each.source == "map" and each.fused],
        inflations=[each for each in outputs if isinstance(each, Inflation)],
        tally=pipeline.tally,
    )


def is_placed(run, within=2.0):
    return run.fixes and np.linalg.norm(run.error) < within and (np.abs(run.error) < 3.0 * run.sigma).all()


def test_four_beams_lock_from_160_m_off_and_late_data_changes_nothing(surveyed):
    flight = descent(surveyed(), 7.0, off=160.0, sigma=100.0)
    run = fly(flight)
    assert is_placed(run) and (run.sigma > 0.5).all() and (run.sigma < 1.5).all()  # The shift's is 0.5 m.
    counts = run.tally.counts["map"]
    assert not run.tally.warnings and counts["read"] == counts["fused"] + counts["rejected"]
    in_odom = np.array([(state.odom.inverse() @ state.pose).p for state in run.states[:-1]])
    assert np.abs(np.diff(in_odom, 2, axis=0)).max() < 0.3

    def arrival(row):  # Every other record of the beams is overtaken by the next.
        return row[0] + SECOND // 2 * (isinstance(row[1], Beams) and row[0] // (SECOND // 5) % 2)

    late = fly(flight, sorted(flight.records(), key=arrival))
    np.testing.assert_allclose(late.error, run.error, atol=1e-6)


def test_a_misplaced_map_moves_the_lock_and_stays_in_its_sigma(surveyed):
    run = fly(descent(surveyed(HILLS + 4.0, (6.0, -5.0)), off=0.0, **{"map.sigma": 5.0}))
    np.testing.assert_allclose(np.abs(run.error), [6.0, 5.0, 4.0], atol=1.5)
    assert is_placed(run, 10.0) and (run.sigma < 6.0).all()


def test_a_wrong_map_gives_no_lock_and_says_why(surveyed):
    run = fly(descent(surveyed(hills(5)), 16.0))
    assert not run.fixes and (run.sigma[:2] > 29.0).all()
    assert any("no lock on the map" in text and "map.path" in text for text in run.tally.warnings.values())


def test_a_start_that_is_wrongly_sure_is_found_again(surveyed):
    run = fly(descent(surveyed(), 13.0, off=40.0, sigma=0.5))
    assert is_placed(run) and [each.source for each in run.inflations] == ["map"]


def test_spikes_and_a_hole_leave_the_lock(surveyed):
    flight = descent(surveyed(np.where(np.hypot(X % 200 - 100, Y % 200 - 100) < 40, np.nan, HILLS)), 6.0)
    rows = [
        (
            at,
            replace(each, ranges=each.ranges * [1, 1, 0.8, 1])
            if isinstance(each, Beams) and k % 7 == 0
            else each,
        )
        for k, (at, each) in enumerate(flight.records())
    ]
    assert is_placed(fly(flight, rows))


def test_an_altimeter_locks_too(surveyed):
    flight = descent(surveyed(), 18.0, **{"topics.altimeter": "/range", "altimeter.sigma": 0.1})
    down = replace(flight.beams, mount=mount((0.3, 0.1, -0.5), (0.0, 90.0, 0.0)), directions=np.eye(1, 3))
    flight = replace(flight, beams=down)
    rows = [
        (at, Altitude(each.stamp, each.frame, each.ranges[0]) if isinstance(each, Beams) else each)
        for at, each in flight.records()
    ]
    run = fly(flight, rows)
    assert is_placed(run, 3.0) and run.tally.counts["altimeter"]["rejected"] < 3


def test_a_hover_gains_nothing_from_the_same_posts(surveyed):
    flight = descent(surveyed(), off=0.0, sigma=2.0, **{"map.sigma": 0.0})
    still = Trajectory(lambda t: [0 * t, 0 * t, 50.0 + 0 * t, 0 * t, 0 * t, 0 * t], 10.0)
    flight = replace(flight, trajectory=still, duration=8.0)
    run = fly(replace(flight, settings={**flight.settings, **flight.true_start()}))
    early = np.sqrt(run.states[len(run.states) // 4].covariance.diagonal()[:3])
    assert is_placed(run, 3.0) and early[2] < 0.3 and (run.sigma > 0.8 * early).all()


def matched(path, heights):
    """Of two straight tracks over these heights, given 40 m off."""
    rows, columns = np.repeat([220, 270], 40), np.tile(np.arange(200, 280, 2), 2)
    points = np.column_stack((X[rows, columns] + 40.0, Y[rows, columns], heights[rows, columns] - 7.0))
    shape = Shape(points, np.tile(30.0 * np.eye(3), (80, 1, 1)), np.zeros((3, 3)), np.zeros(3))
    feet = SimpleNamespace(beams=rows, directions=np.array([0.0, 0.0, -1.0]), variances=np.full(80, 0.01))
    return match(shape, feet, KnownMap(map_of(config_from_flat({"map.path": str(path)})), 0.5), 2.0)


@pytest.mark.parametrize(
    ("heights", "reasons"),
    [
        (0.0 * X, {NoMatch.FLAT}),
        (np.tile(HILLS[0], (500, 1)), {NoMatch.FLAT, NoMatch.AMBIGUOUS}),
        (3.0 * np.sin(X / 7.0) + 3.0 * np.sin(Y / 9.0), {NoMatch.AMBIGUOUS}),
    ],
    ids=["plain", "ridges", "repeating"],
)
def test_ground_that_does_not_tell_the_place_gives_no_match(surveyed, heights, reasons):
    assert matched(surveyed(heights), heights) in reasons


def test_a_match_finds_the_offset_and_the_height(surveyed):
    found = matched(surveyed(), HILLS)
    assert isinstance(found, Match)
    np.testing.assert_allclose(30.0 * found.errors, [-40.0, 0.0, 7.0], atol=0.4)
    assert matched(surveyed(centre=(5000.0, 0.0)), HILLS) is NoMatch.OFF_MAP


def test_the_profile_hangs_from_the_present_pose(surveyed):
    extrinsic = Pose(exp(np.array([0.1, -0.15, 0.7])), np.array([0.6, -0.2, -0.8]))
    sight = partial(
        along,
        mount=extrinsic,
        beams=np.arange(3),
        directions=cone(),
        ranges=np.full(3, 50.0),
        variances=np.ones(3),
    )
    known_map = KnownMap(map_of(config_from_flat({"map.path": str(surveyed())})), 0.5)
    estimate, trail, seen = with_errors(random_estimate(0), known_map), Trail(), []
    for _ in range(3):
        estimate = replace(estimate, pose=estimate.pose.plus(np.array([30.0, 9.0, -2.0, 0.1, 0.0, 0.2])))
        trail, estimate = extended(trail, estimate, "station", sight, np.zeros((3, 3)), np.ones(3, bool), 2.0)
        seen.append(sight(estimate).points)

    def feet(trial):
        return in_map(flown(trail, trial).feet, known_map, trial)[0]

    np.testing.assert_allclose(feet(estimate).points, np.concatenate(seen), atol=1e-9)
    numeric = numeric_jacobian(lambda trial: feet(trial).points.ravel(), estimate)
    np.testing.assert_allclose(feet(estimate).jacobian.reshape(27, -1), numeric, atol=1e-5)
