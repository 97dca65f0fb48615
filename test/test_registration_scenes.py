"""Registration with the filter: real drives, hard recordings, and flights with one thing wrong."""

from dataclasses import replace

import numpy as np
import pytest
from flights import NO_DOPPLER, UNKNOWN_START, fly, recording
from scipy.spatial.transform import Rotation
from test_doppler_traffic import drive

from trn_nav.config.loading import load_config
from trn_nav.geometry.pose import Pose
from trn_nav.records import SECOND, ImuReading, NavState, Scan
from trn_nav.replay import replay
from trn_nav.reports.scoring import aligned_rms
from trn_nav.simulation.motion import Trajectory


def changed(records, kind, change):
    """`change` takes a record of this kind and its seconds since the start, and gives its stand-ins."""
    start = records[0][0]
    return [
        (arrival, new)
        for arrival, record in records
        for new in (change(record, (record.stamp - start) / SECOND) if isinstance(record, kind) else [record])
    ]


def aligned(result):
    path = np.array([state.pose.p for state in result.of(NavState)])
    return aligned_rms(path, path + result.errors[:, :3])


@pytest.mark.parametrize(
    ("bag", "settings", "limit", "warned"),
    [
        ("kitti_04", [], 0.045, ""),
        ("kitti_04", ["imu.enabled=false"], 0.06, ""),
        ("hard/forest", [], 0.03, ""),
        ("hard/highway", [], 1.0, ""),
        ("hard/corridor_with_pillars", [], 0.01, ""),
        ("hard/hard_landing", [], 0.03, "accelerometer was clipped"),
        ("hard/already_deskewed", [], 0.02, "registration.deskew=never"),
        ("hard/already_deskewed", ["registration.deskew=never"], 0.02, ""),
    ],
)
def test_recordings_with_no_tuning(shared_data, tmp_path, bag, settings, limit, warned):
    summary = replay(shared_data / bag, tmp_path, load_config(None, settings))
    assert summary["errors"]["aligned_rms"] < limit
    warnings = [text for text in summary["warnings"] if "no per-point times" not in text]
    assert [warned in text for text in warnings] == [True] * bool(warned), warnings
    assert [alarm["kind"] for alarm in summary["alarms"] if "clipped" not in alarm["kind"]] == []


def test_a_vehicle_parked_between_walls_stays_there_and_its_sigma_never_falls(shared_data, tmp_path):
    replay(shared_data / "hard/parked_between_walls", tmp_path)
    states = np.genfromtxt(tmp_path / "states.csv", delimiter=",", names=True)
    assert np.linalg.norm([np.ptp(states[axis]) for axis in ("px", "py", "pz")]) < 0.2
    assert (np.diff(states["sigma_pz"]) > 0).all()


@pytest.mark.parametrize(("seed", "speed"), [(0, 15.0), (1, 28.0), (2, 40.0)])
def test_a_start_at_speed_among_lorries_that_keep_pace(seed, speed):
    result = fly(*recording("highway", 3, seed, speed=speed))
    assert aligned(result) < 0.3
    assert np.linalg.norm(result.of(NavState)[-1].velocity) == pytest.approx(speed, rel=0.05)


@pytest.mark.parametrize("begins", [3.525, 3.55])
def test_one_pair_of_scans_among_bushes_does_not_settle_the_start(begins):
    flight, records = recording("forest", 5.0, 6, flaws=1.0)
    first = flight.start + begins * SECOND
    result = fly(flight, [row for row in records if getattr(row[1], "stamp", first) >= first])
    assert np.linalg.norm(result.errors[-1, :3]) < 0.1


def test_a_speed_that_no_scan_shows_stays_unknown():
    result = fly(*recording("tunnel", 5), UNKNOWN_START | NO_DOPPLER)
    assert result.sigmas[:, 6].min() > 14.5
    assert result.within_3_sigma.min() == 1.0


def test_the_vehicles_own_body_holds_nothing_in_a_tunnel():
    flight, records = recording("tunnel", 6)
    rng = np.random.default_rng(0)

    def with_cab(scan, _):
        """A roof, and the back of a cab that faces the way, about a lidar that is turned by 20 degrees."""
        cab = rng.uniform([0.8, -1, -0.5], [2.5, 1, 0.3], (4000, 3))
        cab[::2, 0], cab[1::2, 2] = 2.5, -0.5
        points = np.vstack((scan.points, cab @ flight.lidar.mount.R + rng.normal(size=cab.shape) * 0.01))
        offsets = np.r_[scan.offsets, 0.05 - np.arctan2(*points[-4000:, 1::-1].T) / (20 * np.pi)]
        return [Scan(scan.stamp, scan.frame, points.astype("f4"), offsets.astype("f4"))]

    result = fly(flight, changed(records, Scan, with_cab), NO_DOPPLER)
    assert result.within_3_sigma[:3].min() == 1.0
    assert result.rms < 0.5


@pytest.mark.parametrize("late", [-0.1, 0.1])
@pytest.mark.parametrize(("name", "limit"), [("handheld", 0.05), ("handheld_moving", 0.15)])
def test_the_lidars_clock_is_found_by_default(name, limit, late):
    """At a start in full swing, the first scans are mapped before anything has shown the offset."""
    flight, records = recording(name, 6)
    result = fly(
        flight, changed(records, Scan, lambda s, _: [replace(s, stamp=s.stamp + round(late * SECOND))])
    )
    assert result.tally.calibration["clock.points_offset"]["value"] == pytest.approx(-late, abs=0.002)
    assert aligned(result) < limit


def test_rest_teaches_the_clock_nothing():
    result = fly(*recording("handheld", 1.9))
    assert result.tally.calibration["clock.points_offset"]["sigma"] > 0.04


@pytest.mark.parametrize("kick", [(0, 0, 3.0), (5.0, -4.0, 0)])
def test_a_shock_that_the_imu_invents_is_overruled(kick):
    flight, records = recording("handheld_moving", 6)

    def kicked(reading, t):
        return [
            replace(reading, specific_force=reading.specific_force + np.array(kick) * 20 * (3 <= t < 3.05))
        ]

    result = fly(flight, changed(records, ImuReading, kicked))
    assert np.linalg.norm(result.errors[-1, 6:]) < 0.1
    assert "map begun again" not in result.tally.reasons["points"]
    assert np.linalg.norm(result.errors[-1, :3]) < 0.5


def test_a_gyro_that_saturates_is_named_and_survived():
    flight = recording("handheld", 4)[0]
    x, y, z = flight.truth(np.array([flight.start])).position[0]
    spin = Trajectory(
        lambda t: [x + 0 * t, y + 0 * t, z + 0 * t, 0 * t, 0 * t, 2.5 * np.tanh(2.5 * (t - 2))], 4
    )
    flight = replace(flight, trajectory=spin)  # up to 6.25 rad/s, and over 250 deg/s for half a second

    def clipped(reading, _):
        return [replace(reading, angular_rate=reading.angular_rate.clip(-4.36, 4.36))]

    result = fly(flight, changed(list(flight.records()), ImuReading, clipped))
    assert "gyro was clipped at 4.36 rad/s" in result.tally.warnings["imu gyro clipped"]
    assert np.linalg.norm(result.errors[-1, :3]) < 0.1
    assert np.linalg.norm(result.errors[-1, 3:6]) < 0.05


def test_the_map_is_found_again_after_a_gap_in_both_sensors():
    flight, records = recording("drive", 8)
    for kind in (Scan, ImuReading):
        records = changed(records, kind, lambda record, t: [] if 4.0 < t < 4.9 else [record])
    result = fly(flight, records)
    assert "map begun again" not in result.tally.reasons["points"]
    assert np.linalg.norm(result.errors[-1, :3]) < 0.3


@pytest.mark.parametrize("parts", [10, 20])
def test_a_sweep_that_comes_in_small_clouds_is_tracked(parts):
    flight, records = recording("forest", 4)

    def split(scan, _):
        part = np.minimum(scan.offsets * 10 * parts, parts - 1).astype(int)
        for n in range(parts):
            begin, taken = n * SECOND // (10 * parts), part == n
            offsets = scan.offsets[taken] - np.float32(begin / SECOND)
            yield Scan(scan.stamp + begin, scan.frame, scan.points[taken], offsets)

    result = fly(flight, changed(records, Scan, split))
    assert aligned(result) < 0.03
    assert result.tally.counts["points"]["fused"] > 0.95 * 40 * parts


def test_clouds_that_are_deskewed_already_are_noticed():
    flight, records = recording("handheld", 6)

    def deskewed(scan, _):
        times, which = np.unique(scan.offsets, return_inverse=True)
        position, orientation, _ = flight.truth(scan.stamp + (np.r_[0, times] * SECOND).astype(np.int64))
        world = Rotation.from_quat(orientation[1:][which]).apply(
            flight.lidar.mount.apply(scan.points.astype(float))
        )
        first = Pose.from_vector([*position[0], *orientation[0]]) @ flight.lidar.mount
        return [replace(scan, points=first.inverse().apply(world + position[1:][which]).astype("f4"))]

    result = fly(flight, changed(records, Scan, deskewed))
    assert "points deskewed" in result.tally.warnings
    assert aligned(result) < 0.03
    assert "points deskewed" not in fly(flight, records).tally.warnings


def test_a_lidar_that_is_swung_with_no_imu_is_tracked():
    flight, records = recording("handheld_moving", 6)
    assert aligned(fly(flight, changed(records, ImuReading, lambda *_: []), {"imu.enabled": False})) < 0.1


@pytest.mark.parametrize("case", ["convoy", "closing in", "traffic leaves"])
def test_doppler_keeps_traffic_out_of_registration(case):
    flight, records = drive(case)
    result = fly(flight, records, flight.quality())
    assert result.rms < 0.1
    assert result.within_3_sigma.min() == 1.0


JUNK = {
    "dust": lambda rng, points: rng.uniform(-30, 30, points.shape),
    "a line": lambda rng, points: rng.uniform(1, 90, (len(points), 1)) * [1.0, 0.0, 0.0],
    "a column overhead": lambda rng, points: rng.uniform(-90, 90, (len(points), 1)) * [0.0, 0.0, 1.0],
    "a perfect plane": lambda rng, points: points * [1.0, 1.0, 0.0] - [0.0, 0.0, 2.0],
    "a sphere": lambda rng, points: 9.0 * points / np.linalg.norm(points, axis=1, keepdims=True),
    "far away": lambda rng, points: 900.0 * points,
}


@pytest.mark.parametrize("begin", [0.0, 1.5])
@pytest.mark.parametrize("kind", JUNK)
def test_a_second_of_clouds_of_nothing_real_is_survived(kind, begin):
    flight, records = recording("handheld", 4)
    rng = np.random.default_rng(0)

    def spoilt(scan, t):
        points = JUNK[kind](rng, scan.points).astype("f4") if begin <= t < begin + 1 else scan.points
        return [replace(scan, points=points, doppler=rng.normal(size=len(points)).astype("f4"))]

    result = fly(flight, changed(records, Scan, spoilt))
    assert np.isfinite(result.errors).all() and np.isfinite(result.sigmas).all()
    assert result.tally.counts["points"]["fused"] > 10
