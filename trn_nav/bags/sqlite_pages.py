"""Rows from a sqlite3 file that SQLite refuses, after the file format at sqlite.org/fileformat2.html.

A table's inner pages may lie anywhere, so a cut can take the way to rows that are still there. Here each
leaf page is read on its own, and rosbag2's rows are known by the types of their columns.
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from trn_nav.bags.blocks import CUT, Block, BlockFile
from trn_nav.bags.storage import FAULTS, Damage, Entry, StoredChannel, check_size, text

_TABLE_LEAF = 13
# By serial type; 7 is a float, which rosbag2 has none of.
_INTEGER_SIZES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0)
_COLUMNS = 4  # as many as we need of either table


def _geometry(path: Path) -> tuple[int, int, int]:
    """The bytes in a page, the usable ones among them, and the number of pages."""
    with path.open("rb") as file:
        size, reserved, pages = struct.unpack_from(">16xH2xB7xI", file.read(32).ljust(32, b"\0"))
    size = 65536 if size == 1 else size
    if size < 512 or size.bit_count() != 1:
        size, reserved = 4096, 0  # SQLite's default
    return size, size - reserved, pages


def is_cut_short(path: Path) -> bool:
    size, _, pages = _geometry(path)
    return path.stat().st_size < size * pages


class SqlitePages(BlockFile):
    def __init__(self, path: Path) -> None:
        self._page, self._usable, self._pages = _geometry(path)
        self.first_record = self._page  # the first holds only the schema
        super().__init__(path)
        self.damage = self.damage or "is damaged. The messages that are whole are read"

    def read_index(self, file: BinaryIO) -> list[Block]:
        raise Damage("the tables cannot be trusted")

    def is_closed(self, file: BinaryIO) -> bool:
        return self.size >= self._page * self._pages

    def record_end(self, file: BinaryIO, at: int) -> tuple[int, bool]:
        return at + self._page, False

    def runs(self, file: BinaryIO, at: int, stop: int) -> Iterator[memoryview]:
        """Each is one message's row."""
        data, met = self.read(file, at, stop - at), set[int]()
        for start in range(0, len(data) - self._page + 1, self._page):
            page = data[start : start + self._usable]
            kind, cells = struct.unpack_from(">B2xH", page)
            if kind != _TABLE_LEAF or 8 + 2 * cells > len(page):
                continue
            for cell in dict.fromkeys(struct.unpack_from(f">{cells}H", page, 8)):
                try:
                    row, payload = self._cell(file, page, cell, met)
                    columns = _columns(payload)
                except FAULTS:
                    continue
                match columns:
                    case [None, int(), int(), memoryview()]:
                        yield payload
                    case [None, str(topic), str(msgtype), "cdr"]:
                        self.channels.setdefault(row, StoredChannel(topic, msgtype, "cdr"))

    def entries(self, run: memoryview) -> Iterator[Entry]:
        _, channel, received, message = _columns(run)
        yield channel, received, message

    def _cell(self, file: BinaryIO, page: memoryview, at: int, met: set[int]) -> tuple[int, memoryview]:
        """A row's id and bytes, from its chain of overflow pages. None of those may be `met` twice."""
        size, at = _varint(page, at)
        row, at = _varint(page, at)
        check_size(size)
        local, most, least = size, self._usable - 35, (self._usable - 12) * 32 // 255 - 23
        if size > most:
            local = least + (size - least) % (self._usable - 4)
            local = local if local <= most else least
        payload, link = bytearray(page[at : at + local]), page[at + local : at + local + 4]
        while len(payload) < size:
            (number,) = struct.unpack(">I", link)
            if not number or number in met:
                raise Damage(CUT)
            met.add(number)
            overflow = self.read(file, (number - 1) * self._page, self._usable)
            link = overflow[:4]
            payload += overflow[4 : 4 + size - len(payload)]
        return row, memoryview(payload)


def _varint(data: memoryview, at: int) -> tuple[int, int]:
    """Eight bytes are enough for any size or row id in a bag."""
    value = 0
    for end, byte in enumerate(data[at : at + 8], at + 1):
        value = value << 7 | byte & 127
        if byte < 128:
            return value, end
    raise Damage(CUT)


def _columns(payload: memoryview) -> list[Any]:
    header_size, at = _varint(payload, 0)
    columns: list[Any] = []
    start = header_size
    while at < header_size and len(columns) < _COLUMNS:
        kind, at = _varint(payload, at)
        end = start + (_INTEGER_SIZES[kind] if kind < 12 else (kind - 12) // 2)
        if end > len(payload):
            raise Damage(CUT)
        value, start = payload[start:end], end
        if kind >= 12:
            columns.append(text(value) if kind % 2 else value)
        elif kind:
            columns.append(int.from_bytes(value, "big", signed=True) + (kind == 9))
        else:
            columns.append(None)
    return columns
