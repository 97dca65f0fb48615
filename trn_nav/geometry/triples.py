"""Vectors of three and 3x3 matrices as tuples, for use inside kernels.

A tuple stays in registers. An array of this size takes longer to allocate than to use.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from trn_nav.compiled import kernel

Array = NDArray[Any]
Triple = tuple[float, float, float]
Matrix = tuple[Triple, Triple, Triple]  # its rows

ZERO: Triple = (0.0, 0.0, 0.0)
UP: Triple = (0.0, 0.0, 1.0)
NULL: Matrix = (ZERO, ZERO, ZERO)
UNIT: Matrix = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), UP)


@kernel
def part(values: Array, first: int) -> Triple:
    """Three elements of a vector."""
    return np.float64(values[first]), np.float64(values[first + 1]), np.float64(values[first + 2])


@kernel
def row(table: Array, index: int) -> Triple:
    return np.float64(table[index, 0]), np.float64(table[index, 1]), np.float64(table[index, 2])


@kernel
def matrix(table: Array, first: int) -> Matrix:
    """Three rows of a table."""
    return row(table, first), row(table, first + 1), row(table, first + 2)


@kernel
def put_row(table: Array, index: int, v: Triple) -> None:
    table[index, 0], table[index, 1], table[index, 2] = v


@kernel
def put(table: Array, first: int, column: int, M: Matrix) -> None:
    """Set the block whose corner is in this row and column."""
    for i in range(3):
        table[first + i, column], table[first + i, column + 1], table[first + i, column + 2] = M[i]


@kernel
def as_array(M: Matrix) -> Array:
    table = np.empty((3, 3))
    put(table, 0, 0, M)
    return table


@kernel
def add(a: Triple, b: Triple) -> Triple:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@kernel
def sub(a: Triple, b: Triple) -> Triple:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def scaled(factor: float, v: Triple) -> Triple:
    return factor * v[0], factor * v[1], factor * v[2]


@kernel
def mix(x: float, a: Triple, y: float, b: Triple) -> Triple:
    """x a + y b."""
    return x * a[0] + y * b[0], x * a[1] + y * b[1], x * a[2] + y * b[2]


@kernel
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def apply(M: Matrix, v: Triple) -> Triple:
    """M v."""
    return dot(M[0], v), dot(M[1], v), dot(M[2], v)


@kernel
def transposed(M: Matrix) -> Matrix:
    a, b, c = M
    return (a[0], b[0], c[0]), (a[1], b[1], c[1]), (a[2], b[2], c[2])


@kernel
def times(A: Matrix, B: Matrix) -> Matrix:
    """A B."""
    columns = transposed(B)
    return apply(columns, A[0]), apply(columns, A[1]), apply(columns, A[2])


@kernel
def mixed(x: float, A: Matrix, y: float, B: Matrix) -> Matrix:
    """x A + y B."""
    return mix(x, A[0], y, B[0]), mix(x, A[1], y, B[1]), mix(x, A[2], y, B[2])


@kernel
def multiple(factor: float, M: Matrix) -> Matrix:
    return scaled(factor, M[0]), scaled(factor, M[1]), scaled(factor, M[2])


@kernel
def outer(a: Triple, b: Triple) -> Matrix:
    """a b'."""
    return scaled(a[0], b), scaled(a[1], b), scaled(a[2], b)


@kernel
def crossing(v: Triple) -> Matrix:
    """The skew matrix, which takes u to cross(v, u)."""
    return (0.0, -v[2], v[1]), (v[2], 0.0, -v[0]), (-v[1], v[0], 0.0)
