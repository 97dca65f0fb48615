"""A check on a beam velocity from the beams' ranges: the ground must come nearer as fast as the head closes.

It catches range rates that are wrong together and so agree, as when they all saturate.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from trn_nav.filter.update import gate_limit
from trn_nav.geometry.rotations import Array
from trn_nav.records import SECOND, Beams

ACCELERATION = 10.0  # m/s^2, one sigma

_BASELINE = 0.35  # s, the longest over which the ground's approach is measured
_ROUGHNESS = 0.1  # the sigma of the ground's slope against the plane through the beams' spots


class _Ground(NamedTuple):
    stamp: int
    down: Array  # the plane's normal
    distance: float
    variance: float


class Clearance:
    """Follows the distance to the plane through the beams' spots, which turning the head does not change."""

    def __init__(self, range_sigma: float, chance: float) -> None:
        self._variance, self._chance = range_sigma**2, chance
        self._grounds: deque[_Ground] = deque(maxlen=64)

    def add(self, beams: Beams) -> None:
        """Take a checked record. Ranges that fix no plane, or lie on none, are left out."""
        D, ranges = beams.directions[beams.range_valid], beams.ranges[beams.range_valid]
        # On the plane, 1 / range is the beam's direction times down / distance.
        rows = D * ranges[:, None] ** 2
        plane, squares, rank, _ = np.linalg.lstsq(rows, ranges, rcond=1e-3)
        if rank < 3 or squares.sum() > self._variance * gate_limit(len(ranges) - 3, self._chance):
            return
        distance = 1.0 / float(np.linalg.norm(plane))
        variance = self._variance * distance**6 * float(plane @ np.linalg.solve(rows.T @ rows, plane))
        self._grounds.append(_Ground(beams.stamp, plane * distance, distance, variance))

    def contradicts(self, stamp: int, velocity: Array, covariance: Array) -> bool:
        """Of the velocity at the record last added. False where the ranges cannot tell."""
        recent = [ground for ground in self._grounds if 0 < stamp - ground.stamp < _BASELINE * SECOND]
        if not recent or self._grounds[-1].stamp != stamp:
            return False
        then, now = recent[0], self._grounds[-1]
        seconds, closing = (stamp - then.stamp) / SECOND, velocity @ now.down
        variance = (
            (then.variance + now.variance) / seconds**2
            + now.down @ covariance @ now.down
            + (0.5 * ACCELERATION * seconds) ** 2
            + _ROUGHNESS**2 * (velocity @ velocity - closing**2)
        )
        miss = (then.distance - now.distance) / seconds - closing
        return bool(miss**2 > variance * gate_limit(1, self._chance))
