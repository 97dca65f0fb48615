"""A sensor's clock offset in the filter.

A measurement is fused at its stamp plus the offset as last known, the `shift`. For the time of the update the
estimate is carried to the instant that the sensor meant, along a straight line. Its covariance then holds the
offset's uncertainty, so that no model needs a Jacobian for the clock.
"""

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter import strapdown
from trn_nav.filter.imu_buffer import ImuBuffer
from trn_nav.filter.mean import ACCEL_BIAS_ROW, AT_VELOCITY, GYRO_BIAS_ROW, P_ROW, V_ROW
from trn_nav.filter.state import POSITION, VELOCITY, Estimate
from trn_nav.geometry.matrices import copied
from trn_nav.geometry.pose import put_pose
from trn_nav.geometry.rotations import rotated
from trn_nav.geometry.triples import (
    ZERO,
    Array,
    Matrix,
    Triple,
    apply,
    dot,
    matrix,
    mix,
    multiple,
    put_row,
    row,
    scaled,
    sub,
)
from trn_nav.records import SECOND

OFFSET = "clock offset"  # the block of the one that is estimated: seconds to add to a cloud's stamp
_WINDOW, _READINGS = SECOND // 25, 16  # A scan's pose is a mean over its sweep, and shows no vibration.
# The window is centred. The noise of the readings before an instant is in the estimate's error too, and a
# window of those alone would pass that for an offset of about its own length. An offset that is only
# considered cannot be misled, so its window ends at the instant, and its measurement need not wait.
LOOKAHEAD = _WINDOW // 2
_MOVED = VELOCITY.stop  # the states that time moves
_MOVING = 3.0  # sigmas. A slower motion may be noise, and would teach the offset something at rest.


def offset_of(estimate: Estimate) -> float:
    return float(estimate.constants(OFFSET)[0]) if OFFSET in estimate.blocks else 0.0


@kernel
def _unless_noise(motion: Triple, variance: float) -> Triple:
    square, noise = dot(motion, motion), _MOVING**2 * variance
    return scaled(square * square / (square * square + noise * noise + 1e-300), motion)


@kernel
def _rates(mean: Array, P: Array, stamps: Array, rows: Array, stamp: int, gravity: float) -> Matrix:
    """Velocity, angular rate and acceleration about this stamp, in the node frame's axes."""
    R, rate, force = matrix(mean, 0), ZERO, ZERO
    for n in range(_READINGS):
        now = strapdown.reading(stamps, rows, stamp + LOOKAHEAD - (2 * n + 1) * LOOKAHEAD // _READINGS)
        rate, force = mix(1.0, rate, 1.0 / _READINGS, now[0]), mix(1.0, force, 1.0 / _READINGS, now[1])
    rate, force = sub(rate, row(mean, GYRO_BIAS_ROW)), sub(force, row(mean, ACCEL_BIAS_ROW))
    after = min(strapdown.index_of(stamps, stamp), len(stamps) - 1)
    seconds = max(stamps[after] - stamps[max(after - 1, 0)], _WINDOW) * 1e-9
    rate = _unless_noise(rate, rows[after, 6] ** 2 / seconds)
    variance = rows[after, 7] ** 2 / seconds + gravity**2 * max(P[3, 3], P[4, 4])
    acceleration = _unless_noise(mix(1.0, force, -gravity, R[2]), variance)
    return row(mean, V_ROW), apply(R, rate), apply(R, acceleration)


@kernel
def _shear(P: Array, state: int, by: int, slope: float) -> None:
    """In place: one error gains a multiple of another."""
    for j in range(len(P)):
        P[state, j] += slope * P[by, j]
    for j in range(len(P)):
        P[j, state] += slope * P[j, by]


@kernel
def _carry(
    mean: Array,
    P: Array,
    stamps: Array,
    rows: Array,
    stamp: int,
    gravity: float,
    at: int,
    sign: float,
    late: float,
) -> tuple[Array, Matrix]:
    """The mean `late` seconds on, and its rates, both times `sign`. The covariance is carried in place."""
    rates, moved = multiple(sign, _rates(mean, P, stamps, rows, stamp, gravity)), copied(mean)
    for i in range(_MOVED):
        _shear(P, i, at, rates[i // 3][i % 3])
    if late:
        # The way is only as sure as the velocity. Left out, a change of offset would look like a tilt.
        for i in range(3):
            _shear(P, i, AT_VELOCITY + i, sign * late)
        put_pose(
            moved,
            0,
            (rotated(matrix(mean, 0), scaled(late, rates[1])), mix(1.0, row(mean, P_ROW), late, rates[0])),
        )
        put_row(moved, V_ROW, mix(1.0, row(mean, V_ROW), late, rates[2]))
    return moved, rates


def carried(
    estimate: Estimate, imu: ImuBuffer, gravity: float, shift: int, sign: float, block: str = OFFSET
) -> Estimate:
    """To the sensor's instant with a `sign` of 1, and back to the IMU's with -1.

    The way back takes the velocity as the update has left it. From one scan to the next, the offset then acts
    only through the change of motion that the IMU has felt, and no correction passes for evidence of it.
    """
    late = float(estimate.constants(block)[0]) - shift * 1e-9
    middle = estimate.stamp - LOOKAHEAD * (block != OFFSET)
    covariance, at = estimate.covariance.copy(), estimate.start(block)
    mean, rates = _carry(estimate.mean, covariance, imu.stamps, imu.rows, middle, gravity, at, sign, late)

    def jacobian() -> Array:
        whole = np.eye(estimate.size)
        whole[:_MOVED, at] = np.ravel(rates)
        whole[POSITION] += sign * late * whole[VELOCITY]
        return whole

    steps = estimate.steps_with(jacobian)
    if not late:
        return estimate.changed(covariance=covariance, steps=steps)
    return estimate.moved_to(mean, covariance=covariance, steps=steps)
