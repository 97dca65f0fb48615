"""Between records and our own messages, which have the same field names.

A field's type in the message says how it is carried. An array of fixed length above 4 is a square matrix;
one of open length is a vector, or has the rows that the message's constant NAME_COLUMNS gives.
A message with a header carries the record's `stamp` there, and the world frame's name. If it has no field for
the record's `frame`, the header carries that instead.
"""

import array
import dataclasses
import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import TransformStamped
from sensor_msgs.msg import NavSatFix, NavSatStatus
from tf2_msgs.msg import TFMessage

from trn_nav.errors import InputError
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, to_quaternion
from trn_nav.records import SECOND, UNSENT, StaticTransform

Writer = Callable[[Any, str, Any], None]  # (message, field name, value)
Reader = Callable[[Any], Any]
_STANDARD_NAMES = {(NavSatFix, "height"): "altitude"}  # where a standard message has its own word


def write_time(time: Time, stamp: int) -> None:
    time.sec, time.nanosec = divmod(int(stamp), SECOND)


def read_time(time: Time) -> int:
    return time.sec * SECOND + time.nanosec


def write_vector(vector: Any, values: Array) -> None:
    vector.x, vector.y, vector.z = values.tolist()


def write_quaternion(quaternion: Any, R: Array) -> None:
    quaternion.x, quaternion.y, quaternion.z, quaternion.w = to_quaternion(np.ascontiguousarray(R)).tolist()


def write_pose(message: Any, pose: Pose) -> None:
    write_vector(message.position, pose.p)
    write_quaternion(message.orientation, pose.R)


def read_pose(message: Any) -> Pose:
    p, q = message.position, message.orientation
    return Pose.from_vector((p.x, p.y, p.z, q.x, q.y, q.z, q.w))


def write_link(message: TransformStamped, link: StaticTransform) -> None:
    message.header.frame_id, message.child_frame_id = link.parent, link.child
    write_vector(message.transform.translation, link.pose.p)
    write_quaternion(message.transform.rotation, link.pose.R)


def transforms_message(links: list[StaticTransform]) -> TFMessage:
    transforms = [TransformStamped() for _ in links]
    for each, link in zip(transforms, links, strict=True):
        write_link(each, link)
    return TFMessage(transforms=transforms)


def _write_fixed(field: Array, values: Array) -> None:
    field[:] = values.ravel()


def _inside(write: Callable[[Any, Any], None]) -> Writer:
    return lambda message, name, value: write(getattr(message, name), value)


def _assigned(cast: Callable[[Any], Any]) -> Writer:
    return lambda message, name, value: setattr(message, name, cast(value))


def _read_array(values: Any, shape: tuple[int, ...]) -> Array:
    return np.array(values).reshape(shape)


_CODECS: dict[str, tuple[Writer, Reader]] = {
    "boolean": (_assigned(bool), bool),
    **{f"{sign}int{bits}": (_assigned(int), int) for sign in ("", "u") for bits in (8, 16, 32, 64)},
    "float": (_assigned(float), float),
    "double": (_assigned(float), float),
    "string": (_assigned(str), str),
    "builtin_interfaces/Time": (_inside(write_time), read_time),
    "geometry_msgs/Pose": (_inside(write_pose), read_pose),
    "geometry_msgs/Vector3": (_inside(write_vector), lambda v: np.array((v.x, v.y, v.z))),
}


def _codec(message_type: Any, name: str) -> tuple[Writer, Reader]:
    kind = message_type.get_fields_and_field_types()[name]
    shape: tuple[int, ...]
    if fixed := re.fullmatch(r"double\[(\d+)\]", kind):
        length = int(fixed[1])
        shape = (math.isqrt(length),) * 2 if length > 4 else (length,)
        return _inside(_write_fixed), partial(_read_array, shape=shape)
    if sequence := re.fullmatch(r"sequence<(double|float|int64)>", kind):
        code = {"double": "d", "float": "f", "int64": "q"}[sequence[1]]
        columns = getattr(message_type, f"{name.upper()}_COLUMNS", None)
        shape = (-1, columns) if columns else (-1,)
        pack = _assigned(lambda values: array.array(code, np.asarray(values, code).tobytes()))
        return pack, partial(_read_array, shape=shape)
    if kind not in _CODECS:
        raise InputError(
            f"The field {name} of the message {message_type.__name__} is a {kind}, which no record can be "
            "carried in. Give the record's Channel a message of numbers, text, times, poses or vectors."
        )
    return _CODECS[kind]


class Converter:
    """For one type of record."""

    def __init__(self, record_type: type, message_type: Any, world_frame: str) -> None:
        self._record_type = record_type
        self._message = message_type()
        if isinstance(self._message, NavSatFix):  # From Jazzy on, its status is at first unknown.
            self._message.status.status = NavSatStatus.STATUS_FIX
        self._has_header = hasattr(self._message, "header")
        fields = dataclasses.fields(record_type) if dataclasses.is_dataclass(record_type) else ()
        names = [field.name for field in fields if field.metadata != UNSENT]
        if "stamp" not in names:
            raise InputError(f"The record {record_type.__name__} must be a dataclass with a `stamp`.")
        self._own_frame = self._has_header and "frame" in names and not hasattr(self._message, "frame")
        if self._has_header:
            self._message.header.frame_id = world_frame
            names.remove("stamp")
        if self._own_frame:
            names.remove("frame")
        keys = {name: _STANDARD_NAMES.get((message_type, name), name) for name in names}
        if missing := [key for key in keys.values() if not hasattr(self._message, key)]:
            raise InputError(
                f"The message {message_type.__name__} was built without {', '.join(missing)}, which the "
                f"record {record_type.__name__} has. Give both the same fields, and if that changes the "
                "message, build again with `make` or `colcon build`."
            )
        self._fields = [(name, key, *_codec(message_type, key)) for name, key in keys.items()]

    def to_message(self, record: Any) -> Any:
        """The message is filled in again by the next call: making one costs more than publishing it."""
        message = self._message
        if self._has_header:
            write_time(message.header.stamp, record.stamp)
        if self._own_frame:
            message.header.frame_id = record.frame
        for name, key, write, _ in self._fields:
            write(message, key, getattr(record, name))
        return message

    def to_record(self, message: Any) -> Any:
        values = {name: read(getattr(message, key)) for name, key, _, read in self._fields}
        if self._has_header:
            values["stamp"] = read_time(message.header.stamp)
        if self._own_frame:
            values["frame"] = message.header.frame_id
        return self._record_type(**values)
