"""A scenario's sensors and their flaws, and what their data sheets tell the filter."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from trn_nav.geometry import Array, Pose
from trn_nav.records import Altitude
from trn_nav.simulation.aids import PoseTracker, StarTracker, VelocityLog
from trn_nav.simulation.flaws import ORDINARY, WANDER_TIME, Flaws
from trn_nav.simulation.imu import MEMS, TACTICAL, Grade, Imu
from trn_nav.simulation.instances import Further
from trn_nav.simulation.lidar import BeamLidar, Lidar, cone, raster
from trn_nav.simulation.mission.schema import AidSpec, DeviceSpec, ImuSpec, MissionSpec, SensorsSpec
from trn_nav.simulation.motion import mount
from trn_nav.simulation.sensor import Ride

_DEGREE_AN_HOUR, _MICRO_G = math.radians(1.0) / 3600.0, 9.80665e-6
_GRADES = {"mems": MEMS, "tactical": TACTICAL, "navigation": Grade(1e-6, 1e-4, 5e-8, 3e-4, 1e-9, 3e-6)}
_IMU_FLAWS = {
    "mems": {},
    "tactical": {"imu_scale": 1.5e-4, "imu_axes": 1e-4, "gyro_wander": 1.5e-6, "accel_wander": 2e-4},
    "navigation": {"imu_scale": 1e-5, "imu_axes": 1e-5, "gyro_wander": 1.5e-8, "accel_wander": 3e-5},
}
# The parameter that allows for each flaw, and its value for a flaw of 1.
_ALLOWANCES = {
    "imu_scale": ("imu.scale_error", 1e6),
    "imu_axes": ("imu.misalignment", 1e3),
    "gyro_wander": ("imu.gyro_instability", 1.0 / _DEGREE_AN_HOUR),
    "accel_wander": ("imu.accel_instability", 1.0 / _MICRO_G),
    "mount_angle": ("calibration.rotation_tolerance", math.radians(1.0)),
    "clock": ("calibration.clock_tolerance", 1.0),
    "beam_angle": ("beams.alignment_sigma", math.radians(1.0)),
    "beam_scale": ("beams.range_scale_sigma", 1.0),
    "doppler_scale": ("beams.rate_scale_sigma", 1.0),
    "doppler_bias": ("beams.rate_bias_sigma", 1.0),
}
_DOWN = (0.0, 90.0, 0.0)  # for a sensor that looks along its x


@dataclass(frozen=True, eq=False)
class RangeFinder:
    """An altimeter with one narrow beam along its x. It gives nothing where that meets nothing."""

    mount: Pose
    noise: float = 0.1  # m
    max_range: float = np.inf  # m
    rate: float = 10.0  # Hz
    frame: str = "altimeter"
    topic: str = "/altimeter"

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, Altitude]]:
        stamps, flaws = ride.ticks(self.rate), ride.flaws
        echoes = ride.world.echoes(ride.motion(stamps).of(self.mount), np.eye(1, 3), ride.seconds(stamps))
        ranges = flaws.rings(1, rng).ranged(echoes.ranges, echoes.facing)[:, 0]
        ranges = ranges * (1.0 + flaws.beam_scale * rng.normal()) + self.noise * rng.normal(size=len(stamps))
        for stamp, distance in zip(stamps.tolist(), ranges.tolist(), strict=True):
            if 0.0 < distance < self.max_range:
                yield stamp, Altitude(stamp, self.frame, distance)


@dataclass(frozen=True, eq=False)
class Switched(Further):
    """A sensor that works only while `works` says so of the body's positions."""

    works: Callable[[Array], Array] | None = None

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, Any]]:
        ride = replace(ride, awake=self.works)
        return super().records(ride, rng) if len(ride.ticks(self.sensor.rate)) else iter(())


# By the scenario's name: the simulated sensor, the filter's input, and its parameters by the sensor's fields.
KINDS: dict[str, tuple[Any, str, dict[str, str]]] = {
    "lidar": (Lidar, "points", {}),
    "beams": (BeamLidar, "beams", {"range_noise": "range_sigma", "doppler_noise": "rate_sigma"}),
    "altimeter": (RangeFinder, "altimeter", {"noise": "sigma"}),
    "star_tracker": (StarTracker, "attitude", {"noise": "sigma", "boresight_noise": "boresight_sigma"}),
    "velocity_log": (VelocityLog, "twist", {}),
    "pose_fix": (PoseTracker, "pose", {}),
}


def listed(sensors: SensorsSpec) -> list[tuple[str, int, Any]]:
    """The kind, the number and the keys of each sensor but the IMU."""
    return [(kind, k, spec) for kind in KINDS for k, spec in enumerate(getattr(sensors, kind), 1)]


def imu_of(spec: ImuSpec) -> Imu:
    stated = spec.model_dump(include={field.name for field in fields(Grade)}, exclude_none=True)
    return Imu(_mount(spec), replace(_GRADES[spec.grade], **stated), spec.rate, spec.increments)


def aid_of(kind: str, number: int, spec: AidSpec, altitude: Callable[[Array], Array]) -> Switched:
    made, keys = KINDS[kind][0], spec.model_dump(exclude={"mount", "altitude"})
    if kind == "lidar":
        keys["pattern"] = raster(keys.pop("rows"), keys.pop("columns"), keys.pop("field"))
        keys["sweep"] = min(keys["sweep"], 1.0 / keys["rate"])
    if kind == "beams":
        even = cone(keys.pop("count"), keys.pop("off_axis"))
        rays = np.array(keys["directions"] or even)
        keys["directions"] = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    placed = _mount(spec, _DOWN) if kind in ("lidar", "altimeter") else _mount(spec)
    sensor = made(placed, frame=_numbered(made.frame, number), topic=_numbered(made.topic, number), **keys)

    def works(positions: Array) -> Array:
        (low, high), above = spec.altitude or (), altitude(positions)
        return (low <= above) & (above <= high)

    return Switched(sensor, number, works=works if spec.altitude else None)


def flaws_of(spec: MissionSpec) -> Flaws:
    """At a scale of 1: the ordinary ones, with those of the IMU's grade and those that are named."""
    return replace(ORDINARY, **(_IMU_FLAWS[spec.sensors.imu.grade] | _named(spec)))


def data_sheets(spec: MissionSpec, epoch: float, longitude: float, flawed: bool) -> dict[str, Any]:
    """The parameters that describe these sensors. The sizes of flaws are stated as at a scale of 1."""
    known: dict[str, Any] = {"topics.imu": Imu.topic, "imu.increments": spec.sensors.imu.increments}
    known |= imu_of(spec.sensors.imu).grade.parameters()
    for kind, number, keys in listed(spec.sensors):
        made, name, sigmas = KINDS[kind]
        name = _numbered(name, number)
        known[f"topics.{name}"] = _numbered(made.topic, number)
        known |= {f"{name}.{key}": getattr(keys, field) for field, key in sigmas.items()}
        if kind == "star_tracker":  # The simulated stars' x lies in the origin's meridian at the start.
            known |= {f"{name}.reference": "stars", f"{name}.epoch": epoch, f"{name}.meridian": -longitude}
    if flawed:
        flaws, known["imu.correlation_time"] = flaws_of(spec), WANDER_TIME
        for flaw, (key, unit) in _ALLOWANCES.items():
            group, name = key.split(".")
            if group == "imu" or flaw in _named(spec):
                for number in range(len(spec.sensors.beams) if group == "beams" else 1):
                    known[f"{_numbered(group, number + 1)}.{name}"] = unit * getattr(flaws, flaw)
    return known


def _named(spec: MissionSpec) -> dict[str, float]:
    return spec.flaws.model_dump(exclude={"scale"}, exclude_none=True)


def _numbered(name: str, number: int) -> str:
    return name if number == 1 else f"{name}_{number}"


def _mount(spec: DeviceSpec, usual: tuple[float, float, float] = (0.0, 0.0, 0.0)) -> Pose:
    (x, y, z), (roll, pitch, yaw) = spec.mount.position, spec.mount.rpy or usual
    return mount((x, y, z), (roll, pitch, yaw))
