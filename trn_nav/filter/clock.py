"""A sensor's clock offset in the filter.

A measurement is fused at its stamp plus the offset as last known, the `shift`. For the time of the update the
estimate is carried to the instant that the sensor meant, along a straight line. Its covariance then holds the
offset's uncertainty, so that no model needs a Jacobian for the clock.
"""

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter import strapdown
from trn_nav.filter.propagation import ImuBuffer
from trn_nav.filter.state import POSITION, VELOCITY, Estimate
from trn_nav.geometry.rotations import Array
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
def _sensed(stamps: Array, rows: Array, stamp: int, biases: Array, gravity: Array, variance: float) -> Array:
    """Angular rate and acceleration as rows. `variance` is that of `gravity`, in the body's axes."""
    sensed = np.zeros((2, 3))
    for n in range(_READINGS):
        instant = stamp + LOOKAHEAD - (2 * n + 1) * LOOKAHEAD // _READINGS
        values = strapdown.reading(stamps, rows, instant, biases)
        for i in range(6):
            sensed[i // 3, i % 3] += (values[i] + gravity[i % 3] * (i > 2)) / _READINGS
    after = min(int(np.searchsorted(stamps, stamp)), len(stamps) - 1)
    seconds = max(stamps[after] - stamps[max(after - 1, 0)], _WINDOW) * 1e-9
    for k in range(2):
        noise = _MOVING**2 * (rows[after, 6 + k] ** 2 / seconds + k * variance)
        square = sensed[k, 0] ** 2 + sensed[k, 1] ** 2 + sensed[k, 2] ** 2
        for i in range(3):
            sensed[k, i] *= square**2 / (square**2 + noise**2 + 1e-300)
    return sensed


@kernel
def _carried(
    stamps: Array,
    rows: Array,
    stamp: int,
    biases: Array,
    state: Array,
    gravity: float,
    P: Array,
    at: int,
    sign: float,
) -> tuple[Array, Array]:
    """The rates of pose and velocity, times `sign`, and the covariance. `state` is R above the velocity."""
    sensed = _sensed(stamps, rows, stamp, biases, -gravity * state[2], gravity**2 * max(P[3, 3], P[4, 4]))
    motion, covariance = np.zeros(_MOVED), P.copy()
    for i in range(3):
        motion[i] = sign * state[3, i]
        for j in range(3):
            motion[3 + i] += sign * state[i, j] * sensed[0, j]
            motion[6 + i] += sign * state[i, j] * sensed[1, j]
    for i in range(_MOVED):
        for j in range(i, len(P)):
            also = motion[j] * (P[at, i] + P[at, at] * motion[i]) if j < _MOVED else 0.0
            covariance[i, j] = covariance[j, i] = P[i, j] + motion[i] * P[at, j] + also
    return motion, covariance


def carried(
    estimate: Estimate, imu: ImuBuffer, gravity: float, shift: int, sign: float, block: str = OFFSET
) -> Estimate:
    """To the sensor's instant with a `sign` of 1, and back to the IMU's with -1.

    The way back takes the velocity as the update has left it. From one scan to the next, the offset then acts
    only through the change of motion that the IMU has felt, and no correction passes for evidence of it.
    """
    biases = np.concatenate((estimate.gyro_bias, estimate.accel_bias))
    late = float(estimate.constants(block)[0]) - shift * 1e-9
    middle = estimate.stamp - LOOKAHEAD * (block != OFFSET)
    state = estimate.pose.to_rows()
    state[3] = estimate.velocity
    P, at = np.ascontiguousarray(estimate.covariance), estimate.span(block).start
    motion, covariance = _carried(imu.stamps, imu.rows, middle, biases, state, gravity, P, at, sign)

    def jacobian() -> Array:
        whole = np.eye(estimate.size)
        whole[:_MOVED, at] = motion
        whole[POSITION] += sign * late * whole[VELOCITY]
        return whole

    if not late:
        return estimate.stepped(covariance, jacobian)
    change = motion * late
    # The way is only as sure as the velocity. Left out, that would make a change of offset look like a tilt.
    covariance[POSITION] += sign * late * covariance[VELOCITY]
    covariance[:, POSITION] += sign * late * covariance[:, VELOCITY]
    pose, velocity = estimate.pose.plus(change[:6]), estimate.velocity + change[VELOCITY]
    return estimate.stepped(covariance, jacobian, pose=pose, velocity=velocity)
