"""The 2D laser end to end: beside an IMU, with wheels, alone, and on a real log."""

import sys
from dataclasses import replace
from functools import cache
from operator import itemgetter
from pathlib import Path

import numpy as np
import pytest
from laser_park import park_ride
from laser_rides import (
    IMU,
    LASER,
    arrivals,
    corridor_ride,
    drive,
    errors,
    fly,
    hall_ride,
    mean_nees,
    only,
    true_pose,
    wheels,
)

from trn_nav.bags.writer import write_bag
from trn_nav.config.schema import Config
from trn_nav.estimators.mekf.navigator import Navigator
from trn_nav.estimators.planar import motion
from trn_nav.estimators.planar.navigator import PlanarNavigator
from trn_nav.filter.timeline import Timeline
from trn_nav.records import (
    SECOND,
    ImuReading,
    Inflation,
    Keyframe,
    LaserScan,
    NavState,
    OdometryPose,
    RegisteredScan,
    StaticTransform,
    Update,
)
from trn_nav.replay import replay
from trn_nav.sensors.laser.model import LaserMatch, lift
from trn_nav.tally import Tally

sys.path.append(str(Path(__file__).parents[1] / "bench"))
import aces
import carmen
import laser_loops

WHEELED = {"topics.odometry": "/odom"}


@cache
def flight():
    ride = hall_ride(0, 7.0, tilt=0.25)
    rows = arrivals(ride, 0, IMU.records)
    return ride, rows, *fly(ride, rows)


@cache
def flight_matches():
    """(stamp, record) of what the laser's stage tells the filter on that flight."""
    ride, rows, _, _ = flight()
    heard, process = [], Navigator.process
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Navigator, "process", lambda self, record: heard.append(record) or process(self, record)
        )
        fly(ride, rows)
    return [(match.stamp, match) for match in only(LaserMatch, heard)]


@cache
def floor_ride():
    ride = hall_ride(0, 7.0, height=0.2)
    return ride, arrivals(ride, 0, wheels)


def altered(ride, rows, kind, start, end, change):
    """Rows with `change` applied to records of a kind between two times. It may give None."""
    rows = [
        (at, change(r) if isinstance(r, kind) and start <= ride.seconds(r.stamp)[0] < end else r)
        for at, r in rows
    ]
    return [row for row in rows if row[1] is not None]


def delayed(rows, kind):
    rng = np.random.default_rng(1)
    rows = [(at + isinstance(r, kind) * round(rng.uniform(0.1, 0.45) * SECOND), r) for at, r in rows]
    stamps = [record.stamp for _, record in sorted(rows, key=itemgetter(0)) if isinstance(record, kind)]
    assert stamps != sorted(stamps)
    return sorted(rows, key=itemgetter(0))


def assert_tracks(ride, outputs, limit):
    misses, covariances = errors(ride, outputs)
    assert np.abs(misses[-10:]).max() < limit
    assert mean_nees(misses, covariances) < 3.0


def test_a_laser_that_rocks_by_14_degrees_holds_the_filter_and_leads_its_keyframes():
    ride, _, outputs, tally = flight()
    assert_tracks(ride, outputs, 0.03)
    assert np.sqrt(errors(ride, outputs)[1][-1].diagonal()).max() < 0.05
    assert tally.counts["laser"]["rejected"] == 0
    assert not tally.warnings
    keyframes, scans = only(Keyframe, outputs), only(RegisteredScan, outputs)
    assert len(keyframes) > 10
    assert [scan.stamp for scan in scans if scan.keyframe] == [keyframe.stamp for keyframe in keyframes[1:-1]]
    for scan in scans:
        assert not scan.points[:, 2].any()
        assert scan.pose.R[2, 2] == pytest.approx(1.0, abs=1e-3)
        assert (np.abs(scan.pose.apply(scan.points)[:, :2]).max(axis=0) < (13.25, 9.25)).all()


def test_the_extrinsic_follows_from_the_imus_and_a_transform_between_the_two():
    ride, rows, _, _ = flight()
    link = StaticTransform(IMU.frame, LASER.frame, IMU.mount.inverse() @ LASER.mount)
    outputs, tally = fly(ride, [(0, link), *rows[2:300]], **{"mounts.imu": IMU.mount.to_vector().tolist()})
    assert not tally.warnings
    assert_tracks(ride, outputs, 0.03)
    scans = only(RegisteredScan, outputs)
    assert len(scans) > 20
    for scan in scans:
        assert scan.pose.p[:2] == pytest.approx((true_pose(ride, scan.stamp) @ LASER.mount).p[:2], abs=0.03)


@pytest.mark.parametrize("seconds", [2.05, -1.45])
def test_a_scan_with_a_wrong_stamp_holds_up_no_other(seconds):
    ride, rows, _, _ = flight()
    shift = round(seconds * SECOND)
    rows = altered(
        ride, rows[:500], LaserScan, 1.6, 1.7, lambda scan: replace(scan, stamp=scan.stamp + shift)
    )
    counts = fly(ride, rows, **({"filter.buffer": 3.0} if seconds < 0 else {}))[1].counts["laser"]
    assert counts["fused"] + counts["rejected"] + counts["dropped"] == counts["read"] <= counts["fused"] + 3


def test_a_map_that_the_filter_never_heard_of_is_begun_again(monkeypatch):
    ride, rows, _, _ = flight()
    first, add = flight_matches()[0][0], Timeline.add
    monkeypatch.setattr(Timeline, "add", lambda self, e: "lost" if e.stamp == first else add(self, e))
    outputs, tally = fly(ride, rows[:300])
    assert tally.reasons["laser"]["map restarted"] == 1
    assert_tracks(ride, outputs, 0.03)


def test_after_an_unknown_start_the_rate_of_climb_stays_unknown():
    ride, rows, _, _ = flight()
    outputs, tally = fly(ride, rows[:300], **{"initial.orientation": None, "initial.velocity": None})
    assert tally.counts["laser"]["rejected"] == 0
    last = only(NavState, outputs)[-1]
    assert np.sqrt(last.covariance[8, 8]) == pytest.approx(15.0, rel=0.05)
    start = true_pose(ride, ride.start)
    travelled = start.inverse() @ true_pose(ride, last.stamp)
    assert (last.pose.p - start.p)[:2] == pytest.approx(travelled.p[:2], abs=0.03)


def test_an_unknown_speed_along_a_corridor_stays_unknown():
    ride = corridor_ride(3.0, tilt=0.2)
    outputs, _ = fly(ride, arrivals(ride, 2, IMU.records), **{"initial.velocity": None})
    assert np.sqrt(only(NavState, outputs)[-1].covariance[6, 6]) == pytest.approx(15.0, rel=0.05)
    assert mean_nees(*errors(ride, outputs)) < 3.0


def test_late_shuffled_scans_lose_no_accuracy():
    ride, rows, _, punctual = flight()
    outputs, tally = fly(ride, delayed(rows, LaserScan))
    assert_tracks(ride, outputs, 0.03)
    assert tally.counts["laser"]["fused"] >= punctual.counts["laser"]["fused"] - 2


def test_late_shuffled_matches_give_the_punctual_state():
    ride, rows, punctual, _ = flight()
    matches = flight_matches()
    late, _ = fly(
        ride, delayed([row for row in rows if not isinstance(row[1], LaserScan)] + matches, LaserMatch)
    )
    ours, theirs = only(NavState, late)[-1], only(NavState, punctual)[-1]
    np.testing.assert_allclose(ours.pose.minus(theirs.pose), 0.0, atol=1e-9)
    np.testing.assert_allclose(ours.covariance, theirs.covariance, atol=1e-9)


def test_a_map_that_slips_is_rejected_and_then_taken_up_again():
    ride, rows, _, _ = flight()
    slip = lift(np.array([0.5, 0.0, 0.0]))
    matches = flight_matches()
    matches = altered(
        ride, matches, LaserMatch, 4.0, 9.0, lambda match: replace(match, pose=slip @ match.pose)
    )
    outputs, tally = fly(
        ride, sorted([r for r in rows if not isinstance(r[1], LaserScan)] + matches, key=itemgetter(0))
    )
    assert tally.counts["laser"]["rejected"] == 3
    assert [each.position for each in only(Inflation, outputs)] == [pytest.approx(0.5, abs=0.05)]
    assert_tracks(ride, outputs, 0.05)


def test_scans_on_another_clock_are_named_and_never_fused():
    ride, rows, _, _ = flight()
    rows = altered(
        ride, rows[:200], LaserScan, 0.0, 9.0, lambda scan: replace(scan, stamp=scan.stamp + 37 * SECOND)
    )
    _, tally = fly(ride, rows)
    assert "laser clock" in tally.warnings
    assert tally.counts["laser"]["dropped"] == tally.counts["laser"]["read"] > 10


@pytest.mark.parametrize("aid", ["imu", "wheels", "none"])
def test_a_corridor_stays_uncertain_along_its_length_and_tight_across(aid):
    ride = corridor_ride(5.0, tilt=0.2 * (aid == "imu"))
    rows = arrivals(ride, 0, *{"imu": [IMU.records], "wheels": [wheels], "none": []}[aid])
    outputs = (fly if aid == "imu" else drive)(ride, rows)[0]
    misses, covariances = errors(ride, outputs)
    sigmas = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    assert {len(update.innovation) for update in only(Update, outputs)[1:]} == {2}
    assert sigmas[-1, 0] > 0.1 and sigmas[-1, 1] < 0.05
    assert (np.abs(misses) < 3 * sigmas).mean(axis=0).min() >= 0.9


@pytest.mark.parametrize("wheeled", [True, False])
def test_with_no_imu_each_scan_gives_a_state_and_edges_add_up(wheeled):
    ride, rows = floor_ride()
    rows = [row for row in rows if wheeled or not isinstance(row[1], OdometryPose)]
    outputs, tally = drive(ride, rows, **(WHEELED if wheeled else {}))
    states, keyframes = only(NavState, outputs), only(Keyframe, outputs)
    assert_tracks(ride, outputs, 0.03)
    assert mean_nees(*errors(ride, outputs)) > 0.05
    assert len(states) == tally.counts["laser"]["fused"] == 70
    truth = ride.motion(np.array([state.stamp for state in states]))
    for state, velocity, rate in zip(states, truth.velocity, truth.angular_rate, strict=True):
        assert (np.abs(state.velocity - velocity) < 4 * np.sqrt(state.covariance.diagonal()[6:])).all()
        assert abs(state.angular_rate[2] - rate[2]) < 4 * np.sqrt(state.angular_rate_covariance[2, 2])
    pose = keyframes[0].pose
    for keyframe in keyframes[1:]:
        pose = pose @ keyframe.edge
        assert np.linalg.eigvalsh(keyframe.edge_covariance).min() > 0
    assert np.abs(pose.minus(true_pose(ride, keyframes[-1].stamp))).max() < 0.05


def test_the_live_state_follows_the_wheels_between_scans():
    (ride, rows), navigator = floor_ride(), PlanarNavigator(Config(), Tally())
    assert navigator.latest() is None
    last = only(NavState, [output for _, record in rows for output in navigator.process(record)])[-1]
    live = navigator.latest()
    assert live.stamp == ride.end > last.stamp
    step = true_pose(ride, last.stamp).inverse() @ true_pose(ride, live.stamp)
    assert np.abs(live.pose.minus(last.pose @ step)).max() < 0.5 * np.linalg.norm(step.p)


def shifted(x, y, angle):
    return lambda record: replace(record, pose=lift(np.array([x, y, angle])) @ record.pose)


FAULTS = {
    "wheels restart": (OdometryPose, 4.0, 9.0, shifted(-40.0, 7.0, 1.0), "odometry", "jumped"),
    "wheels slip": (
        OdometryPose,
        4.0,
        9.0,
        shifted(0.4, 0.3, 0.0),
        "laser",
        "believed against the prediction",
    ),
    "wheels stop": (OdometryPose, 4.0, 9.0, lambda _: None, None, None),
    "laser blinded": (
        LaserScan,
        4.0,
        5.0,
        lambda s: replace(s, ranges=s.ranges * np.inf),
        "laser",
        "too few returns",
    ),
    "laser silent": (LaserScan, 3.0, 5.0, lambda _: None, None, None),
    "foreign scan": (
        LaserScan,
        4.0,
        4.1,
        lambda s: replace(s, ranges=s.ranges / 4),
        "laser",
        "does not fit the map",
    ),
    "wild stamp": (LaserScan, 4.0, 4.1, lambda s: replace(s, stamp=2 * s.stamp), "laser", "wild stamp"),
    "old stamp": (LaserScan, 4.0, 4.1, lambda s: replace(s, stamp=s.stamp - SECOND), "laser", "out of order"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_ground_robot_rides_out(fault):
    (ride, rows), (*change, source, reason) = floor_ride(), FAULTS[fault]
    outputs, tally = drive(ride, altered(ride, rows, *change), **WHEELED)
    assert_tracks(ride, outputs, 0.04)
    gaps = np.diff([state.stamp for state in only(NavState, outputs)])
    assert gaps.min() > 0 and gaps.max() < (1.15 if fault == "laser silent" else 0.25) * SECOND
    assert source is None or tally.reasons[source][reason] > 0


def test_a_slip_of_the_wheels_is_an_inflation_of_its_size_and_stays_in_the_plane():
    (ride, rows), navigator = floor_ride(), PlanarNavigator(Config(), Tally())
    rows = altered(ride, rows, *FAULTS["wheels slip"][:4])
    outputs = [output for _, record in rows for output in navigator.process(record)]
    inflations = only(Inflation, outputs)
    assert inflations and all(3.9 < ride.seconds(each.stamp)[0] < 4.3 for each in inflations)
    assert sum(each.position for each in inflations) == pytest.approx(0.5, abs=0.1)
    assert only(NavState, outputs)[-1].angular_rate_covariance[0, 0] < 0.04


def test_a_new_scene_begins_a_new_map():
    ride, rows = floor_ride()
    others = {r.stamp: r for _, r in arrivals(replace(ride, world=corridor_ride(1.0).world), 0)[2:]}
    outputs, tally = drive(
        ride, altered(ride, rows, LaserScan, 5.0, 9.0, lambda s: others[s.stamp]), **WHEELED
    )
    assert tally.reasons["laser"]["map restarted"] == 1
    assert_tracks(ride, outputs, 0.3)


def replayed(ride, rows, tmp_path):
    topics = {ImuReading: IMU.topic, LaserScan: "/scan"}
    mounts = [(ride.start, "/tf_static", [link for _, link in rows[:2]])]
    write_bag(tmp_path / "bag", mounts + [(at, topics[type(record)], record) for at, record in rows[2:]])
    return replay(tmp_path / "bag", tmp_path / "out")


def test_a_loop_is_closed_however_far_the_height_has_drifted(tmp_path):
    ride = hall_ride(0, 29.0, tilt=0.1)
    summary = replayed(ride, arrivals(ride, 0, IMU.records), tmp_path)
    assert abs(np.loadtxt(tmp_path / "out" / "trajectory.tum")[-1, 3]) > 15.0
    assert summary["inputs"]["loops"]["fused"] >= 3


def test_outdoor_loops_are_closed_among_trunks_leaves_and_hits_on_the_ground():
    loops, _, before, after, worst = laser_loops.lap(park_ride(3, 15.0, 1.3), 3, wheeled=True)
    assert loops >= 4 and worst < 4.0
    assert after < max(before, 0.1)


@pytest.mark.parametrize("imu", [True, False])
def test_the_tolerance_of_the_extrinsic_is_in_the_covariance(imu):
    """A laser that is turned on its mount sends the body off to the side, by that angle times the way."""
    ride, rows = flight()[:2] if imu else floor_ride()
    rows = [row for row in rows if not isinstance(row[1], OdometryPose)]
    link = replace(rows[0][1], pose=LASER.mount.plus(np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.03])))
    outputs, _ = (fly if imu else drive)(
        ride, [(0, link), *rows[1:]], **{"calibration.rotation_tolerance": 0.03}
    )
    misses, covariances = errors(ride, outputs)
    assert np.hypot(*misses[-1, :2]) > 0.05
    assert 0.3 < mean_nees(misses[-10:], covariances[-10:]) < 5.0


def test_a_bag_with_an_imu_and_a_laser_replays_with_no_settings(tmp_path):
    ride, rows, _, _ = flight()
    summary = replayed(ride, rows, tmp_path)
    assert summary["inputs"]["laser"]["fused"] > 65
    last = np.loadtxt(tmp_path / "out" / "trajectory.tum")[-1]
    travelled = true_pose(ride, ride.start).inverse() @ true_pose(ride, ride.end)
    assert np.abs(last[1:3] - travelled.p[:2]).max() < 0.08


def test_the_mean_turn_over_a_gap_says_little_of_the_next_scan():
    estimate = motion.first_estimate(Config(), 0)
    estimate = replace(estimate, covariance=0.0 * estimate.covariance)
    rate = motion.TWIST[2]
    steady, after_gap = (
        motion.coast(estimate, SECOND // 5, gap).covariance[rate, rate] for gap in (0.2, 3.0)
    )
    assert (steady, after_gap) == pytest.approx((0.2, 1.6))


def test_the_start_of_the_real_aces_log(shared_data, tmp_path):
    carmen.convert(shared_data / "laser" / "aces.clf.bz2", tmp_path / "bag", scans=700)
    aces.run(tmp_path / "bag", tmp_path / "out", wheels=True)
    _, metres, _ = aces.relation_errors(
        tmp_path / "out" / "trajectory.tum", shared_data / "laser" / "aces.relations"
    ).T
    assert len(metres) > 30
    assert metres.mean() < 0.05
