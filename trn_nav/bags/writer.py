"""Writes records as a bag that appears whole or not at all."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import yaml
from rosbags import interfaces, rosbag1, rosbag2
from rosbags.typesys import Stores

from trn_nav.bags.wire import TRANSFORMS, typestore
from trn_nav.errors import InputError
from trn_nav.frontends.laser.scans import LaserScan
from trn_nav.geometry.rotations import Array
from trn_nav.measurements.altimeter import Altitude
from trn_nav.measurements.odometry import OdometryPose
from trn_nav.records import SECOND, Beams, ImuReading, Scan, Sightings, StaticTransform
from trn_nav.simulation.multirotor_messages import ODOMETRY_FRAME, odometry_message, range_message

Storage = Literal["mcap", "sqlite3", "ros1"]

MARK = "trn_nav_format_version"  # in a ROS 2 bag's custom data: this module wrote it, and may replace it
UNLIMITED = interfaces.QosTime(0, 0)
LATCHED = interfaces.Qos(
    history=interfaces.QosHistory.KEEP_LAST,
    depth=1,
    reliability=interfaces.QosReliability.RELIABLE,
    durability=interfaces.QosDurability.TRANSIENT_LOCAL,
    deadline=UNLIMITED,
    lifespan=UNLIMITED,
    liveliness=interfaces.QosLiveliness.AUTOMATIC,
    liveliness_lease_duration=UNLIMITED,
    avoid_ros_namespace_conventions=False,
)


@dataclass(frozen=True, slots=True, eq=False)
class Odometry:
    stamp: int
    frame: str
    child_frame: str
    pose: Array  # (7,) T_frame_child as [x, y, z, qx, qy, qz, qw]
    twist: Array  # (6,) velocity and angular rate, in the child's axes


def write_bag(path: str | Path, rows: Iterable[tuple[int, str, Any]], storage: Storage = "mcap") -> None:
    """Write rows (arrival, topic, record): a sensor's record, an Odometry or a list of StaticTransform.

    `path` may be new, an empty folder, or a ROS 2 bag that this function wrote. Anything else is refused.
    """
    try:
        with _staged(Path(path).resolve()) as staged, _open(staged, storage) as bag:
            messages = _Messages(ros1=storage == "ros1")
            serialize = messages.store.serialize_ros1 if messages.ros1 else messages.store.serialize_cdr
            connections = {}
            for arrival, topic, record in rows:
                message = messages.of(record, arrival)
                kind = message.__msgtype__
                if topic not in connections:
                    latch = {"latching": 1} if messages.ros1 else {"offered_qos_profiles": [LATCHED]}
                    options = latch if kind == TRANSFORMS else {}
                    connections[topic] = bag.add_connection(topic, kind, typestore=messages.store, **options)
                bag.write(connections[topic], arrival, serialize(message, kind))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def _open(path: Path, storage: Storage) -> Any:
    if storage == "ros1":
        return rosbag1.Writer(path)
    # Version 9 spells QoS in a way that Humble's rosbag2 does not know.
    bag = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
    bag.set_custom_data(MARK, "1")
    return bag


@contextmanager
def _staged(path: Path) -> Iterator[Path]:
    """A hidden place to write, whose content moves to `path` only if the block ends well."""
    _check_replaceable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".trn_nav_partial_", dir=path.parent) as folder:
        new, old = Path(folder, "new", path.name), Path(folder, "old")
        new.parent.mkdir()
        yield new
        _check_replaceable(path)
        try:
            if path.exists():
                path.rename(old)
            new.rename(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)


def _check_replaceable(path: Path) -> None:
    if path == Path.cwd():
        raise InputError(f"{path} is the current folder. Name a new folder inside it for the bag.")
    if path.exists() and not (path.is_dir() and {entry.name for entry in path.iterdir()} <= _own_files(path)):
        raise InputError(
            f"{path} exists and holds something other than a bag that trn-nav wrote. "
            "Choose another name, or move it away."
        )


def _own_files(folder: Path) -> set[str]:
    try:
        about = yaml.safe_load((folder / "metadata.yaml").read_bytes())["rosbag2_bagfile_information"]
        return {"metadata.yaml", *about["relative_file_paths"]} if MARK in about["custom_data"] else set()
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        return set()


class _Messages:
    """Records as rosbags messages of one ROS version."""

    def __init__(self, ros1: bool) -> None:
        self.ros1 = ros1
        self.store = typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)

    def of(self, record: Any, arrival: int) -> Any:
        match record:
            case ImuReading():
                return self._imu(record)
            case Scan():
                return self._cloud(record)
            case Beams():
                return self._beams(record)
            case Sightings():
                return self._sightings(record)
            case OdometryPose():
                header = self._header(record.stamp, ODOMETRY_FRAME)
                return odometry_message(self.store.types, header, record)
            case Altitude():
                return range_message(self.store.types, self._header(record.stamp, record.frame), record)
            case LaserScan():
                return self._laser(record)
            case Odometry():
                return self._odometry(record)
            case [StaticTransform(), *_]:
                return self._new("tf2_msgs/TFMessage", [self._transform(link, arrival) for link in record])
        raise TypeError(f"no message stands for a {type(record).__name__}")

    def _new(self, kind: str, *fields: Any) -> Any:
        return self.store.types[kind.replace("/", "/msg/")](*fields)

    def _geometry(self, kind: str, values: Array) -> Any:
        return self._new(f"geometry_msgs/{kind}", *values.tolist())

    def _header(self, stamp: int, frame: str) -> Any:
        sequence = [0] if self.ros1 else []
        time = self._new("builtin_interfaces/Time", *divmod(stamp, SECOND))
        return self._new("std_msgs/Header", *sequence, time, frame)

    def _imu(self, reading: ImuReading) -> Any:
        unknown, absent = np.zeros(9), np.array([-1.0] + 8 * [0.0])
        return self._new(
            "sensor_msgs/Imu",
            self._header(reading.stamp, reading.frame),
            *(self._new("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0), absent),
            *(self._geometry("Vector3", reading.angular_rate), unknown),
            *(self._geometry("Vector3", reading.specific_force), unknown),
        )

    def _cloud(self, scan: Scan) -> Any:
        columns = dict(zip("xyz", scan.points.T, strict=True)) | {"time": scan.offsets}
        extras = {"intensity": scan.intensity, "velocity": scan.doppler}
        columns |= {name: values for name, values in extras.items() if values is not None}
        table = np.column_stack(list(columns.values())).astype("<f4")
        field: Any = self.store.types["sensor_msgs/msg/PointField"]
        return self.store.types["sensor_msgs/msg/PointCloud2"](
            header=self._header(scan.stamp, scan.frame),
            height=1,
            width=len(table),
            fields=[field(name, 4 * k, field.FLOAT32, 1) for k, name in enumerate(columns)],
            is_bigendian=False,
            point_step=4 * len(columns),
            row_step=table.nbytes,
            data=table.reshape(-1).view(np.uint8),
            is_dense=True,
        )

    def _beams(self, beams: Beams) -> Any:
        header, directions = self._header(beams.stamp, beams.frame), beams.directions
        readings = beams.ranges, beams.range_rates, beams.range_valid, beams.rate_valid
        return self._new(
            "trn_nav/Beams", header, [self._geometry("Vector3", d) for d in directions], *readings
        )

    def _sightings(self, seen: Sightings) -> Any:
        arrays = seen.positions.ravel(), seen.offsets, seen.range_rates, seen.rate_sigmas, seen.ids
        return self._new("trn_nav/Sightings", self._header(seen.stamp, seen.frame), *arrays)

    def _laser(self, scan: LaserScan) -> Any:
        last, ranges = len(scan.ranges) - 1, scan.ranges.astype(np.float32)
        angles = scan.angle_min, scan.angle_min + last * scan.angle_increment, scan.angle_increment
        limits = scan.time_increment, 0.0, scan.range_min, scan.range_max
        header = self._header(scan.stamp, scan.frame)
        return self._new("sensor_msgs/LaserScan", header, *angles, *limits, ranges, ranges[:0])

    def _odometry(self, state: Odometry) -> Any:
        pose = self._geometry("Point", state.pose[:3]), self._geometry("Quaternion", state.pose[3:])
        twist = self._geometry("Vector3", state.twist[:3]), self._geometry("Vector3", state.twist[3:])
        uncertain = [
            self._new(f"{kind}WithCovariance", self._new(kind, *parts), np.zeros(36))
            for kind, parts in (("geometry_msgs/Pose", pose), ("geometry_msgs/Twist", twist))
        ]
        header = self._header(state.stamp, state.frame)
        return self._new("nav_msgs/Odometry", header, state.child_frame, *uncertain)

    def _transform(self, link: StaticTransform, stamp: int) -> Any:
        pose = link.pose.to_vector()
        parts = self._geometry("Vector3", pose[:3]), self._geometry("Quaternion", pose[3:])
        header, transform = self._header(stamp, link.parent), self._new("geometry_msgs/Transform", *parts)
        return self._new("geometry_msgs/TransformStamped", header, link.child, transform)
