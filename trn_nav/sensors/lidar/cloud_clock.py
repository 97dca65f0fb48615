"""With no IMU, the clouds' stamps become the run's clock."""

from typing import Any

import numpy as np

from trn_nav.parameters import NUMBERS, Parameters
from trn_nav.records import SECOND, Scan, StaticTransform
from trn_nav.sensors.contract import Stage
from trn_nav.sensors.instances import numbered_type
from trn_nav.sensors.stand_in import Ticks
from trn_nav.tally import Tally

_SILENCE, _OTHER_CLOCK = SECOND // 5, 3 * SECOND  # by which a further lidar is ahead of the first; of the run
_ROUNDING = 1000  # ns, so that a sample is never before the end of its sweep as another stage rounds it


class CloudClock(Stage):
    """Gives a sample of zeros, at the lidar's place, for the end of each sweep.

    One more begins the run: at the middle of the first sweep, where its pose is measured, or at its first
    point if the start is given. While the first lidar is silent, a further one's sweeps go on with it.
    """

    takes = (Scan, StaticTransform, *(numbered_type(Scan, number) for number in NUMBERS))

    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._config, self._ticks = config, Ticks(config, tally)
        self._heard = self._newest = 0  # the ends of the first lidar's last sweep, and of any that counted

    def process(self, record: Any) -> list[Any]:
        if isinstance(record, StaticTransform):
            self._ticks.follow(record)
            return []
        first, last = (
            record.stamp + round(float(pick(record.offsets)) * SECOND) for pick in (np.min, np.max)
        )
        if not isinstance(record, Scan):
            if self._ticks.mount is None or not self._heard + _SILENCE < last < self._newest + _OTHER_CLOCK:
                return []
        else:
            self._heard = last
        self._newest = last
        start = (first + last) // 2 if self._config.initial.orientation is None else first
        stamps = [] if self._ticks.begun else [start]
        return self._ticks.add(record.frame, *stamps, last + _ROUNDING * (last > first))

    def finish(self) -> list[Any]:
        return self._ticks.release()
