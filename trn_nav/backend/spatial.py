"""Verify a loop between 3D scans: find every pose that fits, and answer only if one stands alone."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from trn_nav.backend.places import Closure, Submap
from trn_nav.backend.sight import seen_through
from trn_nav.filter.update import gate_limit, inflate_information
from trn_nav.geometry import Array, Pose
from trn_nav.records import Scan
from trn_nav.sensors.lidar.registration.downsampling import Downsampler, Sweep
from trn_nav.sensors.lidar.registration.icp import Fit, register, spread_out
from trn_nav.sensors.lidar.registration.matching import JACOBIAN, RESIDUAL
from trn_nav.sensors.lidar.registration.voxel_map import VoxelMap

_POINTS, _PROBE_POINTS, _VOXELS = 4000, 700, 100_000
_BASIN = 2.9  # cells: the largest sigma for which `register` makes a single descent
_ON_PLANE = 0.25  # cells
_LEAST_SUPPORT, _GOOD_SUPPORT = 0.2, 0.4  # below the second, a better fit is searched for
_MOST_CONFLICT = 0.2
_RIVAL = 0.7  # another pose with this share of the best one's support makes the place ambiguous
_PROBES = 5  # each way along an axis
_GATE = 1e-3
# Each submap is a little bent by the drift within it, which no number of points averages out.
_BENT_SHIFT, _BENT_TURN = 0.03, 1e-3  # cells; rad
_FEWEST_POINTS = 30  # for global registration


@dataclass(frozen=True, slots=True, eq=False)
class _Problem:
    """Source points, and the target's planes."""

    source: Submap
    target: Submap
    voxels: VoxelMap
    points: Array
    sweep: Sweep
    shown: Array  # (3, 3) the normals that the source finds among its own planes

    def fit(self, seed: Pose, count: int, cells: float = _BASIN) -> Fit | None:
        covariance = np.diag(np.repeat([(cells * self.sweep.cell) ** 2, 0.0], 3))
        return register(self.voxels, spread_out(self.points, count), self.sweep, seed, covariance)

    def support(self, pose: Pose) -> float:
        """The share of the source's surfaces that the target bears out, in the direction where that is least.

        A count of points would not do: the ground and a long wall fit wherever they slide.
        """
        whiten = np.linalg.inv(np.linalg.cholesky(pose.R @ self.shown @ pose.R.T))
        found = _normals(self.voxels, self.points, pose, self.sweep.cell)
        return float(np.linalg.eigvalsh(whiten @ found @ whiten.T)[0])

    def conflict(self, pose: Pose) -> float:
        """Points of either submap that the other saw through, for each that holds the fit in its two weaker
        directions. Low support may only mean another point of view, but this means another place."""
        cell, theirs = self.sweep.cell, spread_out(self.target.points(), len(self.points))
        count = _seen_through(self.target, pose.apply(self.points[:, :3]), 2.0 * cell).sum()
        count += _seen_through(self.source, pose.inverse().apply(theirs), 2.0 * cell).sum()
        holding = np.linalg.eigvalsh(_normals(self.voxels, self.points, pose, cell))[:2].sum()
        return float(0.5 * count / (holding + 1.0))

    def apart(self, a: Pose, b: Pose) -> bool:
        error = a.minus(b)
        return bool(
            np.linalg.norm(error[:3]) + np.linalg.norm(error[3:]) * self.sweep.reach > 2 * self.sweep.cell
        )


def verify(source: Submap, target: Submap, guess: Pose, covariance: Array) -> Closure | None:
    """As `Closure` describes it. A scene that is degenerate in any direction closes no loop."""
    problem = _problem(source, target)
    if problem is None:
        return None
    weights, found = np.linalg.inv(covariance), list[tuple[float, Pose]]()

    def explore(seeds: list[Pose]) -> tuple[float, Pose]:
        for seed in seeds:
            if fit := problem.fit(seed, _PROBE_POINTS):
                error = fit.pose.minus(guess)
                if error @ weights @ error < gate_limit(6, _GATE):
                    found.append((problem.support(fit.pose), fit.pose))
        return max(found, key=lambda pair: pair[0], default=(0.0, guess))

    support, best = explore([guess])
    if support < _GOOD_SUPPORT and (probes := _probes(problem, guess, covariance)):
        support, best = explore(
            _global_registration(source.points(), target.points(), 3.0 * problem.sweep.cell) + probes
        )
    # From further apart than their reach, scans share a corner or two, and any corner fits another.
    if support < _LEAST_SUPPORT or np.linalg.norm(best.p) > max(source.reach, target.reach):
        return None
    fit = problem.fit(best, _POINTS, 0.5)
    if fit is None or len(fit.root) < 6 or problem.conflict(fit.pose) > _MOST_CONFLICT:
        return None
    explore(_probes(problem, fit.pose, covariance))
    # The bay that is seen from the most alike place has the most support, whether it is the right one or not.
    if any(
        other > _RIVAL * support or (other > _GOOD_SUPPORT and problem.conflict(pose) <= _MOST_CONFLICT)
        for other, pose in found
        if problem.apart(pose, fit.pose)
    ):
        return None
    bent = np.diag(np.repeat([_BENT_SHIFT * problem.sweep.cell, _BENT_TURN], 3) ** 2)
    return Closure(fit.pose, inflate_information(fit.root.T @ fit.root, bent))


def _probes(problem: _Problem, centre: Pose, covariance: Array) -> list[Pose]:
    """Starts along each axis that is too uncertain for one descent. A scene that repeats itself within the
    lidar's reach gives its other fits away to them."""
    sweep = problem.sweep
    basin, scale = _BASIN * sweep.cell, np.repeat([1.0, sweep.reach], 3)
    variances, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    starts = []
    for sigma, axis in zip(np.sqrt(np.abs(variances)), axes.T, strict=True):
        extent = min(4.0 * sigma, 2.0 * sweep.reach)
        count = min(math.floor(extent / (2.0 * basin)), _PROBES)
        starts += [centre.plus(k * extent / count * axis / scale) for k in range(-count, count + 1) if k]
    return starts


def _problem(source: Submap, target: Submap) -> _Problem | None:
    downsampler = Downsampler(_POINTS, 0.0)
    sweep = _downsample(downsampler, source.points())
    if sweep is None:
        return None
    points = sweep.unmoved()
    shown = _normals(_planes(downsampler, source), points, Pose.identity(), sweep.cell)
    return _Problem(source, target, _planes(downsampler, target), points, sweep, shown + np.eye(3))


def _downsample(downsampler: Downsampler, points: Array) -> Sweep | None:
    return downsampler.downsample(
        Scan(0, "", np.ascontiguousarray(points, np.float32), np.zeros(len(points), np.float32))
    )


def _planes(downsampler: Downsampler, submap: Submap) -> VoxelMap:
    voxels = VoxelMap(_VOXELS)
    for pose, points in zip(submap.poses, submap.scans, strict=True):
        if sweep := _downsample(downsampler, points):
            voxels.insert(sweep.unmoved(), pose)
    return voxels


def _normals(voxels: VoxelMap, points: Array, pose: Pose, cell: float) -> Array:
    """The sum of n n' over the points that lie on a plane."""
    matches = voxels.match(points, pose, 0.0)
    normals = matches[JACOBIAN : JACOBIAN + 3, np.abs(matches[RESIDUAL]) < _ON_PLANE * cell]
    return normals @ normals.T


def _seen_through(submap: Submap, points: Array, margin: float) -> Array:
    """Which points, in the submap's frame, its rays passed through. Not those hidden or out of view."""
    through = np.zeros(len(points), bool)
    for pose, scan in zip(submap.poses, submap.scans, strict=True):
        through |= seen_through(scan, pose.inverse().apply(points), margin)
    return through


def _global_registration(source: Array, target: Array, voxel: float) -> list[Pose]:
    """T_target_source, by FPFH features and fast global registration, or nothing. It may be wrong.

    Open3D's RANSAC is not used, since its threads make the result differ from run to run.
    """
    import open3d

    def downsampled(points: Array) -> Any:
        cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points)).voxel_down_sample(voxel)
        cloud.estimate_normals(open3d.geometry.KDTreeSearchParamHybrid(2.5 * voxel, 30))
        cloud.orient_normals_towards_camera_location()
        return cloud

    registration: Any = open3d.pipelines.registration
    with open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Error):
        clouds = [downsampled(points) for points in (source, target)]
        if min(len(cloud.points) for cloud in clouds) < _FEWEST_POINTS:
            return []
        around = open3d.geometry.KDTreeSearchParamHybrid(6.0 * voxel, 100)
        features = [registration.compute_fpfh_feature(cloud, around) for cloud in clouds]
        open3d.utility.random.seed(0)
        option = registration.FastGlobalRegistrationOption(
            use_absolute_scale=True, maximum_correspondence_distance=voxel
        )
        result = registration.registration_fgr_based_on_feature_matching(*clouds, *features, option)
    matrix = np.array(result.transformation)
    return [Pose(matrix[:3, :3].copy(), matrix[:3, 3].copy())] if np.isfinite(matrix).all() else []
