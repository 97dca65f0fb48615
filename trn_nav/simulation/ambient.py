"""A barometer in the day's weather, a magnetometer among iron, and a drone's sortie that carries both."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from trn_nav.geometry import Array, Pose
from trn_nav.records import AirPressure, MagneticField
from trn_nav.simulation import paths, terrain
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.imu import MEMS, Imu
from trn_nav.simulation.motion import Trajectory, mount
from trn_nav.simulation.multirotor import Odometer
from trn_nav.simulation.planet import EARTH_GRAVITY
from trn_nav.simulation.sensor import Ride
from trn_nav.simulation.world import Scenery, World

_GAS = 287.05  # J/(kg K), of dry air
_GUST_BAND = np.geomspace(0.03, 1.0, 16)  # Hz
_WAVELENGTHS = np.geomspace(8.0, 120.0, 16)  # m, of the ground's anomalies
_MICRO = 1e-6
_SPAN = 60.0  # s


@dataclass(frozen=True, eq=False)
class Barometer:
    """In hydrostatic air that cools by 6.5 K a kilometre."""

    mount: Pose
    noise: float = 3.0  # Pa
    ground: float = 97_000.0  # Pa, at z = 0
    temperature: float = 285.8  # K there, which is standard for that pressure
    steps: tuple[float, ...] = ()  # s, at which a door opens or shuts
    rate: float = 20.0  # Hz
    frame: str = "barometer"
    topic: str = "/pressure"

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, AirPressure]]:
        stamps, flaws = ride.ticks(self.rate), ride.flaws
        times, motion = ride.seconds(stamps), ride.motion(stamps).of(self.mount)
        warmth, trend, port = rng.normal(size=3) * (flaws.air_temperature, flaws.weather, flaws.static_port)
        height = motion.position[:, 2]
        column = self.temperature + warmth - 0.0065 * height / 2  # the mean temperature of the air below
        static = (self.ground + trend * times) * np.exp(-EARTH_GRAVITY * height / (_GAS * column))
        dynamic = 0.5 * static / (_GAS * column) * np.sum(motion.velocity**2, axis=1)
        sizes, phases = _GUST_BAND ** (-1 / 3), rng.uniform(size=len(_GUST_BAND))
        gusts = np.sin(2 * np.pi * (np.outer(times, _GUST_BAND) + phases)) @ sizes / np.linalg.norm(sizes)
        doors = rng.choice([-1.0, 1.0]) * (np.searchsorted(self.steps, times) % 2)
        pressure = static + port * dynamic + np.sqrt(2.0) * flaws.gusts * gusts + flaws.pressure_step * doors
        pressure += self.noise * rng.normal(size=len(stamps))
        for stamp, pascals in zip(stamps.tolist(), pressure.tolist(), strict=True):
            yield stamp, AirPressure(stamp, self.frame, pascals)


@dataclass(frozen=True, eq=False)
class Magnetometer:
    """The world is east, north and up."""

    mount: Pose
    noise: float = 0.2  # uT
    strength: float = 49.0  # uT
    dip: float = 64.0  # deg, below the horizon
    declination: float = 7.0  # deg, east of north, as a chart gives it
    steel: tuple[float, ...] = ()  # s, at which it passes 3 m from a mass of steel
    rate: float = 20.0  # Hz
    frame: str = "magnetometer"
    topic: str = "/magnetic_field"

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, MagneticField]]:
        stamps, flaws = ride.ticks(self.rate), ride.flaws
        motion = ride.motion(stamps).of(self.mount)
        hard, soft = flaws.hard_iron * rng.normal(size=3), flaws.soft_iron * rng.normal(size=(3, 3))
        east, dip = np.radians([self.declination + flaws.declination * rng.normal(), self.dip])
        earth = self.strength * np.array(
            [np.cos(dip) * np.sin(east), np.cos(dip) * np.cos(east), -np.sin(dip)]
        )
        field = earth + flaws.magnetic_anomaly * _anomalies(motion.position, rng)
        for when in self.steel:
            side, moment = (each / np.linalg.norm(each) for each in rng.normal(size=(2, 3)))
            place = ride.trajectory.at(np.array([when])).position + 3.0 * side
            field += flaws.steel * _dipole((motion.position - place) / 3.0, moment)
        read = (
            motion.in_own_axes(field) @ (np.eye(3) + soft) + hard + self.noise * rng.normal(size=field.shape)
        )
        for stamp, tesla in zip(stamps.tolist(), read * _MICRO, strict=True):
            yield stamp, MagneticField(stamp, self.frame, tesla)


def _anomalies(places: Array, rng: np.random.Generator) -> Array:
    """(n, 3) the gradient of a random potential, of unit RMS on each axis."""
    ways = rng.normal(size=(len(_WAVELENGTHS), 3))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    waves = np.sin(2 * np.pi * (places @ ways.T / _WAVELENGTHS + rng.uniform(size=len(ways))))
    return np.sqrt(6.0 / len(ways)) * waves @ ways


def _dipole(arms: Array, moment: Array) -> Array:
    """Of strength 1 to 2 at a distance of 1. It is softened within half of that, where the steel would be."""
    distance = np.linalg.norm(arms, axis=1, keepdims=True).clip(0.5)
    return (3.0 * arms * (arms @ moment)[:, None] / distance**2 - moment) / distance**3


@cache
def _sortie() -> Trajectory:
    def sketch(t: Array) -> list[Array]:
        ease = partial(paths.ease, t, smooth=3)
        around, lively = 2.0 * np.pi * ease(4.0, _SPAN), ease(1.0, 5.0)
        height = 1.0 + 60.0 * ease(2.0, 26.0) - 45.0 * ease(36.0, 58.0)
        yaw = 2.2 + 3.0 * ease(3.0, 12.0) + around
        roll, pitch = lively * paths.wave(t, 0.2, 7.0), lively * paths.wave(t, 0.15, 5.0, 1.0)
        return [40.0 * np.sin(around), 40.0 * (1.0 - np.cos(around)), height, roll, pitch, yaw]

    return Trajectory(sketch, _SPAN)


def sortie(seed: int) -> Flight:
    """Its odometry drifts in height and in heading, and nothing tells it where north is at the start."""
    odometer = Odometer(
        mount((0.15, 0.02, -0.05), (-95.0, 1.0, -88.0)),
        position_drift=0.02,
        orientation_drift=0.003,
        rate=5.0,
    )
    barometer = Barometer(mount((-0.05, 0.03, 0.08), (0.0, 0.0, 0.0)), steps=(17.0, 41.0))
    magnetometer = Magnetometer(mount((-0.2, 0.0, 0.15), (178.0, 3.0, 60.0)), steel=(22.0,))
    imu = Imu(mount((0.02, -0.03, 0.0), (1.0, -2.0, 90.0)), MEMS, rate=100.0)
    world = World(EARTH_GRAVITY, Scenery(terrain.plain))
    flight = Flight.along(_sortie(), world, seed, imu, aids=(odometer, barometer, magnetometer))
    known = {
        "topics.odometry": odometer.topic,
        "topics.barometer": barometer.topic,
        "topics.magnetometer": magnetometer.topic,
        "magnetometer.declination": magnetometer.declination,
    }
    return replace(flight, settings=known)
