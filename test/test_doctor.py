import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from bag_formats import data_file
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_messages import START, Messages, sweep

from trn_nav.bags.writer import write_bag
from trn_nav.config.loading import load_config
from trn_nav.doctor import survey
from trn_nav.doctor.examination import examine
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import exp
from trn_nav.records import ImuReading, Scan
from trn_nav.replay import replay
from trn_nav.simulation.lidar import spinning
from trn_nav.simulation.motion import Trajectory
from trn_nav.simulation.recording import bag_rows
from trn_nav.simulation.scenarios import build

MAKE = Messages()
MS = 10**6


def yaw_only(t):
    return [t, 0 * t, 1.5 + 0 * t, 0 * t, 0 * t, 0.8 * np.sin(2 * t)]


def still(t):
    return [0 * t, 0 * t, 1.5 + 0 * t, 0 * t, 0 * t, 0 * t]


@cache
def flown(sketch=None, seconds=4.0):
    flight = build("handheld_moving", 0)
    lidar = replace(flight.lidar, pattern=spinning(24, 300), doppler_noise=0.03)
    path = Trajectory(sketch, 20.0) if sketch else flight.trajectory
    flight = replace(flight, duration=seconds, lidar=lidar, trajectory=path)
    return flight, tuple(bag_rows(flight))


def bag(folder, scan=None, imu=None, mounts=None, rows=None):
    """The lively flight, with each kind of record changed by a function. None leaves a record out."""
    changes = {Scan: scan, ImuReading: imu, list: mounts}
    rows = ((at, topic, (changes.get(type(r)) or (lambda r: r))(r)) for at, topic, r in rows or flown()[1])
    write_bag(folder / "bag", (row for row in rows if row[2] is not None))
    return folder / "bag"


def said(diagnosis, level, subject=None):
    findings = [f for f in diagnosis.findings if f.level == level and subject in (None, f.subject)]
    return " ".join(f"{finding.text} {finding.cure}" for finding in findings)


def degrees_apart(vector, pose):
    return np.degrees(np.linalg.norm(Pose.from_vector(vector).minus(pose)[3:]))


def turned_lidar(degrees):
    def change(links):
        imu, lidar = links
        return [imu, replace(lidar, pose=Pose(exp(np.radians(degrees)) @ lidar.pose.R, lidar.pose.p))]

    return change


def saved(diagnosis, folder):
    (folder / "robot.yaml").write_text(diagnosis.as_yaml())
    config = load_config(folder / "robot.yaml")
    assert config == diagnosis.config
    return config


def test_a_sound_bag_needs_only_its_topics_named(tmp_path):
    diagnosis = examine(bag(tmp_path))
    assert saved(diagnosis, tmp_path) == load_config(None, ["topics.imu=/imu/data", "topics.points=/points"])
    assert not said(diagnosis, "check") and not said(diagnosis, "unknown")
    assert "200.0 Hz" in said(diagnosis, "ok", "imu") and "agrees" in said(diagnosis, "ok", "doppler")


def test_a_mount_off_by_3_degrees_and_a_clock_off_by_20_ms(tmp_path):
    path = bag(tmp_path, lambda s: replace(s, stamp=s.stamp + 20 * MS), mounts=turned_lidar([2.0, -2.0, 1.0]))
    config, true = examine(path).config, flown()[0].lidar.mount
    assert degrees_apart(config.mounts.points, true) < 0.3
    np.testing.assert_allclose(config.mounts.points[:3], true.p, atol=1e-5)
    assert config.clock.points_offset == pytest.approx(-0.02, abs=0.002)


@pytest.mark.parametrize("shift", [-37 * 10**9, -1_699_992_600 * 10**9, None], ids=["TAI", "uptime", "zero"])
def test_everything_wrong_at_once_is_cured_by_the_printed_config(tmp_path, shift):
    path = bag(
        tmp_path,
        lambda s: replace(s, stamp=s.stamp + shift if shift else 0, doppler=-s.doppler),
        lambda r: replace(
            r, angular_rate=np.degrees(r.angular_rate), specific_force=r.specific_force / 9.80665
        ),
        turned_lidar([180.0, 0.0, 0.0]),
        [(at + 60 * MS * (topic == "/points"), topic, record) for at, topic, record in flown()[1]],
    )
    config = saved(examine(path), tmp_path)
    assert (config.imu.accel_unit, config.imu.gyro_unit) == ("g", "deg/s")
    assert config.bulk_velocity.positive == "closing"
    assert degrees_apart(config.mounts.points, flown()[0].lidar.mount) < 0.3
    if shift:
        assert config.clock.points_offset == pytest.approx(-shift / 1e9, abs=0.002)
    assert replay(path, tmp_path / "out", config)["errors"]["position_rms"] < 0.05
    assert examine(path, config).config == config


def test_a_radar_is_placed_by_its_doppler_whatever_the_sign(tmp_path):
    def sparse(s):
        few = slice(None, None, 101)
        return Scan(s.stamp + 30 * MS, s.frame, s.points[few], s.offsets[few], -s.doppler[few])

    flight, rows = flown(seconds=10.0)
    config = examine(bag(tmp_path, sparse, mounts=lambda links: links[:1], rows=rows)).config
    assert config.bulk_velocity.positive == "closing"
    assert degrees_apart(config.mounts.points, flight.lidar.mount) < 2.0
    assert config.clock.points_offset == pytest.approx(-0.03, abs=0.005)


def test_one_frame_for_both_sensors_is_pointed_out(tmp_path):
    path = bag(tmp_path, lambda s: replace(s, frame=flown()[0].imu.frame), mounts=lambda links: None)
    diagnosis, (imu, lidar) = examine(path), flown()[0].mounts
    assert "share the frame" in said(diagnosis, "check", "mounts")
    assert degrees_apart(diagnosis.config.mounts.points, imu.pose.inverse() @ lidar.pose) < 0.3


def shuttle(t):
    return [2 * np.sin(2 * t), 0 * t, 1.5 + 0 * t, 0 * t, 0 * t, 0 * t]


@pytest.mark.parametrize(("sign", "level"), [(1, "ok"), (-1, "check")])
def test_along_one_line_a_radars_sign_rests_on_its_mount_and_is_not_set(tmp_path, sign, level):
    def sparse(s):
        return Scan(s.stamp, s.frame, s.points[::101], s.offsets[::101], sign * s.doppler[::101])

    diagnosis = examine(bag(tmp_path, sparse, rows=flown(shuttle, 7.0)[1]))
    assert "the accelerometer" in said(diagnosis, level, "doppler")
    assert diagnosis.config.bulk_velocity.positive == "receding"


def test_traffic_in_a_tunnel_raises_no_alarm(tmp_path):
    diagnosis = examine(bag(tmp_path, rows=bag_rows(replace(build("tunnel_traffic", 0), duration=3.0))))
    assert not said(diagnosis, "check") and not said(diagnosis, "set", "doppler")


def test_intensity_in_place_of_doppler(tmp_path):
    assert not examine(bag(tmp_path, lambda s: replace(s, doppler=s.intensity))).config.bulk_velocity.enabled


def test_a_gyro_that_loses_its_signs_fits_no_mount(tmp_path):
    path = bag(tmp_path, imu=lambda r: replace(r, angular_rate=np.abs(r.angular_rate)))
    diagnosis = examine(path)
    assert "disagree on the turns" in said(diagnosis, "check", "mounts")


def test_standing_still_shows_no_mount_and_no_offset(tmp_path):
    diagnosis = examine(bag(tmp_path, mounts=lambda links: links[:1], rows=flown(still, 2.5)[1]))
    assert "The motion does not show it. Record /tf_static, or set mounts.points" in said(diagnosis, "check")
    assert "time offset" in said(diagnosis, "unknown") and "Doppler's sign" in said(diagnosis, "unknown")
    assert (diagnosis.config.mounts.points, diagnosis.config.clock.points_offset) == (None, 0.0)


@pytest.mark.parametrize(("turn", "level"), [([0.0, 0.0, 40.0], "ok"), ([180.0, 0.0, 0.0], "check")])
def test_turns_about_one_axis_show_only_part_of_the_mount(tmp_path, turn, level):
    diagnosis = examine(bag(tmp_path, mounts=turned_lidar(turn), rows=flown(yaw_only)[1]))
    assert "about that axis is not shown" in said(diagnosis, level, "mounts")
    assert diagnosis.config.mounts.points is None


def test_a_gap_nan_samples_and_untimed_clouds(tmp_path):
    def imu(reading):
        ms = (reading.stamp - flown()[0].start) // MS
        nan = replace(reading, specific_force=np.full(3, np.nan))
        return None if 1000 < ms < 1300 else nan if 2000 <= ms < 2015 else reading

    text = said(examine(bag(tmp_path, lambda s: replace(s, offsets=0 * s.offsets), imu)), "check")
    assert all(words in text for words in ("1 gap(s) of up to 0.30 s", "3 samples", "no per-point times"))


def test_a_bag_played_twice_and_cut_short(tmp_path):
    rows = flown()[1]
    path = bag(tmp_path, rows=[*rows, *((at + 4100 * MS, topic, record) for at, topic, record in rows)])
    file = next(path.glob("*.mcap"))
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 7 // 10])
    (path / "metadata.yaml").unlink()
    diagnosis = examine(path)
    assert all(words in said(diagnosis, "check") for words in ("jump back", "cut short", "metadata.yaml"))
    assert "agrees with the mount" in said(diagnosis, "ok")


def test_clouds_that_arrive_too_late_get_a_longer_buffer_and_keep_their_stamps(tmp_path):
    rows = [
        (at + 1200 * MS * (topic == "/points"), topic, record) for at, topic, record in flown(seconds=10.0)[1]
    ]
    config = examine(bag(tmp_path, rows=rows)).config
    assert config.filter.buffer > 1.3 and config.clock.points_offset == 0.0


def test_a_long_bag_is_sampled_from_end_to_end(tmp_path, monkeypatch):
    stamps = [START + n * 20 * MS for n in range(15_000) if not 14_900 < n < 14_950]
    path = MAKE.write(tmp_path / "run", [("/imu", stamp, MAKE.imu(stamp)) for stamp in stamps])
    read, convert = [], survey.imu_reading
    monkeypatch.setattr(survey, "imu_reading", lambda msg: read.append(1) or convert(msg))
    assert "50.0 Hz, with 1 gap(s) of up to 1.00 s" in said(examine(path), "check")
    assert len(read) < 2500


def test_of_several_imus_the_lidars_own_is_taken(tmp_path):
    rows = [(topic, START, MAKE.imu(START)) for topic in ("/a/imu", "/a/imu", "/ouster/imu")]
    path = MAKE.write(tmp_path / "run", [*rows, ("/ouster/points", START, MAKE.cloud(START, sweep()[0]))])
    assert examine(path).config.topics.imu == "/ouster/imu"
    assert examine(path, load_config(None, ["topics.imu=a/imu"])).config.topics.imu == "a/imu"


ODD = st.sampled_from([0.0, 1.0, 9.8, -1e3, 1e300, np.nan, np.inf])
STAMPS = st.integers(0, 40).map(lambda n: START + n * 50 * MS) | st.integers(0, 2 * 10**18)


@pytest.mark.filterwarnings("error")
@settings(max_examples=40)
@given(st.lists(st.tuples(STAMPS, ODD, ODD), max_size=8), st.lists(st.tuples(STAMPS, ODD), max_size=4))
def test_whatever_the_messages_hold_the_config_is_valid(tmp_path_factory, readings, clouds):
    folder, xyz = tmp_path_factory.mktemp("odd"), sweep(900)[0]
    messages = [("/imu", MAKE.imu(stamp, (w, 0, 0), (0, 0, f))) for stamp, w, f in readings]
    for n, (stamp, value) in enumerate(clouds):
        cloud = MAKE.cloud(stamp, xyz, 20, {"velocity": ("f8", 12)}, {"velocity": value})
        messages.insert(2 * n + 1, ("/points", cloud))
    rows = [(topic, START + n, msg) for n, (topic, msg) in enumerate(messages)]
    saved(examine(MAKE.write(folder / "run", rows)), folder)


def run(*arguments):
    command = [sys.executable, "-m", "trn_nav", "doctor", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_command_prints_a_config_in_which_names_stay_text(tmp_path):
    name = "/imu\nworld.gravity: 1\x1b[2J\u2028 #é"
    path = MAKE.write(tmp_path / "run", [(name, START, MAKE.imu(START, frame="a\nb: 1"))])
    result = run(path)
    assert result.returncode == 0 and "\x1b" not in result.stdout and "no cloud" in result.stdout
    (tmp_path / "robot.yaml").write_text(result.stdout)
    config = load_config(tmp_path / "robot.yaml")
    assert (config.topics.imu, config.world.gravity) == (name, None)
    data_file(path).write_bytes(b"")
    result = run(path)
    assert (result.returncode, result.stdout) == (2, "")
    assert "is empty" in result.stderr and "Traceback" not in result.stderr


def test_the_real_radar_bag(shared_data, tmp_path):
    path = shared_data / "radar" / "ti_mmwave.bag"
    diagnosis = examine(path)
    assert "zero stamps" in said(diagnosis, "set") and "clock.points=arrival" in said(diagnosis, "set")
    assert "mount is missing" in said(diagnosis, "set") and "mounts.points=" in said(diagnosis, "set")
    config, published = saved(diagnosis, tmp_path), load_config("ti_mmwave").mounts.points
    assert degrees_apart(config.mounts.points, Pose.from_vector(published)) < 6.0
    assert config.bulk_velocity.positive == "receding"
    replay(path, tmp_path / "out", config)
    assert np.hypot(*np.loadtxt(tmp_path / "out" / "trajectory.tum")[-1, 1:3]) < 0.5


def test_the_real_odd_bags(shared_data):
    assert "upside down" in said(examine(shared_data / "odd_bags" / "imu_upside_down.bag"), "check")
    assert "different clocks" in said(examine(shared_data / "odd_bags" / "ouster_ros1_profile.mcap"), "set")


@pytest.mark.parametrize(("name", "placed"), [("/rover/tf_static", True), ("/old_tf_static", False)])
def test_it_takes_the_mounts_that_replay_would(tmp_path, name, placed):
    rows = [(at, name if topic == "/tf_static" else topic, record) for at, topic, record in flown()[1]]
    diagnosis = examine(bag(tmp_path, scan=lambda _: None, rows=rows))
    assert ("is placed in 'base_link'" in said(diagnosis, "ok", "mounts")) == placed


def circling(t):
    return [3 * np.sin(0.3 * t), 3 - 3 * np.cos(0.3 * t), 1.5 + 0 * t, 0 * t, 0 * t, 0.3 * t]


def test_in_a_steady_turn_the_gyros_noise_is_taken_neither_for_a_clock_nor_for_a_scale(tmp_path):
    path = bag(tmp_path, rows=flown(circling, 9.0)[1])
    assert "does not show the time offset" in said(examine(path, load_config(None)), "unknown", "clocks")
    assert replay(path, tmp_path / "out")["alarms"] == []
