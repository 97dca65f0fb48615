"""From a bag's bytes to messages.

rosbags does the work, with the standard definitions: the bag's own are never parsed, so an unknown or broken
type beside ours does no harm. Livox clouds are read here, since rosbags would make an object of every point.
"""

import struct
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from trn_nav.frontends.cloud_layout import LIVOX_POINT

IMU = "sensor_msgs/msg/Imu"
POINT_CLOUD = "sensor_msgs/msg/PointCloud2"
ODOMETRY = "nav_msgs/msg/Odometry"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
LIVOX = tuple(
    f"{package}/msg/CustomMsg" for package in ("livox_ros_driver2", "livox_ros_driver", "livox_interfaces")
)
CLOUDS = (POINT_CLOUD, *LIVOX)


@cache
def _typestore(ros1: bool) -> Typestore:
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if TRANSFORMS not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TRANSFORMS))
    return store


def deserialize(data: bytes, msgtype: str, ros1: bool) -> Any | None:
    """The message, whose arrays are views of `data`; None if the bytes are not such a message."""
    try:
        if msgtype in LIVOX:
            return _livox(data, ros1)
        store = _typestore(ros1)
        view = memoryview(data)
        return store.deserialize_ros1(view, msgtype) if ros1 else store.deserialize_cdr(view, msgtype)
    except (SerdeError, struct.error, ValueError, TypeError, IndexError, AssertionError):
        return None


def _livox(data: bytes, ros1: bool) -> Any:
    """Both encodings start with four bytes that we do not need. CDR aligns fields, counting from there."""
    if not ros1 and data[:2] != b"\0\1":
        raise ValueError("not little-endian CDR")
    sec, nanosec, length = struct.unpack_from("<iII", data, 4)
    frame = data[16 : 16 + length].rstrip(b"\0").decode()
    at = 16 + length
    if not ros1:
        at += -(at - 4) % 8
    timebase, count = struct.unpack_from("<Q8xI", data, at)
    stride = LIVOX_POINT.itemsize + (0 if ros1 else 1)
    points: Any = np.ndarray(count, LIVOX_POINT, data, at + 20, (stride,))
    header = SimpleNamespace(stamp=SimpleNamespace(sec=sec, nanosec=nanosec), frame_id=frame)
    return SimpleNamespace(header=header, timebase=timebase, points=points)
