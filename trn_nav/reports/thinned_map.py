"""The map that users see: keyframe scans in the world frame, thinned to a bounded size."""

import math
from pathlib import Path

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.records import RegisteredScan

CELLS_PER_RANGE = 100
_BITS = 19  # per axis in a cell's key. Cells half a million apart share a key, which costs one point.


class ThinnedMap:
    """Keeps the first point of each cell.

    A scan's cell is about a hundredth of its median range, so the landing site stays sharp in a map that
    began at 500 m. Whenever there are more than `max_points`, all cells double.
    """

    def __init__(self, max_points: int = 1_000_000) -> None:
        self._max_points = max_points
        self._points = [np.empty((0, 3))]
        self._levels = [np.empty(0, np.int8)]  # log2 of each point's cell size, before any doubling
        self._doublings = 0
        self._unthinned = 0

    def add(self, scan: RegisteredScan) -> None:
        """Scans that are not keyframes add nothing."""
        if not scan.keyframe or not len(scan.points):
            return
        ranges = np.sort(np.linalg.norm(scan.points[:: 1 + len(scan.points) // 500], axis=1))
        level = round(math.log2(max(float(ranges[len(ranges) // 2]) / CELLS_PER_RANGE, 1e-3)))
        self._points.append(scan.pose.apply(scan.points.astype(float)))
        self._levels.append(np.full(len(scan.points), level, np.int8))
        self._unthinned += len(scan.points)
        if self._unthinned > self._max_points // 2:
            self._thin()

    def points(self) -> Array:
        """(n, 3) in the world frame, at most `max_points`."""
        if self._unthinned:
            self._thin()
        return self._points[0]

    def _thin(self) -> None:
        points, levels = np.concatenate(self._points), np.concatenate(self._levels)
        while True:
            keys, scale = levels.astype(np.int64), np.exp2(-self._doublings - levels.astype(float))
            for axis in points.T:
                keys = keys << _BITS | np.floor(axis * scale).astype(np.int64) & (1 << _BITS) - 1
            first = _first_of_each(keys)
            points, levels = points[first], levels[first]
            if len(points) <= self._max_points:
                break
            self._doublings += 1
        self._points, self._levels, self._unthinned = [points], [levels], 0


def _first_of_each(keys: Array) -> Array:
    """As numpy.unique's index, without its slower stable sort."""
    order = np.argsort(keys)
    ordered = keys[order]
    return np.minimum.reduceat(order, np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]]))


def write_ply(path: Path, points: Array) -> None:
    """Binary PLY: floats, which every viewer reads, unless they would lose millimetres."""
    kind, dtype = ("float", "<f4") if np.abs(points).max(initial=0.0) < 16384 else ("double", "<f8")
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    header += [*(f"property {kind} {axis}" for axis in "xyz"), "end_header", ""]
    path.write_bytes("\n".join(header).encode() + points.astype(dtype).tobytes())
