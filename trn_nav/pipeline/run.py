"""The filter from its start on: its timeline, and what is handed out as the past settles."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.filter.propagation import Propagator
from trn_nav.filter.reset import declare_keyframe, edge
from trn_nav.filter.state import Estimate
from trn_nav.filter.timeline import Checkpoint, Event, Timeline
from trn_nav.filter.world import nav_state
from trn_nav.measurements import calibration, scan_pose
from trn_nav.pipeline import start
from trn_nav.records import SECOND, ImuSample, NavState, StartHint

_START_HOLD = 3 * SECOND  # the past stays open this long while registration finds its start
ROW_SPACING = SECOND // 20 - SECOND // 500  # 20 Hz, with room for jitter
_LEAD = SECOND // 10  # how long before the first IMU sample a scan's middle may lie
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
        self, config: Config, samples: list[ImuSample], gravity: float, notes: Mapping[str, Any]
    ) -> None:
        self.first, self.gravity = samples[0], gravity
        propagator = Propagator(start.process_model(config, gravity))
        estimate = calibration.with_states(start.first_estimate(config, samples), config)
        self.timeline = Timeline(propagator, replace(estimate, notes=notes))
        self.shift = 0  # what calibration adds to the lidar's stamps, as of the last prediction
        self.timeline.add(Event(self.first.stamp, _FIRST_KEYFRAME, _keyframe))
        self._buffer = round(config.filter.buffer * SECOND)
        self._held_until = self.first.stamp + _START_HOLD
        self._hint_base: Estimate | None = None
        self._last_row = self.first.stamp - SECOND
        self._last_state = self._last_scan = self.first.stamp - 1

    def add_imu(self, sample: ImuSample) -> str:
        """Returns why the sample was not taken; empty if it was."""
        fault = self.timeline.add_imu(sample)
        if not fault and sample.stamp - self._last_row >= ROW_SPACING:
            self._add_row(sample.stamp)
        return fault

    def scan_stamp(self, stamp: int) -> int:
        """On the IMU's clock. A scan under way at the first IMU sample is measured at that sample."""
        stamp += self.shift
        return self.first.stamp if 0 < self.first.stamp - stamp < _LEAD else stamp

    def await_hint(self) -> None:
        self._held_until, self._hint_base = self.timeline.newest + _START_HOLD, self.timeline.base

    def take_hint(self, hint: StartHint) -> None:
        if self._hint_base is self.timeline.base:
            self.timeline.rebase(start.take_hint(self.timeline.base, hint, self.gravity))

    def latest(self) -> NavState:
        return nav_state(self.timeline.at(self.timeline.newest), self.first.body_frame)

    def settle(self) -> list[Any]:
        """The records of all that has left the buffer."""
        newest = self.timeline.newest
        return self._settle(newest - self._buffer) if newest >= self._held_until else []

    def settle_all(self, margin: int) -> list[Any]:
        """The input has ended. Measurements up to `margin` after the last IMU sample still count."""
        self._add_row(self.timeline.newest)
        self.timeline.add(Event(self.timeline.newest, _LAST_KEYFRAME, _last_keyframe))
        return self._settle(self.timeline.newest + margin)

    def _add_row(self, stamp: int) -> None:
        self._last_row = stamp
        self.timeline.add(Event(stamp, _ROW, _unchanged))

    def _settle(self, stamp: int) -> list[Any]:
        return [record for checkpoint in self.timeline.settle(stamp) for record in self._records(checkpoint)]

    def _records(self, checkpoint: Checkpoint) -> list[Any]:
        """With a state at each row, and at each scan that has had no row since the last."""
        stamp, due = checkpoint.estimate.stamp, checkpoint.source == _ROW
        if checkpoint.source == scan_pose.SOURCE:
            due, self._last_scan = self._last_state <= self._last_scan and stamp > self.first.stamp, stamp
        if not due or stamp <= self._last_state:
            return checkpoint.records
        self._last_state = stamp
        return [*checkpoint.records, nav_state(checkpoint.estimate, self.first.body_frame)]
