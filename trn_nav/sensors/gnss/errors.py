"""A fix's error: a part that lasts, and white noise.

The lasting part is a first-order Gauss-Markov process of the stated covariance, so no number of fixes makes
the position surer than the receiver is, until minutes have passed. Receivers differ widely in how much white
noise they add to it, and some understate everything, so both sizes follow the innovations.
"""

from dataclasses import dataclass, field

import numpy as np

from trn_nav.filter.state import Estimate
from trn_nav.geometry import Array
from trn_nav.records import Update

LASTING = "gnss error"  # the block, in sigmas along the world's axes
_ANOTHER_KIND = 4.0  # a factor between two stated variances that shows another kind of solution
_LEAST_WHITE, _MOST = 0.02, 100.0  # of the stated variance
_LEARNING, _CLIP = 0.05, 9.0
_POOLED = np.array([[0.5, 0.5, 0.0], [0.5, 0.5, 0.0], [0.0, 0.0, 1.0]])  # east and north are alike
_BY_CHANCE = 0.2  # of the correlation between successive innovations


@dataclass(frozen=True, slots=True, eq=False)
class Sizes:
    """Factors on the stated variances along each axis."""

    white: Array = field(default_factory=lambda: np.ones(3))
    lasting: Array = field(default_factory=lambda: np.ones(3))
    last: Array = field(default_factory=lambda: np.zeros(3))  # the last innovation, in sigmas

    def noise(self, stated: Array) -> Array:
        return stated * np.sqrt(np.outer(self.white, self.white))

    def after(self, stated: Array, record: Update, least: float = _LEAST_WHITE) -> "Sizes":
        """Large innovations show white noise, and those that keep their sign a wandering error."""
        rows, now, share = len(record.innovation), np.zeros(3), np.zeros(3)
        now[:rows] = (record.innovation / np.sqrt(record.variance)).clip(-np.sqrt(_CLIP), np.sqrt(_CLIP))
        share[:rows] = ((self.white * stated.diagonal())[:rows] / record.variance).clip(0.0, 1.0)
        white = self.white * np.exp(_LEARNING * _POOLED @ (np.sqrt(share) * (now**2 - 1.0)))
        lasting = self.lasting * np.exp(_LEARNING * _POOLED @ (share * (now * self.last - _BY_CHANCE)))
        return Sizes(white.clip(least, _MOST), lasting.clip(1.0, _MOST), now)


def is_same_kind(before: Array, stated: Array) -> bool:
    """Many drivers give RTK fixed and float one status, and only the covariance tells them apart."""
    ratio = stated[:2, :2].trace() / before[:2, :2].trace()
    return bool(1.0 / _ANOTHER_KIND < ratio < _ANOTHER_KIND)


def faded(estimate: Estimate, kept: float, sizes: Sizes) -> Estimate:
    """The lasting error, once its correlation with what it was has fallen to `kept`."""
    if LASTING not in estimate.blocks:
        return estimate.with_constants(LASTING, np.ones(3))
    return estimate.faded(LASTING, kept, (1.0 - kept**2) * sizes.lasting)


def stepped(estimate: Estimate, root: Array, miss: Array) -> Estimate:
    """Admit that the lasting error has changed by about this much. `root` takes it to metres."""
    step = np.linalg.solve(root, miss)
    return estimate.inflated(estimate.span(LASTING), np.outer(step, step))
