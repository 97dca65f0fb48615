"""From sensor_msgs/Range to records, by REP 117. Messages from rosbags and from rclpy both work."""

import math
from typing import Any

from trn_nav.frontends.messages import frame_name, header_stamp
from trn_nav.measurements.altimeter import SOURCE, Altitude
from trn_nav.tally import Tally

_FURTHEST = 1e7  # m


def altitude(msg: Any, tally: Tally) -> Altitude | None:
    """Counts "altimeter" read and dropped."""
    tally.count(SOURCE, "read")
    if fault := _fault(float(msg.range), float(msg.min_range), float(msg.max_range)):
        tally.count(SOURCE, "dropped", fault)
        return None
    cone, variance = float(msg.field_of_view), float(getattr(msg, "variance", 0.0))  # Humble has no variance.
    return Altitude(
        header_stamp(msg),
        frame_name(msg.header.frame_id),
        float(msg.range),
        cone if 0.0 < cone <= math.pi else 0.0,
        variance if 0.0 < variance < math.inf else 0.0,
    )


def _fault(distance: float, nearest: float, furthest: float) -> str:
    """Old drivers report the limit itself for what lies beyond it. Some leave both limits zero."""
    if math.isnan(distance):
        return "bad reading"
    if distance <= 0.0 or distance <= nearest:
        return "too close"
    return "no return" if distance >= _FURTHEST or 0.0 < furthest <= distance else ""
