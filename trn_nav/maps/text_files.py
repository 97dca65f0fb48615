"""What the readers of meshes and clouds share: lines, numbers, headers, faces, and the cause of a refusal."""

import codecs
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.text import read_text

LARGEST_FILE = 2 << 30  # bytes
NO_TRIANGLES = np.zeros((0, 3), np.int64)
_BLOCK = 100_000  # lines
_WINDOWS_NAN = re.compile(r"-?nan\(\w+\)|-?1\.#[A-Z]+\d*")


class Unreadable(Exception):
    """Its text follows "The map cannot be read:"."""


def wrong_count(found: int, declared: int, things: str) -> Unreadable:
    fault = "cut short or damaged" if found < declared else "damaged"
    return Unreadable(f"it is {fault}, with {found:,} {things} where its header declares {declared:,}")


def read_lines(path: Path) -> list[str]:
    """In any encoding and with any line ends. DOS ended a file with Ctrl-Z."""
    return read_text(path, LARGEST_FILE).rstrip("\x1a").replace("\N{MINUS SIGN}", "-").split("\n")


def split_header(path: Path, last: str) -> tuple[list[list[str]], bytes | list[str]]:
    """The words of each line up to the one that starts with `last`, and the rest: bytes, or lines of text."""
    data = path.read_bytes()
    end = re.search(rb"(?i)(\r\n|\r|\n)[ \t]*%b\b[^\r\n]*" % last.encode(), data)
    if end and re.search(rb"(?i)(^|[\r\n])\s*(format|data)\s+binary", data[: end.end()]):
        lines = re.split(r"\r\n?|\n", data[: end.end()].removeprefix(codecs.BOM_UTF8).decode("latin-1"))
        # The data may begin with a line feed, so the header's last line ends as the one before it does.
        start = end.end() + (2 if end[1] == data[end.end() : end.end() + 2] == b"\r\n" else 1)
        return [words for line in lines if (words := line.split())], data[start:]
    lines = read_lines(path)
    for number, line in enumerate(lines, 1):
        if line.lower().split()[:1] == [last]:
            return [words for line in lines[:number] if (words := line.split())], lines[number:]
    raise Unreadable(f"its header has no {last} line, so it is damaged or not what its name says")


def numbers(lines: Sequence[str]) -> Array:
    """All the words of these lines. A comma is a decimal point, as exporters write it in some locales."""
    blocks = [np.zeros(0)]
    for first in range(0, len(lines), _BLOCK):
        block = lines[first : first + _BLOCK]
        try:
            blocks.append(np.array(" ".join(block).replace(",", ".").split(), float))
        except ValueError:
            blocks.append(np.array([value for line in block for value in _numbers_of(line)]))
    return np.concatenate(blocks)


def _numbers_of(line: str) -> list[float]:
    try:
        return [
            float(word) for word in _WINDOWS_NAN.sub("nan", line).partition("#")[0].replace(",", ".").split()
        ]
    except ValueError:
        raise Unreadable(f"it has {line.strip()[:80]!r} where numbers with spaces between belong") from None


def points_of(rows: Sequence[str]) -> Array:
    """The first three numbers of each row."""
    triples = [row.split()[:3] for row in rows]
    if short := [row for row, words in zip(rows, triples, strict=True) if len(words) < 3]:
        raise Unreadable(
            f"it is cut short or damaged, with {short[0].strip()[:80]!r} where x, y and z belong"
        )
    return numbers([" ".join(words) for words in triples]).reshape(-1, 3)


def triangles_of(faces: Iterable[Sequence[int]]) -> Array:
    """Each polygon as a fan."""
    fans = [(face[0], face[k - 1], face[k]) for face in faces for k in range(2, len(face))]
    return np.array(fans, np.int64).reshape(-1, 3)


def is_esri_grid(path: Path) -> bool:
    """Such a grid is often saved as .txt, like a table of points."""
    with path.open("rb") as file:
        return file.read(64).lstrip().lower().startswith((b"ncols", b"nrows"))
