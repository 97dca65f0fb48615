"""Thin a scan to a steady number of points. This sets every other size, so nothing is tuned to a scene."""

import math
from dataclasses import dataclass

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.frontends.registration.hashing import EMPTY, cell_key, new_table, probe
from trn_nav.geometry.rotations import Array
from trn_nav.records import Scan

_SMALLEST_CELL = 0.05  # m: below this, a lidar's noise is thicker than the cell
_POINTS_PER_ROW = 2  # of the table. A denser cloud is read in strides: more would not move the centroids.
_FURTHEST = 1e5  # m
_LONGEST_SWEEP = 1.0  # s


@dataclass(frozen=True, slots=True, eq=False)
class Sweep:
    """A thinned scan. Its stamp is the middle of its points' times, where a wrong velocity moves it least."""

    stamp: int
    start: int
    end: int
    frame: str
    cells: Array  # (n, 5) centroid, seconds after the stamp, and the cell's size
    cell: float  # m, the size of the near cells
    reach: float  # m, the median range


@kernel
def _centroids(points: Array, offsets: Array, cell: float, near: float, far: float, table: Array) -> Array:
    """The mean place and time of each cell's points. Beyond `far`, cells grow with the range."""
    cells = np.empty((len(table) // 2, 6))
    count, last_key, row = 0, EMPTY, 0
    for n in range(
        0, len(points), len(points) // (_POINTS_PER_ROW * len(cells)) | 1
    ):  # odd, to meet every ring
        x, y, z = float(points[n, 0]), float(points[n, 1]), float(points[n, 2])
        square = x * x + y * y + z * z
        if not near * near <= square < _FURTHEST * _FURTHEST:
            continue
        level, scale, limit = 0, 1.0 / cell, far * far
        while square > limit:
            level, scale, limit = level + 1, 0.5 * scale, 4.0 * limit
        key = cell_key(x * scale, y * scale, z * scale, level)
        if key != last_key:  # neighbours in a scan mostly share a cell
            slot = probe(table, key)
            if table[slot, 0] == EMPTY:
                if count == len(cells):
                    continue
                table[slot, 0], table[slot, 1] = key, count
                for k in range(6):
                    cells[count, k] = 0.0
                cells[count, 4] = 1.0 / scale
                count += 1
            last_key, row = key, table[slot, 1]
        cells[row, 0] += x
        cells[row, 1] += y
        cells[row, 2] += z
        cells[row, 3] += offsets[n]
        cells[row, 5] += 1.0
    result = np.empty((count, 5))
    for n in range(count):
        for k in range(4):
            result[n, k] = cells[n, k] / cells[n, 5]
        result[n, 4] = cells[n, 4]
    return result


class Thinner:
    """Keeps the cell size from scan to scan, and steers it towards the wanted count."""

    def __init__(self, points: int, min_range: float) -> None:
        self._points, self._min_range = points, min_range
        self._table = new_table(2 * points)
        self._cell = 0.0

    def thin(self, scan: Scan) -> Sweep | None:
        """None if hardly any point is beyond the least range."""
        sample = scan.points[:: len(scan.points) // 256 | 1].astype(float)
        ranges = np.sort(np.sqrt((sample * sample).sum(axis=1)))
        ranges = ranges[(ranges >= max(self._min_range, 1e-3)) & (ranges < _FURTHEST)]
        if len(ranges) < 8:
            return None
        reach = float(ranges[len(ranges) // 2])
        wanted = min(self._points, 0.6 * len(scan.points) * len(ranges) / len(sample))
        # A sparse scan has as many cells as points at any fine size, so the count alone cannot steer.
        smallest = max(_SMALLEST_CELL, 0.002 * reach)
        self._cell = self._cell or 0.03 * reach
        for _ in range(6):
            cell = max(self._cell, smallest)
            self._table.fill(EMPTY)
            cells = _centroids(scan.points, scan.offsets, cell, self._min_range, 2.0 * reach, self._table)
            ratio = len(cells) / wanted
            self._cell = cell * math.sqrt(ratio)
            if ratio < 1.5 and (ratio > 0.65 or cell == smallest):
                break
        times = cells[:, 3]
        middle = float(times.mean())
        times -= middle
        stamp = scan.stamp + round(middle * 1e9)
        start, end = (
            stamp + round(t * 1e9)
            for t in np.clip([times.min(), times.max()], -_LONGEST_SWEEP, _LONGEST_SWEEP)
        )
        return Sweep(stamp, start, end, scan.frame, cells, cell, reach)
