"""What a set of matches says about a pose, and in which directions it says nothing."""

import math
from dataclasses import dataclass

import numpy as np

from trn_nav.compiled import kernel, summing_kernel
from trn_nav.frontends.registration.voxel_map import (
    ARM,
    JACOBIAN,
    MATCH_WIDTH,
    NEWNESS,
    NOISE,
    RESIDUAL,
    VARIANCE,
)
from trn_nav.geometry.rotations import Array

_KERNEL_WIDTH = 3.0  # standard deviations
_LEAST_SLOPE = 0.01  # rad: no normal is believed to be better
_SEEN = 4.0  # how many times the normals' noise a direction's information must be
_BLOCK = 112  # matches that are summed together, which fit the first-level cache
_TRUST, _WEIGHT, _OLD_WEIGHT, _ONE = range(MATCH_WIDTH, MATCH_WIDTH + 4)


@dataclass(frozen=True, slots=True, eq=False)
class Evidence:
    step: Array  # (6,) the Gauss-Newton step, with no part in a blind direction
    root: Array  # (seen, 6) whose square is the Hessian without its blind directions
    inverse: Array  # (6, seen) the right inverse of root that moves the points least
    older: Array  # (6, 6) the part of the Hessian that is not owed to the map's newest scan
    inliers: float  # how many points fit, softly counted
    misfit: float  # their mean squared residual, in their own variances


@summing_kernel
def _dot(block: Array, weight: int, a: int, b: int) -> float:
    total = 0.0
    for n in range(block.shape[1]):
        total += block[weight, n] * block[a, n] * block[b, n]
    return total


@kernel
def _weighted(matches: Array, doubt: float) -> Array:
    """The matches turned on their side, with rows added below them."""
    block = np.empty((_ONE + 1, len(matches)))
    for n in range(len(matches)):
        for column in range(MATCH_WIDTH):
            block[column, n] = matches[n, column]
    for n in range(len(matches)):
        precision = 1.0 / (block[VARIANCE, n] + doubt * doubt)
        trust = 1.0 / (1.0 + block[RESIDUAL, n] ** 2 * precision / _KERNEL_WIDTH**2) ** 2  # Geman-McClure
        block[_TRUST, n], block[_WEIGHT, n], block[_ONE, n] = trust, trust * precision, 1.0
        block[_OLD_WEIGHT, n] = trust * precision * (1.0 - block[NEWNESS, n])
    return block


@kernel
def _sums(matches: Array, doubt: float) -> tuple[Array, Array, float, float]:
    """The Hessian, its older part, its share of noise and the points' inertia; the gradient; two scores."""
    sums, gradient, moments = np.zeros((4, 6, 6)), np.zeros(6), np.zeros((4, 4))
    inliers = misfit = 0.0
    for first in range(0, len(matches), _BLOCK):
        block = _weighted(matches[first : first + _BLOCK], doubt)
        inliers += _dot(block, _TRUST, _ONE, _ONE)
        misfit += _dot(block, _WEIGHT, RESIDUAL, RESIDUAL)
        for i in range(6):
            gradient[i] += _dot(block, _WEIGHT, JACOBIAN + i, RESIDUAL)
            for j in range(i + 1):
                sums[0, i, j] += _dot(block, _WEIGHT, JACOBIAN + i, JACOBIAN + j)
                sums[1, i, j] += _dot(block, _OLD_WEIGHT, JACOBIAN + i, JACOBIAN + j)
                for noise in (NOISE, NOISE + 6):
                    sums[2, i, j] += _dot(block, _WEIGHT, noise + i, noise + j)
                for k in range(3):
                    sums[k, j, i] = sums[k, i, j]
        for i in range(4):
            for j in range(i, 4):
                moments[i, j] += _dot(block, _WEIGHT, ARM + i if i < 3 else _ONE, ARM + j if j < 3 else _ONE)
                moments[j, i] = moments[i, j]
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        sums[3, i, i] = moments[3, 3]
        sums[3, i, 3 + j] = sums[3, 3 + j, i] = moments[k, 3]
        sums[3, j, 3 + i] = sums[3, 3 + i, j] = -moments[k, 3]
        sums[3, 3 + i, 3 + i] = moments[j, j] + moments[k, k]
        sums[3, 3 + i, 3 + j] = sums[3, 3 + j, 3 + i] = -moments[i, j]
    return sums, gradient, inliers, misfit / max(inliers, 1e-9)


@kernel
def _split(sums: Array) -> tuple[Array, Array]:
    """Noise in the normals of a flat wall gives a Hessian of full rank. So a direction counts as seen only
    where its information is well above what that noise alone would give: a generalised eigenproblem."""
    inertia = sums[3]
    for i in range(6):
        inertia[i, i] += 1e-6 * inertia[i, i] + 1e-9
    lower = np.linalg.cholesky(sums[2] + _LEAST_SLOPE**2 * inertia)
    whiten = np.ascontiguousarray(np.linalg.inv(lower))
    ratios, vectors = np.linalg.eigh(whiten @ sums[0] @ whiten.T)
    root, inverse, blind = vectors.T @ lower.T, vectors.T @ whiten, 0
    # The blind directions come first. Take them out of the rest, in the points' own metric.
    for i in range(6):
        for j in range(blind):
            part = inverse[j] @ inertia @ inverse[i] / (inverse[j] @ inertia @ inverse[j])
            for k in range(6):
                inverse[i, k] -= part * inverse[j, k]
        if ratios[i] <= _SEEN:
            blind += 1
            continue
        for k in range(6):
            root[i, k] *= math.sqrt(ratios[i])
            inverse[i, k] /= math.sqrt(ratios[i])
    return root[blind:], inverse[blind:]


def weigh(matches: Array, doubt: float) -> Evidence:
    sums, gradient, inliers, misfit = _sums(matches, doubt)
    root, inverse = _split(sums)
    return Evidence(-(inverse @ gradient) @ inverse, root, inverse.T, sums[1], inliers, misfit)
