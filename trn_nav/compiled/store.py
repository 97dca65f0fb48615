"""Machine code on disk: a file for each kernel and signature, named by fingerprints and so never stale."""

import fcntl
import os
import pickle
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from trn_nav.compiled.fingerprint import platform
from trn_nav.compiled.machine_code import MachineCode

_KEPT = 12  # files of one kernel: its signatures, in a few versions and environments


class Key(NamedTuple):
    kernel: str
    code: str  # this and the next are fingerprints
    signature: str

    @property
    def file(self) -> str:
        return f"{self.kernel}-{self.code}-{self.signature}-{platform()}.kernel"


class Claimed(BaseException):
    """Another process is compiling the kernel whose Key this holds. It is no error, for a stage to catch."""


def read(key: Key) -> MachineCode | None:
    """None if it is missing or damaged."""
    for folder in _folders():
        with suppress(OSError):
            data = (folder / key.file).read_bytes()
            if data[4:] and data[:4] == _checksum(data[4:]):
                return MachineCode(*pickle.loads(data[4:]))
    return None


def write(key: Key, code: MachineCode) -> None:
    """If it cannot be written, the next process compiles it again."""
    if not code.portable or not (folder := writable_folder()):
        return
    data, draft = pickle.dumps(tuple(code)), folder / f"{key.kernel}-{os.getpid()}.draft"
    with suppress(OSError):
        draft.write_bytes(_checksum(data) + data)
        draft.replace(folder / key.file)
        for old in sorted(folder.glob(f"{key.kernel}-*"), key=os.path.getmtime)[:-_KEPT]:
            old.unlink()


@contextmanager
def claim(key: Key, wait: bool = True) -> Iterator[None]:
    """One process at a time compiles a kernel. Another waits, or else gets `Claimed`."""
    with ExitStack() as stack:
        if folder := writable_folder():
            try:
                lock = stack.enter_context((folder / f"{key.kernel}.lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                raise Claimed(key) from None
            except OSError:
                pass  # With no locks, both compile it.
        yield


def files() -> set[Path]:
    return {path for folder in _folders() for path in folder.glob("*.kernel")}


@cache
def writable_folder() -> Path | None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


@cache
def _folders() -> list[Path]:
    """As Numba has it: the one that the user names, or else in the package, or else in the user's cache."""
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(named) / "trn_nav"]
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).parents[1] / "__pycache__" / "kernels", Path(users) / "trn_nav" / "kernels"]


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")
