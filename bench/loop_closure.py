"""The returning flight: how much of the odometry's error loop closure removes."""

import argparse
from dataclasses import dataclass

import numpy as np
from harness import outputs_of

from trn_nav.config.schema import Config
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import NavState
from trn_nav.simulation.returning import returning


@dataclass(frozen=True)
class Outcome:
    ends: tuple[float, float]  # m, the last state's error without the graph and with it
    steps: tuple[float, float]  # m, the largest step beyond the true motion, in the world and in odom
    means: tuple[float, float]  # m, the keyframes' mean errors likewise
    loops: int
    tries: int


def fly(seed: int) -> Outcome:
    flight, pipeline = returning(seed), Pipeline(Config(), graph=True)
    records, stage = outputs_of(pipeline, flight.records()), pipeline.graph

    def errors(stamps: list[int], poses: list[Pose]) -> Array:
        truth = flight.truth(np.array([flight.start, *stamps])).position
        return np.linalg.norm([pose.p for pose in poses] - (truth[1:] - truth[0]), axis=1)

    states = [record for record in records if isinstance(record, NavState)]
    true_steps = np.diff(flight.truth(np.array([state.stamp for state in states])).position, axis=0)

    def jump(poses: list[Pose]) -> float:
        return float(np.linalg.norm(np.diff([pose.p for pose in poses], axis=0) - true_steps, axis=1).max())

    last, chain = states[-1], stage.graph.chain
    before, after = errors([last.stamp] * 2, [last.pose, stage.graph.correction() @ last.pose])
    paths = ([keyframe.pose for keyframe in chain.keyframes], stage.graph.poses())
    raw, mended = (errors(chain.stamps, path) for path in paths)
    return Outcome(
        (before, after),
        (jump([state.pose for state in states]), jump([s.odom.inverse() @ s.pose for s in states])),
        (raw.mean(), mended.mean()),
        len(stage.graph.loops),
        pipeline.tally.counts["loops"]["read"],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    print("seed  last state, m      removed  step: world, odom  mean error, m   loops of tries")
    removed = []
    for seed in range(parser.parse_args().seeds):
        run = fly(seed)
        removed.append(1.0 - run.ends[1] / run.ends[0])
        print(
            f"{seed:4}  {run.ends[0]:6.3f} -> {run.ends[1]:6.3f}  {removed[-1]:8.1%}  "
            f"{run.steps[0]:6.3f},   {run.steps[1]:6.3f}  "
            f"{run.means[0]:5.2f} -> {run.means[1]:5.2f}  {run.loops} of {run.tries}",
            flush=True,
        )
    print(
        f"Of the end error, the median removed is {np.median(removed):.1%} and the least {min(removed):.1%}."
    )


if __name__ == "__main__":
    main()
