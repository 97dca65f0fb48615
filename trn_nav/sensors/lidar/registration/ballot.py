"""The votes of one scan for the shifts on a grid that would lay it on the scan before.

Points are rows of place, normal, cell size and range, in axes whose first two span the grid.
"""

import math

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry.triples import Array, Triple, dot, part, row, sub
from trn_nav.sensors.lidar.registration.hashing import (
    cell_key,
    doublings,
    enter,
    new_table,
    power_of_two,
    unsigned,
)

STEPS = 20  # of the grid, to each side
VOTERS = 400
NORMAL, CELL, RANGE, WIDTH = 3, 6, 7, 8  # columns
_SIDE = 2 * STEPS + 1
GRID = np.mgrid[-STEPS : STEPS + 1, -STEPS : STEPS + 1].reshape(2, -1).T.astype(float)

_OBJECT_ANGLE = 0.25  # of its range: the least width of what has one vote
_ROADSIDE = 30.0  # m
_ALIKE = 0.7  # the least cosine between the normals of two points that are laid on each other
_RING_GAP = 0.02  # rad: how far apart in height two scans' points on one upright thing may be
_RAY_GAP = 0.01  # rad: the same across


class Ballot:
    """Its sums have six rows: how far the voters hold x x, y y and 2 x y; plain, and weighed."""

    def __init__(self, points: Array, before: Array, centre: Array, step: float, width: float) -> None:
        """`centre` is the lidar's place, `step` the grid's, and `width` that of a near object."""
        voters, self._holds = _electorate(points, centre, width, new_table(len(points) + 1))
        before = before.take(_distinct(before, step, new_table(len(before) + 1)), 0)
        before = before.take(before[:, 2].argsort(kind="stable"), 0)
        heights = np.maximum(voters[:, CELL], _RING_GAP * voters[:, RANGE])
        bands = before[:, 2].searchsorted([voters[:, 2] - heights, voters[:, 2] + heights])
        self._ends, shifts, votes = _votes(voters, before, bands, step)
        self._shifts, self._votes = shifts.copy(), votes.copy()  # which frees the room that was not needed
        self._last_asked: tuple[int, Array] | None = None
        self.totals = self._tally(-1)  # (6, shifts)

    def shared_with(self, shift: int) -> Array:
        """The same for those who vote for this shift too. The favourite seldom changes, so it is kept."""
        if self._last_asked is None or self._last_asked[0] != shift:
            self._last_asked = shift, self._tally(shift)
        return self._last_asked[1]

    def _tally(self, shift: int) -> Array:
        return _tally(self._ends, self._shifts, self._votes, self._holds, shift).T.copy()


@kernel
def _electorate(points: Array, centre: Array, width: float, table: Array) -> tuple[Array, Array]:
    """A few points of each object, and what each holds. They have one vote for it at the most."""
    keys = np.empty(len(points), np.int64)
    for n in range(len(points)):
        level = max(doublings(_OBJECT_ANGLE * points[n, RANGE], math.sqrt(2.0) * width), 0)
        (x, y, _), scale = sub(row(points, n), part(centre, 0)), power_of_two(-level) / width
        # so that a wall does not swamp its pillar
        facing = abs(points[n, NORMAL]) < 0.5 * abs(points[n, NORMAL + 1])
        keys[n] = cell_key(x * scale, y * scale, np.float64(facing), level)
    owners, objects = enter(table, keys, 0, len(keys))
    counts, due, total = np.zeros(objects), np.empty(objects), 1e-9
    for owner in owners:
        counts[owner] += 1.0
    for owner in range(objects):
        due[owner], total = total, total + min(VOTERS / objects, counts[owner])
    voters, holds, count = np.empty((VOTERS + 1, WIDTH)), np.empty((VOTERS + 1, 6)), 0
    for n in range(len(points)):
        before, chance = due[owners[n]], min(VOTERS / objects / counts[owners[n]], 1.0)
        due[owners[n]] += chance
        if int(before + chance) > int(before) and count <= VOTERS:
            for i in range(WIDTH):
                voters[count, i] = points[n, i]
            x, y, z = part(points[n], NORMAL)
            loose = np.float64(x == 0.0 and y == 0.0 and z == 0.0)
            weight = 1.0 / (chance * max(counts[owners[n]], 3.0))
            _, left, up = sub(row(points, n), part(centre, 0))
            aside = min(math.sqrt(left**2 + up**2), _ROADSIDE)
            for i, held in enumerate((x * x + loose, y * y + loose, 2.0 * x * y)):
                holds[count, i], holds[count, 3 + i] = held * weight, held * weight * aside
            count += 1
    return voters[:count], holds[:count]


@kernel
def _distinct(points: Array, step: float, table: Array) -> Array:
    """The number of one of the points that the grid cannot tell apart, and that face much the same way."""
    keys = np.empty(len(points), np.int64)
    for n in range(len(points)):
        x, y, z = row(points, n)
        keys[n] = cell_key(x / step, y / step, z / points[n, CELL], int(2.0 * points[n, NORMAL] ** 2))
    rows, count = enter(table, keys, 0, len(keys))[0], 0
    for n in range(len(points)):
        keys[count] = n
        count += rows[n] == count
    return keys[:count]


@kernel
def _is_alike(a: Triple, b: Triple) -> bool:
    return dot(a, b) ** 2 >= _ALIKE**2 * dot(a, a) * dot(b, b)


@kernel
def _stamp(grid: Array, u: float, v: float, radius: float) -> None:
    """A disc of votes, which fall off towards its edge."""
    fall, left, right = 2.0 / radius**2, max(int(v - radius) + 1, 0), min(int(v + radius) + 1, _SIDE)
    for i in range(max(int(u - radius) + 1, 0), min(int(u + radius) + 1, _SIDE)):
        top, j = 2.0 - fall * (i - u) ** 2, left
        while j < right:  # too short for vector registers
            vote, was = top - fall * (j - v) ** 2, grid[unsigned(i * _SIDE + j)]
            grid[unsigned(i * _SIDE + j)], j = vote if vote > was else was, j + 1


@kernel
def _votes(voters: Array, before: Array, bands: Array, step: float) -> tuple[Array, Array, Array]:
    """Where each voter's votes end; and of each vote, its shift and its strength, which is 1 if that lays the
    voter on a like point. `bands` holds the first and the end of the points before that are at its height."""
    size, per_metre = len(voters) * _SIDE * _SIDE + 1, 1.0 / step
    shifts, votes = np.empty(size, np.uint16), np.empty(size, np.float32)
    ends, grid, count = np.empty(len(voters), np.int64), np.zeros(_SIDE * _SIDE), 0
    for n in range(len(voters)):
        (x, y, _), normal = row(voters, n), part(voters[n], NORMAL)
        radius = max(max(0.75 * voters[n, CELL], _RAY_GAP * voters[n, RANGE]) * per_metre, 1.3)
        for m in range(max(bands[0, n], 0), bands[1, n]):
            u, v = (before[m, 0] - x) * per_metre + STEPS, (before[m, 1] - y) * per_metre + STEPS
            within = (u > -1.0) & (u < _SIDE) & (v > -1.0) & (v < _SIDE)
            if within and _is_alike(
                normal, (before[m, NORMAL], before[m, NORMAL + 1], before[m, NORMAL + 2])
            ):
                _stamp(grid, u, v, radius)
        for shift in range(len(grid)):
            if grid[shift] > 0.0:
                shifts[unsigned(count)], votes[unsigned(count)] = shift, min(grid[shift], 1.0)
                grid[shift], count = 0.0, count + 1
        ends[n] = count
    return ends, shifts[:count], votes[:count]


@kernel
def _tally(ends: Array, shifts: Array, votes: Array, holds: Array, favourite: int) -> Array:
    """(shifts, 6) the sums. With a favourite shift, each voter counts as far as it votes for that."""
    sums, end = np.zeros((_SIDE * _SIDE, 6)), 0
    for n in range(len(ends)):
        weight, first, end = 1.0 if favourite < 0 else 0.0, end, ends[n]
        for k in range(first, end):
            weight += votes[unsigned(k)] if shifts[unsigned(k)] == favourite else 0.0
        held = part(holds[n], 0) + part(holds[n], 3)
        if weight:
            for k in range(first, end):
                shift, vote = shifts[unsigned(k)], weight * votes[unsigned(k)]
                for i in range(6):
                    sums[shift, i] += vote * held[i]
    return sums
