"""Four beams against a known map: the lock, the final error, the refusals and the time taken.

python bench/profile_match.py [--seeds 200] [--workers N] [--data DATA] [CASE ...]
"""

import argparse
from collections import Counter
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from trn_nav.campaign.plan import make_plan
from trn_nav.campaign.trial import state_errors
from trn_nav.campaign.workers import Failure, cores, map_runs
from trn_nav.config.loading import config_from_flat
from trn_nav.config.schema import Config
from trn_nav.geometry.rotations import Array
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import NavState, Update
from trn_nav.simulation.beamed import beamed_descent, surveyed_craters
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.survey import write_geotiff

FLIGHTS = 10  # over each terrain, on different bearings
FALSE = 5.0  # sigmas on an axis at any time after a lock, which make it false


@dataclass(frozen=True)
class Outcome:
    lock: float  # s from the start; NaN with none
    error: Array  # (3,) at the end
    nees: float  # of the position, for each axis: the mean from the lock on
    worst: float  # the largest error on an axis from the lock on, in its sigmas
    reasons: dict[str, int]
    slowest: float  # s of processor time for one record


def fly(flight: Flight, config: Config | None = None) -> Outcome:
    pipeline, outputs, slowest = Pipeline(config or config_from_flat(flight.settings)), [], 0.0
    for arrival, record in flight.records():
        began = process_time()
        outputs += pipeline.push(record)
        slowest = max(slowest, (process_time() - began) * (arrival > flight.start + 5e8))
    outputs += pipeline.finish()
    fixes = [
        each.stamp for each in outputs if isinstance(each, Update) and each.source == "map" and each.fused
    ]
    states = [each for each in outputs if isinstance(each, NavState)]
    states = [state for state in states if fixes and state.stamp > fixes[0]] or states[-1:]
    errors, P = state_errors(flight, states)[:, :3], np.array([state.covariance[:3, :3] for state in states])
    return Outcome(
        (fixes[0] - flight.start) * 1e-9 if fixes else np.nan,
        errors[-1],
        float(np.mean(errors * np.linalg.solve(P, errors[..., None])[..., 0])),
        float(np.abs(errors / np.sqrt(P.diagonal(axis1=1, axis2=2))).max()),
        pipeline.tally.inputs().get("map", {}).get("reasons", {}),
        slowest,
    )


def over_terrain(number: int, case: str, seeds: int) -> list[Outcome]:
    with TemporaryDirectory() as folder:
        path = Path(folder) / "map.tif"
        ground = surveyed_craters(number, path)
        if case == "wrong":
            surveyed_craters(number + 1000, path)
        elif case == "flat":
            write_geotiff(path, np.random.default_rng(number).normal(0.0, 0.15, (700, 700)), 2.0)
        flights = range(number * FLIGHTS, min((number + 1) * FLIGHTS, seeds))
        return [fly(CASES[case][1](beamed_descent(seed, ground, path))) for seed in flights]


def one_beam(flight: Flight) -> Flight:
    assert flight.beams is not None
    return replace(flight, beams=replace(flight.beams, directions=np.array([[0.0, 0.0, -1.0]])))


def turned(flight: Flight) -> Flight:
    sigmas = np.radians([1.0, 1.0, 3.0])
    turn = Rotation.from_rotvec(np.random.default_rng(flight.seed).normal(0.0, sigmas))
    given = (turn * Rotation.from_quat(flight.settings["initial.orientation"])).as_quat().tolist()
    start = {"orientation": given, "orientation_sigma": sigmas[0], "heading_sigma": sigmas[2]}
    start |= {"velocity_sigma": 2.0}
    return replace(flight, settings={**flight.settings, **{f"initial.{k}": v for k, v in start.items()}})


# Each with the share of the seeds that it takes.
CASES: dict[str, tuple[float, Callable[[Flight], Flight]]] = {
    "craters": (1.0, lambda flight: flight),
    "turned": (0.1, turned),
    "one_beam": (0.1, one_beam),
    "wrong": (0.1, lambda flight: flight),
    "flat": (0.05, lambda flight: flight),
}


# Over curved planets, where the ground differs from the map. Each takes a fortieth of the seeds.
MISSIONS = yaml.safe_load("""
orbit:
  planet: moon
  origin: [26.0, 312.5, 0]
  trajectory:
    waypoints:
      - {time: 0, over: [-400000, 0, 15000], velocity: [1700, 0, 0], attitude: [0, 0, 0]}
      - {time: 40, over: [-334000, 0, 14700], velocity: [1600, 0, -15], attitude: [0, 0, 0]}
  ground: {maps: {spacing: 60, noise: 2.0, along_track: 15000}, shift: 10, warp: 5}
  sensors: {star_tracker: {rate: 1}, beams: {rate: 2, range_noise: 1.0}}
  start: {offset: 1000, position_sigma: 600, velocity_sigma: 1, orientation_sigma: 0.001}
mars:
  planet: mars
  origin: [-8.0267, -117.1425, 9973]
  trajectory:
    waypoints:
      - {time: 0, position: [-900, 0, 2000], velocity: [60, 0, -30]}
      - {time: 30, position: [900, 0, 1100], velocity: [60, 0, -30]}
  ground: {model: maps/mars_ctx.tif, shift: 5, warp: 3, detail: 1.0}
  sensors: {beams: {rate: 4}}
  start: {offset: 500, position_sigma: 300}
aristarchus:
  planet: moon
  origin: [25.047646, -46.76548, -1358]
  trajectory:
    waypoints:
      - {time: 0, position: [-200, 0, 450], velocity: [12, 0, -11]}
      - {time: 30, position: [160, 0, 120], velocity: [12, 0, -11]}
  ground: {model: maps/aristarchus_3_bands.tif, shift: 1.2, warp: 0.7, detail: 0.3}
  sensors: {beams: {rate: 4}}
  start: {offset: 160, position_sigma: 100}
""")


def on_mission(seed: int, case: str, data: Path | None) -> list[Outcome]:
    spec: dict[str, Any] = {"format_version": 1, **deepcopy(MISSIONS[case])}
    spec["trajectory"]["sway"], spec["sensors"]["imu"] = 1, {"grade": "tactical", "rate": 50}
    if data and "model" in spec["ground"]:
        spec["ground"]["model"] = str(data.resolve() / spec["ground"]["model"])
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "mission.yaml").write_text(yaml.safe_dump(spec))
        plan = make_plan(str(path))
        assert plan.mission is not None
        with plan.run_configs(seed) as (config,):
            return [fly(plan.mission.flight(seed), config)]


def report(case: str, seeds: int, workers: int, data: Path | None) -> None:
    if case in CASES:
        seeds = max(round(CASES[case][0] * seeds), 1)
        run, jobs = partial(over_terrain, case=case, seeds=seeds), -(-seeds // FLIGHTS)
    elif data or "model" not in MISSIONS[case]["ground"]:
        run, jobs = partial(on_mission, case=case, data=data), max(seeds // 40, 1)
    else:
        print(f"{case}: left out, since it needs --data")
        return
    results = list(map_runs(run, range(jobs), workers))
    outcomes = [outcome for result in results if not isinstance(result, Failure) for outcome in result]
    locked = [outcome for outcome in outcomes if np.isfinite(outcome.lock)]
    false = sum(outcome.worst > FALSE for outcome in locked)
    print(f"{case}: {len(outcomes)} seeds, {len(locked)} locked, {false} ever beyond {FALSE:g} sigma")
    for failure in (result for result in results if isinstance(result, Failure)):
        print(f"  failed: {failure}")
    print(f"  not fused: {dict(sum((Counter(outcome.reasons) for outcome in outcomes), Counter()))}")
    if locked:
        times, distances = np.array([(each.lock, np.linalg.norm(each.error)) for each in locked]).T
        print(
            f"  lock after {np.median(times):.1f} s median, {times.max():.1f} s worst\n"
            f"  at the end: error {np.median(distances):.2f} m median, {distances.max():.2f} m worst\n"
            f"  from the lock on: position ANEES {np.mean([each.nees for each in locked]):.2f}, "
            f"worst error on an axis {max(each.worst for each in locked):.1f} sigma"
        )
    slowest = [outcome.slowest for outcome in outcomes] or [np.nan]
    print(f"  a flight's slowest record: {np.median(slowest):.2f} s median", flush=True)


def main() -> None:
    cases = [*CASES, *MISSIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(cases)}; by default all")
    parser.add_argument("--seeds", type=int, default=200, help="for craters; the other cases take fewer")
    parser.add_argument("--workers", type=int, default=cores())
    parser.add_argument("--data", type=Path, help="the folder that holds maps/mars_ctx.tif")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(cases):
        parser.error(f"there is no case {unknown.pop()}")
    for case in options.cases or cases:
        report(case, options.seeds, options.workers, options.data)


if __name__ == "__main__":
    main()
