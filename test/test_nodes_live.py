"""The nodes as a robot runs them, with this process for its drivers."""

import array
import subprocess
import sys

import numpy as np
import pytest
from ros_graph import PATIENCE, loopback, probing
from sample_messages import Messages, sweep

pytest.importorskip("trn_nav.msg")
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import GetParameters
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from sensor_msgs.msg import Imu, PointCloud2, PointField

from trn_nav.bags.reader import Bag
from trn_nav.config.schema import Config
from trn_nav.frontends.clouds import CloudDecoder
from trn_nav.frontends.messages import header_stamp
from trn_nav.geometry.pose import Pose
from trn_nav.nodes import views
from trn_nav.nodes.convert import write_time
from trn_nav.nodes.graph import NODES
from trn_nav.nodes.links import Links
from trn_nav.nodes.playback import Playback
from trn_nav.nodes.processes import NodeProcesses
from trn_nav.records import NavState, RegisteredScan
from trn_nav.tally import Tally

START, STEP = 100 * 10**9, 10**7


def imu(step, force=9.81):
    message = Imu()
    write_time(message.header.stamp, START + step * STEP)
    message.header.frame_id, message.linear_acceleration.z = "base_link", force
    return message


def room(step):
    """3 MB of points on the walls around the sensor."""
    points = np.random.default_rng(step).uniform(-5.0, 5.0, (250_000, 3)).astype(np.float32)
    points[np.arange(len(points)), np.arange(len(points)) % 3] = -5.0
    fields = [PointField(name=name, offset=4 * at, datatype=7, count=1) for at, name in enumerate("xyz")]
    data = array.array("B", points.tobytes())
    message = PointCloud2(height=1, width=len(points), fields=fields, point_step=12, data=data)
    write_time(message.header.stamp, START + step * STEP)
    message.header.frame_id = "base_link"
    return message


def test_a_namespaced_robot_with_both_kinds_of_qos_and_bad_messages():
    settings = ["__ns:=/rover", "topics.points:=lidar", "frames.odom:=rover_odom", "filter.buffer:=30"]
    arguments = ["-r", settings[0], *(word for setting in settings[1:] for word in ("-p", setting))]
    with loopback(), NodeProcesses(NODES, arguments) as processes, probing("rover") as probe:
        arrays = probe.collect(DiagnosticArray, "diagnostics")
        odometry = probe.collect(Odometry, "trn_nav/odometry")

        def status(name):
            processes.check()
            statuses = (each for message in reversed(arrays) for each in message.status)
            return next((each for each in statuses if each.name == f"/rover/{name}"), DiagnosticStatus())

        def count(name, key):
            return next((int(pair.value) for pair in status(name).values if pair.key == key), 0)

        probe.until(lambda: all(status(name).level == DiagnosticStatus.ERROR for name in NODES))
        assert "/rover/imu/data is silent: nobody publishes it" in status("imu_ingest").message
        assert "/rover/lidar is silent" in status("registration").message

        qos = QoSProfile(depth=500, reliability=ReliabilityPolicy.BEST_EFFORT)
        imus = probe.node.create_publisher(Imu, "imu/data", qos)
        clouds = probe.node.create_publisher(PointCloud2, "lidar", 30)
        probe.until(lambda: imus.get_subscription_count() == 2 and clouds.get_subscription_count() == 1)
        probe.until(lambda: "sends nothing" in status("imu_ingest").message)

        for step in range(200):
            imus.publish(imu(step, np.nan if step == 50 else 9.81))
            if step % 10 == 5:
                clouds.publish(room(step))
            if step == 60:
                imus.publish(imu(58))
                imus.publish(serialize_message(imu(60))[:40])
                clouds.publish(PointCloud2(height=1, width=1000, point_step=12))
                clouds.publish(serialize_message(room(60))[:200])
        probe.until(lambda: count("registration", "points read") == 22)
        probe.until(lambda: count("imu_ingest", "imu read") == 202)
        probe.until(lambda: odometry and header_stamp(odometry[-1]) == START + 199 * STEP)

        assert (count("imu_ingest", "imu dropped"), count("registration", "points dropped")) == (2, 2)
        assert (np.diff([header_stamp(message) for message in odometry]) > 0).all()
        assert odometry[-1].header.frame_id == "rover_odom"
        assert abs(odometry[-1].pose.pose.position.x) < 0.1

        client = probe.node.create_client(GetParameters, "mekf/get_parameters")
        probe.until(client.service_is_ready)
        answer = client.call_async(GetParameters.Request(names=["filter.buffer", "frames.body"]))
        probe.until(answer.done)
        buffer, body = answer.result().values
        assert (buffer.double_value, body.string_value) == (30.0, "base_link")


def test_a_misspelt_ros_parameter_gets_one_plain_message():
    command = [sys.executable, "-m", "trn_nav.nodes", "mekf", "--ros-args", "-p", "world.gravty:=1.62"]
    with loopback():
        result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 2
    assert result.stderr.splitlines() == [
        "mekf: Unknown parameter 'world.gravty'. Did you mean world.gravity?"
    ]


def test_the_views_of_a_long_flight_stay_bounded_and_show_all_of_it():
    with loopback(), probing() as probe:
        path, world = views.PathView(probe.node, "odom"), views.MapView(probe.node, "odom")
        paths, maps = probe.collect(Path, "trn_nav/path"), probe.collect(PointCloud2, "trn_nav/map")
        for step in range(20_000):
            pose = Pose(np.eye(3), np.array([step, 0.0, 0.0]))
            path.add(NavState(step * 5 * STEP, "base_link", pose, *[np.zeros(3)] * 4, np.eye(9), np.eye(3)))
            if step % 100 == 0:
                world.add(RegisteredScan(step, "lidar", pose, np.zeros((8000, 3), np.float32), True))
        probe.until(lambda: paths and maps)
    along_path = [each.pose.position.x for each in paths[-1].poses]
    along_map = np.frombuffer(maps[-1].data, np.float32)[::3]
    for along, most in ((along_path, views.MOST_POSES), (along_map, views.MOST_MAP_POINTS)):
        assert most / 2 <= len(along) <= most
        np.testing.assert_allclose(np.quantile(along, [0, 0.5, 1]), [0, 10_000, 20_000], atol=300)


@pytest.mark.parametrize("name", ["run", "run.bag"])
def test_a_bags_livox_clouds_are_played_as_the_same_points(tmp_path, name):
    make, (xyz, times) = Messages(ros1=name.endswith(".bag")), sweep(50)
    rows = [("/livox/imu", START, make.imu(START)), ("/livox/lidar", START, make.livox(START, xyz, times))]
    with loopback(), probing() as probe, Bag(make.write(tmp_path / name, rows)) as bag:
        clouds = probe.collect(PointCloud2, "points")
        playback = Playback(bag, Config(), Links(probe.node, "odom"))
        probe.until(lambda: probe.node.count_publishers("points"))
        playback.play()
        probe.until(lambda: clouds)
    scan = CloudDecoder(Config(), Tally()).decode(clouds[0], None)
    assert (scan.stamp, scan.frame) == (START, "lidar")
    np.testing.assert_array_equal(scan.points, xyz)
    np.testing.assert_allclose(scan.offsets, times, atol=1e-7)
