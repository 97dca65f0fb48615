"""Compiled strapdown integration, with the transition matrix of its errors.

`motion` is a 5x3 array: the three rows of R_node_imu, position, velocity. `field` is the World in the node
frame as a 4x3 array: uniform field, centre, rate, and (mu, the node's heading, oblateness).
Readings are linear between samples, or level if they are averages, and held beyond both ends.
"""

import math

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry.rotations import Array, exp, left_jacobian, skew, to_quaternion


@kernel
def _copy_into(target: Array, row: int, column: int, source: Array, scale: float) -> None:
    """Add a scaled matrix to part of another. Numba compiles this far faster than a slice assignment."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[row + i, column + j] += scale * source[i, j]


@kernel
def reading(stamps: Array, rows: Array, stamp: int, biases: Array) -> Array:
    """Angular rate and specific force at an instant, less their biases."""
    after = min(int(np.searchsorted(stamps, stamp)), len(stamps) - 1)
    before = max(after - 1, 0)
    part = min((stamp - stamps[before]) / (stamps[after] - stamps[before]), 1.0) if after > 0 else 1.0
    part = max(part, rows[after, 8])
    values = np.empty(6)
    for n in range(6):
        values[n] = (1.0 - part) * rows[before, n] + part * rows[after, n] - biases[n]
    return values


@kernel
def _ends(stamps: Array, rows: Array, start: int, stop: int, biases: Array) -> tuple[Array, Array]:
    """The readings at both ends of a step that lies between two samples. It may lead back in time."""
    later = max(start, stop)
    if rows[min(int(np.searchsorted(stamps, later)), len(stamps) - 1), 8]:
        start = stop = later
    return reading(stamps, rows, start, biases), reading(stamps, rows, stop, biases)


@kernel
def _uniform(field: Array) -> bool:
    """Whether the world is flat and still, as in most runs. Its other terms would double a step's cost."""
    return not (field[2, 0] or field[2, 1] or field[2, 2] or field[3, 0])


@kernel
def _bulge(field: Array, radius: Array) -> tuple[float, Array, Array, float]:
    """For J2: its strength over the distance, the unit radius, the pole, and the sine of the latitude."""
    square, pole = radius @ radius, field[2] / math.sqrt(field[2] @ field[2])
    out = radius / math.sqrt(square)
    return 1.5 * field[3, 0] * field[3, 2] / square**2.5, out, pole, out @ pole


@kernel
def field_acceleration(field: Array, position: Array, velocity: Array) -> Array:
    """Gravity, with the centrifugal and Coriolis terms of a turning frame."""
    if _uniform(field):
        return field[0]
    spin, radius = skew(field[2]), position - field[1]
    pull = field[3, 0] / (radius @ radius) ** 1.5 if field[3, 0] > 0.0 else 0.0
    result = field[0] - pull * radius - spin @ (spin @ radius + 2.0 * velocity)
    if field[3, 2]:
        strength, _, pole, sine = _bulge(field, radius)
        for i in range(3):
            result[i] += strength * ((5.0 * sine**2 - 1.0) * radius[i] - 2.0 * (radius @ pole) * pole[i])
    return result


@kernel
def _turn(first: Array, last: Array, dt: float) -> Array:
    """The body's rotation vector over a step, coning included."""
    turn = np.empty(3)
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        turn[i] = 0.5 * dt * (first[i] + last[i]) + dt * dt / 12.0 * (first[j] * last[k] - first[k] * last[j])
    return turn


@kernel
def _step(motion: Array, first: Array, last: Array, dt: float, field: Array) -> Array:
    R, p, v = motion[:3], motion[3], motion[4]
    R_next = exp(-dt * field[2]) @ R @ exp(_turn(first, last, dt))
    a = R @ first[3:] + field_acceleration(field, p, v)
    a_next = R_next @ last[3:] + field_acceleration(field, p + dt * v, v + dt * a)
    result = np.zeros((5, 3))
    _copy_into(result, 0, 0, R_next, 1.0)
    for n in range(3):
        result[3, n] = p[n] + dt * v[n] + dt * dt / 6.0 * (2.0 * a[n] + a_next[n])
        result[4, n] = v[n] + 0.5 * dt * (a[n] + a_next[n])
    return result


@kernel
def _field_jacobian(field: Array, position: Array, velocity: Array) -> Array:
    """How field_acceleration depends on the error state; the node's origin places it in the field."""
    jacobian = np.zeros((3, 18))
    if _uniform(field):
        jacobian[0, 17], jacobian[1, 17] = field[0, 1], -field[0, 0]
        return jacobian
    spin, radius, up = skew(field[2]), position - field[1], skew(np.array([0.0, 0.0, 1.0]))
    gradient = -(spin @ spin)
    if field[3, 0] > 0.0:
        square = radius @ radius
        for i in range(3):
            for j in range(3):
                gradient[i, j] += (
                    field[3, 0] / square**1.5 * (3.0 * radius[i] * radius[j] / square - (i == j))
                )
    if field[3, 2]:
        strength, out, pole, sine = _bulge(field, radius)
        for i in range(3):
            for j in range(3):
                gradient[i, j] += strength * (
                    (5.0 * sine**2 - 1.0) * (i == j)
                    + (5.0 - 35.0 * sine**2) * out[i] * out[j]
                    + 10.0 * sine * (out[i] * pole[j] + pole[i] * out[j])
                    - 2.0 * pole[i] * pole[j]
                )
    _copy_into(jacobian, 0, 0, gradient, 1.0)
    _copy_into(jacobian, 0, 6, spin, -2.0)
    _copy_into(jacobian, 0, 15, gradient @ exp(np.array([0.0, 0.0, -field[3, 1]])), 1.0)
    by_heading = (
        gradient @ (up @ position)
        - 2.0 * (spin @ (up @ velocity))
        - up @ field_acceleration(field, position, velocity)
    )
    for n in range(3):
        jacobian[n, 17] = by_heading[n]
    return jacobian


@kernel
def _transition(motion: Array, moved: Array, first: Array, last: Array, dt: float, field: Array) -> Array:
    """The Jacobian of _step. Its columns are those of filter.state."""
    R, R_next, frame_turn = motion[:3], moved[:3], exp(-dt * field[2])
    attitude = np.zeros((3, 18))
    _copy_into(attitude, 0, 3, frame_turn, 1.0)
    coning = np.eye(3) + dt / 12.0 * skew(first[:3] - last[:3])
    _copy_into(attitude, 0, 9, frame_turn @ R @ left_jacobian(_turn(first, last, dt)) @ coning, -dt)
    attitude[0, 17], attitude[1, 17] = -dt * field[2, 1], dt * field[2, 0]

    a = _field_jacobian(field, motion[3], motion[4])
    a_next = a - skew(R_next @ last[3:]) @ attitude
    _copy_into(a, 0, 3, skew(R @ first[3:]), -1.0)
    _copy_into(a, 0, 12, R, -1.0)
    _copy_into(a_next, 0, 12, R_next, -1.0)

    F = np.eye(18)
    for i in range(3):
        F[i, 6 + i] = dt
        for j in range(18):
            F[i, j] += dt * dt / 6.0 * (2.0 * a[i, j] + a_next[i, j])
            F[3 + i, j] = attitude[i, j]
            F[6 + i, j] += 0.5 * dt * (a[i, j] + a_next[i, j])
    return F


@kernel
def integrate(
    motion: Array, biases: Array, stamps: Array, rows: Array, start: int, end: int, field: Array, walks: Array
) -> tuple[Array, Array, Array]:
    """The motion at `end`, with the transition matrix and the process noise since `start`.

    Steps end at samples, so the result does not depend on the samples at which a caller pauses.
    """
    transition, noise = np.eye(18), np.zeros((18, 18))
    index = int(np.searchsorted(stamps, start + 1))
    while start < end:
        stop = min(stamps[index], end) if index < len(stamps) else end
        (first, last), dt = _ends(stamps, rows, start, stop, biases), (stop - start) * 1e-9
        moved = _step(motion, first, last, dt, field)
        F = _transition(motion, moved, first, last, dt, field)
        transition = F @ transition
        noise = F @ noise @ F.T
        gyro, accel = rows[min(index, len(rows) - 1), 6] ** 2, rows[min(index, len(rows) - 1), 7] ** 2
        for n in range(3):
            noise[n, n] += accel * dt**3 / 3.0
            noise[n, 6 + n] += accel * dt**2 / 2.0
            noise[6 + n, n] += accel * dt**2 / 2.0
            noise[6 + n, 6 + n] += accel * dt
            noise[3 + n, 3 + n] += gyro * dt
            noise[9 + n, 9 + n] += walks[0] ** 2 * dt
            noise[12 + n, 12 + n] += walks[1] ** 2 * dt
        motion, start, index = moved, stop, index + 1
    return motion, transition, noise


@kernel
def trace(
    motion: Array, biases: Array, stamps: Array, rows: Array, times: Array, field: Array, view: Array
) -> Array:
    """Poses at `times`, which lead forward or back from the motion's own, times[0].

    `view` holds the rotation and position (4x3) of a frame to see them from, then those of a mount.
    Each row is [x, y, z, qx, qy, qz, qw]. Steps are cut at samples.
    """
    path = np.empty((len(times), 7))
    now = times[0]
    for k in range(len(times)):
        while now != times[k]:
            if times[k] > now:
                index = int(np.searchsorted(stamps, now + 1))
                stop = min(stamps[index], times[k]) if index < len(stamps) else times[k]
            else:
                index = int(np.searchsorted(stamps, now)) - 1
                stop = max(stamps[index], times[k]) if index >= 0 else times[k]
            first, last = _ends(stamps, rows, now, stop, biases)
            motion, now = _step(motion, first, last, (stop - now) * 1e-9, field), stop
        position = view[:3] @ (motion[3] + motion[:3] @ view[7]) + view[3]
        quaternion = to_quaternion(view[:3] @ motion[:3] @ view[4:7])
        for n in range(7):
            path[k, n] = position[n] if n < 3 else quaternion[n - 3]
    return path


@kernel
def place_field(world: Array, mu: float, oblateness: float, origin: Array) -> Array:
    """The `field` array, from a World's three vectors and the node frame's origin."""
    field = np.zeros((4, 3))
    cosine, sine = math.cos(origin[2]), math.sin(origin[2])
    for row in range(3):
        x, y = world[row, 0] - origin[0] * (row == 1), world[row, 1] - origin[1] * (row == 1)
        field[row, 0] = cosine * x + sine * y
        field[row, 1] = cosine * y - sine * x
        field[row, 2] = world[row, 2]
    field[3, 0], field[3, 1], field[3, 2] = mu, origin[2], oblateness
    return field
