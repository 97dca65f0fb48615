"""Downsample a scan to a steady number of points. This sets every other size, so none is tuned to a scene."""

import math
from dataclasses import dataclass

import numpy as np

from trn_nav.compiled import kernel, prefetch
from trn_nav.geometry.rotations import Array
from trn_nav.records import SECOND, Scan
from trn_nav.sensors.lidar.registration import hashing
from trn_nav.sensors.lidar.registration.depth_image import mark_standing
from trn_nav.sensors.lidar.registration.hashing import cell_key, doublings, power_of_two, unsigned

_SMALLEST_CELL = 0.05  # m: below this, a lidar's noise is thicker than the cell
_LATEST, _LONGEST_STEP = SECOND, 10 * SECOND  # a scan's stamp may lie so far before and after the last
_POINTS_PER_CELL = 4  # A denser cloud is read in strides: more would not move the centroids.
_FURTHEST = 1e7  # m, as far as the decoder lets through
_LONGEST_SWEEP = 1.0  # s
_BLOCK = 512  # points that are taken together, which fit the first-level cache
_OUT_OF_RANGE = 31 << hashing.LEVEL  # the key of all such points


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
def _keys(block: Array, count: int, cell: float, near: float, far: float) -> Array:
    """Of so many points in columns. Beyond `far`, cells grow with the range."""
    keys, per_metre = np.empty(count, np.int64), 1.0 / cell
    for n in range(count):
        x, y, z = np.float64(block[0, n]), np.float64(block[1, n]), np.float64(block[2, n])
        square = x * x + y * y + z * z
        level = (doublings(square if square > far * far else far * far, far * far) + 1) >> 1
        scale = per_metre * power_of_two(-level)
        key = cell_key(x * scale, y * scale, z * scale, level)
        keys[n] = key if (near * near <= square) & (square < _FURTHEST * _FURTHEST) else _OUT_OF_RANGE
    return keys


@kernel
def _means(sums: Array, keys: Array, used: int, cell: float, has_doppler: bool) -> Array:
    """Turn the sums into a sweep's cells, in place."""
    count = 0
    for row in range(used):
        share, cells = 1.0 / sums[row, 4], unsigned(count)
        for i in range(4):
            sums[cells, i] = sums[row, i] * share
        sums[cells, 4] = cell * power_of_two(keys[row] >> hashing.LEVEL)
        sums[cells, 6] = sums[row, 6] * share if has_doppler else np.nan
        count += keys[row] != _OUT_OF_RANGE
    return sums[:count]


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
    """The mean place, time and Doppler of each cell's points."""
    total, used = (len(points) + stride - 1) // stride, 0
    capacity, block = min(len(table) // 2, total), np.empty((4, _BLOCK), np.float32)
    sums, cell_keys = np.empty((capacity, 7)), np.empty(capacity, np.int64)
    for start in range(0, total, _BLOCK):
        count = min(_BLOCK, total - start)
        for k in range(count):
            n = unsigned((start + k) * stride)
            prefetch(points, 3 * stride * (start + k + _BLOCK), 0)
            block[0, k], block[1, k], block[2, k] = points[n, 0], points[n, 1], points[n, 2]
            block[3, k] = offsets[n]
        keys, before = _keys(block, count, cell, near, far), used
        rows, used = hashing.enter(table, keys, used, capacity)
        fresh = sums[before:used].ravel()
        for k in range(len(fresh)):
            fresh[k] = 0.0
        for k in range(count):
            row = rows[k]
            if row >= 0:
                for i in range(4):
                    sums[row, i] += block[i, k]
                sums[row, 4] += 1.0
                cell_keys[row] = keys[k]
        for k in range(count if len(doppler) else 0):
            if rows[k] >= 0:
                sums[rows[k], 6] += doppler[unsigned((start + k) * stride)]
    return _means(sums, cell_keys, used, cell, len(doppler) > 0)


@kernel
def _median_range(points: Array, near: float) -> tuple[float, float]:
    """Of a sample of the points that are in range, and their share. Both are 0 if there are hardly any."""
    stride = len(points) // 256 | 1
    ranges, count, tried = np.empty(len(points) // stride + 1), 0, 0
    for n in range(0, len(points), stride):
        x, y, z = np.float64(points[n, 0]), np.float64(points[n, 1]), np.float64(points[n, 2])
        ranges[count] = distance = math.sqrt(x * x + y * y + z * z)
        count, tried = count + ((near <= distance) & (distance < _FURTHEST)), tried + 1
    low, high = 0.0, _FURTHEST
    for n in range(count if count >= 8 else 0):  # By counting: Numba takes seconds to compile a sort.
        if not low < ranges[n] < high:
            continue
        below = within = 0
        for other in range(count):
            below, within = below + (ranges[other] < ranges[n]), within + (ranges[other] <= ranges[n])
        if below <= count // 2 < within:
            return ranges[n], count / tried
        low, high = (low, ranges[n]) if below > count // 2 else (ranges[n], high)
    return 0.0, 0.0


@kernel
def _centre_times(cells: Array) -> tuple[float, float, float]:
    """Count the cells' times from their mean. Returns that, and how far they then reach to either side."""
    middle = first = last = 0.0
    for n in range(len(cells)):
        middle += cells[n, 3]
    middle /= max(len(cells), 1)
    for n in range(len(cells)):
        cells[n, 3] = time = cells[n, 3] - middle
        first, last = time if time < first else first, time if time > last else last
    return middle, max(first, -_LONGEST_SWEEP), min(last, _LONGEST_SWEEP)


def downsample(scan: Scan, count: int, min_range: float, cell: float) -> tuple[Sweep | None, float]:
    """To about `count` cells, first tried at the size `cell`, or 0 for none. Also gives the size to try next.

    The sweep is None if hardly any point is beyond the least range.
    """
    reach, share = _median_range(scan.points, max(min_range, 1e-3))
    if not share:
        return None, cell
    doppler = scan.offsets[:0] if scan.doppler is None else scan.doppler
    wanted = min(count, 0.6 * len(scan.points) * share)
    stride = len(scan.points) // (_POINTS_PER_CELL * count) | 1  # odd, to meet every ring
    # A sparse scan has as many cells as points at any fine size, so the count alone cannot steer.
    smallest, steered = max(_SMALLEST_CELL, 0.002 * reach), cell or 0.03 * reach
    for _ in range(6):
        cell, table = max(steered, smallest), hashing.new_table(2 * count)
        cells = _centroids(scan.points, scan.offsets, doppler, stride, cell, min_range, 2.0 * reach, table)
        ratio = len(cells) / wanted
        steered = cell * math.sqrt(ratio)
        if ratio < 1.5 and (ratio > 0.65 or cell == smallest):
            break
    mark_standing(cells)
    middle, first, last = (round(seconds * 1e9) for seconds in _centre_times(cells))
    stamp = scan.stamp + middle
    return Sweep(stamp, stamp + first, stamp + last, scan.frame, cells, cell, reach), steered


class Downsampler:
    """Keeps the cell size from scan to scan."""

    def __init__(self, points: int, min_range: float) -> None:
        self._points, self._min_range, self.cell = points, min_range, 0.0
        self._steered = self._last = 0  # the stamps of the last scan that has set the size, and of any

    def downsample(self, scan: Scan) -> Sweep | None:
        return self.follow(scan, *self.attempt(scan))

    def attempt(self, scan: Scan) -> tuple[Sweep | None, float]:
        return downsample(scan, self._points, self._min_range, self.cell)

    def follow(self, scan: Scan, sweep: Sweep | None, cell: float) -> Sweep | None:
        """Take the size that a scan asks for, unless it will be dropped for a stray stamp."""
        steps = scan.stamp - self._steered, scan.stamp - self._last
        if not self.cell or any(-_LATEST <= step <= _LONGEST_STEP for step in steps):
            self.cell, self._steered = cell, scan.stamp
        self._last = scan.stamp
        return sweep
