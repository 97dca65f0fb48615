"""An IMU's noise, from its own samples, so that vibration and a low rate need no tuning.

Second differences hold the white noise, and whatever motion the rate is too low to follow.
"""

import math
from typing import Any

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry.rotations import Array

_MEMORY = 1.0  # s
# Per gyro and accelerometer. The floors stand for what differences cannot show: flicker noise and
# the driver's own smoothing. Across a gap, the signal is taken to wander by at least _WANDER.
_FLOOR = (1.5e-4, 1.5e-3)  # rad/s/sqrt(Hz), m/s^2/sqrt(Hz)
_WANDER = (0.02, 0.3)  # rad/s, m/s^2
_WINDOW, _HOP = 128, 32  # samples in a spectrum, and from one to the next
_BINS = _WINDOW // 2 + 1
_TAPER = np.hanning(_WINDOW) / np.linalg.norm(np.hanning(_WINDOW))
_TWICE_COSINES = 2.0 * np.cos(2.0 * np.pi * np.arange(_BINS) / _WINDOW)
_QUARTILE = 0.58  # of white noise's power, averaged over three axes, as a share of its mean
_MARGIN, _RECTIFIED = 1.5, 0.02  # in variance

_METER = np.dtype(
    [
        ("given", "f8"),  # the density, or zero if it is to be measured
        ("floor", "f8"),
        ("wander", "f8"),
        ("recent", "f8", (_WINDOW, 3)),  # a ring, whose newest sample is at `seen`
        ("mean", "f8", (3,)),
        ("noise", "f8"),  # the variance that second differences show
        ("white", "f8"),  # the share of that which integrates as noise
        ("signal", "f8"),  # the variance about the mean
        ("seen", "i8"),
        ("since_gap", "i8"),
        ("power", "f8", (_BINS,)),  # room for a spectrum, and for the two sums of its recurrence
        ("newer", "f8", (_BINS,)),
        ("older", "f8", (_BINS,)),
    ]
)


def new_meters(first: Array, given: tuple[float | None, float | None]) -> Array:
    """What is kept of the gyro and of the accelerometer, from their first six values."""
    meters = np.zeros(2, _METER)
    meters["given"], meters["floor"], meters["wander"] = [each or 0.0 for each in given], _FLOOR, _WANDER
    meters["recent"], meters["mean"], meters["white"] = first.reshape(2, 1, 3), first.reshape(2, 3), 1.0
    return meters


@kernel
def _add_spectrum(meter: Any, axis: int) -> float:
    """Add an axis's power by Goertzel's recurrence. Returns the sum of its squared second differences."""
    recent, power, newer, older = meter.recent, meter.power, meter.newer, meter.older
    mean = squares = last = before = 0.0
    for n in range(_WINDOW):
        mean += recent[n, axis] / _WINDOW
    for k in range(_BINS):
        newer[k] = older[k] = 0.0
    for n in range(_WINDOW):
        value = recent[(meter.seen + 1 + n) % _WINDOW, axis]
        if n > 1:
            squares += (value - 2.0 * last + before) * (value - 2.0 * last + before)
        before, last, tapered = last, value, (value - mean) * _TAPER[n]
        for k in range(_BINS):
            newer[k], older[k] = tapered + _TWICE_COSINES[k] * newer[k] - older[k], newer[k]
    for k in range(_BINS):
        power[k] += newer[k] * (newer[k] - _TWICE_COSINES[k] * older[k]) + older[k] * older[k]
    return squares


@kernel
def _white_share(meter: Any) -> float:
    """Vibration has peaks, and noise is the floor between them.

    A little of the vibration counts too, since it aliases and rectifies.
    """
    power, shown, quartile = meter.power, 0.0, 0.0
    for k in range(_BINS):
        power[k] = 0.0
    for axis in range(3):
        shown += _add_spectrum(meter, axis) / (6.0 * (_WINDOW - 2))
    for k in range(_BINS):
        below = 0
        for other in range(_BINS):
            below += power[other] < power[k]
        if below <= _BINS // 4:
            quartile = max(quartile, power[k])
    return min(_MARGIN * quartile / _QUARTILE / (shown + 1e-300) + _RECTIFIED, 1.0)


@kernel
def observe(meter: Any, samples: Array, n: int, column: int, period: float, gap: bool) -> None:
    """Take the three values from this column on, in row `n`."""
    meter.seen += 1
    meter.since_gap = 0 if gap else meter.since_gap + 1
    recent, mean, seen = meter.recent, meter.mean, meter.seen
    weight, noise, signal = min(max(period / _MEMORY, 1.0 / seen), 1.0), 0.0, 0.0
    for axis in range(3):
        value = recent[seen % _WINDOW, axis] = samples[n, column + axis]
        bend = value - 2.0 * recent[(seen - 1) % _WINDOW, axis] + recent[(seen - 2) % _WINDOW, axis]
        noise += bend * bend / 18.0
        signal += (value - mean[axis]) * (value - mean[axis]) / 3.0
        mean[axis] += weight * (value - mean[axis])
    if meter.since_gap > 1:
        meter.noise += weight * (noise - meter.noise)
    meter.signal += weight * (signal - meter.signal)
    if meter.since_gap >= _WINDOW and seen % _HOP == 0:
        meter.white = _white_share(meter)


@kernel
def density(meter: Any, period: float, gap: float) -> float:
    """Over a step that lacks `gap` seconds of samples."""
    square = meter.given * meter.given
    if meter.given == 0.0:
        square = max(meter.white * meter.noise * period, meter.floor * meter.floor)
    # A straight line follows a signal over a few hundredths of a second, but not over a third.
    missed = min(3.0 * gap, 1.0)
    return math.sqrt(square + max(meter.signal, meter.wander * meter.wander) * gap * (missed * missed))
