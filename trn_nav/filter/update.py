"""The gated measurement update, in Joseph form."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter.chi_square import gate_limit as gate_limit
from trn_nav.filter.correction import correct
from trn_nav.filter.mean import AT_GYRO_BIAS, replace_errors
from trn_nav.filter.state import Estimate, Innovation
from trn_nav.filter.unaligned import TURN, given_turn, is_searching, weighed
from trn_nav.geometry.eigen import eigen
from trn_nav.geometry.matrices import (
    add_product,
    copied,
    dense,
    inverse,
    product,
    symmetric_product,
    transpose,
)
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

    def arrays(self) -> tuple[Array, Array, Array]:
        """As kernels take them."""
        return dense(self.residual), dense(self.jacobian), dense(self.noise)


@kernel
def _root(information: Array) -> Array:
    (values, vectors), unseen = eigen(information), 0
    for value in values:
        unseen += not value > max(1e-13 * values[-1], 0.0)
    root = np.empty((len(values) - unseen, len(values)))
    for i in range(len(root)):
        for j in range(len(values)):
            root[i, j] = math.sqrt(values[unseen + i]) * vectors[unseen + i, j]
    return root


def whitening(information: Array) -> Array:
    """W with W'W = information, and no row for a direction that carries none."""
    return _root(dense(information))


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
    weight, nis = _normalise(dense(residual), dense(spread))
    return weight, nis, _fault(nis, gate_limit(len(residual), chance))


def _fault(nis: float, limit: float) -> str:
    return "not finite" if not math.isfinite(nis) else OUTSIDE_GATE if nis > limit else ""


@kernel
def _normalise(residual: Array, spread: Array) -> tuple[Array, float]:
    weight, nis = inverse(spread), 0.0
    for i in range(len(residual)):
        for j in range(len(residual)):
            nis += residual[i] * weight[i, j] * residual[j]
    return weight, nis


@kernel
def _gain(P: Array, residual: Array, H: Array, R: Array, estimated: Array) -> tuple[Array, Array, float]:
    """The gain's transpose, the diagonal of the innovation's covariance, and the NIS."""
    cross, variances = product(H, P), np.empty(len(H))
    spread = symmetric_product(H, cross)
    for i in range(len(H)):
        for j in range(len(H)):
            spread[i, j] += R[i, j]
        variances[i] = spread[i, i]
        for j in range(len(P)):
            cross[i, j] *= estimated[j]
    weight, nis = _normalise(residual, spread)
    return product(weight, cross), variances, nis


def _weigh(estimate: Estimate, measurement: Measurement, source: str, chance: float) -> tuple[Array, Update]:
    """The gain, and the gate's verdict."""
    inputs = (*measurement.arrays(), estimate.layout.estimated)
    (gain, variances, nis), limit = (
        _gain(dense(estimate.covariance), *inputs),
        gate_limit(len(inputs[0]), chance),
    )
    if is_searching(estimate):
        gain = _gain(dense(given_turn(estimate)), *inputs)[0]
    fault = _fault(nis, limit)
    return gain.T, Update(
        estimate.stamp, source, measurement.residual, variances, nis, limit, not fault, fault
    )


def _unconsidered(estimate: Estimate, gain: Array) -> Array:
    """With no rows for the blocks that are only considered. Joseph's form holds for any gain."""
    return gain * estimate.layout.estimated[:, None]


@kernel
def _joseph(P: Array, H: Array, R: Array, gain: Array, reset: Array, clones: Array) -> Array:
    """(I - K H) P (I - K H)' + K R K', and then the attitude reset. `gain` is K'.

    The two sides are taken in turn, so that the second takes out what the first has lost to rounding.
    """
    covariance = copied(P)
    add_product(covariance, -1.0, transpose(product(H, P)), gain)
    excess = product(H, covariance)
    add_product(excess, -1.0, R, gain)
    add_product(covariance, -1.0, transpose(gain), excess)
    for i in range(len(P)):
        for j in range(i):
            covariance[i, j] = covariance[j, i] = 0.5 * (covariance[i, j] + covariance[j, i])
    # Each clone's rows hang on the body's errors and its own, and the body's on none but its own.
    for n in range(len(clones) + 1):
        first, count = (clones[n], 6) if n < len(clones) else (0, AT_GYRO_BIAS)
        replace_errors(covariance, first, reset[first : first + count])
    return covariance


def _apply(estimate: Estimate, measurement: Measurement, gain: Array) -> Estimate:
    residual, H, R = measurement.arrays()
    corrected, reset = correct(estimate, gain.dot(residual))
    covariance = _joseph(dense(estimate.covariance), H, R, dense(gain.T), reset, estimate.layout.clone_starts)
    smoothed = True
    if is_searching(estimate) and gain.any():
        evidence = weighed(estimate, residual, H, R)[0]
        corrected = corrected.noted(TURN, evidence)
        # What a measurement says of the turn reaches the smoother once, when that is found.
        gained = (evidence.information - estimate.notes[TURN].information).trace()
        smoothed = gained < _UNTURNED
    if (steps := estimate.steps) is not None:
        steps += (_innovation(estimate, measurement), reset) if smoothed else (reset - reset @ gain @ H,)
    return corrected.changed(covariance=covariance, steps=steps)


def _innovation(estimate: Estimate, measurement: Measurement) -> Innovation:
    cross = estimate.covariance @ measurement.jacobian.T
    values, vectors = np.linalg.eigh(measurement.jacobian @ cross + measurement.noise)
    whiten = vectors[:, values > 0.0] / np.sqrt(values[values > 0.0])
    root = whiten.T @ measurement.jacobian
    return Innovation(measurement.residual @ whiten @ root, root, cross @ whiten)
