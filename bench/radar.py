"""Replay a hand-held radar's walk, which ends where it began, and print how far from there the estimate ends.

The bag is Christopher Doer's (KIT), from the `reve` project. The preset gives only its mount and clock.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from harness import run_command

from trn_nav.config.loading import load_config
from trn_nav.geometry.rotations import Array
from trn_nav.replay import replay
from trn_nav.reports.wording import input_lines


class Walk(NamedTuple):
    length: float  # m
    gap: Array  # (3,) m, the last position less the first
    sigma: Array  # (3,) m, of the last position
    summary: dict[str, Any]


def walk(data: Path, out: Path) -> Walk:
    summary = replay(data / "radar" / "ti_mmwave.bag", out, load_config("ti_mmwave", ()))
    first, last = np.loadtxt(out / "trajectory.tum")[[0, -1], 1:4]
    path = summary["trajectory"]
    return Walk(path["length"], last - first, np.array(path["final_position_sigma"]), summary)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds radar/")
    with tempfile.TemporaryDirectory() as scratch:
        result = walk(parser.parse_args().data, Path(scratch) / "out")
    print(f"path {result.length:.1f} m; ends {np.hypot(*result.gap[:2]):.2f} m from its start horizontally")
    print(f"end less start {result.gap.round(2)} m, sigma {result.sigma.round(2)} m")
    print(*input_lines(result.summary["inputs"]), sep="\n")


if __name__ == "__main__":
    run_command(main)
