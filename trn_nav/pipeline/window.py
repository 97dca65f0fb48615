"""The last seconds of IMU samples and registered scans, cross-checked every other second."""

from collections import deque

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.filter.process import PLANETS
from trn_nav.geometry import Array, Pose
from trn_nav.imu_blocks import ImuBlock
from trn_nav.pipeline.crosscheck import Readings, ScanPath, Tolerances, cross_check
from trn_nav.pipeline.slices import Sliced
from trn_nav.pipeline.suspects import Suspect, suspect
from trn_nav.pipeline.whitening import whiten
from trn_nav.records import SECOND, ImuSample, Registration
from trn_nav.sensors.extrinsics import Extrinsics
from trn_nav.sensors.imu.grades import errors_of
from trn_nav.sensors.imu.ingest import STANDARD_GRAVITY
from trn_nav.tally import Tally

SPAN, SPACING, FEWEST_POSES = 8 * SECOND, 9 * SECOND // 50, 12
_LONGEST_STEP, _MARGIN = SECOND, 3 * SECOND
_MOST_SAMPLES = 20_000
_BLIND = np.diag([1e-2] * 3 + [1.0] * 3)  # the information of a direction that a scan does not show
_NOISE = (3e-4, 5e-3)  # rad/sqrt(s) and m/s/sqrt(s)
_CLOCK = 0.005  # s, beside what the filter knows of it
Disagreement = tuple[Suspect, float]  # with the share of it that the suspect leaves unexplained
Check = Sliced[Disagreement | None]


def expected_gravity(config: Config) -> float:
    world = config.world
    return world.gravity or (PLANETS[world.planet].gravity if world.planet else STANDARD_GRAVITY)


def readings_of(samples: list[ImuSample]) -> Readings:
    block = ImuBlock.of(*samples)
    return _in_own_axes(block.stamps, block.rows, samples[-1])


def _in_own_axes(stamps: Array, rows: Array, last: ImuSample) -> Readings:
    turn = np.eye(8)
    turn[:3, :3] = turn[3:6, 3:6] = last.mount.R
    return Readings(stamps / SECOND, rows @ turn, last.averaged)


def path_of(times: Array, poses: list[Pose], covariances: Array, lidar: Pose) -> ScanPath:
    """From the lidar's poses, and T_imu_lidar in the IMU's own axes."""
    R = np.array([pose.R for pose in poses]) @ lidar.R.T
    return ScanPath(times, R, np.array([pose.p for pose in poses]) - R @ lidar.p, covariances, lidar)


def _checked(track: ScanPath, readings: Readings, tolerances: Tolerances, gravity: float) -> Check:
    try:
        check = yield from cross_check(track, readings, tolerances, gravity)
        found = yield from suspect(check)
        return found and (found, check.left(found.change))
    except np.linalg.LinAlgError:  # The poses are beyond all reason, which other evidence shows.
        return None


class _SampleLog:
    """The newest samples that came in order, as an ImuBlock has them."""

    def __init__(self) -> None:
        self._stamps, self._rows = np.empty(0, np.int64), np.empty((0, 8))
        self._count = 0

    def add(self, block: ImuBlock) -> bool:
        count, more = self._count, len(block.stamps)
        if count and block.stamps.item(0) <= self._stamps.item(count - 1):
            return False
        if count + more > len(self._stamps):
            stamps, rows = self.recent()
            count, room = len(stamps), len(stamps) + more + 1024
            self._stamps = np.concatenate((stamps, np.empty(room, np.int64)))
            self._rows = np.concatenate((rows, np.empty((room, 8))))
        self._count = end = count + more
        self._stamps[count:end], self._rows[count:end] = block.stamps, block.rows
        return True

    def recent(self) -> tuple[Array, Array]:
        stamps = self._stamps[: self._count]
        first = int(stamps.searchsorted(stamps[-1] - SPAN - _MARGIN)) - 1 if self._count else 0
        first = max(first, self._count - _MOST_SAMPLES, 0)
        return stamps[first:], self._rows[first : self._count]


class ScanWindow:
    def __init__(self, config: Config, tally: Tally) -> None:
        self._config, self._found = config, tally
        self.extrinsics = Extrinsics(config, Tally())  # The estimator has warned of any guess.
        self._samples = _SampleLog()
        self._last: ImuBlock | None = None
        self._scans: deque[Registration] = deque()
        self._fresh = False  # whether a scan has come since the last check
        self._due = 0
        whiten(np.ones((1, 1)), np.ones((1, 1)))  # so that no check waits for it to be compiled or loaded

    @property
    def newest(self) -> int:
        return int(self._last.stamps[-1]) if self._last else 0

    def add_samples(self, block: ImuBlock) -> None:
        if self._samples.add(block):
            self._last = block

    def add_scan(self, scan: Registration) -> Check | None:
        """Returns the check that has fallen due, if one has."""
        scans = self._scans
        if (scans and scan.stamp - scans[-1].stamp < SPACING) or not scan.information.any():
            return None
        broken = scans and (scan.map_id != scans[-1].map_id or scan.stamp - scans[-1].stamp > _LONGEST_STEP)
        found = self.check() if broken else None
        while scans and (broken or scan.stamp - scans[0].stamp > SPAN):
            scans.popleft()
        scans.append(scan)
        self._fresh = True
        return found or (self.check() if scan.stamp >= self._due else None)

    def check(self) -> Check | None:
        if not self._fresh or len(self._scans) < FEWEST_POSES or self._last is None:
            return None
        stamps, rows = self._samples.recent()
        if len(stamps) < FEWEST_POSES:
            return None
        config, first, last = self._config, stamps.item(0), self._last.sample(-1)
        self._fresh, self._due = False, self._scans[-1].stamp + 2 * SECOND
        given = config.clock.points_offset
        clock = self._found.calibration.get("clock.points_offset", {"value": given, "sigma": 0.0})
        shift = round((clock["value"] - given) * SECOND)
        scans = [scan for scan in self._scans if first < scan.stamp + shift < last.stamp - SECOND // 50]
        if len(scans) < FEWEST_POSES:
            return None
        lidar = last.mount.inverse() @ self.extrinsics.in_body("points", scans[-1].frame, last)
        times = np.array([scan.stamp + shift for scan in scans]) / SECOND
        covariances = np.linalg.inv(np.array([scan.information for scan in scans]) + _BLIND)
        track = path_of(times, [scan.pose for scan in scans], covariances, lidar)
        readings = _in_own_axes(stamps, rows, last)
        return _checked(track, readings, self._tolerances(clock["sigma"]), expected_gravity(config))

    def _tolerances(self, clock_sigma: float) -> Tolerances:
        """What the filter's covariance allows for."""
        asked, imu = self._config.calibration, errors_of(self._config.imu)
        turn, arm = asked.rotation_tolerance, asked.position_tolerance
        if asked.mount:
            turn, arm = asked.rotation_sigma, asked.position_sigma
        return Tolerances(
            max(imu.scale, imu.misalignment),
            turn,
            arm,
            max(clock_sigma, asked.clock_tolerance, _CLOCK),
            _NOISE,
        )
