"""A real car on its IMU and RTK fixes, against the fixes that are withheld from the estimator.

    python bench/gnss.py DATA [--case thinned|outages] [--phase N] [--set KEY=VALUE]...

DATA holds ground/rtk_drive, by Tim Everett, from rtklibexplorer's GNSS_IMU. `thinned` withholds four fixes in
five, and `outages` 15 s in every minute. `--phase` shifts which, by fixes or by seconds.
Errors are horizontal.
"""

import argparse
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from harness import run_command

from trn_nav.bags.reader import Bag
from trn_nav.bags.writer import BagWriter
from trn_nav.config.loading import load_config
from trn_nav.geometry.geodesy import Site
from trn_nav.geometry.rotations import Array
from trn_nav.replay import replay
from trn_nav.sensors.messages import header_stamp

TOPIC = "/fix"
OUTAGE, PERIOD = 15.0, 60.0  # s


class Errors(NamedTuple):
    """At the withheld fixes."""

    seconds: Array  # (n,) since the first fix
    errors: Array  # (n, 2) m, east and north
    sigmas: Array  # (n, 2) m, the estimator's and the fix's together

    @property
    def distances(self) -> Array:
        return np.linalg.norm(self.errors, axis=1)

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.distances**2)))

    @property
    def within_3_sigma(self) -> float:
        """On both axes."""
        return float((np.abs(self.errors) <= 3.0 * self.sigmas).all(axis=1).mean())

    def worst_of_each_outage(self) -> list[float]:
        ends = np.flatnonzero(np.diff(self.seconds) > OUTAGE) + 1
        return [float(part.max()) for part in np.split(self.distances, ends)]


def withholding(case: str, phase: int) -> Callable[[int, float], bool]:
    """Whether a fix is withheld, by its index and its time."""
    if case == "thinned":
        return lambda index, _: index % 5 != phase % 5
    return lambda _, seconds: seconds >= PERIOD + phase and (seconds - phase) % PERIOD < OUTAGE


def write_without(source: Path, target: Path, withheld: Callable[[int, float], bool], until: float) -> Array:
    """Copy the bag. Returns the stamp, time, place and variance of each fix left out."""
    rows, index, first = [], 0, None
    with Bag(source) as bag, BagWriter(target, "mcap") as copy:
        for raw in bag.messages(bag.topics):
            message: Any = bag.deserialize(raw)
            stamp = header_stamp(message)
            first = first or stamp
            if (seconds := (stamp - first) * 1e-9) > until:
                break
            if raw.topic.name == TOPIC and withheld((index := index + 1) - 1, seconds):
                place = message.latitude, message.longitude, message.altitude
                rows.append((stamp * 1e-9, seconds, *place, message.position_covariance[0]))
            else:
                copy.write(stamp, raw.topic.name, message)
    return np.array(rows)


def errors_at(fixes: Array, states: Path, site: Site) -> Errors:
    table = np.genfromtxt(states, delimiter=",", names=True)
    times = table["t"]
    fixes = fixes[(times[0] <= fixes[:, 0]) & (fixes[:, 0] <= times[-1])]
    x, y, *sigmas = (
        np.interp(fixes[:, 0], times, table[name]) for name in ("px", "py", "sigma_px", "sigma_py")
    )
    errors = site.local(*fixes[:, 2:5].T)[:, :2] - np.column_stack((x, y))
    return Errors(fixes[:, 1], errors, np.sqrt(np.column_stack(sigmas) ** 2 + fixes[:, 5:]))


def drive(
    data: Path, case: str, phase: int = 0, overrides: Sequence[str] = (), until: float = np.inf
) -> tuple[Errors, Errors, dict[str, Any]]:
    """The filter's errors, the smoother's, and the run's summary."""
    with tempfile.TemporaryDirectory() as folder:
        bag, out = Path(folder, "bag"), Path(folder, "out")
        fixes = write_without(data / "ground" / "rtk_drive", bag, withholding(case, phase), until)
        summary = replay(bag, out, load_config(None, [f"topics.gnss={TOPIC}", *overrides]), smooth=True)
        site = Site(*(summary["origin"][name] for name in ("latitude", "longitude", "height")))
        filtered, smoothed = (
            errors_at(fixes, out / name, site) for name in ("states.csv", "states_smoothed.csv")
        )
        return filtered, smoothed, summary


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--case", choices=("thinned", "outages"), action="append")
    parser.add_argument("--phase", type=int, default=0)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    for case in options.case or ("thinned", "outages"):
        *both, summary = drive(options.data, case, options.phase, options.set)
        for name, found in zip(("filter", "smoother"), both, strict=True):
            print(
                f"{case}, {name}: {found.rms:.3f} m RMS at {len(found.seconds)} withheld fixes, "
                f"{found.within_3_sigma:.1%} within 3 sigma"
            )
            if case == "outages":
                print(
                    "  the worst of each, in m:", *(f"{worst:.2f}" for worst in found.worst_of_each_outage())
                )
        print("  fixes:", summary["inputs"]["gnss"])
        for line in (*summary["warnings"], *(alarm["evidence"] for alarm in summary["alarms"])):
            print(" ", line)


if __name__ == "__main__":
    run_command(main)
