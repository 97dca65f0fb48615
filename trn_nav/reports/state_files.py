"""A run's states as a CSV file and a TUM file."""

import shutil
from array import array
from bisect import bisect_left
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

import numpy as np

from trn_nav.geometry.geodesy import Site
from trn_nav.geometry.rotations import Array
from trn_nav.outputs.globe import site_of
from trn_nav.records import NavState, Origin
from trn_nav.reports.history import POSITION, STATE_COLUMNS, TUM_POSE, XY_COVARIANCE, state_row, tum_time

GEODETIC_COLUMNS = "latitude,longitude,height"
_REST = ",".join(["%.6f"] * 3 + ["%.6g"] * 15)
_GEODETIC = "%.11f,%.11f,%.6f"  # to a micrometre, as the positions
_BATCH = 20_000  # rows


class StateFiles(ExitStack):
    """Use it in a `with`: `add` each state, then `finish`.

    The first fix may give the origin long after the first rows, so `finish` adds the geodetic columns.
    """

    def __init__(self, csv: Path, tum: Path, site: Site | None = None) -> None:
        """`site` is `world.origin`. Without it, each run may be tied to one of its own."""
        super().__init__()
        self._path, self._given = csv, site
        self._csv, self._tum = (self.enter_context(path.open("w")) for path in (csv, tum))
        self._csv.write(STATE_COLUMNS + "\n")
        self._worlds: list[tuple[Site | None, int]] = []  # each earlier world frame's origin and rows
        self._stamps = array("q")  # of the rows in the present one
        self._origins: list[Origin] = []  # given since it began
        self._run_begins = 0  # in the TUM file

    @property
    def site(self) -> Site | None:
        """The origin of the present world frame."""
        return self._given or (site_of(self._origins[0]) if self._origins else None)

    def add(self, state: NavState) -> Array:
        """Returns its row, in the columns of `history`."""
        row = state_row(state)
        values = tuple(row.tolist())
        line = f"{tum_time(state.stamp)} {TUM_POSE % values[1:8]}"
        self._tum.write(line + "\n")
        self._csv.write(f"{line.replace(' ', ',')},{_REST % values[8:XY_COVARIANCE]}\n")
        self._stamps.append(state.stamp)
        return row

    def tie(self, origin: Origin) -> None:
        """Give the present world frame its origin, for the rows so far and those to come."""
        self._origins.append(origin)

    def begin_run(self) -> None:
        """The clock has jumped, and the next row begins a run in a world frame of its own."""
        self._run_begins = self._tum.tell()
        self._part(len(self._stamps), [])

    def begin_world(self, stamp: int) -> None:
        """The rows from this stamp on are in a new world frame, as after a reset."""
        early = [origin for origin in self._origins if origin.stamp >= stamp]
        self._part(bisect_left(self._stamps, stamp), early)

    def copy_last_run(self, path: Path) -> None:
        """Write its lines of the TUM file."""
        self._tum.flush()
        with open(self._tum.name, "rb") as whole, path.open("wb") as part:
            whole.seek(self._run_begins)
            shutil.copyfileobj(whole, part)

    @property
    def worlds(self) -> list[tuple[Site | None, int]]:
        """Each world frame's origin, and its number of rows."""
        return [*self._worlds, (self.site, len(self._stamps))]

    def finish(self, like: "StateFiles | None" = None) -> None:
        """Close both files. If any world frame has an origin, the rows of one that has none get NaN.

        `like` holds the same rows, and knows their world frames.
        """
        self.close()
        worlds = (like or self).worlds
        if not any(site for site, _ in worlds):
            return
        plain = self._path.rename(self._path.with_suffix(".plain"))
        with plain.open() as source, self._path.open("w") as target:
            target.write(f"{next(source).rstrip()},{GEODETIC_COLUMNS}\n")
            for site, length in worlds:
                rows = islice(source, length)
                while lines := [line.rstrip() for line in islice(rows, _BATCH)]:
                    positions = np.array([line.split(",", POSITION.stop)[POSITION] for line in lines], float)
                    places = site.geodetic(positions) if site else np.full_like(positions, np.nan)
                    for line, place in zip(lines, places.tolist(), strict=True):
                        target.write(f"{line},{_GEODETIC % tuple(place)}\n")
        plain.unlink()

    def _part(self, length: int, early: list[Origin]) -> None:
        """End the present world frame after so many rows. The `early` origins are the next one's."""
        if length:
            self._origins = [origin for origin in self._origins if origin not in early]
            self._worlds.append((self.site, length))
            self._origins = early
            del self._stamps[:length]
