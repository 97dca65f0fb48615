"""From the node frame to the world, with the uncertainty of all past keyframes."""

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter.blocks import mount_rows
from trn_nav.filter.lateness import on_time
from trn_nav.filter.mean import (
    AT_ATTITUDE,
    AT_GYRO_BIAS,
    AT_HEADING,
    AT_VELOCITY,
    AT_X,
    AT_Y,
    GYRO_BIAS_ROW,
    GYRO_ROW,
    ORIGIN_ROW,
    V_ROW,
    mounted_pose,
)
from trn_nav.filter.relative import START, relative_pose, since_start
from trn_nav.filter.state import Estimate
from trn_nav.filter.unaligned import TURN
from trn_nav.geometry.eigen import eigen
from trn_nav.geometry.matrices import dense, projected, zeros
from trn_nav.geometry.pose import Pose, level_part, lever_jacobian, put_pose, rotate_errors, rotate_rows
from trn_nav.geometry.rotations import about_z, heading, rotation
from trn_nav.geometry.triples import (
    Array,
    Triple,
    add,
    apply,
    crossing,
    matrix,
    multiple,
    put,
    put_row,
    row,
    scaled,
    sub,
    times,
    transposed,
)
from trn_nav.records import NavState

Search = tuple[int, float, float]  # where the heading search's block begins, or 0, and its pivot
_LEVEL = np.eye(3)
_TAKEN_UP = "world in odom"  # a note: the covariance of all the jumps, at the odom frame's origin


def world_from_node(estimate: Estimate) -> Pose:
    x, y, angle = estimate.origin.tolist()
    return Pose(about_z(angle), np.array([x, y, 0.0]))


def _search(estimate: Estimate) -> Search:
    if TURN not in estimate.blocks:
        return 0, 0.0, 0.0
    x, y = estimate.notes[TURN].pivot
    return estimate.start(TURN), float(x), float(y)


@kernel
def _by_turn(jacobian: Array, first: int, at: int, x: float, y: float) -> None:
    """Set two rows of the search's columns, as `unaligned.by_turn` has them."""
    jacobian[first, at], jacobian[first, at + 1] = -x, -y
    jacobian[first + 1, at], jacobian[first + 1, at + 1] = -y, x


@kernel
def _pose(mean: Array, mount: Array, at: int, search: Search, jacobian: Array) -> Array:
    """As rows. Its Jacobian goes into the first six rows of zeros."""
    (x, y, angle), (R, p) = row(mean, ORIGIN_ROW), mounted_pose(mean, mount, at, jacobian)
    node, rows = rotation((0.0, 0.0, angle)), zeros(4, 3)
    rotate_rows(node, jacobian)
    way = apply(node, p)
    jacobian[0, AT_X] = jacobian[1, AT_Y] = jacobian[5, AT_HEADING] = 1.0
    jacobian[0, AT_HEADING], jacobian[1, AT_HEADING] = -way[1], way[0]
    put_pose(rows, 0, (times(node, R), add(way, (x, y, 0.0))))
    turn = search[0]
    if turn:
        _by_turn(jacobian, 0, turn, rows[3, 0] - search[1], rows[3, 1] - search[2])
        jacobian[5, turn + 1] = 1.0
    return rows


def world_pose(estimate: Estimate, mount: Pose) -> tuple[Pose, Array]:
    """The pose in the world of something mounted at T_imu_thing, and its Jacobian."""
    jacobian = np.zeros((6, estimate.size))
    return Pose.from_rows(
        _pose(estimate.mean, *estimate.mounting(mount), _search(estimate), jacobian)
    ), jacobian


@kernel
def _velocity(mean: Array, arm: Triple, turn: int, jacobian: Array) -> Triple:
    """Its Jacobian goes into the last three rows of zeros. `turn` is the first of a Search."""
    node, first = rotation((0.0, 0.0, mean[ORIGIN_ROW, 2])), len(jacobian) - 3
    by_bias = times(times(node, matrix(mean, 0)), crossing(arm))
    swing = apply(by_bias, sub(row(mean, GYRO_BIAS_ROW), row(mean, GYRO_ROW)))
    velocity = add(apply(node, row(mean, V_ROW)), swing)
    put(jacobian, first, AT_ATTITUDE, times(crossing(scaled(-1.0, swing)), node))
    put(jacobian, first, AT_VELOCITY, node)
    put(jacobian, first, AT_GYRO_BIAS, by_bias)
    jacobian[first, AT_HEADING], jacobian[first + 1, AT_HEADING] = -velocity[1], velocity[0]
    if turn:
        _by_turn(jacobian, first, turn, velocity[0], velocity[1])
    return velocity


def world_velocity(estimate: Estimate, arm: Array) -> tuple[Array, Array]:
    """The velocity in the world of a point on the body, `arm` from the IMU, and its Jacobian."""
    jacobian = np.zeros((3, estimate.size))
    return np.array(
        _velocity(estimate.mean, tuple(dense(arm).tolist()), estimate.start(TURN), jacobian)
    ), jacobian


@kernel
def _body(
    mean: Array, P: Array, body: Array, search: Search, gyro_variance: float
) -> tuple[Array, Array, Array]:
    """Its pose; its velocity and rate above the covariance of that rate; the covariance of pose and velocity.

    The gyro's noise acts on these as its bias does.
    """
    jacobian, motion = zeros(9, len(P)), zeros(5, 3)
    pose = _pose(mean, body, 0, search, jacobian)
    put_row(motion, 0, _velocity(mean, row(body, 3), search[0], jacobian))
    put_row(motion, 1, sub(row(mean, GYRO_ROW), row(mean, GYRO_BIAS_ROW)))
    covariance = projected(jacobian, P)
    for i in range(3):
        for j in range(3):
            motion[2 + i, j] = P[AT_GYRO_BIAS + i, AT_GYRO_BIAS + j] + gyro_variance * (i == j)
            for k in range(AT_GYRO_BIAS, AT_GYRO_BIAS + 3):
                covariance[6 + i, 6 + j] += gyro_variance * (jacobian[6 + i, k] * jacobian[6 + j, k])
    return pose, motion, covariance


def keep_odom_smooth(before: Estimate, after: Estimate) -> Estimate:
    """After a jump, move the odom frame so that the body's place and heading in it stay (REP 105).

    Their errors stay too, and so must their covariance. A correction is independent of the error that it
    leaves, so what it takes off the covariance is added up, to be put back in odom.
    """
    after = _in_same_odom(before, after)
    (place, was), (_, now) = _in_odom(before), _in_odom(after)
    sigmas = np.sqrt(np.abs(was.diagonal()) + np.abs(now.diagonal()) + 1e-18)  # Metres and radians compare.
    values, vectors = eigen(level_part(was - now, _LEVEL) / (sigmas[:, None] * sigmas))
    root = lever_jacobian(-place).dot(sigmas[:, None] * vectors.T * np.sqrt(np.maximum(values, 0.0)))
    return after.noted(_TAKEN_UP, before.notes.get(_TAKEN_UP, 0.0) + root.dot(root.T))


def _in_same_odom(before: Estimate, after: Estimate) -> Estimate:
    old, new = world_pose(before, before.body)[0], world_pose(after, after.body)[0]
    turn = about_z(heading(new.R.dot(old.R.T)))
    return after.changed(odom=Pose(turn, new.p - turn.dot(old.p)) @ before.odom)


def _in_odom(estimate: Estimate, known: tuple[Pose, Array] | None = None) -> tuple[Array, Array]:
    """The body's place in odom, and the covariance that its pose there would have if fixes corrected it.

    Odom is the world as `initial.*` gave it. Where that gave no place or no heading, it is the start itself.
    `known` is the pose in the world and its covariance, if they are at hand.
    """
    if known is None:
        pose, jacobian = world_pose(estimate, estimate.body)
        known = pose, estimate.covariance_of(jacobian)
    (pose, covariance), odom = known, estimate.odom
    R = odom.R.T
    if start := since_start(estimate):
        R, covariance = R.dot(pose.R).dot(start[0].R.T), start[1]
    return (pose.p - odom.p).dot(odom.R), projected(rotate_errors(R), dense(covariance))


def _odom_covariance(estimate: Estimate, pose: Pose, covariance: Array) -> Array | None:
    if _TAKEN_UP not in estimate.notes and START not in estimate.notes:
        return None
    place, covariance = _in_odom(estimate, (pose, covariance))
    if _TAKEN_UP not in estimate.notes:
        return covariance
    return covariance + projected(lever_jacobian(place), estimate.notes[_TAKEN_UP])


def nav_state(estimate: Estimate, body_frame: str, relative: bool = True) -> NavState:
    """What users get."""
    if (timely := on_time(estimate)) is not estimate:
        estimate = _in_same_odom(estimate, timely)
    P, body, variance = dense(estimate.covariance), mount_rows(estimate.body), float(estimate.gyro_variance)
    rows, motion, covariance = _body(estimate.mean, P, body, _search(estimate), variance)
    pose = Pose.from_rows(rows)
    of_odom = _odom_covariance(estimate, pose, covariance[:6, :6])
    if TURN in estimate.blocks:
        # Errors lie on a circle until the heading is found, and on no ellipsoid's axis.
        covariance = np.diag(covariance.diagonal())
    return NavState(
        stamp=estimate.stamp,
        body_frame=body_frame,
        pose=pose,
        odom=estimate.odom,
        velocity=motion[0],
        angular_rate=motion[1],
        gyro_bias=estimate.gyro_bias,
        accel_bias=estimate.accel_bias,
        covariance=covariance,
        angular_rate_covariance=motion[2:],
        odom_covariance=of_odom,
        relative=relative_pose(estimate) if relative else None,
    )


@kernel
def _sensor_velocity(mean: Array, mount: Array, at: int, gyro_variance: float, jacobian: Array) -> Array:
    """The velocity above the gyro's covariance. `mount` and `at` are from `Estimate.mounting`."""
    R_sensor_imu, arm, velocity = transposed(matrix(mount, 0)), row(mount, 3), row(mean, V_ROW)
    R_sensor_node, by_bias = (
        times(R_sensor_imu, transposed(matrix(mean, 0))),
        times(R_sensor_imu, crossing(arm)),
    )
    rate, rows = sub(row(mean, GYRO_ROW), row(mean, GYRO_BIAS_ROW)), zeros(4, 3)
    own = sub(apply(R_sensor_node, velocity), apply(by_bias, rate))
    put(jacobian, 0, AT_ATTITUDE, times(R_sensor_node, crossing(velocity)))
    put(jacobian, 0, AT_VELOCITY, R_sensor_node)
    put(jacobian, 0, AT_GYRO_BIAS, by_bias)
    if at:
        put(jacobian, 0, at, times(R_sensor_imu, crossing(rate)))
        put(jacobian, 0, at + 3, times(times(crossing(own), R_sensor_imu), matrix(mount, 4)))
    put_row(rows, 0, own)
    put(rows, 1, 0, multiple(gyro_variance, times(by_bias, transposed(by_bias))))
    return rows


def sensor_velocity(estimate: Estimate, mount: Pose) -> tuple[Array, Array, Array]:
    """The sensor's velocity in its own axes, the Jacobian, and the covariance that the gyro's noise adds.

    `mount` is T_imu_sensor.
    """
    jacobian = np.zeros((3, estimate.size))
    rows = _sensor_velocity(estimate.mean, *estimate.mounting(mount), float(estimate.gyro_variance), jacobian)
    return rows[0], jacobian, rows[1:]
