"""The live state as nav_msgs/Odometry, and as the transform from the world to the body."""

import numpy as np
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from trn_nav.geometry.rotations import skew
from trn_nav.nodes.convert import write_pose, write_time, write_vector
from trn_nav.nodes.topics import queued
from trn_nav.records import NavState


def write_odometry(message: Odometry, state: NavState) -> None:
    """The pose is in the world's axes and the twist in the body's, each with its covariance."""
    write_time(message.header.stamp, state.stamp)
    message.child_frame_id = state.body_frame
    write_pose(message.pose.pose, state.pose)
    message.pose.covariance.reshape(6, 6)[:] = state.covariance[:6, :6]

    R_body_world = state.pose.R.T
    write_vector(message.twist.twist.linear, R_body_world @ state.velocity)
    write_vector(message.twist.twist.angular, state.angular_rate)
    # An error of attitude turns the axes in which the velocity is given.
    jacobian = R_body_world @ np.concatenate((skew(state.velocity), _IDENTITY), axis=1)
    covariance = message.twist.covariance.reshape(6, 6)
    covariance[:3, :3] = jacobian @ state.covariance[3:, 3:] @ jacobian.T
    covariance[3:, 3:] = state.angular_rate_covariance


_IDENTITY = np.eye(3)


class OdometryPublisher:
    def __init__(self, node: Node, world_frame: str) -> None:
        self._odometry_publisher = node.create_publisher(Odometry, "trn_nav/odometry", queued(100))
        self._tf_publisher = node.create_publisher(TFMessage, "tf", queued(100))
        self._odometry = Odometry()
        self._odometry.header.frame_id = world_frame
        # The transform shares the odometry's header and quaternion, so they are written once.
        self._transform = TransformStamped(header=self._odometry.header)
        self._transform.transform.rotation = self._odometry.pose.pose.orientation
        self._tf = TFMessage(transforms=[self._transform])
        self._last_stamp: int | None = None

    def publish(self, state: NavState) -> None:
        if self._last_stamp is not None and state.stamp <= self._last_stamp:
            return
        self._last_stamp = state.stamp
        write_odometry(self._odometry, state)
        self._odometry_publisher.publish(self._odometry)
        if self._tf_publisher.get_subscription_count():
            self._transform.child_frame_id = state.body_frame
            write_vector(self._transform.transform.translation, state.pose.p)
            self._tf_publisher.publish(self._tf)
