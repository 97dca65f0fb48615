"""Dynamic points, which are no part of the static world.

They are found by their Doppler, or by their standing where other scans saw through. The second finds the side
of a lorry that keeps pace. In a bend such a side says that the vehicle does not turn, and it is nearer and
sharper than all that says otherwise.
"""

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.triples import (
    add,
    apply,
    matrix,
    part,
)
from trn_nav.records import SECOND, Prediction
from trn_nav.sensors.lidar.registration import hashing
from trn_nav.sensors.lidar.registration.depth_image import FREE, clear_ranges, columns_of, project
from trn_nav.sensors.lidar.registration.hashing import EMPTY, cell_key, unsigned
from trn_nav.sensors.lidar.registration.matching import column, put_column

_SPACING, _VIEWS = 2 * SECOND // 5, 2  # of the views that are kept
LEAST_BASELINE = 3.0  # m: in less, a vehicle does not leave its own outline
_BEYOND = 1.15  # times its range: how far the rays must have gone past a point
_SLOWEST, _SCALE = 0.12, 0.02  # m/s, and of the speed: what moves by less is not told from the world
_FEWEST = 0.03  # of a scan: the static points that must bear the prediction out
_MOST = 0.5  # of a scan. If more seems to move, it is the pose that is wrong.


@dataclass(frozen=True, eq=False)
class DepthView:
    stamp: int
    points: Array
    pose: Pose

    @cached_property
    def clear(self) -> Array:
        """For each pixel, the inverse of the range up to which it was empty. A slow vehicle never asks."""
        return clear_ranges(self.points)


@kernel
def _mark_seen_through(points: Array, R: Array, p: Array, clear: Array, margin: float, moving: Array) -> None:
    """What stands free is spared: a pole slips between the pixels with the least error of pose."""
    there, turn, shift = columns_of(points), matrix(R, 0), part(p, 0)
    for n in range(len(points)):
        put_column(there, 0, n, add(apply(turn, column(there, 0, n)), shift))
    pixels, ranges = project(there)
    for n in range(len(points)):
        inverse = clear[unsigned(pixels[n])]
        through = (inverse > 0.0) & (inverse * (_BEYOND * ranges[n] + margin + there[3, n]) < 1.0)
        moving[n] |= through & (points[n, 4] != FREE)


@kernel
def _spread_upright(points: Array, moving: Array, table: Array) -> None:
    """Behind a vehicle's upper half is only sky, which gives no return. So take the whole column."""
    columns, count = columns_of(points), 0
    keys, marked = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    for n in range(len(points)):
        size = 2.0 * columns[3, n]
        keys[n] = cell_key(columns[0, n] / size, columns[1, n] / size, 0.0, 0)
    for n in range(len(points)):
        marked[unsigned(count)] = keys[n]
        count += moving[n]
    hashing.enter(table, marked[:count], 0, count)
    rows = hashing.find(table, keys)
    for n in range(len(points)):
        moving[n] = (rows[n] != EMPTY) & (points[n, 4] != FREE)


def static_points(points: Array, pose: Pose, views: list[DepthView], margin: float) -> Array:
    """A mask of the points that no view has seen through. `margin` allows for errors of pose, in metres."""
    moving, place = np.zeros(len(points), bool), pose.p.tolist()
    for view in views:
        if math.dist(view.pose.p.tolist(), place) > LEAST_BASELINE:
            there = view.pose.inverse() @ pose
            _mark_seen_through(points, there.R, there.p, view.clear, margin, moving)
    if count := int(np.count_nonzero(moving)):
        _spread_upright(points, moving, hashing.new_table(4 * count))
        if np.count_nonzero(moving) >= _MOST * len(points):
            moving.fill(False)
    return ~moving


def static_by_doppler(points: Array, rates: Array, prediction: Prediction) -> Array | None:
    """A mask of the points whose range rates are the static world's. None where those prove nothing, as when
    the prediction is wrong or the driver's field is."""
    path, times = prediction.path[:, :3], prediction.offsets
    first, last = (path[[1, -1]] - path[[0, -2]]) @ prediction.pose.R / np.diff(times)[[0, -1], None]
    rays = points[:, :3] / np.linalg.norm(points[:, :3], axis=1, keepdims=True)
    expected = rays @ (-0.5 * (first + last))
    speed = math.hypot(*first)
    limit = _SLOWEST + _SCALE * speed + math.dist(first, last)
    kept = ~(np.abs(rates - expected) > limit)
    telling = kept & (np.abs(expected) > 2.0 * limit) if speed > 4.0 * limit else kept
    return kept if telling.mean() > _FEWEST else None


class DepthViews:
    """A few of the last second's."""

    def __init__(self) -> None:
        self.kept: deque[DepthView] = deque(maxlen=_VIEWS)

    def add(self, stamp: int, points: Array, pose: Pose) -> None:
        last = self.kept[-1] if self.kept else None
        if last is None or (stamp - last.stamp >= _SPACING and math.dist(last.pose.p, pose.p) > 1.0):
            self.kept.append(DepthView(stamp, points, pose))
