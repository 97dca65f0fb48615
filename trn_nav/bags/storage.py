"""What the readers of MCAP, ROS 1 and sqlite3 files share: their interface, limits and decompression.

rosbags reads only whole files and believes every size in them, so the containers are read here.
"""

import bz2
import io
import struct
import sys
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_RECORD = 1 << 30  # bytes in one message, chunk or index, packed or unpacked
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
NEVER = 1 << 64  # later than any receive time
_CODECS: dict[str, Any] = {"zstd": zstd, "lz4": lz4.frame, "bz2": bz2}
_PIECE = 1 << 20

Bytes = bytes | memoryview
Entry = tuple[int, int, Bytes]  # a message: its channel, receive time and data


class Damage(Exception):
    """Bytes that are not what the format promises. The argument says how."""


FAULTS = (Damage, struct.error)


class StoredChannel(NamedTuple):
    topic: str
    msgtype: str
    encoding: str  # "cdr", "ros1", or one that we do not decode


class Storage:
    """One file of a recording. It holds the file open only while it reads."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.channels: dict[int, StoredChannel] = {}
        self.counts: Counter[int] = Counter()
        self.start, self.end = NEVER, 0  # the first and last receive time
        self.damage = ""  # the first that was met, worded to follow the file's name

    def messages(self, channels: Collection[int], since: int) -> Iterator[Entry]:
        """Every whole message of these channels that was received at `since` or later, in that order."""
        raise NotImplementedError


def text(data: Bytes) -> str:
    return str(data, "utf-8", "replace")


def check_size(size: int) -> None:
    if size > MAX_RECORD:
        raise Damage(f"a record of {size:,} bytes is over the limit of {MAX_RECORD:,}")


def unpacked_pieces(packed: IO[bytes], codec: str) -> Iterator[bytes]:
    """A stream that is cut short gives what it holds."""
    if codec not in _CODECS:
        raise Damage(f"the compression {codec[:20]!r} is unknown")
    try:
        with _CODECS[codec].open(packed, "rb") as stream:
            while piece := stream.read1(_PIECE):
                yield piece
    except EOFError:
        return
    except (OSError, RuntimeError, zstd.ZstdError):
        raise Damage(f"its {codec} data is corrupt") from None


def unpack(packed: Bytes, codec: str, size: int | None = None) -> bytes:
    """Memory grows with what really comes out, and never past the `size` that the file declares."""
    check_size(size or 0)
    if codec == "zstd" and size:  # A sound chunk is one frame, which one call unpacks.
        with suppress(zstd.ZstdError):
            whole: bytes = (stream := zstd.ZstdDecompressor()).decompress(packed, size + 1)
            if stream.eof and len(whole) == size and not stream.unused_data:
                return whole
    pieces, total = [], 0
    for piece in unpacked_pieces(io.BytesIO(packed), codec):
        pieces.append(piece)
        total += len(piece)
        check_size(total)
        if size is not None and total > size:
            raise Damage("a chunk is larger than it says")
    return b"".join(pieces)
