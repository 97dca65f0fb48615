"""Rigid poses, and how their errors carry from one frame to another.

A pose's error is six numbers, translation first, both parts in the parent frame:
p_true = p + dp and R_true = exp(dtheta) R.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry.matrices import identity, zeros
from trn_nav.geometry.rotations import Array, from_quaternion, rotation_vector, to_quaternion, turned
from trn_nav.geometry.triples import (
    Matrix,
    Triple,
    add,
    apply,
    matrix,
    part,
    put,
    put_row,
    row,
    sub,
    times,
    transposed,
)

Rigid = tuple[Matrix, Triple]  # a Pose inside a kernel


@dataclass(frozen=True, slots=True, eq=False)
class Pose:
    """T_a_b: takes points from frame b into frame a. Its arrays are never changed in place."""

    R: Array
    p: Array

    @staticmethod
    def identity() -> Pose:
        return Pose(np.eye(3), np.zeros(3))

    @staticmethod
    def from_vector(values: Sequence[float] | Array) -> Pose:
        """From [x, y, z, qx, qy, qz, qw]."""
        vector = np.array(values, dtype=float)
        return Pose(from_quaternion(vector[3:]), vector[:3])

    @staticmethod
    def from_rows(rows: Array, first: int = 0) -> Pose:
        return Pose(rows[first : first + 3], rows[first + 3])

    def to_vector(self) -> Array:
        return np.concatenate((self.p, to_quaternion(self.R)))

    def to_rows(self) -> Array:
        """(4, 3) R above p. A kernel that takes this is compiled once, however those two lie in memory."""
        rows = np.empty((4, 3))
        rows[:3], rows[3] = self.R, self.p
        return rows

    def __matmul__(self, other: Pose) -> Pose:
        # At this size, `@` takes twice as long as `dot`.
        return Pose(self.R.dot(other.R), self.R.dot(other.p) + self.p)

    def inverse(self) -> Pose:
        return Pose(self.R.T.copy(), -self.p.dot(self.R))

    def apply(self, points: Array) -> Array:
        """Transform one point, or rows of points."""
        return points @ self.R.T + self.p

    def plus(self, error: Array) -> Pose:
        return Pose(turned(np.ascontiguousarray(self.R), error[3:].copy()), self.p + error[:3])

    def minus(self, other: Pose) -> Array:
        """The error for which other.plus(error) is this pose."""
        return _difference(stacked(self.R, self.p, other.R, other.p))


def stacked(*parts: Array) -> Array:
    """Matrices and vectors as rows of three, in one array for a kernel."""
    return np.concatenate(parts, axis=None, dtype=float).reshape(-1, 3)


@kernel
def pose_at(rows: Array, first: int) -> Rigid:
    return matrix(rows, first), row(rows, first + 3)


@kernel
def put_pose(rows: Array, first: int, pose: Rigid) -> None:
    put(rows, first, 0, pose[0])
    put_row(rows, first + 3, pose[1])


@kernel
def chained(a: Rigid, b: Rigid) -> Rigid:
    """a @ b."""
    return times(a[0], b[0]), add(apply(a[0], b[1]), a[1])


@kernel
def over(a: Rigid, b: Rigid) -> Rigid:
    """a @ b.inverse()."""
    R = times(a[0], transposed(b[0]))
    return R, sub(a[1], apply(R, b[1]))


@kernel
def _difference(poses: Array) -> Array:
    (R, p), (R_other, p_other), error = pose_at(poses, 0), pose_at(poses, 4), np.empty(6)
    error[0], error[1], error[2] = sub(p, p_other)
    error[3], error[4], error[5] = rotation_vector(times(R, transposed(R_other)))
    return error


@kernel
def rotate_rows(R: Matrix, jacobian: Array) -> None:
    """In place: `rotate_errors(R)` times a Jacobian, whose first six rows are a pose's."""
    for i in (0, 3):
        for j in range(jacobian.shape[1]):
            column = jacobian[i, j], jacobian[i + 1, j], jacobian[i + 2, j]
            jacobian[i, j], jacobian[i + 1, j], jacobian[i + 2, j] = apply(R, column)


@kernel
def in_other_axes(R: Matrix, M: Array) -> Array:
    """A (6, 6) covariance, information or gain of a pose's error, turned by R on both sides."""
    result = zeros(6, 6)
    for i in (0, 3):
        for j in (0, 3):
            block = part(M[i], j), part(M[i + 1], j), part(M[i + 2], j)
            put(result, i, j, times(times(R, block), transposed(R)))
    return result


@kernel
def lever_jacobian(arm: Array) -> Array:
    """From a pose's error to that of a frame fixed to it, `arm` away in the parent's axes."""
    jacobian = identity(6)
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        jacobian[i, 3 + j], jacobian[j, 3 + i] = arm[k], -arm[k]
    return jacobian


def rotate_errors(R: Array) -> Array:
    """From a pose's error in one set of axes to the same error in another."""
    jacobian = np.zeros((6, 6))
    jacobian[:3, :3] = jacobian[3:, 3:] = R
    return jacobian


def level_part(covariance: Array, R: Array) -> Array:
    """A pose's covariance turned into level axes by R, with all but its position and heading set to zero."""
    turn = rotate_errors(R)
    turn[3:5] = 0.0
    return turn.dot(covariance).dot(turn.T)


def between(a: Pose, b: Pose) -> tuple[Pose, Array, Array]:
    """The pose of b in a, with its Jacobians for the errors of a and of b."""
    by_b = rotate_errors(a.R.T)
    return a.inverse() @ b, -by_b @ lever_jacobian(b.p - a.p), by_b
