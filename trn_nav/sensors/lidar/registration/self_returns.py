"""Self-returns, from the vehicle's own body, stay at one place in the lidar's frame while it travels.

So do the backs of lorries that keep pace. So do the road and a tunnel's walls, but those lie along the way.
A surface that stays put although it faces the way is no part of the world.
"""

import math

import numpy as np

from trn_nav.compiled import kernel, prefetch
from trn_nav.geometry import Array
from trn_nav.geometry.triples import (
    add,
    apply,
    cross,
    dot,
    matrix,
    mix,
    part,
    put_row,
    row,
    scaled,
    transposed,
)
from trn_nav.sensors.lidar.registration import hashing
from trn_nav.sensors.lidar.registration.depth_image import columns_of
from trn_nav.sensors.lidar.registration.hashing import (
    EMPTY,
    NUMBER,
    cell_key,
    doublings,
    power_of_two,
    unsigned,
)
from trn_nav.sensors.lidar.registration.matching import JACOBIAN, POINT, RESIDUAL, column

_SMALLEST, _ANGLE = 0.25, 1.0 / 24.0  # a place's size: in m, and at least this much of its range
_FILLED = 3  # a place's row holds how far it has been carried, and then the last scan that filled it
_SPARED = 3  # of those that have stayed put all that way, one in so many is matched
# places: a static surface has left after the first; travel counts to the second
_PASSED, _FURTHEST = 2.0, 6.0
_FAR_OFF = 1e12  # m: a residual that leaves a match no weight


@kernel
def _places(points: Array) -> Array:
    """The key of each point's."""
    columns, keys = columns_of(points), np.empty(len(points), np.int64)
    for n in range(len(points)):
        point = column(columns, 0, n)
        level = max((doublings(dot(point, point), (_SMALLEST / _ANGLE) ** 2) + 1) >> 1, 0)
        x, y, z = scaled(power_of_two(-level) / _SMALLEST, point)
        keys[n] = cell_key(x, y, z, level)
    return keys


@kernel
def _carry(
    points: Array, motion: Array, table: Array, places: Array, used: int, scan: int
) -> tuple[Array, int]:
    """How far each point has been carried, in places, and how many rows of `places` are then used."""
    keys = _places(points)
    rows, now_used = hashing.enter(table, keys, used, len(places) - 1)  # The last row stays zero, for EMPTY.
    for new in range(used, now_used):
        put_row(places, new, (0.0, 0.0, 0.0))
        places[new, _FILLED] = -1.0
    firsts, stayed, count = np.empty(len(points), np.int64), np.empty(len(points)), 0
    for n in range(len(points)):  # The first point in each place speaks for it.
        prefetch(places, (_FILLED + 1) * hashing.ahead(rows, n), 0)
        last, places[rows[n], _FILLED] = places[rows[n], _FILLED], scan
        firsts[unsigned(count)], stayed[unsigned(count)] = n, last
        count += (last != scan) & (rows[n] != EMPTY)
    shift, turn = part(motion, 0), part(motion, 3)
    for k in range(count):
        first, kept = firsts[k] & NUMBER, np.float64(stayed[k] == scan - 1)
        step, place = add(shift, cross(turn, row(points, first))), rows[first] & NUMBER
        travel = mix(
            kept, row(places, place), kept * power_of_two(-(keys[first] >> hashing.LEVEL)) / _SMALLEST, step
        )
        put_row(places, place, scaled(_FURTHEST / math.sqrt(max(dot(travel, travel), _FURTHEST**2)), travel))
    carried = np.empty((len(points), 3))
    for n in range(len(points)):
        put_row(carried, n, row(places, rows[n]))
    return carried, now_used


@kernel
def worth_matching(points: Array, carried: Array, static: Array, share: float) -> tuple[Array, Array]:
    """Both, for a share of the static points, less most of those that have long stayed put. Those are many,
    and say nothing of the way."""
    numbers, count = np.empty(len(points) + 1, np.int64), 0
    due, step = 0, int(share * (1 << 32))  # in points, with 32 bits after the point
    for n in range(len(points)):
        numbers[unsigned(due >> 32)] = n
        due += step * static[n]
    kept, travels, passed = np.empty((due >> 32, 5)), np.empty((due >> 32, 3)), 0
    for k in range(due >> 32):
        n = numbers[k] & NUMBER
        travel = row(carried, n)
        stays = dot(travel, travel) > (0.9 * _FURTHEST) ** 2
        passed += stays
        for i in range(5):
            kept[unsigned(count), i] = points[n, i]
        put_row(travels, count & NUMBER, travel)
        count += ~stays | (unsigned(passed) % unsigned(_SPARED) == 0)
    return kept[:count], travels[:count]


@kernel
def mute_self_returns(matches: Array, carried: Array, R: Array) -> int:
    """Take all say from the matches whose surfaces have been carried across themselves, and count them."""
    back, count = transposed(matrix(R, 0)), 0
    for n in range(matches.shape[1]):
        normal = apply(back, column(matches, JACOBIAN, n))
        if abs(dot(normal, row(carried, int(matches[POINT, n]) & NUMBER))) >= _PASSED:
            for i in range(6):
                matches[JACOBIAN + i, n] = 0.0
            matches[RESIDUAL, n], count = _FAR_OFF, count + 1
    return count


class SelfReturns:
    """The places in the lidar's frame that scans have filled, and how far each has been carried since it was
    last empty."""

    def __init__(self, capacity: int) -> None:
        self._table, self._places = hashing.new_table(capacity), np.zeros((capacity + 1, _FILLED + 1))
        self._used, self._scan = 0, 1

    def forget(self) -> None:
        self._scan += 1

    def carried(self, points: Array, motion: Array) -> Array:
        """Take in a scan, and the lidar's motion since the last one as a pose error in its own axes."""
        if self._used == len(self._places) - 1:
            self._table.fill(EMPTY)
            self._used = 0
        self._scan += 1
        carried, self._used = _carry(points, motion, self._table, self._places, self._used, self._scan)
        return carried


def riding_along(points: Array, way: Array) -> Array:
    """What `carried` would be if every point rode this way, so that none which faces it is used."""
    return np.tile(0.8 * _FURTHEST * way, (len(points), 1))
