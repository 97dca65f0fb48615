"""A bag as topics and a stream of raw messages: ROS 1, sqlite3 or MCAP, a folder or a single file."""

from __future__ import annotations

import re
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from os.path import expanduser
from pathlib import Path
from typing import Any, NamedTuple

from trn_nav.bags import wire
from trn_nav.bags.parts import FORMATS, find_parts, open_part
from trn_nav.bags.storage import ZSTD_MAGIC, Bytes, Damage, Storage, StoredChannel, unpack
from trn_nav.errors import InputError

_MOST_NAMED = 3  # damaged files


@dataclass(frozen=True, slots=True)
class Topic:
    name: str
    msgtype: str  # spelt as in ROS 2, such as sensor_msgs/msg/Imu
    count: int


class RawMessage(NamedTuple):
    topic: Topic
    received: int  # ns on the recorder's clock
    data: Bytes  # CDR, or ROS 1's encoding if the bag's `ros1` is set


class Bag:
    """An open recording, to be used in a `with`. It is only ever read, and all that is whole in it is."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(expanduser(path))
        self._parts: dict[Path, Storage] = {}
        self._unread: dict[Path, str] = {}
        with ExitStack() as stack, self._reading():
            for part in find_parts(self.path):
                try:
                    self._parts[part] = open_part(
                        part,
                        lambda: Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="trn_nav_"))),
                    )
                except Damage as fault:
                    self._unread[part] = str(fault)
            parts = self._parts.values()
            channels = [(channel, part.counts[n]) for part in parts for n, channel in part.channels.items()]
            if self.damage and not any(count for _, count in channels):
                raise InputError(f"{self.damage} There is no message to read. Give {FORMATS}.")
            self._stack = stack.pop_all()
        encodings = {channel.encoding for channel, _ in channels}
        self.ros1 = "ros1" in encodings and "cdr" not in encodings
        counts: Counter[tuple[str, str]] = Counter()
        for channel, count in channels:
            counts[self._key(channel)] += count
        self.topics = [Topic(*key, count) for key, count in sorted(counts.items())]
        self.end = max(part.end for part in parts)  # the last and the first receive time
        self.start = min(self.end, *(part.start for part in parts))

    def __enter__(self) -> Bag:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def damage(self) -> str:
        """What could not be read, and where. Some damage shows only once the messages there are asked for."""
        faults = {path: part.damage for path, part in self._parts.items() if part.damage} | self._unread
        named = [f"{path} {fault}." for path, fault in faults.items()]
        if len(named) > _MOST_NAMED + 1:
            named[_MOST_NAMED:] = [f"{len(named) - _MOST_NAMED} more files are damaged."]
        return " ".join(named)

    def messages(self, topics: Collection[Topic], since: int = 0) -> Iterator[RawMessage]:
        """The whole messages of these topics in the order received, from the receive time `since` on."""
        by_key = {(topic.name, topic.msgtype): topic for topic in topics}
        with self._reading():
            for part in self._parts.values():
                keys = {n: self._key(channel) for n, channel in part.channels.items()}
                wanted = {n: by_key[key] for n, key in keys.items() if key in by_key and part.counts[n]}
                if wanted and part.end >= since:
                    for channel, received, data in part.messages(wanted, since):
                        yield RawMessage(wanted[channel], received, self._plain(data))

    def deserialize(self, raw: RawMessage) -> Any | None:
        """The message of a standard type or a Livox cloud; None if its bytes are corrupt."""
        return wire.deserialize(raw.data, raw.topic.msgtype, self.ros1)

    def _key(self, channel: StoredChannel) -> tuple[str, str]:
        """A type in another encoding, such as JSON, is marked so that nothing takes it for ours."""
        if channel.encoding != ("ros1" if self.ros1 else "cdr"):
            return channel.topic, f"{channel.msgtype} ({channel.encoding})"
        return channel.topic, re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", channel.msgtype)

    def _plain(self, data: Bytes) -> Bytes:
        """rosbag2 can compress each message. No CDR starts as zstd does, so that needs no metadata."""
        if data[:4] == ZSTD_MAGIC and not self.ros1:
            with suppress(Damage):  # It stays packed, and is counted as corrupt where it is deserialized.
                return unpack(data, "zstd")
        return data

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot read the bag {error.filename or self.path}: {error.strerror}."
            ) from None
