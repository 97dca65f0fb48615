"""The same messages in every container that recorders write."""

import shutil
from collections import defaultdict

from mcap.writer import CompressionType, IndexType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.highlevel import AnyReader

ROSBAG2 = [
    "mcap",
    "mcap storage",
    "mcap file",
    "mcap message",
    "sqlite3",
    "sqlite3 file",
    "sqlite3 message",
]
LONE_MCAP = ["lone zstd", "lone lz4", "lone unchunked", "lone unindexed", "lone ros1"]
ROS1 = ["ros1", "ros1 bz2", "ros1 lz4"]
FORMATS = [*ROSBAG2, *LONE_MCAP, *ROS1]


def serialized(make, rows):
    """From (topic, received, message) to (topic, type, received, bytes)."""
    serialize = make.store.serialize_ros1 if make.ros1 else make.store.serialize_cdr
    return [(topic, m.__msgtype__, at, bytes(serialize(m, m.__msgtype__))) for topic, at, m in rows]


def store(folder, name, make, rows, chunk=1 << 20):
    """Write serialized rows in the format `name`, with rosbags or Foxglove's `mcap`. Returns the bag."""
    kind, _, variant = name.partition(" ")
    folder.mkdir(exist_ok=True)
    if kind == "lone":
        return _lone_mcap(folder / "run.mcap", variant, rows, chunk)
    if kind == "ros1":
        writer = rosbag1.Writer(path := folder / "run.bag")
        writer.chunk_threshold = chunk
        if variant:
            writer.set_compression(rosbag1.Writer.CompressionFormat[variant.upper()])
    else:
        plugin = rosbag2.StoragePlugin[kind.upper()]
        writer = rosbag2.Writer(path := folder / "run", version=9, storage_plugin=plugin)
        if variant:
            writer.set_compression(rosbag2.CompressionMode[variant.upper()], rosbag2.CompressionFormat.ZSTD)
    with writer:
        connections = {}
        for topic, msgtype, received, data in rows:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, msgtype, typestore=make.store)
            writer.write(connections[topic], received, data)
    return path


def _lone_mcap(path, variant, rows, chunk):
    options = {
        "lz4": {"compression": CompressionType.LZ4},
        "unchunked": {"use_chunking": False},
        "unindexed": {"index_types": IndexType.NONE, "use_statistics": False, "repeat_channels": False},
    }.get(variant, {})
    ros1 = variant == "ros1"
    with path.open("wb") as file:
        writer, channels = McapWriter(file, chunk_size=chunk, **options), {}
        writer.start("ros1" if ros1 else "ros2")
        for topic, msgtype, received, data in rows:
            if topic not in channels:
                name, language = (msgtype.replace("/msg/", "/"), "ros1msg") if ros1 else (msgtype, "ros2msg")
                schema = writer.register_schema(name, language, b"")
                channels[topic] = writer.register_channel(topic, "ros1" if ros1 else "cdr", schema)
            writer.add_message(channels[topic], received, data, received)
        writer.finish()
    return path


def data_file(bag):
    return next(bag.glob("run*")) if bag.is_dir() else bag


def split(folder, name, make, rows, parts):
    """A folder of numbered files with no metadata."""
    (bag := folder / "split").mkdir(parents=True)
    for n in range(parts):
        share = rows[n * len(rows) // parts : (n + 1) * len(rows) // parts]
        file = data_file(store(folder / str(n), name, make, share))
        shutil.move(file, bag / file.name.replace("run", f"run_{n}"))
    return bag


def messages(path):
    """By topic, decoded with nothing but the definitions that the file holds."""
    found = defaultdict(list)
    with AnyReader([path]) as reader:
        for connection, _, data in reader.messages():
            found[connection.topic].append(reader.deserialize(data, connection.msgtype))
    return found
