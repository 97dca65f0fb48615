"""Register one scan against the local map, and decide whether it joins it."""

import math

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.filter.update import gate_limit
from trn_nav.frontends.registration.blind import BlindTranslations
from trn_nav.frontends.registration.deskew import deskew
from trn_nav.frontends.registration.icp import Fit, register, share_of_newest
from trn_nav.frontends.registration.thinning import Sweep
from trn_nav.frontends.registration.voxel_map import VoxelMap
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.measurements.adaptive_noise import WINDOW, NoiseWindow
from trn_nav.measurements.scan_pose import PATIENCE, SOURCE, fit_noise
from trn_nav.records import Prediction, RegisteredScan, Registration
from trn_nav.tally import Tally

_VOXELS_PER_POINT = 12
_FIRST_DOUBT = 10.0  # times a fit's stated covariance, until the fits have shown how they scatter
_YOUNG = 8  # a map of fewer scans takes every scan
_KEYFRAME_DISTANCE, _KEYFRAME_TURN = 0.2, math.radians(20.0)  # of the median range; rad


class Tracker:
    """One local map, from its first scan until it is lost."""

    def __init__(self, config: Config, tally: Tally) -> None:
        self._tally, self._gate = tally, config.filter.gate
        self.voxels = VoxelMap(_VOXELS_PER_POINT * config.registration.points)
        self.misses = 0  # scans in a row that fitted nothing
        self._rejections = 0
        self._noise = NoiseWindow((_FIRST_DOUBT,) * WINDOW)
        self._blind = BlindTranslations()
        self._inserted = self._keyframe = Pose.identity()
        self._newest = 0

    def restart(self) -> None:
        self.voxels.clear()
        self.misses = self._rejections = self._newest = 0

    def track(self, sweep: Sweep, prediction: Prediction, map_id: int) -> tuple[Registration, RegisteredScan]:
        seed, first = prediction.pose, not self.voxels.scans
        points = deskew(sweep.cells, prediction.offsets, prediction.path, seed.R, seed.p)
        fit = None if first else register(self.voxels, points, sweep, seed, prediction.covariance)
        self.misses = 0 if fit or first else self.misses + 1
        if fit is None:
            measured, root, pose, agreed, seen = seed, np.zeros((0, 6)), seed, True, np.eye(6)
        else:
            seen = self._blind.projector(fit.root)
            measured, root = fit.pose, fit.root @ seen / math.sqrt(self._noise.factor)
            pose, agreed = self._combine(measured, root, prediction)
        if len(root) < 6 and not first:
            self._tally.note(SOURCE, "partly blind" if len(root) else "blind")

        share, drift = np.zeros((6, 6)), np.zeros((6, 6))
        inserted = agreed and self._worth_inserting(sweep, pose, fit)
        if inserted:
            self.voxels.insert(points, pose)
            self._inserted = pose
            share, drift = share_of_newest(self.voxels, points, pose)
            share = np.eye(6) - (np.eye(6) - share) @ seen
        keyframe = first or (agreed and sweep.stamp > self._newest and self._left_keyframe(sweep, pose))
        if keyframe:
            self._keyframe = pose
        self._newest = max(self._newest, sweep.stamp)
        return (
            Registration(
                sweep.stamp, sweep.frame, map_id, measured, root.T @ root,
                inserted, pose, share, self._noise.factor * drift, keyframe,
            ),
            RegisteredScan(
                sweep.stamp, sweep.frame, prediction.world_from_map @ pose, points[:, :3], keyframe,
                prediction.world_covariance,
            ),
        )  # fmt: skip

    def _combine(self, measured: Pose, root: Array, prediction: Prediction) -> tuple[Pose, bool]:
        """The pose at which the filter will arrive, and whether it will take the scan."""
        if not len(root):
            return prediction.pose, True
        cross = prediction.covariance @ root.T
        innovation = root @ measured.minus(prediction.pose)
        predicted, factor = root @ cross + fit_noise(root, prediction.covariance), self._noise.factor
        weighted = np.linalg.solve(predicted, innovation)
        nis = float(innovation @ weighted)
        self._noise = self._noise.after(
            innovation * math.sqrt(factor), factor * (predicted - np.eye(len(root)))
        )
        if nis <= gate_limit(len(root), self._gate):
            self._rejections = 0
            return prediction.pose.plus(cross @ weighted), True
        self._rejections = (self._rejections + 1) % (PATIENCE + 1)
        return (prediction.pose, False) if self._rejections else (measured, True)

    def _worth_inserting(self, sweep: Sweep, pose: Pose, fit: Fit | None) -> bool:
        """A scan from where the last one went in adds nothing but drift."""
        if fit is None or self.voxels.scans < _YOUNG or fit.overlap < 0.3:
            return True
        distance, angle = _separation(pose, self._inserted)
        return distance + angle * sweep.reach > sweep.cell

    def _left_keyframe(self, sweep: Sweep, pose: Pose) -> bool:
        distance, angle = _separation(pose, self._keyframe)
        return distance > _KEYFRAME_DISTANCE * sweep.reach or angle > _KEYFRAME_TURN


def _separation(a: Pose, b: Pose) -> tuple[float, float]:
    x, y, z, *turn = a.minus(b).tolist()
    return math.hypot(x, y, z), math.hypot(*turn)
