"""After Koch and others: a multirotor that creeps, then dashes and banks, 1.25 m above the ground."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from trn_nav.geometry import Array, Pose
from trn_nav.records import SECOND, Altitude, OdometryPose
from trn_nav.simulation import paths, terrain
from trn_nav.simulation.flight import Flight, random_stream
from trn_nav.simulation.imu import Grade, Imu
from trn_nav.simulation.motion import Trajectory, mount
from trn_nav.simulation.planet import EARTH_GRAVITY
from trn_nav.simulation.sensor import Ride, SimulatedSensor
from trn_nav.simulation.world import Scenery, World

DRAG = 0.22  # 1/s
# The paper's 0.13 rad/s and 1.15 m/s^2 on each sample, at its vehicle's 500 Hz. It gives no biases.
GRADE = Grade(0.005814, 0.05143, 0.01, 0.1, 1e-4, 1e-3)
_SPAN = 10.0  # s
_GUSTS = np.array([0.12, 0.12, 0.04])  # RMS on each axis, as a share of the wind's mean speed
_GUST_BAND, _GUST_TONES = (0.02, 0.5), 12  # Hz
_TRIM = 0.5  # s, in which the pilot meets the wind


@dataclass(frozen=True, eq=False)
class Odometer:
    """It adds up its motion from the identity, each step a little wrong, and blurs each pose it reports."""

    mount: Pose
    position_noise: float = 0.02  # m
    orientation_noise: float = 0.01  # rad
    position_drift: float = 0.0  # m/sqrt(m)
    orientation_drift: float = 0.0  # rad/sqrt(m)
    scale: float = 1.0
    rate: float = 15.0  # Hz
    delay: float = 0.115  # s
    frame: str = "camera"
    topic: str = "/odometry"

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, OdometryPose]]:
        stamps = ride.ticks(self.rate)
        motion = ride.motion(stamps).of(self.mount)
        return self.along(stamps, motion.attitude, motion.position, rng)

    def along(
        self, stamps: Array, attitudes: Array, positions: Array, rng: np.random.Generator
    ) -> Iterator[tuple[int, OdometryPose]]:
        """The same from the sensor's true poses, wherever they come from."""
        sigmas = np.repeat([self.position_noise, self.orientation_noise], 3)
        drifts = np.repeat([self.position_drift, self.orientation_drift], 3)
        own, before = Pose.identity(), Pose(attitudes[0], positions[0])
        for stamp, true in zip(stamps.tolist(), map(Pose, attitudes, positions), strict=True):
            step, before = before.inverse() @ true, true
            slip, blur = rng.normal(size=(2, 6)) * [drifts * np.linalg.norm(step.p) ** 0.5, sigmas]
            own = own @ Pose(
                step.R @ Rotation.from_rotvec(slip[3:]).as_matrix(), self.scale * step.p + slip[:3]
            )
            reported = own @ Pose(Rotation.from_rotvec(blur[3:]).as_matrix(), blur[:3])
            yield stamp + round(self.delay * SECOND), OdometryPose(stamp, self.frame, reported, sigmas**2)


@dataclass(frozen=True, eq=False)
class KeyframeOdometer(Odometer):
    """The paper's: each pose is relative to a keyframe, and the first beyond these limits is the next."""

    distance: float = 0.2  # m
    angle: float = 20.0  # deg
    announces: bool = False  # whether a new keyframe is reported as the identity, and not against the old

    def along(
        self, stamps: Array, attitudes: Array, positions: Array, rng: np.random.Generator
    ) -> Iterator[tuple[int, OdometryPose]]:
        sigmas, keyframe = np.repeat([self.position_noise, self.orientation_noise], 3), Pose.identity()
        sharp = Odometer.along(
            replace(self, position_noise=0.0, orientation_noise=0.0), stamps, attitudes, positions, rng
        )
        for n, (arrival, record) in enumerate(sharp):
            blur = sigmas * rng.normal(size=6)
            pose = (
                keyframe.inverse() @ record.pose @ Pose(Rotation.from_rotvec(blur[3:]).as_matrix(), blur[:3])
            )
            turn = np.degrees(Rotation.from_matrix(pose.R).magnitude())
            if not n or np.linalg.norm(pose.p) > self.distance or turn > self.angle:
                keyframe, pose = record.pose, Pose.identity() if self.announces or not n else pose
            yield arrival, OdometryPose(record.stamp, self.frame, pose, sigmas**2)


@dataclass(frozen=True, eq=False)
class Sonar:
    """It hears the nearest echo from the plane z = 0, within a cone about its x axis."""

    mount: Pose
    noise: float = 0.01  # m
    cone: float = 50.0  # deg, the whole angle
    reach: float = 7.0  # m
    rate: float = 10.0  # Hz
    frame: str = "sonar"
    topic: str = "/altimeter"

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, Altitude]]:
        stamps, half = ride.ticks(self.rate), np.radians(self.cone) / 2
        motion = ride.motion(stamps).of(self.mount)
        down = -motion.attitude[:, 2]  # in the sensor's axes
        around = Rotation.from_rotvec(np.outer(np.linspace(0.0, 2 * np.pi, 720), [1.0, 0.0, 0.0]))
        rim = around.apply([np.cos(half), np.sin(half), 0.0])
        steepest = np.where(down[:, 0] > np.cos(half), 1.0, (down @ rim.T).max(axis=1))
        ranges = motion.position[:, 2] / steepest.clip(1e-9) + self.noise * rng.normal(size=len(stamps))
        for stamp, distance in zip(stamps.tolist(), ranges.tolist(), strict=True):
            if 0.0 < distance < self.reach:
                yield stamp, Altitude(stamp, self.frame, distance, 2 * half, 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class MultirotorFlight(Flight):
    odometer: Odometer | None
    sonar: Sonar | None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(path := self.trajectory, Piloted) and (self.flaws.wind or path.windy):
            wind = self.flaws.wind * _wind(path.plan.times, random_stream(self.seed, "wind"))
            object.__setattr__(self, "trajectory", Piloted(path.plan, wind))

    @property
    def sensors(self) -> list[SimulatedSensor]:
        return [*super().sensors, *(sensor for sensor in (self.odometer, self.sonar) if sensor is not None)]


class FlightPlan(NamedTuple):
    times: Array
    velocity: Array  # (n, 3)
    start: Array
    yaw: Array
    drag: float


class Piloted(Trajectory):
    """A multirotor that follows a velocity and a yaw through an (n, 3) wind, and leans as it must.

    By Newton, a + g = thrust * z - drag * (v - wind, less its part along z). So z lies along
    a + g + drag * (v - wind). It starts as in still air, and is blown aside until it has leant into the wind.
    """

    def __init__(self, plan: FlightPlan, wind: Array) -> None:
        self.plan, self.windy = plan, bool(wind.any())
        times, velocity, start, yaw, drag = plan
        velocity = velocity + drag * np.outer(times * np.exp(-times / _TRIM), wind[0])
        speed, air, heading = (make_interp_spline(times, values, k=5) for values in (velocity, wind, yaw))
        way = speed.antiderivative()

        def sketch(t: Array) -> list[Array]:
            x, y, z = (speed(t, 1) + drag * (speed(t) - air(t)) + [0.0, 0.0, EARTH_GRAVITY]).T
            cosine, sine = np.cos(heading(t)), np.sin(heading(t))
            ahead, left = cosine * x + sine * y, cosine * y - sine * x
            return [
                *(start + way(t)).T,
                np.arctan2(-left, np.hypot(ahead, z)),
                np.arctan2(ahead, z),
                heading(t),
            ]

        super().__init__(sketch, float(times[-1]))


def flown(times: Array, velocity: Array, start: Array, yaw: Array, drag: float) -> Trajectory:
    """In still air, until a flight's flaws bring wind."""
    return Piloted(FlightPlan(times, velocity, start, yaw, drag), np.zeros_like(velocity))


def _wind(times: Array, rng: np.random.Generator) -> Array:
    """(n, 3) a level wind of unit mean speed, and gusts whose power falls with the frequency."""
    side, frequency = rng.uniform(0.0, 2 * np.pi), np.geomspace(*_GUST_BAND, _GUST_TONES)
    sizes = frequency ** (-1 / 3)  # Kolmogorov's spectrum, at frequencies in a constant ratio
    phases = 2 * np.pi * (times[:, None, None] * frequency + rng.uniform(size=(3, _GUST_TONES)))
    gusts = np.sqrt(2.0) * np.sin(phases) @ sizes / np.linalg.norm(sizes)
    return _GUSTS * gusts + [np.cos(side), np.sin(side), 0.0]


@cache
def _dash() -> Trajectory:
    t = np.linspace(0.0, _SPAN, 201)

    ease = partial(paths.ease, t, smooth=3)
    speed, course = 0.8 + 24.7 * ease(2.0, 8.5), 0.8 * ease(0.0, 3.5) + 0.8 * ease(7.0, 10.5)
    velocity = np.column_stack((speed * np.cos(course), speed * np.sin(course), 0.2 * np.cos(1.3 * t)))
    return flown(t, velocity, np.array([0.0, 0.0, 1.25]), course - 0.9 * (1.0 - ease(0.0, 3.0)), DRAG)


def multirotor(seed: int, keyframes: bool = False) -> Flight:
    """The paper's odometry drifts as its keyframes are chained. This one does so by the metre, and
    reports from its start unless it has `keyframes`."""
    odometer = (KeyframeOdometer if keyframes else Odometer)(
        mount((0.15, 0.02, -0.05), (-95.0, 1.0, -88.0)), position_drift=0.02, orientation_drift=0.003
    )
    sonar = Sonar(mount((-0.05, 0.03, -0.08), (0.0, 88.0, 10.0)))
    imu = Imu(mount((0.0, 0.0, 0.0), (1.0, -2.0, 90.0)), GRADE, rate=500.0)
    world = World(EARTH_GRAVITY, Scenery(terrain.plain))
    flight = MultirotorFlight.along(_dash(), world, seed, imu, odometer=odometer, sonar=sonar)
    known = {
        "topics.odometry": odometer.topic,
        "topics.altimeter": sonar.topic,
        "world.gravity": EARTH_GRAVITY,
        "initial.position_sigma": 0.01,
        "initial.orientation_sigma": 0.02,
        "initial.velocity_sigma": 0.1,
        "drag.enabled": True,
        "drag.noise": 0.005,
        "altimeter.sigma": sonar.noise,
        "altimeter.roughness": 0.0,
        "altimeter.slope_sigma": 0.0,
        "odometry.position_sigma": odometer.position_noise,
        "odometry.orientation_sigma": odometer.orientation_noise,
        "odometry.turn_drift": 0.0,
        "odometry.scale_sigma": 0.0,
    }
    known |= {"odometry.relative_to": "keyframe"} if keyframes else {}
    return flight.with_known_start(known | GRADE.parameters())
