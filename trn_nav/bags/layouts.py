"""The messages that most of a bag consists of, read straight from their bytes, in CDR or ROS 1's encoding.

They have the fields of the standard types. Bytes that are no such message raise one of MALFORMED.
"""

import struct
from collections.abc import Callable
from types import SimpleNamespace as Fields
from typing import Any

import numpy as np

from trn_nav.bags.storage import Bytes
from trn_nav.geometry import Array
from trn_nav.records import SECOND
from trn_nav.sensors.imu import IMU
from trn_nav.sensors.lidar import LIVOX, POINT_CLOUD
from trn_nav.sensors.lidar.cloud_layout import LIVOX_POINT
from trn_nav.sensors.messages import frame_name
from trn_nav.sensors.odometry import ODOMETRY

TRANSFORMS = "tf2_msgs/msg/TFMessage"
MALFORMED = (ValueError, TypeError, struct.error)
# Named as rosbags names its own, since a decoder that takes several types goes by that.
_MESSAGES = {
    msgtype: type(msgtype.replace("/", "__"), (Fields,), {"__msgtype__": msgtype})
    for msgtype in (IMU, POINT_CLOUD, ODOMETRY, TRANSFORMS)
}


class _Cursor:
    """CDR has a preamble of four bytes, and aligns each number to its size, counting from there."""

    def __init__(self, data: Bytes, ros1: bool) -> None:
        if not ros1 and data[:2] not in (b"\0\0", b"\0\1"):
            raise ValueError("not CDR")
        self.data, self.ros1, self.at = data, ros1, 0 if ros1 else 4
        self.order = "<" if ros1 or data[1] else ">"

    def skip(self, size: int, alignment: int = 1) -> int:
        """Returns where the bytes that were skipped begin."""
        start = self.at if self.ros1 else self.at + (4 - self.at) % alignment
        self.at = start + size
        if self.at > len(self.data):
            raise ValueError("too short")
        return start

    def numbers(self, codes: str, size: int) -> tuple[Any, ...]:
        """All of this size."""
        return struct.unpack_from(self.order + codes, self.data, self.skip(size * len(codes), size))

    def unsigned(self) -> int:
        return int(struct.unpack_from(self.order + "I", self.data, self.skip(4, 4))[0])

    def byte(self) -> int:
        return self.data[self.skip(1)]

    def text(self) -> str:
        start = self.skip(length := self.unsigned())
        if not self.ros1 and (not length or self.data[self.at - 1]):
            raise ValueError("a string lacks its terminator")
        return str(self.data[start : self.at - (not self.ros1)], "utf-8")

    def header(self) -> Fields:
        sec, nanosec = self.numbers("IiI" if self.ros1 else "iI", 4)[-2:]  # ROS 1 has a sequence number.
        return Fields(stamp=Fields(sec=sec, nanosec=nanosec), frame_id=self.text())

    def vector(self) -> Fields:
        x, y, z = self.numbers("ddd", 8)
        return Fields(x=x, y=y, z=z)

    def quaternion(self) -> Fields:
        x, y, z, w = self.numbers("dddd", 8)
        return Fields(x=x, y=y, z=z, w=w)

    def covariance(self, count: int) -> Array:
        values = np.frombuffer(self.data, self.order + "f8", count, self.skip(8 * count, 8))
        return values.astype(float, copy=False)

    def ended(self, message: Fields) -> Fields:
        if len(self.data) - self.at > (0 if self.ros1 else 3):  # CDR may be padded.
            raise ValueError("too long")
        return message


def _imu(data: Bytes, ros1: bool) -> Fields:
    read = _Cursor(data, ros1)
    message = _MESSAGES[IMU](
        header=read.header(),
        orientation=read.quaternion(),
        orientation_covariance=read.covariance(9),
        angular_velocity=read.vector(),
        angular_velocity_covariance=read.covariance(9),
        linear_acceleration=read.vector(),
        linear_acceleration_covariance=read.covariance(9),
    )
    return read.ended(message)


def _point_cloud(data: Bytes, ros1: bool) -> Fields:
    read = _Cursor(data, ros1)
    message = _MESSAGES[POINT_CLOUD](header=read.header(), height=read.unsigned(), width=read.unsigned())
    message.fields = [
        Fields(name=read.text(), offset=read.unsigned(), datatype=read.byte(), count=read.unsigned())
        for _ in range(read.unsigned())
    ]
    message.is_bigendian = bool(read.byte())
    message.point_step, message.row_step, size = read.numbers("III", 4)
    message.data = np.frombuffer(data, np.uint8, size, read.skip(size))
    message.is_dense = bool(read.byte())
    return read.ended(message)


def _odometry(data: Bytes, ros1: bool) -> Fields:
    read = _Cursor(data, ros1)
    message = _MESSAGES[ODOMETRY](header=read.header(), child_frame_id=read.text())
    pose = Fields(position=read.vector(), orientation=read.quaternion())
    message.pose = Fields(pose=pose, covariance=read.covariance(36))
    twist = Fields(linear=read.vector(), angular=read.vector())
    message.twist = Fields(twist=twist, covariance=read.covariance(36))
    return read.ended(message)


def _transforms(data: Bytes, ros1: bool) -> Fields:
    read = _Cursor(data, ros1)
    transforms = [
        Fields(
            header=read.header(),
            child_frame_id=read.text(),
            transform=Fields(translation=read.vector(), rotation=read.quaternion()),
        )
        for _ in range(read.unsigned())
    ]
    return read.ended(_MESSAGES[TRANSFORMS](transforms=transforms))


def _livox(data: Bytes, ros1: bool) -> Fields:
    """Its points are one array."""
    read = _Cursor(data, ros1)
    if read.order != "<":
        raise ValueError("not little-endian")
    header = read.header()
    timebase, count = struct.unpack_from("<Q8xI", data, read.skip(20, 8))
    stride = LIVOX_POINT.itemsize + (0 if ros1 else 1)
    points: Any = np.ndarray(count, LIVOX_POINT, data, read.at, (stride,))
    return Fields(header=header, timebase=timebase, points=points)


READERS: dict[str, Callable[[Bytes, bool], Fields]] = {
    IMU: _imu,
    POINT_CLOUD: _point_cloud,
    ODOMETRY: _odometry,
    TRANSFORMS: _transforms,
    **dict.fromkeys(LIVOX, _livox),
}


class ImuFields:
    """Reads of each sensor_msgs/Imu only what an ImuReading holds, with the layout of the one before."""

    def __init__(self, ros1: bool) -> None:
        self._ros1, self._frame = ros1, ""
        self._layout = struct.Struct("")
        self._marks = b"", b""  # the encoding, and the frame's name with its length

    def read(self, data: Bytes) -> tuple[int, str, tuple[float, ...]]:
        """The stamp, the frame, and rate and force. A quantity marked absent is NaN."""
        values = self._layout.unpack(data) if len(data) == self._layout.size else ()
        if values[:4:3] != self._marks:
            values = self._learn(data)
        _, sec, nanosec, _, x, y, z, rate_variance, fx, fy, fz, force_variance = values
        if rate_variance == -1.0:
            x = y = z = np.nan
        if force_variance == -1.0:
            fx = fy = fz = np.nan
        return sec * SECOND + nanosec, self._frame, (x, y, z, fx, fy, fz)

    def _learn(self, data: Bytes) -> tuple[Any, ...]:
        _imu(data, self._ros1)  # It raises if this is no such message.
        read = _Cursor(data, self._ros1)
        self._frame, named = frame_name(read.header().frame_id), read.at
        rate = read.skip(0, 8) + 8 * (4 + 9)
        preamble, rest = "0s4x" if self._ros1 else "2s2x", len(data) - rate - 8 * (12 + 4)
        self._layout = struct.Struct(f"{read.order}{preamble}iI{named - 12}s{rate - named}x4d64x4d{rest}x")
        values = self._layout.unpack(data)
        self._marks = values[0], values[3]
        return values
