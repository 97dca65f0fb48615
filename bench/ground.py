"""Beams and an altimeter over simulated ground of which the filter has no map, at the defaults.

python bench/ground.py [--seeds N] [--first SEED] [--flaws SCALE] [--set KEY=VALUE] [CASE ...]
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.campaign.plan import make_plan, with_drawn_start
from trn_nav.campaign.trial import state_errors
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import Altitude, Beams, Inflation, NavState
from trn_nav.simulation import paths, terrain
from trn_nav.simulation.flight import Flight, random_stream
from trn_nav.simulation.motion import Trajectory
from trn_nav.simulation.scenarios import MOON, build
from trn_nav.simulation.world import Mesh, Scenery, World

# The first beam serves as a laser altimeter.
ALTIMETER = ("topics.altimeter=/altimeter", "altimeter.sigma=0.1")


def hover(rocking: float) -> Trajectory:
    def sketch(t: np.ndarray) -> list[np.ndarray]:
        return [0 * t + 20, 0 * t, 0 * t + 30, rocking * np.sin(t), rocking * np.sin(0.7 * t), 0 * t]

    return Trajectory(sketch, 100.0)


@dataclass(frozen=True)
class Case:
    relief: float = 1.0  # times that of the simulator's craters
    slope: float = 0.0  # along the braking path
    path: Callable[[], Trajectory] = paths.braking
    readings: str = "both"  # or "rates", "ranges" or "altimeter"


CASES = {
    "gentle": Case(),
    "rough": Case(relief=3.0),
    "slope": Case(slope=-0.2),
    "descent": Case(path=paths.descent),
    "hover": Case(path=lambda: hover(0.02)),
}
CASES |= {
    f"{name}-{kind}": replace(case, readings=kind)
    for kind in ("rates", "ranges", "altimeter")
    for name, case in CASES.items()
}


@lru_cache(maxsize=8)
def craters(seed: int) -> Mesh:
    return terrain.craters(random_stream(seed, "scene"))[0]


def records(flight: Flight, readings: str) -> Iterator[Any]:
    for _, record in flight.records():
        if not isinstance(record, Beams) or readings == "both":
            yield record
        elif readings != "altimeter":
            lost = "range_valid" if readings == "rates" else "rate_valid"
            yield replace(record, **{lost: np.zeros(len(record.ranges), bool)})
        elif record.range_valid[0]:
            yield Altitude(record.stamp, "altimeter", float(record.ranges[0]), 0.0, 0.0)


def altimeter_mount(flight: Flight) -> str:
    turn = Rotation.align_vectors([flight.beams.mount.R @ flight.beams.directions[0]], [[1.0, 0.0, 0.0]])[0]
    return f"mounts.altimeter={[*flight.beams.mount.p.tolist(), *turn.as_quat().tolist()]}"


def fly(case: Case, seed: int, flaws: float, settings: list[str]) -> tuple:
    """Errors and sigmas of position, attitude and velocity, the inflations, and the warnings."""
    mesh, path = craters(seed), case.path()
    x, y, z = mesh.vertices.T
    mesh = mesh._replace(vertices=np.column_stack((x, y, case.relief * z + case.slope * (x + y) * 0.5**0.5)))
    flight = build("lander_craters", seed, flaws=flaws)
    flight = replace(flight, world=World(MOON, Scenery(lambda: [mesh])), trajectory=path, duration=path.span)
    if case.readings == "altimeter":
        settings = [*ALTIMETER, altimeter_mount(flight), *settings]
    config = make_plan("lander_craters", settings, flaws=flaws).config
    start = {key.partition(".")[2]: tuple(value) for key, value in flight.true_start().items()}
    pipeline = Pipeline(with_drawn_start(config.changed("initial", **start), seed))
    outputs = [out for record in records(flight, case.readings) for out in pipeline.push(record)]
    states = [out for out in outputs + pipeline.finish() if isinstance(out, NavState)][1:]
    sigmas = np.sqrt([state.covariance.diagonal() for state in states])
    inflations = sum(isinstance(out, Inflation) for out in outputs)
    return state_errors(flight, states), sigmas, inflations, set(pipeline.tally.warnings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["gentle", "rough", "slope"], help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--flaws", type=float, default=0.0)
    parser.add_argument("--set", action="append", default=[])
    options = parser.parse_args()
    for name in options.cases:
        seeds = range(options.first, options.first + options.seeds)
        runs = [fly(CASES[name], seed, options.flaws, options.set) for seed in seeds]
        errors, sigmas, inflations, warnings = zip(*runs, strict=True)
        errors, sigmas = np.array(errors), np.array(sigmas)
        ends, scores = np.linalg.norm(errors[:, -1, :3], axis=1), np.abs(errors / sigmas)
        print(
            f"{name}: ends {np.median(ends):.2f} m off, at worst {ends.max():.2f}; "
            f"height RMS {np.sqrt(np.mean(errors[:, -1, 2] ** 2)):.2f} "
            f"at sigma {sigmas[:, -1, 2].mean():.2f}; "
            f"worst sigmas of place {scores[..., :3].max():.1f}, height {scores[..., 2].max():.1f}, "
            f"tilt {scores[..., 3:5].max():.1f}, velocity {scores[..., 6:].max():.1f}; "
            f"{np.mean(scores > 3):.2%} beyond 3; {sum(inflations)} inflations; "
            f"warnings {sorted(set().union(*warnings))}",
            flush=True,
        )


if __name__ == "__main__":
    main()
