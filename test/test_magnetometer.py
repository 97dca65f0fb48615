"""The magnetometer in the MEKF: its messages, its model, and flights among iron."""

from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from filtering import numeric_jacobian, random_estimate, random_pose
from flights import fly
from sorties import flown, light

from trn_nav.bags.writer import write_bag
from trn_nav.config.loading import config_from_flat, load_config
from trn_nav.filter.correction import correct
from trn_nav.filter.reset import declare_keyframe
from trn_nav.records import SECOND, Inflation, MagneticField, NavState
from trn_nav.replay import replay
from trn_nav.sensors import magnetometer, north
from trn_nav.simulation.ambient import sortie
from trn_nav.simulation.flaws import ORDINARY, Flaws
from trn_nav.simulation.motion import Trajectory
from trn_nav.simulation.recording import bag_rows

HEADER = SimpleNamespace(stamp=SimpleNamespace(sec=1, nanosec=0), frame_id="compass")
FIELD = np.array([12e-6, -20e-6, 40e-6])
MOUNT = random_pose(np.random.default_rng(2))


def decode(field, unit="auto"):
    vector = SimpleNamespace(**dict(zip("xyz", field, strict=True)))
    return magnetometer.decode(SimpleNamespace(header=HEADER, magnetic_field=vector), unit)


def test_a_message_is_in_tesla_gauss_or_microtesla():
    for factor in (1.0, 1e4, 1e6):
        np.testing.assert_allclose(decode(factor * FIELD).field, FIELD)
    assert {decode(factor * FIELD) for factor in (0.0, 1e7, 1e9, 1e300)} == {magnetometer.NO_FIELD}
    assert decode([np.nan, 0.0, 1.0]) == decode([np.inf, 0.0, 1.0]) == "not finite"
    np.testing.assert_allclose(decode(1e7 * FIELD, "microtesla").field, 10.0 * FIELD)


def levelled(seed):
    estimate = random_estimate(seed)
    return replace(estimate, covariance=0.2 * estimate.covariance)


def read(estimate, field, seconds=0.0, settings=()):
    estimate = replace(estimate, stamp=estimate.stamp + round(seconds * SECOND))
    record = MagneticField(estimate.stamp, "compass", field)
    return magnetometer.fuse(record, MOUNT, config_from_flat(dict(settings)), estimate)


def test_the_jacobians():
    estimate = declare_keyframe(read(levelled(1), FIELD, settings={"magnetometer.hard_iron_sigma": 1.0})[0])[
        0
    ].with_constants(north.DECLINATION, [0.1])
    error = 0.02 * np.random.default_rng(3).normal(size=estimate.size)
    error[estimate.span(magnetometer.AXES)][3:5] = 0.0
    estimate = correct(estimate, error)[0]
    numeric = numeric_jacobian(lambda e: magnetometer.predict(e, MOUNT)[0], estimate)
    np.testing.assert_allclose(magnetometer.predict(estimate, MOUNT)[1], numeric, atol=1e-6)
    numeric = numeric_jacobian(lambda e: -north.azimuth(e, magnetometer.level_field, 0.1).residual, estimate)
    np.testing.assert_allclose(
        north.azimuth(estimate, magnetometer.level_field, 0.1).jacobian, numeric, atol=1e-6
    )


@pytest.mark.parametrize("seed", range(3))
def test_no_reading_moves_the_tilt_or_what_would(seed):
    before = read(levelled(seed), FIELD)[0]
    before = before.inflated(slice(3, 6), 1e-3 * np.eye(3))
    after, (result, *_) = read(before, FIELD + 2e-6 * np.random.default_rng(seed).normal(size=3), 0.1)
    assert result.fused and abs(after.pose.minus(before.pose)[5]) > 1e-4
    np.testing.assert_allclose(after.pose.R[2], before.pose.R[2], atol=1e-12)
    np.testing.assert_allclose(after.accel_bias, before.accel_bias, atol=1e-12)
    np.testing.assert_allclose(before.pose.R[:2] @ (after.gyro_bias - before.gyro_bias), 0.0, atol=1e-12)


def test_a_disturbed_reading_or_an_unknown_tilt_is_counted_and_moves_nothing():
    before = read(levelled(0), FIELD)[0]
    tilted = before.inflated(slice(3, 5), 0.1 * np.eye(2))
    for estimate, field, reason in (
        (before, 2 * FIELD, magnetometer.DISTURBED),
        (tilted, FIELD, magnetometer.TILTED),
    ):
        after, [result] = read(estimate, field)
        assert (result.fused, result.reason) == (False, reason)
        assert after.pose is before.pose and after.origin is before.origin
    assert read(before, FIELD, settings={"imu.enabled": False})[1][0].reason == "no vertical"


def test_the_heading_is_found_and_consistent_among_hard_iron_and_steel():
    results = [flown(light(seed, 15.0, magnetometer={"steel": (13.0,)})) for seed in range(6)]
    assert 0.3 < np.mean([(r.errors[40:, 5] / r.sigmas[40:, 5]) ** 2 for r in results]) < 2.0
    assert max(r.sigmas[-1, 5] for r in results) < np.radians(3.0)
    assert all(r.tally.reasons["magnetometer"][magnetometer.DISTURBED] for r in results)
    in_odom = [state.odom.inverse() @ state.pose for state in results[0].of(NavState)]
    assert max(abs(b.minus(a)[5]) for a, b in pairwise(in_odom[:50])) < 0.01


def test_standing_still_teaches_nothing_of_the_hard_iron():
    still = Trajectory(lambda t: [0.0 * t + value for value in (0.0, 0.0, 1.0, 0.1, 0.0, 2.0)], 20.0)
    result = flown(replace(light(0, 20.0, magnetometer={"steel": ()}), trajectory=still))
    assert np.radians(10.0) < result.sigmas[-1, 5] < np.radians(20.0)  # 5 uT across 21 is 13 deg


@pytest.mark.parametrize(
    ("seconds", "settings"), [(12.0, {"magnetometer.hard_iron_sigma": 50.0}), (34.0, {})]
)
def test_a_sensor_that_was_never_calibrated(seconds, settings):
    flight = light(0, seconds, magnetometer={"steel": ()}, flaws=replace(ORDINARY, hard_iron=25.0))
    result = flown(flight, settings)
    assert bool(result.of(Inflation)) == ("magnetometer iron" in result.tally.warnings) != bool(settings)
    assert abs(result.errors[-1, 5]) < 3.0 * result.sigmas[-1, 5] < np.radians(20.0)


def test_in_a_world_that_does_not_face_north_it_only_steadies_the_heading():
    flight = light(0, 12.0, magnetometer={"declination": 120.0}, flaws=Flaws())
    result = flown(flight, flight.true_start() | {"magnetometer.declination": None})
    assert result.tally.counts["magnetometer"]["rejected"] == 0
    assert np.abs(result.errors[:, 5]).max() < np.radians(1.0)


def test_late_readings_give_the_punctual_answer():
    flight = light(0, 4.0, magnetometer={})
    rows = list(flight.records())
    late = [(when + SECOND // 2 * isinstance(record, MagneticField), record) for when, record in rows]
    results = [fly(flight, each, anchor=False) for each in (rows, sorted(late, key=lambda row: row[0]))]
    np.testing.assert_allclose(results[0].errors[-1], results[1].errors[-1], atol=1e-9)


def test_a_simulated_bag_is_replayed_with_its_preset(tmp_path):
    flight = replace(sortie(0), duration=2.0, flaws=ORDINARY)
    assert load_config("sortie") == config_from_flat(dict(flight.settings))
    write_bag(tmp_path / "bag", bag_rows(flight))
    inputs = replay(tmp_path / "bag", tmp_path / "out", load_config("sortie"))["inputs"]
    compass = inputs["magnetometer"]
    assert inputs["barometer"]["fused"] == compass["fused"] + compass["reasons"][magnetometer.SETTLING] == 41
    assert compass["fused"] >= 20  # The tilt takes a second.
