"""A GNSS receiver, and the Earth on which it gives its fixes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.geometry import Array, Pose
from trn_nav.records import SECOND, GnssFix, GnssVelocity
from trn_nav.simulation.motion import Motion
from trn_nav.simulation.planet import Planet
from trn_nav.simulation.sensor import Ride

_EQUATOR, _POLE, _J2 = 6_378_137.0, 6_356_752.314245, 1.08263e-3  # WGS 84
_SQUARED = 1.0 - (_POLE / _EQUATOR) ** 2
_REFLECTIONS, _REFLECTING = 0.03, (1.0, 4.0)  # a second; and s, for which each lasts


@dataclass(frozen=True)
class Earth(Planet):
    """WGS 84, with the pull of its bulge. The world is east, north and up at a place on it."""

    mu: float = 3.986004418e14
    radius: float = _EQUATOR
    rate: float = 7.292115e-5
    latitude: float = 47.4
    longitude: float = 8.5
    height: float = 450.0
    flattening: float = 1.0 - _POLE / _EQUATOR
    zonals: tuple[float, ...] = (_J2,)

    def geodetic(self, positions: Array) -> Array:
        """(n, 3) latitude, longitude and height, by Bowring's formula."""
        x, y, z = _axes(self.latitude, self.longitude).apply(positions + self.centre_to_origin).T
        out = np.hypot(x, y)
        reduced = np.arctan2(z * _EQUATOR, out * _POLE)
        rise = z + _SQUARED / (1.0 - _SQUARED) * _POLE * np.sin(reduced) ** 3
        phi = np.arctan2(rise, out - _SQUARED * _EQUATOR * np.cos(reduced) ** 3)
        height = out * np.cos(phi) + z * np.sin(phi) - _EQUATOR * np.sqrt(1.0 - _SQUARED * np.sin(phi) ** 2)
        return np.column_stack((np.degrees(phi), np.degrees(np.arctan2(y, x)), height))

    def locally(self, positions: Array, vectors: Array) -> Array:
        """Vectors of the world, along east, north and up at these positions."""
        there = _axes(*self.geodetic(positions).T[:2])
        return (there.inv() * _axes(self.latitude, self.longitude)).apply(vectors)


def _axes(latitude: Any, longitude: Any) -> Rotation:
    return Rotation.from_euler("ZX", np.stack((longitude + 90.0, 90.0 - latitude), axis=-1), degrees=True)


class Solution(NamedTuple):
    """A kind of fix. Its height's sigma is twice the horizontal."""

    status: int
    sigma: float  # m, on each horizontal axis, as stated
    white: float  # the share of that variance which is white
    lasts: float  # s, the correlation time of the rest


RTK, FLOAT, SINGLE = (
    Solution(2, 0.012, 0.3, 20.0),
    Solution(2, 0.3, 0.01, 40.0),
    Solution(0, 1.5, 0.01, 100.0),
)


@dataclass(frozen=True, eq=False)
class Receiver:
    """With flaws it is stamped late, and now and then a reflection moves its fixes for a few seconds."""

    mount: Pose
    solutions: tuple[tuple[float, Solution], ...] = ((0.0, RTK),)  # each from a time on, in s
    outages: tuple[tuple[float, float], ...] = ()  # from and to, in s
    jumps: tuple[tuple[float, float, tuple[float, float, float]], ...] = ()  # from, to, and by how many m
    latency: float = 0.0  # s, beside that of the flaws
    earth: Earth = Earth()
    rate: float = 5.0  # Hz
    delay: float = 0.05  # s, from a stamp to the message's arrival
    frame: str = "gnss"
    topic: str = "/gnss/fix"

    def settings(self) -> dict[str, Any]:
        earth = self.earth
        return {"topics.gnss": self.topic, "world.origin": [earth.latitude, earth.longitude, earth.height]}

    def epochs(self, ride: Ride) -> tuple[Array, Array, Motion]:
        """The stamps outside the outages, when each was really taken, and the antenna's motion then."""
        stamps = ride.ticks(self.rate)
        times = ride.seconds(stamps) - self.latency - ride.flaws.gnss_latency
        seen = (times >= 0.0) & (times <= ride.trajectory.span)
        for start, end in self.outages:
            seen &= (times < start) | (times >= end)
        return stamps[seen], times[seen], ride.trajectory.at(times[seen]).of(self.mount)

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, GnssFix]]:
        stamps, times, motion = self.epochs(ride)
        jumps, shape = [*self.jumps, *self._reflections(ride, rng.spawn(1)[0])], np.array([1.0, 1.0, 2.0])
        kind, lasting, before = None, np.zeros(3), 0.0
        for stamp, time, position in zip(stamps.tolist(), times, motion.position, strict=True):
            solution = [each for start, each in self.solutions if start <= time][-1]
            kept = np.exp((before - time) / solution.lasts) if solution is kind else 0.0
            lasting = kept * lasting + np.sqrt(1.0 - kept**2) * rng.normal(size=3)
            error = np.sqrt(1.0 - solution.white) * lasting + np.sqrt(solution.white) * rng.normal(size=3)
            error = solution.sigma * shape * error + sum(np.array(by) for a, b, by in jumps if a <= time < b)
            place, kind, before = self.earth.geodetic((position + error)[None])[0].tolist(), solution, time
            stated = np.diag((solution.sigma * shape) ** 2)
            fix = GnssFix(stamp, self.frame, place[0], place[1], place[2], stated, solution.status)
            yield stamp + round(self.delay * SECOND), fix

    def _reflections(self, ride: Ride, rng: np.random.Generator) -> list[Any]:
        span = ride.trajectory.span
        starts = rng.uniform(0.0, span, rng.poisson(_REFLECTIONS * span) * bool(ride.flaws.gnss_multipath))
        return [
            (t, t + rng.uniform(*_REFLECTING), ride.flaws.gnss_multipath * rng.normal(size=3)) for t in starts
        ]


@dataclass(frozen=True, eq=False)
class ReceiverVelocity:
    """The velocity that goes with a receiver's fixes."""

    receiver: Receiver
    mount: Pose
    sigma: float = 0.05  # m/s
    frame: str = "gnss_doppler"
    topic: str = "/gnss/fix_velocity"

    def settings(self) -> dict[str, Any]:
        return {"topics.gnss_velocity": self.topic}

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, GnssVelocity]]:
        stamps, _, motion = self.receiver.epochs(ride)
        if not len(stamps):
            return
        read = self.receiver.earth.locally(motion.position, motion.velocity)
        read += self.sigma * rng.normal(size=read.shape)
        for stamp, velocity in zip(stamps.tolist(), read, strict=True):
            record = GnssVelocity(stamp, self.frame, velocity, self.sigma**2 * np.eye(3))
            yield stamp + round(self.receiver.delay * SECOND), record
