"""The contents of summary.json. docs/replay.md describes each field."""

from typing import Any

import numpy as np

from trn_nav import __version__
from trn_nav.config.loading import flatten
from trn_nav.config.schema import Config
from trn_nav.geometry.rotations import Array
from trn_nav.reports import history as col
from trn_nav.reports.history import RunHistory
from trn_nav.tally import Tally

FORMAT_VERSION = 1
_JUMP = 1.0  # m


def summarise(
    source: str, config: Config, tally: Tally, history: RunHistory, findings: dict[str, Any], wall: float
) -> dict[str, Any]:
    """`findings` are the fields `origin`, `errors`, `blind_directions` and `pose_graph`."""
    states = history.states
    return {
        "format_version": FORMAT_VERSION,
        "trn_nav_version": __version__,
        "source": source,
        "trajectory": {
            "states": len(states),
            "keyframes": sum(len(run.keyframes) for run in history.runs),
            "restarts": len(history.runs) - 1,
            "duration": float(states[-1, col.TIME] - states[0, col.TIME]),
            "length": sum(_length(run.states) for run in history.runs),
            "longest_coast": _longest_coast(history),
            "final_position_sigma": _known(states[-1, col.POSITION_SIGMA]),
            "final_velocity_sigma": _known(states[-1, col.VELOCITY_SIGMA]),
        },
        "inputs": tally.inputs(),
        "updates": {name: _updates(rows) for name, rows in history.updates.items()},
        "inflations": {
            name: _inflations(rows, states[0, col.TIME]) for name, rows in history.inflations.items()
        },
        "alarms": sorted(tally.alarms.values(), key=lambda alarm: alarm["first"]),
        "diagnosis": [],
        "warnings": list(tally.warnings.values()),
        "calibration": tally.calibration,
        "timings": _timings(tally, wall),
        **findings,
        "parameters": flatten(config),
    }


def _length(states: Array) -> float:
    """A jump of the estimate, as at a map lock, is no travel."""
    steps = np.linalg.norm(np.diff(states[:, col.POSITION], axis=0), axis=1)
    speeds = np.linalg.norm(states[:, col.VELOCITY], axis=1)
    flown = np.maximum(speeds[1:], speeds[:-1]) * np.diff(states[:, col.TIME])
    return float(np.where(steps > flown + _JUMP, flown, steps).sum())


def _known(sigmas: Array) -> list[float] | None:
    return sigmas.tolist() if np.isfinite(sigmas).all() else None


def _longest_coast(history: RunHistory) -> float:
    """The longest time in which no update measured anything."""
    aided = [rows[rows[:, col.FUSED] * rows[:, col.DOF] > 0, col.TIME] for rows in history.updates.values()]
    ends = history.states[[0, -1], col.TIME]
    return float(np.diff(np.sort(np.concatenate((ends, *aided)).clip(*ends))).max())


def _updates(rows: Array) -> dict[str, Any]:
    fused = rows[rows[:, col.FUSED] > 0]
    dof = fused[:, col.DOF].sum()
    sizes, counts = np.unique(rows[:, col.DOF].astype(int), return_counts=True)
    return {
        "by_dof": {str(size): int(count) for size, count in zip(sizes, counts, strict=True)},
        "nis_per_dof": float(fused[:, col.NIS].sum() / dof) if dof else None,
    }


def _inflations(rows: Array, start: float) -> dict[str, Any]:
    first, last = (float(time - start) for time in (rows[:, col.TIME].min(), rows[:, col.TIME].max()))
    largest = dict(zip(("position", "attitude", "velocity"), rows[:, 1:].max(axis=0).tolist(), strict=True))
    return {"count": len(rows), "first": first, "last": last, **largest}


def _timings(tally: Tally, wall: float) -> dict[str, Any]:
    stages = {name: seconds for name, seconds in tally.seconds.items() if name != "reading"}
    scans = tally.counts.get("points", {"read": 0})["read"]
    return {
        "wall_seconds": wall,
        "reading_seconds": tally.seconds.get("reading", 0.0),
        "stage_seconds": stages,
        "stage_ms_per_scan": {name: 1e3 * seconds / scans for name, seconds in stages.items() if scans},
        "ms_per_scan": 1e3 * sum(stages.values()) / scans if scans and stages else None,
    }
