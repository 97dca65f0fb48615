"""The barometer and the magnetometer: ambient.py DATA [--seeds N]

First the simulated sortie with ordinary flaws, with and without them. Then two recordings with no truth:
a radar's walk that ends where it began, and an IMU that is carried and turned by hand.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from harness import run_command

from trn_nav.bags.reader import Bag
from trn_nav.bags.source import BagSource
from trn_nav.campaign.trial import state_errors
from trn_nav.config.loading import config_from_flat, load_config
from trn_nav.geometry.rotations import heading
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import ImuReading, NavState, TwistReading
from trn_nav.replay import replay
from trn_nav.reports.wording import input_lines
from trn_nav.simulation.scenarios import build

BAROMETER = ("topics.barometer=/sensor_platform/baro",)


def walk(data: Path, out: Path, settings: tuple[str, ...]) -> tuple[float, float, dict[str, Any]]:
    """The last height less the first, its sigma, and the summary."""
    summary = replay(data / "radar" / "ti_mmwave.bag", out, load_config("ti_mmwave", settings))
    first, last = np.loadtxt(out / "trajectory.tum")[[0, -1], 3]
    return last - first, summary["trajectory"]["final_position_sigma"][2], summary


def sortie(seed: int, aided: bool) -> np.ndarray:
    """The RMS errors of height, heading and tilt after 15 s, then the NEES of each. Both know their start.

    The aided one is not told its heading.
    """
    flight = build("sortie", seed, flaws=1.0)
    flight = replace(flight, imu=replace(flight.imu, rate=50.0), aids=flight.aids[: 3 if aided else 1])
    start = flight.true_start()
    settings = {"initial.position": start["initial.position"], **flight.settings}
    pipeline = Pipeline(config_from_flat(settings if aided else start | {"topics.odometry": "/odometry"}))
    outputs = [output for _, record in flight.records() for output in pipeline.push(record)]
    states = [output for output in outputs + pipeline.finish() if isinstance(output, NavState)][300:]
    squares = state_errors(flight, states) ** 2
    nees = squares / [state.covariance.diagonal() for state in states]
    return np.array([[each[:, axes].mean() for axes in (2, 5, [3, 4])] for each in (squares, nees)])


def by_hand(data: Path, settings: dict[str, float]) -> tuple[np.ndarray, np.ndarray, Pipeline]:
    """Every 4 s, the heading less the bare gyro's and the heading's sigma, in deg.

    The bag has nothing that would hold the tilt, so the filter is told that it travels slowly.
    """
    with Bag(data / "odd_bags" / "imu_upside_down.bag") as bag:
        source = BagSource(bag, config_from_flat({"topics.magnetometer": "/imu/mag", **settings}))
        pipeline, outputs, rates = Pipeline(source.inputs.config), [], []
        for record in source.records(pipeline.tally):
            outputs += pipeline.push(record)
            if isinstance(record, ImuReading):
                rates.append((record.stamp, -record.angular_rate[2]))  # Its z points down.
                if len(rates) % 50 == 1:
                    slow = np.diag([0.5**2] * 3 + [np.inf] * 3)
                    outputs += pipeline.push(TwistReading(record.stamp, record.frame, np.zeros(6), slow))
    states = [output for output in outputs + pipeline.finish() if isinstance(output, NavState)][80::80]
    stamps, rate = np.array(rates).T
    gyro = np.interp([state.stamp for state in states], stamps, np.cumsum(rate * np.gradient(stamps) * 1e-9))
    apart = np.unwrap([heading(state.pose.R @ np.diag([1.0, -1.0, -1.0])) for state in states] - gyro)
    return np.degrees(apart - apart[-1]), np.degrees([s.covariance[5, 5] ** 0.5 for s in states]), pipeline


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds radar/ and odd_bags/")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    for aided in (False, True) if options.seeds else ():
        squares, nees = np.mean([sortie(seed, aided) for seed in range(options.seeds)], axis=0)
        height, turn, tilt = np.sqrt(squares) * [1.0, *np.degrees([1.0, 1.0])]
        print(f"aided {aided}: {height:.2f} m, heading {turn:.2f}, tilt {tilt:.3f} deg; NEES {nees.round(2)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name, settings in (("without", ()), ("with", BAROMETER)):
            gap, sigma, summary = walk(options.data, Path(scratch) / name, settings)
            print(
                f"The walk {name} its barometer ends {gap:+.2f} m from its first height, sigma {sigma:.2f} m"
            )
    print(input_lines(summary["inputs"])[0], summary["updates"]["barometer"], sep="\n")
    for settings in ({}, {"magnetometer.hard_iron_sigma": 50.0}):
        apart, sigmas, pipeline = by_hand(options.data, settings)
        print(f"By hand with {settings}, heading less the gyro's {apart.round()}, sigma {sigmas.round()}")
        print(*input_lines(pipeline.tally.inputs()), *pipeline.tally.warnings.values(), sep="\n")


if __name__ == "__main__":
    run_command(main)
