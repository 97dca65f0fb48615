"""The smoother's consistency, its hindsight after a map lock, and what it costs. All is simulated.

python bench/smoother.py [--seeds 50] [--minutes 60] [consistency] [descent] [cost] [hour]
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

import numpy as np
from harness import outputs_of, run_command
from scale import COMMAND, circles

from trn_nav.bags.writer import write_bag
from trn_nav.campaign.plan import Plan, make_plan, with_drawn_start
from trn_nav.campaign.trial import DOF, state_errors
from trn_nav.campaign.workers import Failure, cores, map_runs
from trn_nav.config.loading import config_from_flat
from trn_nav.config.schema import Config
from trn_nav.filter.smoother import Segment, Smoother
from trn_nav.filter.world import nav_state
from trn_nav.geometry import Array
from trn_nav.pipeline.warmup import warm_up
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import NavState
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.recording import bag_rows
from trn_nav.simulation.scenarios import build
from trn_nav.simulation.survey import mapped_descent


def both(flight: Flight, config: Config) -> tuple[list[NavState], list[NavState]]:
    """The filtered states and the smoothed ones."""
    outputs = outputs_of(Pipeline(config.changed("filter", smooth=True)), flight.records())
    with TemporaryFile() as scratch:
        smoother = Smoother(scratch)
        for output in outputs:
            if isinstance(output, Segment):
                smoother.add(output)
        smoothed = [nav_state(estimate, "") for estimate in smoother.estimates()]
    return [output for output in outputs if isinstance(output, NavState)], smoothed


def scores(plan: Plan, seed: int) -> Array:
    """For the filter and the smoother: NEES per degree of freedom, and mean square position and velocity."""
    flight, rows = plan.flight(seed), []
    for states in both(flight, with_drawn_start(plan.config, seed)):
        errors, covariances = state_errors(flight, states), np.array([state.covariance for state in states])
        nees = np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], axis=1) / DOF
        rows.append([nees.mean(), 3 * np.mean(errors[:, :3] ** 2), 3 * np.mean(errors[:, 6:] ** 2)])
    return np.array(rows)


def consistency(options: argparse.Namespace) -> None:
    for name in options.scenarios:
        plan = make_plan(name, duration=min(options.seconds, build(name).duration), flaws=1.0)
        results = list(map_runs(partial(scores, plan), range(options.seeds), cores()))
        good = np.array([result for result in results if not isinstance(result, Failure)])
        for what, (anees, position, velocity) in zip(("filter", "smoother"), good.mean(axis=0), strict=True):
            rms = f"{position**0.5:.3f} m and {velocity**0.5:.3f} m/s RMS"
            print(
                f"{name}, {len(good)} of {len(results)} seeds, {what}: ANEES {anees:.2f}, {rms}", flush=True
            )


def descent(options: argparse.Namespace) -> None:
    for seed in range(max(options.seeds // 16, 1)):
        with TemporaryDirectory() as folder:
            flight = mapped_descent(seed, Path(folder, "map.tif"))
            flight = replace(flight, duration=min(options.seconds, flight.duration))
            starts = [states[0] for states in both(flight, config_from_flat(flight.settings))]
        filtered, smoothed = np.linalg.norm(state_errors(flight, starts)[:, :3], axis=1)
        sigma = np.sqrt(starts[1].covariance[:3, :3].trace())
        print(
            f"descent {seed}: the start is {filtered:.0f} m off; smoothed, {smoothed:.2f}, sigma {sigma:.2f}"
        )


def compare(title: str, flight: Flight, settings: Iterable[str], repeats: int) -> None:
    """The whole command, without and with, each at its quickest."""
    with TemporaryDirectory() as scratch:
        bag, costs = Path(scratch, "bag"), []
        write_bag(bag, bag_rows(flight))
        command = [sys.executable, "-c", COMMAND, "replay", bag, "--out", Path(scratch, "out")]
        command += [f"--set={setting}" for setting in settings]
        for flags in ([], ["--smooth"]) * repeats:
            began = time.perf_counter()
            kilobytes = int(subprocess.check_output([*command, *flags]).split()[-1])
            costs.append((time.perf_counter() - began, kilobytes / 1e3))
    (plain, smooth), (_, megabytes) = np.reshape(costs, (-1, 2, 2)).min(axis=0).T
    print(
        f"{title}: {plain:.1f} s, and {smooth / plain - 1:.0%} more to smooth, in {megabytes:.0f} MB",
        flush=True,
    )


def cost(options: argparse.Namespace) -> None:
    compare("town", build("town"), (), repeats=2)


def hour(options: argparse.Namespace) -> None:
    flight = circles(60 * options.minutes)
    settings = ["topics.odometry=" + flight.odometer.topic, "topics.altimeter=" + flight.sonar.topic]
    compare(f"{options.minutes:g} minutes of odometry and an altimeter", flight, settings, repeats=1)


def main() -> None:
    parts = {part.__name__: part for part in (consistency, descent, cost, hour)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=10.0, help="the most of each seed's flight")
    parser.add_argument("--minutes", type=float, default=60.0, help="of the long bag")
    parser.add_argument("--scenarios", nargs="+", default=["lander_aided", "multirotor", "building"])
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()}")
    warm_up()
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    run_command(main)
