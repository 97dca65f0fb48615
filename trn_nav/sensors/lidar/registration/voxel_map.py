"""A bounded map of voxels at several sizes, each with a shape fitted when it is first asked for."""

import math

import numpy as np

from trn_nav.compiled import aligned_rows, kernel, prefetch
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.triples import Triple, add, dot, matrix, part, scaled, transposed
from trn_nav.sensors.lidar.registration import matching, shapes
from trn_nav.sensors.lidar.registration.depth_image import FREE, SHADED
from trn_nav.sensors.lidar.registration.hashing import (
    EMPTY,
    NUMBER,
    ahead,
    coarser_key,
    enter,
    new_table,
    unsigned,
)
from trn_nav.sensors.lidar.registration.matching import LEVELS, column
from trn_nav.sensors.lidar.registration.shapes import SCAN

_MEMORY = 200  # scans after which an unseen voxel is forgotten: by then the map has drifted from it
_STRIDES = (1, 1, 3, 3)  # through the points, at each level: large voxels fill up on a third of them


@kernel
def _place_bit(parts: int, up: int) -> int:
    """The bit for the part of its voxel in which a point lies. There are 4 x 4 x 3."""
    parts >>= up
    return 1 << ((parts >> 38 & 3) + (parts >> 17 & 12) + (3 * (parts & 63) >> 2 & 48))


@kernel
def _add(voxel: shapes.Voxel, point: Triple, ray: Triple) -> None:
    x, y, z = point[0] - voxel.ax, point[1] - voxel.ay, point[2] - voxel.az
    voxel.count += 1
    voxel.x, voxel.y, voxel.z = voxel.x + x, voxel.y + y, voxel.z + z
    voxel.xx, voxel.xy, voxel.xz = voxel.xx + x * x, voxel.xy + x * y, voxel.xz + x * z
    voxel.yy, voxel.yz, voxel.zz = voxel.yy + y * y, voxel.yz + y * z, voxel.zz + z * z
    voxel.rx, voxel.ry, voxel.rz = voxel.rx + ray[0], voxel.ry + ray[1], voxel.rz + ray[2]


@kernel
def _insert(
    table: Array, keys: Array, voxels: Array, used: int, points: Array, R: Array, p: Array, scan: int
) -> int:
    sensor, turn = part(p, 0), matrix(R, 0)
    rays, first_keys, parts = matching.place(points, (turn, sensor))
    for n in range(len(points)):
        ray = column(rays, 0, n)
        rays[3, n] = 1.0 / math.sqrt(dot(ray, ray) + 1e-12)
    for up in range(LEVELS):
        stride = _STRIDES[up]
        wanted = np.empty((len(points) + stride - 1) // stride, np.int64)
        for k in range(len(wanted)):
            wanted[k] = coarser_key(first_keys[unsigned(k * stride)], up)
        rows = enter(table, wanted, used, len(keys))[0]
        for k in range(len(rows)):
            for line in range(3):
                prefetch(voxels, ahead(rows, k), line)
            row, n = rows[k], k * stride & NUMBER
            if row < 0:
                continue
            voxel, ray = voxels[row], column(rays, 0, n)
            if row == used:
                shapes.begin(voxel, add(ray, sensor))
                keys[row], used = wanted[k], used + 1
            touched = SCAN * scan - voxel.count
            # A full voxel's shape says whether it takes another scan.
            if (voxel.count >= shapes.FULL) & (voxel.count > voxel.due) & (touched > voxel.touched):
                shapes.fit(voxel, matching.size_of(wanted[k]), transposed(turn)[2])
            voxel.touched = max(voxel.touched, touched)
            if voxel.count < voxel.most:
                _add(voxel, add(ray, sensor), scaled(rays[3, n], ray))
                voxel.places |= _place_bit(parts[n], up)
                voxel.shaded += points[n, 4] == SHADED
                voxel.free += points[n, 4] == FREE
    return used


@kernel
def _match(
    table: Array, voxels: Array, points: Array, memo: Array, R: Array, p: Array, sigma: float
) -> Array:
    return matching.match(table, voxels, points, memo, (matrix(R, 0), part(p, 0)), sigma)


@kernel
def _keep_since(table: Array, keys: Array, voxels: Array, used: int, scan: int) -> int:
    """Close up the voxels touched since a scan, in an emptied table."""
    kept = 0
    for row in range(used):
        if voxels[row].touched > SCAN * (scan - 1):
            voxels[kept], keys[kept], kept = voxels[row], keys[row], kept + 1
    return enter(table, keys[:kept], 0, kept)[1]


class VoxelMap:
    """Points are rows of x, y, z, cell size and shade, in the sensor's frame."""

    def __init__(self, capacity: int) -> None:
        self._table, self._keys = new_table(capacity), np.empty(capacity, np.int64)
        self._voxels = aligned_rows(capacity + 1, shapes.VOXEL)
        self._voxels[EMPTY:] = np.zeros(1, shapes.VOXEL)  # for a key that is not there
        self._voxels["score"][EMPTY] = math.inf
        self.arrays = self._table, self._voxels  # for kernels that match
        self.used = self.scans = 0

    def clear(self) -> None:
        if self.used:
            self._table.fill(EMPTY)
        self.used = self.scans = 0

    def insert(self, points: Array, pose: Pose) -> None:
        self.scans += 1
        crowded = self.used > 0.8 * len(self._keys)
        if crowded or (self.scans >= _MEMORY and self.scans % (_MEMORY // 2) == 0):
            since, half = self.scans - _MEMORY, self.used // 2
            if crowded:
                median = int(np.partition(self._voxels["touched"][: self.used], half)[half])
                since = max(since, median // SCAN + 1 + (median % SCAN > 0))
            self._table.fill(EMPTY)
            self.used = _keep_since(self._table, self._keys, self._voxels, self.used, since)
        self.used = _insert(
            self._table, self._keys, self._voxels, self.used, points, pose.R, pose.p, self.scans
        )

    def match(self, points: Array, pose: Pose, sigma: float, memo: Array | None = None) -> Array:
        """A column for each axis along which a point is held. `sigma` is how far off they may be, in m."""
        memo = matching.new_memo(len(points)) if memo is None else memo
        return _match(self._table, self._voxels, points, memo, pose.R, pose.p, sigma)
