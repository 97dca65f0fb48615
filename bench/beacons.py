"""The variational estimator in the room of Izadi and Sanyal: beacons.py [--starts N] [--scenario NAME]

First the paper's two cases from its start, in each form, and the second with a magnetometer and each beacon's
Doppler. Then random attitudes, beside the MEKF.
"""

import argparse
import multiprocessing
import os
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.campaign.trial import state_errors
from trn_nav.config.loading import config_from_flat
from trn_nav.estimators.mekf.navigator import Navigator
from trn_nav.estimators.mekf.start import among_landmarks
from trn_nav.estimators.variational.estimator import find_start
from trn_nav.estimators.variational.navigator import VariationalNavigator
from trn_nav.geometry.pose import Pose
from trn_nav.records import SECOND, BulkVelocity, ImuSample, MagneticField, Sightings, StaticTransform
from trn_nav.sensors.imu.ingest import ImuIngest
from trn_nav.sensors.landmarks import model as landmarks
from trn_nav.simulation.beacons import BeaconFlight, beacons, beacons_aided, beacons_sparse
from trn_nav.tally import Tally

CASES = {"beacons": beacons, "beacons_sparse": beacons_sparse, "beacons_aided": beacons_aided}
FORMS = ("velocities measured", "gyro only", "accelerometer only", "no IMU")
ESTIMATORS = ("variational", "MEKF", "MEKF, variational start")
METRES, DEGREES, HELD = 0.1, 1.0, SECOND  # converged: within both for this long
ALLOWED = 12.0  # s to do so
DOPPLER_NOISE = 0.01  # m/s


def inputs(flight: BeaconFlight, turn: Pose) -> Iterator[Any]:
    """What an estimator is given, if the body's axes are turned and the sensors stay where they are."""
    ingest = ImuIngest(config_from_flat(dict(flight.settings)), Tally())
    for _, record in flight.records():
        if isinstance(record, StaticTransform):
            record = replace(record, pose=turn.inverse() @ record.pose)
        if isinstance(record, ingest.takes):
            yield from ingest.process(record)
        if isinstance(record, StaticTransform | Sightings | MagneticField):
            yield record


def doppler(flight: BeaconFlight) -> list[BulkVelocity]:
    stamps, frame = flight.ticks(flight.cameras.rate), flight.cameras.frame
    rig = flight.motion(stamps).of(flight.cameras.mount)
    measured = np.random.default_rng(flight.seed).normal(rig.in_own_axes(rig.velocity), DOPPLER_NOISE)
    information = np.eye(3) / DOPPLER_NOISE**2
    return [
        BulkVelocity(stamp, frame, velocity, information, velocity, np.zeros(3), np.zeros((6, 6)), 1.0, 0, 0)
        for stamp, velocity in zip(stamps.tolist(), measured, strict=True)
    ]


def from_the_papers_start(case: str, form: str) -> str:
    flight = CASES[case](0)
    config = config_from_flat({**flight.settings, "variational.gyro": form in FORMS[:2]})
    records = [r for r in inputs(flight, Pose.identity()) if form != "no IMU" or not isinstance(r, ImuSample)]
    if form == "velocities measured":
        records = sorted(records + doppler(flight), key=lambda record: getattr(record, "stamp", 0))
    stage = VariationalNavigator(config, Tally())
    states = [state for record in records for state in stage.process(record)] + stage.finish()
    late = state_errors(flight, states[len(states) // 2 :]).reshape(-1, 3, 3)
    position, attitude, velocity = np.sqrt(np.mean(np.sum(late**2, axis=2), axis=0))
    return f"| {case} | {form} | {position:.3f} | {np.degrees(attitude):.2f} | {velocity:.3f} |"


def build(estimator: str, flight: BeaconFlight, turn: Pose) -> Any:
    """Each is told that the attitude is the identity, and the MEKF that it may be anything."""
    settings = {**flight.settings, "initial.orientation_sigma": 1.3}
    if estimator == "variational":
        return VariationalNavigator(config_from_flat(settings), Tally())
    settings["estimator"] = "mekf"
    if estimator == "MEKF, variational start":
        config, early = config_from_flat(settings), list(inputs(replace(flight, duration=1.0), turn))
        samples = [record for record in early if isinstance(record, ImuSample)]
        mount = turn.inverse() @ flight.cameras.mount
        sightings = [(record, mount) for record in early if isinstance(record, Sightings)]
        if start := find_start(config, landmarks.load(config), samples, sightings):
            return Navigator(among_landmarks(config, start), Tally())
    return Navigator(config_from_flat(settings), Tally())


def from_a_random_attitude(case: str, seed: int) -> list[tuple[float, float, int]]:
    """For each estimator: when it converged (NaN if never), its CPU seconds, and its steps."""
    flight, results = replace(CASES[case](seed), duration=ALLOWED), []
    turn = Pose(Rotation.from_quat(np.random.default_rng(seed).normal(size=4)).as_matrix(), np.zeros(3))
    truth = flight.motion(flight.ticks(flight.imu.rate))
    for estimator in ESTIMATORS:
        stage, seconds, steps, since, converged = build(estimator, flight, turn), 0.0, 0, None, np.nan
        for record in inputs(flight, turn):
            began = time.process_time()
            stage.process(record)
            state = stage.latest() if isinstance(record, Sightings) else None
            seconds, steps = seconds + time.process_time() - began, steps + isinstance(record, Sightings)
            if state is None:
                continue
            k = round((state.stamp - flight.start) / SECOND * flight.imu.rate)
            error = state.pose.minus(Pose(truth.attitude[k] @ turn.R, truth.position[k]))
            near = np.linalg.norm(error[:3]) < METRES and np.degrees(np.linalg.norm(error[3:])) < DEGREES
            since = (since or state.stamp) if near else None
            if since and state.stamp - since >= HELD:
                converged = (since - flight.start) / SECOND
                break
        results.append((converged, seconds, steps))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=1000)
    parser.add_argument("--scenario", choices=CASES, default="beacons", help="for the random attitudes")
    options = parser.parse_args()

    print("From the paper's start, RMS over the last 10 s\n")
    print("| case | form | position, m | attitude, deg | velocity, m/s |\n|---|---|---|---|---|")
    for case in CASES:
        for form in FORMS:
            print(from_the_papers_start(case, form), flush=True)

    trial = partial(from_a_random_attitude, options.scenario)
    with multiprocessing.get_context("spawn").Pool(initializer=trial, initargs=(0,)) as pool:  # loads kernels
        results = np.array(pool.map(trial, range(options.starts), chunksize=5))
    print(f"\n{options.scenario} from {options.starts} uniformly random attitudes, 3.9 m off.")
    print(
        f"Converged: within {METRES} m and {DEGREES} deg for a second, which ends a run of {ALLOWED:.0f} s."
    )
    print("A step is one IMU sample, one sighting and the newest state.\n")
    print("| estimator | converged | median time, s | longest, s | CPU per step, ms |\n|---|---|---|---|---|")
    for name, (times, seconds, steps) in zip(ESTIMATORS, results.transpose(1, 2, 0), strict=True):
        times = times[np.isfinite(times)]
        spread = f"{np.median(times):.2f} | {times.max():.2f}" if len(times) else "- | -"
        print(f"| {name} | {len(times)} | {spread} | {1e3 * seconds.sum() / steps.sum():.2f} |")


if __name__ == "__main__":
    main()
