"""ROS 1 bags, after the description of format 2.0 at wiki.ros.org/Bags/Format/2.0."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

from trn_nav.bags.blocks import CUT, Block, BlockFile, sized
from trn_nav.bags.storage import Damage, Entry, StoredChannel, text, unpack
from trn_nav.records import SECOND

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\2", b"\5", b"\6", b"\7"
_LONGEST_HEADER = 1 << 16


class _Header(dict[bytes, bytes]):
    """A run of name=value fields."""

    def __init__(self, data: memoryview) -> None:
        at = 0
        while at < len(data):
            field, at = sized(data, at)
            name, equals, value = bytes(field).partition(b"=")
            if not equals:
                raise Damage("a record's header is malformed")
            self[name] = value

    def __missing__(self, name: bytes) -> bytes:
        raise Damage(f"a record lacks its {name.decode()} field")

    def number(self, name: bytes) -> int:
        return int.from_bytes(self[name][:8], "little")

    def time(self, name: bytes) -> int:
        seconds, nanoseconds = struct.unpack("<II", self[name])
        return seconds * SECOND + nanoseconds


class Ros1File(BlockFile):
    first_record = len(MAGIC)

    def read_index(self, file: BinaryIO) -> list[Block]:
        about = self._header_at(file, self.first_record)[0]
        index = about.number(b"index_pos")
        if not self.first_record < index <= self.size:
            raise Damage("there is no index")
        blocks = []
        for header, body, _ in _records(self.read(file, index, self.size - index)):
            if header[b"op"] == _CHUNK_INFO:
                counts, at = dict(struct.iter_unpack("<II", body)), header.number(b"chunk_pos")
                self.counts.update(counts)
                times = header.time(b"start_time"), header.time(b"end_time")
                blocks.append(Block(*times, at, at, frozenset(counts)))
            else:
                self._declare(header, body)
        if len(blocks) != about.number(b"chunk_count") or not self.counts.keys() <= self.channels.keys():
            raise Damage("the index is incomplete")
        # A block reaches to the next chunk, which spares a seek to every chunk's header.
        blocks.sort(key=lambda block: block.at)
        stops = [*(block.at for block in blocks[1:]), index]
        return [block._replace(stop=stop) for block, stop in zip(blocks, stops, strict=False)]

    def record_end(self, file: BinaryIO, at: int) -> tuple[int, bool]:
        header, at = self._header_at(file, at)
        (length,) = struct.unpack("<I", self.read(file, at, 4))
        return self.size if _is_open_chunk(header) else at + 4 + length, header[b"op"] == _CHUNK

    def runs(self, file: BinaryIO, at: int, stop: int) -> Iterator[memoryview]:
        for header, body, record in _records(self.read(file, at, stop - at)):
            yield from _chunk_contents(header, body) if header[b"op"] == _CHUNK else (record,)

    def entries(self, run: memoryview) -> Iterator[Entry]:
        for header, body, _ in _records(run):
            if header[b"op"] == _MESSAGE:
                yield header.number(b"conn"), header.time(b"time"), body
            else:
                self._declare(header, body)

    def _header_at(self, file: BinaryIO, at: int) -> tuple[_Header, int]:
        (length,) = struct.unpack("<I", self.read(file, at, 4))
        if length > _LONGEST_HEADER:
            raise Damage("a record's header is malformed")
        return _Header(self.read(file, at + 4, length)), at + 4 + length

    def _declare(self, header: _Header, body: memoryview) -> None:
        if header[b"op"] == _CONNECTION:
            declared = StoredChannel(text(header[b"topic"]), text(_Header(body)[b"type"]), "ros1")
            self.channels.setdefault(header.number(b"conn"), declared)


def _is_open_chunk(header: _Header) -> bool:
    """The recorder writes a chunk's sizes as zeros, and fills them in when the chunk is full."""
    return header[b"op"] == _CHUNK and not header.number(b"size")


def _records(data: memoryview) -> Iterator[tuple[_Header, memoryview, memoryview]]:
    """Headers, bodies and whole records. The last may be the beginning of a chunk."""
    at = 0
    while at < len(data):
        start, (fields, at) = at, sized(data, at)
        header = _Header(fields)
        if header[b"op"] == _CHUNK:
            (length,) = struct.unpack_from("<I", data, at)
            end = len(data) if _is_open_chunk(header) else at + 4 + length
            body, at = data[at + 4 : end], end
        else:
            body, at = sized(data, at)
        yield header, body, data[start:at]


def _chunk_contents(header: _Header, body: memoryview) -> Iterator[memoryview]:
    codec, size = text(header[b"compression"]), header.number(b"size")
    data = body if codec == "none" else memoryview(unpack(body, codec, size or None))
    yield data
    if len(data) < size:
        raise Damage(CUT)
