"""What a scenario file may hold. Each key is declared once, and its meaning is the cure in a refusal."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, create_model, model_validator

from trn_nav.parameters import NUMBERS, Section, parameter
from trn_nav.simulation.flaws import MOST_FLAWS, Flaws

FORMAT_VERSION = 1
_FAR = 1e7  # m


def _unbounded(value: Any) -> Any:
    return "inf" if isinstance(value, str) and value.lower() == ".inf" else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [] if value is None else [value]


def _or_key(key: str) -> BeforeValidator:
    """A bare value stands for a section with that one key."""
    return BeforeValidator(lambda value: value if isinstance(value, dict) else {key: value})


Number = Annotated[float, Field(ge=-_FAR, le=_FAR)]
Triple = Annotated[tuple[Number, ...], Field(min_length=3, max_length=3)]
Limit = Annotated[float, Field(allow_inf_nan=True, ge=0), BeforeValidator(_unbounded)]
Size = Annotated[float, Field(ge=0, le=1e6)]
Several = BeforeValidator(_listed)


class Waypoint(Section):
    time: float = parameter(..., "the time in s", ge=-1e10, le=1e10)
    position: Triple | None = parameter(None, "[east, north, up] in the world, in m")
    over: Triple | None = parameter(None, "[east, north, altitude] along the curved planet, in m")
    velocity: Triple | None = parameter(None, "[east, north, up] in m/s")
    attitude: Triple | None = parameter(None, "[roll, pitch, yaw] in deg")

    @model_validator(mode="after")
    def _one_place(self) -> "Waypoint":
        if (self.position is None) == (self.over is None):
            raise ValueError("it needs exactly one place. Give either `position` or `over`")
        return self


class TrajectorySpec(Section):
    file: str | None = parameter(None, "the path of a TUM or CSV file", min_length=1)
    smoothing: float = parameter(0.5, "the least time between the knots of a file's fit, in s", ge=0, le=100)
    waypoints: tuple[Waypoint, ...] = parameter((), "a list such as `- {time: 0, position: [0, 0, 100]}`")
    sway: float = parameter(0.0, "the amplitude of rocking, in deg", ge=0, le=45)

    @model_validator(mode="after")
    def _one_source(self) -> "TrajectorySpec":
        if bool(self.file) == bool(self.waypoints):
            raise ValueError("it needs exactly one source. Give either `file` or `waypoints`")
        return self


class SurveySpec(Section):
    spacing: float = parameter(..., "the distance between posts, in m", ge=0.05, le=1e4)
    noise: float = parameter(0.0, "the sigma of a post, in m", ge=0, le=1e3)
    along_track: float | None = parameter(None, "the margin about the whole track, in m", gt=0, le=1e6)
    around_site: float | None = parameter(None, "the half width about the track's end, in m", gt=0, le=1e6)

    @model_validator(mode="after")
    def _one_extent(self) -> "SurveySpec":
        if (self.along_track is None) == (self.around_site is None):
            raise ValueError("it needs exactly one extent. Give either `along_track` or `around_site`, in m")
        return self


class GroundSpec(Section):
    model: Annotated[tuple[str, ...], Several] = parameter((), "the path of an elevation model, or a list")
    seed: Annotated[int, Field(ge=0, lt=2**32)] | Literal["each"] = parameter(
        0, "a whole number from 0, or `each` for new ground in every run"
    )
    relief: float = parameter(1.0, "the scale of hills and craters, where 0 is smooth", ge=0, le=3)
    maps: Annotated[tuple[SurveySpec, ...], Several] = parameter(
        (), "a list such as `- {spacing: 2, around_site: 1000}`", max_length=8
    )
    shift: Size | Triple | None = parameter(None, "a sigma in m, or exactly [east, north, up]")
    warp: float = parameter(0.0, "the RMS of a smooth warp on each axis, in m", ge=0, le=1e3)
    warp_length: float = parameter(500.0, "the distance over which the warp changes, in m", ge=1, le=1e6)
    detail: float = parameter(0.0, "the RMS of relief that is finer than the posts, in m", ge=0, le=100)

    @model_validator(mode="after")
    def _one_kind(self) -> "GroundSpec":
        if self.model and (clash := sorted({"seed", "relief", "maps"} & self.model_fields_set)):
            raise ValueError(f"`{clash[0]}` is for generated ground, but a `model` is given. Remove one")
        if self.detail and not (self.model or self.maps):
            raise ValueError("`detail` is finer than a map's posts, but there is no map. Remove it")
        if self.warp > 0.1 * self.warp_length:
            raise ValueError("such a `warp` would fold the ground. Make `warp_length` ten times it, or more")
        return self


class MountSpec(Section):
    position: Triple = parameter((0.0, 0.0, 0.0), "[x, y, z] in the body, in m")
    rpy: Triple | None = parameter(None, "[roll, pitch, yaw] in the body, in deg")


class DeviceSpec(Section):
    mount: MountSpec = parameter(MountSpec(), "{position: [x, y, z], rpy: [roll, pitch, yaw]}")


def _rate(default: float, most: float = 200.0) -> Any:
    return parameter(default, "the rate in Hz", ge=0.01, le=most)


def _noise(default: float | None, unit: str, most: float = 100.0) -> Any:
    return parameter(default, f"a sigma in {unit}", gt=0, le=most)


class ImuSpec(DeviceSpec):
    grade: Literal["mems", "tactical", "navigation"] = parameter("tactical", "mems, tactical or navigation")
    rate: float = parameter(100.0, "the rate in Hz", ge=5, le=2000)
    increments: bool = parameter(False, "true if it reports angle and velocity gained, or else false")
    gyro_noise: float | None = _noise(None, "rad/s/sqrt(Hz)", 1)
    accel_noise: float | None = _noise(None, "m/s^2/sqrt(Hz)", 1)
    gyro_bias_sigma: float | None = parameter(None, "a sigma in rad/s", ge=0, le=1)
    accel_bias_sigma: float | None = parameter(None, "a sigma in m/s^2", ge=0, le=10)
    gyro_bias_walk: float | None = parameter(None, "a sigma in rad/s/sqrt(s)", ge=0, le=1)
    accel_bias_walk: float | None = parameter(None, "a sigma in m/s^2/sqrt(s)", ge=0, le=1)


class AidSpec(DeviceSpec):
    """But for these two, a key has the name of the simulated sensor's field."""

    altitude: Annotated[tuple[Limit, ...], Field(min_length=2, max_length=2)] | None = parameter(
        None, "[lowest, highest] above the ground, in m; the highest may be .inf"
    )

    @model_validator(mode="after")
    def _rising(self) -> "AidSpec":
        if self.altitude and not self.altitude[0] < self.altitude[1]:
            raise ValueError("its `altitude` range is empty. Give [lowest, highest], in that order")
        return self


class LidarSpec(AidSpec):
    rate: float = _rate(2.0, 50.0)
    sweep: float = parameter(0.1, "how long a scan takes, in s", ge=1e-6, le=10)
    rows: int = parameter(48, "the number of beams in the fan", ge=2, le=512)
    columns: int = parameter(48, "the number of firings in a scan", ge=2, le=2048)
    field: float = parameter(60.0, "the width of the square field, in deg", gt=0, le=170)
    max_range: float = parameter(3000.0, "a range in m", gt=0, le=1e6)
    range_noise: float = _noise(0.05, "m")
    doppler_noise: float | None = _noise(None, "m/s")


class BeamsSpec(AidSpec):
    rate: float = _rate(10.0)
    count: int = parameter(4, "the number of beams", ge=1, le=32)
    off_axis: float = parameter(22.5, "their angle from the mount's -z, in deg", ge=0, lt=90)
    directions: tuple[Triple, ...] = parameter((), "a list of [x, y, z], one for each beam", max_length=32)
    range_noise: float = _noise(0.1, "m")
    doppler_noise: float = _noise(0.1, "m/s")
    max_range: Limit = parameter(float("inf"), "a range in m")
    max_speed: Limit = parameter(float("inf"), "a speed along a beam, in m/s")
    beyond: Literal["invalid", "zero", "saturate", "garbage"] = parameter(
        "invalid", "invalid, zero, saturate or garbage"
    )

    @model_validator(mode="after")
    def _one_layout(self) -> "BeamsSpec":
        if self.directions and {"count", "off_axis"} & self.model_fields_set:
            raise ValueError("its beams are laid out twice. Give `directions`, or `count` and `off_axis`")
        if not all(map(any, self.directions)):
            raise ValueError("one of its `directions` is [0, 0, 0]. Give each a length")
        return self


class AltimeterSpec(AidSpec):
    rate: float = _rate(10.0)
    noise: float = _noise(0.1, "m")
    max_range: Limit = parameter(float("inf"), "a range in m")


def _delay(default: float) -> Any:
    return parameter(default, "how late a reading arrives, in s", ge=0, le=10)


class StarTrackerSpec(AidSpec):
    rate: float = _rate(5.0)
    delay: float = _delay(0.2)
    noise: float = _noise(5e-5, "rad", 1)
    boresight_noise: float = _noise(3.5e-4, "rad", 1)
    fastest: Limit = parameter(float("inf"), "the angular rate at which it is blinded, in rad/s")


class VelocityLogSpec(AidSpec):
    rate: float = _rate(10.0)
    delay: float = _delay(0.05)
    noise: float = _noise(0.02, "m/s")


class PoseFixSpec(AidSpec):
    rate: float = _rate(1.0)
    delay: float = _delay(0.05)
    position_noise: float = _noise(2.0, "m", 1e4)
    orientation_noise: float = _noise(0.01, "rad", 1)


def _devices() -> Any:
    return parameter((), "its keys, {} for the defaults, or a list of such", max_length=NUMBERS[-1])


class SensorsSpec(Section):
    imu: ImuSpec = parameter(..., "its keys, such as `imu: {grade: tactical}`")
    lidar: Annotated[tuple[LidarSpec, ...], Several] = _devices()
    beams: Annotated[tuple[BeamsSpec, ...], Several] = _devices()
    altimeter: Annotated[tuple[AltimeterSpec, ...], Several] = _devices()
    star_tracker: Annotated[tuple[StarTrackerSpec, ...], Several] = _devices()
    velocity_log: Annotated[tuple[VelocityLogSpec, ...], Several] = _devices()
    pose_fix: Annotated[tuple[PoseFixSpec, ...], Several] = _devices()

    @model_validator(mode="before")
    @classmethod
    def _bare_names(cls, given: Any) -> Any:
        """A sensor that is named with nothing after it has its defaults."""
        if not isinstance(given, dict):
            return given
        return {name: {} if keys is None else keys for name, keys in given.items()}


_FLAWS: dict[str, Any] = {
    name: (float | None, parameter(None, "its size, as docs/missions.md lists them", ge=0, le=100))
    for name in Flaws.__dataclass_fields__
    if name.startswith(("ring", "grazing", "mount", "clock", "imu", "gyro", "accel", "doppler", "fix"))
    or name.startswith(("twist", "beam"))
}
FlawsSpec: Any = create_model(
    "FlawsSpec",
    __base__=Section,
    scale=(float, parameter(1.0, "0 for none, 1 for ordinary flaws, or more", ge=0, le=MOST_FLAWS)),
    **_FLAWS,
)


class StartSpec(Section):
    position_sigma: float | None = parameter(None, "a sigma on each axis, in m", ge=0, le=1e6)
    velocity_sigma: float = parameter(0.1, "a sigma on each axis, in m/s", ge=0, le=1e4)
    orientation_sigma: float = parameter(0.001, "a sigma in rad", ge=0, le=3.2)
    heading_sigma: float | None = parameter(None, "a sigma in rad", ge=0, le=3.2)
    offset: Size | Triple | None = parameter(None, "a level distance in m, or exactly [east, north, up]")


class MissionSpec(Section):
    format_version: int = parameter(..., f"`format_version: {FORMAT_VERSION}`")
    planet: Literal["moon", "mars", "earth"] = parameter("moon", "moon, mars or earth")
    origin: Triple | None = parameter(None, "[latitude, longitude, height], in deg and m")
    trajectory: TrajectorySpec = parameter(..., "a `file` or `waypoints` under it")
    ground: GroundSpec = parameter(GroundSpec(), "keys under it, such as `model: site.tif`")
    sensors: SensorsSpec = parameter(..., "the sensors under it, such as `imu: {grade: tactical}`")
    flaws: Annotated[FlawsSpec, _or_key("scale")] = parameter(FlawsSpec(), "a scale, or flaws by name")
    start: StartSpec = parameter(StartSpec(), "keys under it, such as `position_sigma: 100`")
    filter: dict[str, Any] = parameter({}, "parameters under it, such as `map.rate: 1`")
