"""Point-to-plane ICP, from coarse to fine as far as the seed's uncertainty calls for."""

import math
from dataclasses import dataclass

import numpy as np

from trn_nav.frontends.registration.evidence import Evidence, weigh
from trn_nav.frontends.registration.thinning import Sweep
from trn_nav.frontends.registration.voxel_map import VoxelMap
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array

_POINTS, _SEARCH_POINTS = 1600, 500
_MOST_STEPS = 30
_SMALL_STEP = 12.0  # squared, in the Hessian's own metric
_FEWEST_INLIERS = 20.0
_BASIN = 3.0  # cells: how far off one descent may start
# The Hessian takes each residual to be independent, but neighbours share a plane and the plane's errors.
_OPTIMISM = 3.0


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    pose: Pose
    root: Array  # (seen, 6) whose square is the calibrated information
    overlap: float  # the share of the points that fit


def spread_out(points: Array, count: int) -> Array:
    """About `count` of the points, from all over the scan."""
    return points if len(points) <= count else points.take(np.arange(count) * len(points) // count, axis=0)


def register(voxels: VoxelMap, points: Array, sweep: Sweep, seed: Pose, covariance: Array) -> Fit | None:
    """Fit deskewed points to the map. None if too few of them find a plane."""
    variances = covariance.diagonal()
    doubt = math.sqrt(variances[:3].max() + variances[3:].max() * sweep.reach**2)
    basin = _BASIN * sweep.cell
    if doubt > basin:
        seed, doubt = _search(voxels, spread_out(points, _SEARCH_POINTS), sweep, seed, covariance), sweep.cell
    points = spread_out(points, _POINTS)
    pose, evidence = _descend(voxels, points, sweep, seed, 2.0 * doubt)
    if evidence.inliers < _FEWEST_INLIERS:
        return None
    root = evidence.root / math.sqrt(_OPTIMISM * max(evidence.misfit, 1.0))
    return Fit(pose, root, evidence.inliers / len(points))


def _descend(
    voxels: VoxelMap, points: Array, sweep: Sweep, pose: Pose, doubt: float
) -> tuple[Pose, Evidence]:
    """Gauss-Newton, while the robust kernel narrows and the voxels get finer."""
    settled, narrow = 0.01 * sweep.cell, 0.03 * sweep.cell
    for _ in range(_MOST_STEPS):
        evidence = weigh(voxels.match(points, pose, doubt), doubt)
        if evidence.inliers < _FEWEST_INLIERS:
            break
        step = evidence.step
        pose = pose.plus(step)
        moved = math.sqrt(step[:3] @ step[:3] + step[3:] @ step[3:] * sweep.reach**2)
        # Done once the kernel is narrow, and the step is small beside the cells or the fit's own error.
        if doubt < narrow and (moved < settled or np.square(evidence.root @ step).sum() < _SMALL_STEP):
            break
        doubt = min(0.8 * doubt, max(moved, 0.4 * doubt if doubt > 0.3 * sweep.cell else 0.0))
    return pose, evidence


def _search(voxels: VoxelMap, points: Array, sweep: Sweep, seed: Pose, covariance: Array) -> Pose:
    """Descend from several starts along the seed's uncertain axes, and keep the one that fits most points."""
    basin = _BASIN * sweep.cell
    scale = np.repeat([1.0, sweep.reach], 3)
    variances, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    starts = [seed]
    for sigma, axis in zip(np.sqrt(np.abs(variances)), axes.T, strict=True):
        if sigma > basin:
            starts += [seed.plus(sigmas * sigma * axis / scale) for sigmas in (1.0, -1.0, 2.0, -2.0)]
    best, most = seed, 0.0
    for start in starts:
        pose, evidence = _descend(voxels, points, sweep, start, basin)
        if evidence.inliers > 1.1 * most:  # in a tie, as along a blind direction, stay near the seed
            best, most = pose, evidence.inliers
    return best


def share_of_newest(voxels: VoxelMap, points: Array, pose: Pose) -> tuple[Array, Array]:
    """For a scan that has just joined the map: its share of what is in view, and the covariance that adds.

    In a blind direction the older map holds nothing in place, so the share there is one.
    """
    evidence = weigh(voxels.match(spread_out(points, _SEARCH_POINTS), pose, 0.0), 0.0)
    root, inverse = evidence.root, evidence.inverse
    parts, axes = np.linalg.eigh(inverse.T @ evidence.older @ inverse)
    newest = 1.0 - np.clip(parts, 0.0, 1.0)
    share = np.eye(6) - (inverse @ axes * (1.0 - newest)) @ axes.T @ root
    noise = (
        inverse @ axes * np.sqrt(newest * _OPTIMISM * min(_SEARCH_POINTS / min(len(points), _POINTS), 1.0))
    )
    return share, noise @ noise.T
