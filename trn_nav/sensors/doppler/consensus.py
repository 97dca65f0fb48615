"""The robust start: a motion on which many of a sample of returns agree, and how noisy those are.

Exact fits to fixed triples are ranked by a quantile of their residuals, the best is refitted to the returns
below that quantile (least trimmed squares), and that core then takes in every return that its own noise
explains.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.sensors.doppler.equations import MOTION, RESIDUAL, VELOCITY, loose_prior

# With half of the returns bad, all of these triples miss the good half in three clouds of a million.
_TRIPLES = np.random.default_rng(0).random((96, 3))
# An object's returns are neighbours in the cloud, so these triples find it however small its share.
_NEIGHBOURS = (np.arange(24)[:, None] / 24.0 + 0.15 * _TRIPLES[:24]) % 1.0
_CORE_SHARE, _SMALL_CORE = 0.2, 32  # the core is this share; but half, where that is under so many returns
_TRIMMINGS, _MOST_GROWINGS = 2, 12
_GATE = 3.5  # sigmas
_FEW = 5.0  # degrees of freedom, at which the gate is four times as wide
_JOINT_VARIANCE = 2.0  # the most that a joint fit may leave, against separate ones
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
    members: Array  # whether each return agrees
    variance: float  # of one return
    covariance: Array  # (3, 3) of the velocity
    nearest: float = 0.0  # m. Nearer returns agree within the gate, but hide a second motion.
    bias: float = 0.0  # m/s, the sigma of what that motion may still add


def quantum(rates: Array) -> float:
    """The step between these range rates if they repeat and lie on a grid; else 0."""
    gaps = np.diff(np.unique(rates))
    if not 0 < len(gaps) < len(rates) - 2:
        return 0.0
    steps = gaps / gaps.min()
    return float(gaps.min()) if np.abs(steps - steps.round()).max() < 0.05 else 0.0


def find_consensus(equations: Array, guesses: Array, noise: Noise) -> Consensus:
    """`equations` are written about zero motion. `guesses` are more velocities to try, and get no favour."""
    rows, rates = equations[MOTION].T, equations[RESIDUAL]
    core = min(len(rates) // 2 + 2, max(round(_CORE_SHARE * len(rates)), _SMALL_CORE))
    trimmed = _trimmed_variance(min(core / len(rates), 0.5))
    motion = np.concatenate((_best_velocity(rows[:, VELOCITY], rates, guesses, core), np.zeros(3)))
    errors = np.abs(rates - rows @ motion)
    for _ in range(_TRIMMINGS):
        members = errors <= np.partition(errors, core - 1)[core - 1]
        variance = noise.variance(float(np.sum(errors[members] ** 2)) / trimmed, core - 3)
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
    return Consensus(
        motion, gate, leverage * members, members, variance, variance * inverse[VELOCITY, VELOCITY]
    )


def joined(equations: Array, one: Consensus, other: Consensus) -> Consensus | None:
    """One motion for both groups of returns, if it fits each about as well as its own does.

    Under braking, two patches of the world that the sweep passes at different times are found apart.
    """
    rows, rates, members = equations[MOTION].T, equations[RESIDUAL], one.members | other.members
    variance = max(one.variance, other.variance)
    motion, inverse = _refit(rows[members], rates[members], one.motion, variance)
    squares = (rates - rows @ motion) ** 2
    if max(squares[one.members].mean(), squares[other.members].mean()) > _JOINT_VARIANCE * variance:
        return None
    leverage = np.einsum("ij,ij->i", rows @ inverse, rows) * members
    covariance = variance * inverse[VELOCITY, VELOCITY]
    return Consensus(motion, max(one.gate, other.gate), leverage, members, variance, covariance)


def _trimmed_variance(share: float) -> float:
    """The variance of this share of a normal sample that lies nearest its mean, against the whole's."""
    edge = NormalDist().inv_cdf(0.5 + 0.5 * share)
    return 1.0 - 2.0 * edge * math.exp(-0.5 * edge**2) / (math.sqrt(2.0 * math.pi) * share)


def _best_velocity(rows: Array, rates: Array, guesses: Array, core: int) -> Array:
    triples = (np.concatenate((_TRIPLES, _NEIGHBOURS)) * len(rates)).astype(np.intp)
    A = rows[triples]
    # The small ridge gives a coplanar triple the shortest velocity that fits it.
    exact = np.linalg.solve(A.swapaxes(1, 2) @ A + 1e-7 * np.eye(3), A.swapaxes(1, 2) @ rates[triples, None])
    velocities = np.concatenate((exact[:, :, 0], guesses))
    errors = np.abs(velocities @ rows.T - rates).astype(np.float32)
    return velocities[np.partition(errors, core - 1)[:, core - 1].argmin()]


def _refit(rows: Array, rates: Array, motion: Array, variance: float) -> tuple[Array, Array]:
    """The least-squares motion, and the inverse of its normal matrix."""
    inverse = np.linalg.inv(rows.T @ rows + loose_prior(motion[VELOCITY], variance, len(rows)))
    return inverse @ (rates @ rows), inverse
