"""Navigation against a known map: the lock, the final error, the refusals and the time taken.

python bench/terrain.py [--seeds 100] [--data DATA] [--only CASES]
"""

import argparse
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from resource import RUSAGE_SELF, getrusage
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import numpy as np
import rasterio
from harness import outputs_of
from rasterio.transform import Affine

from trn_nav.campaign.trial import state_errors
from trn_nav.campaign.workers import Failure, cores, map_runs
from trn_nav.config.loading import config_from_flat
from trn_nav.geometry.rotations import Array
from trn_nav.maps.loading import map_of
from trn_nav.pipeline.warmup import warm_up
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import NavState, RegisteredScan
from trn_nav.sensors.known_map.stage import MapLocaliser
from trn_nav.simulation.archive import ORIGIN, WAYS, archived_descent
from trn_nav.simulation.flaws import ORDINARY
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.survey import MapFlaws, crossing, mapped_descent, overflight, write_geotiff
from trn_nav.tally import Tally

SHORT = 2.0  # s: long enough to judge the lock


@dataclass(frozen=True)
class Outcome:
    error: Array  # (3,) at the end
    sigma: Array  # (3,)
    worst: float  # the largest error on an axis over the whole flight, in its sigmas
    fixes: int
    reasons: dict[str, int]
    search: float  # s of processor time in the localiser's slowest call
    tracking: float  # and in its median one that gave a fix


def fly(flight: Flight, **settings: Any) -> Outcome:
    config = config_from_flat({**flight.settings, **settings})
    pipeline = Pipeline(config)
    outputs = outputs_of(pipeline, flight.records())
    states = [output for output in outputs if isinstance(output, NavState)]
    errors = state_errors(flight, states)[:, :3]
    sigmas = np.sqrt([state.covariance.diagonal()[:3] for state in states])
    # The same scans again, through a localiser alone, to time each call.
    stage, calls = MapLocaliser(config, Tally()), []
    for scan in [output for output in outputs if isinstance(output, RegisteredScan)][:20]:
        began = process_time()
        fixes = stage.process(scan)
        calls.append((process_time() - began, bool(fixes)))
    counts = pipeline.tally.inputs()["map"]
    return Outcome(
        errors[-1], sigmas[-1], np.abs(errors / sigmas).max(), counts["fused"], counts["reasons"],
        max(calls)[0], float(np.median([seconds for seconds, fixed in calls if fixed] or [np.nan])),
    )  # fmt: skip


def descent(seed: int, duration: float | None = None, swap: str = "", **settings: Any) -> Outcome:
    with TemporaryDirectory() as folder:
        path = Path(folder) / "map.tif"
        flight = mapped_descent(seed, path)
        if swap == "wrong":
            mapped_descent(seed + 1000, path)
        elif swap == "flat":
            write_geotiff(path, np.random.default_rng(seed).normal(0.0, 0.15, (700, 700)), 2.0)
        return fly(replace(flight, duration=duration or flight.duration), **settings)


def real(seed: int, path: Path) -> Outcome:
    return fly(replace(overflight(seed, path), duration=2 * SHORT))


def stored(seed: int, way: str) -> Outcome:
    """Odd seeds land near the south pole."""
    with TemporaryDirectory() as folder:
        origin = (-85.3, 31.0, 2400.0) if seed % 2 else ORIGIN
        return fly(flawed(archived_descent(seed, Path(folder), way, origin)))


def unlike(seed: int, path: Path, planet: str, flaws: MapFlaws, **settings: Any) -> Outcome:
    return fly(flawed(crossing(seed, path, planet, flaws)), **settings)


def mirrored(seed: int, path: Path, planet: str, **settings: Any) -> Outcome:
    """The map has the right kind of relief, and is of no place."""
    with TemporaryDirectory() as folder, rasterio.open(path) as file:
        with rasterio.open(wrong := Path(folder) / "map.tif", "w", **file.profile | {"count": 1}) as copy:
            copy.write(file.read(1)[::-1], 1)
        flight = replace(flawed(crossing(seed, path, planet)), duration=SHORT)
        return fly(flight, **settings, **{"map.path": str(wrong)})


def flawed(flight: Flight) -> Flight:
    assert flight.lidar is not None
    flight = replace(
        flight, flaws=ORDINARY, imu=replace(flight.imu, rate=50.0), lidar=replace(flight.lidar, rate=2.0)
    )
    return replace(flight, settings={**flight.settings, **flight.quality()})


def huge(seed: int, size: int = 20_000) -> Outcome:
    """The descent's map amid a model of 20,000 by 20,000 posts, all of which is then read."""
    with TemporaryDirectory() as folder:
        flight = mapped_descent(seed, path := Path(folder) / "map.tif")
        with rasterio.open(path) as file:
            site, layout = file.read(1), file.profile
        layout |= {
            "width": size,
            "height": size,
            "transform": Affine(2, 0, -size, 0, -2, size),
            "tiled": True,
        }
        layout |= {"blockxsize": 256, "blockysize": 256}
        with rasterio.Env(GDAL_CACHEMAX=64 << 20), rasterio.open(path, "w", **layout) as file:
            for row in range(0, size, 256):
                rows, columns = np.arange(row, min(row + 256, size)), np.arange(size)
                strip = site[
                    np.ix_(*((span - (size - len(site)) // 2) % len(site) for span in (rows, columns)))
                ]
                file.write(strip, 1, window=((row, rows[-1] + 1), (0, size)))
        outcome, surface = fly(flawed(flight)), map_of(config_from_flat(flight.settings))
        assert np.isfinite(surface.heights(surface.bounds[0, :2], (500, 500), size / 250)).mean() > 0.98
        for place in np.random.default_rng(seed).uniform(-size, size, (1000, 1, 3)):
            surface.touch(place)
    print(f"  peak memory {getrusage(RUSAGE_SELF).ru_maxrss / 1024:.0f} MB, with the simulator's")
    return outcome


def report(title: str, run: Callable[[int], Outcome], seeds: int, workers: int) -> None:
    results = list(map_runs(run, range(seeds), workers))
    outcomes = [result for result in results if not isinstance(result, Failure)]
    locked = [outcome for outcome in outcomes if outcome.fixes]
    false = sum(outcome.worst > 5.0 for outcome in locked)
    print(f"{title}: {seeds} seeds, {len(locked)} locked, {false} ever beyond 5 sigma")
    print(
        f"  the worst error on an axis at any time: {max((o.worst for o in outcomes), default=0):.2f} sigma"
    )
    for failure in (result for result in results if isinstance(result, Failure)):
        print(f"  failed: {failure}")
    print(f"  without a fix: {dict(sum((Counter(outcome.reasons) for outcome in outcomes), Counter()))}")
    if locked:
        errors, sigmas = np.array([[outcome.error, outcome.sigma] for outcome in locked]).swapaxes(0, 1)
        distances = np.linalg.norm(errors, axis=1)
        print(
            f"  at the end: error {np.median(distances):.3f} m median, {distances.max():.3f} m worst; "
            f"3D sigma {np.linalg.norm(sigmas, axis=1).max():.3f} m worst; error over sigma on an axis "
            f"{np.sqrt(np.mean((errors / sigmas) ** 2)):.2f} RMS, {np.abs(errors / sigmas).max():.2f} worst\n"
            f"  processor time: search {max(outcome.search for outcome in locked):.2f} s worst, "
            f"one fix {1e3 * np.nanmedian([outcome.tracking for outcome in locked]):.0f} ms median",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="for the lock; the other cases take fewer")
    parser.add_argument("--data", type=Path, help="the folder that holds maps/")
    parser.add_argument("--only", default="", help="run the cases that have this in their titles")
    parser.add_argument("--workers", type=int, default=cores())
    options = parser.parse_args()
    few = max(options.seeds // 25, 1)
    cases = [
        ("A huge model", huge, 1),
        (f"Descent, first {SHORT:g} s", partial(descent, duration=SHORT), options.seeds),
        ("Descent, to the ground", descent, few),
        ("Descent with map.sigma=0, which its map deserves", partial(descent, **{"map.sigma": 0}), few),
        *(
            (f"Descent on a {s} map", partial(descent, duration=2 * SHORT, swap=s), few)
            for s in ("flat", "wrong")
        ),
        *((f"Map stored as {way}", partial(stored, way=way), few) for way in WAYS),
    ]
    if options.data:
        maps = options.data / "maps"
        cases.append(("dem_squared.tif from 1 km off", partial(real, path=maps / "dem_squared.tif"), 3 * few))
        for name, planet, post in (("mars_ctx.tif", "mars", 20.0), ("aristarchus_3_bands.tif", "moon", 4.76)):
            run, worse = partial(unlike, path=maps / name, planet=planet), MapFlaws(1.5, 0.4, 40.0, 0.08)
            cases.append((f"Ground unlike {name}", partial(run, flaws=MapFlaws()), few))
            stated = partial(run, flaws=worse, **{"map.sigma": worse.shift * post})
            cases.append((f"Ground far unlike {name}, with map.sigma set", stated, few))
            wrong = partial(mirrored, path=maps / name, planet=planet, **{"map.sigma": worse.shift * post})
            cases.append((f"A mirrored {name}, with map.sigma set", wrong, 2 * few))
    warm_up()
    for title, run_one, seeds in cases:
        if options.only in title:
            report(title, run_one, seeds, options.workers)


if __name__ == "__main__":
    main()
