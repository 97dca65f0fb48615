"""A gyro or an accelerometer whose driver goes on sending its last reading."""

from typing import Any

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.records import SECOND

_LASTING, _FEWEST = SECOND // 10, 3  # a driver that publishes faster than it samples repeats for less
_HISTORY, _REVERSALS = 20, 0.3  # readings; the share of their third differences that change sign
_ROUNDING = 1e-7

# What is kept of one sensor. It starts as zeros.
FREEZING = np.dtype(
    [
        ("history", "f8", (_HISTORY, 3)),  # a ring of readings, of which no two neighbours are equal
        ("holds", "i8", (_HISTORY,)),  # how often the reading before each of those was repeated
        ("changes", "i8"),  # how many have entered the ring
        ("since", "i8"),  # the stamp of the last that did
        ("repeats", "i8"),
    ]
)


@kernel
def _was_noisy(sensor: Any) -> bool:
    history, reversals = sensor.history, 0
    for axis in range(3):
        a = b = c = before = 0.0
        for n in range(_HISTORY):
            d = history[(sensor.changes + n) % _HISTORY, axis]
            step = d - 3.0 * c + 3.0 * b - a
            if n > 3 and step * before < -_ROUNDING * _ROUNDING:
                reversals += 1
            a, b, c, before = b, c, d, step
    return reversals > _REVERSALS * 3 * (_HISTORY - 4)


@kernel
def frozen_seconds(sensor: Any, stamp: int, x: float, y: float, z: float) -> float:
    """For how long a sensor has been frozen at this reading; zero if it is not.

    A simulator without noise holds a reading too, and so does a gyro that rounds rest to zero.
    """
    history, at = sensor.history, (sensor.changes - 1) % _HISTORY
    if sensor.changes == 0 or x != history[at, 0] or y != history[at, 1] or z != history[at, 2]:
        at = sensor.changes % _HISTORY
        history[at, 0], history[at, 1], history[at, 2], sensor.holds[at] = x, y, z, sensor.repeats
        sensor.changes, sensor.since, sensor.repeats = sensor.changes + 1, stamp, 0
        return 0.0
    sensor.repeats += 1
    if stamp - sensor.since < _LASTING or sensor.repeats < _FEWEST or sensor.changes < _HISTORY:
        return 0.0
    shorter = 0
    for n in range(_HISTORY):
        shorter += 10 * sensor.holds[n] < sensor.repeats
    frozen = shorter > _HISTORY * 3 // 4 and (x != 0.0 or y != 0.0 or z != 0.0) and _was_noisy(sensor)
    return (stamp - sensor.since) / SECOND if frozen else 0.0
