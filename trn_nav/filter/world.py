"""From the node frame to the world, with the uncertainty of all past keyframes."""

from dataclasses import replace

import numpy as np

from trn_nav.filter.state import ATTITUDE, GYRO_BIAS, ORIGIN, VELOCITY, Estimate
from trn_nav.geometry.pose import Pose, rotate_errors
from trn_nav.geometry.rotations import Array, about_z, heading, skew
from trn_nav.records import NavState

_X, _Y, _HEADING = range(ORIGIN.start, ORIGIN.stop)


def world_from_node(estimate: Estimate) -> Pose:
    x, y, angle = estimate.origin
    return Pose(about_z(angle), np.array([x, y, 0.0]))


def world_pose(estimate: Estimate, mount: Pose) -> tuple[Pose, Array]:
    """The pose in the world of something mounted at T_imu_thing, and its Jacobian."""
    node = world_from_node(estimate)
    local, jacobian = estimate.mounted(mount)
    pose, jacobian = node @ local, rotate_errors(node.R) @ jacobian
    arm = pose.p - node.p
    jacobian[0, _X] = jacobian[1, _Y] = jacobian[5, _HEADING] = 1.0
    jacobian[0, _HEADING], jacobian[1, _HEADING] = -arm[1], arm[0]
    return pose, jacobian


def world_velocity(estimate: Estimate, arm: Array) -> tuple[Array, Array]:
    """The velocity in the world of a point on the body, `arm` from the IMU, and its Jacobian."""
    R, R_world_node = estimate.pose.R, about_z(estimate.origin[2])
    by_rate = -R @ skew(arm)
    swing = by_rate @ (estimate.gyro - estimate.gyro_bias)
    velocity = R_world_node @ (estimate.velocity + swing)
    jacobian = np.zeros((3, estimate.size))
    jacobian[:, ATTITUDE] = -R_world_node @ skew(swing)
    jacobian[:, VELOCITY] = R_world_node
    jacobian[:, GYRO_BIAS] = -R_world_node @ by_rate
    jacobian[0, _HEADING], jacobian[1, _HEADING] = -velocity[1], velocity[0]
    return velocity, jacobian


def keep_odom_smooth(before: Estimate, after: Estimate) -> Estimate:
    """After a jump, move the odom frame so that the body's place and heading in it stay (REP 105)."""
    old, new = (world_from_node(e) @ e.pose @ e.body for e in (before, after))
    turn = about_z(heading(new.R @ old.R.T))
    return replace(after, odom=Pose(turn, new.p - turn @ old.p) @ before.odom)


def nav_state(estimate: Estimate, body_frame: str) -> NavState:
    """What users get."""
    body = estimate.body
    pose, pose_jacobian = world_pose(estimate, body)
    velocity, velocity_jacobian = world_velocity(estimate, body.p)
    jacobian = np.concatenate((pose_jacobian, velocity_jacobian))
    covariance = jacobian @ estimate.covariance @ jacobian.T
    swing = pose.R @ skew(body.p)
    covariance[6:, 6:] += estimate.gyro_variance * (swing @ swing.T)
    return NavState(
        stamp=estimate.stamp,
        body_frame=body_frame,
        pose=pose,
        odom=estimate.odom,
        velocity=velocity,
        angular_rate=estimate.gyro - estimate.gyro_bias,
        gyro_bias=estimate.gyro_bias,
        accel_bias=estimate.accel_bias,
        covariance=covariance,
        angular_rate_covariance=estimate.covariance[GYRO_BIAS, GYRO_BIAS]
        + estimate.gyro_variance * np.eye(3),
    )
