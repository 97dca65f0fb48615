"""Small matrices in plain loops, which are quicker to call and to compile than a library's.

Products skip the zeros of a Jacobian, which are most of it. Arrays are float64 and in C's order.
"""

import numpy as np
from numpy.typing import ArrayLike

from trn_nav.compiled import kernel, out_of_line, summing_kernel
from trn_nav.geometry.triples import Array


def dense(values: ArrayLike) -> Array:
    """As kernels take an array, so that they are compiled once."""
    return np.ascontiguousarray(values, np.float64)


@out_of_line
@kernel
def zeros(rows: int, columns: int) -> Array:
    """Each kernel that says np.zeros for itself takes longer to compile."""
    return np.zeros((rows, columns))


@out_of_line
@kernel
def identity(size: int) -> Array:
    result = zeros(size, size)
    for i in range(size):
        result[i, i] = 1.0
    return result


@out_of_line
@kernel
def copied(A: Array) -> Array:
    result = np.empty(A.shape)
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            result[i, j] = A[i, j]
    return result


@out_of_line
@kernel
def transpose(A: Array) -> Array:
    result = np.empty((A.shape[1], A.shape[0]))
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            result[j, i] = A[i, j]
    return result


@out_of_line
@summing_kernel
def add_product(target: Array, factor: float, A: Array, B: Array) -> None:
    """Add a multiple of A B in place. A is the sparse one, and its zeros mostly come in threes."""
    count = A.shape[1]
    threes = count - count % 3
    for i in range(len(A)):
        for k in range(0, threes, 3):
            if A[i, k] or A[i, k + 1] or A[i, k + 2]:
                x, y, z = factor * A[i, k], factor * A[i, k + 1], factor * A[i, k + 2]
                for j in range(B.shape[1]):
                    target[i, j] += x * B[k, j] + y * B[k + 1, j] + z * B[k + 2, j]
        for k in range(threes, count):
            x = factor * A[i, k]
            if x:
                for j in range(B.shape[1]):
                    target[i, j] += x * B[k, j]


@out_of_line
@kernel
def product(A: Array, B: Array) -> Array:
    """A B, where A is the sparse one. It may lack its last columns, which then count as zeros."""
    result = zeros(len(A), B.shape[1])
    add_product(result, 1.0, A, B)
    return result


@out_of_line
@summing_kernel
def symmetric_product(A: Array, B: Array) -> Array:
    """A B', where that is known to be symmetric and A is the sparse one."""
    result = zeros(len(A), len(A))
    for i in range(len(A)):
        for k in range(A.shape[1]):
            weight = A[i, k]
            if weight:
                for j in range(i + 1):
                    result[i, j] += weight * B[j, k]
        for j in range(i):
            result[j, i] = result[i, j]
    return result


@out_of_line
@kernel
def projected(jacobian: Array, covariance: Array) -> Array:
    """J P J'."""
    return symmetric_product(jacobian, product(jacobian, covariance))


@out_of_line
@kernel
def inverse(A: Array) -> Array:
    """By Gauss and Jordan, with pivots. That of a singular matrix is not finite."""
    size = len(A)
    left, right = copied(A), identity(size)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(left[i, k]) > abs(left[best, k]):
                best = i
        pivot = left[best, k]
        for j in range(size):
            left[best, j], left[k, j] = left[k, j], left[best, j] / pivot
            right[best, j], right[k, j] = right[k, j], right[best, j] / pivot
        for i in range(size):
            if i != k:
                weight = left[i, k]
                for j in range(size):
                    left[i, j] -= weight * left[k, j]
                    right[i, j] -= weight * right[k, j]
    return right
