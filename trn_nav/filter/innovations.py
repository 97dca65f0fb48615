"""What innovations show: a sensor's true noise, and the rows that are faulty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trn_nav.filter.update import gate_limit
from trn_nav.geometry.rotations import Array

WINDOW = 20  # measurements
_MOST_SURPRISE = 9.0  # of the present factor: one wild measurement counts for little


@dataclass(frozen=True, slots=True)
class NoiseWindow:
    """Noise over a sliding window: Aghili's eq. 33, as one factor on a stated covariance.

    The residual form, R = mean(e e') + H P H' with e and P taken after the update, cannot go negative as the
    innovation form can. One factor serves where a matrix cannot: the directions that a fit sees come and go.
    It never changes, so it can be kept in an estimate's notes and be rewound with them.
    """

    samples: tuple[float, ...] = (1.0,) * WINDOW
    last: tuple[float, ...] = ()  # the whitened innovation that it was last `taught`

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

    def taught(self, innovation: Array, variance: Array, noise: Array) -> NoiseWindow:
        """The same from an Update's rows, and the variances of their `noise`, which hold the present factor.

        A miss that repeats is no noise, and must not open the gate to itself: only the change counts.
        """
        stated = noise / self.factor
        innovation, predicted = innovation / np.sqrt(stated), (variance - noise).clip(0.0) / stated
        change = innovation
        if len(self.last) == len(innovation):
            change = (innovation - np.array(self.last)) * 0.5**0.5
        window = self.after(change, np.diag(predicted))
        return NoiseWindow(window.samples, tuple(innovation.tolist()))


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
