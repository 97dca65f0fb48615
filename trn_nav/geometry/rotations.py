"""SO(3). The kernels on triples are for other kernels, and those on arrays give the same to any caller."""

import math

import numpy as np

from trn_nav.compiled import kernel, out_of_line
from trn_nav.geometry.triples import Array as Array
from trn_nav.geometry.triples import Matrix, Triple, as_array, crossing, dot, matrix, part, scaled, times

Quaternion = tuple[float, float, float, float]


@kernel
def _series(v: Triple, a: float, b: float) -> Matrix:
    """I + a skew(v) + b skew(v)^2."""
    (x, y, z), (bx, by, bz), diagonal = v, scaled(b, v), 1.0 - b * dot(v, v)
    return (
        (bx * x + diagonal, bx * y - a * z, bx * z + a * y),
        (by * x + a * z, by * y + diagonal, by * z - a * x),
        (bz * x - a * y, bz * y + a * x, bz * z + diagonal),
    )


@kernel
def rotation(v: Triple) -> Matrix:
    """The rotation matrix of a rotation vector."""
    angle, a, b = math.sqrt(dot(v, v)), 1.0, 0.5
    if not angle < 1e-8:
        a, b = math.sin(angle) / angle, 2.0 * (math.sin(0.5 * angle) / angle) ** 2
    return _series(v, a, b)


@kernel
def rotation_jacobian(v: Triple) -> Matrix:
    """J in exp(v + d) = exp(J d) exp(v), for small d."""
    angle, a, b = math.sqrt(dot(v, v)), 0.5, 1.0 / 6.0
    if not angle < 1e-4:
        a, b = 2.0 * (math.sin(0.5 * angle) / angle) ** 2, (angle - math.sin(angle)) / angle**3
    return _series(v, a, b)


@out_of_line
@kernel
def quaternion(R: Matrix) -> Quaternion:
    """The unit quaternion of a rotation matrix, with w >= 0. Its largest part is found first."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = R
    trace = xx + yy + zz
    if trace >= max(xx, yy, zz):
        x, y, z, w = zy - yz, xz - zx, yx - xy, 1.0 + trace
    elif xx >= max(yy, zz):
        x, y, z, w = 1.0 + 2.0 * xx - trace, yx + xy, zx + xz, zy - yz
    elif yy >= zz:
        x, y, z, w = xy + yx, 1.0 + 2.0 * yy - trace, zy + yz, xz - zx
    else:
        x, y, z, w = xz + zx, yz + zy, 1.0 + 2.0 * zz - trace, yx - xy
    norm = math.copysign(math.sqrt(x * x + y * y + z * z + w * w), w)
    return x / norm, y / norm, z / norm, w / norm


@kernel
def _of_quaternion(v: Triple, w: float) -> Matrix:
    scale = 2.0 / (dot(v, v) + w * w)
    return _series(v, scale * w, scale)


@out_of_line
@kernel
def rotation_vector(R: Matrix) -> Triple:
    """At most pi long."""
    x, y, z, w = quaternion(R)
    sine = math.sqrt(x * x + y * y + z * z)
    return scaled(2.0 if sine < 1e-12 else 2.0 * math.atan2(sine, w) / sine, (x, y, z))


@out_of_line
@kernel
def rotated(R: Matrix, v: Triple) -> Matrix:
    """exp(v) R, made orthonormal again: rounding errors multiply in any loop through a transpose."""
    x, y, z, w = quaternion(times(rotation(v), R))
    return _of_quaternion((x, y, z), w)


@kernel
def skew(v: Array) -> Array:
    """The matrix for which skew(v) @ u is the cross product of v and u."""
    return as_array(crossing(part(v, 0)))


@kernel
def exp(v: Array) -> Array:
    return as_array(rotation(part(v, 0)))


@kernel
def left_jacobian(v: Array) -> Array:
    return as_array(rotation_jacobian(part(v, 0)))


@kernel
def to_quaternion(R: Array) -> Array:
    q = np.empty(4)
    q[0], q[1], q[2], q[3] = quaternion(matrix(R, 0))
    return q


@kernel
def from_quaternion(q: Array) -> Array:
    """The rotation matrix of a quaternion of any non-zero length."""
    return as_array(_of_quaternion(part(q, 0), np.float64(q[3])))


@kernel
def log(R: Array) -> Array:
    v = np.empty(3)
    v[0], v[1], v[2] = rotation_vector(matrix(R, 0))
    return v


@kernel
def turned(R: Array, v: Array) -> Array:
    return as_array(rotated(matrix(R, 0), part(v, 0)))


def about_z(angle: float) -> Array:
    return exp(np.array((0.0, 0.0, angle)))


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
