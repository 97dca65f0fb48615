"""What stands in for IMU ingestion when there is no IMU: the clouds' stamps become the run's clock."""

from typing import Any

import numpy as np

from trn_nav.geometry.pose import Pose
from trn_nav.parameters import NUMBERS, Parameters
from trn_nav.records import SECOND, ImuSample, Scan, StaticTransform
from trn_nav.sensors.contract import Stage
from trn_nav.sensors.extrinsics import Extrinsics
from trn_nav.sensors.instances import numbered_type
from trn_nav.tally import Tally

_MOUNT_WAIT = SECOND  # for /tf_static, which may be heard after the first clouds
_MOST_HELD = 1000
_SILENCE, _OTHER_CLOCK = SECOND // 5, 3 * SECOND  # by which a further lidar is ahead of the first; of the run
_ROUNDING = 1000  # ns, so that a sample is never before the end of its sweep as another stage rounds it


class CloudClock(Stage):
    """Gives a sample of zeros, at the lidar's place, for the end of each sweep.

    One more begins the run: at the middle of the first sweep, where its pose is measured, or at its first
    point if the start is given. While the first lidar is silent, a further one's sweeps go on with it.
    """

    takes = (Scan, StaticTransform, *(numbered_type(Scan, number) for number in NUMBERS))

    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._config, self._tally = config, tally
        self._extrinsics = Extrinsics(config, tally)
        self._held: list[int] = []
        self._frame, self._body_frame = "", config.frames.body
        self._mount: Pose | None = None
        self._heard = self._newest = 0  # the ends of the first lidar's last sweep, and of any that counted

    def process(self, record: Any) -> list[Any]:
        if isinstance(record, StaticTransform):
            self._extrinsics.add(record)
            self._follow_mount()
            return []
        first, last = (
            record.stamp + round(float(pick(record.offsets)) * SECOND) for pick in (np.min, np.max)
        )
        if not isinstance(record, Scan):
            if self._mount is None or not self._heard + _SILENCE < last < self._newest + _OTHER_CLOCK:
                return []
        else:
            self._heard = last
        self._newest = last
        if self._mount is None and not self._held:
            self._frame = record.frame
            self._held.append((first + last) // 2 if self._config.initial.orientation is None else first)
        self._held.append(last + _ROUNDING * (last > first))
        waited = last - self._held[0] >= _MOUNT_WAIT or len(self._held) >= _MOST_HELD
        return self.finish() if self._mount or waited or self._find_mount() else []

    def finish(self) -> list[Any]:
        stamps, self._held = sorted(set(self._held)), []
        if not stamps:
            return []
        if (mount := self._mount or self._find_mount()) is None:
            mount = Pose.identity()
            self._body_frame = self._extrinsics.as_body("points", "lidar", self._frame)
        self._mount = mount
        zero = np.zeros(3)
        return [ImuSample(at, self._frame, self._body_frame, mount, zero, zero, 0.0, 0.0) for at in stamps]

    def _find_mount(self) -> Pose | None:
        return self._extrinsics.find("points", self._frame)

    def _follow_mount(self) -> None:
        """A mount that comes late or changes goes into the next sample. The estimator then begins again."""
        if self._mount and (mount := self._find_mount()):
            self._mount, self._body_frame = mount, self._config.frames.body
            self._tally.warnings.pop("points mount", None)
