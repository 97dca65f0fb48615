"""The gated measurement update, in Joseph form."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from trn_nav.filter.correction import correct
from trn_nav.filter.state import Estimate, symmetric
from trn_nav.geometry.rotations import Array
from trn_nav.records import Update

OUTSIDE_GATE = "outside the gate"


@dataclass(frozen=True, slots=True, eq=False)
class Measurement:
    """What a model gives: measured less predicted, the prediction's Jacobian, and the noise covariance."""

    residual: Array
    jacobian: Array
    noise: Array
    spared: Array | None = None  # rows of the error state about which nothing may be learnt


@lru_cache(maxsize=256)
def gate_limit(dof: int, chance: float) -> float:
    """The NIS that a good measurement exceeds with this chance."""
    return float(chdtri(dof, chance)) if dof else 0.0


def whitening(information: Array) -> Array:
    """W with W'W = information, and no row for a direction that carries none."""
    values, vectors = np.linalg.eigh(information)
    seen = values > max(1e-13 * values[-1], 0.0)
    return (vectors[:, seen] * np.sqrt(values[seen])).T


def update(
    estimate: Estimate, measurement: Measurement, source: str, chance: float
) -> tuple[Estimate, Update]:
    """Fuse a measurement if it passes the chi-square gate. `chance` 0 opens the gate."""
    residual, H, R = measurement.residual, measurement.jacobian, measurement.noise
    cross = estimate.covariance @ H.T
    S = H @ cross + R
    limit = gate_limit(len(residual), chance)
    try:
        weight = np.linalg.inv(S)
        nis = float(residual @ weight @ residual)
    except np.linalg.LinAlgError:
        nis = np.nan
    reason = "not finite" if not np.isfinite(nis) else OUTSIDE_GATE if nis > limit else ""
    record = Update(estimate.stamp, source, residual, S.diagonal().copy(), nis, limit, not reason, reason)
    if reason:
        return estimate, record
    gain = cross @ weight
    if (spared := measurement.spared) is not None:  # Schmidt's form; Joseph's holds for any gain
        tied = estimate.covariance @ spared.T
        gain = gain - tied @ np.linalg.solve(spared @ tied, spared @ gain)
    corrected, reset = correct(estimate, gain @ residual)
    kept, gain = reset - reset @ gain @ H, reset @ gain
    covariance = symmetric(kept @ estimate.covariance @ kept.T + gain @ R @ gain.T)
    return replace(corrected, covariance=covariance), record
