"""An attitude: against the world, as from an AHRS, or against the stars, as from a star tracker."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field

from trn_nav.errors import InputError
from trn_nav.filter.process import PLANETS
from trn_nav.filter.state import Estimate
from trn_nav.filter.update import OUTSIDE_GATE
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.geodesy import east_north_up
from trn_nav.geometry.rotations import about_z, exp, to_quaternion
from trn_nav.parameters import Parameters, parameter
from trn_nav.records import SECOND, AttitudeFix, Update
from trn_nav.sensors import placing, stated
from trn_nav.sensors.contract import Input, Model, Sensor
from trn_nav.sensors.messages import frame_name, header_stamp

SOURCE = "attitude"
TYPES = (
    "geometry_msgs/msg/QuaternionStamped",
    "sensor_msgs/msg/Imu",
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/TransformStamped",
)
INVALID, UNFILLED = "no valid attitude", "orientation not filled in"
_CURES = {UNFILLED: "The Imu on topics.attitude holds no orientation. Name a topic that does, or unset it."}
ADVICE = {
    OUTSIDE_GATE: "The attitudes keep disagreeing with the other sensors. Check mounts.attitude and "
    "attitude.reference, and that they turn the sensor's axes into the reference's, with z up."
}

_EPOCH = "attitude epoch"  # a note: the first stamp
_SKIES = ("j2000", "icrf", "icrs", "gcrf", "eci", "eme2000", "inertial", "stars")  # frames that are no sensor
_SIGMAS = {"world": 0.02, "stars": 1e-4}  # rad
_ROLL = 7.0  # how much worse a star tracker is about its boresight


def _on_the_sky(pole: tuple[float, ...]) -> tuple[float, ...]:
    if abs(pole[1]) > 90.0:
        raise ValueError("it must be a right ascension and then a declination, in deg")
    return pole


class AttitudeParameters(placing.LastingParameters):
    reference: Literal["world", "stars"] = parameter(
        "world",
        "What attitudes are given against: the `world`, or the `stars`, under which `world.planet` turns.",
    )
    sigma: float | None = parameter(
        None,
        "The noise of an attitude that states none, in rad. Unset: 0.02, or 1e-4 against the stars.",
        gt=0,
        le=1,
    )
    boresight: Literal["x", "y", "z"] = parameter("z", "The sensor's axis about which it is weakest.")
    boresight_sigma: float | None = parameter(
        None,
        "The noise about that axis, in rad. Unset: `attitude.sigma`, or seven times that against the stars.",
        gt=0,
        le=1,
    )
    heading: bool = parameter(
        True, "Whether the heading is fused. Off: only the tilt, as for an AHRS with no compass."
    )
    meridian: float = parameter(
        0.0,
        "The prime meridian's angle about the pole at `attitude.epoch`, in deg: the IAU's W.",
        ge=-360,
        le=360,
    )
    epoch: float | None = parameter(
        None,
        "The stamp at which `attitude.meridian` holds, in s. Unset: the first attitude's.",
        ge=0,
        le=1e10,
    )
    pole: (
        Annotated[tuple[float, ...], Field(min_length=2, max_length=2), AfterValidator(_on_the_sky)] | None
    ) = parameter(
        None,
        "The north pole's right ascension and declination, in deg. Unset: the stars' z, with the "
        "meridian counted from their x.",
    )


def decode(msg: Any, config: Parameters) -> AttitudeFix | str:
    kind, frame = stated.kind_of(msg), frame_name(msg.header.frame_id)
    if kind == "Imu":
        orientation, values = msg.orientation, np.array(msg.orientation_covariance)
        if values[0] == -1.0 or not (stated.xyzw(orientation)[:3].any() or (orientation.w and values.any())):
            return UNFILLED
    elif kind == "QuaternionStamped":
        orientation, values = msg.quaternion, np.zeros(9)
        frame = "" if stated.is_world(frame, config) or frame.lower() in _SKIES else frame
    else:
        _, orientation, whole = stated.pose_parts(msg)
        values, frame = whole.reshape(6, 6)[3:, 3:].copy(), frame_name(getattr(msg, "child_frame_id", ""))
        if whole[0] == -1.0 and not whole[1:].any():
            return stated.ABSENT
        if values[2, 2] > 0.0:  # A 2D localiser leaves roll and pitch at zero.
            values += np.diag(np.where(values.diagonal() == 0.0, np.inf, 0.0))
    covariance = stated.stated_covariance(values, stated.HUGE_POSE[3:])
    if isinstance(covariance, str):
        return covariance
    if (R := stated.rotation_of(stated.xyzw(orientation))) is None:
        return INVALID
    own = kind == "Imu" and config.attitude.reference == "stars"
    return AttitudeFix(header_stamp(msg), frame or config.frames.body, R, covariance, own)


def _sound(record: AttitudeFix) -> bool:
    return stated.is_rotation(record.R) and stated.is_covariance(record.covariance, 3)


def _encode(record: AttitudeFix, make: Any) -> Any:
    header, turn = (
        make.header(record.stamp, record.frame),
        make.geometry("Quaternion", to_quaternion(record.R)),
    )
    if not record.covariance.any():
        return make.new("geometry_msgs/QuaternionStamped", header, turn)
    absent = make.geometry("Vector3", np.zeros(3)), -np.eye(9)[0]
    return make.new(
        "sensor_msgs/Imu", header, turn, stated.as_stated(record.covariance).ravel(), *absent, *absent
    )


def _check(config: Parameters) -> None:
    if config.attitude.reference == "stars" and config.world.planet is None:
        raise InputError(
            "attitude.reference=stars needs to know how the world lies under the stars. Set world.planet, "
            "world.origin or world.latitude, and attitude.meridian."
        )


def world_from_stars(config: Parameters, seconds: float) -> Array:
    """R_world_stars, this long after the epoch, by the IAU's elements."""
    given, world = config.attitude, config.world
    assert world.planet is not None
    R_stars_planet = about_z(math.radians(given.meridian) + PLANETS[world.planet].rate * seconds)
    if given.pole is not None:
        ascension, declination = np.radians(given.pole)
        tilt = exp(np.array([math.pi / 2 - declination, 0.0, 0.0]))
        R_stars_planet = about_z(math.pi / 2 + ascension) @ tilt @ R_stars_planet
    return east_north_up(*(world.origin or (world.latitude, 0.0))[:2]) @ R_stars_planet.T


def placement(record: AttitudeFix, R_world_reference: Array, given: AttitudeParameters) -> placing.Placement:
    R, sigma = R_world_reference @ record.R, given.sigma or _SIGMAS[given.reference]
    weakest = given.boresight_sigma or sigma * (_ROLL if given.reference == "stars" else 1.0)
    own = record.own_axes or not record.covariance.any()
    sigmas = np.where(own & (np.array(list("xyz")) == given.boresight), weakest, sigma)
    noise, seen = np.eye(6), np.array([False] * 3 + [*stated.measured_axes(record.covariance)])
    noise[3:, 3:], axes = stated.noise_of(record.covariance, sigmas), R if own else R_world_reference
    if not given.heading:
        # The tilt is known only if no axis that it needs is missing.
        seen[3:] = [*2 * [(np.abs(axes[:2, ~seen[3:]]) < 1e-9).all()], False]
        noise[3:, 3:], axes = axes @ noise[3:, 3:] @ axes.T, np.eye(3)
    return placing.Placement(Pose(R, np.zeros(3)), seen, noise, axes)


def fuse(
    record: AttitudeFix, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    """The event for one attitude. Its Update is in rad, about the axes of its covariance."""
    given, R_world_reference = config.attitude, np.eye(3)
    if given.reference == "stars":
        first = estimate.notes.get(_EPOCH, record.stamp)
        epoch = first if given.epoch is None else round(given.epoch * SECOND)
        estimate, R_world_reference = (
            estimate.noted(_EPOCH, first),
            world_from_stars(config, (record.stamp - epoch) * 1e-9),
        )
    fix = placement(record, R_world_reference, given)
    if not fix.seen.any():
        return estimate, [Update.bare(estimate.stamp, SOURCE, stated.UNMEASURED)]
    return placing.fuse(fix, SOURCE, given, mount, config.filter.gate, estimate)


SENSOR = Sensor(
    "attitude",
    parameters={"attitude": AttitudeParameters},
    extrinsics={
        "attitude": "The attitude sensor's extrinsic in the body, as `[x,y,z,qx,qy,qz,qw]`. Unset: from tf."
    },
    inputs=(
        Input(
            "attitude",
            "The topic of an attitude, as from a star tracker: `QuaternionStamped`, or the orientation of an "
            "`Imu` or a pose. Unset: none is fused.",
            TYPES,
            AttitudeFix,
            stated.thinning(SOURCE, decode, _CURES),
            sound=_sound,
            encode=_encode,
        ),
    ),
    models=(Model(SOURCE, AttitudeFix, "attitude", fuse, ADVICE, load=_check),),
)
