"""Find a scan whose place is too uncertain for ICP, and keep the rivals until the scans decide.

The direction that most surfaces face, usually the vertical, is left to ICP. Across it, the scan's other
points vote for each velocity on a grid that would lay them on like points of the scan before. A vote belongs
to an object and not to a point, and weighs more the further that lies to the side, since traffic keeps to the
road. So a lorry that keeps pace counts for less than a tree.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.triples import add, apply, dot, matrix, part, put_row, row
from trn_nav.sensors.lidar.registration.ballot import CELL, GRID, NORMAL, RANGE, STEPS, VOTERS, WIDTH, Ballot
from trn_nav.sensors.lidar.registration.degeneracy import analyse
from trn_nav.sensors.lidar.registration.depth_image import FREE
from trn_nav.sensors.lidar.registration.downsampling import Sweep
from trn_nav.sensors.lidar.registration.evidence import KERNEL_WIDTH
from trn_nav.sensors.lidar.registration.icp import BASIN, register, spread_out
from trn_nav.sensors.lidar.registration.matching import JACOBIAN, POINT, RESIDUAL, VARIANCE
from trn_nav.sensors.lidar.registration.voxel_map import VoxelMap

_COARSE = 0.75  # cells of uncertainty, which pass over the voxels that one scan cannot fill
_OBJECT = 12.0  # cells: the width of what has one vote
_MOST_ROUNDS = 4
# Of the votes that they do not share, a winner has _ODDS times a rival's. It also has _LEAD of them in all
# ballots together, and _LEAST_LEAD more in each. A rival with _CONTEST in each has something behind it.
_ODDS, _LEAD, _LEAST_LEAD, _CONTEST = 2.0, 1.2, 0.3, 0.75
_MEMORY = 8  # pairs of scans
_REST = 4  # scans that do not vote, after a full memory of ballots in which nothing has had a say
_SQUARES = np.square(GRID).sum(axis=1)


@dataclass(frozen=True, slots=True, eq=False)
class OrientedScan:
    """A deskewed scan, and the way that each point faces as far as the scan itself is sure of it."""

    sweep: Sweep
    points: Array
    normals: Array  # (n, 3) in the lidar's axes; zero for a point that says nothing

    @staticmethod
    def of(sweep: Sweep, points: Array, scratch: VoxelMap) -> "OrientedScan":
        scratch.clear()
        scratch.insert(points, Pose.identity())
        matches = scratch.match(points, Pose.identity(), _COARSE * sweep.cell)
        matches = matches.compress(matches[RESIDUAL] ** 2 < KERNEL_WIDTH**2 * matches[VARIANCE], axis=1)
        analyse(matches, 0.0, np.zeros(6), VOTERS)
        normals = np.zeros((len(points), 3))
        normals[matches[POINT].astype(np.intp)] = matches[JACOBIAN : JACOBIAN + 3].T
        normals[points[:, 4] == FREE] = 0.0  # What stands free, as a pole does, holds every direction.
        return OrientedScan(sweep, points, normals)

    def across(self, axes: Array, pose: Pose) -> Array:
        """The points that face across, in these axes, as a Ballot takes them."""
        return _across(self.points, self.normals, axes.dot(pose.R), axes.dot(pose.p))


@kernel
def _across(points: Array, normals: Array, R: Array, p: Array) -> Array:
    rows, turn, shift, count = np.empty((len(points), WIDTH)), matrix(R, 0), part(p, 0), 0
    for n in range(len(points)):
        point, (x, y, z) = row(points, n), apply(turn, row(normals, n))
        if (points[n, 4] == FREE) | (x * x + y * y > 0.25):
            put_row(rows, count, add(apply(turn, point), shift))
            rows[count, NORMAL], rows[count, NORMAL + 1], rows[count, NORMAL + 2] = x, y, z
            rows[count, CELL], rows[count, RANGE] = points[n, 3], math.sqrt(dot(point, point))
            count += 1
    return rows[:count]


@dataclass(frozen=True, slots=True, eq=False)
class Found:
    shift: Array  # (3,) from the seed
    sigma: float  # m, of that along the directions that are decided
    undecided: Array  # (0 to 2, 3) directions along which rivals remain. There the shift is zero.
    contested: bool  # whether a rival has votes of its own. If not, the scans have merely shown too little.


class Search:
    """For one error of velocity, which the IMU carries unchanged from one pair of scans to the next."""

    def __init__(self, first: OrientedScan, pose: Pose, second: OrientedScan, covariance: Array) -> None:
        """`pose` is the first scan's, and `covariance` that of the second's seed."""
        normals = first.normals @ pose.R.T
        self._axes = np.linalg.eigh(normals.T.dot(normals))[1].T.copy()
        sigma = np.sqrt(np.linalg.eigvalsh(covariance[:3, :3])[-1])
        self._step = max(3.0 * sigma / STEPS, 0.5 * first.sweep.cell) / _between(first, second)  # m/s
        self._ballots: deque[Ballot] = deque(maxlen=_MEMORY)
        self._silent = 0  # ballots in a row
        self._standing: list[Found] = []

    def standing(self) -> Found | None:
        """The last result, if it stands for one more scan. A bare tunnel is not searched at every one."""
        return self._standing.pop() if self._standing else None

    def find(
        self,
        voxels: VoxelMap,
        before: OrientedScan,
        at: Pose,
        scan: OrientedScan,
        seed: Pose,
        covariance: Array,
    ) -> Found:
        """`before` is the newest scan of the map, which it joined at the pose `at`."""
        lift = self._lift(voxels, scan, seed, covariance)
        seed = Pose(seed.R, seed.p + lift)
        step = self._step * _between(before, scan)
        points, earlier = scan.across(self._axes, seed), before.across(self._axes, at)
        self._ballots.append(Ballot(points, earlier, self._axes @ seed.p, step, _OBJECT * scan.sweep.cell))

        shift, gains, losses = self._count()
        ways, near = GRID - shift, max(2.0 * BASIN * scan.sweep.cell / step, STEPS / 3.0)
        half = len(GRID) // 2
        chance = np.partition(losses, half)[:, half, None]  # In foliage, any shift finds some points.
        gains, losses = gains - chance, losses - chance
        rivals = (gains[0] < _LEAST_LEAD + _LEAD / len(self._ballots)) | (gains[1] < _ODDS * losses[1])
        axes = np.linalg.eigh(ways[rivals].T @ ways[rivals])[1].T[::-1]
        unsure = axes[np.abs(ways[rivals] @ axes.T).max(axis=0) > near]
        far = (np.abs(ways @ unsure.T) > near).any(axis=1)
        contested = bool((losses[0, rivals & far] > _CONTEST).any())
        shift = lift + step * (shift - shift @ unsure.T @ unsure) @ self._axes[:2]
        found = Found(shift, max(step, scan.sweep.cell), unsure @ self._axes[:2], contested)
        silent = not contested and shift @ shift < found.sigma**2 and self._is_silent(unsure)
        self._silent = self._silent + 1 if silent else 0
        self._standing = [replace(found, shift=np.zeros(3))] * _REST if self._silent >= _MEMORY else []
        return found

    def _is_silent(self, unsure: Array) -> bool:
        """Whether no shift has votes along these directions in the newest ballot."""
        x, y = unsure.T
        return bool(((x @ x, y @ y, x @ y) @ self._ballots[-1].totals[:3]).max() < _LEAST_LEAD)

    def _lift(self, voxels: VoxelMap, scan: OrientedScan, seed: Pose, covariance: Array) -> Array:
        """How far the seed must move along the direction that most surfaces face until those fit."""
        up = self._axes[2]
        if up @ covariance[:3, :3] @ up < scan.sweep.cell**2:
            return np.zeros(3)
        facing = scan.points[np.abs(scan.normals @ (up @ seed.R)) > 0.9]
        along = np.zeros((6, 6))
        along[:3, :3], along[3:, 3:] = (up @ covariance[:3, :3] @ up) * np.outer(up, up), covariance[3:, 3:]
        fit = register(voxels, spread_out(facing, VOTERS), scan.sweep, seed, along)
        return up * (up @ (fit.pose.p - seed.p)) if fit else np.zeros(3)

    def _count(self) -> tuple[Array, Array, Array]:
        """The best shift, and the votes that it has over each and each over it: plain, and weighed."""
        count = len(self._ballots)
        totals = sum((ballot.totals for ballot in self._ballots), np.zeros(1)) / count
        best = int(np.argmax(totals[3] + totals[4] - 1e-4 * _SQUARES))
        for remaining in reversed(range(_MOST_ROUNDS)):
            shared = sum(ballot.shared_with(best) for ballot in self._ballots) / count
            ways = (GRID - GRID[best]).T
            x, y = np.sign(ways) * np.clip(0.5 * np.abs(ways) - 0.5, 0.0, 1.0)
            along = np.array([x * x, y * y, x * y])  # A wall has no say between two places along it.
            gains, losses = (
                (along * (each - shared).reshape(2, 3, -1)).sum(axis=1)
                for each in (totals[:, best, None], totals)
            )
            if not remaining or (losses[1] - gains[1]).max() < 0.1:
                break
            best = int(np.argmax(losses[1] - gains[1]))
        return GRID[best], gains, losses


def _between(first: OrientedScan, second: OrientedScan) -> float:
    return max(abs(second.sweep.stamp - first.sweep.stamp) * 1e-9, 1e-3)
