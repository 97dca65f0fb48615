"""From the node frame to the world, with the uncertainty of all past keyframes."""

from dataclasses import replace

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter.lateness import on_time
from trn_nav.filter.relative import START, relative_pose, since_start
from trn_nav.filter.state import ATTITUDE, GYRO_BIAS, ORIGIN, VELOCITY, Estimate
from trn_nav.filter.unaligned import TURN, by_turn
from trn_nav.geometry.pose import Pose, level_part, lever_jacobian, rotate_errors
from trn_nav.geometry.rotations import Array, about_z, exp, heading, skew
from trn_nav.records import NavState

_X, _Y, _HEADING = range(ORIGIN.start, ORIGIN.stop)
_ATTITUDE, _VELOCITY, _GYRO_BIAS = ATTITUDE.start, VELOCITY.start, GYRO_BIAS.start
_TAKEN_UP = "world in odom"  # a note: the covariance of all the jumps, at the odom frame's origin


def world_from_node(estimate: Estimate) -> Pose:
    x, y, angle = estimate.origin
    return Pose(about_z(angle), np.array([x, y, 0.0]))


@kernel
def _pose(imu: Array, mount: Array, origin: Array, size: int) -> tuple[Array, Array, Array]:
    node = exp(np.array([0.0, 0.0, origin[2]]))
    R = node @ imu[:3]
    arm = R @ mount[3]
    p, by_attitude = node @ imu[3] + arm, skew(-arm) @ node
    jacobian = np.zeros((6, size))
    for i in range(3):
        for j in range(3):
            jacobian[i, j] = jacobian[3 + i, 3 + j] = node[i, j]
            jacobian[i, 3 + j] = by_attitude[i, j]
    jacobian[0, _X] = jacobian[1, _Y] = jacobian[5, _HEADING] = 1.0
    jacobian[0, _HEADING], jacobian[1, _HEADING] = -p[1], p[0]
    p[0], p[1] = p[0] + origin[0], p[1] + origin[1]
    return R @ mount[:3], p, jacobian


def world_pose(estimate: Estimate, mount: Pose) -> tuple[Pose, Array]:
    """The pose in the world of something mounted at T_imu_thing, and its Jacobian."""
    mount, span, by_angles = estimate.extrinsic(mount)
    R, p, jacobian = _pose(estimate.pose.to_rows(), mount.to_rows(), estimate.origin, estimate.size)
    if span:
        columns, R_world_imu = jacobian[:, span], R @ mount.R.T
        columns[:3, :3], columns[3:, 3:] = R_world_imu, R_world_imu @ by_angles
    if TURN in estimate.blocks:
        turn = jacobian[:, estimate.span(TURN)]
        turn[:2], turn[5, 1] = by_turn(p[:2] - estimate.notes[TURN].pivot), 1.0
    return Pose(R, p), jacobian


@kernel
def _velocity(R: Array, vectors: Array, angle: float, size: int) -> tuple[Array, Array]:
    node = exp(np.array([0.0, 0.0, angle]))
    imu_velocity, rate, arm = vectors[0], vectors[1], vectors[2]
    by_bias = node @ R @ skew(arm)
    swing = by_bias @ -rate
    velocity, by_attitude = node @ imu_velocity + swing, skew(-swing) @ node
    jacobian = np.zeros((3, size))
    for i in range(3):
        for j in range(3):
            jacobian[i, _ATTITUDE + j], jacobian[i, _VELOCITY + j] = by_attitude[i, j], node[i, j]
            jacobian[i, _GYRO_BIAS + j] = by_bias[i, j]
    jacobian[0, _HEADING], jacobian[1, _HEADING] = -velocity[1], velocity[0]
    return velocity, jacobian


def world_velocity(estimate: Estimate, arm: Array) -> tuple[Array, Array]:
    """The velocity in the world of a point on the body, `arm` from the IMU, and its Jacobian."""
    vectors = np.array((estimate.velocity, estimate.gyro - estimate.gyro_bias, arm))
    R = np.ascontiguousarray(estimate.pose.R)
    velocity, jacobian = _velocity(R, vectors, estimate.origin[2], estimate.size)
    if TURN in estimate.blocks:
        jacobian[:2, estimate.span(TURN)] = by_turn(velocity)
    return velocity, jacobian


@kernel
def _covariances(jacobian: Array, covariance: Array, gyro_variance: float) -> tuple[Array, Array]:
    """Of pose and velocity, and of the angular rate. The gyro's noise acts on both as its bias does."""
    inflated, of_rate = covariance.copy(), np.empty((3, 3))
    for i in range(3):
        inflated[_GYRO_BIAS + i, _GYRO_BIAS + i] += gyro_variance
        for j in range(3):
            of_rate[i, j] = inflated[_GYRO_BIAS + i, _GYRO_BIAS + j]
    return jacobian @ inflated @ jacobian.T, of_rate


def keep_odom_smooth(before: Estimate, after: Estimate) -> Estimate:
    """After a jump, move the odom frame so that the body's place and heading in it stay (REP 105).

    Their errors stay too, and so must their covariance. A correction is independent of the error that it
    leaves, so what it takes off the covariance is added up, to be put back in odom.
    """
    after = _in_same_odom(before, after)
    (place, was), (_, now) = _in_odom(before), _in_odom(after)
    sigmas = np.sqrt(np.abs(was.diagonal()) + np.abs(now.diagonal()) + 1e-18)  # Metres and radians compare.
    values, vectors = np.linalg.eigh(level_part(was - now, np.eye(3)) / np.outer(sigmas, sigmas))
    root = lever_jacobian(-place) @ (sigmas[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)))
    return after.noted(_TAKEN_UP, before.notes.get(_TAKEN_UP, 0.0) + root @ root.T)


def _in_same_odom(before: Estimate, after: Estimate) -> Estimate:
    old, new = (world_from_node(e) @ e.pose @ e.body for e in (before, after))
    turn = about_z(heading(new.R @ old.R.T))
    return replace(after, odom=Pose(turn, new.p - turn @ old.p) @ before.odom)


def _in_odom(estimate: Estimate, known: tuple[Pose, Array] | None = None) -> tuple[Array, Array]:
    """The body's place in odom, and the covariance that its pose there would have if fixes corrected it.

    Odom is the world as `initial.*` gave it. Where that gave no place or no heading, it is the start itself.
    `known` is the pose in the world and its covariance, if they are at hand.
    """
    if known is None:
        pose, jacobian = world_pose(estimate, estimate.body)
        known = pose, jacobian @ estimate.covariance @ jacobian.T
    (pose, covariance), odom = known, estimate.odom
    R = odom.R.T
    if start := since_start(estimate):
        R, covariance = R @ pose.R @ start[0].R.T, start[1]
    turn = rotate_errors(R)
    return (pose.p - odom.p) @ odom.R, turn @ covariance @ turn.T


def _odom_covariance(estimate: Estimate, pose: Pose, covariance: Array) -> Array | None:
    if _TAKEN_UP not in estimate.notes and START not in estimate.notes:
        return None
    place, covariance = _in_odom(estimate, (pose, covariance))
    if _TAKEN_UP not in estimate.notes:
        return covariance
    lever = lever_jacobian(place)
    return covariance + lever @ estimate.notes[_TAKEN_UP] @ lever.T


def nav_state(estimate: Estimate, body_frame: str) -> NavState:
    """What users get."""
    if (timely := on_time(estimate)) is not estimate:
        estimate = _in_same_odom(estimate, timely)
    pose, by_pose = world_pose(estimate, estimate.body)
    velocity, by_velocity = world_velocity(estimate, estimate.body.p)
    covariance, of_rate = _covariances(
        np.concatenate((by_pose, by_velocity)),
        np.ascontiguousarray(estimate.covariance),
        float(estimate.gyro_variance),
    )
    of_odom = _odom_covariance(estimate, pose, covariance[:6, :6])
    if (
        TURN in estimate.blocks
    ):  # Errors lie on a circle until the heading is found, and on no ellipsoid's axis.
        covariance = np.diag(covariance.diagonal())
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
        angular_rate_covariance=of_rate,
        odom_covariance=of_odom,
        relative=relative_pose(estimate),
    )


def sensor_velocity(estimate: Estimate, mount: Pose) -> tuple[Array, Array, Array]:
    """The sensor's velocity in its own axes, the Jacobian, and the covariance that the gyro's noise adds.

    `mount` is T_imu_sensor.
    """
    mount, span, by_angles = estimate.extrinsic(mount)
    R_sensor_node, by_rate = (estimate.pose.R @ mount.R).T, -mount.R.T @ skew(mount.p)
    jacobian = np.zeros((3, estimate.size))
    jacobian[:, ATTITUDE] = R_sensor_node @ skew(estimate.velocity)
    jacobian[:, VELOCITY] = R_sensor_node
    jacobian[:, GYRO_BIAS] = -by_rate
    rate = estimate.gyro - estimate.gyro_bias
    velocity = R_sensor_node @ estimate.velocity + by_rate @ rate
    if span:
        columns = jacobian[:, span]
        columns[:, :3], columns[:, 3:] = mount.R.T @ skew(rate), skew(velocity) @ mount.R.T @ by_angles
    return velocity, jacobian, estimate.gyro_variance * (by_rate @ by_rate.T)
