"""Bring every point of a sweep to one instant, unless the driver has done so already."""

import math
from dataclasses import dataclass

import numpy as np

from trn_nav.compiled import kernel, summing_kernel
from trn_nav.geometry.pose import Pose, Rigid
from trn_nav.geometry.rotations import from_quaternion
from trn_nav.geometry.triples import UNIT, ZERO, Array, apply, matrix, part, row, sub, times, transposed
from trn_nav.records import Prediction
from trn_nav.sensors.lidar.registration.descent import minus
from trn_nav.sensors.lidar.registration.downsampling import Sweep
from trn_nav.sensors.lidar.registration.hashing import NUMBER, unsigned
from trn_nav.sensors.lidar.registration.icp import register, spread_out
from trn_nav.sensors.lidar.registration.matching import RESIDUAL
from trn_nav.sensors.lidar.registration.search import OrientedScan
from trn_nav.sensors.lidar.registration.self_returns import worth_matching
from trn_nav.sensors.lidar.registration.voxel_map import VoxelMap
from trn_nav.tally import Tally

_POINTS = 1500
_TELLING = 0.1  # cells, and
_NOISE = 0.03  # m: the least by which two scans' skews must differ for a trial to tell anything
_LONGEST = 10  # scans between the two of a trial
# Logarithms of the ratio of two misfits: what chance gives one trial, and the sum beyond it that is believed.
_CHANCE, _CLEAR = 0.2, 0.3
_MOST_TRIALS = 8
_WARNING = "points deskewed"


@kernel
def _seen_from(pose: Rigid, path: Array, k: int) -> Rigid:
    """One pose of a path, in this one's frame."""
    back = transposed(pose[0])
    return times(back, matrix(from_quaternion(path[k, 3:]), 0)), apply(back, sub(part(path[k], 0), pose[1]))


@kernel
def _spans(cells: Array, offsets: Array) -> tuple[Array, Array]:
    """The offset that each cell follows, and how far it is towards the next."""
    spans, parts, last = np.empty(len(cells), np.int64), np.empty(len(cells)), len(offsets) - 1
    first, rate = offsets[0], last / (offsets[last] - offsets[0])
    for n in range(len(cells)):
        place = (cells[n, 3] - first) * rate
        spans[n] = span = max(min(int(place), last - 1), 0)
        parts[n] = place - span
    return spans, parts


@summing_kernel
def deskew(cells: Array, offsets: Array, path: Array, R: Array, p: Array) -> Array:
    """Rows of x, y, z, cell size and shade, seen from the pose (R, p).

    `path` holds the sensor's poses at the evenly spaced `offsets`. Between two of them, a point is placed
    by both and the places are blended: at 5 ms and 5 rad/s that is good to 1e-4 of the range.
    """
    knots = np.empty((len(path), 12))
    for k in range(len(path)):
        turn, shift = _seen_from((matrix(R, 0), part(p, 0)), path, k)
        for i in range(3):
            knots[k, 4 * i], knots[k, 4 * i + 1], knots[k, 4 * i + 2] = turn[i]
            knots[k, 4 * i + 3] = shift[i]
    points, (spans, parts) = np.empty((len(cells), 5)), _spans(cells, offsets)
    for n in range(len(cells)):
        k, blend, (x, y, z) = spans[n] & NUMBER, parts[n], row(cells, n)
        for i in range(0, 12, 4):
            a = knots[k, i] * x + knots[k, i + 1] * y + knots[k, i + 2] * z + knots[k, i + 3]
            b = knots[k + 1, i] * x + knots[k + 1, i + 1] * y + knots[k + 1, i + 2] * z + knots[k + 1, i + 3]
            points[n, i // 4] = a + blend * (b - a)
        points[n, 3], points[n, 4] = cells[n, 4], cells[n, 5]
    return points


@kernel
def deskew_again(points: Array, seconds: Array, twist: Array) -> Array:
    """Deskewed points, moved on by a small twist that the path lacked: velocity and rate, in their axes."""
    moved = np.empty(points.shape)
    for n in range(len(points)):
        moved[n, 3], moved[n, 4] = points[n, 3], points[n, 4]
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            speed = twist[i] + twist[3 + j] * points[n, k] - twist[3 + k] * points[n, j]
            moved[n, i] = points[n, i] + seconds[n] * speed
    return moved


@kernel
def twist_of(path: Array) -> Array:
    """The change of pose from its first to its last, in the first one's axes."""
    first = matrix(from_quaternion(path[0, 3:]), 0), part(path[0], 0)
    return minus(_seen_from(first, path, len(path) - 1), (UNIT, ZERO))[0]


@kernel
def _masked(points: Array, mask: Array) -> Array:
    kept, count = np.empty(points.shape), 0
    for n in range(len(points)):
        for i in range(5):
            kept[unsigned(count), i] = points[n, i]
        count += mask[n]
    return kept[:count]


@dataclass(slots=True, eq=False)
class DeskewedSweep:
    """A sweep on its way through the map."""

    sweep: Sweep
    points: Array
    static: Array | None = None  # a mask of those that are not known to move
    oriented: OrientedScan | None = None

    def kept(self) -> Array:
        """The static points."""
        if self.static is None or np.count_nonzero(self.static) == len(self.points):
            return self.points
        return _masked(self.points, self.static)

    def worth_matching(self, carried: Array, share: float = 1.0) -> tuple[Array, Array]:
        """Up to this share of the static points, and how far those have been `carried`."""
        static = np.ones(len(self.points), bool) if self.static is None else self.static
        return worth_matching(self.points, carried, static, share)


@dataclass(frozen=True, slots=True, eq=False)
class _Sample:
    """A scan both ways: deskewed, and as it came."""

    ways: tuple[Array, Array]
    pose: Pose
    twist: Array  # (6,) the pose's change over the sweep, in its own axes


class Deskewer:
    """Some drivers have deskewed their clouds, and still send each point's time.

    To find that out, two scans that were taken in different motions are laid on each other, deskewed and as
    they came. The local map cannot judge this, since it is made the one way or the other and favours that.
    """

    def __init__(self, setting: str, tally: Tally) -> None:
        self._setting, self._tally = setting, tally
        self.needed = setting != "never"
        self._trials = _MOST_TRIALS if setting == "auto" else 0
        self._odds, self._age = 0.0, 0
        self._earlier: _Sample | None = None

    def deskew(self, sweep: Sweep, prediction: Prediction) -> DeskewedSweep:
        return DeskewedSweep(sweep, _deskewed(sweep, prediction) if self.needed else sweep.unmoved())

    def reconsider(self) -> None:
        """The scans have overruled the filter. A wrong path deskews wrongly too, and may be the cause."""
        if self._setting == "auto" and not self.needed:
            self._trials, self._odds, self._earlier = _MOST_TRIALS, -_CLEAR, None
            self._tally.warnings.pop(_WARNING, None)

    def judge(self, cloud: DeskewedSweep, prediction: Prediction, pose: Pose, scratch: VoxelMap) -> bool:
        """Take in a scan that the filter agrees with, at `pose`. Returns whether `needed` has changed."""
        sweep = cloud.sweep
        if not self._trials or sweep.start == sweep.end:
            return False
        telling = 4.0 * max(_TELLING * sweep.cell, _NOISE)
        twist, earlier = twist_of(prediction.path), self._earlier
        deskewed = cloud.points if self.needed else _deskewed(sweep, prediction)
        self._age += 1
        if earlier is None or self._age > _LONGEST:
            self._earlier, self._age = _Sample((deskewed, sweep.unmoved()), pose, twist), 0
            return False
        if sweep.moved(twist - earlier.twist) < telling:
            return False
        ways, seed = (deskewed, sweep.unmoved()), earlier.pose.inverse() @ pose
        misfits = [_misfit(scratch, *pair, sweep, seed) for pair in zip(earlier.ways, ways, strict=True)]
        self._earlier, self._age = _Sample(ways, pose, twist), 0
        odds = math.log(misfits[1] / misfits[0])
        self._odds += math.copysign(max(abs(odds) - _CHANCE, 0.0), odds)
        self._trials = 0 if abs(self._odds) > 3.0 * _CLEAR else self._trials - 1
        was, self.needed = self.needed, self._odds > (-_CLEAR if self.needed else 0.0)
        if self.needed:
            self._tally.warnings.pop(_WARNING, None)
        else:
            self._tally.warn(
                _WARNING,
                "The clouds fit better as they come than deskewed, so they seem to be deskewed already and "
                "are now left so. If the driver does that, set registration.deskew=never.",
            )
        return was != self.needed


def _deskewed(sweep: Sweep, prediction: Prediction) -> Array:
    return deskew(sweep.cells, prediction.offsets, prediction.path, prediction.pose.R, prediction.pose.p)


def _misfit(scratch: VoxelMap, before: Array, after: Array, sweep: Sweep, seed: Pose) -> float:
    """The median distance of one scan's points from the other's shapes, once they are registered."""
    scratch.clear()
    scratch.insert(before, Pose.identity())
    points, covariance = spread_out(after, _POINTS), np.diag(np.repeat([1.0, 1.0 / sweep.reach], 3) ** 2)
    fit = register(scratch, points, sweep, seed, (0.1 * sweep.cell) ** 2 * covariance)
    if fit is None:
        return sweep.cell
    distances = np.sort(np.abs(scratch.match(fit.points, fit.pose, 0.0)[RESIDUAL]))
    return float(distances[len(distances) // 2]) + 1e-3 if len(distances) else sweep.cell
