"""Two sensors of one kind, together and alone, over seeds: python bench/several.py odometry --seeds 20"""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np
from harness import run_command

from trn_nav.simulation.gnss import RTK

sys.path.append(str(Path(__file__).parents[1] / "test"))
import several_flights
from flights import fly

FLIGHTS = {
    "odometry": several_flights.two_odometers,
    "receivers": several_flights.two_receivers,
    "rtk": partial(several_flights.two_receivers, solution=RTK),
    "one_sky": partial(several_flights.two_receivers, kind=several_flights.UnderOneSky),
    "hall": several_flights.two_lidars,
    "town": several_flights.narrow_in_town,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flight", choices=FLIGHTS)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--seconds", type=float, default=10.0)
    given = parser.parse_args()
    rows: dict[str, list[tuple[float, float, float]]] = {}
    for seed in range(given.seeds):
        flight = FLIGHTS[given.flight](seed, given.seconds)
        records, (first, second) = list(flight.records()), (each.frame for each in flight.sensors[-2:])
        cases = {
            "both": records,
            "first alone": several_flights.silenced(flight, records, second),
            "second alone": several_flights.silenced(flight, records, first),
            "first silent from 4 to 7 s": several_flights.silenced(flight, records, first, 4.0, 7.0),
        }
        for name, heard in cases.items():
            result = fly(flight, heard, anchor="topics.gnss" not in flight.settings)
            scores = result.rms, several_flights.nees(result), result.within_3_sigma.mean()
            rows.setdefault(name, []).append(scores)
    print(
        "| sensors | RMS, m: mean | worst | ANEES | worst run | within 3 sigma |\n|---|---|---|---|---|---|"
    )
    for name, scores in rows.items():
        (rms, nees, within), worst = np.mean(scores, axis=0), np.max(scores, axis=0)
        print(f"| {name} | {rms:.3f} | {worst[0]:.3f} | {nees:.2f} | {worst[1]:.2f} | {within:.1%} |")


if __name__ == "__main__":
    run_command(main)
