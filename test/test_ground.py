"""Beams and the altimeter over ground of which there is no map."""

from dataclasses import replace

import numpy as np
import pytest
from filtering import difference, numeric_jacobian, random_estimate

from trn_nav.campaign.plan import make_plan, with_drawn_start
from trn_nav.campaign.trial import state_errors
from trn_nav.config.loading import config_from_flat, load_config
from trn_nav.errors import InputError
from trn_nav.filter.correction import correct
from trn_nav.filter.state import ATTITUDE, FIXED_SIZE, POSITION, VELOCITY
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import exp
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import SECOND, Altitude, Beams, Inflation, NavState, Notice
from trn_nav.sensors import altimeter
from trn_nav.sensors.beams import model as beams
from trn_nav.sensors.beams.calibration import with_errors
from trn_nav.sensors.beams.ranges import beam_footprints
from trn_nav.simulation.lidar import cone
from trn_nav.simulation.scenarios import build

RAYS, HEAD, RADIUS = cone(4), Pose.identity(), 1_737_400.0
DOWN = Pose(exp(np.array([0.0, np.pi / 2, 0.0])), np.zeros(3))
YES, NO = np.ones(4, bool), np.zeros(4, bool)


def level(points):
    return points[:, 2]


def hills(slope):
    """The height above ground that has about this RMS slope, in waves from 20 to 300 m long."""
    turns, k = 2.4 * np.arange(12), 2 * np.pi / np.geomspace(20.0, 300.0, 12)
    waves = k * [np.cos(turns), np.sin(turns)]
    return lambda p: p[:, 2] - slope / 3**0.5 * (np.sin(p[:, :2] @ waves + turns**2) / k).sum(axis=1)


def traced(above, place, rays):
    ranges = np.zeros(len(rays))
    for _ in range(40):
        ranges += 0.6 * above(place + ranges[:, None] * rays)
    return ranges


def coast(above, place, velocity, seconds, settings=None, sigmas=(), error=0.0, R=None, laser=False):
    """Ranges alone, at 5 Hz, on a straight course with a noisy IMU. The estimate, its error, and the records.

    `sigmas` are of height and climb at the start, and `error` is the first error of the two.
    """
    rng, config = np.random.default_rng(0), config_from_flat(settings or {})
    place, velocity, R = np.array(place), np.array(velocity), np.eye(3) if R is None else R
    spread, wrong = np.zeros(FIXED_SIZE), np.zeros((2, 3))
    spread[[2, 8]], wrong[:, 2] = sigmas or 0.01, error
    start = {"pose": Pose(R, place + wrong[0]), "velocity": velocity + wrong[1], "origin": np.zeros(3)}
    estimate = replace(random_estimate(0), **start, stamp=0, blocks={}, covariance=np.diag(spread**2))
    records, wander = [], np.diag([0.0, 0.0, 0.01])
    for _ in range(round(5 * seconds)):
        place, step = place + 0.2 * velocity, np.eye(estimate.size)
        step[POSITION, VELOCITY] = 0.2 * np.eye(3)
        estimate = estimate.transformed(
            step,
            stamp=estimate.stamp + SECOND // 5,
            pose=Pose(R, estimate.pose.p + 0.2 * estimate.velocity),
            velocity=estimate.velocity + wander @ rng.normal(size=3),
        ).inflated(VELOCITY, wander**2)
        if laser:
            distance = traced(above, place, -R.T[2:])[0] + rng.normal(0, 0.03)
            estimate, left = altimeter.fuse(Altitude(0, "", distance, 0.0, 0.0), DOWN, config, estimate)
        else:
            ranges = traced(above, place, RAYS @ R.T) + rng.normal(0, 0.1, 4)
            estimate, left = beams.fuse(
                Beams(0, "", RAYS, ranges, np.zeros(4), YES, NO), HEAD, config, estimate
            )
        records += left
    return estimate, (estimate.pose.p - place)[2], records


def sigma(estimate):
    return estimate.covariance[2, 2] ** 0.5


def test_the_footprints_jacobian():
    config, mount = config_from_flat({}), Pose(exp(np.array([0.1, -0.15, 0.7])), np.array([0.6, -0.2, -0.8]))
    record = Beams(0, "", RAYS, np.array([30.0, 40.0, 50.0, 60.0]), np.zeros(4), np.arange(4) != 1, NO)
    estimate = with_errors(random_estimate(1), RAYS, config)
    estimate = correct(estimate, np.random.default_rng(0).normal(0, 0.02, estimate.size))[0]
    numeric = numeric_jacobian(lambda e: beam_footprints(record, mount, config, e).points.ravel(), estimate)
    np.testing.assert_allclose(
        np.vstack(beam_footprints(record, mount, config, estimate).jacobian), numeric, atol=1e-5
    )


@pytest.mark.parametrize("laser", [False, True])
def test_a_hover_over_rough_ground_holds_its_height(laser):
    estimate, error, _ = coast(
        hills(0.3), (5, 0, 60.0), (0, 0, 0.0), 30, {}, (0.01, 0.1), (0, 0.1), laser=laser
    )
    assert abs(error) < 3 * sigma(estimate) < 0.3  # Unaided, it would be 3 m off.


@pytest.mark.parametrize("laser", [False, True])
def test_a_long_slope_is_not_taken_for_a_climb(laser):
    course = lambda p: p[:, 2] + 0.15 * p[:, 0], (0, 0, 20.0), (10.0, 0, 0), 30
    estimate, error, records = coast(*course, sigmas=(0.01, 0.3), laser=laser)
    assert abs(error) < sigma(estimate) and all(each.fused for each in records)


def test_on_a_slope_an_error_of_the_speed_is_one_of_the_grounds_height():
    estimate = coast(lambda p: p[:, 2] + 0.15 * p[:, 0], (0, 0, 20.0), (10.0, 0, 0), 4, laser=True)[0]
    estimate = replace(estimate, stamp=estimate.stamp + SECOND).inflated(VELOCITY, np.diag([1.0, 0.0, 0.0]))
    after, (result,) = altimeter.fuse(Altitude(0, "", 90.0, 0.0, 0.0), DOWN, config_from_flat({}), estimate)
    height = after.span("altimeter ground 0").start
    assert not result.fused and after.covariance[height, VELOCITY.start] == pytest.approx(-0.15, abs=0.03)


def test_the_roughness_is_learnt():
    flown = [coast(hills(slope), (0, 0, 60.0), (20.0, 0, 0), 25) for slope in (0.01, 0.3)]
    gentle, rough = (estimate.notes["beams ground"].roughness for estimate, *_ in flown)
    assert gentle < 0.04 and 0.2 < rough < 0.5
    assert all(abs(error) < 3 * sigma(estimate) for estimate, error, _ in flown)
    assert not [each for *_, records in flown for each in records if isinstance(each, Inflation)]


def test_ranges_leave_attitude_and_ground_speed_alone():
    before = coast(hills(0.1), (0, 0, 60.0), (5.0, 0, -1.0), 2)[0]
    before = before.inflated(
        slice(FIXED_SIZE), random_estimate(3).covariance[:FIXED_SIZE, :FIXED_SIZE] * 1e-2
    )
    ranges = traced(hills(0.1), before.pose.p, RAYS) + np.array([0.3, 0.2, 0.0, 0.1])
    after, (result,) = beams.fuse(
        Beams(0, "", RAYS, ranges, np.zeros(4), YES, NO), HEAD, config_from_flat({}), before
    )
    change = difference(after, before)
    assert result.fused and abs(change[2]) > 1e-4
    assert abs(change[ATTITUDE]).max() < 1e-9 and abs(change[VELOCITY][:2]).max() < 1e-9


@pytest.mark.parametrize("laser", [False, True])
def test_from_orbit_the_planet_curves_away_and_is_still_level(laser):
    """100 km up at 2 km/s, and 600 km from the origin, where the vertical is 20 deg from z."""
    R, centre = exp(np.array([0.0, -0.35, 0.0])), np.array([0.0, 0.0, -RADIUS])
    course = centre + (RADIUS + 1e5) * R[:, 2], 2000.0 * R[:, 0], 8, {"world.planet": "moon"}
    _, error, records = coast(
        lambda p: np.linalg.norm(p - centre, axis=1) - RADIUS, *course, R=R, laser=laser
    )
    assert all(each.fused for each in records) and abs(error) < 1.0
    assert max(abs(each.innovation).max() for each in records[1:]) < 1.0  # A plane would miss by 140 m.


def test_the_guess_of_the_height_counts_for_more_as_the_origin_nears():
    guess = {"beams.ground_height": 0.0, "beams.ground_sigma": 0.5}
    ground = lambda p: p[:, 2] - 0.1 * p[:, 0]  # noqa: E731
    course = ground, (-300.0, 0, 100.0), (15.0, 0, -4.8)
    (far, far_error, _), (near, error, _) = (
        coast(*course, t, guess, (100.0, 0.01), (80.0, 0)) for t in (1, 20)
    )
    assert abs(far_error) < 2 * sigma(far) and 20 < sigma(far) < 60
    assert abs(error) < 2 * sigma(near) < 3.0


def test_a_guess_that_is_far_off_moves_nothing():
    assert (
        abs(coast(level, (0, 0, 30.0), (0, 0, 0.0), 2, {"beams.ground_height": 500.0}, (5.0, 0.01))[1]) < 0.1
    )


@pytest.mark.parametrize(
    ("settings", "laser"),
    [
        ({"beams.ground_height": 0.0, "beams.ground_sigma": 0.0}, False),
        ({"altimeter.slope_sigma": 0.0}, True),
    ],
)
def test_level_ground_that_is_stated_and_untrue_is_warned_of(settings, laser):
    for ground, count in ((level, 0), (hills(0.1), 1)):
        records = coast(ground, (0, 0, 60.0), (20.0, 0, 0), 8, settings, laser=laser)[2]
        notices = [each.text for each in records if isinstance(each, Notice)]
        assert len(notices) == count and all(list(settings)[-1] in text for text in notices)


def test_an_exact_plane_needs_its_height():
    with pytest.raises(InputError, match="set ground_height"):
        load_config(None, ["beams.ground_sigma=0"])


def test_four_beams_over_craters_stay_within_their_sigma():
    flight = replace(build("lander_craters", 1), duration=20.0)
    pipeline = Pipeline(with_drawn_start(make_plan("lander_craters", ["beams.ground_height=0"]).config, 1))
    outputs = [out for _, record in flight.records() for out in pipeline.push(record)] + pipeline.finish()
    states = [out for out in outputs if isinstance(out, NavState)][1:]
    errors = state_errors(flight, states)[:, :3]
    assert (abs(errors) < 3 * np.sqrt([state.covariance.diagonal()[:3] for state in states])).all()
    assert np.linalg.norm(errors[-1]) < 2.0 and not pipeline.tally.warnings
