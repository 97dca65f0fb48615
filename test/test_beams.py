"""The beam model in the filter."""

from dataclasses import replace

import numpy as np
import pytest
from filtering import difference, numeric_jacobian, random_estimate

from trn_nav.config.loading import config_from_flat
from trn_nav.filter.correction import correct
from trn_nav.filter.state import FIXED_SIZE, VELOCITY
from trn_nav.filter.world import sensor_velocity, world_pose
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import exp
from trn_nav.records import SECOND, Beams, Inflation
from trn_nav.sensors.beams import model as beams
from trn_nav.sensors.beams.calibration import with_errors
from trn_nav.simulation.flight import EXACT
from trn_nav.simulation.lidar import cone

GROUND = -12.0
PLANE = {"beams.ground_height": GROUND, "beams.ground_sigma": 0.0}
CONFIG = config_from_flat(PLANE)
IDEAL = config_from_flat(PLANE | dict.fromkeys(EXACT, 0.0))
MOUNT = Pose(exp(np.array([0.1, -0.15, 0.7])), np.array([0.6, -0.2, -0.8]))
WIDE = np.array([100.0] * 3 + [0.087, 0.087, 0.052] + [5.0] * 3 + [1e-5] * 3 + [0.01] * 3 + [0.0] * 3)
TIGHT = WIDE / 1000


def lander(sigmas):
    pose = Pose(exp(np.array([0.05, -0.24, 0.8])), np.array([3.0, -2.0, 337.0]))
    state = {"pose": pose, "velocity": np.array([14.0, 14.0, -3.0]), "gyro": np.array([0.02, -0.05, 0.03])}
    return replace(random_estimate(0), **state, blocks={}, covariance=np.diag(sigmas**2))


def observe(truth, count=3, rng=None):
    directions = cone(count)
    head = world_pose(truth, MOUNT)[0]
    noise = rng.normal(0, 0.1, (2, count)) if rng else np.zeros((2, count))
    ranges = (GROUND - head.p[2]) / (directions @ head.R.T)[:, 2] + noise[0]
    rates = -directions @ sensor_velocity(truth, MOUNT)[0] + noise[1]
    return Beams(0, "head", directions, ranges, rates, np.ones(count, bool), np.ones(count, bool))


def spoilt(record, field, value, beam=1):
    column = getattr(record, field).copy()
    column[beam] = value
    return replace(record, **{field: column})


def fuse(record, estimate, config=CONFIG):
    after, (result, *_) = beams.fuse(record, MOUNT, config, estimate)
    return after, result


def test_the_jacobian():
    estimate = replace(random_estimate(1), pose=lander(WIDE).pose)
    record = observe(estimate, 4)
    estimate = with_errors(estimate, record.directions, CONFIG)
    measurement, usable = beams.measure(record, MOUNT, CONFIG, estimate)
    assert usable.all() and abs(measurement.residual).max() < 1e-9
    estimate = correct(estimate, np.random.default_rng(0).normal(0, 0.02, estimate.size))[0]
    measurement = beams.measure(record, MOUNT, CONFIG, estimate)[0]
    numeric = numeric_jacobian(lambda e: -beams.measure(record, MOUNT, CONFIG, e)[0].residual, estimate)
    np.testing.assert_allclose(measurement.jacobian, numeric, atol=1e-5)


@pytest.mark.parametrize("count", [3, 4])
def test_it_converges_honestly_from_a_wide_start(count):
    rng, start, scores, rows = np.random.default_rng(0), lander(WIDE), [], []
    for _ in range(200):
        truth, estimate = correct(start, np.clip(rng.normal(size=FIXED_SIZE), -3, 3) * WIDE)[0], start
        for _ in range(3):
            estimate, result = fuse(observe(truth, count, rng), estimate, IDEAL)
            rows.append(len(result.innovation) * result.fused)
        error, P = difference(truth, estimate)[:9], estimate.covariance[:9, :9]
        seen = np.ix_(*[[2, 3, 4]] * 2)
        miss = sensor_velocity(truth, MOUNT)[0] - sensor_velocity(estimate, MOUNT)[0]
        jacobian = sensor_velocity(estimate, MOUNT)[1][:, :9]
        scores.append(
            (
                error[2:5] @ np.linalg.solve(P[seen], error[2:5]),
                miss @ np.linalg.solve(jacobian @ P @ jacobian.T, miss),
            )
        )
        assert P[2, 2] < 0.1**2 and min(P[0, 0], P[1, 1]) > 99**2 and P[5, 5] > 0.045**2
    assert np.mean(np.equal(rows, 2 * count)) > 0.995
    np.testing.assert_allclose(np.mean(scores, axis=0) / 3, 1.0, atol=0.2)


@pytest.mark.parametrize(
    ("field", "value", "rows"),
    [
        ("range_rates", 45.0, 5),
        ("range_rates", np.nan, 5),
        ("range_rates", 1e308, 5),
        ("ranges", 23.0, 5),
        ("ranges", 0.0, 5),
        ("ranges", np.inf, 5),
        ("rate_valid", False, 5),
        ("range_valid", False, 5),
        ("directions", 0.0, 4),
        ("directions", np.nan, 4),
        ("directions", (0.0, 0.0, 1.0), 4),
    ],
)
def test_a_lost_or_garbage_beam_leaves_the_others_in_use(field, value, rows):
    estimate = lander(TIGHT)
    after, result = fuse(spoilt(observe(estimate), field, value), estimate)
    assert result.fused and len(result.innovation) == rows
    assert abs(difference(estimate, after)).max() < 1e-6


def test_directions_need_not_be_unit_vectors():
    record = observe(lander(TIGHT))
    assert fuse(replace(record, directions=3 * record.directions), lander(TIGHT))[1].nis < 1e-9


def test_first_ranges_to_unknown_ground_move_nothing():
    after, result = fuse(observe(lander(WIDE)), lander(WIDE), config_from_flat({}))
    assert len(result.innovation) == 3 and after.covariance[2, 2] > 99**2


def test_records_that_cannot_be_used_say_why():
    estimate = lander(TIGHT)
    good, none = observe(estimate), np.zeros(3, bool)
    for record, reason in (
        (replace(good, ranges=good.ranges[:2]), "malformed"),
        (replace(good, directions=good.directions.ravel()), "malformed"),
        (replace(good, range_valid=none, rate_valid=none), "no valid beam"),
        (Beams(0, "", np.zeros((0, 3)), *np.zeros((4, 0))), "no valid beam"),
        (replace(good, ranges=good.ranges + 50, range_rates=good.range_rates + 9), "outside the gate"),
    ):
        after, result = fuse(record, estimate)
        assert (result.fused, result.reason) == (False, reason)
        assert np.array_equal(after.covariance[:FIXED_SIZE, :FIXED_SIZE], estimate.covariance)


@pytest.mark.parametrize(("count", "rates"), [(4, 0), (5, 4)])
def test_under_a_wide_prior_the_beams_check_each_other(count, rates):
    """Four show that one is wrong, and five show which."""
    estimate = lander(WIDE)
    record = observe(estimate, count)
    after, result = fuse(spoilt(record, "range_rates", record.range_rates[1] + 3.0), estimate)
    assert len(result.innovation) == count + rates
    np.testing.assert_allclose(after.velocity, estimate.velocity, atol=1e-6)


def test_ranges_that_lie_on_no_plane_leave_the_rates_in_use():
    record = observe(lander(WIDE), 4)
    after, result = fuse(spoilt(record, "ranges", record.ranges[1] + 5.0), lander(WIDE))
    assert result.fused and len(result.innovation) == 4 and after.covariance[2, 2] > 99**2


def test_coplanar_beams_leave_the_third_direction_unknown():
    estimate = lander(WIDE)
    after, result = fuse(observe(estimate, 2), estimate)
    assert result.fused and np.linalg.eigvalsh(after.covariance[VELOCITY, VELOCITY])[-1] > 4.5**2


def test_zeros_cannot_start_the_filter_but_are_fused_at_known_rest():
    for sigmas, rows in ((WIDE, 3), (TIGHT, 6)):
        estimate = replace(lander(sigmas), velocity=np.zeros(3))
        estimate = replace(estimate, gyro=estimate.gyro_bias)
        assert len(fuse(replace(observe(estimate), range_rates=np.zeros(3)), estimate)[1].innovation) == rows


@pytest.mark.parametrize(("field", "error"), [("range_rates", 6.0), ("ranges", 40.0)])
def test_garbage_that_a_wide_prior_let_in_is_outvoted(field, error):
    truth, rng = lander(WIDE), np.random.default_rng(0)
    first = observe(truth)
    estimate, result = fuse(spoilt(first, field, getattr(first, field)[1] + error), truth)
    assert len(result.innovation) == 6
    for _ in range(10):
        estimate, result = fuse(observe(truth, 3, rng), estimate)
    assert len(result.innovation) == 6
    assert abs(estimate.pose.p[2] - truth.pose.p[2]) < 0.2
    assert np.linalg.norm(sensor_velocity(estimate, MOUNT)[0] - sensor_velocity(truth, MOUNT)[0]) < 0.3


def test_a_beam_that_sticks_later_is_never_believed():
    estimate = truth = lander(WIDE)
    good = observe(truth)
    for record in [good] * 5 + [spoilt(good, "range_rates", 20.0)] * 100:
        estimate, result = fuse(record, estimate)
    assert len(result.innovation) == 5
    np.testing.assert_allclose(estimate.velocity, truth.velocity, atol=1e-6)


def later(estimate):
    """A tenth of a second on, with nothing to hold the velocity."""
    return replace(estimate.inflated(VELOCITY, 1e-3 * np.eye(3)), stamp=estimate.stamp + SECOND // 10)


def overruled(records, estimate):
    """The estimate after them, and the places of those that left an Inflation."""
    places = []
    for k, record in enumerate(records):
        estimate, left = beams.fuse(record, MOUNT, CONFIG, later(estimate))
        places += [k for each in left if isinstance(each, Inflation)]
    return estimate, places


def test_outvoting_garbage_is_one_event():
    good = observe(lander(WIDE))
    garbage = spoilt(good, "range_rates", good.range_rates[1] + 6.0)
    assert overruled([garbage] + [good] * 9, lander(WIDE))[1] == [3]


@pytest.mark.parametrize(("fault", "places"), [("filter", [59]), ("one beam", []), ("zeros", [])])
def test_most_beams_overrule_a_filter_that_has_gone_astray_but_one_beam_or_zeros_do_not(fault, places):
    start = lander(TIGHT)
    good, faster = observe(start), replace(start, velocity=start.velocity + np.array([0.0, 0.0, -8.0]))
    then = {
        "filter": observe(faster),
        "one beam": spoilt(good, "range_rates", 20.0),
        "zeros": replace(good, range_rates=np.zeros(3)),
    }
    estimate, found = overruled([good] * 10 + [then[fault]] * 55, start)
    assert found == places
    np.testing.assert_allclose(estimate.velocity, (faster if places else start).velocity, atol=0.5)


def test_a_beam_keeps_its_states_when_the_driver_reorders_or_omits_beams():
    record = observe(lander(TIGHT), 4)
    estimate = fuse(spoilt(record, "ranges", record.ranges[3] + 0.3, beam=3), lander(TIGHT))[0]
    columns = ("directions", "ranges", "range_rates", "range_valid", "rate_valid")
    fewer = replace(record, **{name: getattr(record, name)[[3, 0]] for name in columns})
    whole, part = (beams.measure(each, MOUNT, CONFIG, estimate)[0] for each in (record, fewer))
    np.testing.assert_allclose(part.residual, whole.residual[[3, 0, 7, 4]], atol=1e-9)
    assert abs(part.residual[2]) > 0.05 and fuse(fewer, estimate)[0].size == estimate.size


def test_the_errors_of_beams_beyond_the_eighth_count_as_noise():
    record = observe(lander(TIGHT), 12)
    after, result = fuse(record, lander(TIGHT))
    assert len(result.innovation) == 24 and after.size == FIXED_SIZE + 2 + 8 * 4
    of_ranges = beams.measure(record, MOUNT, CONFIG, after)[0].noise.diagonal()[12:]
    assert of_ranges[:8] == pytest.approx(0.1**2) and (of_ranges[8:] > 1.2 * 0.1**2).all()


def test_an_unknown_speed_is_not_known_better_than_the_scale():
    truth, config = lander(TIGHT), config_from_flat({"beams.rate_scale_sigma": 0.05})
    estimate = replace(truth, velocity=np.zeros(3)).inflated(VELOCITY, 400.0 * np.eye(3))
    for _ in range(5):
        estimate = fuse(observe(truth), estimate, config)[0]
    along = truth.velocity @ estimate.covariance[VELOCITY, VELOCITY] @ truth.velocity
    assert np.sqrt(along) / (truth.velocity @ truth.velocity) == pytest.approx(0.05, rel=0.1)
