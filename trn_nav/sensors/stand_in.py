"""What stands in for IMU ingestion when there is no IMU: one sensor's stamps become the run's clock."""

from typing import Any

import numpy as np

from trn_nav.geometry.pose import Pose
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, Beams, ImuSample, StaticTransform
from trn_nav.sensors.contract import Stage
from trn_nav.sensors.extrinsics import Extrinsics
from trn_nav.tally import Tally

_MOUNT_WAIT = SECOND  # for /tf_static, which may be heard after the first records
_MOST_HELD = 1000


class Ticks:
    """Gives samples of zeros at that sensor's place. The first are held until its mount is known."""

    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._config, self._tally = config, tally
        self._extrinsics = Extrinsics(config, tally)
        self._held: list[int] = []
        self._frame, self._body_frame = "", config.frames.body
        self.mount: Pose | None = None

    @property
    def begun(self) -> bool:
        return bool(self.mount or self._held)

    def add(self, frame: str, *stamps: int) -> list[ImuSample]:
        if not self.begun:
            self._frame = frame
        self._held += stamps
        waited = stamps[-1] - self._held[0] >= _MOUNT_WAIT or len(self._held) >= _MOST_HELD
        return self.release() if self.mount or waited or self._find_mount() else []

    def release(self) -> list[ImuSample]:
        stamps, self._held = sorted(set(self._held)), []
        if not stamps:
            return []
        if (mount := self.mount or self._find_mount()) is None:
            mount, clock = Pose.identity(), self._config.timekeeper
            self._body_frame = self._extrinsics.as_body(clock.source, clock.sensor, self._frame)
        self.mount = mount
        zero = np.zeros(3)
        return [ImuSample(at, self._frame, self._body_frame, mount, zero, zero, 0.0, 0.0) for at in stamps]

    def follow(self, link: StaticTransform) -> None:
        """A mount that comes late or changes goes into the next sample. The estimator then begins again."""
        self._extrinsics.add(link)
        if self.mount and (mount := self._find_mount()):
            self.mount, self._body_frame = mount, self._config.frames.body
            self._tally.warnings.pop(f"{self._config.timekeeper.source} mount", None)

    def _find_mount(self) -> Pose | None:
        return self._extrinsics.find(self._config.timekeeper.source, self._frame)


class BeamClock(Stage):
    """One sample for each record of the beams, where there are no clouds either."""

    takes = (Beams, StaticTransform)

    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._ticks = Ticks(config, tally)

    def process(self, record: Beams | StaticTransform) -> list[Any]:
        if isinstance(record, Beams):
            return self._ticks.add(record.frame, record.stamp)
        self._ticks.follow(record)
        return []

    def finish(self) -> list[Any]:
        return self._ticks.release()
