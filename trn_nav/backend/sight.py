"""Which points a scan's rays passed through, so that they cannot have been there when it was taken."""

import math

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry import Array
from trn_nav.parameters import Parameters

RAYS = 4  # around a point's direction: all must have gone past it, so that an edge or a post is spared
WIDEST = 0.06  # rad, from that direction
# Unit vectors are sorted into cubes of that width, with an empty layer all round.
_SIDE = math.ceil(2.0 / WIDEST) + 3


def seen_through(scan: Array, points: Array, margin: float) -> Array:
    """A mask of the points. Both are (n, 3) in the scan's frame. None is hidden or out of view."""
    rays, starts = np.empty((len(scan), 4)), np.zeros(_SIDE**3 + 2, np.int64)
    through = np.empty(len(points), bool)
    _sort_rays(np.array(scan, float, order="C"), rays, starts)
    _mark(rays, starts, np.array(points, float, order="C"), margin, np.empty(len(scan)), through)
    return through


def warm_up(_config: Parameters) -> None:
    seen_through(np.ones((1, 3)), np.ones((1, 3)), 0.0)


@kernel
def _polar(points: Array, n: int) -> tuple[float, float, float, float, int]:
    """A point's unit vector, its range and its cube. One that has no direction gets the middle cube."""
    x, y, z = points[n, 0], points[n, 1], points[n, 2]
    length = math.sqrt(x * x + y * y + z * z)
    x, y, z = (x / length, y / length, z / length) if 1e-9 < length < math.inf else (0.0, 0.0, 0.0)
    i, j, k = int((x + 1.0) / WIDEST) + 1, int((y + 1.0) / WIDEST) + 1, int((z + 1.0) / WIDEST) + 1
    return x, y, z, length, (i * _SIDE + j) * _SIDE + k


@kernel
def _sort_rays(scan: Array, rays: Array, starts: Array) -> None:
    """A counting sort. The rays of a cube end up from starts[cube] to starts[cube + 1]."""
    for n in range(len(scan)):
        starts[_polar(scan, n)[4] + 2] += 1
    for cube in range(1, len(starts)):
        starts[cube] += starts[cube - 1]
    for n in range(len(scan)):
        x, y, z, length, cube = _polar(scan, n)
        row = starts[cube + 1]
        rays[row, 0], rays[row, 1], rays[row, 2], rays[row, 3] = x, y, z, length
        starts[cube + 1] += 1


@kernel
def _mark(rays: Array, starts: Array, points: Array, margin: float, passed: Array, through: Array) -> None:
    """The nearest few rays have all gone past a point if so many such lie nearer than any that has not.

    `passed` is room for the squared angles to the rays that have.
    """
    for n in range(len(points)):
        x, y, z, distance, cube = _polar(points, n)
        beyond, limit, count = 1.05 * distance + margin, WIDEST**2, 0
        for column in range(9):
            middle = cube + ((column // 3 - 1) * _SIDE + column % 3 - 1) * _SIDE
            for ray in range(starts[middle - 1], starts[middle + 2]):
                apart = (rays[ray, 0] - x) ** 2 + (rays[ray, 1] - y) ** 2 + (rays[ray, 2] - z) ** 2
                if rays[ray, 3] > beyond:
                    passed[count], count = apart, count + 1
                elif apart < limit:
                    limit = apart
        nearer = 0
        for ray in range(count):
            nearer += passed[ray] < limit
        through[n] = nearer >= RAYS
