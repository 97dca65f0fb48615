"""Records as rosbags messages, for writing."""

from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_types_from_msg

from trn_nav.bags.wire import typestore
from trn_nav.config.resources import config_dir
from trn_nav.geometry import Array, Pose
from trn_nav.outputs.globe import GeodeticFix
from trn_nav.outputs.odometry import Odometry
from trn_nav.records import SECOND, StaticTransform
from trn_nav.sensors.registry import INPUTS

_ENCODERS = {each.record: each.encode for each in INPUTS.values()}


class Messages:
    """Of one ROS version."""

    def __init__(self, ros1: bool) -> None:
        self.ros1 = ros1
        self.store = typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)

    def of(self, record: Any, arrival: int) -> Any:
        if encode := _ENCODERS.get(type(record)):
            return encode(record, self)
        match record:
            case Odometry(stamp, frame, child, pose, twist, covariances):
                return self.odometry(stamp, frame, child, pose, twist, covariances)
            case GeodeticFix(stamp, frame, place, covariance, kind):
                parts = self.header(stamp, frame), self.new("sensor_msgs/NavSatStatus", 0, 0), *place.tolist()
                return self.new("sensor_msgs/NavSatFix", *parts, covariance.ravel(), kind)
            case [StaticTransform(), *_]:
                return self.new("tf2_msgs/TFMessage", [self._transform(link, arrival) for link in record])
        raise TypeError(f"no message stands for a {type(record).__name__}")

    def own(self, record: Any, world: str) -> Any:
        """The message in msg/ that is named as the record's class, and whose fields are named as its own."""
        name = f"trn_nav/msg/{type(record).__name__}"
        if name not in self.store.types:
            text = (config_dir().with_name("msg") / f"{type(record).__name__}.msg").read_text()
            self.store.register(get_types_from_msg(text, name))
        header = self.header(record.stamp, world)
        values = []
        for key, (_, kind) in self.store.fielddefs[name][1]:
            value = header if key == "header" else header.stamp if key == "stamp" else getattr(record, key)
            if isinstance(value, Pose):
                value = self.pose(value.to_vector())
            elif isinstance(value, np.ndarray):
                vector = kind == "geometry_msgs/msg/Vector3"
                value = self.geometry("Vector3", value) if vector else value.astype(float).ravel()
            values.append(value)
        return self.store.types[name](*values)

    def new(self, kind: str, *fields: Any) -> Any:
        return self.store.types[kind.replace("/", "/msg/")](*fields)

    def geometry(self, kind: str, values: Array) -> Any:
        return self.new(f"geometry_msgs/{kind}", *values.tolist())

    def pose(self, vector: Array) -> Any:
        parts = self.geometry("Point", vector[:3]), self.geometry("Quaternion", vector[3:])
        return self.new("geometry_msgs/Pose", *parts)

    def header(self, stamp: int, frame: str) -> Any:
        sequence = [0] if self.ros1 else []
        time = self.new("builtin_interfaces/Time", *divmod(stamp, SECOND))
        return self.new("std_msgs/Header", *sequence, time, frame)

    def cloud(self, header: Any, columns: dict[str, Array]) -> Any:
        table = np.column_stack(list(columns.values())).astype("<f4")
        kind: Any = self.store.types["sensor_msgs/msg/PointField"]
        return self.store.types["sensor_msgs/msg/PointCloud2"](
            header=header,
            height=1,
            width=len(table),
            fields=[kind(name, 4 * k, kind.FLOAT32, 1) for k, name in enumerate(columns)],
            is_bigendian=False,
            point_step=4 * len(columns),
            row_step=table.nbytes,
            data=table.reshape(-1).view(np.uint8),
            is_dense=True,
        )

    def odometry(
        self, stamp: int, frame: str, child: str, pose: Array, twist: Array, covariances: Array
    ) -> Any:
        rates = self.geometry("Vector3", twist[:3]), self.geometry("Vector3", twist[3:])
        parts = {"Pose": self.pose(pose), "Twist": self.new("geometry_msgs/Twist", *rates)}
        uncertain = [
            self.new(f"geometry_msgs/{kind}WithCovariance", part, covariance.ravel())
            for (kind, part), covariance in zip(parts.items(), covariances, strict=True)
        ]
        return self.new("nav_msgs/Odometry", self.header(stamp, frame), child, *uncertain)

    def _transform(self, link: StaticTransform, stamp: int) -> Any:
        pose = link.pose.to_vector()
        parts = self.geometry("Vector3", pose[:3]), self.geometry("Quaternion", pose[3:])
        header, transform = self.header(stamp, link.parent), self.new("geometry_msgs/Transform", *parts)
        return self.new("geometry_msgs/TransformStamped", header, link.child, transform)
