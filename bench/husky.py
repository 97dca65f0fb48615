"""A real skid-steered robot on its wheels and IMU, against the GPS track that the estimator is not given.

    python bench/husky.py DATA [--fixes] [--skip SECONDS] [--set KEY=VALUE]...

DATA holds ground/husky.bag, from robot_localization's tests, by Charles River Analytics. Nothing tells the
filter where north is, so errors are horizontal and follow the best shift and turn of the whole track.
With --fixes the filter is given the track too, and nothing is aligned.
"""

import argparse
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from harness import outputs_of, run_command

from trn_nav.bags.reader import Bag
from trn_nav.bags.source import BagSource
from trn_nav.bags.topics import topics_of
from trn_nav.config.loading import load_config
from trn_nav.geometry.rotations import Array
from trn_nav.outputs.globe import site_of
from trn_nav.outputs.odometry import in_odom
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import SECOND, GnssFix, NavState, Origin
from trn_nav.sensors.messages import header_stamp
from trn_nav.tally import Tally

SETTINGS = (
    "mounts.imu=[0,-0.3,0.52,0.5,-0.5,-0.5,0.5]",
    "topics.odometry=/husky_velocity_controller/odom",
    "odometry.wheeled=true",
)
TRACK_SIGMA = 3.0  # m, of the GPS track on each axis
_RADIUS = 6_378_000.0  # m


class Drive(NamedTuple):
    rms: float  # m
    length: float  # m, of the path
    errors: Array  # (n, 2) m
    distances: Array  # (n,) Mahalanobis, of those
    sigmas: Array  # (n, 2) m, the filter's own
    tally: Tally


def gps_track(bag: Bag) -> tuple[Array, Array]:
    """Stamps, and east and north as complex numbers."""
    topics = topics_of(bag, ("sensor_msgs/msg/NavSatFix",))
    fixes: list[Any] = [bag.deserialize(raw) for raw in bag.messages(topics)]
    latitude, longitude = np.radians([(fix.latitude, fix.longitude) for fix in fixes]).T
    places = (longitude - longitude[0]) * np.cos(latitude[0]) + 1j * (latitude - latitude[0])
    return np.array([header_stamp(fix) for fix in fixes]), _RADIUS * places


def fitted(track: Array, path: Array) -> Array:
    """The track, shifted and turned to lie on the path."""
    track = track - track.mean()
    return track * np.exp(1j * np.angle(np.vdot(track, path))) + path.mean()


def drive(data: Path, overrides: Sequence[str] = (), skip: float = 0.0) -> Drive:
    with Bag(data / "ground" / "husky.bag") as bag:
        stamps, track = gps_track(bag)
        source = BagSource(bag, load_config(None, [*SETTINGS, *overrides]))
        pipeline, start = Pipeline(source.inputs.config), stamps[0] + skip * SECOND
        rows = (
            (0, r) for r in source.records(pipeline.tally) if not skip or getattr(r, "stamp", start) >= start
        )
        states = [output for output in outputs_of(pipeline, rows) if isinstance(output, NavState)]
    track = np.interp([state.stamp for state in states], stamps, track)
    path = np.array([complex(*state.pose.p[:2]) for state in states])
    miss = fitted(track, path) - path
    rms = np.sqrt(np.mean(np.abs(miss) ** 2))
    errors, covariances = (
        np.column_stack((miss.real, miss.imag)),
        np.array([s.covariance[:2, :2] for s in states]),
    )
    weights = np.linalg.inv(covariances + TRACK_SIGMA**2 * np.eye(2))
    distances = np.sqrt(np.einsum("ni,nij,nj->n", errors, weights, errors))
    return Drive(
        float(rms),
        float(np.abs(np.diff(path)).sum()),
        errors,
        distances,
        np.sqrt(covariances.diagonal(axis1=1, axis2=2)),
        pipeline.tally,
    )


class Aided(NamedTuple):
    distances: Array  # (n,) m, horizontally from each fix
    step: float  # m, the most by which the pose in odom has moved otherwise than its velocity says
    tally: Tally


def with_fixes(data: Path, overrides: Sequence[str] = (), until: float = np.inf) -> Aided:
    with Bag(data / "ground" / "husky.bag") as bag:
        source = BagSource(bag, load_config(None, [*SETTINGS, "topics.gnss=/fix", *overrides]))
        pipeline, end = Pipeline(source.inputs.config), gps_track(bag)[0][0] + until * SECOND
        records = list(takewhile(lambda r: getattr(r, "stamp", 0) < end, source.records(pipeline.tally)))
    outputs = outputs_of(pipeline, ((0, record) for record in records))
    states, fixes = (
        [o for o in outputs if isinstance(o, NavState)],
        [r for r in records if isinstance(r, GnssFix)],
    )
    site = source.inputs.config.site or site_of(next(o for o in outputs if isinstance(o, Origin)))
    stamps, track = (
        [state.stamp for state in states],
        [site.local(f.latitude, f.longitude, f.height) for f in fixes],
    )
    path = np.interp([fix.stamp for fix in fixes], stamps, [complex(*state.pose.p[:2]) for state in states])
    places, speeds = np.array([(each.pose.p, each.velocity) for each in map(in_odom, states)]).swapaxes(0, 1)
    steps = np.diff(places, axis=0) - 0.5 * (speeds[1:] + speeds[:-1]) * np.diff(stamps)[:, None] / SECOND
    distances = np.abs(path - np.array([complex(*place[:2]) for place in track]))
    return Aided(distances, float(np.linalg.norm(steps, axis=1).max()), pipeline.tally)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--skip", type=float, default=0.0, help="seconds to leave out at the start")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--fixes", action="store_true", help="fuse the GPS fixes too")
    options = parser.parse_args()
    if options.fixes:
        distances, step, tally = with_fixes(options.data, options.set)
        print(
            f"{np.sqrt(np.mean(distances**2)):.2f} m RMS from the fixes, and at most {distances.max():.1f} m"
        )
        print(
            f"odom's largest step is {step:.3f} m; gnss:",
            dict(tally.counts["gnss"]),
            dict(tally.reasons["gnss"]),
        )
        print(
            *(alarm["evidence"] for alarm in tally.alarms.values()), sep="\n", end="\n" * bool(tally.alarms)
        )
        return
    result = drive(options.data, options.set, options.skip)
    print(f"{result.rms:.2f} m RMS from the GPS track, along a path of {result.length:.0f} m")
    print(
        f"with the track's own {TRACK_SIGMA:g} m: {np.mean(result.distances < 3.0):.1%} within 3 sigma, "
        f"and at most {result.distances.max():.1f} sigma"
    )
    print(
        f"at the end {result.errors[-1].round(1)} m off at a sigma of {result.sigmas[-1].round(1)}", end="; "
    )
    print(f"the widest sigma was {result.sigmas.max():.0f} m")
    print("odometry:", dict(result.tally.counts["odometry"]), dict(result.tally.reasons["odometry"]))
    print(*result.tally.warnings.values(), sep="\n", end="\n" * bool(result.tally.warnings))


if __name__ == "__main__":
    run_command(main)
