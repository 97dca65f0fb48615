"""The filter on a four-beam Doppler lidar that flew on a rocket, beside the beam solver and least squares.

The data are NASA's, from flight 1 of the Deorbit, Descent and Landing demonstration with Blue Origin (2020).
They have no IMU. The filter is run as `trn-nav replay` runs it, on a bag of the beams alone with every
reading called valid, and is scored on its velocity in the body. A second bag adds an IMU that is made from
the truth, and so tests only what the filter makes of the real beams when it has a prediction.
"""

import argparse
import heapq
import tempfile
from collections import Counter
from collections.abc import Iterator
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline

from trn_nav.bags.writer import write_bag
from trn_nav.config.loading import config_from_flat
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.geodesy import Site
from trn_nav.records import SECOND, Beams, ImuReading, StaticTransform
from trn_nav.replay import replay
from trn_nav.sensors.beams.solver import BeamSolver
from trn_nav.simulation.imu import TACTICAL
from trn_nav.simulation.planet import Planet

LIFT_OFF = 1602596210210000000  # ns
ASCENT, LANDING = (8.0, 19.0), (434.5, 447.0)  # s after it, within the head's speed. Only the scoring knows.
HEAD = np.array([0.160, -3.13, -1.22])  # m, in the body
BEAMS = np.array(
    [
        (-0.2998, -0.3996, -0.8663),
        (0.0810, -0.4900, -0.8680),
        (0.1178, -0.7326, -0.6703),
        (0.4192, -0.2778, -0.8643),
    ]
)
RATE_SIGMA = 0.55  # m/s, the beams' usual distance from the truth
GARBAGE = 10.0  # m/s: a row is garbage if plain least squares is further than this from the truth
IMU_RATE = 10  # Hz


class Flown(NamedTuple):
    """One row for each of the lidar's records. Errors are in the body's axes, in m/s."""

    seconds: Array
    verdicts: Array
    errors: Array
    plain_errors: Array

    @property
    def trusted(self) -> Array:
        return self.verdicts == "good"

    @property
    def landing(self) -> Array:
        return during(self.seconds, LANDING)

    @property
    def garbage(self) -> Array:
        return np.linalg.norm(self.plain_errors, axis=1) > GARBAGE


class Replayed(NamedTuple):
    """One row for each of the filter's states."""

    seconds: Array
    errors: Array  # of the velocity, in the body's axes
    states: Array  # as in states.csv
    summary: dict[str, Any]


def during(seconds: Array, span: tuple[float, float]) -> Array:
    return (seconds >= span[0]) & (seconds <= span[1])


def load(data: Path) -> tuple[list[Beams], Array]:
    lidar, truth = (
        np.loadtxt(data / "lander" / name, delimiter=",", skiprows=1)
        for name in ("commercial_lidar.csv", "truth_1hz.csv")
    )
    valid = np.ones(4, bool)
    return [Beams(int(row[0]), "head", BEAMS, row[1:5], -row[5:], valid, valid) for row in lidar], truth


def body_velocity(truth: Array, seconds: Array) -> Array:
    in_body = Rotation.from_quat(truth[:, 7:]).apply(truth[:, 4:7])
    return np.column_stack([np.interp(seconds, truth[:, 0], axis) for axis in in_body.T])


def fly(data: Path) -> Flown:
    """The solver, and least squares."""
    records, truth = load(data)
    seconds = np.array([(beams.stamp - LIFT_OFF) / SECOND for beams in records])
    true, solver = body_velocity(truth, seconds), BeamSolver(RATE_SIGMA)
    solutions = [solver.solve(beams) for beams in records]
    rates = np.array([beams.range_rates for beams in records])
    plain = np.linalg.lstsq(-BEAMS / np.linalg.norm(BEAMS, axis=1)[:, None], rates.T, rcond=None)[0].T
    errors = np.array([solution.velocity for solution in solutions]) - true
    return Flown(seconds, np.array([solution.verdict for solution in solutions]), errors, plain - true)


def made_imu(truth: Array, seed: int) -> tuple[list[ImuReading], dict[str, Any]]:
    """A tactical IMU that follows the true velocity and attitude, and the parameters that go with it."""
    centre = Site(0.0, 0.0, 0.0)
    site = Site(*centre.geodetic((truth[0, 1:4] - centre.centred) @ centre.axes.T).tolist())
    earth, attitude = Planet.named("earth", 0.0), Rotation.from_quat(truth[:, 7:]).inv()
    velocity, turning = CubicSpline(truth[:, 0], truth[:, 4:7]), RotationSpline(truth[:, 0], attitude)
    times, spin = np.arange(449 * IMU_RATE + 1) / IMU_RATE, np.array([0.0, 0.0, earth.rate])
    middle = times - 0.5 / IMU_RATE
    place, to_body = truth[0, 1:4] + velocity.antiderivative()(middle), turning(middle).inv()
    gained = (velocity(times) - velocity(times - 1 / IMU_RATE)) * IMU_RATE
    force = gained + np.cross(spin, 2.0 * velocity(middle) + np.cross(spin, place)) - earth.gravitation(place)
    turned = (turning(times - 1 / IMU_RATE).inv() * turning(times)).as_rotvec() * IMU_RATE
    values = np.stack((turned + to_body.apply(spin), to_body.apply(force)), axis=1)
    rng, grade = np.random.default_rng(seed), TACTICAL
    values += rng.normal(size=(2, 3)) * [[grade.gyro_bias_sigma], [grade.accel_bias_sigma]]
    values += rng.normal(size=values.shape) * [[grade.gyro_noise], [grade.accel_noise]] * np.sqrt(IMU_RATE)
    stamps = LIFT_OFF + np.arange(len(times)) * SECOND // IMU_RATE
    settings = grade.parameters() | {
        "imu.increments": True,
        "world.origin": [site.latitude, site.longitude, site.height],
        "initial.orientation": (Rotation.from_matrix(site.axes) * attitude[0]).as_quat().tolist(),
        "initial.velocity": [0.0, 0.0, 0.0],
    }
    rows = zip(stamps.tolist(), values / IMU_RATE, strict=True)
    return [ImuReading(stamp, "imu", *reading) for stamp, reading in rows], settings


def bag_rows(records: list[Beams], imu: list[ImuReading]) -> Iterator[tuple[int, str, Any]]:
    mounts = [StaticTransform("base_link", "head", Pose(np.eye(3), HEAD))]
    yield records[0].stamp, "/tf_static", [*mounts, StaticTransform("base_link", "imu", Pose.identity())]
    streams = (
        [(each.stamp, topic, each) for each in rows] for topic, rows in (("/imu", imu), ("/beams", records))
    )
    yield from heapq.merge(*streams, key=itemgetter(0))


def replayed(
    data: Path, folder: Path, since: float = -1.0, imu_seed: int | None = None, **changes: Any
) -> Replayed:
    """Writes the bag and the results into `folder`. `since` leaves out the records before that second."""
    records, truth = load(data)
    imu, settings = ([], {}) if imu_seed is None else made_imu(truth, imu_seed)
    records = [beams for beams in records if beams.stamp >= LIFT_OFF + since * SECOND]
    write_bag(folder / "bag", bag_rows(records, imu))
    config = config_from_flat({"beams.rate_sigma": RATE_SIGMA} | settings | changes)
    summary = replay(folder / "bag", folder / "result", config)
    states = np.genfromtxt(folder / "result" / "states.csv", delimiter=",", names=True)
    seconds = states["t"] - LIFT_OFF / SECOND
    attitude = Rotation.from_quat(np.column_stack([states["q" + axis] for axis in "xyzw"]))
    velocity = attitude.inv().apply(np.column_stack([states["v" + axis] for axis in "xyz"]))
    return Replayed(seconds, velocity - body_velocity(truth, seconds), states, summary)


def _line(name: str, seconds: Array, errors: Array) -> None:
    print(f"{name:28}", end="")
    for span in (ASCENT, LANDING):
        rows = errors[during(seconds, span)]
        if not len(rows):
            print(" " * 28, end="")
            continue
        medians = " ".join(f"{value:5.2f}" for value in np.median(abs(rows), axis=0))
        print(f"{medians} {np.sqrt(np.mean(np.sum(rows**2, axis=1))):7.2f}   ", end="")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds lander/")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the bags and the results")
    args = parser.parse_args()
    if not (args.data / "lander").is_dir():
        parser.error(f"{args.data} has no folder lander/.")
    print("Error of the velocity in the body, m/s: its median in x, y and z, and the RMS of its length")
    print(f"{'':28}{f'T+{ASCENT[0]} to {ASCENT[1]} s':28}T+{LANDING[0]} to {LANDING[1]} s")
    with tempfile.TemporaryDirectory() as scratch:
        for name, folder, options in (
            ("filter, whole recording", "whole", {}),
            ("filter, from T+419 s", "descent", {"since": 419.0}),
            ("filter, with a made IMU", "made_imu", {"imu_seed": 0}),
        ):
            run = replayed(args.data, (args.keep or Path(scratch)) / folder, **options)
            _line(name, run.seconds, run.errors)
            counts = run.summary["inputs"]["beams"]
            print(f"  {counts['fused']} of {counts['read']} records fused; {counts['reasons']}")
    flown = fly(args.data)
    _line("beam solver", flown.seconds[flown.trusted], flown.errors[flown.trusted])
    _line("least squares", flown.seconds, flown.plain_errors)
    print(f"The solver, on all {len(flown.seconds)} rows: {dict(Counter(flown.verdicts.tolist()))}")
    print(f"  least squares is over {GARBAGE:g} m/s off in {flown.garbage.sum()} rows")
    print(f"  the solver flags {(flown.garbage & ~flown.trusted).sum()} of them")
    print(f"  it flags {(~flown.garbage & ~flown.trusted).sum()} of the other {(~flown.garbage).sum()}")
    print(f"  worst error of a good row: {np.linalg.norm(flown.errors[flown.trusted], axis=1).max():.1f} m/s")


if __name__ == "__main__":
    main()
