"""Tunnels and lunar descents from a known start, with Doppler and without: errors beside their sigmas."""

import argparse

import numpy as np
from harness import outputs_of

from trn_nav.config.loading import config_from_flat
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import NavState
from trn_nav.reports.history import state_row
from trn_nav.reports.scoring import Comparison, compare
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.scenarios import build

CASES = {"tunnel": (True, False), "tunnel_traffic": (True,), "descent": (True, False), "plain": (True, False)}


def fly(flight: Flight, rows: list[tuple[int, object]], doppler: bool) -> Comparison:
    pipeline = Pipeline(config_from_flat({**flight.settings, "bulk_velocity.enabled": doppler}))
    states = [output for output in outputs_of(pipeline, rows) if isinstance(output, NavState)]
    table = np.array([state_row(state) for state in states])
    truth = np.column_stack((table[:, 0], *flight.truth(np.array([state.stamp for state in states]))))
    comparison = compare(table, truth, start_given=True)
    assert comparison is not None
    return comparison


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("scenarios", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    print(
        "scenario        Doppler  seed  RMS, m  end, m  end sigma x, y, z, m     within 3 sigma, worst axis"
    )
    for name in arguments.scenarios:
        for seed in range(arguments.seeds):
            flight = build(name, seed)
            rows = list(flight.records())
            for doppler in CASES[name]:
                run = fly(flight, rows, doppler)
                scores, sigmas = run.scores(), " ".join(f"{sigma:7.3f}" for sigma in run.sigmas[-1, :3])
                print(
                    f"{name:15} {doppler!s:8} {seed:4} {scores['position_rms']:7.3f} "
                    f"{scores['position_final']:7.3f} {sigmas}  "
                    f"{min(scores['within_3_sigma'].values()):7.1%}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
