"""The files of a recording, in order, and the reader for each."""

import os
import re
import shutil
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path, PurePath

from trn_nav.bags import mcap_file, ros1_file, sqlite_file
from trn_nav.bags.storage import MAX_RECORD, ZSTD_MAGIC, Damage, Storage, unpacked_pieces
from trn_nav.config.files import parse_yaml
from trn_nav.errors import InputError
from trn_nav.text import read_text

FORMATS = "a rosbag2 folder, or a .mcap, .db3 or ROS 1 .bag file"
MAX_METADATA = 4 << 20  # bytes
MAX_SWELLING = 1000  # how many times its size a compressed file may unpack to, beyond MAX_RECORD
_NAME = re.compile(r"(?!\.)(.*?)(?:_(\d+))?\.(mcap|db3|bag)(\.zstd|\.zst|\.active)?", re.I | re.S)
_DATE = re.compile(r"\d{4}(-\d\d){5}$")
_READERS: dict[bytes, Callable[[Path], Storage]] = {
    mcap_file.MAGIC: mcap_file.McapFile,
    ros1_file.MAGIC: ros1_file.Ros1File,
    sqlite_file.MAGIC: sqlite_file.open_sqlite,
}


def find_parts(path: Path) -> list[Path]:
    """metadata.yaml is asked only which files belong. Without a sound one, their names tell."""
    if not os.path.exists(path):
        raise InputError(f"There is no bag at {path}. Give {FORMATS}.")
    folder = path.parent if path.name == "metadata.yaml" else path
    if not folder.is_dir():
        return [path]
    if any(map(os.path.exists, listed := listed_parts(folder))):
        return listed
    names = [match for name in sorted(os.listdir(folder)) if (match := _NAME.fullmatch(name))]
    if not names:
        raise InputError(f"{folder} is not a bag. Give {FORMATS}.")
    if not _one_recording(names):
        listing = ", ".join(match[0] for match in names)
        raise InputError(f"{folder} holds several recordings: {listing}. Give one of them.")
    # A recorder that dies while it compresses a part leaves both. The plain one sorts first, and is whole.
    by_number = {int(match[2] or -1): match[0] for match in reversed(names)}
    return [folder / name for _, name in sorted(by_number.items())]


def _one_recording(names: list[re.Match[str]]) -> bool:
    """`rosbag record --split` dates each part anew, so there a later date must have a higher number."""
    if len({(match[1], match[3]) for match in names}) == 1:
        return True
    if len({(_DATE.sub("", match[1]), match[3]) for match in names}) > 1 or not all(m[2] for m in names):
        return False
    numbers = [number for _, number in sorted({(match[1], int(match[2])) for match in names})]
    return numbers == sorted(set(numbers))


def listed_parts(folder: Path) -> list[Path]:
    """The files that the folder's metadata.yaml names; none if that is missing, broken or too large."""
    if not (folder / "metadata.yaml").is_file():
        return []
    try:
        return [folder / name for name in _listed(read_text(folder / "metadata.yaml", MAX_METADATA))]
    except InputError:
        return []


@lru_cache(1)  # A replay asks more than once, and YAML is slow.
def _listed(metadata: str) -> tuple[str, ...]:
    match parse_yaml(metadata, "metadata.yaml"):
        case {"rosbag2_bagfile_information": {"relative_file_paths": list(names)}}:
            if all(isinstance(name, str) and name.isprintable() for name in names):
                return tuple(dict.fromkeys(PurePath(name).name for name in names))
    return ()


def open_part(path: Path, scratch: Callable[[], Path]) -> Storage:
    """The first bytes tell the format. `scratch` gives a new folder, for what must be unpacked or mended.

    Raises Damage, worded to follow the file's name, if there is nothing to read.
    """
    if not path.is_file():
        raise Damage("is not a file" if path.exists() else "is missing")
    log = path.with_name(f"{path.name}-wal")
    try:
        if _first_bytes(path).startswith(ZSTD_MAGIC):
            path = _unpacked(path, scratch())
        elif os.path.isfile(log) and log.stat().st_size:  # the recorder died with its newest messages there
            folder = scratch()
            shutil.copyfile(log, folder / log.name)
            sqlite_file.merge_log(path := shutil.copyfile(path, folder / path.name))
    except PermissionError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot make a working copy of {path}: {error.strerror}. Set TMPDIR to a folder with room."
        ) from None
    head = _first_bytes(path)
    for magic, reader in _READERS.items():
        if head.startswith(magic):
            return reader(path)
    raise Damage("is not a bag" if head else "is empty")


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _unpacked(path: Path, folder: Path) -> Path:
    """As much as can be unpacked. The copy's reader notices if that is not all."""
    copy, limit = folder / "unpacked", max(MAX_RECORD, MAX_SWELLING * path.stat().st_size)
    with path.open("rb") as packed, copy.open("wb") as plain:
        try:
            for piece in unpacked_pieces(packed, "zstd"):
                plain.write(piece)
                if plain.tell() > limit:
                    raise InputError(
                        f"{path} unpacks to over {MAX_SWELLING} times its size, which is the limit. "
                        "If it is sound, unpack it with `zstd -d` and give the result."
                    )
        except Damage:
            plain.truncate(max(plain.tell() - 1, 0))  # so that even a copy of full length counts as damaged
    return copy
