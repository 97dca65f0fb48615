"""A voxel's record, and the shape fitted to its moments.

A plane holds a point along one axis, and so does a scattered shape such as foliage or a corner, only more
loosely. A pole, a trunk or a small bush holds it along two.
"""

import math
from typing import Any

import numpy as np

from trn_nav.compiled import kernel, out_of_line
from trn_nav.geometry.triples import Triple, cross, dot, scaled


def _fields(kind: str, names: str) -> list[tuple[str, str]]:
    return [(name, kind) for name in names.split()]


# Five cache lines. A look-up reads the first, an insertion the first three, and a match all but the sums.
VOXEL = np.dtype(
    _fields("i4", "count due most")  # Beyond `due` points its shape is stale, and at `most` it takes no more.
    + _fields("i2", "state sharp")  # the kind of shape, and whether no larger voxel could give a better one
    + _fields("i4", "shaded free")  # how many points `depth_image` has marked so
    + _fields("i8", "touched")  # SCAN times the last scan that reached it, less its count before that one
    + _fields("f8", "score")  # the less the better
    + _fields("f8", "nx ny nz")  # the first axis that holds a point. It points along the rays.
    + _fields("f8", "ax ay az x y z xx xy xz yy yz zz")  # its first point, and the moments about that
    + _fields("i8", "places")  # a bit for each part of it that has a point
    + _fields("f8", "rx ry rz")  # the sum of the rays
    + _fields("f8", "cx cy cz ux uy uz vx vy vz")  # the centre, and the other axes. In a line, u holds too.
    + _fields("f8", "n_variance u_variance")  # of a point along those
    + _fields("f8", "nu_tilt nv_tilt uv_tilt")  # the standard errors of one axis towards another
    + _fields("f8", "unused unused_too"),
    align=True,
)
Voxel = Any  # one such record
SHAPELESS, SCATTER, LINE, PLANE = range(4)
SCAN = 1 << 32

# A plane of this many points and with so good a normal takes no more, and so does not creep with the drift.
FULL, _TRUE_PLANE = 50, 0.04
_MOST_POINTS = 1 << 30  # of any other shape, so that its counts never overflow
_REFIT = 1.25  # times as many points as at its last fit, after which a voxel is fitted again
# A shape with a poor normal gives way to a larger one that is as thin, or thicker by up to _ROUGHEST.
_GOOD_TILT, _ROUGHEST = 0.07, 3.0
_FEWEST_FOR_LINE, _FEWEST_FOR_PLANE = 5, 7
_FLAT, _ROUND = 0.08, 0.6  # the variance across a plane, and across a scatter, over the lesser one along it
_NARROWEST = 0.1  # of the voxel's size: the least spread that is more than a line
_GRAZING = 0.03  # the least sine between a plane and the rays that drew it
_INDEPENDENT = 12.0  # more points than this do not improve an axis: what is left is shape, not noise
_FEWEST_PLACES = 5
_PER_RING = 3.0  # places of a rough shape that count as one: it may be a few rings across a corner
_UPRIGHT = 0.75  # the least cosine between a line and the lidar's axis. One that lies flatter may be a ring.
_FREE = 0.2  # the least share of a line's points that stand free
_VOUCHED, _SHADED_TILT = 0.7, 0.03  # of the normal's error that standing free takes off; rad
_CUT = 3.0  # times its variance, that a plane at a voxel's face is taken to have
_EXTENT = 2.5  # standard deviations. Points spread evenly reach to 1.7.
_RANGE_FLOOR = 0.005  # m: no shape is believed to be thinner
_SPARSE = 0.05  # of the voxel's size: how thick a shape of very few points may really be


@kernel
def on_grid(x: float, y: float, z: float) -> Triple:
    """The grid is set askew. A floor lying along a voxel's face would have its noise split in two planes."""
    return scaled(
        1.0 / 7.0, (3.0 * x + 2.0 * y + 6.0 * z, -6.0 * x + 3.0 * y + 2.0 * z, -2.0 * x - 6.0 * y + 3.0 * z)
    )


@kernel
def begin(voxel: Voxel, point: Triple) -> None:
    """Make a voxel empty, and ready for its first point."""
    voxel.count = voxel.touched = voxel.shaded = voxel.free = voxel.places = voxel.sharp = 0
    voxel.due, voxel.most, voxel.state, voxel.score = _FEWEST_FOR_LINE - 1, _MOST_POINTS, SHAPELESS, math.inf
    voxel.ax, voxel.ay, voxel.az = point
    voxel.x = voxel.y = voxel.z = voxel.rx = voxel.ry = voxel.rz = voxel.nx = voxel.ny = voxel.nz = 0.0
    voxel.xx = voxel.xy = voxel.xz = voxel.yy = voxel.yz = voxel.zz = 0.0


@kernel
def _axis(xx: float, xy: float, xz: float, yy: float, yz: float, zz: float, value: float) -> Triple:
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
def _eigenvalues(xx: float, xy: float, xz: float, yy: float, yz: float, zz: float) -> Triple:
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
def _bits(number: int) -> int:
    count = 0
    while number:
        number, count = number & (number - 1), count + 1
    return count


@kernel
def _ends_inside(centre: Triple, axis: Triple, variance: float, size: float) -> bool:
    """Whether the points end before the voxel does, on both sides. If not, the voxel has cut them."""
    place, step = scaled(1.0 / size, on_grid(*centre)), on_grid(*axis)
    reach = _EXTENT * math.sqrt(max(variance, 0.0)) * (1.0 / size) + 0.02
    furthest = 0.0
    for k in range(3):
        furthest = max(furthest, abs(place[k] - np.floor(place[k]) - 0.5) + reach * abs(step[k]))
    return furthest <= 0.5


@kernel
def _tilt(one: float, other: float, count: float) -> float:
    """The standard error of a principal axis towards another, given the variances along the two."""
    return min(
        math.sqrt(max(one * other, 0.0) / min(count - 3.0, _INDEPENDENT)) / (abs(other - one) + 1e-30), 1.0
    )


@kernel
def _store(voxel: Voxel, state: int, n: Triple, u: Triple, v: Triple, tilts: Triple) -> None:
    """Its variances are there already."""
    voxel.nx, voxel.ny, voxel.nz = scaled(math.copysign(1.0, dot(n, (voxel.rx, voxel.ry, voxel.rz))), n)
    voxel.ux, voxel.uy, voxel.uz = u
    voxel.vx, voxel.vy, voxel.vz = v
    voxel.nu_tilt, voxel.nv_tilt, voxel.uv_tilt = tilts
    rough = min((tilts[0] / _GOOD_TILT) ** 2, _ROUGHEST) if state == PLANE else _ROUGHEST
    voxel.state, voxel.score, voxel.sharp = state, voxel.n_variance * (1.0 + rough), rough < 1.0
    if state == PLANE and tilts[0] < _TRUE_PLANE and voxel.due >= FULL:
        voxel.most = FULL


@out_of_line
@kernel
def fit(voxel: Voxel, size: float, up: Triple) -> None:
    """Fit a voxel's shape, and name it in `state`. `up` is the lidar's own z axis."""
    count = float(voxel.count)
    voxel.state, voxel.score, voxel.sharp, voxel.due = SHAPELESS, math.inf, 0, int(_REFIT * count)
    # A lidar at rest draws the same few points again and again, and those make no shape surer.
    places, each = _bits(voxel.places), 1.0 / count
    enough = count >= _FEWEST_FOR_PLANE and places >= _FEWEST_PLACES
    stands = count >= _FEWEST_FOR_LINE and voxel.shaded < 0.5 * count and voxel.free > _FREE * count
    if not (enough or stands):
        return
    x, y, z = voxel.x * each, voxel.y * each, voxel.z * each
    xx, xy, xz = voxel.xx * each - x * x, voxel.xy * each - x * y, voxel.xz * each - x * z
    yy, yz, zz = voxel.yy * each - y * y, voxel.yz * each - y * z, voxel.zz * each - z * z
    low, middle, high = _eigenvalues(xx, xy, xz, yy, yz, zz)
    few = count / (count - 3.0)  # by which the scatter of few points understates the shape's
    thickness, shaded = max(low, 0.0) * few, voxel.shaded * each
    spans = enough and middle > (_NARROWEST * size) ** 2 and thickness < _ROUND * middle
    if low > 0.999 * middle or not (spans or stands):
        return
    voxel.cx, voxel.cy, voxel.cz = centre = voxel.ax + x, voxel.ay + y, voxel.az + z
    normal = _axis(xx, xy, xz, yy, yz, zz, low)
    if high > 1.001 * middle:
        length = _axis(xx, xy, xz, yy, yz, zz, high)
    else:  # a round patch: any direction in it will do
        length = cross(normal, (0.0, 0.0, 1.0) if abs(normal[2]) < 0.9 else (1.0, 0.0, 0.0))
        length = scaled(1.0 / math.sqrt(dot(length, length)), length)
    width = cross(normal, length)

    floor = _RANGE_FLOOR**2 + (_SPARSE * size / (count - 4.0)) ** 2
    facing = abs(dot(normal, (voxel.rx, voxel.ry, voxel.rz))) * each
    # Shaded points vouch for a surface that is seen edge-on, and not for one that faces the lidar.
    belief = 1.0 - 2.0 * shaded * min(2.0 * facing, 1.0) ** 4
    state = SHAPELESS
    # One scan line bent round a corner lies in a plane too: the one that holds the sensor.
    if spans and facing > _GRAZING and belief > 0.0:
        state = PLANE if thickness < _FLAT * middle else SCATTER

    if state != PLANE and stands:
        first, second, free = (width, middle), (normal, thickness), (length, high)
        if abs(dot(width, up)) > _UPRIGHT:
            first, free = free, first
        if (
            abs(dot(free[0], up)) > _UPRIGHT
            and _ends_inside(centre, first[0], first[1] * few, size)
            and _ends_inside(centre, second[0], second[1] * few, size)
        ):
            # Another view shows another side of a pole, so it is as uncertain in depth as it is wide.
            inflation = few / (1.0 - 2.0 * shaded) ** 2
            voxel.n_variance = (first[1] + floor) * inflation
            voxel.u_variance = (0.5 * (first[1] + second[1]) + floor) * inflation
            tilts = 0.0, _tilt(first[1], free[1], count), _tilt(second[1], free[1], count)
            _store(voxel, LINE, first[0], second[0], free[0], tilts)
            return
    if state != SHAPELESS:
        if not _ends_inside(centre, normal, thickness, size):
            # The voxel has cut off part of the noise, which leaves the rest thin and askew.
            thickness *= _CUT
        voxel.n_variance = (thickness + floor) / belief**2
        # A shape that stands free is no accident of the rays, however rough. A shaded one may be.
        rough, least = 1.0 - _VOUCHED * voxel.free * each, _SHADED_TILT * shaded
        samples = min(count, 3.0 + places if state == PLANE else 3.0 + places / _PER_RING)
        towards = _tilt(thickness + floor, middle, samples), _tilt(thickness + floor, high, samples)
        tilts = max(rough * towards[0], least), max(rough * towards[1], least), 0.0
        _store(voxel, state, normal, width, length, tilts)
