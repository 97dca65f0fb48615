"""A pose or a position in the world, as from motion capture or a camera's fix in a map."""

from typing import Any

import numpy as np

from trn_nav.filter.state import VELOCITY, Estimate
from trn_nav.filter.update import OUTSIDE_GATE
from trn_nav.geometry import Pose
from trn_nav.parameters import Parameters, parameter
from trn_nav.records import PoseFix, Update
from trn_nav.sensors import placing, stated
from trn_nav.sensors.contract import Input, Model, Sensor
from trn_nav.sensors.messages import frame_name, header_stamp

SOURCE = "pose"
TYPES = (
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/PointStamped",
    "geometry_msgs/msg/TransformStamped",
)
INVALID, FROZEN = "no valid pose", "repeats the last while moving"
ADVICE = {
    OUTSIDE_GATE: "The poses keep disagreeing with the other sensors. Check mounts.pose and their "
    "clock, and that their frame has z up.",
    FROZEN: "The poses repeat while the vehicle moves. Their source may have lost track.",
}

_FURTHEST = 1e9  # m
_LAST = "pose last reported"  # a note
_MOVING = 3.0  # sigmas of the velocity


class PoseParameters(placing.LastingParameters):
    axes: stated.Axes = parameter(
        stated.EVERY_AXIS,
        "The world's axes that are fused, if measured: any of these, with commas between them.",
    )
    position_sigma: float = parameter(
        0.02, "The noise of a position that states no covariance, in m.", gt=0, le=1e4
    )
    orientation_sigma: float = parameter(
        0.01, "The noise of an orientation that states no covariance, in rad.", gt=0, le=1
    )


def decode(msg: Any, config: Parameters) -> PoseFix | str:
    """Where some variances are stated, those left at zero are not measured, as in a 2D localiser's."""
    point, orientation, values = stated.pose_parts(msg)
    covariance = stated.stated_covariance(values, stated.HUGE_POSE)
    if isinstance(covariance, str):
        return covariance
    unknown = covariance.diagonal() == 0.0
    unmeasured = unknown & (stated.measured_axes(covariance) & ~unknown)[:3].any()
    quaternion = stated.xyzw(orientation) if orientation else np.zeros(4)
    # A source of positions leaves the quaternion as it was made: zeros in ROS 1, and the identity in ROS 2.
    unmeasured[3:] |= not quaternion[:3].any() and (not quaternion[3] or unknown[3:].all())
    covariance[unmeasured, unmeasured] = np.inf
    seen = stated.measured_axes(covariance)
    R = stated.rotation_of(quaternion) if seen[3:].any() else np.eye(3)
    if R is None:
        return INVALID
    frame = frame_name(getattr(msg, "child_frame_id", "")) or config.frames.body
    record = PoseFix(
        header_stamp(msg), frame, Pose(R, np.where(seen[:3], stated.xyz(point), 0.0)), covariance
    )
    return record if _sound(record) else INVALID


def _sound(record: PoseFix) -> bool:
    near = bool((np.abs(record.pose.p) < _FURTHEST).all())
    return near and stated.is_rotation(record.pose.R) and stated.is_covariance(record.covariance, 6)


def _encode(record: PoseFix, make: Any) -> Any:
    covariances = np.array([stated.as_stated(record.covariance), np.diag([-1.0] + 5 * [0.0])])  # no twist
    return make.odometry(record.stamp, "map", record.frame, record.pose.to_vector(), np.zeros(6), covariances)


def fuse(record: PoseFix, mount: Pose, config: Parameters, estimate: Estimate) -> tuple[Estimate, list[Any]]:
    """The event for one pose. Its Update is in m and then rad, along the world's axes that are measured."""
    given, last = config.pose, estimate.notes.get(_LAST)
    seen = stated.measured_axes(record.covariance) & stated.among(given.axes)
    if not seen.any():
        return estimate, [Update.bare(estimate.stamp, SOURCE, stated.UNMEASURED)]
    # Motion capture repeats its last pose when it loses the markers.
    if last is not None and seen[:2].all() and np.array_equal(record.pose.p, last) and _moves(estimate):
        return estimate, [Update.bare(estimate.stamp, SOURCE, FROZEN)]
    noise = stated.noise_of(record.covariance, np.repeat([given.position_sigma, given.orientation_sigma], 3))
    fix = placing.Placement(record.pose, seen, noise, np.eye(3))
    return placing.fuse(fix, SOURCE, given, mount, config.filter.gate, estimate.noted(_LAST, record.pose.p))


def _moves(estimate: Estimate) -> bool:
    return bool(
        estimate.velocity @ estimate.velocity > _MOVING**2 * estimate.covariance[VELOCITY, VELOCITY].trace()
    )


SENSOR = Sensor(
    "pose",
    parameters={"pose": PoseParameters},
    extrinsics={
        "pose": "The extrinsic in the body of what `topics.pose` tracks, as `[x,y,z,qx,qy,qz,qw]`. "
        "Unset: its child frame's from tf, or else the body."
    },
    inputs=(
        Input(
            "pose",
            "The topic of a pose or position in the world: `PoseStamped`, `PoseWithCovarianceStamped`, "
            "`Odometry`, `PointStamped` or `TransformStamped`. Unset: none is fused.",
            TYPES,
            PoseFix,
            stated.thinning(SOURCE, decode, {}),
            sound=_sound,
            encode=_encode,
        ),
    ),
    models=(Model(SOURCE, PoseFix, "pose", fuse, ADVICE),),
)
