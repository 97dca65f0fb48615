"""The last seconds of IMU samples and registered scans, cross-checked every other second."""

from collections import deque

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.filter.process import PLANETS
from trn_nav.geometry import Array, Pose
from trn_nav.pipeline.crosscheck import Readings, ScanPath, Tolerances, cross_check
from trn_nav.pipeline.slices import Sliced
from trn_nav.pipeline.suspects import Suspect, suspect
from trn_nav.records import SECOND, ImuSample, Registration, StaticTransform
from trn_nav.sensors.extrinsics import Extrinsics
from trn_nav.sensors.imu.grades import errors_of
from trn_nav.sensors.imu.ingest import STANDARD_GRAVITY
from trn_nav.tally import Tally

SPAN, SPACING, FEWEST_POSES = 8 * SECOND, 9 * SECOND // 50, 12
_LONGEST_STEP, _MARGIN = SECOND, 3 * SECOND
_MOST_SAMPLES, _SLICE = 20_000, 1000
_BLIND = np.diag([1e-2] * 3 + [1.0] * 3)  # the information of a direction that a scan does not show
_NOISE = (3e-4, 5e-3)  # rad/sqrt(s) and m/s/sqrt(s)
_CLOCK = 0.005  # s, beside what the filter knows of it
Disagreement = tuple[Suspect, float]  # with the share of it that the suspect leaves unexplained
Check = Sliced[Disagreement | None]


def expected_gravity(config: Config) -> float:
    world = config.world
    return world.gravity or (PLANETS[world.planet].gravity if world.planet else STANDARD_GRAVITY)


def readings_of(samples: list[ImuSample] | deque[ImuSample]) -> Readings:
    own = samples[-1].mount.R
    rates, forces = np.array([s.angular_rate for s in samples]), np.array([s.specific_force for s in samples])
    noises = np.array([[s.gyro_noise for s in samples], [s.accel_noise for s in samples]]).T
    times = np.array([s.stamp for s in samples]) / SECOND
    return Readings(times, np.hstack((rates @ own, forces @ own, noises)), samples[-1].averaged)


def path_of(times: Array, poses: list[Pose], covariances: Array, lidar: Pose) -> ScanPath:
    """From the lidar's poses, and T_imu_lidar in the IMU's own axes."""
    R = np.array([pose.R for pose in poses]) @ lidar.R.T
    return ScanPath(times, R, np.array([pose.p for pose in poses]) - R @ lidar.p, covariances, lidar)


def _checked(track: ScanPath, samples: list[ImuSample], tolerances: Tolerances, gravity: float) -> Check:
    parts = []
    for start in range(0, len(samples), _SLICE):
        parts.append(readings_of(samples[start : start + _SLICE]))
        yield
    times, values, averaged = zip(*parts, strict=True)
    readings = Readings(np.concatenate(times), np.concatenate(values), averaged[-1])
    try:
        check = yield from cross_check(track, readings, tolerances, gravity)
        found = yield from suspect(check)
        return found and (found, check.left(found.change))
    except np.linalg.LinAlgError:  # The poses are beyond all reason, which other evidence shows.
        return None


class ScanWindow:
    def __init__(self, config: Config, tally: Tally) -> None:
        self._config, self._found = config, tally
        self._extrinsics = Extrinsics(config, Tally())  # The estimator has warned of any guess.
        self._samples: deque[ImuSample] = deque(maxlen=_MOST_SAMPLES)
        self._scans: deque[Registration] = deque()
        self._fresh = False  # whether a scan has come since the last check
        self._due = 0

    @property
    def newest(self) -> int:
        return self._samples[-1].stamp

    def add(self, record: ImuSample | Registration | StaticTransform) -> Check | None:
        """Returns the check that has fallen due, if one has."""
        samples, scans = self._samples, self._scans
        if isinstance(record, StaticTransform):
            self._extrinsics.add(record)
        elif isinstance(record, ImuSample):
            if not samples or record.stamp > samples[-1].stamp:
                samples.append(record)
            if record.stamp - samples[0].stamp > SPAN + _MARGIN:
                samples.popleft()
        elif record.information.any() and (not scans or record.stamp - scans[-1].stamp >= SPACING):
            broken = scans and (
                record.map_id != scans[-1].map_id or record.stamp - scans[-1].stamp > _LONGEST_STEP
            )
            found = self.check() if broken else None
            while scans and (broken or record.stamp - scans[0].stamp > SPAN):
                scans.popleft()
            scans.append(record)
            self._fresh = True
            return found or (self.check() if record.stamp >= self._due else None)
        return None

    def check(self) -> Check | None:
        if not self._fresh or len(self._scans) < FEWEST_POSES or len(self._samples) < FEWEST_POSES:
            return None
        config, first, last = self._config, self._samples[0], self._samples[-1]
        self._fresh, self._due = False, self._scans[-1].stamp + 2 * SECOND
        given = config.clock.points_offset
        clock = self._found.calibration.get("clock.points_offset", {"value": given, "sigma": 0.0})
        shift = round((clock["value"] - given) * SECOND)
        scans = [scan for scan in self._scans if first.stamp < scan.stamp + shift < last.stamp - SECOND // 50]
        if len(scans) < FEWEST_POSES:
            return None
        lidar = last.mount.inverse() @ self._extrinsics.in_body("points", scans[-1].frame, last)
        times = np.array([scan.stamp + shift for scan in scans]) / SECOND
        covariances = np.linalg.inv(np.array([scan.information for scan in scans]) + _BLIND)
        track = path_of(times, [scan.pose for scan in scans], covariances, lidar)
        return _checked(
            track, list(self._samples), self._tolerances(clock["sigma"]), expected_gravity(config)
        )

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
