"""The filter from its start on: its timeline, and what is handed out as the past settles."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from trn_nav.estimators.mekf import start
from trn_nav.estimators.mekf.calibration import Calibration, findings, with_extrinsic, with_offset
from trn_nav.estimators.mekf.coast import DeadReckoning
from trn_nav.estimators.mekf.levelling import Levelling
from trn_nav.filter.reset import declare_keyframe, edge
from trn_nav.filter.smoother import Segmenter
from trn_nav.filter.state import Estimate
from trn_nav.filter.timeline import Checkpoint, Event, Timeline
from trn_nav.filter.world import nav_state
from trn_nav.geometry.pose import Pose
from trn_nav.imu_blocks import ImuBlock
from trn_nav.parameters import Parameters
from trn_nav.records import ROW_SPACING, SECOND, ImuSample, NavState, StartHint
from trn_nav.sensors.lidar import scan_pose

_START_HOLD = 3 * SECOND  # the past stays open this long while registration finds its start
_CAUGHT_UP = 3 * SECOND // 10  # how far the newest scan may trail the IMU, for the start to count as found
_UNDER_WAY = 1.0  # m/s. Scans that show more end the start at once, since waiting only lengthens its jump.
_AWAITED_SWEEPS = 3  # with no IMU: how far registration may lag before odometry goes on without it
# Events at one stamp run in the order of these names and the sensors'.
_FIRST_KEYFRAME, _LAST_KEYFRAME, _ROW = " start", "~end", "~row"


def _unchanged(estimate: Estimate) -> tuple[Estimate, list[Any]]:
    return estimate, []


def _last_keyframe(estimate: Estimate) -> tuple[Estimate, list[Any]]:
    """So that the pose graph reaches to the end of the run."""
    return _keyframe(estimate) if np.abs(edge(estimate)[0].p).max() > 1e-6 else (estimate, [])


def _keyframe(estimate: Estimate) -> tuple[Estimate, list[Any]]:
    estimate, keyframe = declare_keyframe(estimate)
    return estimate, [keyframe]


class Run:
    def __init__(
        self, config: Parameters, samples: list[ImuSample], gravity: float, notes: Mapping[str, Any]
    ) -> None:
        self.first, self.gravity = samples[0], gravity
        if config.motion_model:  # The lidar has nothing to be calibrated against.
            config = config.changed("calibration", mount=False, clock=False)
        self._config = config
        propagator = start.propagator(config, gravity)
        estimate = with_offset(
            propagator.model.errors.added_to(start.first_estimate(config, samples)), config
        )
        self._segmenter = Segmenter() if config.filter.smooth else None
        self.timeline = Timeline(
            propagator,
            replace(estimate, notes={**estimate.notes, **notes}, steps=() if self._segmenter else None),
        )
        self.calibration = Calibration(self.timeline, gravity, config)
        self.timeline.add(Event(self.first.stamp, _FIRST_KEYFRAME, _keyframe))
        self._buffer = round(config.filter.buffer * SECOND)
        self._held_until = self.first.stamp + _START_HOLD
        self._hint_base: Estimate | None = None
        self._latest: Estimate | None = None
        self._starting = config.initial.velocity is None
        self._last_row = self.first.stamp - SECOND
        self._last_state = self._last_scan = self.first.stamp - 1
        self._motion_model = config.motion_model
        unlevelled = config.initial.orientation is None and not config.motion_model
        # While the mount is being learnt, the map turns with it and the body does not.
        mapped = config.registration.enabled and not config.placed and not config.calibration.mount
        self._levelling = Levelling(estimate, gravity, unlevelled and mapped)
        self._recent: deque[int] = deque(maxlen=_AWAITED_SWEEPS + 1)  # the last samples' stamps
        self._scanned = False  # whether a scan has settled since the last row

    def add_imu(self, sample: ImuSample) -> str:
        """Returns why the sample was not taken; empty if it was."""
        fault = self.timeline.add_imu(sample)
        self._recent.append(self.timeline.newest)
        if not fault and sample.stamp - self._last_row >= ROW_SPACING:
            self._add_row(sample.stamp)
        return fault

    def add_block(self, block: ImuBlock) -> None:
        """Of samples that are all newer than those before."""
        self.timeline.add_block(block)
        self._recent.extend(stamps := block.stamps.tolist())
        for stamp in stamps:
            if stamp - self._last_row >= ROW_SPACING:
                self._add_row(stamp)

    def findings(self, sensor: str, given: Pose) -> dict[str, Any]:
        """What has settled of a sensor's extrinsic. A registered lidar's is reported with each prediction."""
        if sensor == scan_pose.SOURCE and self._config.registration.enabled:
            return {}
        return findings(*with_extrinsic(self.timeline.base, sensor, given, self._config), self._config)

    def await_hint(self) -> None:
        self.calibration.registering = True
        self._held_until, self._hint_base = self.timeline.newest + _START_HOLD, self.timeline.base

    def take_hint(self, hint: StartHint) -> None:
        if self._hint_base is self.timeline.base:
            self.timeline.rebase(start.take_hint(self.timeline.base, hint, self.gravity))
            self._starting &= bool(np.linalg.norm(self.timeline.base.velocity) < _UNDER_WAY)

    def latest(self, registered: int = 0, relative: bool = True) -> NavState:
        """A motion model predicts poorly, so its state is that of the scan last `registered`, if recent."""
        stamp = self.timeline.newest
        if self._motion_model and max(self._recent[0], self.timeline.base.stamp) <= registered <= stamp:
            stamp = registered
        self._latest = self.timeline.at(stamp)
        return self._state(self._latest, relative)

    def coast(self) -> DeadReckoning | None:
        return DeadReckoning(self.timeline.propagator, self._latest, self._state) if self._latest else None

    def starting(self, registered: int) -> bool:
        """Until the velocity has been measured; if by scans, until those `registered` have caught up."""
        if self._starting:
            newest = self.timeline.newest
            catching_up = self._hint_base is not None and newest < self._held_until
            behind = catching_up and newest - registered - self.calibration.shift > _CAUGHT_UP
            self._starting = behind or start.unmeasured(self.timeline.at(newest))
        return self._starting

    def settle(self) -> list[Any]:
        """The records of all that has left the buffer."""
        newest = self.timeline.newest
        return self._settle(newest - self._buffer) if newest >= self._held_until else []

    def settle_all(self, margin: int) -> list[Any]:
        """The input has ended. Measurements up to `margin` after the last IMU sample still count."""
        self._add_row(self.timeline.newest)
        self.timeline.add(Event(self.timeline.newest, _LAST_KEYFRAME, _last_keyframe))
        records = self._settle(self.timeline.newest + margin) + self._levelling.finish()
        return records + self._segmenter.finish() if self._segmenter else records

    def preview(self) -> list[Any]:
        return self._levelling.preview()

    def _add_row(self, stamp: int) -> None:
        self._last_row = stamp
        self.timeline.add(Event(stamp, _ROW, _unchanged))

    def _settle(self, stamp: int) -> list[Any]:
        records: list[Any] = []
        for checkpoint in self.timeline.settle(stamp):
            records += self._levelling.add(checkpoint.estimate, self._records(checkpoint))
        return records

    def _records(self, checkpoint: Checkpoint) -> list[Any]:
        estimate, records = checkpoint.estimate, checkpoint.records
        if due := self._state_is_due(checkpoint.source, estimate.stamp) and estimate.stamp > self._last_state:
            self._last_state, records = estimate.stamp, [*records, self._state(estimate)]
        return records + self._segmenter.add(checkpoint.steps, estimate, due) if self._segmenter else records

    def _state_is_due(self, source: str, stamp: int) -> bool:
        """At each row, and at each scan that has had no row since the last. With no IMU, the reverse."""
        if source == _ROW:
            scanned, self._scanned = self._scanned, False
            return not (self._motion_model and scanned)
        if source != scan_pose.SOURCE:
            return False
        rowless = self._last_state <= self._last_scan and stamp > self.first.stamp
        self._last_scan, self._scanned = stamp, True
        return rowless or self._motion_model

    def _state(self, estimate: Estimate, relative: bool = True) -> NavState:
        state = nav_state(estimate, self.first.body_frame, relative)
        return replace(state, gyro_bias=np.zeros(3), accel_bias=np.zeros(3)) if self._motion_model else state
