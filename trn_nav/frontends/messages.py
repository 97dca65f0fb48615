"""From ROS messages to records. Messages from rosbags and from rclpy both work."""

import math
from typing import Any

import numpy as np

from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.records import SECOND, Beams, ImuReading, Sightings, StaticTransform
from trn_nav.tally import Tally

_MOST_SIGHTINGS = 64


def header_stamp(msg: Any) -> int:
    stamp = msg.header.stamp
    return int(stamp.sec) * SECOND + int(stamp.nanosec)


def frame_name(frame_id: str) -> str:
    """ROS 1 frames may start with a slash, which tf2 ignores."""
    return frame_id.lstrip("/")


def imu_reading(msg: Any) -> ImuReading:
    """From a sensor_msgs/Imu."""
    return ImuReading(
        header_stamp(msg),
        frame_name(msg.header.frame_id),
        _measured(msg.angular_velocity, msg.angular_velocity_covariance),
        _measured(msg.linear_acceleration, msg.linear_acceleration_covariance),
    )


def _measured(vector: Any, covariance: Any) -> Array:
    if covariance[0] == -1.0:
        return np.full(3, np.nan)
    return np.array((vector.x, vector.y, vector.z))


def pose_of(position: Any, orientation: Any) -> Pose | None:
    """From a point and a quaternion; None if they are not finite or the quaternion is no rotation."""
    values = (position.x, position.y, position.z, orientation.x, orientation.y, orientation.z, orientation.w)
    if all(map(math.isfinite, values)) and 0.5 < math.hypot(*values[3:]) < 2.0:
        return Pose.from_vector(values)
    return None


def static_transforms(msg: Any) -> list[StaticTransform]:
    """From a tf2_msgs/TFMessage. As in tf2, a transform that is no rigid motion is left out."""
    return [
        StaticTransform(frame_name(link.header.frame_id), frame_name(link.child_frame_id), pose)
        for link in msg.transforms
        if (pose := pose_of(link.transform.translation, link.transform.rotation)) is not None
    ]


def beams(msg: Any, tally: Tally) -> Beams:
    """From a trn_nav/Beams. The measurement model checks the values."""
    tally.count("beams", "read")
    return Beams(
        header_stamp(msg),
        frame_name(msg.header.frame_id),
        np.array([(d.x, d.y, d.z) for d in msg.directions], float).reshape(-1, 3),
        *(np.array(values, float) for values in (msg.ranges, msg.range_rates)),
        *(np.array(flags, bool) for flags in (msg.range_valid, msg.rate_valid)),
    )


def sightings(msg: Any, tally: Tally) -> Sightings | None:
    """From a trn_nav/Sightings. Every array but the positions may be left empty."""
    tally.count("landmarks", "read")
    positions = np.array(msg.positions, float)
    count = len(positions) // 3
    given = (msg.offsets, 0.0), (msg.range_rates, np.nan), (msg.rate_sigmas, np.nan), (msg.ids, -1)
    offsets, rates, sigmas, ids = (np.array(v, type(x)) if len(v) else np.full(count, x) for v, x in given)
    if not 0 < count <= _MOST_SIGHTINGS or {len(positions) / 3, *map(len, (offsets, rates, sigmas, ids))} != {
        count
    }:
        tally.count("landmarks", "dropped", f"not 1 to {_MOST_SIGHTINGS} sightings in arrays of one length")
    elif not ((np.abs(positions) < 1e7).all() and (np.abs(offsets) <= 1.0).all()):
        tally.count("landmarks", "dropped", "impossible place or time")
    else:
        rates = np.where(sigmas > 0.0, rates, np.nan)
        frame = frame_name(msg.header.frame_id)
        return Sightings(header_stamp(msg), frame, positions.reshape(-1, 3), offsets, rates, sigmas, ids)
    return None
