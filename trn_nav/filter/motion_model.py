"""The process model with no IMU: the body keeps its twist, which is its velocity and rate in its own axes.

The state is the usual one. The gyro reads zero, so its bias is minus the angular rate; the accelerometer's
bias is tied to nothing. Both parts of the twist are random walks, whose densities follow the corrections
that measurements have lately made (covariance matching). So a car and a hand-held sensor need no tuning.

Range rates alone show no angular rate to follow. A `steady` vehicle, which must keep its sensor on the
ground, has one that is small and dies away: a Gauss-Markov process, so the attitude is only a random walk.
"""

import math
from dataclasses import dataclass

import numpy as np

from trn_nav.filter.process import GravityField, ProcessModel, discretise
from trn_nav.filter.propagation import Propagator
from trn_nav.filter.state import ATTITUDE, FIXED_SIZE, GYRO_BIAS, POSE, POSITION, VELOCITY, Estimate
from trn_nav.geometry.pose import Pose, lever_jacobian, stacked
from trn_nav.geometry.rotations import Array, exp, left_jacobian, skew

AGILITY = "agility"
_UNIT = np.eye(3)
_MOVING = slice(0, GYRO_BIAS.stop)  # the states that the model couples
# Densities of the walks: of velocity in m^2/s^3, and of the rate in rad^2/s^3.
_LEAST, _FIRST, _MOST = np.array([0.5, 0.05]), np.array([2.0, 1.0]), np.array([50.0, 50.0])
_MEMORY = 1.0  # s
_MARGIN = 2.0  # on what the corrections show, since manoeuvres come in bursts
_AFTER_REJECTION = 4.0
_SLIP = 0.1  # s. A drone's velocity does not turn with it, so this much of that turn counts as noise.
_LEAK = 0.5  # of a skew's angle times the scene's range, that a fit takes for translation
STEADY_RATE, _STEADY_TIME = 0.1, 2.0  # rad/s and s, of that process
_LONGEST_STEP = 1.0  # s, over which the matrix exponential stays well conditioned


@dataclass(frozen=True, slots=True, eq=False)
class Agility:
    """The densities of the two walks, as of a stamp."""

    stamp: int
    densities: Array


def _twist(estimate: Estimate) -> tuple[Array, Array]:
    return estimate.velocity @ estimate.pose.R, -estimate.gyro_bias


def _advanced(pose: Pose, velocity: Array, rate: Array, seconds: float) -> Pose:
    turn = rate * seconds
    return pose @ Pose(exp(turn), left_jacobian(turn) @ velocity * seconds)


def _from_body(R: Array, velocity: Array) -> Array:
    """The Jacobian of the filter's errors by those of pose and twist in the body's axes."""
    jacobian = np.zeros((12, 12))
    jacobian[POSITION, POSITION] = jacobian[ATTITUDE, ATTITUDE] = jacobian[VELOCITY, VELOCITY] = R
    jacobian[VELOCITY, ATTITUDE] = -R @ skew(velocity)
    jacobian[GYRO_BIAS, GYRO_BIAS] = -_UNIT
    return jacobian


def _squared_changes(before: Estimate, after: Estimate) -> Array:
    """Of velocity and of the rate, on the mean axis."""
    return np.square(np.subtract(_twist(after), _twist(before))).mean(axis=1)


def with_skew(before: Estimate, after: Estimate, anchor: str, seconds: float, information: Array) -> Estimate:
    """`after`, with the drift of a map that took in a scan deskewed by the twist of `before`.

    The map is taken to be off by what the twist's correction covers in `seconds`. The body and the map's
    `anchor` share that error, so no later scan can see it and no estimate changes. A skewed scene also
    fits at a wrong place, in proportion to its range, which the fit's `information` shows.
    """
    clone = after.clone(anchor)
    by_place, by_turn = information.diagonal().reshape(2, 3).sum(axis=1)
    if clone is None or by_place <= 0.0:
        return after
    jacobian = after.select(POSE).T
    jacobian[VELOCITY, ATTITUDE] = -skew(after.velocity)
    jacobian[after.span(anchor)] = lever_jacobian(clone.pose.p - after.pose.p)
    linear, angular = _squared_changes(before, after) * seconds**2
    variances = np.repeat([linear + _LEAK**2 * angular * by_turn / by_place, angular], 3)
    return after.inflated(slice(None), jacobian * variances @ jacobian.T)


def adapted(before: Estimate, after: Estimate, rejected: bool) -> Estimate:
    """`after`, with densities that take in what an update has changed in the twist."""
    known: Agility = after.notes.get(AGILITY) or Agility(before.stamp, _FIRST)
    kept = math.exp((known.stamp - after.stamp) * 1e-9 / _MEMORY) * (_AFTER_REJECTION if rejected else 1.0)
    densities = kept * known.densities + _MARGIN * _squared_changes(before, after) / _MEMORY
    return after.noted(AGILITY, Agility(after.stamp, densities.clip(_LEAST, _MOST)))


class MotionModel(Propagator):
    """Its samples are only a clock. In the body's axes the errors' dynamics are constant, and so exact."""

    def __init__(self, steady: bool = False) -> None:
        super().__init__(ProcessModel(GravityField(), 0.0, 0.0))
        self._decay = 1.0 / _STEADY_TIME if steady else 0.0

    def propagate(self, estimate: Estimate, stamp: int) -> Estimate:
        moved = super().propagate(estimate, stamp)
        if not self._decay:
            return moved
        return moved.changed(
            gyro_bias=moved.gyro_bias * math.exp((estimate.stamp - stamp) * 1e-9 * self._decay)
        )

    def transition(self, estimate: Estimate, stamp: int) -> tuple[Array, Array, Array]:
        (velocity, rate), seconds = _twist(estimate), (stamp - estimate.stamp) * 1e-9
        if decays := self._decay * seconds:
            rate = rate * -math.expm1(-decays) / decays  # its mean over the step
        dynamics, density = np.zeros((12, 12)), np.zeros((12, 12))
        dynamics[POSITION, POSITION] = dynamics[ATTITUDE, ATTITUDE] = -skew(rate)
        dynamics[POSITION, ATTITUDE] = -skew(velocity)
        dynamics[POSITION, VELOCITY] = dynamics[ATTITUDE, GYRO_BIAS] = _UNIT
        known, slip = estimate.notes.get(AGILITY), skew(rate) @ velocity
        linear, angular = known.densities if known else _FIRST
        density[VELOCITY, VELOCITY] = linear * _UNIT + _SLIP * np.outer(slip, slip)
        density[GYRO_BIAS, GYRO_BIAS] = (2.0 * self._decay * STEADY_RATE**2 or angular) * _UNIT
        dynamics[GYRO_BIAS, GYRO_BIAS] = -self._decay * _UNIT

        halvings = math.ceil(math.log2(max(seconds / _LONGEST_STEP, 1.0)))
        F, Q = discretise(dynamics, density, seconds / 2**halvings)
        for _ in range(halvings):
            F, Q = F @ F, F @ Q @ F.T + Q

        pose = _advanced(estimate.pose, velocity, rate, seconds)
        old, new = _from_body(estimate.pose.R, velocity), _from_body(pose.R, velocity)
        transition, noise = np.eye(FIXED_SIZE), np.zeros((FIXED_SIZE, FIXED_SIZE))
        transition[_MOVING, _MOVING] = new @ F @ np.linalg.inv(old)
        noise[_MOVING, _MOVING] = new @ Q @ new.T
        return stacked(pose.R, pose.p, pose.R @ velocity), transition, noise

    def path(self, estimate: Estimate, stamps: Array, view: Pose, mount: Pose) -> Array:
        start, twist = view @ estimate.pose, _twist(estimate)
        times = ((stamps - estimate.stamp) * 1e-9).tolist()
        return np.array([(_advanced(start, *twist, seconds) @ mount).to_vector() for seconds in times])
