"""The robust start: the motion on which most of a sample of returns agree, and how noisy those are.

Exact fits to fixed triples are ranked by their median residual, the best is refitted to its better half
(least trimmed squares), and that half then takes in every return that its own noise explains.
"""

import math
from dataclasses import dataclass

import numpy as np

from trn_nav.frontends.doppler.equations import MOTION, RESIDUAL, VELOCITY, loose_prior
from trn_nav.geometry.rotations import Array

# With half of the returns bad, all of these triples miss the good half in three clouds of a million.
_TRIPLES = np.random.default_rng(0).random((96, 3))
_TRIMMINGS, _MOST_GROWINGS = 2, 8
_GATE = 3.5  # sigmas
_FEW = 5.0  # degrees of freedom, at which the gate is four times as wide
_HALF_VARIANCE = 0.143  # of the smaller half of a normal sample, against the whole
_FINEST_NOISE = 1e-3  # m/s


@dataclass(frozen=True, slots=True)
class Noise:
    """What earlier clouds say of one return's noise."""

    squares: float = 0.0  # the sum of squared residuals
    freedom: float = 0.0  # and their degrees of freedom
    step: float = 0.0  # m/s, between the values that a quantised sensor can give

    def variance(self, squares: float, freedom: float) -> float:
        """Pooled with one more cloud's residuals, which may all be zero where the sensor is quantised."""
        pooled = (self.squares + squares) / max(self.freedom + freedom, 1.0)
        return max(pooled, self.step**2 / 12.0, _FINEST_NOISE**2)


@dataclass(frozen=True, slots=True, eq=False)
class Consensus:
    motion: Array  # (6,)
    gate: float  # m/s, the largest residual of a return that agrees
    leverage: Array  # how far each return decides its own fitted value, from 0 to 1


def quantum(rates: Array) -> float:
    """The step between these range rates if they repeat and lie on a grid; else 0."""
    gaps = np.diff(np.unique(rates))
    if not 0 < len(gaps) < len(rates) - 2:
        return 0.0
    steps = gaps / gaps.min()
    return float(gaps.min()) if np.abs(steps - steps.round()).max() < 0.05 else 0.0


def find_consensus(equations: Array, guess: Array, noise: Noise) -> Consensus:
    """`equations` are written about zero motion. `guess` is one more velocity to try, and gets no favour."""
    rows, rates = equations[MOTION].T, equations[RESIDUAL]
    half = len(rates) // 2 + 2
    motion = np.concatenate((_best_velocity(rows[:, VELOCITY], rates, guess, half), np.zeros(3)))
    errors = np.abs(rates - rows @ motion)
    for _ in range(_TRIMMINGS):
        members = errors <= np.partition(errors, half - 1)[half - 1]
        variance = noise.variance(float(np.sum(errors[members] ** 2)) / _HALF_VARIANCE, half - 3)
        motion, inverse = _refit(rows[members], rates[members], motion, variance)
        errors = np.abs(rates - rows @ motion)

    for growing in range(_MOST_GROWINGS):
        leverage = np.einsum("ij,ij->i", rows @ inverse, rows)
        freedom = max(float(members.sum() - leverage[members].sum()), 1.0)
        variance = noise.variance(float(np.sum(errors[members] ** 2)), freedom)
        # A noise from few residuals may be too small, the more so as they were picked for being small.
        gate = _GATE * math.sqrt(variance) * (1.0 + _FEW / (freedom + noise.freedom)) ** 2
        agreeing = errors <= gate
        if not agreeing.any() or (growing and np.array_equal(agreeing, members)):
            break
        members = agreeing
        motion, inverse = _refit(rows[members], rates[members], motion, variance)
        errors = np.abs(rates - rows @ motion)
    return Consensus(motion, gate, leverage * members)


def _best_velocity(rows: Array, rates: Array, guess: Array, half: int) -> Array:
    triples = (_TRIPLES * len(rates)).astype(np.intp)
    A = rows[triples]
    # The small ridge gives a coplanar triple the shortest velocity that fits it.
    exact = np.linalg.solve(A.swapaxes(1, 2) @ A + 1e-7 * np.eye(3), A.swapaxes(1, 2) @ rates[triples, None])
    velocities = np.concatenate((exact[:, :, 0], guess[None]))
    errors = np.abs(velocities @ rows.T - rates).astype(np.float32)
    return velocities[np.partition(errors, half - 1)[:, half - 1].argmin()]


def _refit(rows: Array, rates: Array, motion: Array, variance: float) -> tuple[Array, Array]:
    """The least-squares motion, and the inverse of its normal matrix."""
    inverse = np.linalg.inv(rows.T @ rows + loose_prior(motion[VELOCITY], variance, len(rows)))
    return inverse @ (rates @ rows), inverse
