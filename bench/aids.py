"""Twists, attitudes, poses and keyframe-relative odometry on simulated flights with ordinary flaws.

python bench/aids.py [--seeds N] [NAME ...]
"""

import argparse
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.campaign.plan import with_drawn_start
from trn_nav.config.loading import config_from_flat
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import NavState
from trn_nav.simulation import paths
from trn_nav.simulation.aids import PoseTracker, StarTracker, VelocityLog
from trn_nav.simulation.flaws import ORDINARY
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.imu import MEMS
from trn_nav.simulation.motion import mount
from trn_nav.simulation.multirotor import KeyframeOdometer, multirotor
from trn_nav.tally import Tally

MOUNT = mount((0.3, -0.2, 0.15), (20.0, -35.0, 110.0))


class Outcome(NamedTuple):
    errors: np.ndarray  # per state: position, attitude, velocity
    nees: np.ndarray  # per state: of each of those, over its three rows
    states: list[NavState]
    outputs: list[Any]
    tally: Tally


def carrying(
    *aids: Any, seed: int = 0, seconds: float = 10.0, dash: bool = False, rate: float = 100.0
) -> Flight:
    """A walk with a rig in the hand, or the multirotor's dash, with a MEMS IMU and these aids alone."""
    flight = multirotor(seed)
    path = flight.trajectory if dash else paths.handheld(None)
    imu = replace(flight.imu, grade=MEMS, rate=rate)
    alone = {"odometer": None, "sonar": None, "flaws": replace(ORDINARY, wind=0.0)}
    return replace(flight, trajectory=path, duration=seconds, imu=imu, aids=aids, settings={}, **alone)


def flown(flight: Flight, settings: dict[str, Any], records: Any = None) -> Outcome:
    """A start that is given is drawn about the truth, by its sigmas."""
    config = config_from_flat(settings)
    pipeline = Pipeline(with_drawn_start(config, flight.seed) if "initial.position" in settings else config)
    records = (record for _, record in flight.records()) if records is None else records
    outputs = [output for record in records for output in pipeline.push(record)] + pipeline.finish()
    states = [output for output in outputs if isinstance(output, NavState)]
    position, orientation, velocity = flight.truth(np.array([state.stamp for state in states]))
    turn = Rotation.from_quat(orientation) * Rotation.from_matrix([state.pose.R for state in states]).inv()
    found = np.array([(state.pose.p, np.zeros(3), state.velocity) for state in states])
    errors = np.stack((position, turn.as_rotvec(), velocity), axis=1) - found
    blocks = np.array([[state.covariance[k : k + 3, k : k + 3] for k in (0, 3, 6)] for state in states])
    nees = np.einsum("nki,nkij,nkj->nk", errors, np.linalg.pinv(blocks), errors) / 3
    return Outcome(errors, nees, states, outputs, pipeline.tally)


def camera(**changes: Any) -> KeyframeOdometer:
    return KeyframeOdometer(MOUNT, position_drift=0.02, orientation_drift=0.003, **changes)


KEYFRAME, PREVIOUS = {"odometry.relative_to": "keyframe"}, {"odometry.relative_to": "previous"}
POSE = {"topics.pose": "/pose"}
# The aids, whether it is the dash, whether the start is given, and the settings.
CASES: dict[str, tuple[tuple[Any, ...], bool, bool, dict[str, Any]]] = {
    "keyframes, dash, set": ((camera(),), True, True, KEYFRAME),
    "keyframes, dash, defaults": ((camera(),), True, True, {}),
    "keyframes, walk, set": ((camera(),), False, True, KEYFRAME),
    "keyframes, walk, defaults": ((camera(),), False, True, {}),
    "keyframes of 1 m, walk, defaults": ((camera(distance=1.0),), False, True, {}),
    "keyframes announced, walk, defaults": ((camera(announces=True),), False, True, {}),
    "keyframes at each frame, walk, set": ((camera(distance=0.0),), False, True, PREVIOUS),
    "pose, start unknown": ((PoseTracker(MOUNT),), False, False, POSE),
    "position, start unknown": ((PoseTracker(MOUNT, axes=(0, 1, 2)),), False, False, POSE),
    "position, dash, start unknown": ((PoseTracker(MOUNT, 0.3, axes=(0, 1, 2)),), True, False, POSE),
    "pose in 2D, start given": ((PoseTracker(MOUNT, axes=(0, 1, 5)),), False, True, POSE),
    "attitude and position, start unknown": (
        (StarTracker(MOUNT, 0.02, 0.02, stars=False), PoseTracker(MOUNT, 0.3, axes=(0, 1, 2))),
        False,
        False,
        POSE | {"topics.attitude": "/attitude"},
    ),
    "twist, Doppler log": ((VelocityLog(MOUNT),), False, True, {}),
    "twist, six axes": ((VelocityLog(MOUNT, axes=tuple(range(6))),), False, True, {}),
    "twist, two axes, dash": ((VelocityLog(mount((0.1, 0, 0), (0, 0, 0)), axes=(0, 1)),), True, True, {}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""], help="the beginnings of the cases' names")
    parser.add_argument("--seeds", type=int, default=10)
    asked = parser.parse_args()
    print(
        "| case | RMS position, m | attitude, deg | velocity, m/s | ANEES of each | not fused |\n"
        + "|---" * 6
        + "|"
    )
    for name, (aids, dash, known, settings) in CASES.items():
        if not name.startswith(tuple(asked.names)):
            continue
        flights = [carrying(*aids, seed=seed, dash=dash) for seed in range(asked.seeds)]
        runs = [flown(each, (each.true_start() if known else {}) | settings) for each in flights]
        later = slice(0 if known else 100, None)  # An unknown start has five seconds.
        rms = np.sqrt(np.mean([(run.errors[later] ** 2).sum(axis=2) for run in runs], axis=(0, 1)))
        nees = ", ".join(f"{value:.2f}" for value in np.mean([run.nees[later] for run in runs], axis=(0, 1)))
        counts = [each for run in runs for source, each in run.tally.counts.items() if source != "imu"]
        share = 1.0 - sum(each["fused"] for each in counts) / sum(each.total() for each in counts)
        print(
            f"| {name} | {rms[0]:.3f} | {np.degrees(rms[1]):.3f} | {rms[2]:.3f} | {nees} | {share:.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
