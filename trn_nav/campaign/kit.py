"""What goes beside a mission's bag: its maps, and the config with which `replay` and `up` fly it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from trn_nav.campaign.plan import Plan
from trn_nav.config.files import FORMAT_VERSION
from trn_nav.config.loading import flatten
from trn_nav.errors import InputError
from trn_nav.reports.folder import writing
from trn_nav.simulation.mission.charting import MARK
from trn_nav.simulation.mission.mission import map_path

_HEADING = "# Written by trn-nav simulate"
_SEARCHED = 1 << 16  # bytes at each end of a file, for the mark that makes it ours


def config_beside(bag: Path) -> Path:
    return _beside(bag, "config.yaml")


@contextmanager
def kit_beside(bag: Path, plan: Plan, seed: int) -> Iterator[None]:
    """Write the bag inside this block. The kit appears only if that ends well, and replaces only a kit."""
    assert plan.mission is not None
    count, config = len(plan.mission.spec.ground.maps), config_beside(bag)
    maps = [_beside(bag, f"map{f'_{k + 1}' if count > 1 else ''}.tif") for k in range(count)]
    with writing(config):
        for path in (config, *maps):
            if os.path.lexists(path) and not _is_own(path):
                raise InputError(
                    f"{path} exists, and trn-nav simulate did not write it. Choose another --out, or move it."
                )
        drawn = flatten(plan.started(plan.config, seed))
        values = {"format_version": FORMAT_VERSION} | {key: drawn[key] for key in plan.flight(seed).settings}
        if maps:
            values["map.path"] = map_path([path.name for path in maps])
        heading = f"{_HEADING}, for seed {seed}. The start is off by an error drawn for that seed.\n"
        config.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".trn_nav_partial_", dir=config.parent) as draft:
            text = yaml.safe_dump(values, default_flow_style=None, sort_keys=False, width=110)
            Path(draft, config.name).write_text(heading + text)
            plan.mission.survey(seed, [Path(draft, path.name) for path in maps])
            yield
            for path in (*maps, config):
                Path(draft, path.name).replace(path)


def _beside(bag: Path, ending: str) -> Path:
    bag = bag if bag.name not in ("", "..") else bag.resolve()
    return bag.parent / f"{bag.name}_{ending}"


def _is_own(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(_SEARCHED)
        file.seek(max(path.stat().st_size - _SEARCHED, 0))
        return head.startswith(_HEADING.encode()) if path.suffix == ".yaml" else MARK in head + file.read()
