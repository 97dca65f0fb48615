"""Izadi and Sanyal's room: a small vehicle tumbles in a 10 m cube that has a beacon in each corner."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from trn_nav.config.resources import config_dir
from trn_nav.geometry import Array, Pose
from trn_nav.records import Sightings
from trn_nav.simulation import terrain
from trn_nav.simulation.ambient import Magnetometer
from trn_nav.simulation.flaws import Flaws
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.imu import MEMS, Imu
from trn_nav.simulation.motion import Motion, Trajectory, mount
from trn_nav.simulation.planet import EARTH_GRAVITY
from trn_nav.simulation.sensor import Ride, SimulatedSensor
from trn_nav.simulation.world import Scenery, World

_MASS, _INERTIA = 0.42, np.array([0.0512, 0.0602, 0.0596])  # kg; kg m^2
_SPAN = 20.0  # s


def bump(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Bounded noise, with a density that goes as exp(-1 / (1 - x^2)) between -1 and 1."""
    grid = np.linspace(-1.0, 1.0, 1001)[1:-1]
    shares = np.exp(-1.0 / (1.0 - grid**2)).cumsum()
    return np.interp(rng.random(shape) * shares[-1], shares, grid)


@dataclass(frozen=True, eq=False)
class BeaconCameras:
    """Three ranging cameras, 120 deg apart around the rig's z, that report together and name beacons."""

    mount: Pose
    ids: Array  # (m,)
    places: Array  # (m, 3) in the world, as surveyed
    half_angle: float  # deg, of each camera's cone
    bearing_width: float = 0.5  # deg, from end to end of the noise on each axis
    range_width: float = 0.05  # m, likewise
    doppler_noise: float | None = None  # m/s, the sigma of each beacon's range rate, if it has one
    rate: float = 50.0  # Hz
    frame: str = "cameras"
    topic: str = "/sightings"

    def true_places(self, flaws: Flaws, rng: np.random.Generator) -> Array:
        places, direction = flaws.surveyed(self.places, rng), rng.normal(size=3)
        places[rng.integers(len(places))] += flaws.misplaced_beacon * direction / np.linalg.norm(direction)
        return places

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, Sightings]]:
        stamps = ride.ticks(self.rate)
        rig = ride.motion(stamps).of(self.mount)
        arms = (self.true_places(ride.flaws, rng.spawn(1)[0]) - rig.position[:, None]) @ rig.attitude
        ranges = np.linalg.norm(arms, axis=2, keepdims=True)
        rays, around = arms / ranges, np.radians([0.0, 120.0, 240.0])
        visible = (rays[..., :2] @ [np.cos(around), np.sin(around)]).max(axis=2) > np.cos(
            np.radians(self.half_angle)
        )
        rates, sigma = np.full(visible.shape, np.nan), self.doppler_noise or np.nan
        if self.doppler_noise:
            own, flaws = rng.spawn(1)[0], ride.flaws
            scale, bias = own.normal(size=2) * (flaws.doppler_scale, flaws.doppler_bias)
            closing = np.einsum("nmi,ni->nm", rays, rig.in_own_axes(rig.velocity))
            rates = bias - (1.0 + scale) * closing + sigma * own.normal(size=visible.shape)
        noise = 0.5 * bump(rng, (*visible.shape, 4))
        rays = rays + np.cross(np.radians(self.bearing_width) * noise[..., :3], rays)
        seen = (
            rays / np.linalg.norm(rays, axis=2, keepdims=True) * (ranges + self.range_width * noise[..., 3:])
        )
        for stamp, points, speeds, shown in zip(stamps.tolist(), seen, rates, visible, strict=True):
            if count := shown.sum():
                arrays = points[shown], np.zeros(count), speeds[shown], np.full(count, sigma), self.ids[shown]
                yield stamp, Sightings(stamp, self.frame, *arrays)


@dataclass(frozen=True, eq=False, kw_only=True)
class BeaconFlight(Flight):
    cameras: BeaconCameras

    @property
    def sensors(self) -> list[SimulatedSensor]:
        return [*super().sensors, self.cameras]


def _dynamics(t: float, state: Array) -> Array:
    """Of position, velocity, quaternion and body rate, under the paper's force and torque in the body."""
    velocity, quaternion, rate = state[3:6], state[6:10], state[10:]
    force = 1e-3 * np.array([10.0 * np.cos(0.1 * t), 2.0 * np.sin(0.2 * t), -2.0 * np.sin(0.5 * t)])
    turning = np.append(quaternion[3] * rate + np.cross(quaternion[:3], rate), -quaternion[:3] @ rate) / 2.0
    spin_up = (np.cross(_INERTIA * rate, rate) + 1e-6 * force) / _INERTIA
    return np.concatenate((velocity, Rotation.from_quat(quaternion).apply(force) / _MASS, turning, spin_up))


class Tumble(Trajectory):
    """It passes through 90 deg of pitch, so its attitude comes from the dynamics, not from Euler angles."""

    def __init__(self) -> None:
        attitude = Rotation.from_rotvec(np.pi / 4.0 * np.array([3.0, -6.0, 2.0]) / 7.0)
        first = [2.5, 0.5, -3.0, *attitude.apply([-0.05, 0.15, 0.03]), *attitude.as_quat(), 0.2, -0.05, 0.1]
        self._states = solve_ivp(
            _dynamics, (0.0, _SPAN), first, "DOP853", dense_output=True, rtol=1e-12, atol=1e-12
        ).sol
        super().__init__(lambda t: [*self._states(t)[:3], *np.zeros((3, len(t)))], _SPAN, spacing=0.1)

    def at(self, times: Array) -> Motion:
        states = self._states(times).T
        attitude, rate = Rotation.from_quat(states[:, 6:10]), states[:, 10:].copy()
        spin_up = (self._states(times + 1e-4) - self._states(times - 1e-4))[10:].T / 2e-4
        return replace(
            super().at(times),
            attitude=attitude.as_matrix(),
            angular_rate=attitude.apply(rate),
            angular_acceleration=attitude.apply(spin_up),
        )


_tumble = cache(Tumble)


def beacons(seed: int) -> BeaconFlight:
    """The paper's case 1: three beacons or more are always in view. The settings hold its wrong start."""
    path = str(config_dir() / "beacons.csv")
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    settings = {
        "estimator": "variational",
        "world.gravity": EARTH_GRAVITY,
        "initial.position": [0.0, 0.0, 0.0],
        "initial.orientation": [0.0, 0.0, 0.0, 1.0],
        "initial.velocity": [2.05, 0.64, 1.29],
        "initial.position_sigma": 3.0,
        "initial.orientation_sigma": 1.0,
        "initial.velocity_sigma": 2.0,
        "variational.initial_rate": [0.1, 0.45, 0.05],
        "landmarks.path": path,
        "landmarks.position_sigma": 0.02,
    }
    rig = mount((0.02, 0.0, 0.03), (0.0, 0.0, 30.0))
    cameras = BeaconCameras(rig, table[:, 0].astype(np.int64), table[:, 1:], half_angle=50.0)
    imu = Imu(mount((-0.03, 0.02, -0.01), (1.0, -2.0, 90.0)), MEMS, rate=50.0)
    world = World(EARTH_GRAVITY, Scenery(terrain.plain))
    flight = BeaconFlight.along(_tumble(), world, seed, imu, cameras=cameras)
    return replace(flight, settings=settings | MEMS.parameters())


def beacons_sparse(seed: int) -> BeaconFlight:
    """The paper's case 2: narrower cameras, which at times see a single beacon."""
    flight = beacons(seed)
    return replace(flight, cameras=replace(flight.cameras, half_angle=35.0))


def beacons_aided(seed: int) -> BeaconFlight:
    """Case 2 with each beacon's Doppler, and a magnetometer in the field of the paper's eq. 79."""
    flight = beacons_sparse(seed)
    compass = Magnetometer(
        mount((0.05, -0.04, 0.0), (3.0, 178.0, 40.0)), dip=11.5, declination=5.9, rate=50.0
    )
    settings = {**flight.settings, "topics.magnetometer": compass.topic}
    return replace(
        flight, cameras=replace(flight.cameras, doppler_noise=0.02), aids=(compass,), settings=settings
    )
