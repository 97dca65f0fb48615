"""The returning flight: how much of the odometry's error loop closure removes."""

import argparse
from dataclasses import dataclass

import numpy as np

from trn_nav.backend.stage import PoseGraphStage
from trn_nav.config.schema import Config
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import NavState
from trn_nav.simulation.returning import returning
from trn_nav.tally import Tally


@dataclass(frozen=True)
class Outcome:
    ends: tuple[float, float]  # m, the last state's error without the graph and with it
    last_keyframes: tuple[float, float]  # m, the last keyframe's likewise
    means: tuple[float, float]  # m, the keyframes' mean errors likewise
    loops: int
    tries: int


def fly(seed: int) -> Outcome:
    flight, config, tally = returning(seed), Config(), Tally()
    pipeline, stage = Pipeline(config), PoseGraphStage(config, tally)
    records = [output for _, record in flight.records() for output in pipeline.push(record)]
    records += pipeline.finish()
    for record in records:
        if isinstance(record, stage.takes):
            stage.process(record)
    stage.finish()

    def errors(stamps: list[int], poses: list[Pose]) -> Array:
        truth = flight.truth(np.array([flight.start, *stamps])).position
        return np.linalg.norm([pose.p for pose in poses] - (truth[1:] - truth[0]), axis=1)

    last, chain = [record for record in records if isinstance(record, NavState)][-1], stage.graph.chain
    before, after = errors([last.stamp] * 2, [last.pose, stage.graph.correction() @ last.pose])
    paths = ([keyframe.pose for keyframe in chain.keyframes], stage.graph.poses())
    raw, mended = (errors(chain.stamps, path) for path in paths)
    return Outcome(
        (before, after),
        (raw[-1], mended[-1]),
        (raw.mean(), mended.mean()),
        len(stage.graph.loops),
        tally.counts["loops"]["read"],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    print("seed  last state, m      removed  last keyframe, m  mean error, m   loops of tries")
    removed = []
    for seed in range(parser.parse_args().seeds):
        run = fly(seed)
        removed.append(1.0 - run.ends[1] / run.ends[0])
        print(
            f"{seed:4}  {run.ends[0]:6.3f} -> {run.ends[1]:6.3f}  {removed[-1]:8.1%}  "
            f"{run.last_keyframes[0]:6.3f} -> {run.last_keyframes[1]:6.3f}  "
            f"{run.means[0]:5.2f} -> {run.means[1]:5.2f}  {run.loops} of {run.tries}",
            flush=True,
        )
    print(
        f"Of the end error, the median removed is {np.median(removed):.1%} and the least {min(removed):.1%}."
    )


if __name__ == "__main__":
    main()
