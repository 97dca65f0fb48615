"""A bounded map of voxels at several sizes, each with a plane fitted when it is first asked for.

Voxel sizes are powers of two in metres, so one map serves a whole descent. A point goes into LEVELS sizes,
starting from the one that suits its cell, and is matched with the finest that holds a good plane.
"""

import math

import numpy as np

from trn_nav.compiled import aligned_rows, kernel, prefetch
from trn_nav.frontends.registration import planes
from trn_nav.frontends.registration.hashing import AHEAD, EMPTY, cell_key, enter, find, new_table
from trn_nav.frontends.registration.planes import (
    ANCHOR,
    CENTRE,
    COUNT,
    FRESH,
    NORMAL,
    PRODUCTS,
    RAYS,
    STATE,
    SUM,
    THICKNESS,
    TILT,
    TOUCHED,
)
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array

LEVELS = 4
# Columns of a match. JACOBIAN is the residual's; NOISE holds two more such rows, from the normal's errors.
JACOBIAN, NOISE, RESIDUAL, VARIANCE, NEWNESS, ARM, MATCH_WIDTH = 0, 6, 18, 19, 20, 21, 24

_LEVEL, _SCALE = 6, 7  # columns of a placed point
_HALVES = 0.5 ** np.arange(LEVELS)
_CELLS_PER_VOXEL = 2.2  # small, since the plane of a large voxel cuts the curve of a wall and bends the map
_FULL = 50  # a plane of this many points takes no more, and so does not creep with the pose's drift
_MEMORY = 200  # scans after which an unseen voxel is forgotten: by then the map has drifted from it
_RANGE_FLOOR = 0.005  # m: no plane is believed to be thinner


@kernel
def _on_grid(x: float, y: float, z: float) -> tuple[float, float, float]:
    """The grid is set askew. A floor lying along a voxel's face would have its noise split in two planes."""
    return (
        (3.0 * x + 2.0 * y + 6.0 * z) / 7.0,
        (-6.0 * x + 3.0 * y + 2.0 * z) / 7.0,
        (-2.0 * x - 6.0 * y + 3.0 * z) / 7.0,
    )


@kernel
def _first_level(cell: float) -> tuple[int, float]:
    """The power of two nearest to the voxel size that suits a cell, and that size."""
    level, size = -4, 0.0625
    while size * math.sqrt(2.0) < _CELLS_PER_VOXEL * cell and level < 20:
        level, size = level + 1, 2.0 * size
    return level, size


@kernel
def _placed(points: Array, R: Array, p: Array) -> Array:
    """Rows of the point in the map, the same on the grid, its first level and its voxels per metre there."""
    placed = np.empty((len(points), 8))
    cell, level, scale = math.nan, 0, 0.0
    for n in range(len(points)):
        for i in range(3):
            placed[n, i] = R[i, 0] * points[n, 0] + R[i, 1] * points[n, 1] + R[i, 2] * points[n, 2] + p[i]
        placed[n, 3], placed[n, 4], placed[n, 5] = _on_grid(placed[n, 0], placed[n, 1], placed[n, 2])
        if points[n, 3] != cell:
            cell = points[n, 3]
            level, size = _first_level(cell)
            scale = 1.0 / size
        placed[n, _LEVEL], placed[n, _SCALE] = level, scale
    return placed


@kernel
def _scale(placed: Array, n: int, up: int) -> float:
    """Voxels per metre, so many levels up from a point's first."""
    return placed[n, _SCALE] * _HALVES[up]


@kernel
def _key(placed: Array, n: int, up: int) -> int:
    scale = _scale(placed, n, up)
    return cell_key(
        placed[n, 3] * scale, placed[n, 4] * scale, placed[n, 5] * scale, int(placed[n, _LEVEL]) + up
    )


@kernel
def _fetch_ahead(voxels: Array, rows: Array, k: int) -> None:
    for column in range(0, planes.WIDTH, 8):
        prefetch(voxels, planes.WIDTH * rows[min(k + AHEAD, len(rows) - 1)] + column)


@kernel
def _levels_filled(n: int) -> int:
    """Large voxels fill up on a third of the points."""
    return LEVELS - 2 * (n % 3 > 0)


@kernel
def _insert(
    table: Array, keys: Array, voxels: Array, used: int, placed: Array, sensor: Array, scan: int
) -> int:
    wanted, count = np.empty(LEVELS * len(placed), np.int64), 0
    for n in range(len(placed)):
        for up in range(_levels_filled(n)):
            wanted[count], count = _key(placed, n, up), count + 1
    rows, _ = enter(table, wanted[:count], used, len(voxels))
    k = -1
    for n in range(len(placed)):
        x, y, z = placed[n, 0], placed[n, 1], placed[n, 2]
        ax, ay, az = x - sensor[0], y - sensor[1], z - sensor[2]
        unit = 1.0 / math.sqrt(ax * ax + ay * ay + az * az + 1e-12)
        for up in range(_levels_filled(n)):
            k += 1
            _fetch_ahead(voxels, rows, k)
            row = rows[k]
            if row == EMPTY:
                continue
            if row == used:
                for column in range(STATE + 1):
                    voxels[row, column] = 0.0
                voxels[row, ANCHOR], voxels[row, ANCHOR + 1], voxels[row, ANCHOR + 2] = x, y, z
                keys[row], used = wanted[k], used + 1
            first, full = voxels[row, TOUCHED] != scan, voxels[row, COUNT] >= _FULL
            voxels[row, TOUCHED] = scan
            voxels[row, FRESH] *= not first
            if first & full & (voxels[row, STATE] == planes.STALE):
                planes.fit(voxels, row, 1.0 / _scale(placed, n, up))
            if full & (voxels[row, STATE] == planes.PLANE):
                continue
            dx, dy, dz = x - voxels[row, ANCHOR], y - voxels[row, ANCHOR + 1], z - voxels[row, ANCHOR + 2]
            voxels[row, COUNT] += 1.0
            voxels[row, FRESH] += 1.0
            voxels[row, STATE] = planes.STALE
            voxels[row, SUM] += dx
            voxels[row, SUM + 1] += dy
            voxels[row, SUM + 2] += dz
            voxels[row, PRODUCTS] += dx * dx
            voxels[row, PRODUCTS + 1] += dx * dy
            voxels[row, PRODUCTS + 2] += dx * dz
            voxels[row, PRODUCTS + 3] += dy * dy
            voxels[row, PRODUCTS + 4] += dy * dz
            voxels[row, PRODUCTS + 5] += dz * dz
            voxels[row, RAYS] += ax * unit
            voxels[row, RAYS + 1] += ay * unit
            voxels[row, RAYS + 2] += az * unit
    return used


@kernel
def _choose(table: Array, voxels: Array, placed: Array, doubt: float) -> Array:
    """The row of each point's finest voxel that holds a plane and is large beside the doubt; else EMPTY."""
    chosen, keys, asking = np.full((3, len(placed)), EMPTY, np.int64)
    for up in range(LEVELS):
        count = 0
        for n in range(len(placed)):
            asking[count] = n
            count += (chosen[n] == EMPTY) & (
                (3.0 * doubt * _scale(placed, n, up) <= 1.0) | (up == LEVELS - 1)
            )
        for k in range(count):
            keys[k] = _key(placed, asking[k], up)
        rows = find(table, keys[:count])
        for k in range(count):
            _fetch_ahead(voxels, rows, k)
            row, n = rows[k], asking[k]
            if row == EMPTY:
                continue
            if voxels[row, STATE] == planes.STALE:
                planes.fit(voxels, row, 1.0 / _scale(placed, n, up))
            state, thin = voxels[row, STATE], voxels[row, THICKNESS] <= doubt * doubt
            chosen[n] = row if (state == planes.PLANE) | ((state == planes.LUMP) & thin) else EMPTY
    return chosen


@kernel
def _match(table: Array, voxels: Array, placed: Array, sensor: Array, doubt: float, scan: int) -> Array:
    rows = _choose(table, voxels, placed, doubt)
    matches, count = np.empty((len(placed), MATCH_WIDTH)), 0
    for n in range(len(placed)):
        row = rows[n]
        if row == EMPTY:
            continue
        x, y, z = voxels[row, CENTRE], voxels[row, CENTRE + 1], voxels[row, CENTRE + 2]
        dx, dy, dz = placed[n, 0] - x, placed[n, 1] - y, placed[n, 2] - z
        variance = voxels[row, THICKNESS] + _RANGE_FLOOR**2
        # The lever reaches the plane's centre, where its normal is true. Taken to the point, it would
        # make the facets of a round tunnel seem to resist a roll.
        ax, ay, az = x - sensor[0], y - sensor[1], z - sensor[2]
        for column, source in ((JACOBIAN, NORMAL), (NOISE, TILT), (NOISE + 6, TILT + 3)):
            nx, ny, nz = voxels[row, source], voxels[row, source + 1], voxels[row, source + 2]
            matches[count, column], matches[count, column + 1], matches[count, column + 2] = nx, ny, nz
            matches[count, column + 3] = ay * nz - az * ny
            matches[count, column + 4] = az * nx - ax * nz
            matches[count, column + 5] = ax * ny - ay * nx
            distance = nx * dx + ny * dy + nz * dz
            if column == JACOBIAN:
                matches[count, RESIDUAL] = distance
            else:
                variance += distance * distance
        matches[count, VARIANCE] = variance
        matches[count, NEWNESS] = voxels[row, FRESH] / voxels[row, COUNT] * (voxels[row, TOUCHED] == scan)
        matches[count, ARM], matches[count, ARM + 1], matches[count, ARM + 2] = ax, ay, az
        count += 1
    return matches[:count]


@kernel
def _keep_since(table: Array, keys: Array, voxels: Array, used: int, scan: float) -> int:
    """Close up the voxels touched since a scan, in an emptied table."""
    kept = 0
    for row in range(used):
        if voxels[row, TOUCHED] >= scan:
            for k in range(planes.WIDTH):
                voxels[kept, k] = voxels[row, k]
            keys[kept], kept = keys[row], kept + 1
    return enter(table, keys[:kept], 0, kept)[1]


class VoxelMap:
    """Points are rows of x, y, z and cell size, in the sensor's frame."""

    def __init__(self, capacity: int) -> None:
        self._table = new_table(capacity)
        self._keys = np.empty(capacity, np.int64)
        self._voxels = aligned_rows(capacity, planes.WIDTH)
        self.used = 0
        self.scans = 0

    def clear(self) -> None:
        self._table.fill(EMPTY)
        self.used = self.scans = 0

    def insert(self, points: Array, pose: Pose) -> None:
        self.scans += 1
        crowded = self.used > 0.8 * len(self._keys)
        if crowded or self.scans % (_MEMORY // 2) == 0:
            oldest = np.median(self._voxels[: self.used, TOUCHED]) + 0.5 if crowded else 0.0
            self._table.fill(EMPTY)
            since = float(max(oldest, self.scans - _MEMORY))
            self.used = _keep_since(self._table, self._keys, self._voxels, self.used, since)
        self.used = _insert(
            self._table,
            self._keys,
            self._voxels,
            self.used,
            _placed(points, pose.R, pose.p),
            pose.p,
            self.scans,
        )

    def match(self, points: Array, pose: Pose, doubt: float) -> Array:
        """A row for each point that has a plane. `doubt` is how far off the points may be, in metres."""
        return _match(self._table, self._voxels, _placed(points, pose.R, pose.p), pose.p, doubt, self.scans)
