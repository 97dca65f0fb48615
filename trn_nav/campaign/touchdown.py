"""How each run ends, when it locked on the map, and the statistics of both. docs/missions.md defines them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.records import SECOND, NavState, Update
from trn_nav.sensors.known_map.map_fix import SOURCE
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.mission.landscape import Landscape

CONFIDENCE = 0.99  # of an ellipse
REACH = math.sqrt(-2.0 * math.log(1.0 - CONFIDENCE))  # its size in sigmas
PERCENTILES = (50, 90, 99, 100)
FALSE_SIGMAS, FALSE_SECONDS = 5.0, 1.0  # how far outside its ellipse a falsely locked filter is, and how long
_MOST_NAMED = 5  # of the worst runs


class FalseLock(NamedTuple):
    time: float  # s, when it began
    error: float  # m, horizontally, the most while it lasted


@dataclass(frozen=True, eq=False)
class Touchdown:
    """One run's. Errors are truth less estimate, in the level axes at the end of the path."""

    error: Array  # (3,) m
    velocity_error: Array  # (3,) m/s
    covariance: Array  # (2, 2) the filter's, horizontally; NaN if it has none
    locked: float | None  # s, when the first measurement against the map was fused
    false_lock: FalseLock | None


def touchdown_of(flight: Flight, outputs: list[Any]) -> Touchdown | None:
    """None if the run has no finite state in its last second."""
    states = [record for record in outputs if isinstance(record, NavState)]
    if not states or states[-1].stamp < flight.end - SECOND:
        return None
    stamps = np.array([state.stamp for state in states])
    truth, axes = flight.motion(stamps), np.broadcast_to(np.eye(3), (len(states), 3, 3))
    if isinstance(ground := flight.world.ground, Landscape):
        axes = ground.datum.level(truth.position).as_matrix()
    errors = np.einsum("nji,nj->ni", axes, truth.position - [state.pose.p for state in states])
    if not np.isfinite(errors).all():
        return None
    level = axes[:, :, :2]
    covariances = level.swapaxes(1, 2) @ np.array([state.covariance[:3, :3] for state in states]) @ level
    fixes = [
        u.stamp for u in outputs if isinstance(u, Update) and u.fused and u.source.partition("_")[0] == SOURCE
    ]
    times, locked = flight.seconds(stamps), (min(fixes) - flight.start) / SECOND if fixes else None
    false = None
    if locked is not None:
        false = _false_lock(*(each[times >= locked] for each in (times, errors[:, :2], covariances)))
    speed = (truth.velocity[-1] - states[-1].velocity) @ axes[-1]
    return Touchdown(errors[-1], speed, covariances[-1], locked, false)


def _false_lock(times: Array, errors: Array, covariances: Array) -> FalseLock | None:
    outside = np.r_[False, _sigmas(errors, covariances) > FALSE_SIGMAS, False]
    for first, after in np.flatnonzero(np.diff(outside)).reshape(-1, 2):
        if times[after - 1] - times[first] >= FALSE_SECONDS:
            return FalseLock(float(times[first]), float(np.linalg.norm(errors[first:after], axis=1).max()))
    return None


def _sigmas(errors: Array, covariances: Array) -> Array:
    """Each horizontal error's Mahalanobis length."""
    (x, y), (xx, xy, _, yy) = errors.T, covariances.reshape(-1, 4).T
    with np.errstate(all="ignore"):
        return np.sqrt((yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy))


class Touchdowns:
    """Those of a campaign, by seed. Runs that diverged are among them: they are the ones that matter most."""

    def __init__(self, has_map: bool) -> None:
        self.has_map = has_map
        self.runs: dict[int, Touchdown] = {}

    @property
    def errors(self) -> Array:
        return np.array([run.error for run in self.runs.values()])

    @property
    def lock_times(self) -> list[float]:
        return [run.locked for run in self.runs.values() if run.locked is not None]

    def figures(self) -> dict[str, Any]:
        """Their part of summary.json."""
        if not self.runs:
            return {}
        return {"touchdown": self._touchdown()} | ({"lock": self._lock()} if self.has_map else {})

    def _touchdown(self) -> dict[str, Any]:
        errors, claimed = self.errors, np.array([run.covariance for run in self.runs.values()])
        level, lengths = errors[:, :2], np.linalg.norm(errors, axis=1)
        honest = bool(np.isfinite(claimed).all() and claimed.any())
        worst = sorted(zip(lengths.tolist(), self.runs, strict=True), reverse=True)[:_MOST_NAMED]
        return {
            "runs": len(errors),
            "mean": errors.mean(axis=0).tolist(),
            "ellipse": _ellipse(level.T @ level / len(level)),
            "filter_ellipse": _ellipse(claimed.mean(axis=0)) if honest else None,
            "inside_filter_ellipse": int((_sigmas(level, claimed) <= REACH).sum()) if honest else None,
            "position": _percentiles(lengths),
            "horizontal": _percentiles(np.linalg.norm(level, axis=1)),
            "vertical": _percentiles(np.abs(errors[:, 2])),
            "velocity": _percentiles([np.linalg.norm(run.velocity_error) for run in self.runs.values()]),
            "worst_runs": [{"seed": seed, "error": error} for error, seed in worst],
        }

    def _lock(self) -> dict[str, Any]:
        false = [
            {"seed": seed, **run.false_lock._asdict()} for seed, run in self.runs.items() if run.false_lock
        ]
        return {
            "locked": len(self.lock_times),
            "time": _percentiles(self.lock_times) if self.lock_times else None,
            "never_locked": [seed for seed, run in self.runs.items() if run.locked is None],
            "false_locks": len(false),
            "falsely_locked_runs": false,
        }


def _ellipse(covariance: Array) -> dict[str, Any]:
    """About zero error. The azimuth is the major axis's, in deg from north towards east."""
    variances, axes = np.linalg.eigh(covariance)
    minor, major = (REACH * np.sqrt(variances.clip(0.0))).tolist()
    return {
        "confidence": CONFIDENCE,
        "semi_major": major,
        "semi_minor": minor,
        "azimuth": math.degrees(math.atan2(*axes[:, 1])) % 180.0,
        "covariance": covariance.tolist(),
    }


def _percentiles(values: Any) -> dict[str, float]:
    """Each is one run's value, which that share of the runs does not exceed."""
    found = np.percentile(values, PERCENTILES, method="inverted_cdf").tolist()
    return {"max" if share == 100 else f"p{share}": x for share, x in zip(PERCENTILES, found, strict=True)}
