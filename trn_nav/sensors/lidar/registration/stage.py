"""Lidar odometry's main loop, which is `ScanRegistration.process`."""

import math
from functools import partial
from typing import Any

import numpy as np

from trn_nav.filter.timeline import TOO_OLD
from trn_nav.geometry import Array, Pose
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, Prediction, RegisteredScan, Registration, Scan
from trn_nav.sensors.contract import Stage
from trn_nav.sensors.lidar.registration.anticipation import downsample
from trn_nav.sensors.lidar.registration.bootstrap import find_start
from trn_nav.sensors.lidar.registration.deskew import DeskewedSweep, Deskewer, deskew_again, twist_of
from trn_nav.sensors.lidar.registration.downsampling import Downsampler, Sweep
from trn_nav.sensors.lidar.registration.dynamic_points import (
    LEAST_BASELINE,
    DepthView,
    static_by_doppler,
    static_points,
)
from trn_nav.sensors.lidar.registration.icp import share_of_newest
from trn_nav.sensors.lidar.registration.intake import ScanIntake
from trn_nav.sensors.lidar.registration.local_map import LocalMap, is_wide
from trn_nav.sensors.lidar.registration.voxel_map import VoxelMap
from trn_nav.sensors.lidar.registration.weighing import YOUNG, Gating, Weighed, Weigher
from trn_nav.sensors.lidar.scan_pose import SOURCE
from trn_nav.sensors.prediction_queue import PredictionQueue
from trn_nav.tally import Tally

_START_WINDOW = 3 * SECOND // 4  # of scans, gathered before a map is begun
_CATCH_UP = 3 * SECOND  # for those scans, while the filter keeps the past open
_MOST_MISSES = 10
_KEYFRAME_DISTANCE, _KEYFRAME_TURN = 0.2, math.radians(20.0)  # of the median range; rad


class ScanRegistration(Stage):
    takes = (Scan, Prediction)

    def __init__(self, config: Parameters, tally: Tally, shown: bool = True) -> None:
        """Unless its scans are `shown`, it gives no RegisteredScan."""
        self._shown = shown
        given, bulk = config.registration, config.bulk_velocity
        self._tally, self._has_gyro = tally, not config.motion_model
        self._doppler_sign = bulk.enabled * (1.0 if bulk.positive == "receding" else -1.0)  # 0 for unused
        downsampler = Downsampler(given.points, given.min_range)
        self._intake = ScanIntake(config, tally, partial(downsample, downsampler))
        self._queue: PredictionQueue[Sweep] = PredictionQueue(SOURCE, tally)
        self._deskewer, self._weigher = Deskewer(given.deskew, tally), Weigher(config, tally)
        self._map = LocalMap(given.points)
        self._map_id: int | None = None  # the stamp of the map's first scan, so no restart repeats one
        self._window_end = self._newest = 0  # stamps: of the scans that begin a map, and of its last scan
        self._inserted = self._keyframe = Pose.identity()

    def process(self, record: Scan | Prediction) -> list[Any]:
        """Each scan passes here twice: when it comes, and when the filter has predicted its motion."""
        # Downsample.
        if isinstance(record, Scan):
            for downsampled in self._intake.downsample(record):
                self._queue.add(downsampled)
            return self._request_prediction()

        # Predict: the filter has answered with the lidar's path.
        prediction, sweep = record, self._queue.take(record)
        if sweep is None:
            # A slow lidar's window outlasts the filter's buffer, so its map begins with the scans there are.
            late = prediction.inertial and prediction.refusal == TOO_OLD
            return self._request_prediction(0 if late else _START_WINDOW)
        if self._map_id is None:
            return self._begin_map(sweep, prediction) + self._request_prediction()
        if self._map.voxels.scans and not prediction.anchored:
            return self._drop_unanchored(sweep, self._map_id) + self._request_prediction()

        # Deskew, and leave out the points that Doppler shows to be dynamic.
        cloud = self._deskewer.deskew(sweep, prediction)
        cloud.static = self._static_by_doppler(cloud, prediction)
        by_doppler, scans = cloud.static is not None, self._map.voxels.scans

        # Register to the local map.
        fit = self._map.register(cloud, prediction.pose, prediction.covariance) if scans else None

        # Weigh the fit against the prediction, as the filter will.
        weighed = self._weigher.weigh(sweep, fit, prediction, scans, by_doppler)
        self._map.follow(cloud, weighed.pose)
        weighed = self._check_deskewing(cloud, prediction, weighed)

        # Insert, and tell the filter.
        worth_it = self._worth_inserting(sweep, prediction, weighed)
        insertion = self._insert(cloud, weighed) if worth_it else None
        keyframe = self._declare_keyframe(sweep, weighed, first=not scans)
        records = _records(cloud, prediction, self._map_id, weighed, insertion, keyframe)
        self._queue.said = sweep.stamp
        if self._weigher.misses >= _MOST_MISSES:
            self._lose_map()
        return (records if self._shown else records[:1]) + self._request_prediction()

    def finish(self) -> list[Any]:
        for sweep in self._intake.flush():
            self._queue.add(sweep)
        return self._request_prediction(window=0)

    def retry(self) -> list[Any]:
        return self._queue.retry()

    def shed(self, lag: int) -> None:
        if self._map_id is not None:
            self._queue.shed(lag, since=self._map_id + _CATCH_UP)

    def _request_prediction(self, window: int = _START_WINDOW) -> list[Any]:
        """For the next scan; or, with no map, for a `window` of scans from which to begin one."""
        queue, waiting = self._queue, self._queue.waiting
        if self._map_id is not None:
            return queue.ask(self._map_id)
        if not queue.ready or waiting[-1].stamp - waiting[0].stamp < window:
            return []
        # It bears the first scan's stamp, so scans that the filter cannot reach drop out one by one.
        self._window_end = max(
            each.end for each in waiting if each.stamp - waiting[0].stamp < 2 * _START_WINDOW
        )
        return queue.ask(0, inertial_until=self._window_end)

    def _begin_map(self, first: Sweep, reckoning: Prediction) -> list[Any]:
        """Find the start from the scans gathered. They then wait again, to be registered like any others."""
        queue = self._queue
        waiting = [first, *queue.waiting]
        sweeps = [each for each in waiting if first.stamp <= each.stamp <= self._window_end]
        self._map_id = queue.said = first.stamp
        hint, static = find_start(self._map, sweeps, reckoning, self._has_gyro)
        by_stamp = {each.stamp: each for each in static}
        queue.waiting = [by_stamp.get(each.stamp, each) for each in waiting]
        return [hint]

    def _drop_unanchored(self, sweep: Sweep, map_id: int) -> list[Any]:
        self._tally.count(SOURCE, "dropped", "the filter holds no keyframe of the map")
        if sweep.stamp > map_id:
            self._lose_map()
        return []

    def _lose_map(self) -> None:
        self._tally.note(SOURCE, "map begun again")
        self._map.clear()
        self._weigher.restart()
        self._map_id, self._newest = None, 0

    def _static_by_doppler(self, cloud: DeskewedSweep, prediction: Prediction) -> Array | None:
        rates = cloud.sweep.cells[:, 6]
        if not self._doppler_sign or math.isnan(rates[0]):
            return None
        return static_by_doppler(cloud.points, self._doppler_sign * rates, prediction)

    def _check_deskewing(self, cloud: DeskewedSweep, prediction: Prediction, weighed: Weighed) -> Weighed:
        """A scan which shows that it was deskewed wrongly, or wrongly left as it came, is rejected."""
        if weighed.gating is Gating.OVERRULES and self._has_gyro:
            self._deskewer.reconsider()
        trusted = weighed.fit and weighed.gating is not Gating.REJECTED and self._map.voxels.scans >= YOUNG
        if trusted and self._deskewer.judge(cloud, prediction, weighed.pose, self._map.scratch):
            return weighed._replace(root=weighed.root[:0], pose=prediction.pose, gating=Gating.REJECTED)
        return weighed

    def _worth_inserting(self, sweep: Sweep, prediction: Prediction, weighed: Weighed) -> bool:
        """A scan from where the last one went in adds nothing but drift, unless that place is uncertain."""
        if weighed.gating is not Gating.AGREED:
            return weighed.gating is Gating.OVERRULES
        if (fit := weighed.fit) is None or self._map.voxels.scans < YOUNG or fit.overlap < 0.3:
            return True
        moved = sweep.moved(weighed.pose.minus(self._inserted))
        return moved > fit.ease * sweep.cell or is_wide(prediction.covariance, sweep, 4.0)

    def _insert(self, cloud: DeskewedSweep, weighed: Weighed) -> tuple[Array, Array]:
        """Gives the scan's share of the map in view, and the covariance that the map gains by it."""
        fit, pose = weighed.fit, weighed.pose
        self._map.insert(cloud, pose)
        self._inserted = pose
        share, drift = share_of_newest(self._map.voxels, fit, pose) if fit else (np.eye(6), np.zeros((6, 6)))
        return weighed.gained(share, drift)

    def _declare_keyframe(self, sweep: Sweep, weighed: Weighed, first: bool) -> bool:
        """At a map's first scan, and at an accepted one that is in order and has left the last keyframe."""
        x, y, z, *turn = weighed.pose.minus(self._keyframe).tolist()
        left = math.hypot(x, y, z) > _KEYFRAME_DISTANCE * sweep.reach or math.hypot(*turn) > _KEYFRAME_TURN
        keyframe = first or (left and weighed.gating is not Gating.REJECTED and sweep.stamp > self._newest)
        if keyframe:
            self._keyframe = weighed.pose
        self._newest = max(self._newest, sweep.stamp)
        return keyframe


def _records(
    cloud: DeskewedSweep,
    prediction: Prediction,
    map_id: int,
    weighed: Weighed,
    insertion: tuple[Array, Array] | None,
    keyframe: bool,
) -> list[Any]:
    """The measurement for the filter, and the scan in the world for all who map it."""
    stamp, frame, pose, root = cloud.sweep.stamp, cloud.sweep.frame, weighed.pose, weighed.root
    measured, in_world = weighed.fit.measured if weighed.fit else pose, prediction.world_from_map @ pose
    inserted, (share, drift) = insertion is not None, insertion or np.zeros((2, 6, 6))
    return [
        Registration(
            stamp, frame, map_id, measured, root.T.dot(root), inserted, pose, share, drift, keyframe
        ),
        RegisteredScan(stamp, frame, in_world, cloud.points[:, :3], keyframe, prediction.world_covariance),
    ]


def corner(stamp: int) -> Scan:
    """Of a made-up room."""
    points = np.random.default_rng(0).uniform(-2.0, 2.0, (900, 3)).astype(np.float32)
    points[np.arange(900), np.arange(900) % 3] = -2.0
    return Scan(stamp, "base_link", points, np.zeros(900, np.float32))


def warm_up(_config: Parameters) -> None:
    """What registration does only in motion: it searches, deskews again, and finds what moves."""
    sweep, here = Downsampler(500, 0.0).downsample(corner(0)), Pose.identity()
    assert sweep is not None
    local, points = LocalMap(500), sweep.unmoved()
    local.insert(DeskewedSweep(sweep, points, np.arange(len(points)) > 0), here)
    local.register(DeskewedSweep(sweep, points), here, np.diag(np.repeat([1.0, 1e-4], 3)))
    deskew_again(points, np.zeros(len(points)), np.zeros(6))
    twist_of(np.ones((2, 7)))
    # A view that was clear to 100 m all round has seen through the whole room.
    view = DepthView(0, points, here)
    view.clear.fill(0.01)
    static_points(points, Pose(here.R, np.full(3, LEAST_BASELINE)), [view], 0.0)
    full = VoxelMap(2)
    for _ in range(2):  # the second makes room
        full.insert(np.ones((1, 5)), here)
