"""The `multirotor` scenario in each form of the filter, beside the flight figures of Koch and others.

    python bench/multirotor.py [--runs 200] [--set KEY=VALUE]...

As in the paper, the truth is reset with the filter: position and attitude errors are those since the last
keyframe, in its level frame, except that height, roll and pitch are absolute. Velocity is in the body.
"""

import argparse
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from harness import outputs_of
from scipy.spatial.transform import Rotation

from trn_nav.campaign.ensemble import Ensemble
from trn_nav.campaign.plan import Plan, make_plan, with_drawn_start
from trn_nav.campaign.trial import Trial, epochs, score
from trn_nav.campaign.workers import Failure, cores, map_runs
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, about_z, heading
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import Keyframe, NavState
from trn_nav.simulation.flight import Flight

PAPER = {
    "iRN, flight (paper)": (0.0306, 0.0439, 0.0648, 0.80, 0.38, 0.29, 0.131, 0.148, 0.070),
    "bRN, flight (paper)": (0.0318, 0.0436, 0.0414, 1.63, 0.57, 0.34, 0.148, 0.178, 0.081),
}


def node_frame(body: Pose) -> Pose:
    return Pose(about_z(heading(body.R)), body.p * (1.0, 1.0, 0.0))


def relative_errors(flight: Flight, outputs: list[Any]) -> Array:
    """Mean squares of position (m), attitude (deg) and velocity (m/s) errors."""
    records = [record for record in outputs if isinstance(record, Keyframe | NavState)]
    truth = flight.motion(np.array([record.stamp for record in records]))
    rows, turns = [], []
    for record, R, p, velocity in zip(records, truth.attitude, truth.position, truth.velocity, strict=True):
        poses = Pose(R, p), record.pose
        if isinstance(record, Keyframe):
            nodes = [node_frame(pose).inverse() for pose in poses]
            continue
        true, own = (node @ pose for node, pose in zip(nodes, poses, strict=True))
        rows.append([true.p - own.p, velocity @ R - record.velocity @ record.pose.R])
        turns.append(true.R @ own.R.T)
    position, speed = np.swapaxes(rows, 0, 1)
    return np.mean(np.hstack((position, Rotation.from_matrix(turns).as_rotvec(degrees=True), speed)) ** 2, 0)


def fly(plan: Plan, seed: int) -> list[tuple[Trial | Failure, Array]]:
    """Each form, on the same data."""
    flight, results = plan.flight(seed), []
    rows = list(flight.records())
    for config in plan.variants.values():
        pipeline = Pipeline(with_drawn_start(config, seed))
        outputs = outputs_of(pipeline, rows)
        results.append((score(flight, outputs, pipeline.tally.warnings), relative_errors(flight, outputs)))
    return results


def row(name: str, figures: Sequence[float] | Array) -> str:
    groups = zip(np.reshape(figures, (3, 3)), (4, 2, 3), strict=True)
    return f"{name:24}" + "   ".join(" ".join(f"{x:.{digits}f}" for x in group) for group, digits in groups)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    plan = make_plan("multirotor", options.set)
    flight, seeds = plan.flight(0), range(options.runs)
    ensembles = {form: Ensemble(flight.seconds(epochs(flight))) for form in plan.variants}
    squares: dict[str, list[Array]] = {form: [] for form in plan.variants}
    with closing(map_runs(partial(fly, plan), seeds, cores())) as results:
        for seed, result in zip(seeds, results, strict=True):
            if isinstance(result, Failure):
                raise SystemExit(f"seed {seed}: {result.cause}")
            for form, (outcome, errors) in zip(plan.variants, result, strict=True):
                ensembles[form].add(seed, outcome)
                squares[form].append(errors)

    print(f"{'RMS since the keyframe':24}{'position, m':23}{'attitude, deg':17}velocity, m/s")
    for name, figures in PAPER.items():
        print(row(name, figures))
    for form in plan.variants:
        print(row(f"{form}, simulation", np.sqrt(np.mean(squares[form], axis=0))))
    print(f"\nIn the world, over {options.runs} runs. anees must be 0.8 to 1.25.")
    for form, ensemble in ensembles.items():
        summary = ensemble.figures()
        print(f"{form:10}failures {summary['failures']}", end="")
        if ensemble.scored > 1:
            print(
                f"   anees {summary['anees']:.3f} +- {summary['anees_standard_error']:.3f}"
                f"   position {summary['position_rms']:.3f} m RMS   final heading error "
                f"{np.degrees(summary['final_error']['rz']):.2f} deg, "
                f"claimed {np.degrees(summary['final_sigma']['rz']):.2f}",
                end="",
            )
        print()


if __name__ == "__main__":
    main()
