"""Compiled strapdown integration, with the transition matrix of its errors.

`motion` is a 5x3 array: the three rows of R_node_imu, position, velocity. `field` is as in `filter.gravity`.
Readings are linear between samples, or level if they are averages, and held beyond both ends.
"""

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter import gravity
from trn_nav.filter.mean import (
    AT_ACCEL_BIAS,
    AT_ATTITUDE,
    AT_GYRO_BIAS,
    AT_POSITION,
    AT_VELOCITY,
    AT_X,
    FIXED_SIZE,
    replace_errors,
)
from trn_nav.geometry.matrices import identity, product, zeros
from trn_nav.geometry.pose import chained, pose_at
from trn_nav.geometry.rotations import quaternion, rotation, rotation_jacobian
from trn_nav.geometry.triples import (
    NULL,
    UNIT,
    UP,
    Array,
    Matrix,
    Triple,
    add,
    apply,
    cross,
    crossing,
    matrix,
    mix,
    mixed,
    multiple,
    outer,
    part,
    put,
    put_row,
    row,
    scaled,
    sub,
    times,
)

Motion = tuple[Matrix, Triple, Triple]
Reading = tuple[Triple, Triple]  # angular rate and specific force
_MOVED = AT_GYRO_BIAS  # the states that a step changes


@kernel
def index_of(stamps: Array, stamp: int) -> int:
    """Of the first sample at or after this stamp, or their number."""
    low, high = 0, len(stamps)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if stamps[middle] < stamp else (low, middle)
    return low


@kernel
def _between(stamps: Array, rows: Array, index: int, stamp: int) -> Reading:
    """On the way from the sample before to the one at `index`."""
    after = min(index, len(stamps) - 1)
    before = max(after - 1, 0)
    late = min((stamp - stamps[before]) / (stamps[after] - stamps[before]), 1.0) if after > 0 else 1.0
    late = max(late, rows[after, 8])
    old, new = rows[before], rows[after]
    return mix(1.0 - late, part(old, 0), late, part(new, 0)), mix(
        1.0 - late, part(old, 3), late, part(new, 3)
    )


@kernel
def reading(stamps: Array, rows: Array, stamp: int) -> Reading:
    return _between(stamps, rows, index_of(stamps, stamp), stamp)


@kernel
def unbiased(stamps: Array, rows: Array, index: int, stamp: int, biases: Array) -> Reading:
    """At one end of a step that lies between the sample at `index` and the one before."""
    rate, force = _between(stamps, rows, index, stamp)
    return sub(rate, part(biases, 0)), sub(force, part(biases, 3))


@kernel
def _turn(first: Reading, last: Reading, dt: float) -> Triple:
    """The body's rotation vector over a step, coning included."""
    return mix(0.5 * dt, add(first[0], last[0]), dt * dt / 12.0, cross(first[0], last[0]))


@kernel
def _step(motion: Motion, first: Reading, last: Reading, dt: float, field: Array) -> Motion:
    R, p, v = motion
    R_next = times(times(rotation(scaled(-dt, row(field, 2))), R), rotation(_turn(first, last, dt)))
    a, coasted = add(apply(R, first[1]), gravity.acceleration(field, p, v)), mix(1.0, p, dt, v)
    a_next = add(apply(R_next, last[1]), gravity.acceleration(field, coasted, mix(1.0, v, dt, a)))
    p_next = mix(1.0, coasted, dt * dt / 6.0, mix(2.0, a, 1.0, a_next))
    return R_next, p_next, mix(1.0, v, 0.5 * dt, add(a, a_next))


@kernel
def _accelerate(F: Array, column: int, first: Matrix, last: Matrix, dt: float) -> None:
    """Set three columns of position and velocity, from the acceleration's Jacobians at a step's two ends."""
    put(F, AT_POSITION, column, mixed(dt * dt / 3.0, first, dt * dt / 6.0, last))
    put(F, AT_VELOCITY, column, mixed(0.5 * dt, first, 0.5 * dt, last))


@kernel
def _transition(
    F: Array, motion: Motion, R_next: Matrix, first: Reading, last: Reading, dt: float, field: Array
) -> None:
    """Set the Jacobian of _step: a row for each state that it moves, and the columns of filter.state."""
    (R, p, v), spin = motion, scaled(-dt, row(field, 2))
    frame_turn, coning = rotation(spin), mixed(1.0, UNIT, dt / 12.0, crossing(sub(first[0], last[0])))
    by_bias = multiple(
        -dt, times(times(frame_turn, R), times(rotation_jacobian(_turn(first, last, dt)), coning))
    )
    by_heading = outer(cross(spin, UP), UP)
    put(F, AT_ATTITUDE, AT_ATTITUDE, frame_turn)
    put(F, AT_ATTITUDE, AT_GYRO_BIAS, by_bias)
    put(F, AT_ATTITUDE, AT_X, by_heading)

    by_position, by_velocity, by_origin = gravity.jacobians(field, p, v)
    swing, swing_next = (
        crossing(scaled(-1.0, apply(R, first[1]))),
        crossing(scaled(-1.0, apply(R_next, last[1]))),
    )
    _accelerate(F, AT_POSITION, by_position, by_position, dt)
    _accelerate(F, AT_ATTITUDE, swing, times(swing_next, frame_turn), dt)
    _accelerate(F, AT_VELOCITY, by_velocity, by_velocity, dt)
    _accelerate(F, AT_GYRO_BIAS, NULL, times(swing_next, by_bias), dt)
    _accelerate(F, AT_ACCEL_BIAS, multiple(-1.0, R), multiple(-1.0, R_next), dt)
    _accelerate(F, AT_X, by_origin, mixed(1.0, by_origin, 1.0, times(swing_next, by_heading)), dt)
    for n in range(3):
        F[n, n] += 1.0
        F[n, AT_VELOCITY + n] += dt
        F[AT_VELOCITY + n, AT_VELOCITY + n] += 1.0


@kernel
def _add_noise(noise: Array, gyro: float, accel: float, walks: Array, dt: float) -> None:
    """Of one step, from the densities of the readings' noise and of the biases' walks."""
    for n in range(3):
        p, v = AT_POSITION + n, AT_VELOCITY + n
        noise[p, p] += accel * accel * dt * dt * dt / 3.0
        noise[p, v] += accel * accel * dt * dt / 2.0
        noise[v, p] += accel * accel * dt * dt / 2.0
        for at, density in (
            (AT_ATTITUDE, gyro),
            (AT_VELOCITY, accel),
            (AT_GYRO_BIAS, walks[0]),
            (AT_ACCEL_BIAS, walks[1]),
        ):
            noise[at + n, at + n] += density * density * dt


@kernel
def integrate(
    motion: Array, biases: Array, stamps: Array, rows: Array, start: int, end: int, field: Array, walks: Array
) -> tuple[Array, Array, Array]:
    """The motion at `end`, with the transition matrix and the process noise since `start`.

    Steps end at samples, so the result does not depend on the samples at which a caller pauses.
    """
    transition, noise = identity(FIXED_SIZE), zeros(FIXED_SIZE, FIXED_SIZE)
    F = zeros(_MOVED, FIXED_SIZE)
    now, index = (matrix(motion, 0), row(motion, 3), row(motion, 4)), index_of(stamps, start + 1)
    while start < end:
        stop = min(stamps[index], end) if index < len(stamps) else end
        first, last = (
            unbiased(stamps, rows, index, start, biases),
            unbiased(stamps, rows, index, stop, biases),
        )
        dt, sample = (stop - start) * 1e-9, min(index, len(rows) - 1)
        moved = _step(now, first, last, dt, field)
        _transition(F, now, moved[0], first, last, dt, field)
        carried = product(F, transition)
        for i in range(_MOVED):
            for j in range(FIXED_SIZE):
                transition[i, j] = carried[i, j]
        replace_errors(noise, 0, F)
        _add_noise(noise, rows[sample, 6], rows[sample, 7], walks, dt)
        now, start, index = moved, stop, index + 1
    result = zeros(5, 3)
    put(result, 0, 0, now[0])
    put_row(result, 3, now[1])
    put_row(result, 4, now[2])
    return result, transition, noise


@kernel
def _reckon(
    motion: Motion, biases: Array, stamps: Array, rows: Array, start: int, end: int, field: Array
) -> Motion:
    """The motion alone, at a later or an earlier stamp. Steps are cut at samples."""
    while start != end:
        if end > start:
            index = index_of(stamps, start + 1)
            stop = min(stamps[index], end) if index < len(stamps) else end
        else:
            index = index_of(stamps, start)
            stop = max(stamps[index - 1], end) if index else end
        first, last = (
            unbiased(stamps, rows, index, start, biases),
            unbiased(stamps, rows, index, stop, biases),
        )
        motion, start = _step(motion, first, last, (stop - start) * 1e-9, field), stop
    return motion


@kernel
def trace(
    motion: Array,
    biases: Array,
    stamps: Array,
    rows: Array,
    start: int,
    instants: Array,
    field: Array,
    view: Array,
) -> Array:
    """Poses at increasing `instants`, on either side of `start`, as rows of [x, y, z, qx, qy, qz, qw].

    `view` holds the rotation and position (4x3) of a frame to see them from, then those of a mount.
    """
    path, split = np.empty((len(instants), 7)), index_of(instants, start)
    for first, last, direction in ((split - 1, -1, -1), (split, len(instants), 1)):
        now, stamp = (matrix(motion, 0), row(motion, 3), row(motion, 4)), start
        for k in range(first, last, direction):
            now, stamp = _reckon(now, biases, stamps, rows, stamp, instants[k], field), instants[k]
            R, p = chained(pose_at(view, 0), chained((now[0], now[1]), pose_at(view, 4)))
            put_row(path, k, p)
            path[k, 3], path[k, 4], path[k, 5], path[k, 6] = quaternion(R)
    return path
