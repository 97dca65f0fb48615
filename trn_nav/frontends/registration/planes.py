"""The columns of a voxel's row, and the plane fitted to its moments."""

import math

from trn_nav.compiled import kernel
from trn_nav.geometry.rotations import Array

# Moments, about the voxel's first point.
COUNT, ANCHOR, SUM, PRODUCTS, RAYS = 0, 1, 4, 7, 13
TOUCHED, FRESH = 16, 17  # the last scan that reached the voxel, and how many points that one added
# The plane. TILT holds two vectors in it whose lengths are the standard errors of the normal along them.
STATE, CENTRE, NORMAL, THICKNESS, TILT = 18, 19, 22, 25, 26
WIDTH = 32
STALE, SHAPELESS, LUMP, PLANE = 0.0, 1.0, 2.0, 3.0

FEWEST_POINTS = 7
_FLATNESS = 0.08  # the most that the variance across a plane may be of the lesser one along it
_NARROWEST = 0.1  # of the voxel's size: the least spread that is more than a line
_GRAZING = 0.03  # the least sine between a plane and the rays that drew it
_INDEPENDENT = 12.0  # more points than this do not improve a normal: what is left is shape, not noise


@kernel
def _axis(
    xx: float, xy: float, xz: float, yy: float, yz: float, zz: float, value: float
) -> tuple[float, float, float]:
    """The unit eigenvector of a simple eigenvalue: the longest column of the adjugate."""
    a, b, c = xx - value, yy - value, zz - value
    d0, d1, d2 = b * c - yz * yz, a * c - xz * xz, a * b - xy * xy
    if abs(d0) >= abs(d1) and abs(d0) >= abs(d2):
        x, y, z = d0, xz * yz - xy * c, xy * yz - xz * b
    elif abs(d1) >= abs(d2):
        x, y, z = xz * yz - xy * c, d1, xy * xz - yz * a
    else:
        x, y, z = xy * yz - xz * b, xy * xz - yz * a, d2
    scale = 1.0 / math.sqrt(x * x + y * y + z * z + 1e-300)
    return x * scale, y * scale, z * scale


@kernel
def _eigenvalues(
    xx: float, xy: float, xz: float, yy: float, yz: float, zz: float
) -> tuple[float, float, float]:
    """Of a symmetric 3x3 matrix, ascending, by the trigonometric solution of its cubic."""
    mean = (xx + yy + zz) / 3.0
    a, b, c = xx - mean, yy - mean, zz - mean
    radius = math.sqrt((a * a + b * b + c * c + 2.0 * (xy * xy + xz * xz + yz * yz)) / 6.0) + 1e-30
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    cosine = math.cos(math.acos(min(max(0.5 * determinant / radius**3, -1.0), 1.0)) / 3.0)
    high = mean + 2.0 * radius * cosine
    low = mean - radius * (cosine + math.sqrt(3.0 * max(1.0 - cosine * cosine, 0.0)))
    return low, 3.0 * mean - low - high, high


@kernel
def fit(voxels: Array, row: int, size: float) -> None:
    """Fit a voxel's plane, and say in STATE whether it can be trusted."""
    count = voxels[row, COUNT]
    voxels[row, STATE] = SHAPELESS
    if count < FEWEST_POINTS:
        return
    x, y, z = voxels[row, SUM] / count, voxels[row, SUM + 1] / count, voxels[row, SUM + 2] / count
    xx, xy = voxels[row, PRODUCTS] / count - x * x, voxels[row, PRODUCTS + 1] / count - x * y
    xz, yy = voxels[row, PRODUCTS + 2] / count - x * z, voxels[row, PRODUCTS + 3] / count - y * y
    yz, zz = voxels[row, PRODUCTS + 4] / count - y * z, voxels[row, PRODUCTS + 5] / count - z * z
    low, middle, high = _eigenvalues(xx, xy, xz, yy, yz, zz)
    if middle < (_NARROWEST * size) ** 2 or low > 0.99 * middle:
        return
    nx, ny, nz = _axis(xx, xy, xz, yy, yz, zz, low)
    # One scan line bent round a corner lies in a plane too: the one that holds the sensor.
    if (
        abs(nx * voxels[row, RAYS] + ny * voxels[row, RAYS + 1] + nz * voxels[row, RAYS + 2])
        < _GRAZING * count
    ):
        return
    if high > 1.001 * middle:
        ux, uy, uz = _axis(xx, xy, xz, yy, yz, zz, high)
    else:  # a round patch: any direction in it will do
        ux, uy, uz = (ny, -nx, 0.0) if abs(nz) < 0.9 else (0.0, nz, -ny)
        scale = 1.0 / math.sqrt(ux * ux + uy * uy + uz * uz)
        ux, uy, uz = ux * scale, uy * scale, uz * scale
    thickness = max(low, 0.0) * count / (count - 3.0)
    slope = thickness / min(count, _INDEPENDENT)
    along, across = math.sqrt(slope / high), math.sqrt(slope / middle)
    for k, value in enumerate((x, y, z)):
        voxels[row, CENTRE + k] = voxels[row, ANCHOR + k] + value
    for k, value in enumerate((nx, ny, nz, thickness, along * ux, along * uy, along * uz)):
        voxels[row, NORMAL + k] = value
    for k, value in enumerate((ny * uz - nz * uy, nz * ux - nx * uz, nx * uy - ny * ux)):
        voxels[row, TILT + 3 + k] = across * value
    voxels[row, STATE] = PLANE if thickness < _FLATNESS * middle else LUMP
