"""The gated measurement update, in Joseph form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from trn_nav.filter.correction import correct
from trn_nav.filter.state import FIXED_SIZE, Constants, Estimate, Innovation, symmetric
from trn_nav.filter.unaligned import TURN, given_turn, is_searching, weighed
from trn_nav.geometry.rotations import Array
from trn_nav.records import Update

OUTSIDE_GATE = "outside the gate"
_MOST_ITERATIONS = 10
_UNTURNED = 1e-4  # information on an unknown heading, in one measurement, that counts as none
_LINEAR_ENOUGH = 0.05  # standard deviations of the noise


@dataclass(frozen=True, slots=True, eq=False)
class Measurement:
    """What a model gives: measured less predicted, the prediction's Jacobian, and the noise covariance."""

    residual: Array
    jacobian: Array
    noise: Array


@lru_cache(maxsize=256)
def gate_limit(dof: int, chance: float) -> float:
    """The NIS that a good measurement exceeds with this chance."""
    return float(chdtri(dof, chance)) if dof else 0.0


def whitening(information: Array) -> Array:
    """W with W'W = information, and no row for a direction that carries none."""
    values, vectors = np.linalg.eigh(information)
    seen = values > max(1e-13 * values[-1], 0.0)
    return (vectors[:, seen] * np.sqrt(values[seen])).T


def inflate_information(information: Array, covariance: Array) -> Array:
    """Information, which may be singular, after an error with this covariance has been added."""
    return np.linalg.solve(np.eye(len(information)) + information @ covariance, information)


def update(
    estimate: Estimate,
    measurement: Measurement,
    source: str,
    chance: float,
    spared: Array | None = None,
    held: str = "",
) -> tuple[Estimate, Update]:
    """Fuse a measurement if it passes the chi-square gate. `chance` 0 opens the gate.

    `spared` is the Jacobian of quantities that are only considered, as in Schmidt's filter: their estimate
    and their variance stay as they are. `held` names a block that this update alone only considers.
    """
    gain, record = _weigh(estimate, measurement, source, chance)
    if held:
        gain[estimate.span(held)] = 0.0
    if spared is not None and len(spared):
        cross = given_turn(estimate) @ spared.T
        gain = _unconsidered(estimate, gain - cross @ np.linalg.solve(spared @ cross, spared @ gain))
    return _apply(estimate, measurement, gain) if record.fused else estimate, record


def iterated_update(
    estimate: Estimate, model: Callable[[Estimate], Measurement], source: str, chance: float
) -> tuple[Estimate, Update]:
    """The same for a model that is far from linear over the prior: it is linearised again at each answer.

    A correction that leaves the model as it was predicted to be costs one more call of `model`.
    """
    measurement = model(estimate)
    gain, record = _weigh(estimate, measurement, source, chance)
    for _ in range(_MOST_ITERATIONS):
        if not np.isfinite(record.nis):
            break
        error = gain @ measurement.residual
        trial, transport = correct(estimate, error)
        again = model(trial)
        surprise = again.residual - (measurement.residual - measurement.jacobian @ error)
        if (surprise**2 < _LINEAR_ENOUGH**2 * again.noise.diagonal()).all():
            break
        jacobian = again.jacobian @ transport
        measurement = Measurement(again.residual + jacobian @ error, jacobian, again.noise)
        gain, record = _weigh(estimate, measurement, source, chance)
    return _apply(estimate, measurement, gain) if record.fused else estimate, record


def with_gain(estimate: Estimate, measurement: Measurement, gain: Array) -> Estimate:
    """Fuse a measurement with the caller's gain, and no gate."""
    return _apply(estimate, measurement, _unconsidered(estimate, gain))


def gate(residual: Array, spread: Array, chance: float) -> tuple[Array, float, str]:
    """The chi-square test of an innovation of covariance `spread`: its weight, NIS, and why it fails."""
    try:
        weight = np.linalg.inv(spread)
    except np.linalg.LinAlgError:
        weight = np.full_like(spread, np.nan)
    nis = float(residual @ weight @ residual)
    failed = OUTSIDE_GATE if nis > gate_limit(len(residual), chance) else ""
    return weight, nis, failed if np.isfinite(nis) else "not finite"


def _weigh(estimate: Estimate, measurement: Measurement, source: str, chance: float) -> tuple[Array, Update]:
    """The gain, and the gate's verdict."""
    residual, cross = measurement.residual, estimate.covariance @ measurement.jacobian.T
    S = measurement.jacobian @ cross + measurement.noise
    (weight, nis, reason), limit = gate(residual, S, chance), gate_limit(len(residual), chance)
    record = Update(estimate.stamp, source, residual, S.diagonal().copy(), nis, limit, not reason, reason)
    if is_searching(estimate):
        cross = given_turn(estimate) @ measurement.jacobian.T
        weight = gate(residual, measurement.jacobian @ cross + measurement.noise, chance)[0]
    return _unconsidered(estimate, cross @ weight), record


def _unconsidered(estimate: Estimate, gain: Array) -> Array:
    """Zero the rows of the blocks that are only considered, in place. Joseph's form holds for any gain."""
    start = FIXED_SIZE
    for block in estimate.blocks.values():
        if isinstance(block, Constants) and block.considered:
            gain[start : start + block.size] = 0.0
        start += block.size
    return gain


def _apply(estimate: Estimate, measurement: Measurement, gain: Array) -> Estimate:
    corrected, reset = correct(estimate, gain @ measurement.residual)
    gain = reset @ gain
    kept = reset - gain @ measurement.jacobian
    covariance = kept @ estimate.covariance @ kept.T + gain @ measurement.noise @ gain.T
    smoothed = True
    if is_searching(estimate) and gain.any():
        evidence = weighed(estimate, measurement.residual, measurement.jacobian, measurement.noise)[0]
        corrected = corrected.noted(TURN, evidence)
        # What a measurement says of the turn reaches the smoother once, when that is found.
        gained = (evidence.information - estimate.notes[TURN].information).trace()
        smoothed = gained < _UNTURNED
    if (steps := estimate.steps) is not None:
        steps += (_innovation(estimate, measurement), reset) if smoothed else (kept,)
    return replace(corrected, covariance=symmetric(covariance), steps=steps)


def _innovation(estimate: Estimate, measurement: Measurement) -> Innovation:
    cross = estimate.covariance @ measurement.jacobian.T
    values, vectors = np.linalg.eigh(measurement.jacobian @ cross + measurement.noise)
    whiten = vectors[:, values > 0.0] / np.sqrt(values[values > 0.0])
    root = whiten.T @ measurement.jacobian
    return Innovation(measurement.residual @ whiten @ root, root, cross @ whiten)
