"""Velocity from fixed beams alone, with a verdict on each record and each beam.

It screens beams as the filter does. Where the filter has a prediction, it has its last answer and a limit on
acceleration: four beams show that one of them is wrong, and only that memory shows which.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from trn_nav.filter.innovations import agreeing
from trn_nav.geometry.rotations import Array
from trn_nav.records import SECOND, Beams
from trn_nav.sensors.beams.clearance import ACCELERATION, Clearance
from trn_nav.sensors.beams.model import checked, is_blank

Verdict = Literal[
    "good",
    "coplanar",
    "unconfirmed",
    "inconsistent",
    "against the ranges",
    "blank",
    "too few beams",
    "malformed",
]

_FEWEST = 3
_MEMORY = SECOND // 2
_CONFIRMATIONS = 3  # records in a row that must agree, since garbage passes any one check now and then
_UNKNOWN = 1e3  # m/s, the sigma of what nothing shows
_LEAST_SPREAD = 0.01  # rad, of the beams about a plane


@dataclass(frozen=True, slots=True, eq=False)
class BeamSolution:
    """The head's velocity in its own axes. It can be trusted if the verdict is "good" or "coplanar"."""

    stamp: int
    verdict: Verdict
    velocity: Array  # (3,) zero along a direction that no beam shows; NaN if there is no solution
    covariance: Array  # (3, 3) with a sigma of 1 km/s along such a direction
    used: Array  # (n,) which beams were valid and agreed


class BeamSolver:
    """The sigmas are one beam's noise in m/s and in m, and `chance` that of rejecting a good beam."""

    def __init__(self, rate_sigma: float, range_sigma: float = 0.1, chance: float = 1e-5) -> None:
        self._variance, self._chance = rate_sigma**2, chance
        self._range_sigma, self._clearance = range_sigma, Clearance()
        self._last: BeamSolution | None = None
        self._run = 0  # how many records have agreed, each with the one before

    def solve(self, record: Beams) -> BeamSolution:
        """Each velocity is least squares over that record's own beams, so its error is independent."""
        beams = checked(record)
        if beams is None:
            return _unsolved(record, "malformed")
        self._clearance = self._clearance.after(beams, self._range_sigma, self._chance)
        if beams.rate_valid.sum() < _FEWEST:
            return _unsolved(record, "too few beams")
        if is_blank(beams):
            return _unsolved(record, "blank")
        used = self._screen(beams)
        if used.sum() < _FEWEST:
            return _unsolved(record, "inconsistent")

        D = beams.directions[used]
        spreads, axes = np.linalg.eigh(D.T @ D)
        seen = spreads > len(D) * _LEAST_SPREAD**2
        weights = np.divide(1.0, spreads, out=np.zeros(3), where=seen)
        velocity = -(axes * weights) @ axes.T @ (beams.range_rates[used] @ D)
        covariance = (axes * np.where(seen, self._variance * weights, _UNKNOWN**2)) @ axes.T
        approach = self._clearance.approach(beams.stamp)
        if approach and approach.contradicts(velocity, covariance, self._chance):
            return _unsolved(record, "against the ranges")
        self._run += 1
        verdict: Verdict = (
            "unconfirmed" if self._run < _CONFIRMATIONS else "good" if seen.all() else "coplanar"
        )
        self._last = BeamSolution(record.stamp, verdict, velocity, covariance, used)
        return self._last

    def _screen(self, beams: Beams) -> Array:
        last = self._last
        if last is not None and abs(beams.stamp - last.stamp) <= _MEMORY:
            change = ACCELERATION * (beams.stamp - last.stamp) / SECOND
            used = self._agreeing(beams, last.velocity, last.covariance + change**2 * np.eye(3))
            # Only a confirmed answer may overrule a beam.
            if self._run >= _CONFIRMATIONS or np.array_equal(used, beams.rate_valid):
                return used
        self._last, self._run = None, 0
        return self._agreeing(beams, np.zeros(3), _UNKNOWN**2 * np.eye(3))

    def _agreeing(self, beams: Beams, velocity: Array, covariance: Array) -> Array:
        used = beams.rate_valid.copy()
        D = beams.directions[used]
        spread = D @ covariance @ D.T + self._variance * np.eye(len(D))
        used[used] = agreeing(beams.range_rates[used] + D @ velocity, spread, self._chance)
        return used


def _unsolved(record: Beams, verdict: Verdict) -> BeamSolution:
    unused = np.zeros(len(record.directions), bool)
    return BeamSolution(record.stamp, verdict, np.full(3, np.nan), _UNKNOWN**2 * np.eye(3), unused)
