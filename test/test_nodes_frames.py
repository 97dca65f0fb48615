"""The estimator's node, run in this process, in a tree of frames that others share over DDS."""

from contextlib import contextmanager

import numpy as np
import pytest
from ros_graph import loopback, probing, rclpy

pytest.importorskip("trn_nav.msg")
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, NavSatFix
from std_msgs.msg import UInt32
from tf2_msgs.msg import TFMessage

from trn_nav.geometry.geodesy import Site
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import about_z
from trn_nav.nodes.convert import Converter, read_pose, write_pose, write_quaternion, write_time, write_vector
from trn_nav.nodes.estimator import EstimatorNode
from trn_nav.nodes.stage_node import StageNode
from trn_nav.nodes.topics import JOINTS, MAP_CORRECTION, latched, record_topic
from trn_nav.pauses import give_way
from trn_nav.pipeline.stages import STAGES
from trn_nav.records import SECOND, ImuSample, Restart
from trn_nav.sensors.messages import header_stamp, pose_of

STEP = SECOND // 100
FOOT = Pose(about_z(0.5), np.array([0.1, 0.0, 0.3]))  # T_footprint_body
ELSEWHERE = Pose(about_z(2.0), np.array([30.0, -4.0, 0.0]))
MOVING = "initial.velocity:=[2.0,0.0,0.0]"


class Robot:
    def __init__(self, node, probe):
        self.node, self.probe, self.now = node, probe, 100 * SECOND
        self.odometry, self.tf = probe.collect(Odometry, "trn_nav/odometry"), probe.collect(TFMessage, "tf")
        self.counter = probe.collect(UInt32, "trn_nav/reset_counter", latched(10))
        self.diagnostics = probe.collect(DiagnosticArray, "diagnostics")
        self.publishers = {
            "tf": probe.node.create_publisher(TFMessage, "tf", 100),  # as robot_state_publisher has
            "tf_static": probe.node.create_publisher(TFMessage, "tf_static", latched(10)),
        }
        listeners = 2 if node.config.publish.odom_tf or node.config.publish.map_tf else 1
        probe.until(lambda: self.counter and self.publishers["tf"].get_subscription_count() >= listeners)
        shown = [each for each in node.publishers if each.topic_name in ("/tf", "/trn_nav/odometry")]
        probe.until(lambda: all(each.get_subscription_count() for each in shown))

    def drive(self, seconds, each=lambda: None):
        """Level, and turning at 0.2 rad/s. It returns once the odometry has arrived."""
        rate, force = np.array([0.0, 0.0, 0.2]), np.array([0.0, 0.0, 9.80665])
        for _ in range(round(seconds * 100)):
            self.now += STEP
            each()
            self.node.process(
                ImuSample(self.now, "imu", "base_link", Pose.identity(), rate, force, 1e-4, 1e-3)
            )
            for _ in range(5):
                self.probe.spin(0.0)
        self.probe.until(lambda: self.odometry and header_stamp(self.odometry[-1]) > self.now - 4 * STEP)

    def send(self, topic, parent, child, pose, stamp=0):
        link = TransformStamped(child_frame_id=child)
        link.header.frame_id = parent
        write_time(link.header.stamp, stamp)
        write_vector(link.transform.translation, pose.p)
        write_quaternion(link.transform.rotation, pose.R)
        self.publishers[topic].publish(TFMessage(transforms=[link]))

    def stand_on_footprint(self):
        self.send("tf_static", "base_footprint", "base_link", FOOT)
        self.probe.until(lambda: self.node.links.report()["received"]["/tf_static"])

    def links(self, parent, child):
        """By stamp."""
        return {
            header_stamp(link): pose_of(link.transform.translation, link.transform.rotation)
            for message in self.tf
            for link in message.transforms
            if (link.header.frame_id, link.child_frame_id) == (parent, child)
        }

    def children(self):
        return {link.child_frame_id for message in self.tf for link in message.transforms}

    def await_warning(self, text):
        self.probe.until(lambda: any(text in each.status[0].message for each in self.diagnostics))

    def click(self, frame):
        """RViz's 2D Pose Estimate."""
        rviz = self.probe.node.create_publisher(PoseWithCovarianceStamped, "initialpose", 1)
        self.probe.until(rviz.get_subscription_count)
        wanted = PoseWithCovarianceStamped()
        wanted.header.frame_id = frame
        write_pose(wanted.pose.pose, ELSEWHERE)
        rviz.publish(wanted)


@contextmanager
def running(*settings, guest=False):
    with loopback():
        rclpy.init(args=["--ros-args", *(word for each in settings for word in ("-p", each))])
        try:
            node = EstimatorNode(next(spec for spec in STAGES if spec.name == "mekf"))
            executor = rclpy.executors.SingleThreadedExecutor()
            nodes = [node, *(StageNode(spec) for spec in STAGES if guest and spec.name == "imu_ingest")]
            for each in nodes:
                executor.add_node(each)
            for each in nodes[1:]:
                each.hand_to(node)
            with probing() as probe:
                probe.check = lambda: executor.spin_once(timeout_sec=0)
                yield Robot(node, probe)
            for each in nodes:
                each.destroy_node()
        finally:
            rclpy.shutdown()


def assert_same(pose, other, tolerance=1e-9):
    np.testing.assert_allclose(pose.minus(other), 0.0, atol=tolerance)


def test_each_odometry_message_has_its_twins_in_the_other_frames():
    site = Site(48.1, 11.5, 520.0)
    with running(MOVING, "publish.max_rate:=30.0", "world.origin:=[48.1,11.5,520.0]") as robot:
        probe, kinds = (
            robot.probe,
            {"map_odometry": Odometry, "relative_odometry": Odometry, "fix": NavSatFix},
        )
        in_map, relative, fixes = (probe.collect(kind, f"trn_nav/{name}") for name, kind in kinds.items())
        origins = probe.collect(NavSatFix, "trn_nav/origin", latched(1))
        corrections = probe.node.create_publisher(MAP_CORRECTION.message, MAP_CORRECTION.name, latched(1))
        ours = [each for each in robot.node.publishers if each.topic_name.split("/")[-1] in kinds]
        probe.until(lambda: all(each.get_subscription_count() for each in ours))
        robot.drive(4.2)

        correction = MAP_CORRECTION.message()
        write_time(correction.header.stamp, robot.now - SECOND)
        write_pose(correction.pose.pose, ELSEWHERE)
        correction.pose.covariance[:] = np.diag([4e4, 9e4, 100.0, 0.0, 0.0, 1e-6]).ravel()
        corrections.publish(correction)
        probe.until(lambda: robot.drive(0.05) or in_map[-1].pose.pose.position.x > 20.0)
        topics = robot.odometry, in_map, relative, fixes
        probe.until(lambda: origins and len({header_stamp(each[-1]) for each in topics}) == 1)

        assert [*map(header_stamp, in_map)] == [*map(header_stamp, robot.odometry)]
        assert [each[-1].header.frame_id for each in topics] == ["odom", "map", "keyframe_0", "base_link"]
        smooth, placed, near = (read_pose(each[-1].pose.pose) for each in topics[:3])
        assert_same(placed, ELSEWHERE @ smooth)
        assert_same(near, smooth, 1e-6)  # With the IMU alone, the start is the only keyframe.
        assert in_map[-1].twist == robot.odometry[-1].twist == relative[-1].twist
        fix, origin = fixes[-1], origins[-1]
        np.testing.assert_allclose(site.local(fix.latitude, fix.longitude, fix.altitude), placed.p, atol=1e-6)
        variances = in_map[-1].pose.covariance[[0, 7, 14]]
        assert (variances > [4e4, 9e4, 100.0]).all() and robot.odometry[-1].pose.covariance[0] < 4e4
        np.testing.assert_allclose(fix.position_covariance[::4], variances, rtol=1e-4)
        assert (fix.status.status, fix.position_covariance_type) == (0, NavSatFix.COVARIANCE_TYPE_KNOWN)
        assert (origin.latitude, origin.longitude, origin.altitude) == (48.1, 11.5, 520.0)
        assert origin.status.status == 0


def test_the_tree_is_whole_from_the_first_odometry_on_and_jumps_are_counted():
    with running(MOVING, "publish.max_rate:=30.0") as robot:
        probe = robot.probe
        corrections = probe.node.create_publisher(MAP_CORRECTION.message, MAP_CORRECTION.name, latched(1))
        robot.stand_on_footprint()
        robot.drive(4.2)
        assert len(robot.odometry) == pytest.approx(4 * 30, abs=2)
        last = robot.odometry[-2]
        foot = robot.links("odom", "base_footprint")[header_stamp(last)]
        assert_same(foot @ FOOT, read_pose(last.pose.pose))

        correction = MAP_CORRECTION.message()
        write_time(correction.header.stamp, robot.now - SECOND)
        write_pose(correction.pose.pose, ELSEWHERE)
        corrections.publish(correction)
        probe.until(lambda: robot.drive(0.05) or [*robot.links("map", "odom").values()][-1].p[0] == 30.0)

        robot.click("map")
        probe.until(lambda: len(robot.counter) == 2)
        corrections.publish(correction)  # from a pose graph that is still at work on the old run
        robot.drive(1.0)
        maps = robot.links("map", "odom")
        assert_same(maps[max(maps)], Pose.identity())
        np.testing.assert_allclose(read_pose(robot.odometry[-1].pose.pose).p, ELSEWHERE.p, atol=0.01)
        assert min(maps) == header_stamp(robot.odometry[0]) + SECOND // 5 and max(maps) > robot.now
        assert np.diff(list(maps)).max() < 0.3 * SECOND

        robot.node.receive(Restart(50 * SECOND, robot.now))  # The clock has jumped.
        probe.until(lambda: [each.data for each in robot.counter] == [0, 1, 2])
        assert robot.children() == {"base_footprint", "odom"} and not robot.node.tally.warnings


@pytest.mark.parametrize(
    ("topic", "parent", "child", "setting"),
    [
        ("tf", "odom", "base_footprint", "odom_tf"),
        ("tf", "/odom", "/base_link", "odom_tf"),
        ("tf", "map", "odom", "map_tf"),
        ("tf_static", "map", "odom", "map_tf"),
    ],
)
def test_another_source_of_a_frame_is_warned_of(topic, parent, child, setting):
    with running() as robot:
        robot.stand_on_footprint()
        robot.drive(0.3, lambda: robot.send("tf", "base_link", "wheel", FOOT, robot.now))
        assert not robot.node.tally.warnings
        robot.drive(0.1, lambda: robot.send(topic, parent, child, ELSEWHERE, robot.now))
        robot.probe.until(lambda: robot.node.tally.warnings)
        (warning,) = robot.node.tally.warnings.values()
        assert f"set publish.{setting}=false" in warning


def test_on_a_wheel_drivers_odom_the_body_in_the_map_is_our_estimate():
    with running(MOVING, "publish.odom_tf:=false") as robot:
        robot.stand_on_footprint()
        robot.drive(3.5)
        robot.await_warning("no other source gives odom -> base_footprint")
        assert not robot.tf

        def wheels():
            """Late by 70 ms, between our stamps, from another origin, and 1 % short."""
            if robot.now % (3 * STEP) == 0:
                stamp = robot.now - 7 * STEP + STEP // 3
                seconds = (stamp - 100 * SECOND - STEP) / SECOND
                body = Pose(about_z(0.2 * seconds), np.array([1.98 * seconds, 0.0, 0.0]))
                robot.send("tf", "odom", "base_footprint", ELSEWHERE @ body @ FOOT.inverse(), stamp)

        robot.drive(1.0, wheels)
        robot.probe.until(lambda: robot.links("map", "odom"))
        stamp, foot = robot.links("odom", "base_footprint").popitem()
        seconds = (stamp - 100 * SECOND - STEP) / SECOND
        ours = Pose(about_z(0.2 * seconds), np.array([2.0 * seconds, 0.0, 0.0]))
        assert_same(robot.links("map", "odom").popitem()[1] @ foot @ FOOT, ours, 0.01)
        assert len(robot.links("odom", "base_footprint")) <= 34 and robot.node.viewpoint.frame == "map"
        assert list(robot.node.tally.warnings) == ["no odom tf"]


@pytest.mark.parametrize(("odom_tf", "children"), [("true", {"base_link", "odom"}), ("false", {"odom"})])
def test_amcl_keeps_its_transform_and_its_initial_pose(odom_tf, children):
    with running("publish.map_tf:=false", f"publish.odom_tf:={odom_tf}") as robot:
        robot.drive(0.3)
        robot.click("map")
        robot.drive(0.5, lambda: robot.send("tf", "map", "odom", ELSEWHERE, robot.now))
        assert robot.children() == children and not robot.node.tally.warnings
        assert all(pose.p[0] == 30.0 for pose in robot.links("map", "odom").values())
        assert [each.data for each in robot.counter] == [0]


def test_one_subscription_serves_for_joints_and_for_conflicts():
    with running() as robot:
        joints = robot.probe.collect(JOINTS.message, JOINTS.name, JOINTS.qos)
        for _ in range(2):
            robot.send("tf", "base_link", "lidar", FOOT)
        robot.send("tf", "odom", "base_link", ELSEWHERE)
        robot.probe.until(lambda: joints and "odom_tf conflict" in robot.node.tally.warnings)
        assert [link.child_frame_id for link in joints[0].transforms] == ["lidar"]
        assert [each.topic_name for each in robot.node.subscriptions].count("/tf") == 1


def test_a_guest_hands_over_each_sample_once_and_a_jump_of_its_clock_begins_one_run():
    with running(MOVING, "mounts.imu:=[0.0,0.0,0.0,0.0,0.0,0.0,1.0]", guest=True) as robot:
        probe, message, links = robot.probe, Imu(), robot.node.links
        imu, topic = probe.node.create_publisher(Imu, "imu/data", 500), record_topic(ImuSample)
        heard = probe.collect(topic.message, topic.name)
        probe.until(imu.get_subscription_count)
        probe.until(lambda: "probe" in probe.report("imu_ingest")["reaches"][f"/{topic.name}"])
        probe.until(lambda: "imu_ingest" in links.report()["hears"]["/trn_nav/internal/restart"])
        stamps = [start * SECOND + n * STEP for start in (100, 50, 5000) for n in range(60)]
        for n, stamp in enumerate(stamps):
            write_time(message.header.stamp, stamp)
            write_vector(message.linear_acceleration, np.array([0.0, 1e-3 * (n % 3), 9.8]))
            imu.publish(message)
        probe.until(lambda: len(heard) == len(stamps) and header_stamp(robot.odometry[-1]) == stamps[-1])
        report = probe.report("mekf")
        assert (
            report["received"][f"/{topic.name}"] == report["tally"]["counts"]["imu"]["fused"] == len(stamps)
        )
        assert report["received"]["/trn_nav/internal/restart"] == robot.counter[-1].data == 2


def test_odometry_goes_on_through_a_search_and_the_filter_does_not_notice(tmp_path):
    (tmp_path / "map.tif").touch()
    with running(MOVING, f"map.path:={tmp_path / 'map.tif'}") as robot:
        probe, node, topic = robot.probe, robot.node, record_topic(ImuSample)
        imu = probe.node.create_publisher(topic.message, topic.name, 500)
        to_bytes = Converter(ImuSample, topic.message, "").to_bytes
        probe.until(lambda: imu.get_subscription_count() == 2)
        robot.drive(0.5)
        before, executing, probe.check = node.stage.latest(), probe.check, give_way
        rate, force = np.array([0.0, 0.0, 0.2]), np.array([0.0, 0.0, 9.80665])
        for stamp in range(robot.now + STEP, robot.now + 31 * STEP, STEP):
            sample = to_bytes(ImuSample(stamp, "imu", "base_link", Pose.identity(), rate, force, 1e-4, 1e-3))
            imu.publish(sample)
            probe.until(lambda stamp=stamp: header_stamp(robot.odometry[-1]) == stamp)
        assert node.tally.counts["imu"]["fused"] == 50
        probe.check, coasted = executing, robot.odometry[-1]
        probe.until(lambda: node.tally.counts["imu"]["fused"] == 80)
        assert_same(read_pose(coasted.pose.pose), node.stage.latest().pose)
        assert node.stage.latest().pose.p[0] - before.pose.p[0] > 0.5
        robot.now = stamp
        robot.drive(0.1)
        assert set(np.diff([header_stamp(each) for each in robot.odometry[-30:]])) == {STEP}
