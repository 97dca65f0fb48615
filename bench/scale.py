"""What a start costs, and how time and memory grow with a bag's length, a scan's points and an hour.

    python bench/scale.py [--seconds 15] [--minutes 60] [--release FOLDER] [start] [length] [points] [hour]

FOLDER holds the source of release 44ba2ee, for the first replay to be held against:
`git archive 44ba2ee | tar -xC FOLDER`. All is simulated.
The exit status is 1 if a limit is missed. It reads /proc, so it needs Linux.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from trn_nav.bags.writer import write_bag
from trn_nav.campaign.plan import make_plan
from trn_nav.geometry.rotations import Array
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import NavState
from trn_nav.simulation import structures
from trn_nav.simulation.flight import Flight, random_stream
from trn_nav.simulation.lidar import spinning
from trn_nav.simulation.motion import Trajectory
from trn_nav.simulation.recording import bag_rows
from trn_nav.simulation.scenarios import build
from trn_nav.simulation.world import Scenery

SOURCE = Path(__file__).resolve().parents[1]
# The peak that wait4 gives would include this process's own, which a child inherits.
COMMAND = """
import atexit, re
from trn_nav.cli.main import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
main()
"""


class Row(NamedTuple):
    what: str
    figure: str
    limit: str = ""
    met: bool = True


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    ms_per_scan: float
    error: float
    loops: int


def ratio(what: str, small: float, large: float, unit: str, most: float) -> Row:
    return Row(
        what,
        f"{small:.3g} to {large:.3g} {unit}: {large / small:.2f} times",
        f"{most:g} times",
        large <= most * small,
    )


def street(seconds: float) -> Flight:
    """A drive at 10 m/s that never comes back, so that the map is always new."""

    def sketch(t: Array) -> list[Array]:
        return [10.0 * t, 8.0 * np.sin(0.2 * t), 0 * t + 0.5, 0 * t, 0 * t, np.arctan(0.16 * np.cos(0.2 * t))]

    path, flight = Trajectory(sketch, seconds), build("drive")
    scenery = Scenery(lambda: structures.street(path.track(), random_stream(0, "scene")))
    return replace(flight, world=type(flight.world)(9.80665, scenery), trajectory=path, duration=seconds)


def laps(seconds: float) -> Flight:
    """A drive at about 8 m/s round a block in 12 s, so that every later place is one seen before."""

    def sketch(t: Array) -> list[Array]:
        turn = 2 * np.pi * t / 12.0 + 0.15 * np.sin(0.9 * t)
        return [15.0 * np.sin(turn), 15.0 - 15.0 * np.cos(turn), 0 * t + 0.5, 0 * t, 0 * t, turn]

    lap, flight = Trajectory(sketch, 12.0), build("drive")
    scenery = Scenery(lambda: structures.street(lap.track(), random_stream(0, "scene")))
    world = type(flight.world)(9.80665, scenery)
    return replace(flight, world=world, trajectory=Trajectory(sketch, seconds), duration=seconds)


def replayed(flight: Flight, beams: int, firings: int, repeats: int = 1) -> Cost:
    """The cost of the whole command, on its last repeat."""
    flight = replace(flight, lidar=replace(flight.lidar, pattern=spinning(beams, firings, (-25.0, 10.0))))
    with tempfile.TemporaryDirectory() as scratch:
        bag, out = Path(scratch, "bag"), Path(scratch, "out")
        write_bag(bag, bag_rows(flight))
        for _ in range(repeats):
            began = time.perf_counter()
            shown = subprocess.check_output([sys.executable, "-c", COMMAND, "replay", bag, "--out", out])
            seconds = time.perf_counter() - began
        summary = json.loads((out / "summary.json").read_text())
    kilobytes, loops = int(shown.split()[-1]), (summary["pose_graph"] or {}).get("loops", 0)
    return Cost(
        seconds, kilobytes / 1e3, summary["timings"]["ms_per_scan"], summary["errors"]["aligned_rms"], loops
    )


def timed(source: Path, kernels: Path, *words: str | Path) -> float:
    """The command from this folder of source, with its kernels kept in that one."""
    command = [sys.executable, "-c", "from trn_nav.cli.main import main; main()", *words]
    began = time.perf_counter()
    subprocess.check_output(command, cwd=source, env=os.environ | {"NUMBA_CACHE_DIR": str(kernels)})
    return time.perf_counter() - began


def start(options: argparse.Namespace) -> Iterator[Row]:
    """The help, and two replays that begin with no kernel compiled."""
    with tempfile.TemporaryDirectory() as scratch:
        bag, kernels, out = Path(scratch, "bag"), Path(scratch, "kernels"), Path(scratch, "out")
        seconds = float(np.median([timed(SOURCE, kernels, "--help") for _ in range(5)]))
        yield Row("trn-nav --help, median of five", f"{seconds:.2f} s", "0.5 s", seconds <= 0.5)
        write_bag(bag, bag_rows(street(options.seconds / 3)))
        first = timed(SOURCE, kernels, "replay", bag, "--out", out / "first")
        compiled = set(kernels.rglob("*.kernel"))
        second = timed(SOURCE, kernels, "replay", bag, "--out", out / "second")
        again = set(kernels.rglob("*.kernel")) - compiled
        yield Row("a first replay, then a second", f"{first:.1f} s, then {second:.1f} s")
        counts = f"{len(compiled)}, then {len(again)}"
        yield Row("  kernels compiled", counts, "none the second time", bool(compiled) and not again)
        if options.release:
            compileall.compile_dir(options.release / "trn_nav", quiet=2)  # as pip does
            released = timed(options.release, Path(scratch, "its"), "replay", bag, "--out", out / "released")
            yield ratio("  the release's first replay, and ours", released, first, "s", 0.5)


def length(options: argparse.Namespace) -> Iterator[Row]:
    for ground, drive in (("on new ground", street), ("with loops", laps)):
        flight = drive(10 * options.seconds)
        short = replayed(
            replace(flight, duration=options.seconds), 32, 450, repeats=2
        )  # the first may compile
        long = replayed(flight, 32, 450)
        yield Row(f"ten times as long, {ground}: error", f"{short.error:.3g} to {long.error:.3g} m")
        if drive is laps:
            yield Row("  loops closed", f"{short.loops} to {long.loops}", "some", long.loops > 0)
        yield ratio("  time of the command", short.seconds, long.seconds, "s", 10)
        yield Row("  time per scan", f"{short.ms_per_scan:.3g} to {long.ms_per_scan:.3g} ms")
        yield ratio("  peak memory", short.megabytes, long.megabytes, "MB", 1.2)
        yield Row("  peak memory", f"{long.megabytes:.0f} MB", "1,000 MB", long.megabytes < 1000)


def points(options: argparse.Namespace) -> Iterator[Row]:
    flight = street(options.seconds / 3)
    few, many = replayed(flight, 32, 400, repeats=2), replayed(flight, 64, 2000)
    yield Row("12,800 rays a scan, then 128,000: error", f"{few.error:.3g} to {many.error:.3g} m")
    yield ratio("  time per scan", few.ms_per_scan, many.ms_per_scan, "ms", 10)


def circles(seconds: float) -> Flight:
    """At 5 m/s, on a 50 Hz IMU, late odometry and an altimeter."""

    def sketch(t: Array) -> list[Array]:
        return [
            50 * np.sin(t / 10),
            50 - 50 * np.cos(t / 10),
            2 + np.sin(t / 3),
            0.1 * np.sin(t),
            0 * t,
            t / 10,
        ]

    base = build("multirotor")
    sensors = {"imu": replace(base.imu, rate=50.0), "odometer": replace(base.odometer, rate=4.0)}
    sensors["sonar"] = replace(base.sonar, rate=2.0)
    return replace(base, trajectory=Trajectory(sketch, seconds, 0.2), duration=seconds, **sensors)


def hour(options: argparse.Namespace) -> Iterator[Row]:
    """Only the filter keeps anything."""
    flight = circles(60 * options.minutes)
    start = {key.removeprefix("initial."): tuple(value) for key, value in flight.true_start().items()}
    config = make_plan("multirotor", ["drag.enabled=false"]).config
    pipeline = Pipeline(config.model_copy(update={"initial": config.initial.model_copy(update=start)}))
    least, memory = np.inf, {}
    for arrival, record in flight.records():
        for state in pipeline.push(record):
            if isinstance(state, NavState):
                least, last = np.minimum(least, np.linalg.eigvalsh(state.covariance)[0]), state
        if (tenth := 10 * (arrival - flight.start) // (flight.end - flight.start)) not in memory:
            memory[tenth] = psutil.Process().memory_info().rss / 1e6
    error = last.pose.p - flight.truth(np.array([last.stamp])).position[0]
    sigmas = np.abs(error) / np.sqrt(last.covariance.diagonal()[:3])
    yield Row(
        f"{options.minutes:g} minutes in the filter: final error",
        f"{sigmas.max():.2f} sigma on the worst axis",
    )
    yield Row("  least eigenvalue of the 9 x 9 covariance", f"{least:.3g}", "above 0", bool(least > 0))
    growth = memory[9] - memory[1]
    yield Row("  memory, from 10 % to 90 % of the way", f"{growth:+.1f} MB", "2 MB", growth < 2)


def main() -> None:
    parts = {part.__name__: part for part in (start, length, points, hour)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--seconds", type=float, default=15.0, help="of the shorter bag")
    parser.add_argument("--minutes", type=float, default=60.0, help="of the flight through the filter")
    parser.add_argument("--release", type=Path, help="the folder of the release's source")
    options, missed = parser.parse_args(), False
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()}")
    if options.release and not (options.release / "trn_nav" / "cli" / "main.py").is_file():
        parser.error(f"{options.release} does not hold the source of a release")
    for name in options.parts or parts:
        for row in parts[name](options):
            limit = f"limit {row.limit}: {'met' if row.met else 'MISSED'}" if row.limit else ""
            print(f"{row.what:45}{row.figure:36}{limit}".rstrip(), flush=True)
            missed |= not row.met
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
