"""Between records and the bytes of our own messages, which have the same field names.

A field's type in the message says how it is carried. An array of fixed length above 4 is a square matrix;
one of open length is a vector, or has the rows that the message's constant NAME_COLUMNS gives.
A message with a header carries the record's `stamp` there, and the world frame's name. If it has no field for
the record's `frame`, the header carries that instead.
"""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import TransformStamped
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import NavSatFix, NavSatStatus
from tf2_msgs.msg import TFMessage

from trn_nav.errors import InputError
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, to_quaternion
from trn_nav.nodes import cdr
from trn_nav.records import SECOND, UNSENT, StaticTransform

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


_NUMBERS = {"boolean": "?", "float": "f", "double": "d"} | {
    f"{sign}int{bits}": code.upper() if sign else code
    for sign in ("", "u")
    for bits, code in ((8, "b"), (16, "h"), (32, "i"), (64, "q"))
}
_CODECS = {kind: cdr.number(code) for kind, code in _NUMBERS.items()} | {
    "string": cdr.TEXT,
    "builtin_interfaces/Time": cdr.TIME,
    "geometry_msgs/Pose": cdr.POSE,
    "geometry_msgs/Vector3": cdr.array("d", (3,), 3),
}


class _Field(NamedTuple):
    codec: cdr.Codec
    name: str | None  # in the record
    value: Any = None  # what is sent if the record has no such field


def _codec(message_type: Any, name: str) -> cdr.Codec:
    kind = message_type.get_fields_and_field_types()[name]
    if (fixed := re.fullmatch(r"(\w+)\[(\d+)\]", kind)) and fixed[1] in _NUMBERS:
        length = int(fixed[2])
        square = length > 4 and math.isqrt(length) ** 2 == length
        return cdr.array(_NUMBERS[fixed[1]], (math.isqrt(length),) * 2 if square else (length,), length)
    if (sequence := re.fullmatch(r"sequence<(\w+)>", kind)) and sequence[1] in _NUMBERS:
        columns = getattr(message_type, f"{name.upper()}_COLUMNS", None)
        return cdr.array(_NUMBERS[sequence[1]], (-1, columns) if columns else (-1,))
    if kind not in _CODECS:
        raise InputError(
            f"The field {name} of the message {message_type.__name__} is a {kind}, which no record can be "
            "carried in. Give the record's Channel a message of numbers, text, times, poses or vectors."
        )
    return _CODECS[kind]


def _unfilled(message: Any, name: str) -> Iterator[_Field]:
    """The parts of a field that the record lacks, as a new message has them."""
    value = getattr(message, name)
    if hasattr(value, "get_fields_and_field_types"):
        for part in value.get_fields_and_field_types():
            yield from _unfilled(value, part)
    elif isinstance(value, list) and not value:  # a sequence of any type, which is its length alone
        yield _Field(_CODECS["uint32"], None, 0)
    else:
        yield _Field(_codec(type(message), name), None, value)


class Converter:
    """For one type of record."""

    def __init__(self, record_type: type, message_type: Any, world_frame: str) -> None:
        self._record_type, self._message_type = record_type, message_type
        message = message_type()
        if isinstance(message, NavSatFix):  # From Jazzy on, its status is at first unknown.
            message.status.status = NavSatStatus.STATUS_FIX
        fields = dataclasses.fields(record_type) if dataclasses.is_dataclass(record_type) else ()
        names = [field.name for field in fields if field.metadata != UNSENT]
        if "stamp" not in names:
            raise InputError(f"The record {record_type.__name__} must be a dataclass with a `stamp`.")
        own_frame = "frame" if "frame" in names and not hasattr(message, "frame") else None
        in_header = ("stamp", own_frame) if hasattr(message, "header") else ()
        carried = {_STANDARD_NAMES.get((message_type, name), name): name for name in names}
        if missing := [key for key in carried if key not in in_header and not hasattr(message, key)]:
            raise InputError(
                f"The message {message_type.__name__} was built without {', '.join(missing)}, which the "
                f"record {record_type.__name__} has. Give both the same fields, and if that changes the "
                "message, build again with `make` or `colcon build`."
            )
        self._fields: list[_Field] = []
        for key in message_type.get_fields_and_field_types():
            if key == "header":
                self._fields += [_Field(cdr.TIME, "stamp"), _Field(cdr.TEXT, own_frame, world_frame)]
            elif key in carried and key not in in_header:
                self._fields.append(_Field(_codec(message_type, key), carried[key]))
            else:
                self._fields += _unfilled(message, key)

    def to_bytes(self, record: Any) -> bytes:
        data = bytearray(cdr.PREAMBLE)
        for codec, name, value in self._fields:
            codec.write(data, getattr(record, name) if name else value)
        return bytes(data)

    def to_record(self, data: bytes) -> Any:
        if data[1] != cdr.PREAMBLE[1]:  # The sender has another byte order or encoding.
            data = serialize_message(deserialize_message(data, self._message_type))
        values, at = {}, len(cdr.PREAMBLE)
        for codec, name, _ in self._fields:
            value, at = codec.read(data, at)
            if name:
                values[name] = value
        return self._record_type(**values)
