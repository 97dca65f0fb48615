"""The map that users see: keyframe scans in the world frame, thinned to a bounded size."""

import math
from pathlib import Path

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry.rotations import Array
from trn_nav.records import RegisteredScan
from trn_nav.sensors.lidar.registration.hashing import EMPTY, cell_key, enter, new_table

CELLS_PER_RANGE = 100
_BATCH = 20_000  # points


@kernel
def _insert(table: Array, kept: Array, count: int, rows: Array, doublings: int) -> tuple[int, int]:
    """Append each row whose cell is empty to `kept`, until it is full. Return its count and the rows done.

    A row is x, y, z and the log2 of its cell's size before any doubling. `rows` may be `kept` itself.
    """
    keys = np.empty(len(rows), np.int64)
    for n in range(len(rows)):
        level = int(rows[n, 3])
        scale = math.ldexp(1.0, -level - doublings)
        keys[n] = cell_key(rows[n, 0] * scale, rows[n, 1] * scale, rows[n, 2] * scale, level)
    places, _ = enter(table, keys, count, len(kept))
    for n in range(len(rows)):
        if places[n] == EMPTY:
            return count, n
        if places[n] == count:
            for column in range(4):
                kept[count, column] = rows[n, column]
            count += 1
    return count, len(rows)


class ThinnedMap:
    """Keeps the first point of each cell.

    A scan's cell is about a hundredth of its median range, so the landing site stays sharp in a map that
    began at 500 m. Whenever `max_points` are reached, all cells double.
    """

    def __init__(self, max_points: int = 500_000) -> None:
        self._table, self._kept = new_table(max_points), np.empty((max_points, 4))
        self._count = self._doublings = 0
        self._take(self._kept[:0])  # so that the kernel is ready before any node's callback needs it

    def add(self, scan: RegisteredScan) -> None:
        """Scans that are not keyframes add nothing."""
        if not scan.keyframe or not len(scan.points):
            return
        ranges = np.sort(np.linalg.norm(scan.points[:: 1 + len(scan.points) // 500], axis=1))
        rows = np.empty((len(scan.points), 4))
        rows[:, :3] = scan.pose.apply(scan.points.astype(float))
        rows[:, 3] = round(math.log2(max(float(ranges[len(ranges) // 2]) / CELLS_PER_RANGE, 1e-3)))
        while len(rows := self._take(rows)):
            self._table.fill(EMPTY)
            self._count, self._doublings = 0, self._doublings + 1
            self._take(self._kept)

    def clear(self) -> None:
        self._table.fill(EMPTY)
        self._count = self._doublings = 0

    def __len__(self) -> int:
        return self._count

    def points(self) -> Array:
        """(n, 3) in the world frame."""
        return self._kept[: self._count, :3].copy()

    def _take(self, rows: Array) -> Array:
        """Returns the rows for which there was no room."""
        self._count, done = _insert(self._table, self._kept, self._count, rows, self._doublings)
        return rows[done:]


def write_ply(path: Path, points: Array) -> None:
    """Binary PLY: floats, which every viewer reads, unless they would lose millimetres."""
    kind, dtype = (
        ("float", "<f4")
        if max(points.max(initial=0.0), -points.min(initial=0.0)) < 16384
        else ("double", "<f8")
    )
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    header += [*(f"property {kind} {axis}" for axis in "xyz"), "end_header", ""]
    with path.open("wb") as file:
        file.write("\n".join(header).encode())
        for first in range(0, len(points), _BATCH):
            file.write(points[first : first + _BATCH].astype(dtype).tobytes())


def read_ply(path: Path) -> Array:
    """A file that `write_ply` wrote."""
    header, data = path.read_bytes().split(b"end_header\n", 1)
    return np.frombuffer(data, "<f8" if b"double" in header else "<f4").reshape(-1, 3).astype(float)
