"""A bounded map of voxels at several sizes, each with a plane fitted when it is first asked for.

Voxel sizes are powers of two in metres, so one map serves a whole descent. A point goes into LEVELS sizes,
starting from the one that suits its cell, and is matched with the finest that holds a good plane.
"""

import math

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.frontends.registration import planes
from trn_nav.frontends.registration.hashing import EMPTY, cell_key, new_table, probe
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
def _turned(R: Array, points: Array, n: int) -> tuple[float, float, float]:
    x, y, z = points[n, 0], points[n, 1], points[n, 2]
    return (
        R[0, 0] * x + R[0, 1] * y + R[0, 2] * z,
        R[1, 0] * x + R[1, 1] * y + R[1, 2] * z,
        R[2, 0] * x + R[2, 1] * y + R[2, 2] * z,
    )


@kernel
def _insert(
    table: Array, keys: Array, voxels: Array, used: int, points: Array, R: Array, p: Array, scan: int
) -> int:
    for n in range(len(points)):
        ax, ay, az = _turned(R, points, n)
        x, y, z = ax + p[0], ay + p[1], az + p[2]
        gx, gy, gz = _on_grid(x, y, z)
        unit = 1.0 / math.sqrt(ax * ax + ay * ay + az * az + 1e-12)
        first, size = _first_level(points[n, 3])
        scale = 2.0 / size
        for level in range(first, first + LEVELS - 2 * (n % 3 > 0)):  # large voxels fill up on a third
            scale *= 0.5
            key = cell_key(gx * scale, gy * scale, gz * scale, level)
            slot = probe(table, key)
            if table[slot, 0] == EMPTY:
                if used == len(voxels):
                    continue
                table[slot, 0], table[slot, 1], keys[used] = key, used, key
                for k in range(STATE + 1):
                    voxels[used, k] = 0.0
                voxels[used, ANCHOR], voxels[used, ANCHOR + 1], voxels[used, ANCHOR + 2] = x, y, z
                used += 1
            row = table[slot, 1]
            if voxels[row, TOUCHED] != scan:
                voxels[row, TOUCHED], voxels[row, FRESH] = scan, 0.0
                if voxels[row, COUNT] >= _FULL and voxels[row, STATE] == planes.STALE:
                    planes.fit(voxels, row, 1.0 / scale)
            if voxels[row, COUNT] >= _FULL and voxels[row, STATE] == planes.PLANE:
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
def _match(table: Array, voxels: Array, points: Array, R: Array, p: Array, doubt: float, scan: int) -> Array:
    matches, count = np.empty((len(points), MATCH_WIDTH)), 0
    for n in range(len(points)):
        ax, ay, az = _turned(R, points, n)
        x, y, z = ax + p[0], ay + p[1], az + p[2]
        gx, gy, gz = _on_grid(x, y, z)
        first, size = _first_level(points[n, 3])
        scale = 2.0 / size
        for level in range(first, first + LEVELS):
            scale *= 0.5
            if 3.0 * doubt * scale > 1.0 and level < first + LEVELS - 1:
                continue
            slot = probe(table, cell_key(gx * scale, gy * scale, gz * scale, level))
            if table[slot, 0] == EMPTY:
                continue
            row = table[slot, 1]
            if voxels[row, STATE] == planes.STALE:
                planes.fit(voxels, row, 1.0 / scale)
            state, thickness = voxels[row, STATE], voxels[row, THICKNESS]
            if state == planes.SHAPELESS or (state == planes.LUMP and thickness > doubt * doubt):
                continue
            dx, dy, dz = x - voxels[row, CENTRE], y - voxels[row, CENTRE + 1], z - voxels[row, CENTRE + 2]
            variance = thickness + _RANGE_FLOOR**2
            # The lever reaches the plane's centre, where its normal is true. Taken to the point, it would
            # make the facets of a round tunnel seem to resist a roll.
            ax, ay, az = ax - dx, ay - dy, az - dz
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
            break
    return matches[:count]


@kernel
def _keep_since(table: Array, keys: Array, voxels: Array, used: int, scan: float) -> int:
    """Close up the voxels touched since a scan, in an emptied table."""
    kept = 0
    for row in range(used):
        if voxels[row, TOUCHED] >= scan:
            for k in range(planes.WIDTH):
                voxels[kept, k] = voxels[row, k]
            slot = probe(table, keys[row])
            table[slot, 0], table[slot, 1], keys[kept] = keys[row], kept, keys[row]
            kept += 1
    return kept


class VoxelMap:
    """Points are rows of x, y, z and cell size, in the sensor's frame."""

    def __init__(self, capacity: int) -> None:
        self._table = new_table(capacity)
        self._keys = np.empty(capacity, np.int64)
        self._voxels = np.empty((capacity, planes.WIDTH))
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
            self._table, self._keys, self._voxels, self.used, points, pose.R, pose.p, self.scans
        )

    def match(self, points: Array, pose: Pose, doubt: float) -> Array:
        """A row for each point that has a plane. `doubt` is how far off the points may be, in metres."""
        return _match(self._table, self._voxels, points, pose.R, pose.p, doubt, self.scans)
