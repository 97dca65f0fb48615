"""A receiver's latency: how long before its stamp, on the IMU's clock, a fix was really taken.

For the time of an update the estimate is carried back to that instant, as `filter/clock.py` does for a lidar.
The way forward again takes the velocity as the update has left it, so that only a change of motion which the
IMU has felt shows the latency, and no correction passes for evidence of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from trn_nav.filter.state import ATTITUDE, POSITION, VELOCITY, Constants, Estimate
from trn_nav.filter.unaligned import TURN
from trn_nav.filter.world import world_from_node, world_velocity
from trn_nav.geometry import Array

LATENCY = "gnss latency"  # the block, in s, and the note
_SHORTEST, _LONGEST = 0.04, 2.5  # s, between two velocities that give an acceleration
_GUESSED = 25.0  # m^2/s^2: the variance of a velocity that has not been measured
_JERK, _ANY_ACCELERATION = 1.0, 2.0  # m/s^3, m/s^2
_TELLING = 0.4  # m/s^2. A weaker acceleration may be the IMU's own error, and would teach a latency at rest.


@dataclass(frozen=True, slots=True, eq=False)
class Pace:
    """The motion as of the last message."""

    stamp: int
    velocity: Array | None  # in the world; None if it is still a guess
    acceleration: Array  # in the body's axes
    doubt: float  # the sigma of that


def paced(estimate: Estimate, sigma: float) -> Estimate:
    """With the latency's block, and the mean acceleration since the last message."""
    estimate, last = estimate.with_constants(LATENCY, np.array([sigma])), estimate.notes.get(LATENCY)
    seconds = (estimate.stamp - last.stamp) * 1e-9 if last else np.inf
    if seconds < _SHORTEST:
        return estimate
    acceleration, doubt = np.zeros(3), _ANY_ACCELERATION
    if last and last.velocity is not None and seconds < _LONGEST:
        change = estimate.velocity - last.velocity @ world_from_node(estimate).R
        acceleration, doubt = change @ estimate.pose.R / seconds, 0.5 * _JERK * seconds
    shown = np.linalg.norm(acceleration) > _TELLING and TURN not in estimate.blocks
    block = Constants(estimate.constants(LATENCY), considered=not shown)
    pace = Pace(estimate.stamp, None, acceleration, doubt)
    return replace(estimate, blocks={**estimate.blocks, LATENCY: block}).noted(LATENCY, pace)


def left(estimate: Estimate) -> Estimate:
    """After the update: no other sensor moves the latency, and the next message needs this velocity."""
    velocity, by_state = world_velocity(estimate, np.zeros(3))
    known = (by_state @ estimate.covariance * by_state).sum() < _GUESSED
    pace = replace(estimate.notes[LATENCY], velocity=velocity if known else None)
    block = Constants(estimate.constants(LATENCY), considered=True)
    return replace(estimate, blocks={**estimate.blocks, LATENCY: block}).noted(LATENCY, pace)


def carried(estimate: Estimate, sign: float) -> Estimate:
    """To the receiver's instant with a `sign` of -1, and forward to the IMU's with 1."""
    seconds, at, R = sign * estimate.constants(LATENCY)[0], estimate.span(LATENCY).start, estimate.pose.R
    acceleration, rate = R @ estimate.notes[LATENCY].acceleration, R @ (estimate.gyro - estimate.gyro_bias)
    velocity, jacobian = estimate.velocity + seconds * acceleration, np.eye(estimate.size)
    jacobian[POSITION, VELOCITY] = seconds * np.eye(3)
    for span, change in ((POSITION, velocity), (ATTITUDE, rate), (VELOCITY, acceleration)):
        jacobian[span, at] = sign * change
    step = seconds * np.concatenate((0.5 * (estimate.velocity + velocity), rate))
    return estimate.transformed(jacobian, pose=estimate.pose.plus(step), velocity=velocity)


def blur(estimate: Estimate) -> tuple[float, float]:
    """The variances of position and velocity that the acceleration's error leaves over the latency."""
    at = estimate.span(LATENCY).start
    square = estimate.constants(LATENCY)[0] ** 2 + estimate.covariance[at, at]
    of_velocity = estimate.notes[LATENCY].doubt ** 2 * square
    return 0.25 * of_velocity * square, of_velocity
