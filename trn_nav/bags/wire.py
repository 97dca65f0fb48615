"""From a bag's bytes to messages.

`layouts` reads the commonest types, and rosbags the rest, with the standard definitions: the bag's own are
never parsed, so an unknown or broken type beside ours does no harm. rosbags is imported only if it is needed.
"""

from __future__ import annotations

import struct
from functools import cache
from typing import TYPE_CHECKING, Any

from trn_nav.bags.layouts import MALFORMED, READERS, TRANSFORMS
from trn_nav.bags.storage import Bytes
from trn_nav.sensors.registry import INPUTS

if TYPE_CHECKING:
    from rosbags.typesys import Stores
    from rosbags.typesys.store import Typestore

RANGE = "sensor_msgs/msg/Range"
OWN_TYPES = {each.msgtypes[0]: each.definition for each in INPUTS.values() if each.definition}


@cache
def typestore(kind: Stores) -> Typestore:
    from rosbags.typesys import get_types_from_msg, get_typestore

    store = get_typestore(kind)
    for name, fields in OWN_TYPES.items():
        store.register(get_types_from_msg(fields, name))
    if TRANSFORMS not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TRANSFORMS))
    return store


def deserialize(data: Bytes, msgtype: str, ros1: bool) -> Any | None:
    """The message, whose arrays are views of `data`; None if the bytes are not such a message."""
    try:
        return READERS[msgtype](data, ros1) if msgtype in READERS else _by_definition(data, msgtype, ros1)
    except (*MALFORMED, IndexError, AssertionError):
        return None


def _by_definition(data: Bytes, msgtype: str, ros1: bool) -> Any | None:
    from rosbags.serde import SerdeError
    from rosbags.typesys import Stores

    view = memoryview(data)
    # After Humble, Range gained a variance. Old messages end four bytes too soon for it.
    if msgtype == RANGE and not ros1:
        view = memoryview(bytes(data) + bytes(4))[: _range_size(data)]
    store = typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
    try:
        return store.deserialize_ros1(view, msgtype) if ros1 else store.deserialize_cdr(view, msgtype)
    except SerdeError:
        return None


def _range_size(data: Bytes) -> int:
    """With its variance: the preamble and stamp, the frame's name, a byte, padding, and five floats."""
    (length,) = struct.unpack_from("<I" if data[1] & 1 else ">I", data, 12)
    return -(-(16 + length + 1) // 4) * 4 + 20
