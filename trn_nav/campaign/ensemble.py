"""The statistics of many runs of one config, summed as they come. docs/simulation.md defines each figure."""

from collections import Counter
from typing import Any

import numpy as np

from trn_nav.campaign.touchdown import Touchdowns
from trn_nav.campaign.trial import DOF, FUSED, MEASURED, NIS, REJECTED, Astray, Trial
from trn_nav.campaign.workers import Failure
from trn_nav.geometry.rotations import Array
from trn_nav.reports.scoring import AXES

MOST_TRACES = 25


class Ensemble:
    """Add the runs in the order of their seeds, and the sums have the same bits every time."""

    def __init__(self, times: Array, has_map: bool = False) -> None:
        self.times = times  # s, of the epochs
        self.failed: dict[int, str] = {}  # the cause, by seed
        self.traces: list[Array] = []  # the errors of the first few runs
        self.touchdowns = Touchdowns(has_map)
        self.updates: dict[str, Array] = {}
        self._squares, self._variances, self._inside = np.zeros((3, len(times), DOF))
        self._nees = np.zeros(len(times))
        self._nees_by_run: list[float] = []
        self._warned: Counter[str] = Counter()
        self._warnings: dict[str, str] = {}

    def add(self, seed: int, outcome: Trial | Failure) -> None:
        if isinstance(outcome, Trial | Astray) and outcome.touchdown:
            self.touchdowns.runs[seed] = outcome.touchdown
        if isinstance(outcome, Failure):
            self.failed[seed] = outcome.cause
            return
        self._squares += outcome.errors**2
        self._variances += outcome.variances
        self._inside += outcome.errors**2 <= 9 * outcome.variances
        self._nees += outcome.nees
        self._nees_by_run.append(float(outcome.nees.mean()))
        for source, sums in outcome.updates.items():
            self.updates[source] = self.updates.get(source, 0.0) + sums
        self._warned.update(outcome.warnings.keys())
        self._warnings = outcome.warnings | self._warnings
        if len(self.traces) < MOST_TRACES:
            self.traces.append(outcome.errors)

    @property
    def scored(self) -> int:
        """The runs that did not fail. Every statistic is over these."""
        return len(self._nees_by_run)

    @property
    def errors(self) -> Array:
        """(epochs, 9) RMS over the runs."""
        return np.sqrt(self._squares / self.scored)

    @property
    def sigmas(self) -> Array:
        """(epochs, 9) what the filter claims for those."""
        return np.sqrt(self._variances / self.scored)

    @property
    def nees(self) -> Array:
        """(epochs,) the mean over the runs, per degree of freedom."""
        return self._nees / self.scored

    @property
    def has_covariance(self) -> bool:
        return bool(self.scored and np.isfinite(self._nees).all())

    def figures(self) -> dict[str, Any]:
        """This config's part of summary.json. If every run failed, the statistics are None."""
        failures = {
            "failures": len(self.failed),
            "failed_runs": [{"seed": seed, "cause": cause} for seed, cause in self.failed.items()],
            **self.touchdowns.figures(),
        }
        if not self.scored:
            return failures | dict.fromkeys(("position_rms", "attitude_rms", "velocity_rms", "anees"))
        figures = {
            **failures,
            **self._from(0),
            "second_half": self._from(len(self.times) // 2),
            "final_error": _by_axis(self.errors[-1]),
            "warnings": [{"runs": runs, "text": self._warnings[key]} for key, runs in self._warned.items()],
        }
        if not self.has_covariance:
            return figures
        spread = np.std(self._nees_by_run, ddof=1) / self.scored**0.5 if self.scored > 1 else None
        return figures | {
            "anees_standard_error": None if spread is None else float(spread),
            "within_3_sigma": _by_axis(self._inside.mean(axis=0) / self.scored),
            "final_sigma": _by_axis(self.sigmas[-1]),
            "updates": {source: _update_figures(self.updates[source]) for source in sorted(self.updates)},
        }

    def _from(self, epoch: int) -> dict[str, float | None]:
        lengths = np.sqrt(np.mean(self.errors[epoch:] ** 2, axis=0).reshape(3, 3).sum(axis=1)).tolist()
        names = ("position_rms", "attitude_rms", "velocity_rms")
        anees = float(self.nees[epoch:].mean()) if self.has_covariance else None
        return dict(zip(names, lengths, strict=True), anees=anees)


def _by_axis(values: Array) -> dict[str, float]:
    return dict(zip(AXES, values.tolist(), strict=True))


def _update_figures(sums: Array) -> dict[str, Any]:
    total = sums.sum(axis=0).tolist()
    return {
        "fused": int(total[FUSED]),
        "rejected": int(total[REJECTED]),
        "nis_per_dof": total[NIS] / total[MEASURED] if total[MEASURED] else None,
    }
