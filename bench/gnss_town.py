"""The simulated town with lidar, IMU and RTK fixes, through an outage of 30 s.

    python bench/gnss_town.py [--seeds N] [--set KEY=VALUE]...

Errors are in three dimensions, against the truth as it stands: nothing is aligned.
"""

import argparse

import numpy as np
from harness import outputs_of, run_command

from trn_nav.config.loading import load_config
from trn_nav.outputs.odometry import in_odom
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import NavState
from trn_nav.simulation.scenarios import build

_KNOWN = 0.3  # rad, the sigma of a heading that has been found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    for seed in range(options.first, options.first + options.seeds):
        flight, pipeline = build("town_gnss", seed), Pipeline(load_config("town_gnss", options.set))
        states = [each for each in outputs_of(pipeline, flight.records()) if isinstance(each, NavState)]
        stamps = np.array([state.stamp for state in states])
        times, sigmas = flight.seconds(stamps), np.sqrt([state.covariance.diagonal() for state in states])
        errors = flight.truth(stamps).position - [state.pose.p for state in states]
        distances, found = np.linalg.norm(errors, axis=1), int(np.argmax(sigmas[:, 5] < _KNOWN))
        start, end = flight.aids[0].outages[0]
        fixed = sigmas[:, 0] < 100.0
        places, speeds = np.array([(each.pose.p, each.velocity) for each in map(in_odom, states)]).swapaxes(
            0, 1
        )
        steps = np.diff(places, axis=0) - 0.5 * (speeds[1:] + speeds[:-1]) * np.diff(times)[:, None]
        print(
            f"seed {seed}: heading found at {times[found]:.1f} s. The worst error is "
            f"{distances[:found][fixed[:found]].max(initial=0.0):.2f} m before, "
            f"{distances[found:].max():.3f} m after "
            f"(at {times[found + distances[found:].argmax()]:.1f} s), and "
            f"{distances[(start < times) & (times < end)].max():.3f} m in the outage; "
            f"{(np.abs(errors) < 3.0 * sigmas[:, :3]).mean(axis=0).min():.1%} within 3 sigma; "
            f"odom's largest step is {np.linalg.norm(steps, axis=1).max():.3f} m"
        )
        print(
            " ",
            dict(pipeline.tally.reasons["gnss"]),
            *(one["evidence"] for one in pipeline.tally.alarms.values()),
        )


if __name__ == "__main__":
    run_command(main)
