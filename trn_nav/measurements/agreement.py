"""Which rows of a measurement agree with a prediction and with each other."""

import numpy as np

from trn_nav.filter.update import gate_limit
from trn_nav.geometry.rotations import Array

_CLEARLY_WORSE = 9.0  # in NIS: odds of about a hundred to one


def agreeing(residual: Array, covariance: Array, chance: float) -> Array:
    """A mask of the rows to keep, given the covariance of the residuals.

    Each row is gated by itself, and then against what the others predict for it, which finds a fault that a
    wide prior hides. Where several rows could be to blame, as any of four beams can, they all go.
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
