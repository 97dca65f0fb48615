"""What a set of matches says about a pose, and in which directions it says nothing."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trn_nav.compiled import kernel, out_of_line, summing_kernel
from trn_nav.geometry.eigen import cholesky, eigen
from trn_nav.geometry.matrices import inverse, product, projected, zeros
from trn_nav.geometry.triples import Array, Matrix, cross, put, transposed
from trn_nav.sensors.lidar.registration.matching import (
    ARM,
    JACOBIAN,
    RESIDUAL,
    TILTS,
    VARIANCE,
    column,
    put_column,
)

LEAST_SLOPE = 0.01  # rad: no shape's axis is believed to be better
KERNEL_WIDTH = 3.0  # standard deviations


class Sums(NamedTuple):
    hessian: Array  # (6, 6)
    gradient: Array  # (1, 6)
    inliers: float  # how many matches fit, softly counted
    misfit: float  # their mean squared residual, in their own variances


@dataclass(frozen=True, slots=True, eq=False)
class Evidence:
    step: Array  # (6,) the Gauss-Newton step, with no part in a degenerate direction
    root: Array  # (seen, 6) whose square is the Hessian without its degenerate directions
    inverse: Array  # (6, seen) the right inverse of root that has no part in a degenerate direction
    ratios: Array  # (seen,) each row's information over what noise alone would give


@out_of_line
@kernel
def trust_of(matches: Array, sigma: float) -> tuple[Array, Array]:
    """Each match's Geman-McClure weight, from 0 to 1, and that over its variance."""
    trust, weights = np.empty(matches.shape[1]), np.empty(matches.shape[1])
    for n in range(len(trust)):
        variance = matches[VARIANCE, n] + sigma * sigma
        scale = 1.0 / (variance + matches[RESIDUAL, n] ** 2 * KERNEL_WIDTH**-2)
        weights[n] = weight = variance * scale * scale
        trust[n] = variance * weight
    return trust, weights


@out_of_line
@summing_kernel
def outer_sum(A: Array, i: int, B: Array, j: int, weights: Array) -> Matrix:
    """The weighted sum of a b' over the columns, where a is three rows of A from i, and b of B from j."""
    xx = xy = xz = yx = yy = yz = zx = zy = zz = 0.0
    for n in range(len(weights)):
        (x, y, z), (u, v, w) = column(A, i, n), column(B, j, n)
        x, y, z = weights[n] * x, weights[n] * y, weights[n] * z
        xx, xy, xz = xx + x * u, xy + x * v, xz + x * w
        yx, yy, yz = yx + y * u, yy + y * v, yz + y * w
        zx, zy, zz = zx + z * u, zy + z * v, zz + z * w
    return (xx, xy, xz), (yx, yy, yz), (zx, zy, zz)


@kernel
def _squares(shifts: Array, i: int, turns: Array, j: int, weights: Array) -> Array:
    """The same for the six rows of a Jacobian, whose halves may lie in two arrays."""
    sums, mixed = zeros(6, 6), outer_sum(shifts, i, turns, j, weights)
    put(sums, 0, 0, outer_sum(shifts, i, shifts, i, weights))
    put(sums, 0, 3, mixed)
    put(sums, 3, 0, transposed(mixed))
    put(sums, 3, 3, outer_sum(turns, j, turns, j, weights))
    return sums


@out_of_line
@kernel
def hessian_of(matches: Array, weights: Array) -> Array:
    return _squares(matches, JACOBIAN, matches, JACOBIAN + 3, weights)


@summing_kernel
def sum_up(matches: Array, sigma: float) -> Sums:
    trust, weights = trust_of(matches, sigma)
    inliers = squares = x = y = z = rx = ry = rz = 0.0
    for n in range(len(weights)):
        pull = weights[n] * matches[RESIDUAL, n]
        shift, turn = column(matches, JACOBIAN, n), column(matches, JACOBIAN + 3, n)
        inliers, squares = inliers + trust[n], squares + pull * matches[RESIDUAL, n]
        x, y, z = x + pull * shift[0], y + pull * shift[1], z + pull * shift[2]
        rx, ry, rz = rx + pull * turn[0], ry + pull * turn[1], rz + pull * turn[2]
    gradient = zeros(1, 6)
    for i, value in enumerate((x, y, z, rx, ry, rz)):
        gradient[0, i] = value
    return Sums(hessian_of(matches, weights), gradient, inliers, squares / max(inliers, 1e-9))


@summing_kernel
def _inertia(matches: Array, weights: Array) -> Array:
    """The metric in which a pose error is as long as it moves the points."""
    inertia, squares = zeros(6, 6), outer_sum(matches, ARM, matches, ARM, weights)
    mass = x = y = z = 0.0
    for n in range(len(weights)):
        arm, weight = column(matches, ARM, n), weights[n]
        mass, x, y, z = mass + weight, x + weight * arm[0], y + weight * arm[1], z + weight * arm[2]
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        inertia[i, i] = mass + 1e-5
        inertia[i, 3 + j] = inertia[3 + j, i] = (x, y, z)[k]
        inertia[j, 3 + i] = inertia[3 + i, j] = -(x, y, z)[k]
        inertia[3 + i, 3 + i] = (1.0 + 1e-6) * (squares[j][j] + squares[k][k]) + 1e-5
        inertia[3 + i, 3 + j] = inertia[3 + j, 3 + i] = -squares[i][j]
    return inertia


@kernel
def noise_of(matches: Array, weights: Array) -> Array:
    """Noise in the normals of a flat wall gives a Hessian of full rank. This is that noise's share."""
    noise, turns = _inertia(matches, weights), np.empty((3, len(weights)))
    for tilt, kept in ((TILTS, LEAST_SLOPE**2), (TILTS + 3, 1.0)):
        for n in range(len(weights)):
            put_column(turns, 0, n, cross(column(matches, ARM, n), column(matches, tilt, n)))
        more = _squares(matches, tilt, turns, 0, weights)
        for i in range(6):
            for j in range(6):
                noise[i, j] = kept * noise[i, j] + more[i, j]
    return noise


@out_of_line
@kernel
def principal(hessian: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The generalised eigenvalues, ascending, with their vectors and those vectors' duals as rows."""
    whiten = inverse(cholesky(noise))
    ratios, vectors = eigen(projected(whiten, hessian))
    motions = product(vectors, whiten)
    return ratios, motions, product(motions, noise)


@kernel
def _evidence(matches: Array, sigma: float) -> tuple[Array, Array, Array, Array]:
    sums = sum_up(matches, sigma)
    ratios, motions, duals = principal(sums.hessian, noise_of(matches, trust_of(matches, sigma)[1]))
    return sums.gradient[0], ratios, motions, duals


def weigh(matches: Array, sigma: float, least: float) -> Evidence:
    """A direction is degenerate where its information is under `least` times what the noise gives."""
    gradient, ratios, motions, duals = _evidence(matches, sigma)
    degenerate = int(ratios.searchsorted(least))
    scale = np.sqrt(ratios[degenerate:, None])
    right = motions[degenerate:] / scale
    return Evidence(-(right @ gradient) @ right, duals[degenerate:] * scale, right.T, ratios[degenerate:])
