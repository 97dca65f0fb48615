"""Gathers the accelerometer's x and y into the windows that measure rotor drag."""

from typing import Any

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.measurements.drag import SOURCE, LateralForce
from trn_nav.records import SECOND, ImuSample
from trn_nav.tally import Tally

_WINDOW = SECOND // 10  # long enough to average out the rotors' vibration


class DragWindows:
    """A stage, for when `drag.enabled` is set. Samples out of order are left out, and a gap ends a window."""

    takes = (ImuSample,)

    def __init__(self, config: Config, tally: Tally) -> None:
        self._tally = tally
        self._samples: list[ImuSample] = []
        self._opened: int | None = None  # the stamp of the sample before the first of those

    def process(self, sample: ImuSample) -> list[Any]:
        newest = self._samples[-1].stamp if self._samples else self._opened
        if self._opened is None or newest is None or abs(sample.stamp - newest) > 2 * _WINDOW:
            self._samples, self._opened = [], sample.stamp
        elif sample.stamp > newest:
            self._samples.append(sample)
            if sample.stamp - self._opened >= _WINDOW:
                return [self._close(self._opened)]
        return []

    def finish(self) -> list[Any]:
        return []

    def _close(self, opened: int) -> LateralForce:
        samples, last = self._samples, self._samples[-1]
        self._samples, self._opened = [], last.stamp
        self._tally.count(SOURCE, "read")
        first = opened if last.averaged else samples[0].stamp
        force = np.mean([sample.specific_force for sample in samples], axis=0)[:2]
        noise = max(sample.accel_noise for sample in samples)
        return LateralForce((first + last.stamp) // 2, last.frame, force, noise, (last.stamp - opened) * 1e-9)
