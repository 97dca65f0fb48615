"""Where a campaign keeps the maps that it surveys, so that ground which does not change is surveyed once."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from trn_nav.simulation.mission.mission import Mission

PREFIX = "trn_nav_maps_"
_OWN: dict[str, TemporaryDirectory[str]] = {}  # by the campaign's folder


@contextmanager
def surveyed(mission: Mission, seed: int, scratch: str) -> Iterator[list[str]]:
    """The paths of a run's maps. `scratch` is the campaign's folder, which another host does not see."""
    home = Path(scratch if os.path.isdir(scratch) else _own_folder(scratch))
    names = [f"map_{k + 1}.tif" for k in range(len(mission.spec.ground.maps))]
    if scratch and mission.spec.ground.seed != "each":
        if not all((home / name).exists() for name in names):
            with TemporaryDirectory(dir=home) as draft:
                mission.survey(seed, [Path(draft, name) for name in names])
                for name in names:
                    Path(draft, name).replace(home / name)
        yield [str(home / name) for name in names]
        return
    with TemporaryDirectory(dir=home) as folder:
        mission.survey(seed, [Path(folder, name) for name in names])
        yield [str(Path(folder, name)) for name in names]


def release(scratch: str) -> None:
    """Remove what this process surveyed for a campaign. What is never released goes when the process ends."""
    if folder := _OWN.pop(scratch, None):
        folder.cleanup()


def _own_folder(scratch: str) -> str:
    return (_OWN.get(scratch) or _OWN.setdefault(scratch, TemporaryDirectory(prefix=PREFIX))).name
