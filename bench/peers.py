"""Run trn-nav, RKO-LIO and KISS-ICP at their defaults on the same bags, and print errors and times."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from recordings import Recording, prepare

from trn_nav.errors import InputError
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array

US = "trn-nav"
NOT_ESTIMATOR = "decoding"  # every other stage counts, the pose graph included
METHOD = """
error      RMS distance of the body from the truth after rigid alignment
per scan   all time in the estimator (IMU, deskewing, registration, map) over the bag's scans;
           bag reading, cloud decoding and output are left out for all three
command    wall time of the whole command, from start-up to its last file (for trn-nav, the report)
x ours     that figure over trn-nav's: above 1, trn-nav is the better
Each figure is the median of {repeats} run(s), taken in turn on {cores} cores."""


class Failure(Exception):
    """A system gave no path."""


class Run(NamedTuple):
    path: Array  # TUM rows of the body
    estimator_seconds: float
    wall_seconds: float


def launch(command: list[str | Path], folder: Path) -> float:
    """Run a command in a folder, and return its wall time."""
    begin = time.perf_counter()
    done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False)
    if done.returncode:
        raise Failure(f"exit status {done.returncode}\n{done.stdout.decode(errors='replace')[-1000:]}")
    return time.perf_counter() - begin


def run_ours(recording: Recording, folder: Path) -> Run:
    preset = ["--config", recording.preset] if recording.preset else []
    wall = launch(
        [Path(sys.executable).with_name(US), "replay", recording.bag, *preset, "--out", "out"], folder
    )
    stages = json.loads((folder / "out" / "summary.json").read_text())["timings"]["stage_seconds"]
    path = np.loadtxt(folder / "out" / "trajectory.tum", ndmin=2)
    return Run(path, sum(seconds for name, seconds in stages.items() if name != NOT_ESTIMATOR), wall)


def run_peer(python: Path, peer: str, recording: Recording, folder: Path) -> Run:
    """Both peers give the lidar's pose at the end of each sweep. RKO-LIO reads the mounts from /tf_static."""
    wall = launch([python, Path(__file__).resolve().with_name("stopwatch.py"), peer, recording.bag], folder)
    file = next(folder.glob("results/*/*_tum.txt"), None)
    if file is None or not file.stat().st_size:
        raise Failure("it wrote no poses")
    rows = np.loadtxt(file, ndmin=2)
    if peer == "kiss-icp":  # It stamps poses with the recorder's clock.
        if len(rows) != len(recording.sweep_ends):
            raise Failure(f"its {len(rows)} poses cannot be paired with {len(recording.sweep_ends)} scans")
        rows[:, 0] = recording.sweep_ends
    lidar_from_body = recording.lidar.inverse()
    rows[:, 1:] = [(Pose.from_vector(row) @ lidar_from_body).to_vector() for row in rows[:, 1:]]
    return Run(rows, float((folder / "seconds.txt").read_text()), wall)


def measure(recording: Recording, python: Path, repeats: int, scratch: Path) -> dict[str, Array]:
    """For each system that ran: error in m, ms per scan and wall seconds. NaN stands for no truth."""
    systems = {US: run_ours} | {peer: partial(run_peer, python, peer) for peer in ("rko-lio", "kiss-icp")}
    figures: dict[str, list[list[float | None]]] = {name: [] for name in systems}
    # An extra first run, left out below, compiles our kernels and brings the bag into the disk cache.
    for name in [US, *repeats * list(systems)]:
        if name not in figures:
            continue
        try:
            run = systems[name](recording, Path(tempfile.mkdtemp(dir=scratch)))
        except Failure as failure:
            print(f"{name} failed on {recording.bag.name}: {failure}", file=sys.stderr)
            del figures[name]
            continue
        per_scan = 1e3 * run.estimator_seconds / len(recording.sweep_ends)
        figures[name].append([recording.error(run.path), per_scan, run.wall_seconds])
    return {name: np.median(np.array(rows[-repeats:], float), axis=0) for name, rows in figures.items()}


def table(figures: dict[str, Array]) -> str:
    lines = [" " * 10 + "".join(f"{h:>14}{'x ours':>8}" for h in ("error, m", "per scan, ms", "command, s"))]
    for name, values in figures.items():
        ratios = values / figures.get(US, np.nan)
        cells = (
            f"{v:14.{digits}f} {r:7.{2 if r < 100 else 0}f}"
            for v, r, digits in zip(values, ratios, (4, 1, 1), strict=True)
        )
        lines.append(f"{name:10}" + "".join(cells).replace("nan", "  -"))
    return "\n".join(lines)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "bags",
        nargs="*",
        help="kitti, a scenario's name or a rosbag2 folder (default: kitti, given --data; both hand-held)",
    )
    parser.add_argument("--peers-python", type=Path, required=True, help="a Python with requirements.txt")
    parser.add_argument("--data", type=Path, help="the folder of real recordings")
    parser.add_argument("--seed", type=int, default=0, help="of the scenarios")
    parser.add_argument(
        "--repeats", type=int, default=1, help="runs of each system, of which the median counts"
    )
    args = parser.parse_args()
    if not args.peers_python.is_file():
        parser.error(f"{args.peers_python} does not exist; `make bench` installs the peers")
    if args.repeats < 1:
        parser.error("--repeats must be 1 or more")

    we_failed = False
    for name in args.bags or [*(["kitti"] if args.data else []), "handheld", "handheld_moving"]:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                recording = prepare(name, args.data, args.seed, Path(scratch))
            except InputError as error:
                parser.error(str(error))
            print(f"\n{name}: {len(recording.sweep_ends)} scans", flush=True)
            figures = measure(recording, args.peers_python.absolute(), args.repeats, Path(scratch))
        print(table(figures), flush=True)
        we_failed |= US not in figures
    print(METHOD.format(repeats=args.repeats, cores=os.cpu_count()))
    return int(we_failed)


if __name__ == "__main__":
    sys.exit(main())
