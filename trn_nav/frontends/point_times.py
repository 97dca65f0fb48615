"""What a cloud's time field means: its unit, and whether it counts from the header or from an epoch.

Names and magnitudes mislead: `timestamp` is seconds for Hesai and nanoseconds for Livox, and a clock may
count from power-on. The spread within the scan and the distance from the header decide.
"""

from typing import NamedTuple

UNITS = (1.0, 1e-3, 1e-6, 1e-9)
LONGEST_SWEEP = 1.2  # s
_TIE = 0.02  # s. One sweep after time zero both readings fit, and the field's type settles it.


class TimeScale(NamedTuple):
    unit: float  # seconds per count
    origin: float  # the count at the header's stamp
    foreign: bool = False  # the times are on another clock, so the first point is put at the header


def time_scale(
    least: float, greatest: float, header: float, wide: bool, hint: float | None
) -> TimeScale | None:
    """The reading that makes one sweep near the header's stamp (s) of the times; None if there is none.

    `wide` says that the field has 64 bits, as absolute times need. `hint` is a unit to try first, for a
    cloud so sparse that its spread says little.
    """
    units = [u for u in ((hint, *UNITS) if hint else UNITS) if (greatest - least) * u <= LONGEST_SWEEP]
    for unit in units:
        readings = [
            (min(abs(least - origin), abs(greatest - origin)) * unit + _TIE * unusual, origin)
            for origin, unusual in ((0.0, wide), (header / unit, not wide))
            if least >= 0 or origin == 0  # No clock reads less than zero.
        ]
        distance, origin = min(readings)
        # A finer unit shrinks any number to near zero: only a match with the header can vouch for it.
        if distance <= LONGEST_SWEEP and (unit == units[0] or (origin != 0.0 and header > 2 * LONGEST_SWEEP)):
            return TimeScale(unit, origin)
    return TimeScale(units[0], least, foreign=True) if units else None
