"""The one recovery policy: who is wrong when a sensor keeps failing the gate, and what the filter admits.

A gate alone would believe for ever whichever came first, the filter or the sensor. So each sensor keeps a
`Dispute`. One miss is an outlier. A run of misses means that the sensor's reference has moved, if it has one:
odometry has restarted, or the ground has a step. Otherwise, or if each new reference fails too, the filter is
wrong, and `recover` inflates its covariance by the error seen. That leaves an `Inflation` for the user.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from trn_nav.filter.state import ACCEL_BIAS, ATTITUDE, GYRO_BIAS, ORIGIN, POSITION, VELOCITY, Clone, Estimate
from trn_nav.geometry.rotations import Array, skew
from trn_nav.records import Inflation

_ALIKE = 0.6  # of a miss, the most by which it differs from the one before; a steady slide gives up to a half
_PROVEN = 10  # measurements fused, after which a reference is sound
# Over half a run of misses, a variance that nothing holds grows by this factor, in this share of the steps.
_GROWTH, _RISING = 1.2, 0.9
_MOST_SPREADS = 100
_SHORTEST = 0.02  # s
_GRAVITY = 10.0  # m/s^2
_MOST_TILT, _MOST_GYRO_BIAS, _MOST_ACCEL_BIAS = 0.5, 0.1, 0.1  # rad, rad/s, m/s^2
_EVERY_AXIS, _LEVEL, _NONE = np.ones(3), np.array([1.0, 1.0, 0.0]), np.zeros(3)


class Blame(Enum):
    OUTLIER = auto()
    REFERENCE = auto()
    FILTER = auto()


class Patience(NamedTuple):
    """How much it takes for one kind of sensor to overrule the filter."""

    misses: int  # in a row, that are no longer outliers
    alike: bool = True  # whether they must resemble each other
    references: int = 0  # that are given up in a row before the filter is blamed
    earned: bool = False  # whether fewer misses do, once they outnumber the measurements fused before them
    unaided: bool = False  # whether they count only while no other sensor holds the filter along the miss


@dataclass(frozen=True, slots=True, eq=False)
class Dispute:
    """How one sensor and the filter have agreed. It is kept in an estimate's notes, to be rewound."""

    agreed: int  # the stamp of the last measurement that was fused, or of the reference
    support: int = 0  # how many were fused since the reference was taken, or the filter overruled
    failures: int = 0  # references given up since the last sound one
    misses: int = 0  # in a row
    alike: int = 0  # the last so many of those resemble each other
    miss: Array | None = None  # the last
    spreads: tuple[float, ...] = ()  # the filter's variance along each of the last misses

    def fused(self, stamp: int) -> Dispute:
        return Dispute(stamp, self.support + 1, self.failures if self.support < _PROVEN else 0)

    def rejected(self, miss: Array, spread: float = 0.0) -> Dispute:
        """`spread` is the filter's variance along the miss, which only an `unaided` patience needs."""
        last, spreads = self.miss, (*self.spreads[1 - _MOST_SPREADS :], spread)
        alike = last is not None and len(last) == len(miss) and norm(miss - last) < _ALIKE * norm(miss)
        run = self.alike + 1 if alike else 1
        return replace(self, misses=self.misses + 1, alike=run, miss=miss, spreads=spreads)

    def renewed(self, stamp: int) -> Dispute:
        """After a new reference has been taken, or the filter overruled."""
        return Dispute(stamp, 0, self.failures + 1)

    def blame(self, patience: Patience) -> Blame:
        """For the miss last `rejected`."""
        needed = patience.misses
        if patience.earned and self.support:
            needed = min(needed, self.support + 2)
        if (self.alike if patience.alike else self.misses) < needed:
            return Blame.OUTLIER
        if patience.unaided and not _is_growing(self.spreads[-min((needed + 1) // 2, _MOST_SPREADS) :]):
            return Blame.OUTLIER
        return Blame.REFERENCE if self.failures < patience.references else Blame.FILTER


def _is_growing(spreads: tuple[float, ...]) -> bool:
    return bool(spreads[-1] > _GROWTH * spreads[0] and np.mean(np.diff(spreads) > 0) > _RISING)


def recover(
    estimate: Estimate,
    source: str,
    since: int,
    shift: Array = _NONE,
    turn: Array = _NONE,
    velocity: Array = _NONE,
    axes: Array = _EVERY_AXIS,
) -> tuple[Estimate, Inflation]:
    """Admit misses of position, attitude and velocity that have built up `since` a stamp, and their causes.

    `axes` is 1 for each of the node frame's axes along which the sensor sees translation, and otherwise 0.
    """
    seconds = max((estimate.stamp - since) * 1e-9, _SHORTEST)
    distance, angle, speed = float(norm(shift)), float(norm(turn)), float(norm(velocity))
    tilt = min(speed / (_GRAVITY * seconds), _MOST_TILT)
    position, speeds = max(distance, speed * seconds), max(speed, 2.0 * distance / seconds)
    turns = angle * (_EVERY_AXIS if axes.all() else 1.0 - _LEVEL)
    for span, sigmas in (
        (POSITION, position * axes),
        (ATTITUDE, turns),
        (VELOCITY, speeds * axes),
        (ACCEL_BIAS, np.full(3, min(speed / seconds, _MOST_ACCEL_BIAS))),
    ):
        estimate = estimate.inflated(span, np.diag(sigmas**2))
    tilting = turning(estimate)[:, :2] * tilt * axes[:2]
    estimate = estimate.inflated(slice(None), tilting @ tilting.T)
    # A miss of velocity says nothing against the gyro about the vertical, which may alone hold heading.
    rates = np.minimum((angle + 0.1 * tilt * _LEVEL) / seconds, _MOST_GYRO_BIAS)
    estimate = estimate.inflated(GYRO_BIAS, (estimate.pose.R.T * rates**2) @ estimate.pose.R)
    return estimate, Inflation(estimate.stamp, source, position, math.hypot(angle, tilt), speeds)


def turning(estimate: Estimate) -> Array:
    """The error state's Jacobian by a turn of the body, its velocity and its past poses together.

    Were the body to tilt alone, the next scan would tie it to the map again, and the map to its wrong tilt.
    """
    jacobian = np.zeros((estimate.size, 3))
    jacobian[ATTITUDE], jacobian[VELOCITY] = np.eye(3), -skew(estimate.velocity)
    for name, block in estimate.blocks.items():
        if isinstance(block, Clone):
            jacobian[estimate.span(name)] = np.vstack((skew(estimate.pose.p - block.pose.p), np.eye(3)))
    return jacobian


def recover_place(
    estimate: Estimate, source: str, since: int | None, shift: Array, turn: Array
) -> tuple[Estimate, Inflation]:
    """The same for a miss in the world. Past poses are off too, so odometry is not disturbed.

    `since` is None if the sensor has never agreed, and so says nothing of how fast the miss grew.
    """
    distance, angle = float(norm(shift)), float(norm(turn))
    speed = 0.0 if since is None else distance / max((estimate.stamp - since) * 1e-9, _SHORTEST)
    speed = max(speed, float(norm(turn[:2]) * norm(estimate.velocity)))  # a velocity tilts with the body
    lift = np.zeros(estimate.size)
    lift[2] = 1.0
    for name, block in estimate.blocks.items():
        if isinstance(block, Clone):
            lift[estimate.span(name).start + 2] = 1.0
    estimate = estimate.inflated(slice(None), distance**2 * np.outer(lift, lift))
    estimate = estimate.inflated(ORIGIN, np.diag([distance, distance, angle]) ** 2)
    estimate = estimate.inflated(ATTITUDE, turn[:2] @ turn[:2] * np.diag(_LEVEL))
    estimate = estimate.inflated(VELOCITY, speed**2 * np.eye(3))
    return estimate, Inflation(estimate.stamp, source, distance, angle, speed)
