"""MCAP files, after the specification at mcap.dev/spec."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from trn_nav.bags.blocks import CUT, Block, BlockFile, sized
from trn_nav.bags.storage import Damage, Entry, StoredChannel, text, unpack

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _CHUNK_INDEX, _STATISTICS = 2, 3, 4, 5, 6, 8, 11
_HEAD = struct.Struct("<BQ")  # opcode and length
_MESSAGE_HEAD = struct.Struct("<9xH4xQ8x")  # channel and receive time
_TAIL = struct.Struct("<9xQ8xI8s")  # the footer's summary start and checksum, and the magic


class McapFile(BlockFile):
    first_record = len(MAGIC)

    def __init__(self, path: Path) -> None:
        self._schemas: dict[int, str] = {}
        super().__init__(path)

    def is_closed(self, file: BinaryIO) -> bool:
        return self.size > _TAIL.size and self.read(file, self.size - len(MAGIC), len(MAGIC)) == MAGIC

    def read_index(self, file: BinaryIO) -> list[Block]:
        at, checksum, magic = _TAIL.unpack(self.read(file, max(self.size - _TAIL.size, 0), _TAIL.size))
        if magic != MAGIC or not at:
            raise Damage("there is no summary")
        summary = self.read(file, at, self.size - at)
        if checksum and checksum != zlib.crc32(summary[: -len(MAGIC) - 4]):
            raise Damage("the summary fails its checksum")
        blocks = []
        for opcode, record in _records(summary):
            body = record[_HEAD.size :]
            if opcode == _CHUNK_INDEX:
                start, end, at, length = struct.unpack_from("<4Q", body)
                blocks.append(Block(start, end, at, at + length, frozenset(_by_channel(body, 32))))
            elif opcode == _STATISTICS:
                self.counts.update(_by_channel(body, 42))
            else:
                self._declare(opcode, body)
        if not blocks or not self.counts or not self.counts.keys() <= self.channels.keys():
            raise Damage("the summary is incomplete")
        return blocks

    def record_end(self, file: BinaryIO, at: int) -> tuple[int, bool]:
        opcode, length = _HEAD.unpack(self.read(file, at, _HEAD.size))
        if not opcode:
            raise Damage("zeros stand in place of a record")
        return at + _HEAD.size + length + len(MAGIC) * (opcode == _FOOTER), opcode == _CHUNK

    def runs(self, file: BinaryIO, at: int, stop: int) -> Iterator[memoryview]:
        for opcode, record in _records(self.read(file, at, stop - at), open_chunk=True):
            yield from _chunk_contents(record[_HEAD.size :]) if opcode == _CHUNK else (record,)

    def entries(self, run: memoryview) -> Iterator[Entry]:
        for opcode, record in _records(run):
            if opcode == _MESSAGE:
                channel, received = _MESSAGE_HEAD.unpack_from(record)
                yield channel, received, record[_MESSAGE_HEAD.size :]
            else:
                self._declare(opcode, record[_HEAD.size :])

    def _declare(self, opcode: int, body: memoryview) -> None:
        if opcode == _SCHEMA:
            self._schemas[struct.unpack_from("<H", body)[0]] = text(sized(body, 2)[0])
        elif opcode == _CHANNEL:
            channel, schema = struct.unpack_from("<HH", body)
            topic, at = sized(body, 4)
            if schema and schema not in self._schemas:
                raise Damage("a channel has no schema")
            declared = StoredChannel(text(topic), self._schemas.get(schema, ""), text(sized(body, at)[0]))
            self.channels.setdefault(channel, declared)


def _records(data: memoryview, open_chunk: bool = False) -> Iterator[tuple[int, memoryview]]:
    """Opcodes and whole records. With `open_chunk`, the last may be the beginning of a chunk."""
    at, size = 0, len(data)
    while at < size:
        opcode, length = _HEAD.unpack_from(data, at)
        if opcode == _FOOTER:
            return
        end = at + _HEAD.size + length
        if not opcode or (end > size and not (open_chunk and opcode == _CHUNK)):
            raise Damage(CUT)
        yield opcode, data[at:end]
        at = end


def _chunk_contents(body: memoryview) -> Iterator[memoryview]:
    size, checksum = struct.unpack_from("<16xQI", body)
    codec, at = sized(body, 28)
    (length,) = struct.unpack_from("<Q", body, at)
    packed = body[at + 8 : at + 8 + length]
    data = memoryview(unpack(packed, text(codec), size)) if codec else packed
    if checksum and len(packed) == length and checksum != zlib.crc32(data):
        raise Damage("a chunk fails its checksum")
    yield data
    if len(data) != size:
        raise Damage(CUT)


def _by_channel(body: memoryview, at: int) -> dict[int, int]:
    return dict(struct.iter_unpack("<HQ", sized(body, at)[0]))
