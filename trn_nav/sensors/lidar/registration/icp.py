"""ICP against the map's planes, lines and scattered shapes, from coarse to fine."""

import math
from dataclasses import dataclass

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.matrices import (
    add_product,
    dense,
    identity,
    inverse,
    product,
    projected,
    transpose,
    zeros,
)
from trn_nav.geometry.pose import stacked
from trn_nav.sensors.lidar.registration.degeneracy import ALL_CLEAR, Directions, analyse, discount
from trn_nav.sensors.lidar.registration.descent import FEWEST_INLIERS, OPTIMISM, descend, seen_rows
from trn_nav.sensors.lidar.registration.downsampling import Sweep
from trn_nav.sensors.lidar.registration.evidence import hessian_of, trust_of
from trn_nav.sensors.lidar.registration.matching import CHOSEN, POINT, new_memo
from trn_nav.sensors.lidar.registration.self_returns import mute_self_returns
from trn_nav.sensors.lidar.registration.shapes import SCAN
from trn_nav.sensors.lidar.registration.voxel_map import VoxelMap

BASIN = 3.0  # cells: how far off one descent may start
FAINT = np.full(6, 0.5)  # the clearness at which each direction has faded out: noise alone stays below it
_POINTS, _COARSE_POINTS = 1000, 500
_WIDE = 0.5  # cells of the points' sigma, above which a coarse descent comes first


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    pose: Pose  # the most likely one, which stays near the seed as far as the scan says little
    measured: Pose  # by the scan alone, however faintly it sees a direction
    root: Array  # (seen, 6) whose square is the calibrated information of that
    overlap: float  # the share of the points that fit
    conflict: float  # of the points that face some one way, the greatest share that does not
    points: Array  # those that were chosen for the fit
    directions: Directions
    reacquired: bool = False  # whether it has shown the seed to be wrong for certain

    @property
    def ease(self) -> float:
        """From 1 to 3, as every direction is clear and the map explains the scan: what work to save."""
        clearness = min(self.directions.clearness.tolist())
        return min(max(min(0.7 * clearness, 12.0 * (self.overlap - 0.6)), 1.0), 3.0)


def spread_out(points: Array, count: int) -> Array:
    """About `count` of the points, from all over the scan."""
    return points if len(points) <= count else points.take(np.arange(count) * len(points) // count, axis=0)


def register(
    voxels: VoxelMap,
    points: Array,
    sweep: Sweep,
    seed: Pose,
    covariance: Array,
    carried: Array | None = None,
    faint: Array = FAINT,
) -> Fit | None:
    """Fit deskewed points to the map. None if too few find a shape. `SelfReturns` gives `carried`."""
    pose, variances, covariance = seed, covariance.diagonal().tolist(), dense(covariance)
    sigma = min(2.0 * math.sqrt(max(variances[:3]) + max(variances[3:]) * sweep.reach**2), BASIN * sweep.cell)
    if sum(variances[:3]) + sum(variances[3:]) * sweep.reach**2 >= (BASIN * sweep.cell) ** 2 and (
        starts := _starts(seed, covariance, sweep)
    ):
        pose = _best_start(voxels, spread_out(points, _COARSE_POINTS), sweep, covariance, [seed, *starts])
        sigma = 2.0 * sweep.cell
    while True:
        memo, coarse = new_memo(len(points)), sigma > _WIDE * sweep.cell
        matches = voxels.match(points, pose, sigma, memo)
        matched = matches.shape[1] - (0 if carried is None else mute_self_returns(matches, carried, pose.R))
        if matched < FEWEST_INLIERS:
            return None
        directions, numbers = analyse(matches, sigma, faint, _COARSE_POINTS if coarse else _POINTS)
        chosen, memo, poses = points.take(numbers, 0), memo.take(numbers, 0), _rows(seed, pose)
        poses, root, inliers, fitting, conflict = descend(
            voxels.arrays, chosen, memo, poses, covariance, (sigma, sweep.cell, sweep.reach), (*directions,)
        )
        if not coarse:
            break
        pose, sigma = Pose.from_rows(poses), 0.2 * _WIDE * sweep.cell
    if inliers < FEWEST_INLIERS:
        return None
    overlap = min(matched / len(points), 1.0) * fitting
    return Fit(
        Pose.from_rows(poses, 4), Pose.from_rows(poses, 8), root, overlap, conflict, chosen, directions
    )


def _rows(seed: Pose, start: Pose) -> Array:
    return stacked(seed.R, seed.p, start.R, start.p)


def _starts(seed: Pose, covariance: Array, sweep: Sweep) -> list[Pose]:
    """More seeds, along each axis that is too uncertain for one descent."""
    basin, scale = BASIN * sweep.cell, np.repeat([1.0, sweep.reach], 3)
    variances, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    wide = (axes * np.sqrt(np.abs(variances))).T[variances > basin**2]
    return [seed.plus(sigmas * axis / scale) for axis in wide for sigmas in (1.0, -1.0, 2.0, -2.0)]


def _best_start(voxels: VoxelMap, points: Array, sweep: Sweep, covariance: Array, starts: list[Pose]) -> Pose:
    """Descend from each, and keep the one that fits most points. The first is the seed."""
    best, most, sizes = starts[0], 0.0, (BASIN * sweep.cell, sweep.cell, sweep.reach)
    for start in starts:
        memo, poses = new_memo(len(points)), _rows(starts[0], start)
        poses, _, inliers, *_ = descend(voxels.arrays, points, memo, poses, covariance, sizes, (*ALL_CLEAR,))
        if inliers > 1.1 * most:  # in a tie, as along a degenerate direction, stay near the seed
            best, most = Pose.from_rows(poses), inliers
    return best


def share_of_newest(voxels: VoxelMap, fit: Fit, pose: Pose) -> tuple[Array, Array]:
    """For a scan that has just joined the map: its share of what is in view, and the covariance that adds.

    In a degenerate direction the older map holds nothing in place, so the share there is one.
    """
    points = spread_out(fit.points, _COARSE_POINTS)
    memo, variance = new_memo(len(points)), OPTIMISM * len(points) / len(fit.points)
    matches = voxels.match(points, pose, 0.0, memo)
    return _share(matches, voxels.arrays[1], memo, voxels.scans, (*fit.directions,), variance)


@kernel
def _share(
    matches: Array, voxels: Array, memo: Array, scan: int, analysis: tuple[Array, ...], variance: float
) -> tuple[Array, Array]:
    directions = Directions(*analysis)
    discount(matches, directions)
    motions, weights = seen_rows(directions.motions, directions.fade), trust_of(matches, 0.0)[1]
    hessian = projected(motions, hessian_of(matches, weights))
    for n in range(len(weights)):  # Leave the part that is owed to the newest scan.
        voxel = voxels[memo[int(matches[POINT, n]), CHOSEN]]
        weights[n] *= max(1.0 - (SCAN * scan - voxel.touched) / voxel.count, 0.0)
    newest = projected(motions, hessian_of(matches, weights))
    for k in range(len(hessian)):
        hessian[k, k], newest[k, k] = hessian[k, k] + 1e-6, newest[k, k] + 1e-6
    ways, duals = product(transpose(motions), inverse(hessian)), seen_rows(directions.duals, directions.fade)
    share, noise = identity(6), zeros(6, 6)
    add_product(share, -1.0, transpose(motions), duals)
    add_product(share, 1.0, product(ways, newest), duals)
    add_product(noise, variance, product(ways, newest), transpose(ways))
    return share, noise
