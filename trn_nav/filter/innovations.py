"""What innovations show: a sensor's true noise, and the rows that are faulty."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from trn_nav.filter.update import gate_limit
from trn_nav.geometry.rotations import Array

WINDOW = 20  # measurements
_MOST_SURPRISE = 9.0  # of the present factor: one wild measurement counts for little
_MOST_AT_FIRST = 1000.0  # the same while the stated noise is unproven
_SHORT = 5.0  # of the present factor


@dataclass(frozen=True, slots=True)
class NoiseWindow:
    """Noise over a sliding window: Aghili's eq. 33, as one factor on a stated covariance.

    The residual form, R = mean(e e') + H P H' with e and P taken after the update, cannot go negative as the
    innovation form can. One factor serves where a matrix cannot: the directions that a fit sees come and go.
    It never changes, so it can be kept in an estimate's notes and be rewound with them.
    """

    samples: tuple[float, ...] = (1.0,) * WINDOW
    last: tuple[float, ...] = ()  # the last whitened innovation that was fused
    missed: tuple[tuple[float, ...], ...] = ()  # the last few since then that were rejected
    fused: int = 0

    @property
    def factor(self) -> float:
        """By which to multiply the stated covariance. Its floor is one."""
        return max(sum(self.samples) / len(self.samples), 1.0)

    def after(self, innovation: Array, predicted: Array) -> NoiseWindow:
        """Take in an innovation and its H P H', both whitened by the stated covariance."""
        factor, rows = self.factor, len(innovation)
        left = factor * np.linalg.inv(predicted + factor * np.eye(rows))  # R S^-1
        residual = left @ innovation
        sample = float(residual @ residual + factor * (rows - np.trace(left))) / rows
        return NoiseWindow((*self.samples[1:], min(sample, _MOST_SURPRISE * factor)))

    def taught(self, innovation: Array, variance: Array, noise: Array, fused: bool) -> NoiseWindow:
        """The same from an Update's rows, and the variances of their `noise`, which hold the present factor.

        A miss that repeats is no noise, and must not open the gate to itself: only the change counts. Those
        that are rejected count by their second difference, and only where the noise falls short of that.
        """
        factor = self.factor
        now, predicted = innovation * np.sqrt(factor / noise), factor * (variance / noise - 1.0).clip(0.0)
        row = tuple(now.tolist())
        if fused:
            change = (now - np.array(self.last)) * 0.5**0.5 if len(self.last) == len(row) else now
            return NoiseWindow(self.after(change, np.diag(predicted)).samples, row, (), self.fused + 1)
        missed, samples = (*(each for each in self.missed[-2:] if len(each) == len(row)), row), self.samples
        if len(missed) == 3 and (sample := np.mean(np.diff(missed, 2, axis=0) ** 2) / 6.0) > _SHORT * factor:
            most = _MOST_SURPRISE if self.fused >= WINDOW else _MOST_AT_FIRST
            samples = (*samples[1:], min(float(sample), most * factor))
        return replace(self, samples=samples, missed=missed)

    def overruled(self) -> NoiseWindow:
        """After the filter has given way, earlier innovations are nothing to compare with."""
        return replace(self, last=(), missed=())


_CLEARLY_WORSE = 9.0  # in NIS: odds of about a hundred to one


def agreeing(residual: Array, covariance: Array, chance: float) -> Array:
    """A mask of the rows to keep, given the covariance of the residuals.

    Each row is gated by itself, and then against what the others predict for it, which finds a fault that a
    wide prior hides. Where several rows could be to blame, as with four rows for three unknowns, they all go.
    """
    limit = gate_limit(1, chance)
    kept = residual**2 <= limit * covariance.diagonal()
    while kept.any():
        weight = np.linalg.inv(covariance[np.ix_(kept, kept)])
        blame = (weight @ residual[kept]) ** 2 / weight.diagonal()
        if not blame.max() > limit:
            break
        kept[kept] = blame < blame.max() - _CLEARLY_WORSE
    return kept
