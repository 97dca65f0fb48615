"""`trn-nav up`: real nodes in processes of their own, over DDS on loopback."""

import json
import os
import signal
import subprocess
import sys
from collections import deque
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
from laser_rides import IMU, LASER, arrivals, hall_ride, wheels
from ros_graph import PATIENCE, loopback, probing, short_bag, short_flight, up

pytest.importorskip("trn_nav.msg")
from geometry_msgs.msg import PoseArray
from nav_msgs import msg as nav_msgs
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu, NavSatFix, PointCloud2
from tf2_msgs.msg import TFMessage

from trn_nav.bags.reader import Bag
from trn_nav.bags.writer import write_bag
from trn_nav.config.loading import load_config
from trn_nav.geometry.geodesy import Site
from trn_nav.nodes.convert import read_time
from trn_nav.nodes.environment import guests_of, node_names
from trn_nav.nodes.processes import commands
from trn_nav.nodes.topics import latched, msg
from trn_nav.outputs.globe import GeodeticFix
from trn_nav.records import SECOND
from trn_nav.replay import replay
from trn_nav.sensors.messages import header_stamp
from trn_nav.simulation.scenarios import build
from trn_nav.simulation.survey import mapped_descent

ROOT = Path(__file__).resolve().parents[1]
# A busy machine may hold a node up for longer than the default second.
LONG_BUFFER = "filter.buffer=10"
FEW_NODES = ("--set", "estimator=planar")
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


def nodes_once_up(process, settings=FEW_NODES[1:]):
    assert any("The nodes are up" in line for line in process.stderr)
    children = psutil.Process(process.pid).children(recursive=True)
    config = load_config(None, settings)
    assert len(children) == len(commands(node_names(config), guests_of(config)))
    return children


def survivors(children):
    def alive(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return list(filter(alive, children))


def compare_with_replay(bag, live, offline, preset=None, settings=(), axes=3):
    """The summary of the live run, whose counts and states must be those of a replay."""
    expected = replay(bag, offline, load_config(preset, [LONG_BUFFER, *settings]))
    summary = json.loads((live / "summary.json").read_text())
    assert sorted(os.listdir(live)) == sorted(os.listdir(offline))
    assert summary["inputs"] == expected["inputs"]
    assert sorted(summary["warnings"]) == sorted(expected["warnings"])
    ours, theirs = (np.loadtxt(folder / "trajectory.tum") for folder in (live, offline))
    np.testing.assert_array_equal(ours[:, 0], theirs[:, 0])
    assert np.linalg.norm((ours - theirs)[:, 1 : 1 + axes], axis=1).max() < 0.05
    if (offline / "graph.g2o").exists():
        ours, theirs = ([line.split()[:2] for line in (f / "graph.g2o").open()] for f in (live, offline))
        assert ours == theirs
    return summary


def test_kitti_at_its_real_rate_loses_no_scan_and_matches_replay(kitti_bag, tmp_path):
    with up("--bag", kitti_bag, "--out", tmp_path / "live", "--set", LONG_BUFFER) as process:
        _, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, errors
    summary = compare_with_replay(kitti_bag, tmp_path / "live", tmp_path / "offline")
    points = summary["inputs"]["points"]
    assert points["read"] == points["fused"] + points["rejected"] == 154
    assert summary["timings"]["wall_seconds"] > 14


def play(bag, out, preset=None, settings=()):
    options = [word for setting in settings for word in ("--set", setting)]
    return up("--bag", bag, "--out", out, *options, *(("--config", preset) if preset else ()))


def assert_like_replay(bag, preset, settings, fused, axes=3):
    with play(bag, bag.parent / "live", preset, [LONG_BUFFER, *settings]) as process:
        _, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, errors
    summary = compare_with_replay(bag, bag.parent / "live", bag.parent / "offline", preset, settings, axes)
    assert all(summary["inputs"][source]["fused"] for source in fused)


@pytest.mark.parametrize(
    ("name", "storage", "fused"),
    [
        ("multirotor", "ros1", ["odometry", "altimeter"]),
        ("velocimeter", "sqlite3", ["landmarks", "doppler"]),
        ("beacons", "mcap", ["landmarks"]),
    ],
)
def test_a_preset_matches_replay(tmp_path, name, storage, fused):
    assert_like_replay(short_bag(tmp_path / "flight.bag", 2.0, storage, build(name)), name, [], fused)


@pytest.mark.parametrize("beside", [IMU.records, wheels], ids=["with an IMU", "planar"])
def test_a_laser_matches_replay(tmp_path, beside):
    rows = arrivals(hall_ride(0, 2.0), 0, beside)
    topics = {LASER.frame: "/scan", IMU.frame: "/imu/data", "base_link": "/wheels"}
    mounts = rows[2][0], "/tf" if beside is wheels else "/tf_static", [record for _, record in rows[:2]]
    write_bag(tmp_path / "bag", [mounts, *((at, topics[record.frame], record) for at, record in rows[2:])])
    settings = ["topics.odometry=/wheels"] if beside is wheels else []
    assert_like_replay(tmp_path / "bag", None, settings, ["laser"], axes=2)  # Nothing shows the height.


def test_a_first_fix_ties_the_live_topics_and_the_results_to_the_planet(tmp_path):
    flight, site, noise = build("multirotor"), Site(-33.4, -70.6, 600.0), 0.02**2 * np.eye(3)
    rows = [row for row in short_flight(5.0, flight) if row[1] in ("/imu/data", "/tf_static")]
    stamps = flight.start + np.arange(5, 50, 2) * 10**8
    places = site.geodetic(flight.truth(stamps).position)
    for stamp, place in zip(stamps.tolist(), places, strict=True):
        rows.append((stamp, "/gnss", GeodeticFix(stamp, "base_link", place, noise, 3)))
    write_bag(tmp_path / "bag", sorted(rows, key=lambda row: row[0]))
    with (
        play(tmp_path / "bag", tmp_path / "live", settings=["topics.gnss=/gnss"]) as process,
        probing() as probe,
    ):
        fixes = probe.collect(NavSatFix, "trn_nav/fix")
        probe.until(lambda: process.poll() is not None)
        _, errors = process.communicate()
    assert process.returncode == 0, errors
    origin = json.loads((tmp_path / "live" / "summary.json").read_text())["origin"]
    assert [origin[key] for key in ("latitude", "longitude", "height")] == places[0].tolist()
    table = np.loadtxt(tmp_path / "live" / "states.csv", delimiter=",", skiprows=1)
    assert table[0, 0] < stamps[0] / 1e9 and np.isfinite(table[:, -3:]).all()
    last = fixes[-1]
    truth = flight.truth(np.array([header_stamp(last), round(table[-1, 0] * 1e9)])).position
    found = site.local(*np.array([(last.latitude, last.longitude, last.altitude), table[-1, -3:]]).T)
    assert np.abs(found - truth).max() < 0.5
    assert (np.abs(found - truth)[0] < 3.0 * np.sqrt(last.position_covariance[::4])).all()


def driver(probe, bag):
    """A function that publishes a bag at once up to so many seconds, from where it last stopped."""
    publishers = {
        "/imu/data": (probe.node.create_publisher(Imu, "imu/data", 2000), 1),
        "/points": (probe.node.create_publisher(PointCloud2, "points", 30), 2),
        "/tf_static": (probe.node.create_publisher(TFMessage, "tf_static", latched(1)), 2),
    }
    probe.until(lambda: all(each.get_subscription_count() >= least for each, least in publishers.values()))
    with Bag(bag) as recording:
        topics = [topic for topic in recording.topics if topic.name in publishers]
        rows = deque((raw.received, raw.topic.name, bytes(raw.data)) for raw in recording.messages(topics))
    start = rows[0][0]

    def drive(seconds):
        while rows and rows[0][0] <= start + seconds * SECOND:
            _, topic, data = rows.popleft()
            publishers[topic][0].publish(data)
            if topic == "/tf_static":
                for node in ("imu_ingest", "mekf"):
                    probe.until(lambda: probe.report(node)["received"]["/tf_static"])  # noqa: B023

    return drive


def test_a_known_map_moves_map_to_odom_while_dead_nodes_come_back(tmp_path):
    flight = mapped_descent(0, tmp_path / "map.tif")
    settings = [LONG_BUFFER, *(f"{key}={json.dumps(value)}" for key, value in flight.settings.items())]
    bag = short_bag(tmp_path / "bag", 6.0, "mcap", flight)
    options = [word for setting in settings for word in ("--set", setting)]
    with up("--out", tmp_path / "live", *options) as process, probing() as probe:
        odometry = probe.collect(nav_msgs.Odometry, "trn_nav/odometry")
        transforms, keyframes = (
            probe.collect(TFMessage, "tf"),
            probe.collect(msg.Keyframe, "trn_nav/keyframe"),
        )
        states = probe.collect(msg.NavState, "trn_nav/state")
        in_map = probe.collect(nav_msgs.Odometry, "trn_nav/map_odometry")
        fixes = probe.collect(msg.MapFix, "trn_nav/internal/map_fix")
        children, drive = nodes_once_up(process, settings), driver(probe, bag)
        drive(0.5)
        probe.until(lambda: odometry)
        for child in children:
            if {"bulk_velocity", "pose_graph"} & set(child.cmdline()):
                child.kill()
        # `map -> odom` moves only with a newer state, so the flight waits for its fixes.
        for second in range(2, 7):
            drive(second)
            due = flight.start + (second - 2) * SECOND
            probe.until(lambda: fixes and due < min(read_time(fixes[-1].stamp), header_stamp(odometry[-1])))  # noqa: B023
        probe.until(lambda: in_map and header_stamp(in_map[-1]) > flight.start + 5.9 * SECOND)
        process.send_signal(signal.SIGINT)
        probe.until(lambda: process.poll() is not None)
        probe.catch_up(odometry, transforms, keyframes, states, in_map)
        errors = process.stderr.read()
    assert process.returncode == 0, errors
    assert "The node bulk_velocity was ended by signal 9, and is being started again." in errors

    summary = json.loads((tmp_path / "live" / "summary.json").read_text())
    assert summary["inputs"]["map"]["fused"] and any(
        "pose_graph died" in text for text in summary["warnings"]
    )
    assert (tmp_path / "live" / "graph.g2o").read_text().count("VERTEX") == keyframes[-1].index + 1
    assert keyframes[-1].header.frame_id == "map"
    places = np.array([(header_stamp(m), m.pose.pose.position.x, m.pose.pose.position.y) for m in odometry])
    assert np.abs(np.diff(places[:, 1:], axis=0)).max() < 1.0
    shift = [
        m.transforms[0].transform.translation for m in transforms if m.transforms[0].child_frame_id == "odom"
    ]
    # On a busy machine scans may be dropped, and the end of that coast moves odom by some decimetres.
    distances = np.array([np.hypot(s.x, s.y) for s in shift])
    moved = distances > 1
    assert not moved[0] and moved[-1] and np.count_nonzero(np.diff(moved)) == 1
    assert distances[moved] == pytest.approx(160, abs=10)
    assert np.hypot(states[-1].odom.position.x, states[-1].odom.position.y) == pytest.approx(160, abs=10)
    for last, limits in ((odometry[-1], (50.0, 200.0)), (in_map[-1], (0.4, 3.0))):
        place, sigma = last.pose.pose.position, np.sqrt(last.pose.covariance[[0, 7]])
        miss = flight.truth(np.array([header_stamp(last)])).position[0, :2] - (place.x, place.y)
        assert (np.abs(miss) < 3.0 * sigma).all() and limits[0] < sigma[0] < limits[1]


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
        children = nodes_once_up(process, ())
        probe.until(
            lambda: all(shown.values()) and len({m.transforms[0].child_frame_id for m in transforms}) == 2
        )
        process.terminate()
        _, errors = process.communicate(timeout=PATIENCE)

    frames = {name: messages[-1].header.frame_id for name, messages in shown.items()}
    assert frames == {name: "map" if "optimized" in name else world for name in shown}
    parents = {
        message.transforms[0].child_frame_id: message.transforms[0].header.frame_id for message in transforms
    }
    assert parents == {"odom": "map", "base_link": "odom"}
    transforms = [message for message in transforms if message.transforms[0].child_frame_id != "odom"]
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
    with up(*FEW_NODES) as process:
        children = nodes_once_up(process)
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=PATIENCE)
    assert (process.returncode, errors) == (0, "")
    assert not survivors(children)


def test_an_estimator_that_dies_stops_the_others():
    with up(*FEW_NODES) as process:
        children = nodes_once_up(process)
        next(child for child in children if "planar" in child.cmdline()).kill()
        _, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 2
    assert errors == "Error: The node planar was ended by signal 9, so the others were stopped.\n"
    assert not survivors(children)


def test_no_node_outlives_a_killed_up():
    with up(*FEW_NODES) as process:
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
