"""A twist from wheels, optical flow or a Doppler log."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from aided import MAKE, MOUNT, check_jacobian, decoded, flown, short, spoilt

from trn_nav.config.loading import config_from_flat, load_config
from trn_nav.errors import InputError
from trn_nav.records import Inflation, TwistReading
from trn_nav.sensors import stated, twist
from trn_nav.simulation.aids import VelocityLog
from trn_nav.simulation.motion import Trajectory

READING = TwistReading(10**9, "log", np.arange(1.0, 7.0), np.eye(6))


def test_each_type_of_message_is_read():
    whole = MAKE.of(READING, 0)
    bare = MAKE.new("geometry_msgs/TwistStamped", whole.header, whole.twist.twist)
    odometry = MAKE.odometry(10**9, "odom", "/log", np.zeros(7), READING.twist, np.array([np.eye(6)] * 2))
    for message, variance in ((whole, 1.0), (bare, 0.0), (odometry, 1.0)):
        record = decoded("twist", message)
        assert (record.stamp, record.frame, record.twist.tolist()) == (10**9, "log", [1, 2, 3, 4, 5, 6])
        assert (record.covariance == variance * np.eye(6)).all()


def test_marked_axes_are_not_measured_whatever_they_hold():
    marked = replace(
        READING, twist=np.array([np.nan, 1, 0, 0, 0, 1]), covariance=np.diag([-1, 1, 1e6, 1.7e308, -1, 0])
    )
    assert stated.measured_axes(decoded("twist", MAKE.of(marked, 0)).covariance).tolist() == [
        0,
        1,
        0,
        0,
        0,
        1,
    ]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"twist": np.full(6, np.nan)}, twist.INVALID),
        ({"twist": np.full(6, 1e300)}, twist.INVALID),
        ({"frame": "map"}, twist.IN_THE_WORLD),
        ({"covariance": np.diag([-1.0, 0, 0, 0, 0, 0])}, stated.ABSENT),
        ({"covariance": 1e6 * np.eye(6)}, stated.UNMEASURED),
        ({"covariance": np.nan * np.eye(6)}, stated.BAD_COVARIANCE),
        ({"covariance": 1.9 * np.eye(6) - 0.9}, stated.BAD_COVARIANCE),
    ],
)
def test_an_unusable_message_is_counted_with_its_reason(change, reason):
    assert decoded("twist", MAKE.of(replace(READING, **change), 0)) == reason


@pytest.mark.parametrize("measure", [twist.measure_velocity, twist.measure_rate])
def test_the_jacobians(measure):
    errors = partial(twist.with_errors, given=twist.TwistParameters(), seconds=0.0)
    read = np.array([2.0, 0.0, -1.0, 0.5, -0.7, 0.9])
    check_jacobian("twist", errors, partial(measure, read, np.ones(3, dtype=bool), 1e-4 * np.eye(3)))


def test_it_is_consistent_with_flaws_and_not_if_they_are_denied():
    flights = [
        short(VelocityLog(MOUNT, axes=(0, 1, 2, 5)), seed=seed, dash=True, seconds=5.0) for seed in range(5)
    ]
    known = flights[0].true_start() | flights[0].imu.grade.parameters()
    assert 0.5 < np.mean([flown(each, known).nees for each in flights]) < 1.5
    assert (
        np.mean([flown(each, known | {"twist.scale_sigma": 0.0}).nees[-1, 0] for each in flights[:2]]) > 2.0
    )


def test_late_readings_give_the_same_and_a_slip_moves_nothing():
    flight, late = (short(VelocityLog(MOUNT, delay=delay), seconds=2.0) for delay in (0.0, 0.6))
    start = flight.true_start()
    np.testing.assert_allclose(flown(late, start).errors, flown(flight, start).errors, atol=1e-9)
    slipping, silent = (
        flown(
            flight, start, spoilt(flight, TwistReading, lambda r, t, f=fault: f(r) if 1.25 < t < 1.75 else r)
        )
        for fault in (lambda r: replace(r, twist=r.twist + 1.0), lambda _: None)
    )
    assert slipping.tally.reasons["twist"] == {"outside the gate": 5}
    np.testing.assert_allclose(slipping.errors, silent.errors, atol=1e-4)


def test_a_wrong_first_velocity_is_overruled():
    flight = short(VelocityLog(MOUNT), seconds=4.0)
    run = flown(flight, flight.true_start() | {"initial.velocity": [9.0, -9.0, 0.0]})
    assert any(isinstance(each, Inflation) for each in run.outputs)
    assert np.linalg.norm(run.errors[-1, 2]) < 0.5


def test_wheels_that_stand_show_the_gyros_bias():
    flight = replace(
        short(VelocityLog(MOUNT), seconds=2.0), trajectory=Trajectory(lambda t: 6 * [0.0 * t], 2.0)
    )
    idle = {"twist": np.full(6, 2e-15), "covariance": np.diag([0.001] * 5 + [0.03]), "frame": "base_link"}
    state = flown(flight, {}, spoilt(flight, TwistReading, lambda r, _: replace(r, **idle))).states[-1]
    assert state.covariance[5, 5] < 0.003**2  # Unaided, the heading's sigma would be 0.02.


@pytest.mark.parametrize("given", ["y,yaw", "[y, yaw]", "'y yaw'"])
def test_axes_are_one_text_however_they_are_given(given):
    assert load_config(None, [f"twist.axes={given}"]).twist.axes == "y,yaw"
    assert config_from_flat({"twist.axes": ["y", "yaw"]}).twist.axes == "y,yaw"
    with pytest.raises(InputError, match="some of x,y,z,roll,pitch,yaw"):
        load_config(None, ["twist.axes=x,w"])
