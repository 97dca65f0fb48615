"""Decompositions of small symmetric matrices in plain loops, as `matrices` has their products."""

import math

import numpy as np

from trn_nav.compiled import kernel, out_of_line
from trn_nav.geometry.matrices import copied, identity, zeros
from trn_nav.geometry.triples import Array

_MOST_SWEEPS = 30
_ROUNDING = 1e-32  # squared


@out_of_line
@kernel
def cholesky(A: Array) -> Array:
    """The lower L with L L' = A. It is not finite unless A is positive definite."""
    lower = zeros(len(A), len(A))
    for i in range(len(A)):
        for j in range(i + 1):
            rest = A[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(rest) if i == j else rest / lower[j, j]
    return lower


@kernel
def _turn_rows(A: Array, i: int, j: int, cosine: float, sine: float) -> None:
    for k in range(A.shape[1]):
        A[i, k], A[j, k] = cosine * A[i, k] - sine * A[j, k], sine * A[i, k] + cosine * A[j, k]


@out_of_line
@kernel
def eigen(symmetric: Array) -> tuple[Array, Array]:
    """The eigenvalues, ascending, and their unit vectors as rows. By Jacobi's rotations."""
    size = len(symmetric)
    A, vectors = copied(symmetric), identity(size)
    for _ in range(_MOST_SWEEPS):
        settled = True
        for j in range(size):
            for i in range(j):
                a, b, off = A[i, i], A[j, j], A[j, i]
                if not off * off > _ROUNDING * abs(a * b):
                    continue
                half, settled = 0.5 * (b - a), False
                tangent = off / (half + math.copysign(math.sqrt(half * half + off * off), half))
                cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                _turn_rows(A, i, j, cosine, cosine * tangent)
                _turn_rows(vectors, i, j, cosine, cosine * tangent)
                for k in range(size):
                    A[k, i], A[k, j] = A[i, k], A[j, k]
                A[i, i], A[j, j], A[i, j], A[j, i] = a - tangent * off, b + tangent * off, 0.0, 0.0
        if settled:
            break
    values, ordered = np.empty(size), zeros(size, size)
    for i in range(size):
        rank = 0
        for j in range(size):
            rank += (not A[j, j] > A[i, i]) if j < i else A[j, j] < A[i, i]
        values[rank] = A[i, i]
        for k in range(size):
            ordered[rank, k] = vectors[i, k]
    return values, ordered
