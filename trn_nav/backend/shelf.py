"""The keyframes' points, in a temporary file so that memory stays flat however long the run."""

import os
import weakref
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from trn_nav.geometry import Array

Shelved = Callable[[], Array]  # gives the points back


class Shelf:
    """The file goes when nothing that was put there is held any more."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._size = 0

    def put(self, points: Array) -> Shelved:
        """(n, 3) float32. Where the disk has no room for them, they stay in memory."""
        data, at = points.tobytes(), self._size
        try:
            if os.pwrite(self._descriptor(), data, at) == len(data):
                self._size += len(data)
                return partial(self._read, at, len(data))
        except OSError:
            pass
        return partial(_points, data)

    def _read(self, at: int, size: int) -> Array:
        return _points(os.pread(self._descriptor(), size, at))

    def _descriptor(self) -> int:
        if self._file is None:
            self._file = TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file.fileno()


def _points(data: bytes) -> Array:
    return np.frombuffer(data, np.float32).reshape(-1, 3)
