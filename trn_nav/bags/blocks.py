"""A file as blocks of messages: from its index where that is sound, and else from a walk through it."""

import heapq
import os
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

from trn_nav.bags.ahead import Job, ahead
from trn_nav.bags.storage import FAULTS, NEVER, Bytes, Damage, Entry, Storage, check_size
from trn_nav.records import SECOND

CUT = "a record is incomplete"
_BLOCK = 1 << 20  # bytes of loose records that are read together
_AHEAD = 2  # blocks that are read and unpacked before they are asked for
_VIEWED = 16  # A message of more than one part in so many of its chunk is not copied out of it.
_MOST_HELD = 1 << 28  # bytes. Where more than this overlaps in time, memory counts for more than order.


class Block(NamedTuple):
    start: int  # the first and last receive time
    end: int
    at: int  # the first byte, and the one after the last
    stop: int
    channels: frozenset[int]  # empty if unknown


class _Loaded(NamedTuple):
    runs: list[memoryview]  # of records that are in no chunk, or no longer
    fault: Exception | None  # what came after them


class BlockFile(Storage):
    """A format says how to read its index, where its records end, and which messages lie in a run of them."""

    first_record = 0

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._packed = False  # whether a block has held more than its size
        with path.open("rb") as file:
            self.size = os.fstat(file.fileno()).st_size
            try:
                self._blocks = self.read_index(file)
                if sum(block.stop - block.at for block in self._blocks) > self.size or not all(
                    0 < block.at < block.stop <= self.size for block in self._blocks
                ):
                    raise Damage("the index does not fit the file")
            except FAULTS:
                self.channels.clear()
                self.counts.clear()
                self._walk(file)
        self._blocks.sort(key=lambda block: (block.start, block.at))
        self.start = min((block.start for block in self._blocks), default=NEVER)
        self.end = max((block.end for block in self._blocks), default=0)

    def read_index(self, file: BinaryIO) -> list[Block]:
        """Also fills `channels` and `counts`. Raises one of FAULTS if there is no sound index."""
        raise NotImplementedError

    def record_end(self, file: BinaryIO, at: int) -> tuple[int, bool]:
        """Where the record at this byte says that it ends, and whether it is a chunk."""
        raise NotImplementedError

    def runs(self, file: BinaryIO, at: int, stop: int) -> Iterator[memoryview]:
        """The records in these bytes as runs, with what each chunk holds in its place, up to any fault."""
        raise NotImplementedError

    def entries(self, run: memoryview) -> Iterator[Entry]:
        """The messages in such a run, up to any fault. Channels that are declared there are noted."""
        raise NotImplementedError

    def is_closed(self, file: BinaryIO) -> bool:
        """Whether the recorder finished the file, although it gave no index that we can use."""
        return False

    def read(self, file: BinaryIO, at: int, count: int) -> memoryview:
        """Fewer bytes, where the file ends first."""
        count = min(count, self.size - at)
        if count <= 0:
            return memoryview(b"")
        check_size(count)
        file.seek(at)
        return memoryview(file.read(count))

    def messages(self, channels: Collection[int], since: int) -> Iterator[Entry]:
        waiting: list[tuple[int, int, int, int, Bytes]] = []
        held = 0
        blocks = [
            block
            for block in self._blocks
            if block.end >= since and not (block.channels and block.channels.isdisjoint(channels))
        ]
        with self.path.open("rb") as file, closing(ahead(self._loads(file, blocks), _AHEAD)) as loads:
            for block in blocks:
                while waiting and (waiting[0][0] < block.start or held > _MOST_HELD):
                    received, _, _, channel, data = heapq.heappop(waiting)
                    held -= len(data)
                    yield channel, received, data
                loaded = next(loads)
                viewed = sum(map(len, loaded.runs)) // _VIEWED
                for n, (channel, received, data) in enumerate(self._whole(loaded, block.at, block.stop)):
                    if channel in channels and received >= since:
                        data = data if len(data) > viewed else bytes(data)
                        heapq.heappush(waiting, (received, block.at, n, channel, data))
                        held += len(data)
        yield from ((channel, received, data) for received, _, _, channel, data in sorted(waiting))

    def _loads(self, file: BinaryIO, blocks: list[Block]) -> Iterator[Job]:
        """Only unpacking is worth a thread, and not for the first, since many callers want just that."""
        for n, block in enumerate(blocks):
            yield Job(partial(self._load, file, block.at, block.stop), long=n > 0 and self._packed)

    def _load(self, file: BinaryIO, at: int, stop: int) -> _Loaded:
        """Nearly all of its time is spent in calls that release the GIL."""
        runs: list[memoryview] = []
        size = 0
        try:
            for run in self.runs(file, at, stop):
                check_size(size := size + len(run))
                runs.append(run)
        except FAULTS as fault:
            return _Loaded(runs, fault)
        self._packed |= size > stop - at
        return _Loaded(runs, None)

    def _whole(self, loaded: _Loaded, at: int, stop: int) -> Iterator[Entry]:
        try:
            for run in loaded.runs:
                yield from self.entries(run)
            if loaded.fault:
                raise loaded.fault
        except FAULTS as fault:
            self.damage = self.damage or (
                f"is damaged between bytes {at:,} and {stop:,}: {_cause(fault)}. "
                "The messages that are whole are read"
            )

    def _walk(self, file: BinaryIO) -> None:
        self._blocks = []
        at, lost = self.first_record, ""
        while at < self.size and not lost:
            stop, chunk = at, False
            try:
                while stop < min(at + _BLOCK, self.size) and not chunk:
                    end, chunk = self.record_end(file, stop)
                    if end - stop > _BLOCK and stop > at:  # Alone, it can cost no other record.
                        break
                    stop = end
            except FAULTS as fault:
                lost = _cause(fault)
            self._count(file, at, min(stop, self.size))
            at = stop
        if lost or at > self.size or not self.is_closed(file):
            times = [time for block in self._blocks for time in block[:2]] or [0]
            how = "is cut short" if lost in ("", CUT) else f"is damaged ({lost})"
            self.damage = (
                f"{how}, or was never closed: reading stopped at byte {min(at, self.size):,}, after "
                f"{self.counts.total():,} messages and {(max(times) - min(times)) / SECOND:.1f} s"
            )

    def _count(self, file: BinaryIO, at: int, stop: int) -> None:
        found = [entry[:2] for entry in self._whole(self._load(file, at, stop), at, stop)]
        if found:
            channels, times = zip(*found, strict=True)
            self.counts += Counter(channels)
            self._blocks.append(Block(min(times), max(times), at, stop, frozenset(channels)))


def _cause(fault: Exception) -> str:
    return str(fault) if isinstance(fault, Damage) else CUT


def sized(data: memoryview, at: int) -> tuple[memoryview, int]:
    """The bytes that follow a 32-bit length, and where they end."""
    end = at + 4 + int.from_bytes(data[at : at + 4], "little")
    if end > len(data):
        raise Damage(CUT)
    return data[at + 4 : end], end
