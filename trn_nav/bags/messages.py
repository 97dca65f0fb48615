"""Records as rosbags messages, for writing."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_types_from_msg

from trn_nav.bags.wire import typestore
from trn_nav.config.resources import config_dir
from trn_nav.frontends.laser.scans import LaserScan
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.measurements.odometry import OdometryPose
from trn_nav.records import SECOND, Beams, ImuReading, Scan, Sightings, StaticTransform
from trn_nav.sensors.altimeter import RANGE, Altitude

_ULTRASOUND = 0


@dataclass(frozen=True, slots=True, eq=False)
class Odometry:
    stamp: int
    frame: str
    child_frame: str
    pose: Array  # (7,) T_frame_child as [x, y, z, qx, qy, qz, qw]
    twist: Array  # (6,) velocity and angular rate, in the child's axes
    covariances: Array = field(default_factory=lambda: np.zeros((2, 6, 6)))  # of those two


def _without_twist(record: OdometryPose) -> Odometry:
    covariances = np.array([np.diag(record.variances), np.diag([-1.0] + 5 * [0.0])])  # -1 marks it absent
    return Odometry(
        record.stamp, "odometry_origin", record.frame, record.pose.to_vector(), np.zeros(6), covariances
    )


class Messages:
    """Of one ROS version."""

    def __init__(self, ros1: bool) -> None:
        self.ros1 = ros1
        self.store = typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)

    def of(self, record: Any, arrival: int) -> Any:
        match record:
            case ImuReading():
                return self._imu(record)
            case Scan():
                return self._scan(record)
            case Beams():
                return self._beams(record)
            case Sightings():
                return self._sightings(record)
            case OdometryPose():
                return self._odometry(_without_twist(record))
            case Altitude():
                return self._range(record)
            case LaserScan():
                return self._laser(record)
            case Odometry():
                return self._odometry(record)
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

    def _imu(self, reading: ImuReading) -> Any:
        unknown, absent = np.zeros(9), np.array([-1.0] + 8 * [0.0])
        return self.new(
            "sensor_msgs/Imu",
            self.header(reading.stamp, reading.frame),
            *(self.new("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0), absent),
            *(self.geometry("Vector3", reading.angular_rate), unknown),
            *(self.geometry("Vector3", reading.specific_force), unknown),
        )

    def _range(self, record: Altitude) -> Any:
        fields = (_ULTRASOUND, record.field_of_view, 0.0, np.inf, record.range)
        newer = [record.variance] if "variance" in dict(self.store.fielddefs[RANGE][1]) else []
        return self.store.types[RANGE](self.header(record.stamp, record.frame), *fields, *newer)

    def _scan(self, scan: Scan) -> Any:
        columns = dict(zip("xyz", scan.points.T, strict=True)) | {"time": scan.offsets}
        extras = {"intensity": scan.intensity, "velocity": scan.doppler}
        columns |= {name: values for name, values in extras.items() if values is not None}
        return self.cloud(self.header(scan.stamp, scan.frame), columns)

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

    def _beams(self, beams: Beams) -> Any:
        header, directions = self.header(beams.stamp, beams.frame), beams.directions
        readings = beams.ranges, beams.range_rates, beams.range_valid, beams.rate_valid
        return self.new("trn_nav/Beams", header, [self.geometry("Vector3", d) for d in directions], *readings)

    def _sightings(self, seen: Sightings) -> Any:
        arrays = seen.positions.ravel(), seen.offsets, seen.range_rates, seen.rate_sigmas, seen.ids
        return self.new("trn_nav/Sightings", self.header(seen.stamp, seen.frame), *arrays)

    def _laser(self, scan: LaserScan) -> Any:
        last, ranges = len(scan.ranges) - 1, scan.ranges.astype(np.float32)
        angles = scan.angle_min, scan.angle_min + last * scan.angle_increment, scan.angle_increment
        limits = scan.time_increment, 0.0, scan.range_min, scan.range_max
        header = self.header(scan.stamp, scan.frame)
        return self.new("sensor_msgs/LaserScan", header, *angles, *limits, ranges, ranges[:0])

    def _odometry(self, state: Odometry) -> Any:
        twist = self.geometry("Vector3", state.twist[:3]), self.geometry("Vector3", state.twist[3:])
        parts = {"Pose": self.pose(state.pose), "Twist": self.new("geometry_msgs/Twist", *twist)}
        uncertain = [
            self.new(f"geometry_msgs/{kind}WithCovariance", part, covariance.ravel())
            for (kind, part), covariance in zip(parts.items(), state.covariances, strict=True)
        ]
        header = self.header(state.stamp, state.frame)
        return self.new("nav_msgs/Odometry", header, state.child_frame, *uncertain)

    def _transform(self, link: StaticTransform, stamp: int) -> Any:
        pose = link.pose.to_vector()
        parts = self.geometry("Vector3", pose[:3]), self.geometry("Quaternion", pose[3:])
        header, transform = self.header(stamp, link.parent), self.new("geometry_msgs/Transform", *parts)
        return self.new("geometry_msgs/TransformStamped", header, link.child, transform)
