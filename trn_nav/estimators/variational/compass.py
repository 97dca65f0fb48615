"""The magnetometer as Izadi and Sanyal's second inertial vector.

The paper knows that vector in the world. Here it is learnt, with the hard iron, while the beacons give the
whole attitude, so their map need not face north. Until then `magnetometer.declination` stands in, if given.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from trn_nav.filter.update import gate
from trn_nav.geometry.rotations import Array, skew
from trn_nav.records import SECOND
from trn_nav.sensors.magnetometer import MagnetometerParameters

_LESSONS = SECOND // 10  # between the readings that are learnt from
_LOST = 5 * SECOND  # of lessons that fit nothing, after which the field is learnt afresh
_NOISE, _WANDER, _ANY = 1.0, 0.3, 1e3  # uT; uT/sqrt(s), of the field from place to place; uT
_CHANCE, _SIGMAS = 1e-4, 3.0
_WEAKEST = 3.0  # uT: a weaker field shows no direction
_UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, slots=True, eq=False)
class Compass:
    """Recursive least squares for reading = R' field + iron, in uT."""

    stamp: int  # of the last lesson
    fitted: int  # of the last that fitted
    values: Array  # (6,) the field in the world, then the hard iron in the body
    spread: Array  # (6, 6) how far each is settled

    def disturbed(self, reading: Array, up: Array | None, given: MagnetometerParameters) -> bool:
        """Whether its strength is wrong, or its part along the vertical. Neither depends on the pose."""
        field, seen = self.values[:3], reading - self.values[3:]
        slack = math.hypot(_NOISE, given.disturbance_sigma)
        ways = [(field / np.linalg.norm(field), seen / max(np.linalg.norm(seen), 1e-9))]
        for in_world, in_body in ways + ([] if up is None else [(_UP, up)]):
            row = np.concatenate((in_world, in_body))
            if (in_body @ seen - in_world @ field) ** 2 > _SIGMAS**2 * (slack**2 + row @ self.spread @ row):
                return True
        return False


def learnt(
    old: Compass | None, stamp: int, R: Array, reading: Array, given: MagnetometerParameters
) -> Compass:
    """After a reading in the body, at an attitude that the beacons gave."""
    if old is None or old.stamp - old.fitted > _LOST:
        old = Compass(stamp, stamp, np.zeros(6), np.diag(np.repeat([_ANY, given.hard_iron_sigma], 3) ** 2))
    elif stamp - old.stamp < _LESSONS:
        return old
    rows, seconds = np.hstack((R.T, np.eye(3))), (stamp - old.stamp) * 1e-9
    spread = old.spread + np.diag(np.repeat([_WANDER**2 * seconds, 0.0], 3))
    miss, noise = reading - rows @ old.values, (_NOISE**2 + given.disturbance_sigma**2) * np.eye(3)
    weight, _, failed = gate(miss, rows @ spread @ rows.T + noise, _CHANCE)
    if failed:
        return replace(old, stamp=stamp, spread=spread)
    gain = spread @ rows.T @ weight
    return Compass(stamp, stamp, old.values + gain @ miss, spread - gain @ rows @ spread)


def second_vector(
    compass: Compass | None, reading: Array, up: Array | None, given: MagnetometerParameters
) -> tuple[Array, Array] | None:
    """A unit vector in the world, and as measured in the body. With a vertical it is level: magnetic east."""
    if compass is not None:
        field, reading = compass.values[:3], reading - compass.values[3:]
    elif given.declination is not None and up is not None:
        east = math.radians(given.declination)
        field = np.linalg.norm(reading) * np.array([math.sin(east), math.cos(east), 0.0])
    else:
        return None
    if up is not None:
        field, reading = skew(field) @ _UP, skew(reading) @ up
    sizes = np.linalg.norm([field, reading], axis=1)
    return (field / sizes[0], reading / sizes[1]) if sizes.min() > _WEAKEST else None
