"""A bag as topics and a stream of raw messages: ROS 1, sqlite3 or MCAP, a folder or a single file."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from rosbags import rosbag1, rosbag2

from trn_nav.bags import wire
from trn_nav.errors import InputError

_FORMATS = "a rosbag2 folder, or a .mcap, .db3 or ROS 1 .bag file"


@dataclass(frozen=True, slots=True)
class Topic:
    name: str
    msgtype: str  # spelt as in ROS 2, such as sensor_msgs/msg/Imu
    count: int


class RawMessage(NamedTuple):
    topic: Topic
    received: int  # ns on the recorder's clock
    data: bytes  # CDR, or ROS 1's encoding if the bag's `ros1` is set


class Bag:
    """An open recording, to be used in a `with`. It is only ever read."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        parts = _parts(self.path)
        self.ros1 = parts[0].suffix == ".bag" and not parts[0].is_dir()
        self.damage = ""  # why reading stopped early, if it did
        with ExitStack() as stack:
            readers = [stack.enter_context(closing(_open(part, self.ros1))) for part in parts]
            self._stack = stack.pop_all()
        self._readers = readers
        counts: dict[tuple[str, str], int] = {}
        for connection in chain.from_iterable(reader.connections for reader in readers):
            key = (connection.topic, connection.msgtype)
            counts[key] = counts.get(key, 0) + connection.msgcount
        self.topics = [Topic(*key, count) for key, count in sorted(counts.items())]

    def __enter__(self) -> Bag:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def messages(self, topics: Collection[Topic]) -> Iterator[RawMessage]:
        """The messages of these topics as they were received, up to any damage. Use one stream at a time."""
        wanted = {(topic.name, topic.msgtype): topic for topic in topics}
        count = 0
        for reader in self._readers:
            connections = [c for c in reader.connections if (c.topic, c.msgtype) in wanted]
            try:
                for connection, received, data in reader.messages(connections) if connections else ():
                    count += 1
                    yield RawMessage(wanted[connection.topic, connection.msgtype], received, data)
            except Exception as error:  # Damage surfaces as any error of rosbags, SQLite or a decompressor.
                self.damage = f"{self.path} is damaged, and reading stopped after {count} messages: {error}"
                return

    def deserialize(self, raw: RawMessage) -> Any | None:
        """The message of a standard type or a Livox cloud; None if its bytes are corrupt."""
        return wire.deserialize(raw.data, raw.topic.msgtype, self.ros1)


def _open(path: Path, ros1: bool) -> Any:
    """One of rosbags' readers, with its many failures turned into one message."""
    try:
        reader = (rosbag1 if ros1 else rosbag2).Reader(path)
        reader.open()
    except PermissionError as error:
        raise InputError(f"Cannot read the bag {path}: {error.strerror}.") from None
    except Exception as error:
        cause = " ".join(str(error).split()).rstrip(".")
        if cause == "Profile is not ros2":
            raise InputError(
                f"{path} is an MCAP file without the ros2 profile. For ROS 1 data, give the .bag file."
            ) from None
        tool = {".bag": "rosbag reindex", ".mcap": "mcap recover"}.get(path.suffix, "ros2 bag reindex")
        raise InputError(
            f"Cannot read the bag {path}: {cause}. If it was cut short, repair a copy with `{tool}`."
        ) from None
    return reader


def _parts(path: Path) -> list[Path]:
    """What to open, in order. A folder without metadata.yaml is the files in it."""
    if not os.path.exists(path):
        raise InputError(f"There is no bag at {path}. Give {_FORMATS}.")
    if not os.access(path, os.R_OK):
        raise InputError(f"Cannot read the bag {path}: permission denied.")
    if path.name == "metadata.yaml":
        return [path.parent]
    if os.path.exists(path / "metadata.yaml"):
        return [path]
    files = list(path.iterdir()) if path.is_dir() else [path]
    files = [file for file in files if file.suffix in (".mcap", ".db3", ".bag")]
    if not files:
        raise InputError(f"{path} is not a bag. Give {_FORMATS}.")
    if len({(re.sub(r"_\d+$", "", file.stem), file.suffix) for file in files}) > 1:
        names = ", ".join(sorted(file.name for file in files))
        raise InputError(f"{path} holds several recordings: {names}. Give one of them.")
    return sorted(files, key=lambda file: (len(file.name), file.name))
