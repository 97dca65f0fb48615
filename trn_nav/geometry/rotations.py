"""SO(3), compiled so that other kernels can call it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trn_nav.compiled import kernel

Array = NDArray[Any]


@kernel
def skew(v: Array) -> Array:
    """The matrix for which skew(v) @ u is the cross product of v and u."""
    m = np.zeros((3, 3))
    m[0, 1], m[0, 2], m[1, 2] = -v[2], v[1], -v[0]
    m[1, 0], m[2, 0], m[2, 1] = v[2], -v[1], v[0]
    return m


@kernel
def _series(v: Array, a: float, b: float) -> Array:
    """I + a skew(v) + b skew(v)^2."""
    m = skew(v)
    diagonal = 1.0 - b * (v[0] * v[0] + v[1] * v[1] + v[2] * v[2])
    for i in range(3):
        for j in range(3):
            m[i, j] = a * m[i, j] + b * v[i] * v[j]
        m[i, i] += diagonal
    return m


@kernel
def exp(v: Array) -> Array:
    """The rotation matrix of a rotation vector."""
    angle = math.sqrt(v[0] * v[0] + v[1] * v[1] + v[2] * v[2])
    if angle < 1e-8:
        return _series(v, 1.0, 0.5)
    return _series(v, math.sin(angle) / angle, 2.0 * (math.sin(0.5 * angle) / angle) ** 2)


@kernel
def left_jacobian(v: Array) -> Array:
    """J in exp(v + d) = exp(J d) exp(v), for small d."""
    angle = math.sqrt(v[0] * v[0] + v[1] * v[1] + v[2] * v[2])
    if angle < 1e-4:
        return _series(v, 0.5, 1.0 / 6.0)
    return _series(v, 2.0 * (math.sin(0.5 * angle) / angle) ** 2, (angle - math.sin(angle)) / angle**3)


@kernel
def to_quaternion(R: Array) -> Array:
    """The unit quaternion of a rotation matrix, with w >= 0. Its largest part is found first."""
    q = np.empty(4)
    trace = R[0, 0] + R[1, 1] + R[2, 2]
    i = 0 if R[0, 0] >= max(R[1, 1], R[2, 2]) else (1 if R[1, 1] >= R[2, 2] else 2)
    if trace >= R[i, i]:
        q[0], q[1], q[2], q[3] = R[2, 1] - R[1, 2], R[0, 2] - R[2, 0], R[1, 0] - R[0, 1], 1.0 + trace
    else:
        j, k = (i + 1) % 3, (i + 2) % 3
        q[i] = 1.0 + 2.0 * R[i, i] - trace
        q[j], q[k], q[3] = R[j, i] + R[i, j], R[k, i] + R[i, k], R[k, j] - R[j, k]
    norm = math.copysign(math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2), q[3])
    for n in range(4):
        q[n] /= norm
    return q


@kernel
def from_quaternion(q: Array) -> Array:
    """The rotation matrix of a quaternion of any non-zero length."""
    scale = 2.0 / (q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
    return _series(q[:3], scale * q[3], scale)


@kernel
def log(R: Array) -> Array:
    """The rotation vector of a rotation matrix, at most pi long."""
    q = to_quaternion(R)
    sine = math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2)
    scale = 2.0 if sine < 1e-12 else 2.0 * math.atan2(sine, q[3]) / sine
    v = np.empty(3)
    for n in range(3):
        v[n] = scale * q[n]
    return v


@kernel
def turned(R: Array, v: Array) -> Array:
    """exp(v) R, made orthonormal again: rounding errors multiply in any loop through a transpose."""
    return from_quaternion(to_quaternion(exp(v) @ R))


def about_z(angle: float) -> Array:
    return exp(np.array([0.0, 0.0, angle]))


def heading(R: Array) -> float:
    """The turn about z that leaves a pure tilt. Unlike Euler yaw it is smooth at 90 degrees of pitch."""
    return math.atan2(R[1, 0] - R[0, 1], R[0, 0] + R[1, 1])


def levelling(up: Array) -> Array:
    """The shortest rotation that takes the direction `up` to +z; half a turn about x from -z."""
    sine = math.hypot(up[0], up[1])
    axis = np.array([up[1], -up[0], 0.0]) / sine if sine > 1e-12 else np.array([1.0, 0.0, 0.0])
    return exp(axis * math.atan2(sine, up[2]))


def best_rotation(moments: Array) -> Array:
    """The R that brings each R given nearest to its wanted, from the sum of their products wanted given'.

    `moments` is (3, 3), or a stack of such.
    """
    U, _, Vt = np.linalg.svd(moments)
    U[..., 2] *= np.sign(np.linalg.det(U @ Vt))[..., None]
    return U @ Vt


_GENERATORS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)


def skews(vectors: Array) -> Array:
    """`skew` of each of (..., 3) vectors."""
    return (vectors @ _GENERATORS).reshape(*vectors.shape, 3)
