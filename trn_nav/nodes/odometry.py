"""The live state as nav_msgs/Odometry, and as transforms."""

from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from trn_nav.bags.published import in_odom, odometry_covariances
from trn_nav.geometry.pose import Pose
from trn_nav.nodes.convert import write_pose, write_quaternion, write_time, write_vector
from trn_nav.nodes.topics import queued
from trn_nav.records import NavState


def write_odometry(message: Odometry, state: NavState) -> None:
    """The pose is in the world's axes and the twist in the body's, each with its covariance."""
    write_time(message.header.stamp, state.stamp)
    message.child_frame_id = state.body_frame
    write_pose(message.pose.pose, state.pose)
    write_vector(message.twist.twist.linear, state.velocity @ state.pose.R)
    write_vector(message.twist.twist.angular, state.angular_rate)
    message.pose.covariance[:], message.twist.covariance[:] = odometry_covariances(state).reshape(2, 36)


class TransformPublisher:
    def __init__(self, node: Node, parent: str, child: str = "") -> None:
        self._publisher = node.create_publisher(TFMessage, "tf", queued(100))
        self.link = TransformStamped(child_frame_id=child)
        self.link.header.frame_id = parent
        self._message = TFMessage(transforms=[self.link])

    def publish(self, stamp: int, pose: Pose) -> None:
        if self._publisher.get_subscription_count():
            write_time(self.link.header.stamp, stamp)
            write_vector(self.link.transform.translation, pose.p)
            write_quaternion(self.link.transform.rotation, pose.R)
            self._publisher.publish(self._message)


class OdometryPublisher:
    """Where the states' world is not odom, it publishes the transform between those two as well."""

    def __init__(self, node: Node, odom_frame: str, world_frame: str) -> None:
        self._publisher = node.create_publisher(Odometry, "trn_nav/odometry", queued(100))
        self._odometry = Odometry()
        self._odometry.header.frame_id = odom_frame
        self._body = TransformPublisher(node, odom_frame)
        self._odom = TransformPublisher(node, world_frame, odom_frame) if world_frame != odom_frame else None
        self.last_stamp: int | None = None

    def clear(self) -> None:
        self.last_stamp = None

    def publish(self, state: NavState) -> bool:
        """Only a state that is newer than the last, which is what it returns."""
        if self.last_stamp is not None and state.stamp <= self.last_stamp:
            return False
        self.last_stamp, smooth = state.stamp, in_odom(state)
        write_odometry(self._odometry, smooth)
        self._publisher.publish(self._odometry)
        self._body.link.child_frame_id = state.body_frame
        self._body.publish(state.stamp, smooth.pose)
        if self._odom:
            self._odom.publish(state.stamp, state.odom)
        return True
