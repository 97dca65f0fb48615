"""Messages and small bags, spelt as drivers and recorders spell them."""

from types import SimpleNamespace

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

START = 1_700_000_000_000_000_000
DATATYPES = {
    kind: n for n, kind in enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"], 1)
}
XYZ = {"x": ("f4", 0), "y": ("f4", 4), "z": ("f4", 8)}
DEFINITIONS = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "livox_ros_driver2/msg/CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\n"
    "uint8 reflectivity\nuint8 tag\nuint8 line",
    "livox_ros_driver2/msg/CustomMsg": "std_msgs/Header header\nuint64 timebase\nuint32 point_num\n"
    "uint8 lidar_id\nuint8[3] rsvd\nCustomPoint[] points",
    "acme_msgs/msg/Battery": "float32 volts",
}


class Messages:
    """Makes messages of ROS 1 or ROS 2."""

    def __init__(self, ros1=False):
        self.ros1 = ros1
        self.store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
        for name, text in DEFINITIONS.items():
            if name not in self.store.types:
                self.store.register(get_types_from_msg(text, name))

    def new(self, name, *values):
        return self.store.types[name.replace("/", "/msg/")](*values)

    def header(self, stamp, frame):
        time = self.new("builtin_interfaces/Time", *divmod(stamp, 10**9))
        return self.new("std_msgs/Header", *([0] if self.ros1 else []), time, frame)

    def vector(self, values):
        return self.new("geometry_msgs/Vector3", *values)

    def imu(self, stamp, rate=(0, 0, 0), force=(0, 0, 9.81), frame="imu"):
        parts = (self.new("geometry_msgs/Quaternion", 0, 0, 0, 1), self.vector(rate), self.vector(force))
        with_covariances = (value for part in parts for value in (part, np.zeros(9)))
        return self.new("sensor_msgs/Imu", self.header(stamp, frame), *with_covariances)

    def mount(self, child, vector):
        turn = self.new("geometry_msgs/Quaternion", *vector[3:])
        transform = self.new("geometry_msgs/Transform", self.vector(vector[:3]), turn)
        link = self.new("geometry_msgs/TransformStamped", self.header(0, "base_link"), child, transform)
        return self.new("tf2_msgs/TFMessage", [link])

    def cloud(self, stamp, xyz, step=12, fields=None, values=None, height=1, padding=0, order="<"):
        """`fields` gives each name's type and offset."""
        fields = XYZ | (fields or {})
        kinds, offsets = [order + kind for kind, _ in fields.values()], [at for _, at in fields.values()]
        dtype = np.dtype({"names": list(fields), "formats": kinds, "offsets": offsets, "itemsize": step})
        points = np.zeros(len(xyz), dtype)
        for name, column in (dict(zip("xyz", xyz.T, strict=True)) | (values or {})).items():
            points[name] = column
        rows = np.pad(points.view(np.uint8).reshape(height, -1), ((0, 0), (0, padding)), constant_values=77)
        declared = [
            self.new("sensor_msgs/PointField", n, at, DATATYPES[k], 1) for n, (k, at) in fields.items()
        ]
        shape = (height, len(xyz) // height, declared, order == ">", step, rows.shape[1])
        return self.new("sensor_msgs/PointCloud2", self.header(stamp, "lidar"), *shape, rows.ravel(), True)

    def livox(self, stamp, xyz, offsets, frame="lidar"):
        points = [
            self.new("livox_ros_driver2/CustomPoint", round(offset * 1e9), *point, n % 256, 0, 0)
            for n, (point, offset) in enumerate(zip(xyz, offsets, strict=True))
        ]
        head = (self.header(stamp, frame), stamp, len(points), 0, np.zeros(3, np.uint8))
        return self.new("livox_ros_driver2/CustomMsg", *head, points)

    def write(self, path, rows, storage="mcap"):
        """`rows` are a topic, a receive time and a message; or a `corrupt` one."""
        if self.ros1:
            writer, serialize = rosbag1.Writer(path), self.store.serialize_ros1
        else:
            plugin = rosbag2.StoragePlugin[storage.upper()]
            writer, serialize = (
                rosbag2.Writer(path, version=9, storage_plugin=plugin),
                self.store.serialize_cdr,
            )
        with writer:
            connections = {}
            for topic, received, msg in rows:
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, msg.__msgtype__, typestore=self.store)
                whole = getattr(msg, "whole", msg)
                data = serialize(whole, msg.__msgtype__)
                writer.write(connections[topic], received, data if whole is msg else data[: len(data) // 2])
        return path


def corrupt(msg):
    return SimpleNamespace(__msgtype__=msg.__msgtype__, whole=msg)


def sweep(count=600):
    """Points, and their seconds from the start of the sweep."""
    return np.random.default_rng(1).uniform(-30, 30, (count, 3)).astype("f4"), np.linspace(0, 0.1, count)
