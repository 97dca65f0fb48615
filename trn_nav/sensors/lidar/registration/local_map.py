"""The local map, and how a scan is placed in it: tracked, searched for, or reacquired."""

import math
from dataclasses import replace

import numpy as np

from trn_nav.filter.update import whitening
from trn_nav.geometry import Array, Pose
from trn_nav.sensors.lidar.registration.deskew import DeskewedSweep, deskew_again
from trn_nav.sensors.lidar.registration.downsampling import Sweep
from trn_nav.sensors.lidar.registration.dynamic_points import DepthViews, static_points
from trn_nav.sensors.lidar.registration.icp import BASIN, FAINT, Fit, register
from trn_nav.sensors.lidar.registration.search import Found, OrientedScan, Search
from trn_nav.sensors.lidar.registration.self_returns import SelfReturns, riding_along
from trn_nav.sensors.lidar.registration.voxel_map import VoxelMap

_VOXELS_PER_POINT = 12
_WIDE = 0.5  # m, and a cell: a seed less certain than both is searched for
_UNMISTAKABLE = 1.3  # the clearness that ICP needs where the votes have not decided
_STRAYED = 2.5  # sigmas of the votes
_CONFLICT, _OVERLAP = 0.6, 0.6  # a scan is lost above the first, or below the second of the usual overlap
_BETTER = 1.25  # how many times more points a fit must find to overrule the prediction
_LOST_SHIFT, _LOST_TURN = 1.5, 0.05  # m and rad: the sigmas of a lost scan's seed
_PAUSE = 5  # scans after a search that found nothing better
_SKEWED = 0.2  # cells: a scan that the prediction's error has skewed by more is deskewed again


def is_wide(covariance: Array, sweep: Sweep, factor: float = 1.0) -> bool:
    return factor * _variance(covariance) > max(_WIDE, sweep.cell) ** 2


def _variance(covariance: Array) -> float:
    """Of a pose's place."""
    return float(covariance.item(0, 0) + covariance.item(1, 1) + covariance.item(2, 2))


def _motion(first: Pose, second: Pose) -> Array:
    """From one to the other, as a pose error in the first one's axes."""
    return second.minus(first).reshape(2, 3).dot(first.R).ravel()


class LocalMap:
    def __init__(self, points: int) -> None:
        self.voxels, self.scratch = VoxelMap(_VOXELS_PER_POINT * points), VoxelMap(4 * points)
        self.views, self._self_returns = DepthViews(), SelfReturns(10 * points)
        self.clear()

    def clear(self, start: Found | None = None) -> None:
        """`start` is what the first scans have already shown of the velocity, for each step between them."""
        self.voxels.clear()
        self.views.kept.clear()
        self._start, self._overlap, self._pause = start, 0.0, 0
        self._ease, self._degenerate = 1.0, False  # of the last fit
        self._newest: tuple[DeskewedSweep, Pose] | None = None
        self._last = 0, Pose.identity()  # the stamp and the pose of the last scan
        self._search: Search | None = None  # while rival velocities remain

    def insert(self, cloud: DeskewedSweep, pose: Pose) -> None:
        if self._search:
            self.views.kept.clear()
        if not self.voxels.scans:
            self._self_returns.forget()
            self._self_returns.carried(cloud.points, np.zeros(6))
        self.voxels.insert(cloud.kept(), pose)
        self.views.add(cloud.sweep.stamp, cloud.points, pose)
        self._newest = cloud, pose
        self.follow(cloud, pose)

    def follow(self, cloud: DeskewedSweep, pose: Pose) -> None:
        """Tell where a scan was taken, whether it joins the map or not."""
        self._last = cloud.sweep.stamp, pose

    def register(self, cloud: DeskewedSweep, seed: Pose, covariance: Array) -> Fit | None:
        """This may deskew the cloud again, and find that some of it moves."""
        sweep, variance, start, self._start = cloud.sweep, _variance(covariance), self._start, None
        if is_wide(covariance, sweep):
            turned = self.turned(cloud, seed, covariance)
            found = start or (self._search and self._search.standing()) or self.search(cloud, *turned)
            fit = self.fit_found(cloud, *turned, found)
            return self._deskewed_again(cloud, seed, fit)
        self._search = None
        proven = cloud.static  # by Doppler
        if proven is None:
            cloud.static = static_points(cloud.points, seed, list(self.views.kept), 3.0 * math.sqrt(variance))
        carried = self._carried(cloud, seed, variance)
        points, travels = cloud.worth_matching(carried, 2.0 / (1.0 + self._ease))
        fit = register(self.voxels, points, sweep, seed, covariance, travels)
        self._pause = max(self._pause - 1, 0)
        if self._is_lost(fit) and not self._pause:
            if again := self._reacquire(DeskewedSweep(sweep, cloud.points, proven), seed, covariance, fit):
                fit, cloud.static = replace(again, reacquired=True), proven
                carried = np.zeros((len(cloud.points), 3))
                self._self_returns.forget()
            else:
                self._pause = _PAUSE
        if fit := self._deskewed_again(cloud, seed, fit, carried):
            self._overlap += 0.2 * (fit.overlap - self._overlap)
            self._ease, self._degenerate = fit.ease, len(fit.root) < 6
        return fit

    def turned(self, cloud: DeskewedSweep, seed: Pose, covariance: Array) -> tuple[Pose, Array]:
        """The seed and its covariance with the attitude found, where that is too uncertain for the votes."""
        sweep, near = cloud.sweep, covariance.copy()
        if covariance.diagonal()[3:].max() * sweep.reach**2 < sweep.cell**2:
            return seed, covariance
        near[:3], near[:, :3] = 0.0, 0.0
        near[:3, :3] = (0.9 * BASIN * sweep.cell) ** 2 * np.eye(3)
        fit = register(self.voxels, cloud.points, sweep, seed, near)
        if fit is None:
            return seed, covariance
        near[:3, :3], near[3:, 3:] = covariance[:3, :3], (sweep.cell / sweep.reach) ** 2 * np.eye(3)
        return Pose(fit.pose.R, seed.p), near

    def search(self, cloud: DeskewedSweep, seed: Pose, covariance: Array, final: bool = True) -> Found:
        """Go on with the search for the velocity, or begin one. A decision ends it only if it is `final`."""
        assert self._newest is not None
        (newest, pose), scan = self._newest, OrientedScan.of(cloud.sweep, cloud.points, self.scratch)
        before = newest.oriented or OrientedScan.of(newest.sweep, newest.points, self.scratch)
        newest.oriented, cloud.oriented = before, scan
        search = self._search or Search(before, pose, scan, covariance)
        found = search.find(self.voxels, before, pose, scan, seed, covariance)
        if self._search and not len(found.undecided) and np.linalg.norm(found.shift) > found.sigma:
            self.voxels.clear()  # The scans that joined it at the wrong velocity have smeared it.
            self.voxels.insert(newest.kept(), pose)
        self._search = search if len(found.undecided) or not final else None
        return found

    def fit_found(self, cloud: DeskewedSweep, seed: Pose, covariance: Array, found: Found) -> Fit | None:
        """ICP from what a search has found. Where rivals contest a direction, it is left degenerate."""
        # The seed stands along an axis on which it is surer than the votes.
        variances, axes = np.linalg.eigh(covariance[:3, :3])
        voted = axes[:, variances > found.sigma**2]
        pose, seeds = Pose(seed.R, seed.p + voted @ (found.shift @ voted)), np.zeros((6, 6))
        seeds[:3, :3] = (
            axes * variances.clip(max=min(found.sigma, 0.9 * BASIN * cloud.sweep.cell) ** 2) @ axes.T
        )
        seeds[3:, 3:] = covariance[3:, 3:]
        faint = FAINT.copy()
        faint[: len(found.undecided)] = np.inf if found.contested else _UNMISTAKABLE
        carried = self._carried(cloud, pose, found.sigma**2)
        if found.contested:
            carried = riding_along(cloud.points, found.undecided[0] @ pose.R)
        fit = self._fit(cloud, pose, seeds, carried, faint)
        if fit and math.dist(fit.pose.p, pose.p) > _STRAYED * found.sigma and not len(found.undecided):
            # One sharp face that has moved can draw ICP away from what many things have voted for.
            way, faint[0] = (fit.pose.p - pose.p) @ pose.R / math.dist(fit.pose.p, pose.p), np.inf
            fit = self._fit(cloud, pose, seeds, riding_along(cloud.points, way), faint)
        if fit is None:
            return None
        # Along a decided direction the votes are evidence too, where ICP has none.
        information = fit.root.T @ fit.root
        values, axes = np.linalg.eigh(information[:3, :3])
        voted = axes[:, (values < found.sigma**-2) & (np.square(found.undecided @ axes).sum(axis=0) < 0.1)]
        if not voted.size:
            return fit
        information[:3, :3] += voted @ voted.T / found.sigma**2
        return replace(fit, root=whitening(information), measured=fit.pose)

    def _fit(
        self, cloud: DeskewedSweep, seed: Pose, covariance: Array, carried: Array | None, faint: Array = FAINT
    ) -> Fit | None:
        points, travels = (cloud.kept(), None) if carried is None else cloud.worth_matching(carried)
        return register(self.voxels, points, cloud.sweep, seed, covariance, travels, faint)

    def _carried(self, cloud: DeskewedSweep, pose: Pose, variance: float) -> Array:
        """A motion that may be none, by its `variance`, carries nothing."""
        motion = _motion(self._last[1], pose)
        moved = math.hypot(*motion.tolist()[:3]) ** 2 > 9.0 * variance
        return self._self_returns.carried(cloud.points, motion if moved else np.zeros(6))

    def _deskewed_again(
        self, cloud: DeskewedSweep, seed: Pose, fit: Fit | None, carried: Array | None = None
    ) -> Fit | None:
        """After a shock, or with no IMU, the prediction's twist was wrong by what the fit has corrected."""
        sweep, seconds = cloud.sweep, (cloud.sweep.stamp - self._last[0]) * 1e-9
        if fit is None or seconds <= 0.0 or self._search:
            return fit
        twist = _motion(seed, fit.pose) / seconds
        skew = sweep.moved(twist) * (sweep.end - sweep.start) * 1e-9
        if skew < _SKEWED * sweep.cell:
            return fit
        alone = self.voxels.scans == 1 and self._newest and self._newest[0].sweep.stamp == self._last[0]
        if alone and self._newest:  # That scan was skewed alike.
            first, pose = self._newest
            first.points = deskew_again(first.points, first.sweep.cells[:, 3].copy(), twist)
            first.oriented = None
            self.voxels.clear()
            self.voxels.insert(first.kept(), pose)
        points = deskew_again(cloud.points, sweep.cells[:, 3].copy(), twist)
        sigma = min(0.5 * skew, _SKEWED * sweep.cell)
        near = np.diag(np.repeat([1.0, 1.0 / sweep.reach], 3) ** 2) * sigma**2
        again = self._fit(DeskewedSweep(sweep, points, cloud.static), fit.pose, near, carried)
        if again is None or len(again.root) != len(fit.root):
            again = fit
        if not alone and again.overlap <= fit.overlap:
            return fit
        cloud.points, cloud.oriented = points, None
        return replace(again, reacquired=fit.reacquired)

    def _is_lost(self, fit: Fit | None) -> bool:
        """A degenerate direction has no points that face it. A lost one has, and they do not fit.

        Where the last scan was degenerate, such points are likelier to be traffic that has come into view.
        """
        if fit is None or fit.overlap < _OVERLAP * self._overlap:
            return True
        return fit.conflict > _CONFLICT and not self._degenerate

    def _reacquire(self, cloud: DeskewedSweep, seed: Pose, covariance: Array, lost: Fit | None) -> Fit | None:
        """Descend from further away, and failing that, search."""
        near = covariance + np.diag(np.repeat([0.5 * BASIN * cloud.sweep.cell, _LOST_TURN], 3) ** 2)
        fit = register(self.voxels, cloud.kept(), cloud.sweep, seed, near)
        if fit and fit.overlap > (_BETTER * lost.overlap if lost else 0.0) and not self._is_lost(fit):
            return fit
        if cloud.static is not None:  # Doppler has borne out the velocity.
            return None
        wide = covariance + np.diag(np.repeat([_LOST_SHIFT, 0.0], 3) ** 2)
        found, self._search = self.search(cloud, seed, wide), None
        if len(found.undecided) or np.linalg.norm(found.shift) < 2.0 * found.sigma:
            return None
        fit = self.fit_found(cloud, seed, wide, found)
        return None if self._is_lost(fit) else fit
