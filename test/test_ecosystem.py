"""Results as other tools read them, looped bags, and the lidars' presets."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from bag_formats import messages
from mcap.reader import make_reader

from trn_nav.bags.writer import write_bag
from trn_nav.config.loading import load_config
from trn_nav.outputs.odometry import Odometry
from trn_nav.outputs.thinned_map import read_ply
from trn_nav.records import SECOND, ImuReading, Scan
from trn_nav.replay import replay
from trn_nav.simulation.lidar import spinning
from trn_nav.simulation.motion import mount
from trn_nav.simulation.recording import bag_rows
from trn_nav.simulation.scenarios import build

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def flight():
    whole = build("handheld_moving")
    return replace(whole, duration=3.0, lidar=replace(whole.lidar, pattern=spinning(24, 300)))


@pytest.fixture(scope="module")
def rows(flight):
    return list(bag_rows(flight))


@pytest.fixture(scope="module")
def result(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    write_bag(folder / "bag", rows)
    command = [sys.executable, "-m", "trn_nav", "replay", folder / "bag", "--out", folder, "--mcap"]
    subprocess.run(command, check=True, capture_output=True)
    return folder


def test_evo_reads_the_trajectory_and_finds_the_same_error(result, rows):
    from evo.core import metrics, sync
    from evo.tools.file_interface import read_tum_trajectory_file

    truth = [[record.stamp / SECOND, *record.pose] for *_, record in rows if isinstance(record, Odometry)]
    np.savetxt(result / "truth.tum", truth)
    ours, true = (read_tum_trajectory_file(result / name) for name in ("trajectory.tum", "truth.tum"))
    assert ours.check()[0]
    true, ours = sync.associate_trajectories(true, ours, max_diff=1e-3)
    ours.align(true)
    error = metrics.APE(metrics.PoseRelation.translation_part)
    error.process_data((true, ours))
    errors = json.loads((result / "summary.json").read_text())["errors"]
    assert ours.num_poses == errors["states"]
    assert error.get_statistic(metrics.StatisticsType.rmse) == pytest.approx(errors["aligned_rms"], abs=1e-5)


def test_the_output_bag_holds_the_result(result):
    found, table = messages(result / "output.mcap"), np.loadtxt(result / "trajectory.tum")
    for places in (
        [message.pose.pose.position for message in found["/trn_nav/odometry"]],
        [message.pose.position for message in found["/trn_nav/state"]],
        [message.transforms[0].transform.translation for message in found["/tf"]],
    ):
        np.testing.assert_allclose([(p.x, p.y, p.z) for p in places], table[:, 1:4], atol=1e-6)
    assert len(found["/trn_nav/path"][-1].poses) == (len(table) + 1) // 2
    assert len(found["/trn_nav/keyframe_poses"][-1].poses) == len(found["/trn_nav/keyframe"]) > 1
    cloud = found["/trn_nav/map"][-1].data.view("<f4").reshape(-1, 3)
    np.testing.assert_array_equal(cloud, read_ply(result / "map.ply"))
    assert len(found["/trn_nav/scan"]) == len(found["/trn_nav/update"]) > 25


def test_the_output_bag_has_what_the_rviz_view_shows(result):
    with (result / "output.mcap").open("rb") as file:
        channels = {c.topic: c for c in make_reader(file, validate_crcs=True).get_summary().channels.values()}
    view = yaml.safe_load((ROOT / "rviz" / "trn_nav.rviz").read_text())["Visualization Manager"]
    topics = [display["Topic"] for display in view["Displays"] if "Topic" in display]
    topics = [topic for topic in topics if "optimized" not in topic["Value"]]  # which need a loop or a fix
    assert len(topics) >= 5
    for topic in topics:
        offered = channels[f"/{topic['Value']}"].metadata["offered_qos_profiles"]
        assert topic["Durability Policy"] == "Volatile" or yaml.safe_load(offered)[0]["durability"] == 1


def test_ros_reads_the_output_bag_as_what_the_nodes_would_publish(result):
    serialization = pytest.importorskip("rclpy.serialization")
    from trn_nav.nodes.cdr import odometry_bytes
    from trn_nav.nodes.convert import Converter
    from trn_nav.nodes.topics import message_type, record_topic
    from trn_nav.outputs.odometry import odometry_of
    from trn_nav.records import Keyframe, NavState, Update

    last = {}
    with (result / "output.mcap").open("rb") as file:
        for schema, channel, message in make_reader(file).iter_messages():
            last[channel.topic] = serialization.deserialize_message(message.data, message_type(schema.name))
    state, keyframe, update = (
        Converter(kind, record_topic(kind).message, "odom").to_record(
            serialization.serialize_message(last[f"/{record_topic(kind).name}"])
        )
        for kind in (NavState, Keyframe, Update)
    )
    assert keyframe.index > 0 and update.source == "points"
    ours = last["/trn_nav/odometry"]
    theirs = serialization.deserialize_message(odometry_bytes(odometry_of(state, "odom")), type(ours))
    assert (ours.header.stamp, ours.child_frame_id) == (theirs.header.stamp, theirs.child_frame_id)
    assert ours.twist.twist.linear.y == pytest.approx(theirs.twist.twist.linear.y)
    for part in ("pose", "twist"):
        np.testing.assert_allclose(
            getattr(ours, part).covariance, getattr(theirs, part).covariance, atol=1e-12
        )


def test_a_bag_played_twice_scores_as_one_pass_does(result, rows, tmp_path):
    write_bag(tmp_path / "bag", [*rows, *((at + 4 * SECOND, *rest) for at, *rest in rows)])
    twice = replay(tmp_path / "bag", tmp_path, mcap=True)
    once = json.loads((result / "summary.json").read_text())
    assert twice["trajectory"]["restarts"] == 1
    for name in ("states", "keyframes", "length", "duration"):
        assert twice["trajectory"][name] == pytest.approx(2 * once["trajectory"][name], rel=0.01)
    assert twice["trajectory"]["longest_coast"] < 0.5
    for name in ("aligned_rms", "position_rms", "position_final"):
        assert twice["errors"][name] == pytest.approx(once["errors"][name], rel=1e-3)
    for name, passes in (("trajectory.tum", 2), ("map.ply", 1), ("graph.g2o", 1)):
        assert (tmp_path / name).read_bytes() == passes * (result / name).read_bytes()
    with (tmp_path / "output.mcap").open("rb") as file:
        times = [m.log_time for *_, m in make_reader(file).iter_messages("/tf", log_time_order=False)]
    assert len(times) == twice["trajectory"]["states"] and (np.diff(times) > 0).all()


def test_a_livox_needs_only_its_preset(flight, tmp_path):
    lidar = replace(flight.lidar, mount=mount((0, 0, 0), (0, 0, 0)))
    imu = replace(flight.imu, mount=mount((0.011, 0.02329, -0.04412), (0, 0, 0)))

    def as_the_driver_gives_them():
        for at, topic, record in bag_rows(replace(flight, lidar=lidar, imu=imu)):
            if isinstance(record, ImuReading):
                force = record.specific_force / 9.80665
                yield at, "/livox/imu", replace(record, frame="livox_frame", specific_force=force)
            elif isinstance(record, Scan):
                yield at, "/livox/lidar", replace(record, frame="livox_frame")
            elif topic != "/tf_static":
                yield at, topic, record

    write_bag(tmp_path / "bag", as_the_driver_gives_them())
    summary = replay(tmp_path / "bag", tmp_path, load_config("livox_mid360"))
    assert summary["warnings"] == [] and summary["errors"]["aligned_rms"] < 0.02
