"""A simulated flight: the records that its sensors give, and the truth."""

import heapq
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.config.schema import KEYS
from trn_nav.geometry.rotations import Array
from trn_nav.records import StaticTransform
from trn_nav.simulation.flaws import ORDINARY
from trn_nav.simulation.imu import MEMS, Grade, Imu
from trn_nav.simulation.lidar import BeamLidar, Lidar
from trn_nav.simulation.motion import Trajectory, mount
from trn_nav.simulation.planet import EARTH_GRAVITY
from trn_nav.simulation.sensor import Ride, SimulatedSensor
from trn_nav.simulation.shapes import merged
from trn_nav.simulation.world import Mesh, Scenery, Vehicle, World

BODY_FRAME = "base_link"
# The parameters that allow for flaws.
EXACT = (
    "imu.gyro_instability",
    "imu.accel_instability",
    "imu.scale_error",
    "imu.misalignment",
    "drag.wind_sigma",
    "drag.wind_walk",
    "calibration.position_tolerance",
    "calibration.rotation_tolerance",
    "calibration.clock_tolerance",
    "bulk_velocity.scale_sigma",
    "bulk_velocity.bias_sigma",
    "bulk_velocity.angle_sigma",
    "beams.alignment_sigma",
    "beams.rate_scale_sigma",
    "beams.rate_bias_sigma",
    "beams.range_scale_sigma",
    "beams.range_bias_sigma",
    "pose.lasting",
    "attitude.lasting",
    "twist.scale_sigma",
    "twist.bias_sigma",
    "twist.angle_sigma",
    "twist.pivot_sigma",
    "twist.rate_scale_sigma",
    "twist.curvature_sigma",
    "barometer.drift_sigma",
    "barometer.scale_sigma",
    "barometer.gust_sigma",
    "barometer.port_sigma",
    "magnetometer.declination_sigma",
    "magnetometer.hard_iron_sigma",
    "magnetometer.soft_iron_sigma",
    "magnetometer.disturbance_sigma",
    "gnss.latency_sigma",
    "landmarks.survey_sigma",
    "rendezvous.spin_sigma",
    "registration.drift",
)
F = TypeVar("F", bound="Flight")


def random_stream(seed: int, name: str) -> np.random.Generator:
    """Each part draws from a stream of its own, so that changing one part leaves the others' data alone."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


class Truth(NamedTuple):
    """The body in the world frame."""

    position: Array  # (n, 3)
    orientation: Array  # (n, 4) xyzw
    velocity: Array  # (n, 3)


@dataclass(frozen=True, eq=False, kw_only=True)
class Flight(Ride):
    """Vary one with `dataclasses.replace`."""

    seed: int
    imu: Imu
    lidar: Lidar | None = None
    beams: BeamLidar | None = None
    aids: tuple[SimulatedSensor, ...] = ()  # any other sensors
    settings: Mapping[str, Any] = field(default_factory=dict)  # the parameters that a user would know

    @classmethod
    def along(cls: type[F], path: Trajectory, world: World, seed: int, imu: Imu, **sensors: Any) -> F:
        """The whole of a path."""
        return cls(world=world, trajectory=path, duration=path.span, seed=seed, imu=imu, **sensors)

    @property
    def sensors(self) -> list[SimulatedSensor]:
        return [sensor for sensor in (self.imu, self.lidar, self.beams, *self.aids) if sensor is not None]

    @property
    def mounts(self) -> list[StaticTransform]:
        return [StaticTransform(BODY_FRAME, sensor.frame, sensor.mount) for sensor in self.sensors]

    def records(self) -> Iterator[tuple[int, Any]]:
        """(arrival, record) in order of arrival, mounts first. Every call gives the same records."""
        mounts = [(self.start, mount) for mount in self.mounts]
        streams = [self._stream(sensor) for sensor in self.sensors]
        return heapq.merge(mounts, *streams, key=itemgetter(0))

    def _stream(self, sensor: Any) -> Iterator[tuple[int, Any]]:
        """The IMU defines the body's axes and the time. With flaws, every other sensor is off in both."""
        ride = self
        if self.flaws and sensor is not self.imu:
            mount, late = self.flaws.installed(
                sensor.mount, random_stream(self.seed, f"{sensor.frame} flaws")
            )
            sensor, ride = replace(sensor, mount=mount), replace(self, clock_error=late)
        return sensor.records(ride, random_stream(self.seed, sensor.frame))

    def truth(self, stamps: Array) -> Truth:
        motion = self.motion(stamps)
        return Truth(motion.position, Rotation.from_matrix(motion.attitude).as_quat(), motion.velocity)

    def true_start(self) -> dict[str, list[float]]:
        """As the `initial.*` parameters, to six decimals."""
        start = self.truth(np.array([self.start]))._asdict()
        return {f"initial.{name}": (rows[0].round(6) + 0.0).tolist() for name, rows in start.items()}

    def quality(self) -> dict[str, Any]:
        """What a user would add to the `settings`: that sensors are exact, or that the IMU is ordinary."""
        known = (key for key in EXACT if key in KEYS)  # An installed sensor may have taken the place of ours.
        return {"imu.grade": "consumer"} if self.flaws else dict.fromkeys(known, 0.0)

    def with_known_start(self, known: dict[str, Any]) -> "Flight":
        return replace(self, settings=self.true_start() | known)


def lidar_flight(seed: int, world: World, path: Trajectory, lidar: Lidar, grade: Grade = MEMS) -> Flight:
    """The whole path, with the IMU where most scenarios have it."""
    imu = Imu(mount((-0.08, 0.04, 0.05), (-2.0, 4.0, 90.0)), grade)
    return Flight.along(path, world, seed, imu, lidar=lidar)


def ordinary_flight(
    seed: int,
    path: Trajectory,
    lidar: Lidar,
    scene: Callable[[np.random.Generator], list[Mesh]],
    vehicles: tuple[Vehicle, ...] = (),
) -> Flight:
    """What the scenarios with ordinary sensors share: a MEMS IMU, flaws, and no known start."""
    ground = Scenery(lambda: merged(scene(random_stream(seed, "scene"))))
    return replace(
        lidar_flight(seed, World(EARTH_GRAVITY, ground, vehicles=vehicles), path, lidar), flaws=ORDINARY
    )
