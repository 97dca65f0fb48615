"""A trajectory as people save it: TUM's eight columns, or a table whose header names its columns."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array
from trn_nav.simulation.mission.course import PathSamples
from trn_nav.simulation.mission.datum import Datum
from trn_nav.text import read_text

_MOST_BYTES = 1 << 28
_TUM = ["time", "x", "y", "z", "qx", "qy", "qz", "qw"]
# What a column may be called, once it is in lower case and has lost its unit and its punctuation.
_NAMES = {
    "time": "t|time|times?tamp|stamp|secs?|seconds|elapsed",
    "x": "(p|t|pos|position|.*poseposition|prsr)?x|e|east|easting",
    "y": "(p|t|pos|position|.*poseposition|prsr)?y|n|north|northing",
    "z": "(p|t|pos|position|.*poseposition|prsr)?z|u|up",
    **{f"q{axis}": f"(q|quat|quaternion|.*orientation|qrs){axis}" for axis in "xyzw"},
    "latitude": "lat|latitude",
    "longitude": "lon|long|longitude",
    "height": "h|height|alt|altitude",
    **{angle: angle for angle in ("roll", "pitch", "yaw")},
}
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "m": 1.0, "km": 1e3, "ft": 0.3048}
_UNITS |= {"sec": 1.0, "deg": 1.0, "rad": 180.0 / np.pi}
_UNIT = re.compile(rf"(?<=.)[\s_(\[/]+({'|'.join(_UNITS)})[)\]]?$")
_COLUMNS = "Give the columns `time x y z qx qy qz qw`, or name them in a header."


def read_path(path: Path, datum: Datum) -> PathSamples:
    try:
        columns, units = _table(read_text(path, _MOST_BYTES))
        return _samples(columns, units, datum)
    except ValueError as error:
        raise InputError(f"trajectory.file {path} {error}") from None
    except InputError as error:
        raise InputError(f"trajectory.file: {error}") from None


def _table(text: str) -> tuple[dict[str, Array], dict[str, str]]:
    """The columns that are known, and the units that the header states."""
    lines = [(k, line.strip()) for k, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;")]
    data = [(k, line) for k, line in lines if re.match(r"""["']?[-+]?[.,]?\d""", line)]
    if len(data) < 2:
        raise ValueError(f"has fewer than two rows of numbers. {_COLUMNS}")
    first = data[0][1]
    mark = next((mark for mark in ";\t" if mark in first), "," if _has_commas_between(first) else None)
    rows = [(k, _cells(line.partition("#")[0], mark)) for k, line in data]
    width = len(rows[0][1])
    headers = [_header(line, mark) for k, line in lines if k < data[0][0]]
    named = next((each for each in reversed(headers) if sum(bool(name) for name, _ in each) >= 3), None)
    if named is None and width not in (4, 8):
        raise ValueError(f"has {width} columns and no header that names them. {_COLUMNS}")
    named = named or [(name, "") for name in _TUM[:width]]
    places = {name: k for k, (name, _) in reversed(list(enumerate(named))) if name}
    values = np.empty((len(rows), len(places)))
    for row, (number, cells) in zip(values, rows, strict=True):
        try:
            row[:] = [float(cells[k].replace(",", ".")) for k in places.values()]
        except (ValueError, IndexError):
            row[:] = np.nan
        if not np.isfinite(row).all():
            raise ValueError(f"lacks a number at line {number}. Mend or remove that line.")
    return dict(zip(places, values.T, strict=True)), {name: named[k][1] for name, k in places.items()}


def _has_commas_between(line: str) -> bool:
    """As against decimal commas, in columns that spaces part."""
    return "," in line and not re.search(r"\d +[-+]?\d", line)


def _cells(line: str, mark: str | None) -> list[str]:
    return [cell.strip(" \"'") for cell in line.strip().rstrip(mark).split(mark)]


def _header(line: str, mark: str | None) -> list[tuple[str, str]]:
    """Each column's name, empty if it is not known, and its unit."""
    line = re.sub(r"\s+(?=[(\[])", "", line.lower().lstrip("#%/ "))
    columns = []
    for cell in _cells(line, mark if mark and mark in line else "," if "," in line else None):
        unit = _UNIT.search(cell)
        bare = re.sub(r"[(\[].*|[^a-z]", "", cell[: unit.start()] if unit else cell)
        name = next((name for name, pattern in _NAMES.items() if re.fullmatch(pattern, bare)), "")
        columns.append((name, unit[1] if unit else ""))
    return columns


def _samples(columns: dict[str, Array], units: dict[str, str], datum: Datum) -> PathSamples:
    def stack(*names: str) -> Array | None:
        if not all(name in columns for name in names):
            return None
        return np.column_stack([columns[name] * _UNITS.get(units[name], 1.0) for name in names])

    if "time" not in columns:
        raise ValueError(f"has no column of time. {_COLUMNS}")
    times, first = np.unique(columns["time"], return_index=True)  # A logger may repeat a row, or swap two.
    if len(times) < 2:
        raise ValueError("has the same time in every row. Save the times with more digits.")
    # A date since 1970 shows its unit by its size.
    dated = next((unit for unit in ("ns", "us", "ms") if 1e8 < times[0] * _UNITS[unit] < 1e10), "s")
    times = (times - times[0]) * _UNITS[units["time"] or dated]

    positions, axes = stack("x", "y", "z"), Rotation.identity()
    if positions is None and "latitude" not in columns:
        positions = stack("x", "y", "height")
    if positions is None:
        if (places := stack("latitude", "longitude", "height")) is None:
            raise ValueError("has neither `x y z` nor `latitude longitude height`. Name them in its header.")
        if np.abs(places[:, 0]).max() > 90.0:
            raise ValueError("has a latitude beyond 90 deg. Check the order of its columns.")
        positions, axes = datum.from_geodetic(*places.T)

    attitudes = None
    if (q := stack("qx", "qy", "qz", "qw")) is not None:
        if (worst := np.abs(np.linalg.norm(q, axis=1) - 1.0).max()) > 0.02:
            raise ValueError(f"has a quaternion whose length is {worst:.2g} from 1. {_COLUMNS}")
        attitudes = axes * Rotation.from_quat(q)
    elif (angles := stack("roll", "pitch", "yaw")) is not None:
        if not units["yaw"] and 0.0 < np.abs(angles).max() <= 2 * np.pi:
            raise ValueError("has angles that may be in deg or rad. Name them as `roll_deg` or `roll_rad`.")
        attitudes = axes * Rotation.from_euler("xyz", angles, degrees=True)
    elif part := [name for name in columns if name[0] == "q" or name in ("roll", "pitch", "yaw")]:
        raise ValueError(f"has `{part[0]}` but no whole attitude. Give `qx qy qz qw` or `roll pitch yaw`.")
    return PathSamples(times, positions[first], None if attitudes is None else attitudes[first])
