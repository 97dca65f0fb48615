"""The parameters that belong to no sensor, and the kinds of value that all parameters take.

Each is declared once, with its unit and meaning. YAML, ROS parameters, --set and the docs derive from that.
"""

import math
from os.path import expanduser
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from trn_nav.geometry.geodesy import Site, shared_site


def _ends_in_unit_quaternion(values: tuple[float, ...]) -> tuple[float, ...]:
    length = math.hypot(*values[-4:])
    if abs(length - 1.0) > 0.01:
        raise ValueError(f"the quaternion qx,qy,qz,qw has length {length:.4g}, and must have length 1")
    return values


def _on_a_planet(values: tuple[float, ...]) -> tuple[float, ...]:
    if abs(values[0]) > 90.0 or abs(values[1]) > 360.0 or abs(values[2]) > 1e5:
        raise ValueError("it must be latitude and then longitude, in deg, and a height within 100 km")
    return values


Vector = Annotated[tuple[float, ...], Field(min_length=3, max_length=3)]
Quaternion = Annotated[
    tuple[float, ...], Field(min_length=4, max_length=4), AfterValidator(_ends_in_unit_quaternion)
]
Mount = Annotated[
    tuple[float, ...], Field(min_length=7, max_length=7), AfterValidator(_ends_in_unit_quaternion)
]


def parameter(default: Any, meaning: str, **limits: Any) -> Any:
    """Declares one in a Section. `limits` are pydantic's, such as `ge` and `le`."""
    return Field(default, description=meaning, **limits)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    def changes(self) -> list[str]:
        """The dotted keys that ask for something other than their default.

        An `enabled` that is false asks for nothing, nor does a sigma or the like at its lower limit of 0.
        """
        keys = []
        for name, field in type(self).model_fields.items():
            value = getattr(self, name)
            if isinstance(value, Section):
                keys += [f"{name}.{key}" for key in value.changes()]
            elif value != field.default:
                nothing = name == "enabled" or any(
                    getattr(limit, "ge", None) == 0 for limit in field.metadata
                )
                keys += [] if nothing and value == 0 else [name]
        return keys


# Given in a file, it is relative to that file; given on the command line, to the working folder.
# It is kept absolute, so that it means the same wherever the parameters are written down again.
FilePath = Annotated[
    str,
    Field(min_length=1, json_schema_extra={"format": "path"}),
    AfterValidator(lambda path: str(Path(expanduser(path)).absolute())),
]


class Frames(Section):
    odom: str = parameter(
        "odom", "The name of the odometry's frame, in which the pose drifts and never jumps.", min_length=1
    )
    map: str = parameter(
        "map", "The name of the frame that absolute fixes and loop closures correct.", min_length=1
    )
    body: str = parameter(
        "base_link",
        "The body frame. Without a mount, the IMU's frame stands in, or with no IMU the lidar's.",
        min_length=1,
    )


class Publish(Section):
    odom_tf: bool = parameter(True, "Whether `odom -> base_link` is published. Off: another source gives it.")
    map_tf: bool = parameter(True, "Whether `map -> odom` is published. Off: another source gives it.")
    max_rate: float | None = parameter(
        None,
        "The highest rate of odometry and `odom -> base_link`, in Hz. Unset: every new state.",
        ge=1,
        le=10_000,
    )


class WorldParameters(Section):
    gravity: float | None = parameter(
        None,
        "Gravity, in m/s^2. Unset: Earth's, unless a steady IMU reads the Moon's or Mars's.",
        ge=0,
        le=100,
    )
    planet: Literal["moon", "mars", "earth"] | None = parameter(
        None,
        "A rotating planet, on whose surface the world's origin lies with x east and y north. "
        "Unset: a flat, still world.",
    )
    latitude: float = parameter(0.0, "The origin's latitude on `world.planet`, in deg.", ge=-90, le=90)
    origin: Annotated[Vector, AfterValidator(_on_a_planet)] | None = parameter(
        None,
        "The world's origin on `world.planet` or else on WGS 84, as latitude and longitude in deg and height "
        "in m. The world is east, north and up from there. Unset: the first good GNSS fix, if any.",
    )


class Initial(Section):
    position: Vector = parameter(
        (0.0, 0.0, 0.0), "The body's position in the world at the first IMU sample, in m."
    )
    orientation: Quaternion | None = parameter(
        None, "The body's attitude at the start, as a quaternion xyzw. Unset: level, with heading 0."
    )
    velocity: Vector | None = parameter(
        None, "The velocity in the world at the start, in m/s. Unset: found from the data."
    )
    position_sigma: float = parameter(0.001, "The sigma of `initial.position`, in m.", ge=0, le=1e6)
    orientation_sigma: float = parameter(
        0.0005, "The sigma of `initial.orientation`, if given, in rad.", ge=0, le=3.2
    )
    heading_sigma: float | None = parameter(
        None, "The sigma of the first heading, in rad. Unset: `initial.orientation_sigma`.", ge=0, le=3.2
    )
    velocity_sigma: float = parameter(
        0.05, "The sigma of `initial.velocity`, if given, in m/s.", ge=0, le=1e4
    )


class Filter(Section):
    buffer: float = parameter(
        1.0, "How late an out-of-sequence measurement may be and still be fused, in s.", ge=0.2, le=60
    )
    gate: float = parameter(
        1e-5, "The chance that the chi-square gate rejects a good measurement.", ge=0, le=0.5
    )
    smooth: bool = parameter(False, "Whether a replay also smooths the whole run, as with `--smooth`.")


class CalibrationParameters(Section):
    mount: bool = parameter(False, "Whether the filter refines each sensor's extrinsic.")
    clock: bool = parameter(
        True, "Whether the filter refines `clock.points_offset`, where clouds are registered."
    )
    position_sigma: float = parameter(
        0.05, "The sigma of an extrinsic's translation that is to be refined, in m.", gt=0, le=10
    )
    rotation_sigma: float = parameter(
        0.05, "The sigma of an extrinsic's rotation that is to be refined, in rad.", gt=0, le=0.5
    )
    clock_sigma: float = parameter(0.05, "The sigma of the given `clock.points_offset`, in s.", gt=0, le=0.1)
    position_tolerance: float = parameter(
        0.002, "The sigma of an extrinsic's translation that is taken as given, in m.", ge=0, le=1
    )
    rotation_tolerance: float = parameter(
        0.0025, "The sigma of an extrinsic's rotation that is taken as given, in rad.", ge=0, le=0.1
    )
    clock_tolerance: float = parameter(
        0.002, "The sigma of a sensor's clock that is taken as given, against the IMU's, in s.", ge=0, le=0.1
    )


class RendezvousParameters(Section):
    altitude: float | None = parameter(
        None,
        "The height of the circular orbit of the target that `map.path` shows, in m. The "
        "model's y points away from the planet, and its z along the orbit's normal. Unset: no "
        "orbit.",
        gt=0,
        le=1e10,
    )
    planet: Literal["moon", "mars", "earth"] = parameter("earth", "What the target orbits.")
    spin: float = parameter(
        0.0,
        "The target's spin about its z, in rad/s, on top of its one turn an orbit. Its y is "
        "then radial at the first IMU sample.",
        ge=-1,
        le=1,
    )
    spin_sigma: float | None = parameter(
        None,
        "The sigma of `rendezvous.spin`, in rad/s. Unset: 1 % of it, and at least 1e-5. 0: exact.",
        ge=0,
        le=1,
    )
    centre: Vector = parameter(
        (0.0, 0.0, 0.0), "A first guess of the target's centre of mass in its model, in m."
    )
    centre_sigma: float = parameter(1.0, "The sigma of `rendezvous.centre`, in m.", ge=0, le=1e4)


class Relative(Section):
    form: Literal["inertial", "body", "global"] = parameter(
        "inertial", "The filter's form: Koch's `inertial` (iRN) or `body` (bRN), or `global` with no reset."
    )


class PoseGraphParameters(Section):
    loops: bool | None = parameter(
        None, "Whether loops are closed. Unset: yes, unless a map or landmarks are given."
    )
    points: int = parameter(
        4_000_000,
        "The most points kept of keyframes' scans, at 12 bytes each. More are downsampled.",
        ge=10_000,
        le=500_000_000,
    )
    fix_sigma: float = parameter(
        5.0, "The horizontal sigma of a fix that states no covariance, in m.", gt=0, le=1e4
    )
    antenna: Vector = parameter((0.0, 0.0, 0.0), "The GNSS antenna's position in the body, in m.")


Gain = Annotated[float, Field(ge=0.01, le=100)]
Diagonal = Annotated[tuple[Gain, ...], Field(min_length=3, max_length=3)]
Rate = Annotated[tuple[Annotated[float, Field(ge=-100, le=100)], ...], Field(min_length=3, max_length=3)]


class VariationalParameters(Section):
    """Inertia, mass and damping default to Izadi and Sanyal's."""

    gyro: bool = parameter(True, "Whether the gyro is used. If not, beacons give the rate.")
    cutoff: float = parameter(
        8.0, "The bandwidth of the filter that takes velocities from beacons, in rad/s.", ge=0.1, le=1000
    )
    initial_rate: Rate | None = parameter(
        None, "The first estimate of the body's angular rate, in rad/s. Unset: as measured."
    )
    inertia: Diagonal = parameter(
        (0.9, 0.6, 0.3), "The diagonal of the gain J. More makes attitude slower to correct."
    )
    mass: Diagonal = parameter(
        (0.0608, 0.0486, 0.0365), "The diagonal of the gain M. More makes position slower to correct."
    )
    rotation_damping: Diagonal = parameter(
        (2.7, 2.2, 1.5), "The diagonal of the gain D_r, which damps corrections of attitude."
    )
    translation_damping: Diagonal = parameter(
        (0.1, 0.12, 0.14), "The diagonal of the gain D_t, which damps corrections of position."
    )
    rotation_stiffness: Gain = parameter(
        5.0, "The largest eigenvalue of the gain K: how hard beacons pull the attitude."
    )
    translation_stiffness: Gain = parameter(0.2, "The gain kappa: how hard beacons pull the position.")


# What the aid on each of `topics.*` tells of the world, if only through motion.
_ABSOLUTE = {
    "gnss": ("position", "height", "heading"),
    "pose": ("position", "height", "heading"),
    "attitude": ("heading",),
    "gnss_velocity": ("heading",),
}
NUMBERS = (2, 3, 4)  # of the further sensors of one kind
_ENDINGS = ("", *(f"_{number}" for number in NUMBERS))


class Timekeeper(NamedTuple):
    """The sensor whose stamps are the MEKF's clock."""

    source: str  # its name in `topics`, `mounts` and the counts
    sensor: str  # in a sentence
    tick: str  # one message of it, likewise


class Parameters(Section):
    """What stages and models are given. `config.schema` adds `topics`, `mounts` and each sensor's groups."""

    estimator: Literal["mekf", "variational", "planar"] = parameter(
        "mekf", "Which estimator runs. A bag with a 2D laser and no IMU gets `planar` by itself."
    )
    frames: Frames = Frames.model_construct()
    publish: Publish = Publish.model_construct()
    world: WorldParameters = WorldParameters.model_construct()
    initial: Initial = Initial.model_construct()
    filter: Filter = Filter.model_construct()
    calibration: CalibrationParameters = CalibrationParameters.model_construct()
    relative: Relative = Relative.model_construct()
    pose_graph: PoseGraphParameters = PoseGraphParameters.model_construct()
    rendezvous: RendezvousParameters = RendezvousParameters.model_construct()
    variational: VariationalParameters = VariationalParameters.model_construct()

    if TYPE_CHECKING:

        def __getattr__(self, group: str) -> Any: ...

    @property
    def needs_imu(self) -> bool:
        return self.drag.enabled or bool(self.rendezvous.altitude)

    @property
    def site(self) -> Site | None:
        """Where the world lies on a planet, if that is given."""
        if self.world.origin is None:
            return None
        latitude, longitude, height = self.world.origin
        return shared_site(latitude, longitude, height, self.world.planet or "earth")

    @property
    def motion_model(self) -> bool:
        """Whether the MEKF runs with no IMU."""
        return self.estimator == "mekf" and not self.imu.enabled

    @property
    def timekeeper(self) -> Timekeeper:
        """With no IMU it is the lidar, or the beams if their topic is named and the lidar is not in use."""
        if not self.motion_model:
            return Timekeeper("imu", "IMU", "IMU sample")
        if self.topics.beams and not (self.topics.points or self.registration.enabled):
            return Timekeeper("beams", "beam head", "record of the beams")
        return Timekeeper("points", "lidar", "cloud")

    @property
    def absolute(self) -> set[str]:
        """Which of "position", "height" and "heading" the MEKF's absolute aids give in the world."""
        if self.estimator != "mekf":
            return set()
        north = {"heading"} if self.topics.magnetometer and self.faces_north else set()
        return north | self._aided()

    def _aided(self) -> set[str]:
        return {what for topic in _ABSOLUTE for end in _ENDINGS for what in self._gives(topic, end)}

    def _gives(self, topic: str, ending: str) -> set[str]:
        """What the aid on a topic tells of the world, less the axes that are switched off."""
        if not getattr(self.topics, name := topic + ending, None):
            return set()
        if topic == "attitude" and not getattr(self, name).heading:
            return set()
        if topic != "pose":
            return set(_ABSOLUTE[topic])
        axes = set(getattr(self, name).axes.split(","))
        level = {"x", "y"} <= axes
        tells = {"position": level, "height": "z" in axes, "heading": level or "yaw" in axes}
        return {what for what, told in tells.items() if told}

    @property
    def surveyed(self) -> bool:
        """Whether anything but a compass gives the MEKF its heading in the world."""
        return bool("heading" in self._aided() or self.map.path or self.landmarks.path)

    @property
    def faces_north(self) -> bool:
        """Whether a compass knows where north is in the world. A map or a given start may face any way."""
        on_globe = self.world.origin or self.world.planet or getattr(self.topics, "gnss", None)
        stated = on_globe or self.magnetometer.declination is not None
        return bool(stated or not (self.surveyed or self.initial.orientation))

    @property
    def placed(self) -> bool:
        """Whether the estimator takes fixes from landmarks, a map or an absolute aid, whose world it has."""
        by_map = self.estimator == "mekf" and self.map.path is not None
        return (
            by_map or bool(self.absolute) or (self.estimator != "planar" and self.landmarks.path is not None)
        )

    def changed(self: "Same", group: str, **values: Any) -> "Same":
        """A copy with these values in one group. They are not checked."""
        return self.model_copy(update={group: getattr(self, group).model_copy(update=values)})


Same = TypeVar("Same", bound=Parameters)
