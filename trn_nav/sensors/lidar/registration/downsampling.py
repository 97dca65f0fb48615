"""Downsample a scan to a steady number of points. This sets every other size, so none is tuned to a scene."""

import math
from dataclasses import dataclass

import numpy as np

from trn_nav.compiled import kernel, prefetch
from trn_nav.geometry.rotations import Array
from trn_nav.records import Scan
from trn_nav.sensors.lidar.registration.depth_image import mark_standing
from trn_nav.sensors.lidar.registration.hashing import AHEAD, EMPTY, cell_key, enter, level_of, new_table

_SMALLEST_CELL = 0.05  # m: below this, a lidar's noise is thicker than the cell
_POINTS_PER_CELL = 4  # A denser cloud is read in strides: more would not move the centroids.
_FURTHEST = 1e7  # m, as far as the decoder lets through
_LONGEST_SWEEP = 1.0  # s


@dataclass(frozen=True, slots=True, eq=False)
class Sweep:
    """A downsampled scan. Its stamp is its points' mean time, where a wrong velocity moves it least."""

    stamp: int
    start: int
    end: int
    frame: str
    cells: Array  # (n, 7) centroid, seconds after the stamp, size, mark in `depth_image`, and Doppler or NaN
    cell: float  # m, the size of the near cells
    reach: float  # m, the median range

    def moved(self, motion: Array) -> float:
        """About how far a small motion, as a pose error, moves the points."""
        x, y, z, *turn = motion.tolist()
        return math.hypot(x, y, z) + math.hypot(*turn) * self.reach

    def unmoved(self) -> Array:
        """Rows as `deskew` gives them, for a sensor that stood still."""
        return self.cells.take([0, 1, 2, 4, 5], axis=1)


@kernel
def _centroids(
    points: Array,
    offsets: Array,
    doppler: Array,
    stride: int,
    cell: float,
    near: float,
    far: float,
    table: Array,
) -> Array:
    """The mean place, time and Doppler of each cell's points. Beyond `far`, cells grow with the range."""
    keys, taken = np.empty((2, len(points) // stride + 1), np.int64)
    count = 0
    for n in range(0, len(points), stride):
        prefetch(points, 3 * (n + 4 * AHEAD * stride))
        x, y, z = float(points[n, 0]), float(points[n, 1]), float(points[n, 2])
        square = x * x + y * y + z * z
        if not near * near <= square < _FURTHEST * _FURTHEST:
            continue
        level, scale, limit = 0, 1.0 / cell, far * far
        while square > limit:
            level, scale, limit = level + 1, 0.5 * scale, 4.0 * limit
        keys[count], taken[count] = cell_key(x * scale, y * scale, z * scale, level), n
        count += 1
    rows, used = enter(table, keys[:count], 0, len(table) // 2)
    cells, levels = np.zeros((used, 7)), np.empty(used, np.int8)
    for k in range(count):
        row, n = rows[k], taken[k]
        if row != EMPTY:
            for i in range(3):
                cells[row, i] += points[n, i]
            cells[row, 3] += offsets[n]
            cells[row, 4] += 1.0
            cells[row, 6] += doppler[n] if len(doppler) else np.nan
            levels[row] = level_of(keys[k])
    for row in range(used):
        for i in (0, 1, 2, 3, 6):
            cells[row, i] /= cells[row, 4]
        cells[row, 4] = cell * (1 << levels[row])
    return cells


@kernel
def _median_range(points: Array, near: float) -> tuple[float, float]:
    """Of a sample of the points that are in range, and their share. Both are 0 if there are hardly any."""
    stride = len(points) // 256 | 1
    ranges, count, tried = np.empty(len(points) // stride + 1), 0, 0
    for n in range(0, len(points), stride):
        distance = math.sqrt(float(points[n, 0]) ** 2 + float(points[n, 1]) ** 2 + float(points[n, 2]) ** 2)
        ranges[count] = distance
        count, tried = count + (near <= distance < _FURTHEST), tried + 1
    for n in range(count if count >= 8 else 0):  # By counting: Numba takes seconds to compile a sort.
        below = within = 0
        for other in range(count):
            below, within = below + (ranges[other] < ranges[n]), within + (ranges[other] <= ranges[n])
        if below <= count // 2 < within:
            return ranges[n], count / tried
    return 0.0, 0.0


@kernel
def _centre_times(cells: Array) -> tuple[float, float, float]:
    """Count the cells' times from their mean. Returns that, and how far they then reach to either side."""
    middle = first = last = 0.0
    for n in range(len(cells)):
        middle += cells[n, 3]
    middle /= max(len(cells), 1)
    for n in range(len(cells)):
        cells[n, 3] -= middle
        first, last = min(first, cells[n, 3]), max(last, cells[n, 3])
    return middle, max(first, -_LONGEST_SWEEP), min(last, _LONGEST_SWEEP)


class Downsampler:
    """Keeps the cell size from scan to scan, and steers it towards the wanted count."""

    def __init__(self, points: int, min_range: float) -> None:
        self._points, self._min_range = points, min_range
        self._table = new_table(2 * points)
        self._cell = 0.0

    def downsample(self, scan: Scan) -> Sweep | None:
        """None if hardly any point is beyond the least range."""
        reach, share = _median_range(scan.points, max(self._min_range, 1e-3))
        if not share:
            return None
        doppler = scan.offsets[:0] if scan.doppler is None else scan.doppler
        wanted = min(self._points, 0.6 * len(scan.points) * share)
        stride = len(scan.points) // (_POINTS_PER_CELL * self._points) | 1  # odd, to meet every ring
        # A sparse scan has as many cells as points at any fine size, so the count alone cannot steer.
        smallest = max(_SMALLEST_CELL, 0.002 * reach)
        self._cell = self._cell or 0.03 * reach
        for _ in range(6):
            cell = max(self._cell, smallest)
            self._table.fill(EMPTY)
            cells = _centroids(
                scan.points, scan.offsets, doppler, stride, cell, self._min_range, 2.0 * reach, self._table
            )
            ratio = len(cells) / wanted
            self._cell = cell * math.sqrt(ratio)
            if ratio < 1.5 and (ratio > 0.65 or cell == smallest):
                break
        mark_standing(cells)
        middle, first, last = (round(seconds * 1e9) for seconds in _centre_times(cells))
        stamp = scan.stamp + middle
        return Sweep(stamp, stamp + first, stamp + last, scan.frame, cells, cell, reach)
