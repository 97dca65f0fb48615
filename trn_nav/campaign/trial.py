"""One seed's flight through the estimator, and its score."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.campaign.plan import Plan
from trn_nav.campaign.touchdown import Touchdown, touchdown_of
from trn_nav.campaign.workers import Failure, attempt
from trn_nav.config.schema import Config
from trn_nav.geometry.rotations import Array
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import SECOND, NavState, Update
from trn_nav.simulation.flight import Flight

DOF = 9  # position, attitude and velocity
EPOCH_RATE = 10.0  # Hz
DIVERGED = 25.0  # NEES per degree of freedom over the last tenth of a flight: 5 sigma on every axis
NIS, MEASURED, FUSED, REJECTED = range(4)  # what is summed over a source's updates in each epoch


@dataclass(frozen=True, eq=False)
class Trial:
    """Each array has a row for each of the flight's `epochs`. Without a covariance, its figures are NaN."""

    errors: Array  # (n, 9) truth less estimate
    variances: Array  # (n, 9)
    nees: Array  # (n,) per degree of freedom
    updates: dict[str, Array]  # (n, 4) by source: NIS and directions of those fused, and both counts
    warnings: dict[str, str]
    touchdown: Touchdown | None = None  # of a flight that lands


@dataclass(frozen=True)
class Astray(Failure):
    """A run that failed, and landed all the same."""

    touchdown: Touchdown


def epochs(flight: Flight) -> Array:
    """The stamps at which runs are compared. The start is left out, since it shows only the prior."""
    return flight.ticks(EPOCH_RATE)[1:]


def state_errors(flight: Flight, states: list[NavState]) -> Array:
    """(n, 9) truth less estimate at each state's stamp, in the order and the axes of its covariance."""
    truth = flight.motion(np.array([state.stamp for state in states]))
    turns = Rotation.from_matrix(truth.attitude @ [state.pose.R.T for state in states]).as_rotvec()
    positions, velocities = [state.pose.p for state in states], [state.velocity for state in states]
    return np.hstack((truth.position - positions, turns, truth.velocity - velocities))


def fly(plan: Plan, seed: int) -> list[Trial | Failure]:
    """One outcome for each of the plan's configs, all from the same sensor data."""
    flight = plan.flight(seed)
    with plan.run_configs(seed) as configs:
        rows = flight.records() if len(configs) == 1 else list(flight.records())
        return [attempt(partial(_trial, flight, rows, config, plan.lands), seed) for config in configs]


def score(
    flight: Flight, outputs: list[Any], warnings: dict[str, str], has_covariance: bool = True
) -> Trial | Failure:
    """At each epoch, the newest state is compared with the truth at that state's own stamp."""
    states, stamps = [record for record in outputs if isinstance(record, NavState)], epochs(flight)
    if not states or states[-1].stamp < flight.end - SECOND:
        return Failure("the filter gave no state in the last second")
    newest = np.searchsorted([state.stamp for state in states], stamps, side="right") - 1
    states = [states[k] for k in newest.clip(0)]
    estimates = np.array([[*state.pose.R, state.pose.p, state.velocity] for state in states])
    covariances = np.array([state.covariance for state in states])
    if not np.isfinite(estimates).all() or (has_covariance and not np.isfinite(covariances).all()):
        return Failure("diverged: a state is not finite")
    errors = state_errors(flight, states)
    if not has_covariance:
        return Trial(errors, np.full_like(errors, np.nan), np.full(len(errors), np.nan), {}, warnings)
    try:
        whitened = np.linalg.solve(np.linalg.cholesky(covariances), errors[..., None])
    except np.linalg.LinAlgError:
        return Failure("diverged: a covariance is not positive definite")
    nees = np.sum(whitened**2, axis=(1, 2)) / DOF
    if (last := nees[len(nees) * 9 // 10 :].mean()) > DIVERGED:
        off = np.linalg.norm(errors[-1, :3])
        return Failure(f"diverged: it ends {off:.3g} m off, with a NEES of {last:.3g} per degree of freedom")
    variances = covariances.diagonal(axis1=1, axis2=2).copy()
    return Trial(errors, variances, nees, _sum_updates(outputs, stamps), warnings)


def _trial(
    flight: Flight, rows: Iterable[tuple[int, Any]], config: Config, lands: bool, _seed: int
) -> Trial | Failure:
    pipeline, outputs = Pipeline(config), []
    for _, record in rows:
        outputs += [output for output in pipeline.push(record) if isinstance(output, NavState | Update)]
    outputs += pipeline.finish()
    outcome = score(flight, outputs, pipeline.tally.warnings, config.estimator == "mekf")
    if not lands or (touchdown := touchdown_of(flight, outputs)) is None:
        return outcome
    return (
        Astray(outcome.cause, touchdown)
        if isinstance(outcome, Failure)
        else replace(outcome, touchdown=touchdown)
    )


def _sum_updates(outputs: list[Any], stamps: Array) -> dict[str, Array]:
    sums: dict[str, Array] = {}
    for update in outputs:
        if isinstance(update, Update):
            if update.source not in sums:
                sums[update.source] = np.zeros((len(stamps), 4))
            row = sums[update.source][min(int(stamps.searchsorted(update.stamp)), len(stamps) - 1)]
            row += (update.nis, len(update.innovation), 1, 0) if update.fused else (0, 0, 0, 1)
    return sums
