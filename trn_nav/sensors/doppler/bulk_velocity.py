"""The bulk velocity stage: a cloud with Doppler in, the sensor's own velocity out."""

from typing import Any

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.imu_blocks import ImuBlock, RecordBlock
from trn_nav.parameters import Parameters
from trn_nav.records import BulkVelocity, ImuSample, Scan, StaticTransform
from trn_nav.sensors.contract import Stage
from trn_nav.sensors.doppler.cloud_fit import CloudFit, fit_cloud
from trn_nav.sensors.doppler.equations import VELOCITY
from trn_nav.sensors.doppler.motions import NOT_RIGID, NoVelocity, find_motions, sample_cloud
from trn_nav.sensors.doppler.still_world import StillWorld
from trn_nav.sensors.doppler.velocity import SOURCE
from trn_nav.sensors.doppler.velocity_track import VelocityTrack
from trn_nav.sensors.doppler.window import Window
from trn_nav.sensors.lidar.clouds import bright
from trn_nav.tally import DOPPLER_NOT_RIGID, Tally

_FASTEST = 1e4  # m/s. A larger range rate is a driver's mark for none.
_FAULTS_TO_WARN = 5  # in a row


class BulkVelocityStage(Stage):
    takes = (Scan, ImuSample, StaticTransform)

    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._config, self._tally = config.bulk_velocity, tally
        self._spare_markers = config.landmarks.path is not None and config.landmarks.doppler
        self._window = Window(self._config.frames, self._config.floor)
        self._track, self._world = VelocityTrack(config), StillWorld(config.initial.velocity is not None)
        self._faults, self._has_doppler = 0, True
        self._idle = [f"bulk_velocity.{key}" for key in self._config.changes()]  # if there is no Doppler

    def process(self, record: Scan | ImuSample | ImuBlock | StaticTransform) -> list[Any]:
        if not isinstance(record, Scan):
            if self.wants(type(record)):
                for each in record if isinstance(record, ImuBlock) else (record,):
                    self._track.add(each)
            return []
        self._has_doppler = record.doppler is not None
        if record.doppler is None:
            if self._idle:
                text = f"The clouds have no Doppler field, so these have no effect: {', '.join(self._idle)}."
                self._tally.warn("no doppler", f"{text} Have the driver publish it, or leave them out.")
            return []
        self._tally.count(SOURCE, "read")
        try:
            return [self._fit(record, record.doppler)]
        except NoVelocity as fault:
            self._drop(str(fault))
            return []

    def wants(self, kind: type) -> bool:
        return self._has_doppler or kind is StaticTransform

    def admits(self, block: RecordBlock) -> bool:
        return True

    def _fit(self, scan: Scan, doppler: Array) -> BulkVelocity:
        skip = ~(np.abs(doppler) < _FASTEST)
        if self._spare_markers and scan.intensity is not None:
            skip |= bright(scan.intensity)
        rates = -doppler if self._config.positive == "closing" else doppler
        fit = self._fit_still_world(scan, rates, skip)
        window, self._faults = self._window.add(fit), 0
        if (degenerate := 3 - fit.seen.shape[1]) > 0:
            self._tally.note(SOURCE, "coplanar directions" if degenerate == 1 else "parallel directions")
        return BulkVelocity(
            stamp=fit.stamp,
            frame=scan.frame,
            velocity=fit.motion[VELOCITY],
            information=fit.information,
            window_velocity=window.velocity,
            angular_rate=window.angular_rate,
            window_information=window.information,
            condition=window.condition,
            returns=fit.returns,
            inliers=fit.inliers,
        )

    def _fit_still_world(self, scan: Scan, rates: Array, skip: Array) -> CloudFit:
        """The prediction helps to find and to choose a motion. The fit is of this cloud's returns alone."""
        guess, noise = self._window.recall(scan.stamp)
        sample = sample_cloud(scan, rates, skip, noise)
        predicted = self._track.predict(sample.stamp, scan.frame)
        motions = find_motions(sample, guess, predicted)
        choice = self._world.choose(sample, motions, predicted)
        fit = fit_cloud(scan, rates, skip, sample, motions, choice.motion, self._config.floor)
        if choice.track == "correct":
            self._track.correct(fit.motion[VELOCITY], fit.information)
        elif choice.track == "reset":
            self._track.reset(fit.motion[VELOCITY], fit.information)
        return fit

    def _drop(self, reason: str) -> None:
        self._tally.count(SOURCE, "dropped", reason)
        self._faults += reason == NOT_RIGID
        if self._faults == _FAULTS_TO_WARN:
            self._tally.warn(
                DOPPLER_NOT_RIGID,
                "The clouds' Doppler fits no rigid motion, so it is not used. Check that the driver fills "
                "that field with range rates in m/s, or set bulk_velocity.enabled=false.",
            )


def warm_up(config: Parameters) -> None:
    """Compile or load the stage's kernels."""
    points = np.random.default_rng(0).normal(size=(100, 3)).astype(np.float32)
    rates = 2.0 * points[:, 0] / np.linalg.norm(points, axis=1)
    points[70:], rates[70:] = 0.1 * points[70:], 0.0  # the vehicle's own body
    BulkVelocityStage(config, Tally()).process(Scan(0, "", points, np.zeros(100, np.float32), rates))
