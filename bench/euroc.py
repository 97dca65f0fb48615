"""A real multirotor's IMU, with odometry made from its truth: 15 Hz, 0.02 m, 0.01 rad, 115 ms late.

    python bench/euroc.py DATA [--seeds 3] [--set KEY=VALUE]...

DATA holds euroc/. Every parameter is at its default, and the filter is told nothing of the start.
EuRoC MAV data set, Machine Hall 05, by Burri and others, ETH Zurich.
"""

import argparse
import heapq
from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path

import numpy as np
from harness import outputs_of
from scipy.spatial.transform import Rotation

from trn_nav.config.loading import load_config
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.outputs.odometry import odometry_of
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import ImuReading, NavState
from trn_nav.simulation.multirotor import Odometer
from trn_nav.tally import Tally

FRAME = "base_link"


def table(path: Path, delimiter: str | None) -> tuple[Array, Array]:
    """Stamps, which a float cannot hold, and the other columns."""
    stamps = np.loadtxt(path, np.int64, delimiter=delimiter, usecols=0)
    return stamps, np.loadtxt(path, delimiter=delimiter)[:, 1:]


def velocity_errors(data: Path, seed: int = 0, overrides: Sequence[str] = ()) -> tuple[Array, Array, Tally]:
    """Errors of the body's velocity, (n, 3), from the second pose on; the sigmas claimed; and the counts."""
    imu_stamps, imu = table(data / "euroc" / "MH_05_imu.txt", None)
    stamps, truth = table(data / "euroc" / "MH_05_truth.csv", ",")
    attitudes = Rotation.from_quat(truth[:, [4, 5, 6, 3]]).as_matrix()
    odometer = Odometer(Pose.identity(), frame=FRAME)
    picks = np.arange(0, len(stamps), 1e9 / odometer.rate / np.median(np.diff(stamps))).astype(int)
    poses = odometer.along(stamps[picks], attitudes[picks], truth[picks, :3], np.random.default_rng(seed))
    readings = (
        (stamp, ImuReading(stamp, FRAME, values[:3], values[3:]))
        for stamp, values in zip(imu_stamps.tolist(), imu, strict=True)
    )

    pipeline = Pipeline(load_config(None, overrides))
    outputs = outputs_of(pipeline, heapq.merge(readings, poses, key=itemgetter(0)))
    states = [s for s in outputs if isinstance(s, NavState) and stamps[picks[1]] <= s.stamp <= stamps[-1]]
    nearest = np.searchsorted((stamps[1:] - np.diff(stamps) // 2), [state.stamp for state in states])
    errors, sigmas = [], []
    for state, k in zip(states, nearest, strict=True):
        errors.append(truth[k, 7:10] @ attitudes[k] - state.velocity @ state.pose.R)
        sigmas.append(np.sqrt(odometry_of(state, "").covariances[1].diagonal()[:3]))
    return np.array(errors), np.array(sigmas), pipeline.tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    print("Body velocity, m/s. Each axis must be within 0.05 RMS.")
    with np.printoptions(precision=3, floatmode="fixed"):
        for seed in range(options.seeds):
            errors, sigmas, tally = velocity_errors(options.data, seed, options.set)
            counts = tally.counts["odometry"]
            print(
                f"seed {seed}   RMS {np.sqrt(np.mean(errors**2, axis=0))}"
                f"   median sigma {np.median(sigmas, axis=0)}"
                f"   poses fused {counts['fused']}, rejected {counts['rejected']}"
            )


if __name__ == "__main__":
    main()
