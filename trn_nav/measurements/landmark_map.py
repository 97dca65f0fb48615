"""The surveyed landmarks, from a CSV file as people and spreadsheets save it."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trn_nav.config.text import read_text
from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array

MAX_BYTES, MAX_LANDMARKS = 16 << 20, 100_000
_COLUMNS = ("id", "x", "y", "z")
_LAYOUT = "Each line must be id,x,y,z in metres, such as 7,1.5,-2.0,0.25."
_FURTHEST = 1e9  # m
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


@dataclass(frozen=True, slots=True, eq=False)
class LandmarkMap:
    ids: Array  # (m,) int64; -1 where the file's id is a name and no number
    positions: Array  # (m, 3) in the world
    spacing: float  # m between the closest two; infinite if there is only one


def read_landmarks(path: str | Path) -> LandmarkMap:
    from scipy.spatial import KDTree  # slow to import, and only landmarks need it

    rows, delimiter = _table(Path(path))
    first_lines: dict[str, int] = {}
    positions = []
    for line, (name, *cells) in rows:
        if first_lines.setdefault(name, line) != line:
            raise InputError(
                f"{path}, line {line}: the id {name!r} is on line {first_lines[name]} too. Keep one."
            )
        positions.append([_coordinate(cell, delimiter, f"{path}, line {line}") for cell in cells])
    if not 0 < len(positions) <= MAX_LANDMARKS:
        raise InputError(
            f"{path} has {len(positions):,} landmarks, and must have 1 to {MAX_LANDMARKS:,}. {_LAYOUT}"
        )
    points = np.array(positions)
    distances = KDTree(points).query(points, k=2)[0][:, 1]
    if distances.min() == 0.0:
        line = rows[int(distances.argmin())][0]
        raise InputError(f"{path}, line {line}: another landmark stands at the same place. Keep one.")
    ids = [
        int(name.partition(".")[0]) if re.fullmatch(r"[0-9]{1,18}(\.0*)?", name) else -1
        for name in first_lines
    ]
    return LandmarkMap(np.array(ids, np.int64), points, float(distances.min()))


def _table(path: Path) -> tuple[list[tuple[int, list[str]]], str]:
    """Line numbers with their id, x, y and z, and the delimiter. Lines above a header are a title."""
    lines = read_text(path, MAX_BYTES).split("\n")
    numbered = [
        (n, text) for n, text in enumerate(lines, 1) if text.strip(" \t,;\"'") and text.lstrip()[0] != "#"
    ]
    delimiter = max(";\t,|", key=lambda mark: sum(text.count(mark) >= 3 for _, text in numbered))
    try:
        rows = [
            (n, next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))) for n, text in numbered
        ]
    except csv.Error as error:
        raise InputError(f"{path} is not CSV: {error}. {_LAYOUT}") from None
    columns = list(range(4))
    for at, (_, cells) in enumerate(rows):
        names = [re.sub(r"[\s_]*[(\[]?m[)\]]?$", "", cell.strip().lower()) for cell in cells]
        if set(_COLUMNS) <= set(names):
            columns, rows = [names.index(name) for name in _COLUMNS], rows[at + 1 :]
            width = len(cells)
            break
    else:
        width = 4
    for line, cells in rows:
        if len(cells) <= max(columns) or any(cell.strip() for cell in cells[width:]):
            raise InputError(f"{path}, line {line} has {len(cells)} columns, not {width}. {_LAYOUT}")
    return [(line, [cells[column].strip() for column in columns]) for line, cells in rows], delimiter


def _coordinate(cell: str, delimiter: str, where: str) -> float:
    """A decimal comma is taken where commas do not part the columns."""
    text = cell.replace("\N{MINUS SIGN}", "-")
    text = text if delimiter == "," else text.replace(",", ".")
    if not _NUMBER.fullmatch(text) or not math.fabs(float(text)) < _FURTHEST:
        raise InputError(f"{where}: {cell[:40]!r} is not a coordinate. {_LAYOUT}")
    return float(text)
