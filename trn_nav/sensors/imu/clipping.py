"""A real signal never repeats itself, so an axis that stays at the most it has ever read is clipped."""

import math
from typing import Any

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry.rotations import Array

_LEAST_RANGES = (2.0, 18.0)  # just under the smallest that are made: 125 deg/s and 2 g
_EXCESS = (0.3, 1.5)  # of the range: one sigma of what is hidden. A shock overshoots more than a turn does.
_LIVELY, _RARE = 100, 0.1  # samples, and the share of them that repeat an axis, for a smaller range to show
_LASTING = 0.1  # s, for which that error stays much the same

_CLIPPING = np.dtype(
    [
        ("scale", "f8"),  # from its readings to SI units
        ("least_range", "f8"),
        ("excess", "f8"),
        ("last", "f8", (3,)),
        ("most", "f8"),
        ("seconds", "f8"),  # for which it has been clipped
        ("held", "i8"),  # samples in a row for which its largest axis has stayed at the most
        ("seen", "i8"),  # other samples
        ("repeats", "i8"),  # and those of them that repeated an axis
    ]
)


def new_clippings(scales: tuple[float, float]) -> Array:
    """What is kept of the gyro and of the accelerometer, whose readings these take to SI units."""
    sensors = np.zeros(2, _CLIPPING)
    sensors["scale"], sensors["least_range"], sensors["excess"] = scales, _LEAST_RANGES, _EXCESS
    return sensors


@kernel
def clipped(sensor: Any, x: float, y: float, z: float, period: float) -> tuple[float, float]:
    """The noise density that stands for the hidden motion, and the limit if it is sure. Both may be zero."""
    last = sensor.last
    largest, before = x, last[0]
    if abs(y) > abs(largest):
        largest, before = y, last[1]
    if abs(z) > abs(largest):
        largest, before = z, last[2]
    same = int(x == last[0]) + int(y == last[1]) + int(z == last[2])
    last[0], last[1], last[2] = x, y, z
    limit = abs(largest) * sensor.scale
    sensor.most = max(sensor.most, limit)
    # A driver that repeats a sample, or a simulator without noise, holds all three axes.
    held = limit >= 0.95 * sensor.most and largest == before and same < 3
    sensor.held = sensor.held + 1 if held else 0
    if not held:
        sensor.seen += 1
        sensor.repeats += same > 0
    # A driver may clip below any sensor's range. That shows only in a signal that is read in fine steps.
    fine = sensor.seen >= _LIVELY and sensor.repeats < _RARE * sensor.seen
    if not held or (limit < sensor.least_range and not (fine and sensor.held > 2)):
        sensor.seconds = 0.0
        return 0.0, 0.0
    sure = sensor.seconds > 0.0  # One repeat may be chance, at the peak of a signal that is read in steps.
    sensor.seconds = min(sensor.seconds + period, _LASTING)
    return sensor.excess * limit * math.sqrt(2.0 * sensor.seconds), limit if sure else 0.0
