"""Odometry and altimeter records as rosbags messages. `types` are a typestore's, of ROS 1 or ROS 2."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from trn_nav.measurements.odometry import OdometryPose
from trn_nav.sensors.altimeter import Altitude

ODOMETRY_FRAME = "odometry_origin"
_ULTRASOUND = 0


def odometry_message(types: Mapping[str, Any], header: Any, record: OdometryPose) -> Any:
    """The header's frame is the odometry's own. The twist is marked absent."""

    def new(kind: str, *fields: Any) -> Any:
        return types[f"geometry_msgs/msg/{kind}"](*fields)

    values, still = record.pose.to_vector().tolist(), new("Vector3", 0.0, 0.0, 0.0)
    pose = new("Pose", new("Point", *values[:3]), new("Quaternion", *values[3:]))
    return types["nav_msgs/msg/Odometry"](
        header,
        record.frame,
        new("PoseWithCovariance", pose, np.diag(record.variances).ravel()),
        new("TwistWithCovariance", new("Twist", still, still), -np.eye(1, 36)[0]),
    )


def range_message(types: Mapping[str, Any], header: Any, record: Altitude) -> Any:
    kind = types["sensor_msgs/msg/Range"]
    newer = {"variance": record.variance} if "variance" in kind.__dataclass_fields__ else {}
    return kind(header, _ULTRASOUND, record.field_of_view, 0.0, np.inf, record.range, **newer)
