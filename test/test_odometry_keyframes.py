"""Visual odometry that is relative to its own keyframes."""

from dataclasses import replace

import numpy as np
import pytest
from aided import MOUNT, camera, flown, short, spoilt

from trn_nav.records import OdometryPose
from trn_nav.sensors.odometry.model import LOST_FRAME
from trn_nav.simulation.flaws import Flaws
from trn_nav.simulation.motion import Trajectory
from trn_nav.simulation.multirotor import Odometer

SET = {"odometry.relative_to": "keyframe"}


def test_it_is_consistent():
    true = {"odometry.position_sigma": 0.02, "odometry.orientation_sigma": 0.01, "odometry.turn_drift": 0.0}
    flights = [replace(short(camera(), seed=seed, seconds=2.0), flaws=Flaws()) for seed in range(6)]
    known = (
        SET | true | {"odometry.scale_sigma": 0.0} | flights[0].imu.grade.parameters() | flights[0].quality()
    )
    assert 0.5 < np.mean([flown(each, each.true_start() | known).nees for each in flights]) < 1.5


@pytest.mark.parametrize("changes", [{}, {"announces": True}])
def test_it_is_noticed_and_handled_at_the_defaults(changes):
    flight = short(camera(**changes))
    run = flown(flight, flight.true_start())
    assert "odometry.relative_to=keyframe" in run.tally.warnings["odometry keyframes"]
    assert np.linalg.norm(run.errors[-1, 0]) < 0.3 and run.nees.mean() < 2.0


def test_a_dash_at_which_every_frame_becomes_a_keyframe():
    flight = short(camera(), dash=True, seconds=7.0)
    run = flown(flight, flight.true_start())
    assert np.linalg.norm(run.errors[-1, 0]) < 1.5 and not run.tally.counts["odometry"]["rejected"]


def test_a_step_from_a_lost_message_is_refused():
    flight = short(camera(distance=0.0), seconds=2.0)
    records = spoilt(flight, OdometryPose, lambda record, t: None if 0.95 < t < 1.05 else record)
    run = flown(flight, flight.true_start() | {"odometry.relative_to": "previous"}, records)
    assert run.tally.reasons["odometry"] == {LOST_FRAME: 1}
    assert np.linalg.norm(run.errors[-1, 0]) < 0.3


def test_a_hover_at_an_ordinary_odometrys_origin_is_no_return():
    flight = replace(short(Odometer(MOUNT)), trajectory=Trajectory(lambda t: 6 * [0.05 * np.sin(t)], 3.0))
    unset, origin = (flown(flight, given) for given in ({}, {"odometry.relative_to": "origin"}))
    assert np.array_equal(unset.errors, origin.errors) and not unset.tally.warnings
