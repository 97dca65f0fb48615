"""The distance to the plane through the beams' spots, which turning the head does not change.

The ground must come nearer as fast as the head closes. That catches range rates that are wrong together and
so agree, as when they all saturate.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trn_nav.filter.update import gate_limit
from trn_nav.geometry.rotations import Array
from trn_nav.records import SECOND, Beams

ACCELERATION = 10.0  # m/s^2, one sigma

_BASELINE = 0.35  # s, the longest over which the approach is measured, unless records are further apart
_LONGEST = 1.1  # s, even then
_ROUGHNESS = 0.1  # the sigma of the ground's slope against the plane through the beams' spots
_RELIEF = 0.03  # of their ranges, by which the spots may lie off one plane
_HIDDEN = 3.0  # A change that shows as misfit may hide so many times as much in the plane's distance.
_MOST_PLANES = 64


class _Plane(NamedTuple):
    stamp: int
    down: Array  # its normal
    distance: float
    variance: float
    misfit: Array  # of each beam's range from it; zero for one that has none


class Approach(NamedTuple):
    """How fast the ranges say that the ground comes nearer."""

    down: Array  # in the head's axes
    speed: float
    variance: float

    def contradicts(self, velocity: Array, covariance: Array, chance: float) -> bool:
        closing = velocity @ self.down
        variance = self.variance + self.down @ covariance @ self.down
        variance += _ROUGHNESS**2 * (velocity @ velocity - closing**2)
        return bool((self.speed - closing) ** 2 > variance * gate_limit(1, chance))


@dataclass(frozen=True, slots=True, eq=False)
class Clearance:
    planes: tuple[_Plane, ...] = ()

    def after(self, beams: Beams, range_sigma: float, chance: float) -> Clearance:
        """With a checked record. Ranges that fix no plane, or lie on none, are left out."""
        D, ranges = beams.directions[beams.range_valid], beams.ranges[beams.range_valid]
        # On the plane, 1 / range is the beam's direction times down / distance.
        rows = D * ranges[:, None] ** 2
        plane, squares, rank, _ = np.linalg.lstsq(rows, ranges, rcond=1e-3)
        if rank < 3:
            return self
        if (
            squares.sum()
            > range_sigma**2 * gate_limit(len(ranges) - 3, chance) + (_RELIEF * ranges.min()) ** 2
        ):
            return self
        misfit = np.zeros(len(beams.ranges))
        misfit[beams.range_valid] = ranges - rows @ plane
        distance = 1.0 / float(np.linalg.norm(plane))
        variance = range_sigma**2 * distance**6 * float(plane @ np.linalg.solve(rows.T @ rows, plane))
        newest = _Plane(beams.stamp, plane * distance, distance, variance, misfit)
        return Clearance((*self.planes[1 - _MOST_PLANES :], newest))

    def approach(self, stamp: int) -> Approach | None:
        """At the record last taken. None where the ranges cannot tell."""
        earlier = [plane for plane in self.planes if 0 < stamp - plane.stamp < _LONGEST * SECOND]
        if not earlier or self.planes[-1].stamp != stamp:
            return None
        then = next((plane for plane in earlier if stamp - plane.stamp < _BASELINE * SECOND), earlier[-1])
        now, seconds = self.planes[-1], (stamp - then.stamp) / SECOND
        if len(then.misfit) != len(now.misfit):
            return None
        change = _HIDDEN**2 * float(np.sum((now.misfit - then.misfit) ** 2))
        variance = (then.variance + now.variance + change) / seconds**2 + (0.5 * ACCELERATION * seconds) ** 2
        return Approach(now.down, (then.distance - now.distance) / seconds, variance)
