"""Every sensor's record can be pushed from Python, with no message behind it."""

from dataclasses import replace

import numpy as np
import pytest
from flights import recording
from laser_rides import IMU, arrivals, errors, fly, hall_ride, only

from trn_nav import records
from trn_nav.config.loading import load_config
from trn_nav.geometry.pose import Pose
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import AbsoluteFix, Altitude, LaserScan, MapCorrection, NavState, OdometryPose, Update
from trn_nav.sensors.instances import kind_of
from trn_nav.sensors.registry import INPUTS

NOWHERE = Pose(np.eye(3), np.full(3, np.nan))
SPOILT = {Altitude: {"range": np.nan}, OdometryPose: {"pose": NOWHERE}, AbsoluteFix: {"pose": NOWHERE}}


def test_each_input_has_its_record_in_the_public_module():
    kinds = {kind_of(each.record) for each in INPUTS.values()}
    assert all(getattr(records, kind.__name__) is kind for kind in kinds)


@pytest.mark.parametrize("spoilt", [False, True])
def test_odometry_heights_and_fixes_are_fused_and_bad_ones_do_no_harm(spoilt):
    flight, rows = recording("multirotor", 3.0)
    pipeline, outputs, away = Pipeline(load_config("multirotor"), graph=True), [], np.array([50.0, 20.0, 0.0])
    for _, record in rows:
        given = [record]
        if isinstance(record, OdometryPose):
            place = flight.truth(np.array([record.stamp])).position[0] + away
            given.append(AbsoluteFix(record.stamp, Pose(np.eye(3), place), np.diag([100.0] * 3 + [0.0] * 3)))
        for each in given:
            if spoilt and type(each) in SPOILT:
                outputs += pipeline.push(replace(each, stamp=each.stamp - 1, **SPOILT[type(each)]))
            outputs += pipeline.push(each)
    outputs += pipeline.finish()
    assert {"odometry", "altimeter"} <= {each.source for each in only(Update, outputs) if each.fused}
    last = only(NavState, outputs)[-1]
    true = flight.truth(np.array([last.stamp])).position[0]
    np.testing.assert_allclose(last.pose.p, true, atol=0.5)
    np.testing.assert_allclose((only(MapCorrection, outputs)[-1].pose @ last.pose).p, true + away, atol=0.5)


def test_laser_scans_are_fused():
    ride = hall_ride(0, 1.5)
    rows = arrivals(ride, 0, IMU.records)
    outputs, _ = fly(ride, rows)
    fused = [each for each in only(Update, outputs) if each.fused]
    assert len(fused) >= len(only(LaserScan, [record for _, record in rows])) - 2 > 5
    assert np.abs(errors(ride, outputs)[0]).max() < 0.05
