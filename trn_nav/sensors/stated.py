"""What twists, attitudes and poses share: the covariance that a message states, and thinning.

A record's covariance has a zero variance where that is unknown, and an infinite one on an axis that is not
measured.
"""

import math
import re
from collections import deque
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from trn_nav.filter.recovery import Dispute
from trn_nav.geometry import Array
from trn_nav.geometry.rotations import from_quaternion
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND
from trn_nav.sensors.contract import Decode, Decoder, counting
from trn_nav.sensors.messages import frame_name
from trn_nav.tally import THINNED, Tally

AXES = ("x", "y", "z", "roll", "pitch", "yaw")
EVERY_AXIS = ",".join(AXES)
HUGE_POSE = np.repeat([99_999.0, 1.0], 3)  # m^2 and rad^2
BAD_COVARIANCE, ABSENT, UNMEASURED = "bad covariance", "marked absent", "no axis is measured"
_CURES = {
    BAD_COVARIANCE: "has a covariance that is NaN, negative or not positive definite",
    ABSENT: "has a covariance of -1 and then zeros, which marks it as absent",
    UNMEASURED: "has a variance of -1 or a huge one on every axis, which marks it as not measured",
}
_SLOT = SECOND // 50
_FEWEST_MISSES = 5
_ROUNDING = 1e-6  # of a correlation
_WORLDS = ("map", "odom", "world", "earth", "enu")


def _spelt_out(given: Any) -> str:
    """As one text, since ROS reads a bare y in a list as true."""
    names = re.findall(r"[^\s,\[\]'\"]+", given) if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not names or any(name not in AXES for name in names):
        raise ValueError(f"it must be some of {EVERY_AXIS}, with commas between them")
    return ",".join(names)


Axes = Annotated[str, BeforeValidator(_spelt_out)]


def among(axes: str) -> Array:
    """(6,) which are named."""
    return np.isin(AXES, axes.split(","))


def kind_of(msg: Any) -> str:
    """Such as TwistStamped, for a message of rosbags or of rclpy."""
    return type(msg).__name__.rpartition("__")[2]


def xyz(vector: Any) -> Array:
    return np.array([vector.x, vector.y, vector.z], dtype=float)


def xyzw(quaternion: Any) -> Array:
    return np.array([quaternion.x, quaternion.y, quaternion.z, quaternion.w], dtype=float)


def rotation_of(quaternion: Array) -> Array | None:
    return from_quaternion(quaternion) if 0.5 < math.hypot(*quaternion) < 2.0 else None


def is_rotation(R: Array) -> bool:
    return R.shape == (3, 3) and bool(np.abs(R @ R.T - np.eye(3)).max() < 1e-5 and np.linalg.det(R) > 0.0)


def pose_parts(msg: Any) -> tuple[Any, Any, Array]:
    """The point, the quaternion or None, and the covariance of any message that holds a pose or a point."""
    match kind_of(msg):
        case "PointStamped":
            return msg.point, None, np.zeros(36)
        case "TransformStamped":
            return msg.transform.translation, msg.transform.rotation, np.zeros(36)
        case "PoseStamped":
            return msg.pose.position, msg.pose.orientation, np.zeros(36)
    return msg.pose.pose.position, msg.pose.pose.orientation, np.array(msg.pose.covariance, dtype=float)


def is_world(frame: str, config: Parameters) -> bool:
    worlds = (frame_name(config.frames.map), frame_name(config.frames.odom))
    return frame in worlds or frame.rpartition("/")[2].lower() in _WORLDS


def stated_covariance(values: Any, huge: Array) -> Array | str:
    """As a record holds it, or why it cannot be used. From `huge` on, a variance is a driver's mark."""
    covariance = np.array(values, dtype=float).reshape(len(huge), -1)
    if covariance[0, 0] == -1.0 and not covariance.ravel()[1:].any():
        return ABSENT
    marked = (covariance.diagonal() == -1.0) | (covariance.diagonal() >= huge)
    if marked.all():
        return UNMEASURED
    covariance[marked], covariance[:, marked] = 0.0, 0.0
    covariance[marked, marked] = np.inf
    return covariance if is_covariance(covariance, len(huge)) else BAD_COVARIANCE


def is_covariance(covariance: Array, size: int) -> bool:
    if covariance.shape != (size, size) or not (covariance.diagonal() >= 0.0).all():
        return False
    variances = covariance.diagonal()
    known = (variances > 0.0) & (variances < np.inf)
    block, sigmas = covariance[np.ix_(known, known)], np.sqrt(variances[known])
    if not (np.abs(block) <= (1.0 + _ROUNDING) * np.outer(sigmas, sigmas)).all():
        return False
    return not known.any() or np.linalg.eigvalsh((block + block.T) / np.outer(sigmas, sigmas))[0] > -_ROUNDING


def as_stated(covariance: Array) -> Array:
    """For a message: an axis that is not measured gets the usual huge variance."""
    return np.where(np.isinf(covariance), 1e9, covariance)


def measured_axes(covariance: Array) -> Array:
    return np.isfinite(covariance.diagonal())


def noise_of(covariance: Array, sigmas: Array) -> Array:
    """A finite, positive definite covariance, with `sigmas` on the axes that state no variance."""
    known = (covariance.diagonal() > 0.0) & measured_axes(covariance)
    noise = np.where(np.outer(known, known), covariance, 0.0)
    return 0.5 * (noise + noise.T) + np.diag(np.where(known, _ROUNDING * noise.diagonal(), sigmas**2))


def misses_in(seconds: float, dispute: Dispute, stamp: int) -> int:
    """How many misses a disagreement of this length takes, at the rate at which they come."""
    return max(round(seconds * dispute.misses / max((stamp - dispute.agreed) * 1e-9, 1e-3)), _FEWEST_MISSES)


def thinning(source: str, decode: Callable[[Any, Parameters], Any], cures: dict[str, str]) -> Decoder:
    """The decoder for a function that gives a record or a reason. It keeps 50 records a second at most.

    `cures` holds the warning for a reason.
    """
    texts = {
        reason: f"A message on topics.{source} {text}. For an unknown covariance, publish zeros."
        for reason, text in _CURES.items()
    } | cures

    def decoder(config: Parameters, tally: Tally) -> Decode:
        slots: deque[int] = deque(maxlen=100)

        def thinned(msg: Any) -> Any:
            if isinstance(record := decode(msg, config), str):
                if record in texts:
                    tally.warn(f"{source} {record}", texts[record])
                return record
            if record.stamp // _SLOT in slots:
                return THINNED
            slots.append(record.stamp // _SLOT)
            return record

        return counting(source, thinned)(config, tally)

    return decoder
