"""Writes records as a bag that appears whole or not at all."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os.path import expanduser
from pathlib import Path
from typing import Any, Literal

import yaml
from rosbags import interfaces, rosbag1, rosbag2

from trn_nav.bags.layouts import TRANSFORMS
from trn_nav.bags.messages import Messages
from trn_nav.errors import InputError
from trn_nav.outputs.odometry import Odometry

__all__ = ["BagWriter", "Odometry", "Storage", "write_bag"]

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


def write_bag(path: str | Path, rows: Iterable[tuple[int, str, Any]], storage: Storage = "mcap") -> None:
    """Write rows (arrival, topic, record): a sensor's record, an Odometry or a list of StaticTransform.

    `path` may be new, an empty folder, or a ROS 2 bag that this function wrote. Anything else is refused.
    """
    try:
        with _staged(Path(expanduser(path)).resolve()) as staged, BagWriter(staged, storage) as bag:
            for arrival, topic, record in rows:
                message = bag.messages.of(record, arrival)
                bag.write(arrival, topic, message, latched=message.__msgtype__ == TRANSFORMS)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


class BagWriter:
    """Writes messages straight to a new bag. Use it in a `with`."""

    def __init__(self, path: Path, storage: Storage) -> None:
        self.messages = Messages(ros1=storage == "ros1")
        self._connections: dict[str, Any] = {}
        if storage == "ros1":
            self._bag: Any = rosbag1.Writer(path)
        else:
            # Version 9 spells QoS in a way that Humble's rosbag2 does not know.
            self._bag = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
            self._bag.set_custom_data(MARK, "1")

    def __enter__(self) -> "BagWriter":
        self._bag.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        self._bag.__exit__(*exception)

    def write(self, arrival: int, topic: str, message: Any, latched: bool = False) -> None:
        store, ros1, kind = self.messages.store, self.messages.ros1, message.__msgtype__
        if topic not in self._connections:
            latch = {"latching": 1} if ros1 else {"offered_qos_profiles": [LATCHED]}
            options = latch if latched else {}
            self._connections[topic] = self._bag.add_connection(topic, kind, typestore=store, **options)
        serialize = store.serialize_ros1 if ros1 else store.serialize_cdr
        self._bag.write(self._connections[topic], arrival, serialize(message, kind))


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
