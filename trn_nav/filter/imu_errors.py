"""The IMU's errors that last, beyond its biases: scale factors, misaligned axes, and bias instability.

They are considered, and not estimated. The Jacobian of a scale factor is the reading, noise and all, so a
filter that learnt one would shrink it wherever the motion is slight.

Each triad has a 3x3 matrix of gain errors. Each bias is a constant plus a first-order Gauss-Markov process.
The bias states hold the sum, and this block holds the process, which keeps the sum's variance bounded.
"""

import math
from typing import NamedTuple

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter import strapdown
from trn_nav.filter.state import GYRO_BIAS, VELOCITY, Estimate
from trn_nav.geometry.triples import ZERO, Array, mix

IMU_ERRORS = "imu errors"
_GAINS = 18  # they come first in the block
_BIASES, _MOVED = GYRO_BIAS.start, VELOCITY.stop


class ImuErrors(NamedTuple):
    """Sigmas, on each axis."""

    scale: float = 0.0  # as a share of the reading
    misalignment: float = 0.0  # rad
    gyro_instability: float = 0.0  # rad/s
    accel_instability: float = 0.0  # m/s^2
    correlation_time: float = 1.0  # s

    def added_to(self, estimate: Estimate) -> Estimate:
        gains = np.where(np.eye(3), self.scale, self.misalignment).ravel()
        sigmas = np.concatenate((gains, gains, np.zeros(6)))
        return estimate.with_constants(IMU_ERRORS, sigmas, considered=True) if any(self[:4]) else estimate

    def wander(self) -> Array:
        return np.array([self.gyro_instability, self.accel_instability, self.correlation_time])


@kernel
def _mean_reading(stamps: Array, rows: Array, start: int, end: int) -> strapdown.Reading:
    rate, force, parts = ZERO, ZERO, 8
    for k in range(parts):
        now = strapdown.reading(stamps, rows, start + (2 * k + 1) * (end - start) // (2 * parts))
        rate, force = mix(1.0, rate, 1.0 / parts, now[0]), mix(1.0, force, 1.0 / parts, now[1])
    return rate, force


@kernel
def couple(
    transition: Array, at: int, stamps: Array, rows: Array, start: int, end: int, wander: Array
) -> None:
    """Fill in the block's columns, from `at` on, of the fixed states' transition over a short step.

    A gain error acts as a bias of its own size times the reading.
    """
    mean = _mean_reading(stamps, rows, start, end)
    for n in range(6):
        transition[_BIASES + n, at + _GAINS + n] = math.expm1((start - end) * 1e-9 / wander[2])
        for j in range(3):
            for i in range(_MOVED):
                transition[i, at + 3 * n + j] = transition[i, _BIASES + n] * mean[n // 3][j]


@kernel
def advance(covariance: Array, at: int, seconds: float, wander: Array) -> None:
    """Then let the Gauss-Markov processes decay and take in their noise, in place."""
    kept = math.exp(-seconds / wander[2])
    for n in range(6):
        bias, process = _BIASES + n, at + _GAINS + n
        for j in range(len(covariance)):
            covariance[process, j] *= kept
            covariance[j, process] *= kept
        for i in (bias, process):
            for j in (bias, process):
                covariance[i, j] += wander[n // 3] ** 2 * (1.0 - kept * kept)


def decay(transition: Array, at: int, seconds: float, wander: Array) -> None:
    """The same decay in a whole transition matrix, in place."""
    transition[at + _GAINS : at + _GAINS + 6] *= math.exp(-seconds / wander[2])
