"""When the beams overrule the filter. Their range rates and their ranges each keep a dispute with it.

One beam that stays outside the gate is a faulty beam. The filter is in question only if most beams miss, or
if a beam misses whose first reading was taken on trust: that reading may have been garbage.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trn_nav.filter.recovery import Blame, Dispute, Patience, recover, recover_place
from trn_nav.filter.state import ATTITUDE, VELOCITY, Estimate
from trn_nav.filter.update import Measurement
from trn_nav.geometry import Array
from trn_nav.records import Inflation

_PROVEN = 4  # times that a row taken on trust must be fused again
_ON_TRUST, _ESTABLISHED = Patience(3, alike=False), Patience(50, unaided=True)
_HEIGHT_AND_TILT = [2, ATTITUDE.start, ATTITUDE.start + 1]


@dataclass(frozen=True, slots=True, eq=False)
class Standing:
    """Of the range rates, or of the ranges."""

    dispute: Dispute
    unproven: Array  # for each beam, how many more times it must be fused

    def after(
        self, estimate: Estimate, rows: Measurement, usable: Array, kept: Array, trusted: Array
    ) -> tuple[Standing, bool]:
        """With one more record's verdicts, and whether the filter is now to blame."""
        missed = usable & ~kept
        doubted = bool(self.unproven[missed].any())
        unproven = np.where(trusted, _PROVEN, (self.unproven - kept).clip(0))
        if not doubted and 2 * missed.sum() <= usable.sum():
            return Standing(
                self.dispute.fused(estimate.stamp) if kept.any() else self.dispute, unproven
            ), False
        miss = np.where(usable, rows.residual, 0.0)
        along = miss @ rows.jacobian / np.linalg.norm(miss)
        dispute = self.dispute.rejected(miss, float(along @ estimate.covariance @ along))
        return Standing(dispute, unproven), dispute.blame(
            _ON_TRUST if doubted else _ESTABLISHED
        ) is Blame.FILTER


def review(
    estimate: Estimate, source: str, whole: Measurement, usable: Array, kept: Array, trusted: Array
) -> tuple[Estimate, list[Inflation]]:
    """Take note of which rows passed the gate, and which of them only because the prior was wide."""
    count, standings, inflations = len(kept) // 2, [], []
    fresh = Standing(Dispute(estimate.stamp), np.zeros(count, int))
    before = estimate.notes.get(f"{source} standing", (fresh, fresh))
    for standing, part, admit in zip(
        before, (slice(count), slice(count, None)), (_speed, _height), strict=True
    ):
        rows = Measurement(whole.residual[part], whole.jacobian[part], whole.noise[part, part])
        standing = standing if len(standing.unproven) == count else fresh
        standing, overruled = standing.after(estimate, rows, usable[part], kept[part], trusted[part])
        if overruled:
            valid = usable[part]
            estimate, inflation = admit(
                estimate, source, standing.dispute.agreed, rows.residual[valid], rows.jacobian[valid]
            )
            inflations.append(inflation)
        standings.append(fresh if overruled else standing)
    return estimate.noted(f"{source} standing", tuple(standings)), inflations


def _speed(estimate: Estimate, source: str, since: int, miss: Array, H: Array) -> tuple[Estimate, Inflation]:
    return recover(estimate, source, since, velocity=np.linalg.lstsq(H[:, VELOCITY], miss, rcond=0.01)[0])


def _height(
    estimate: Estimate, source: str, _since: int, miss: Array, H: Array
) -> tuple[Estimate, Inflation]:
    height, *tilt = np.linalg.lstsq(H[:, _HEIGHT_AND_TILT], miss, rcond=1e-6)[0]
    return recover_place(estimate, source, None, np.array([0.0, 0.0, height]), np.array([*tilt, 0.0]))
