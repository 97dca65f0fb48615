"""Fields as the bytes that DDS carries, in little-endian CDR.

rclpy makes an object of every field, which costs a node several times what sending the message does.
CDR aligns each number to its size, counting from the end of the preamble.
"""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.outputs.odometry import Odometry
from trn_nav.records import SECOND, StaticTransform

PREAMBLE = b"\0\1\0\0"
_COUNT, _TIME = struct.Struct("<I"), struct.Struct("<iI")


class Codec(NamedTuple):
    write: Callable[[bytearray, Any], None]  # appends a value to a message's bytes
    read: Callable[[bytes, int], tuple[Any, int]]  # the value at or after an offset, and where it ends


def _padding(offset: int, size: int) -> int:
    return (len(PREAMBLE) - offset) % size


def number(code: str) -> Codec:
    """Of a type as `struct` spells it."""
    form = struct.Struct(f"<{code}")
    size, cast = form.size, {"?": bool, "f": float, "d": float}.get(code, int)

    def write(data: bytearray, value: Any) -> None:
        data += bytes(_padding(len(data), size)) + form.pack(cast(value))

    def read(data: bytes, at: int) -> tuple[Any, int]:
        at += _padding(at, size)
        return form.unpack_from(data, at)[0], at + size

    return Codec(write, read)


_LENGTH = number("I")


def array(code: str, shape: tuple[int, ...], length: int | None = None) -> Codec:
    """With no `length`, it is a sequence, which states its own."""
    kind = np.dtype(f"<{code}")

    def write(data: bytearray, value: Any) -> None:
        values = np.asarray(value, kind)
        if length is None:
            _LENGTH.write(data, values.size)
        elif values.size != length:
            raise ValueError(f"{values.size} numbers for a field of {length}")
        if values.size:
            data += bytes(_padding(len(data), kind.itemsize))
            data += values.tobytes()

    def read(data: bytes, at: int) -> tuple[Array, int]:
        count, at = _LENGTH.read(data, at) if length is None else (length, at)
        at += _padding(at, kind.itemsize) if count else 0
        return np.frombuffer(data, kind, count, at).reshape(shape).copy(), at + count * kind.itemsize

    return Codec(write, read)


def _write_text(data: bytearray, value: Any) -> None:
    text = str(value).encode()
    data += bytes(-len(data) % 4) + _COUNT.pack(len(text) + 1) + text + b"\0"


def _read_text(data: bytes, at: int) -> tuple[str, int]:
    length, at = _LENGTH.read(data, at)
    return data[at : at + length - 1].decode(), at + length


def _write_time(data: bytearray, stamp: int) -> None:
    data += bytes(-len(data) % 4) + _TIME.pack(*divmod(int(stamp), SECOND))


def _read_time(data: bytes, at: int) -> tuple[int, int]:
    at += -at % 4
    seconds, nanoseconds = _TIME.unpack_from(data, at)
    return seconds * SECOND + nanoseconds, at + _TIME.size


@lru_cache(16)  # Each IMU sample has the same mount.
def _bytes_of(pose: Pose) -> bytes:
    return Pose(np.ascontiguousarray(pose.R), pose.p).to_vector().astype("<f8").tobytes()


@lru_cache(16)
def _pose_of(data: bytes) -> Pose:
    return Pose.from_vector(struct.unpack("<7d", data))


def _write_pose(data: bytearray, pose: Pose) -> None:
    data += bytes(_padding(len(data), 8)) + _bytes_of(pose)


def _read_pose(data: bytes, at: int) -> tuple[Pose, int]:
    at += _padding(at, 8)
    return _pose_of(data[at : at + 56]), at + 56


TEXT = Codec(_write_text, _read_text)
TIME = Codec(_write_time, _read_time)
POSE = Codec(_write_pose, _read_pose)


@lru_cache(64)
def _frames(at: int, parent: str, child: str) -> bytes:
    """As they stand from this offset on, up to the numbers that follow."""
    data = bytearray(at)
    _write_text(data, parent)
    _write_text(data, child)
    return bytes(data[at:]) + bytes(_padding(len(data), 8))


def odometry_bytes(odometry: Odometry) -> bytes:
    """A nav_msgs/Odometry. Its arrays are float64, and Numba runs on no big-endian machine."""
    head = PREAMBLE + _TIME.pack(*divmod(odometry.stamp, SECOND))
    frames, covariances = (
        _frames(len(head), odometry.frame, odometry.child_frame),
        odometry.covariances.tobytes(),
    )
    pose, twist, half = odometry.pose.tobytes(), odometry.twist.tobytes(), len(covariances) // 2
    return b"".join((head, frames, pose, covariances[:half], twist, covariances[half:]))


def transform_bytes(stamp: int, link: StaticTransform) -> bytes:
    """A tf2_msgs/TFMessage of one transform."""
    head = PREAMBLE + _COUNT.pack(1) + _TIME.pack(*divmod(stamp, SECOND))
    return head + _frames(len(head), link.parent, link.child) + _bytes_of(link.pose)
