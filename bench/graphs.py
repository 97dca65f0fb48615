"""The pose graph: stored graphs beside GTSAM's own optimum, false loops, and the cost of a keyframe."""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.backend.batch import optimize
from trn_nav.backend.chain import Edge
from trn_nav.backend.g2o import StoredGraph, read_g2o
from trn_nav.backend.stage import PoseGraphStage
from trn_nav.config.schema import Config
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, about_z
from trn_nav.records import SECOND, Keyframe
from trn_nav.tally import Tally

FALSE_LOOPS = 30


def city(count: int, rng: np.random.Generator) -> StoredGraph:
    """A walk on a street grid in steps of 1 m, with a loop wherever it stands on an earlier pose."""
    sigmas, place, direction = np.array([0.03, 0.03, 0.01]), 0j, 1 + 0j
    truth, seen, ends = [], dict[complex, int](), []
    for n in range(count):
        truth.append(gtsam.Pose2(place.real, place.imag, np.angle(direction)))
        ends += [(n - 1, n)] * (n > 0) + ([(seen[place], n)] if place in seen else [])
        seen[place] = n
        if n % 5 == 0:
            ways = [w for w in direction * np.array([1, 1j, -1j]) if abs(place + 5 * w) < 40]
            direction = rng.choice(ways or [-direction])
        place += direction
    steps = [truth[a].between(truth[b]).retract(rng.normal(0.0, sigmas)) for a, b in ends]
    return StoredGraph(
        list(range(count)),
        np.full((count, 3), np.nan),
        np.array(ends),
        np.array([(step.x(), step.y(), step.theta()) for step in steps]),
        np.tile(np.diag(sigmas**-2.0), (len(ends), 1, 1)),
    )


def with_false_loops(graph: StoredGraph, rng: np.random.Generator) -> StoredGraph:
    """Each joins two random poses, claims that they are near, and is as sure as one of the true loops."""
    ends = np.sort([rng.choice(len(graph.ids) - 1, 2, replace=False) for _ in range(FALSE_LOOPS)])
    ends[:, 1] += 1  # so that none passes for odometry
    claims: Array = rng.normal(0.0, (0.5, 0.5, 0.5), (FALSE_LOOPS, 3))
    if graph.poses.shape[1] == 7:
        claims = np.hstack((claims, Rotation.from_rotvec(rng.normal(0.0, 0.2, claims.shape)).as_quat()))
    like = rng.choice(np.flatnonzero(np.abs(np.diff(graph.ends)[:, 0]) > 1), FALSE_LOOPS)
    return replace(
        graph,
        ends=np.vstack((graph.ends, ends)),
        measurements=np.vstack((graph.measurements, claims)),
        information=np.vstack((graph.information, graph.information[like])),
    )


def gtsam_optimum(path: Path, solid: bool) -> float:
    graph, values = gtsam.readG2o(str(path), solid)
    hold = gtsam.noiseModel.Isotropic.Sigma(6 if solid else 3, 1e-3)
    if solid:
        graph.add(gtsam.PriorFactorPose3(0, values.atPose3(0), hold))
    else:
        graph.add(gtsam.PriorFactorPose2(0, values.atPose2(0), hold))
    return graph.error(gtsam.LevenbergMarquardtOptimizer(graph, values).optimize())


def compare(name: str, graph: StoredGraph, path: Path | None, seeds: int) -> None:
    solid, began = graph.poses.shape[1] == 7, time.perf_counter()
    clean = optimize(graph)
    line = f"{name}: {len(graph.ids):,} poses, error {clean.errors[1]:.5g}"
    line += f" in {time.perf_counter() - began:.1f} s, {np.count_nonzero(~clean.believed)} loops left out"
    print(line + (f"; GTSAM alone {gtsam_optimum(path, solid):.5g}" if path else ""), flush=True)
    for seed in range(seeds):
        began = time.perf_counter()
        result = optimize(with_false_loops(graph, np.random.default_rng(seed)))
        moved = np.linalg.norm((result.graph.poses - clean.graph.poses)[:, : 3 if solid else 2], axis=1)
        true, false = np.split(~result.believed, [-FALSE_LOOPS])
        print(
            f"  with {FALSE_LOOPS} false loops, seed {seed}: {false.sum()} of them and {true.sum()} true "
            f"ones left out, no pose moved over {moved.max():.4f} m, {time.perf_counter() - began:.1f} s",
            flush=True,
        )


def keyframe_cost(count: int, lap: int = 1000, every: int = 250) -> None:
    """Laps of a circle, each keyframe 1 m on, with a loop to the lap before at every 250th."""
    stage, rng, pose = PoseGraphStage(Config(), Tally()), np.random.default_rng(0), Pose.identity()
    step, sigmas = Pose(about_z(2 * np.pi / lap), np.array([1.0, 0.0, 0.0])), np.repeat([0.01, 2e-4], 3)
    keyframes, loops = [], []
    for n in range(count):
        edge = step.plus(rng.normal(0.0, sigmas) * (1, 1, 1, 0, 0, 1))
        pose = pose @ edge
        began = time.perf_counter()
        stage.process(Keyframe(n * SECOND, n, pose, np.zeros((6, 6)), edge, np.diag(sigmas**2)))
        keyframes.append(time.perf_counter() - began)
        if n >= lap and n % every == 0:
            began = time.perf_counter()
            stage.graph.add_loop(Edge(n - lap, n, Pose.identity(), np.diag(sigmas**-2.0)))
            loops.append(time.perf_counter() - began)
    median, worst = 1e3 * np.percentile(keyframes[-lap:], [50, 99])
    print(
        f"{count:,} keyframes and {len(stage.graph.loops)} loops in iSAM2, over the last {lap:,}: "
        f"a keyframe takes {median:.2f} ms at the median and {worst:.2f} ms at the 99th percentile; "
        f"a loop takes {1e3 * np.median(loops[-lap // every :]):.0f} ms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds graphs/")
    parser.add_argument("--seeds", type=int, default=2, help="sets of false loops for each graph")
    arguments = parser.parse_args()
    for path in sorted((arguments.data / "graphs").glob("*.g2o")):
        compare(path.stem, read_g2o(path), path, arguments.seeds)
    compare("simulated city", city(3000, np.random.default_rng(0)), None, arguments.seeds)
    keyframe_cost(10_000)


if __name__ == "__main__":
    main()
