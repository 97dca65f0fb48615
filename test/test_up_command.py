"""`trn-nav up`: real nodes in processes of their own, over DDS on loopback."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
from ros_graph import PATIENCE, loopback, probing, short_bag, up

pytest.importorskip("trn_nav.msg")
from geometry_msgs.msg import PoseArray
from nav_msgs import msg as nav_msgs
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from trn_nav.config.loading import load_config
from trn_nav.frontends.messages import header_stamp
from trn_nav.nodes.graph import NODES
from trn_nav.replay import replay

ROOT = Path(__file__).resolve().parents[1]
# A busy machine may hold a node up for longer than the default second.
LONG_BUFFER = "filter.buffer=10"
DISPLAYS = {
    "PointCloud2": PointCloud2,
    "PoseArray": PoseArray,
    "Path": nav_msgs.Path,
    "Odometry": nav_msgs.Odometry,
}


@pytest.fixture(autouse=True)
def _network():
    with loopback():
        yield


@pytest.fixture(scope="module")
def ros1_bag(tmp_path_factory):
    return short_bag(tmp_path_factory.mktemp("up") / "flight.bag", 6.0, "ros1")


def nodes_once_up(process):
    assert any("The nodes are up" in line for line in process.stderr)
    children = psutil.Process(process.pid).children(recursive=True)
    assert len(children) == len(NODES)
    return children


def survivors(children):
    def alive(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return list(filter(alive, children))


def compare_with_replay(bag, live, offline):
    """The summary of the live run, whose counts and states must be those of a replay."""
    expected = replay(bag, offline, load_config(None, [LONG_BUFFER]))
    summary = json.loads((live / "summary.json").read_text())
    assert sorted(os.listdir(live)) == sorted(os.listdir(offline))
    assert summary["inputs"] == expected["inputs"]
    assert sorted(summary["warnings"]) == sorted(expected["warnings"])
    ours, theirs = (np.loadtxt(folder / "trajectory.tum") for folder in (live, offline))
    np.testing.assert_array_equal(ours[:, 0], theirs[:, 0])
    assert np.linalg.norm(ours[:, 1:4] - theirs[:, 1:4], axis=1).max() < 0.05
    return summary


def test_kitti_at_its_real_rate_loses_no_scan_and_matches_replay(kitti_bag, tmp_path):
    with up("--bag", kitti_bag, "--out", tmp_path / "live", "--set", LONG_BUFFER) as process:
        _, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, errors
    summary = compare_with_replay(kitti_bag, tmp_path / "live", tmp_path / "offline")
    points = summary["inputs"]["points"]
    assert points["read"] == points["fused"] + points["rejected"] == 154
    assert summary["timings"]["wall_seconds"] > 14


def test_a_ros1_bag_is_scored_and_matches_replay(ros1_bag, tmp_path):
    with up("--bag", ros1_bag, "--out", tmp_path / "live", "--set", LONG_BUFFER) as process:
        _, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, errors
    assert compare_with_replay(ros1_bag, tmp_path / "live", tmp_path / "offline")["errors"]


def test_rviz_is_served_and_an_interrupted_bag_writes_nothing(tmp_path):
    view = yaml.safe_load((ROOT / "rviz" / "trn_nav.rviz").read_text())["Visualization Manager"]
    world = view["Global Options"]["Fixed Frame"]
    bag = short_bag(tmp_path / "bag", 15.0, "sqlite3")
    with up("--bag", bag, "--out", tmp_path / "result") as process, probing() as probe:
        shown = {}
        for display in filter(lambda display: "Topic" in display, view["Displays"]):
            topic = {key: str(value).upper().replace(" ", "_") for key, value in display["Topic"].items()}
            qos = QoSProfile(
                depth=5000,
                reliability=ReliabilityPolicy[topic["Reliability Policy"]],
                durability=DurabilityPolicy[topic["Durability Policy"]],
            )
            name = display["Topic"]["Value"]
            shown[name] = probe.collect(DISPLAYS[display["Class"].split("/")[1]], name, qos)
        transforms = probe.collect(TFMessage, "tf")
        children = nodes_once_up(process)
        probe.until(lambda: transforms and all(shown.values()))
        process.terminate()
        _, errors = process.communicate(timeout=PATIENCE)

    assert [messages[-1].header.frame_id for messages in shown.values()] == 5 * [world]
    odometry = {header_stamp(message): message for message in shown["trn_nav/odometry"]}
    assert np.median(np.diff(list(odometry))) <= 5_000_001  # the IMU's 200 Hz
    (link,) = transforms[len(transforms) // 2].transforms
    pose = odometry[header_stamp(link)].pose.pose
    assert (link.header.frame_id, link.child_frame_id) == (world, view["Views"]["Current"]["Target Frame"])
    assert (link.transform.translation.x, link.transform.rotation) == (pose.position.x, pose.orientation)

    assert process.returncode == 130, errors
    assert not survivors(children)
    assert not (tmp_path / "result").exists()


def test_ctrl_c_stops_everything_cleanly():
    with up() as process:
        children = nodes_once_up(process)
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=PATIENCE)
    assert (process.returncode, errors) == (0, "")
    assert not survivors(children)


def test_a_node_that_dies_stops_the_others():
    with up() as process:
        children = nodes_once_up(process)
        next(child for child in children if "registration" in child.cmdline()).kill()
        _, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 2
    assert errors == "Error: The node registration was ended by signal 9, so the others were stopped.\n"
    assert not survivors(children)


def test_no_node_outlives_a_killed_up():
    with up() as process:
        children = nodes_once_up(process)
        process.kill()
        process.communicate(timeout=PATIENCE)  # The nodes hold its pipes until they exit.
    with probing() as probe:
        probe.until(lambda: not survivors(children))


def test_without_ros_there_is_one_plain_message():
    hidden = "import sys; sys.modules['rclpy'] = None; from trn_nav.cli.main import main; main()"
    result = subprocess.run([sys.executable, "-c", hidden, "up"], capture_output=True, text=True)
    assert result.returncode == 2
    assert len(result.stderr.splitlines()) == 1
    assert "needs ROS 2" in result.stderr
