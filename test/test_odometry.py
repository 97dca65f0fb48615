"""The whole pipeline on simulated flights and on the real drive."""

from dataclasses import replace

import numpy as np
import pytest
from flights import NO_DOPPLER, UNKNOWN_START, fly, recording

from trn_nav.geometry.pose import Pose
from trn_nav.records import SECOND, ImuReading, Keyframe, NavState, RegisteredScan, Scan
from trn_nav.replay import replay
from trn_nav.reports.scoring import aligned_rms
from trn_nav.simulation.motion import Trajectory
from trn_nav.simulation.scenarios import build
from trn_nav.simulation.structures import street
from trn_nav.simulation.world import Scenery, World


def test_the_real_drive(kitti_bag, tmp_path):
    summary = replay(kitti_bag, tmp_path)
    found, truth = np.loadtxt(tmp_path / "trajectory.tum"), np.loadtxt(kitti_bag.with_suffix(".truth.tum"))
    true = np.array([np.interp(found[:, 0], truth[:, 0], truth[:, axis]) for axis in (1, 2, 3)]).T
    assert len(found) >= 154
    assert summary["inputs"]["points"]["dropped"] == 0
    assert aligned_rms(found[:, 1:4], true) < 0.27


@pytest.mark.parametrize("name", ["handheld", "handheld_moving", "drive"])
def test_an_unknown_start_is_found(name):
    result = fly(*recording(name, 6))
    assert result.rms < (0.27 if name == "drive" else 0.02)
    assert result.within_3_sigma.min() >= 0.9
    assert result.tally.counts["points"] == {
        "fused": len([r for _, r in recording(name, 6)[1] if isinstance(r, Scan)])
    }
    assert np.abs(result.of(NavState)[-1].gyro_bias).max() < 0.01  # the turn is not taken for bias


@pytest.mark.parametrize(("speed", "seed"), [(20.0, 1), (32.0, 2)])
def test_a_start_at_speed_in_a_bend(speed, seed):
    def bend(t):
        yaw = 4.0 / speed * t
        return [speed**2 / 4 * np.sin(yaw), speed**2 / 4 * (1 - np.cos(yaw)), 0.4 + 0 * t, 0 * t, 0 * t, yaw]

    path = Trajectory(bend, 3.0)
    world = World(9.80665, Scenery(lambda: street(path.track(), np.random.default_rng(seed))))
    flight = replace(build("drive", seed), trajectory=path, duration=3.0, world=world)
    result = fly(flight, flight.records())
    assert np.abs(result.errors[-1, 6]) < 0.1
    assert result.within_3_sigma.min() >= 0.9
    assert np.abs(result.of(NavState)[-1].gyro_bias).max() < 0.01


def test_an_imu_slower_than_the_scans_gives_a_state_for_each_a_wider_covariance_and_a_warning():
    flight, records = recording("drive", 6)
    slow = [
        (t, r) for t, r in records if not isinstance(r, ImuReading) or (t - flight.start) % (SECOND // 4) == 0
    ]
    usual, result = fly(flight, records), fly(flight, slow)
    assert len(result.errors) >= 60
    assert result.rms < 0.5
    assert (result.sigmas[-1] > usual.sigmas[-1]).all()
    assert "only 4 Hz" in result.tally.warnings["imu rate"]


def test_an_imu_upside_down_gives_a_level_world():
    flight = recording("handheld_moving", 6)[0]
    imu = replace(flight.imu, mount=flight.imu.mount @ Pose.from_vector([0, 0, 0, 1, 0, 0, 0]))
    flight = replace(flight, imu=imu, duration=4.0)
    result = fly(flight, flight.records())
    assert result.rms < 0.02
    assert np.abs(result.errors[-1, 3:5]).max() < 0.003


def test_a_bag_played_twice_gives_the_same_path_twice():
    flight, records = recording("handheld_moving", 6)
    errors = fly(flight, records * 2).errors
    assert errors[len(errors) // 2 :] == pytest.approx(errors[: len(errors) // 2], abs=1e-9)


@pytest.mark.parametrize(
    ("name", "options", "blind"),
    [("tunnel", {}, [0]), ("tunnel", {"section": "round"}, [0]), ("plain", {}, [0, 1])],
)
def test_what_cannot_be_seen_stays_uncertain_and_the_rest_stays_tight(name, options, blind):
    flight, records = recording(name, 12, **options)
    result = fly(flight, records, NO_DOPPLER | flight.quality())
    assert result.within_3_sigma.min() >= 0.9
    sigmas = result.sigmas[-1, :3]
    assert sigmas[blind].min() > 0.4
    assert np.delete(sigmas, blind).max() < 0.25
    assert result.tally.reasons["points"]["partly blind"] >= 118


def test_an_unknown_speed_along_a_tunnel_is_not_made_up():
    result = fly(*recording("tunnel", 12), NO_DOPPLER | UNKNOWN_START)
    assert result.sigmas[-1, 6] > 7
    assert result.within_3_sigma.min() >= 0.9


@pytest.mark.parametrize("name", ["handheld_moving", "drive"])
def test_late_and_shuffled_scans_give_the_punctual_accuracy(name):
    flight, records = recording(name, 6)
    rng = np.random.default_rng(0)
    late = [(t + isinstance(r, Scan) * round(rng.uniform(0.1, 0.45) * SECOND), r) for t, r in records]
    punctual, shuffled = fly(flight, records), fly(flight, sorted(late, key=lambda pair: pair[0]))
    assert shuffled.tally.counts["points"] == punctual.tally.counts["points"]
    assert shuffled.rms < punctual.rms + 0.005


def test_keyframe_edges_chain_into_the_path_and_are_as_sure_as_they_say():
    flight, records = recording("drive", 6)
    result = fly(flight, records, flight.quality())
    keyframes = result.of(Keyframe)
    assert [keyframe.index for keyframe in keyframes] == list(range(len(keyframes)))
    # Between the run's ends, a keyframe is at its scan's instant. Its stamp adds the estimated offset.
    scans = [scan.stamp for scan in result.of(RegisteredScan) if scan.keyframe]
    position = flight.truth(np.array([keyframes[0].stamp, *scans, keyframes[-1].stamp])).position
    scores = [
        (np.linalg.norm(keyframe.edge.p) - length) ** 2 / np.trace(keyframe.edge_covariance[:3, :3]) * 3
        for keyframe, length in zip(
            keyframes[1:], np.linalg.norm(np.diff(position, axis=0), axis=1), strict=True
        )
    ]
    assert len(scores) > 15
    assert 0.05 < np.mean(scores) < 3


def edited(records, kind, start, end, change):
    first = records[0][0]
    during = [isinstance(r, kind) and start < (t - first) / SECOND < end for t, r in records]
    pairs = [(t, change(r) if now else r) for (t, r), now in zip(records, during, strict=True)]
    return [(t, r) for t, r in pairs if r is not None]


FAULTS = {
    "an IMU gap": (ImuReading, 3.0, 3.3, lambda r: None),
    "NaN samples": (ImuReading, 3.0, 3.05, lambda r: replace(r, angular_rate=np.full(3, np.nan))),
    "a gyro glitch": (ImuReading, 3.0, 3.02, lambda r: replace(r, angular_rate=r.angular_rate + 2.0)),
    "a large gyro bias": (ImuReading, -1, 99, lambda r: replace(r, angular_rate=r.angular_rate + 0.08)),
    "a shock": (ImuReading, 3.0, 3.02, lambda r: replace(r, specific_force=r.specific_force + 30.0)),
    "blind scans": (Scan, 3.0, 4.0, lambda r: replace(r, points=r.points[:3], offsets=r.offsets[:3])),
    "a wrong scan": (Scan, 3.0, 3.11, lambda r: replace(r, points=r.points + np.float32(0.3))),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_survived(fault):
    flight, records = recording("handheld_moving", 6)
    result = fly(flight, edited(records, *FAULTS[fault]))
    assert result.rms < 0.1
    assert np.abs(result.errors[-1, :3]).max() < 0.05


@pytest.mark.parametrize("offset", [-7400, 37])
def test_clouds_on_another_clock_are_dropped_and_the_setting_is_named(offset):
    flight, records = recording("handheld_moving", 6)
    result = fly(flight, edited(records, Scan, -1, 99, lambda r: replace(r, stamp=r.stamp + offset * SECOND)))
    assert result.tally.counts["points"] == {"dropped": 60}
    advised = float(result.tally.warnings["points clock"].split("clock.points_offset=")[1].split()[0])
    assert advised == pytest.approx(-offset, abs=0.2)


def test_the_same_records_give_the_same_bits():
    first, second = (fly(*recording("drive", 6)) for _ in range(2))
    assert np.array_equal(first.errors, second.errors)


@pytest.mark.parametrize("every", [5, 12])
def test_a_slow_lidar_that_starts_late_still_begins_its_map(every):
    flight, records = recording("descent", 7.0)
    scans = [record for _, record in records if isinstance(record, Scan)]
    kept = {id(scan) for scan in scans[34::every]}
    result = fly(
        flight, [row for row in records if not isinstance(row[1], Scan) or id(row[1]) in kept], NO_DOPPLER
    )
    assert result.tally.inputs()["points"]["fused"] >= len(kept) - 1
