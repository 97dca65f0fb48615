"""The MEKF stage: samples and measurements in, states and keyframes out."""

from functools import partial
from typing import Any

from trn_nav.config.schema import Config
from trn_nav.filter.propagation import Propagator
from trn_nav.filter.reset import declare_keyframe
from trn_nav.filter.state import Estimate
from trn_nav.filter.timeline import Checkpoint, Event, Timeline
from trn_nav.filter.world import nav_state
from trn_nav.measurements import scan_pose
from trn_nav.pipeline import prediction, start
from trn_nav.pipeline.mounts import Mounts
from trn_nav.records import (
    SECOND,
    ImuSample,
    NavState,
    PredictionRequest,
    Registration,
    StartHint,
    StaticTransform,
    Update,
)
from trn_nav.tally import Tally

_START_WINDOW = SECOND // 5  # of samples, to find the vertical
_START_HOLD = 3 * SECOND  # the past stays open this long while registration finds its start
_ROW_SPACING = SECOND // 20 - SECOND // 500  # 20 Hz, with room for jitter
_FURTHEST_AHEAD = 3 * SECOND  # data further ahead of the IMU is on another clock
# Events at one stamp run in the order of these names and the sensors'.
_FIRST_KEYFRAME, _ROW = " start", "~row"


def _unchanged(estimate: Estimate) -> tuple[Estimate, list[Any]]:
    return estimate, []


class Navigator:
    """States, keyframes and updates come out once late data can no longer change them."""

    takes = (ImuSample, StaticTransform, PredictionRequest, StartHint, Registration)

    def __init__(self, config: Config, tally: Tally) -> None:
        self._config, self._tally = config, tally
        self._buffer = round(config.filter.buffer * SECOND)
        self._mounts = Mounts(config, tally)
        self._early: list[ImuSample] = []
        self._run: _Run | None = None
        self._request: PredictionRequest | None = None
        self._heard = 0  # the stamp of registration's last word

    def process(self, record: Any) -> list[Any]:
        if isinstance(record, ImuSample):
            self._add_imu(record)
        elif isinstance(record, PredictionRequest):
            self._request = record
        elif isinstance(record, StaticTransform):
            self._mounts.add(record)
        elif self._run is not None:
            self._add_scan(self._run, record)
        if self._run is None:
            return []
        return self._answer(self._run, wait=True) + self._settle(
            self._run, self._run.timeline.newest - self._buffer
        )

    def finish(self) -> list[Any]:
        """Answer an open request from the samples there are; with none open, settle everything."""
        if self._run is None and self._early:
            self._start()
        run = self._run
        if run is None:
            request, self._request = self._request, None
            return [prediction.refuse(request, "no IMU")] if request else []
        if self._request is not None:
            return self._answer(run, wait=False)
        run.add_row(run.timeline.newest)
        run.hold_until = 0
        return self._settle(run, run.timeline.newest + _FURTHEST_AHEAD)

    def latest(self) -> NavState | None:
        """The state at the newest IMU sample, given all that has arrived."""
        return self._run.state(self._run.timeline.at(self._run.timeline.newest)) if self._run else None

    def _add_imu(self, sample: ImuSample) -> None:
        if self._run is None:
            self._early.append(sample)
            if sample.stamp - self._early[0].stamp >= _START_WINDOW:
                self._start()
        elif fault := self._run.timeline.add_imu(sample):
            self._tally.count("imu", "dropped", fault)
        else:
            self._tally.count("imu", "fused")
            if sample.stamp - self._run.last_row >= _ROW_SPACING:
                self._run.add_row(sample.stamp)

    def _start(self) -> None:
        samples, self._early = sorted(self._early, key=lambda sample: sample.stamp), []
        self._run = _Run(self._config, samples, start.gravity_of(self._config, samples, self._tally))
        for sample in samples:
            self._add_imu(sample)

    def _add_scan(self, run: "_Run", record: Registration | StartHint) -> None:
        self._heard = record.stamp
        if isinstance(record, StartHint):
            if run.hint_base is run.timeline.base:
                run.timeline.rebase(start.take_hint(run.timeline.base, record, run.gravity))
            return
        mount = self._mounts.sensor(scan_pose.SOURCE, record.frame, run.imu)
        apply = partial(scan_pose.fuse, record, mount, run.body, self._config.filter.gate)
        if fault := run.timeline.add(Event(max(record.stamp, run.imu.stamp), scan_pose.SOURCE, apply)):
            self._tally.count(scan_pose.SOURCE, "dropped", fault)

    def _answer(self, run: "_Run", wait: bool) -> list[Any]:
        request, timeline = self._request, run.timeline
        if request is None:
            return []
        refusal = self._untimely(run, scan_pose.SOURCE, run.not_before_start(request.stamp, request.end))
        if wait and not refusal and (request.end > timeline.newest or request.after not in (0, self._heard)):
            return []
        self._request = None
        if not refusal and request.stamp > timeline.newest + SECOND // 10:
            refusal = "after the last IMU sample"
        if refusal:
            return [prediction.refuse(request, refusal)]
        if request.inertial:
            run.hold_until, run.hint_base = timeline.newest + _START_HOLD, timeline.base
        mount = self._mounts.sensor(scan_pose.SOURCE, request.frame, run.imu)
        return [prediction.predict(timeline, request, mount, run.gravity)]

    def _untimely(self, run: "_Run", source: str, stamp: int) -> str:
        """Why data with this stamp cannot be fused; empty if it can."""
        newest = run.timeline.newest
        if run.timeline.base.stamp <= stamp <= newest + _FURTHEST_AHEAD:
            return ""
        if abs(stamp - newest) > max(_FURTHEST_AHEAD, 2 * self._buffer):
            self._tally.warn(
                f"{source} clock",
                f"The {source} are stamped {stamp * 1e-9:.3f} s while the IMU is at {newest * 1e-9:.3f} s. If their "
                f"clocks differ, set clock.{source}_offset={(newest - stamp) * 1e-9:.3f} or clock.{source}=arrival; "
                "if they are only late, raise filter.buffer.",
            )
        if stamp > newest:
            return "ahead of the IMU"
        return "before the first IMU sample" if stamp < run.imu.stamp else "older than the buffer"

    def _settle(self, run: "_Run", stamp: int) -> list[Any]:
        if run.timeline.newest < run.hold_until:
            return []
        records = [record for checkpoint in run.timeline.settle(stamp) for record in run.publish(checkpoint)]
        for record in records:
            if isinstance(record, Update):
                self._tally.count(record.source, "fused" if record.fused else "rejected", record.reason)
        return records


class _Run:
    """What exists only once the filter has started."""

    def __init__(self, config: Config, samples: list[ImuSample], gravity: float) -> None:
        self.imu, self.gravity = samples[0], gravity
        self.body = Mounts.body(self.imu)
        propagator = Propagator(start.process_model(config, gravity))
        self.timeline = Timeline(propagator, start.first_estimate(config, samples))
        self.timeline.add(Event(self.imu.stamp, _FIRST_KEYFRAME, self._first_keyframe))
        self.hold_until = self.imu.stamp + _START_HOLD
        self.hint_base: Estimate | None = None
        self.last_row = self.imu.stamp - SECOND
        self._last_state = self._last_scan = self.imu.stamp - 1

    def not_before_start(self, stamp: int, end: int) -> int:
        """A scan that was under way at the first IMU sample is measured at that sample."""
        return self.imu.stamp if stamp < self.imu.stamp <= min(end, stamp + _ROW_SPACING * 2) else stamp

    def add_row(self, stamp: int) -> None:
        self.last_row = stamp
        self.timeline.add(Event(stamp, _ROW, _unchanged))

    def state(self, estimate: Estimate) -> NavState:
        return nav_state(estimate, self.body, self.imu.body_frame)

    def publish(self, checkpoint: Checkpoint) -> list[Any]:
        """A checkpoint's records, with a state at each row, and at each scan that has had no row since the last."""
        stamp, due = checkpoint.estimate.stamp, checkpoint.source == _ROW
        if checkpoint.source == scan_pose.SOURCE:
            due, self._last_scan = self._last_state <= self._last_scan, stamp
        if not due or stamp - self._last_state < 1:
            return checkpoint.records
        self._last_state = stamp
        return [*checkpoint.records, self.state(checkpoint.estimate)]

    def _first_keyframe(self, estimate: Estimate) -> tuple[Estimate, list[Any]]:
        estimate, keyframe = declare_keyframe(estimate, self.body)
        return estimate, [keyframe]
