"""The smoothed states of a result: their two files, and their rows for the scores and the report."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from trn_nav.filter.smoother import Smoother
from trn_nav.filter.world import nav_state
from trn_nav.reports import history as col
from trn_nav.reports.history import RunHistory
from trn_nav.reports.scoring import Comparison
from trn_nav.reports.state_files import StateFiles

SMOOTHED_FILES = ("states_smoothed.csv", "trajectory_smoothed.tum")


class Smoothed(NamedTuple):
    history: RunHistory
    comparison: Comparison | None

    def scores(self) -> dict[str, Any]:
        """The `smoothed` of summary.json."""
        largest = self.history.states[:, col.POSITION_SIGMA].max(axis=0).tolist()
        return {"largest_position_sigma": largest, "errors": self.comparison and self.comparison.scores()}


def write_smoothed(
    smoother: Smoother, folder: Path, filtered: StateFiles, history: RunHistory, has_imu: bool
) -> RunHistory | None:
    """The filter's history with the smoothed states, row for row. None, and no file, if one is not finite."""
    csv, tum = (folder / name for name in SMOOTHED_FILES)
    rows, count = np.empty_like(history.states), 0
    with StateFiles(csv, tum) as files:
        for estimate in smoother.estimates():
            state = nav_state(estimate, "")
            if not has_imu:  # The bias states then stand for the motion.
                state = replace(state, gyro_bias=np.zeros(3), accel_bias=np.zeros(3))
            rows[min(count, len(rows) - 1)], count = files.add(state), count + 1
        files.finish(like=filtered)
    if count != len(rows) or not np.isfinite(rows).all():
        csv.unlink()
        tum.unlink()
        return None
    parts = np.split(rows, np.cumsum([len(run.states) for run in history.runs[:-1]], dtype=int))
    runs = [run._replace(states=part.copy()) for run, part in zip(history.runs, parts, strict=True)]
    rows[:, col.TIME] = history.states[:, col.TIME]
    return replace(history, runs=runs, states=rows)
