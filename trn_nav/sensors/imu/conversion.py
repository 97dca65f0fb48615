"""From a table of readings to a table of samples, in one compiled call."""

from typing import Any

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry.rotations import Array
from trn_nav.sensors.imu.clipping import clipped
from trn_nav.sensors.imu.freezing import frozen_seconds
from trn_nav.sensors.imu.noise import density, observe

SLOW_PERIOD = 0.03  # s
_GAP_PERIODS = 3.5

# The columns of a table of findings, which are zero where all is well. The last two are each the gyro's and
# then the accelerometer's.
STEP, FROZEN, CLIPPED, FINDINGS = 0, 1, 3, 5  # s, across a gap or back in time; s so far; the limit
SENSORS = (("gyro", "rad/s"), ("accelerometer", "m/s^2"))

STREAM = np.dtype(
    [
        ("to_body", "f8", (2, 3, 3)),  # the units and axes of the gyro and of the accelerometer
        ("increments", "i8"),
        ("newest", "i8"),
        ("period", "f8"),
    ]
)


@kernel
def _scale(stream: Any, readings: Array, n: int, step: float, samples: Array) -> None:
    """Increments are spread over their step; the usual one, if that is out of the ordinary."""
    interval = step if 0.0 < step < 1.5 * stream.period else stream.period
    for k in range(2):
        for i in range(3):
            value = 0.0
            for j in range(3):
                value += stream.to_body[k, i, j] * readings[n, 3 * k + j]
            samples[n, 3 * k + i] = value / interval if stream.increments else value


@kernel
def _rehearse(stream: Any, meters: Array, readings: Array, samples: Array) -> None:
    """Show the meters the first readings beforehand, so that those get a measured noise too."""
    for count in range(1, len(readings) + 1):
        n = count % len(readings)
        _scale(stream, readings, n, 0.0, samples)
        for k in range(2):
            observe(meters[k], samples, n, 3 * k, stream.period, n == 0)


@kernel
def convert(
    stamps: Array,
    readings: Array,
    streams: Array,
    meters: Array,
    clippings: Array,
    freezings: Array,
    samples: Array,
    findings: Array,
) -> bool:
    """Fill `samples`, as an ImuBlock's rows, and `findings`. Returns whether there are any.

    The arrays between are what is kept from call to call: one STREAM, and the rest for each of two sensors.
    """
    stream, found = streams[0], False
    if meters[0].seen == 0:
        _rehearse(stream, meters, readings, samples)
    for n in range(len(stamps)):
        step = (stamps[n] - stream.newest) * 1e-9
        gap = step > max(_GAP_PERIODS * stream.period, SLOW_PERIOD)
        findings[n, STEP] = step if gap or step < 0.0 else 0.0
        _scale(stream, readings, n, step, samples)
        if step > 0.0:
            stream.newest = stamps[n]
            stream.period += 0.02 * (min(step, 2.0 * _GAP_PERIODS * stream.period) - stream.period)
        for k in range(2):
            x, y, z = readings[n, 3 * k], readings[n, 3 * k + 1], readings[n, 3 * k + 2]
            findings[n, FROZEN + k] = frozen_seconds(freezings[k], stamps[n], x, y, z) if step > 0.0 else 0.0
            samples[n, 6 + k], findings[n, CLIPPED + k] = clipped(clippings[k], x, y, z, stream.period)
        for k in range(2):
            if step > 0.0 and findings[n, FROZEN] + findings[n, FROZEN + 1] == 0.0:
                observe(meters[k], samples, n, 3 * k, stream.period, gap)
            lacking = max(step if gap else 0.0, findings[n, FROZEN + k])  # Freezing hides as much as a gap.
            samples[n, 6 + k] = max(samples[n, 6 + k], density(meters[k], stream.period, lacking))
        for column in range(FINDINGS):
            found |= findings[n, column] != 0.0
    return found
