"""A sensor's latency against the IMU, where it is long and unknown, and the state at the true time.

For the time of an update the estimate is carried back to the sensor's instant, as in `filter/clock.py`. The
way forward again takes the velocity as the update has left it, so that only a change of motion which the IMU
has felt shows the latency, and no correction passes for evidence of it.

Nothing is stamped before it is measured. So a latency below zero means that the IMU is the late one, and the
states that users get are then carried forward by it, to where the body really was at their stamps.
"""

import math
from typing import NamedTuple

import numpy as np

from trn_nav.filter.state import POSITION, VELOCITY, Estimate
from trn_nav.geometry import Array
from trn_nav.geometry.rotations import exp

PACE = "world pace"  # a note
_UNIT = np.eye(3)
_MEMORY = 0.1  # s, of the acceleration. A shorter one would show vibration.


class Pace(NamedTuple):
    block: str  # the latency, in s, of the sensor that tells the true time
    acceleration: Array  # lately, in the body's axes


def paced(estimate: Estimate, velocity: Array, seconds: float) -> Estimate:
    """After the IMU has carried the estimate for so long, from this velocity."""
    block, before = estimate.notes[PACE]
    mean = (estimate.velocity - velocity).dot(estimate.pose.R) / seconds
    return estimate.noted(PACE, Pace(block, mean + math.exp(-seconds / _MEMORY) * (before - mean)))


def carried(estimate: Estimate, block: str, sign: float, seconds: float | None = None) -> Estimate:
    """To the sensor's instant with a `sign` of -1, and forward to the IMU's with 1."""
    seconds = sign * estimate.constants(block)[0] if seconds is None else seconds
    at, R = estimate.span(block).start, estimate.pose.R
    rate = R.dot(estimate.gyro - estimate.gyro_bias)
    # At the attitude half way, so that the way forward undoes the way back.
    acceleration = exp(0.5 * seconds * rate).dot(R.dot(estimate.notes[PACE].acceleration))
    velocity, jacobian = estimate.velocity + seconds * acceleration, np.eye(estimate.size)
    jacobian[POSITION, VELOCITY] = seconds * _UNIT
    jacobian[: VELOCITY.stop, at] = sign * np.concatenate((velocity, rate, acceleration))
    step = seconds * np.concatenate((0.5 * (estimate.velocity + velocity), rate))
    return estimate.transformed(jacobian, pose=estimate.pose.plus(step), velocity=velocity)


def on_time(estimate: Estimate) -> Estimate:
    """The latency's error counts in the covariance as far as the sensor may be the late one."""
    pace = estimate.notes.get(PACE)
    if pace is None or pace.block not in estimate.blocks:
        return estimate
    at, latency = estimate.span(pace.block).start, float(estimate.constants(pace.block)[0])
    if latency >= 0.0:
        return estimate
    sure = math.erf(-latency / math.sqrt(2.0 * max(estimate.covariance[at, at], 1e-18)))
    return carried(estimate.changed(steps=None), pace.block, -sure, -latency)
