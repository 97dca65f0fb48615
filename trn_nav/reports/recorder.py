"""From a run's records to its result folder."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from trn_nav.backend.stage import PoseGraphStage
from trn_nav.bags.truth import Truth
from trn_nav.config.schema import Config
from trn_nav.errors import InputError
from trn_nav.records import SECOND, Keyframe, NavState, RegisteredScan, Update
from trn_nav.reports.folder import ResultFolder
from trn_nav.reports.graph_files import GRAPH_FILES, write_graph_files
from trn_nav.reports.history import ACCEL_BIAS, STATE_COLUMNS, Spool, state_row
from trn_nav.reports.page import render_page
from trn_nav.reports.scoring import compare
from trn_nav.reports.summary import summarise
from trn_nav.reports.thinned_map import ThinnedMap, write_ply
from trn_nav.reports.wording import input_line
from trn_nav.tally import Tally

FILES = ("trajectory.tum", "states.csv", "map.ply", *GRAPH_FILES, "report.html", "summary.json")
_POSE = " ".join(["%.6f"] * 3 + ["%.9f"] * 4)
_REST = ",".join(["%.6f"] * 3 + ["%.6g"] * 15)


class Recorder:
    """Use it in a `with`: `add` each record, then `finish`. Leaving without that changes nothing in `out`."""

    def __init__(self, out: str | Path, config: Config, source: str) -> None:
        """`source` names the bag or the robot in the summary and the report."""
        self._out, self._config, self._source = Path(out), config, source
        self._started: float | None = None
        self._lost = 0
        with self._writing(), ExitStack() as stack:
            self._folder = ResultFolder(self._out, FILES)
            stack.callback(self._folder.clean_up)
            self._tum, self._csv = (
                stack.enter_context((self._folder.draft / n).open("w")) for n in FILES[:2]
            )
            self._csv.write(STATE_COLUMNS + "\n")
            self._spool = Spool(self._folder.draft)
            self._map = ThinnedMap()
            self._stack = stack.pop_all()

    def __enter__(self) -> Recorder:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # Closing a draft on a full disk fails again, and has been reported.
            self._stack.close()

    def add(self, record: NavState | Keyframe | Update | RegisteredScan | Truth) -> None:
        if self._started is None:
            self._started = perf_counter()
        with self._writing():
            if isinstance(record, Truth):
                self._spool.add_truth(record)
            elif isinstance(record, NavState):
                self._add_state(record)
            elif isinstance(record, Update):
                self._spool.add_update(record)
            elif isinstance(record, Keyframe):
                self._spool.add_keyframe(record)
            else:
                self._map.add(record)

    def finish(self, tally: Tally, graph: PoseGraphStage | None = None) -> dict[str, Any]:
        """Score the run, put its files in place and return its summary."""
        draft, initial = self._folder.draft, self._config.initial
        with self._writing():
            self._tum.close()
            self._csv.close()
            history = self._spool.history()
            if self._lost:
                tally.warn("states.lost", f"{self._lost:,} states were not finite, and are left out.")
            if self._started is None or not len(history.states):
                raise InputError(_why_no_state(tally))
            start_given = initial.orientation is not None and "position" in initial.model_fields_set
            start_given |= bool(
                self._config.map.path or self._config.landmarks.path
            )  # their frame is truth's
            comparison = compare(history.states, history.truth, start_given)
            if len(history.truth) and comparison is None:
                tally.warn(
                    "truth.apart", "The ground truth shares no time with the IMU, so nothing is scored."
                )
            wall = perf_counter() - self._started
            summary = summarise(self._source, self._config, tally, history, comparison, wall)
            points = self._map.points()
            write_ply(draft / "map.ply", points)
            if graph is not None and len(graph.graph.chain):
                write_graph_files(graph, draft, draft / FILES[0])
            page = render_page(summary, history, comparison, points)
            (draft / "report.html").write_text(page, encoding="utf-8", errors="replace")
            (draft / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
            self._folder.publish()
        return summary

    def _add_state(self, state: NavState) -> None:
        row = state_row(state)
        if not np.isfinite(row[: ACCEL_BIAS.stop]).all():  # an estimator with no covariance has NaN sigmas
            self._lost += 1
            return
        seconds, nanoseconds = divmod(abs(state.stamp), SECOND)
        values = tuple(row.tolist())
        line = f"{'-' * (state.stamp < 0)}{seconds}.{nanoseconds:09d} {_POSE % values[1:8]}"
        self._tum.write(line + "\n")
        self._csv.write(f"{line.replace(' ', ',')},{_REST % values[8:]}\n")
        self._spool.add_state(row)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write the results to {self._out}: {error.strerror or error}. "
                "Nothing there was changed. Put that right, or choose another folder."
            ) from None


def _why_no_state(tally: Tally) -> str:
    inputs = tally.inputs()
    imu = inputs.get("imu", {"read": 0, "dropped": 0})
    cause = "there was too little usable IMU data to start from"
    if imu["read"] == imu["dropped"]:
        cause = "every IMU message was dropped" if imu["read"] else "no IMU message came"
    details = [*(input_line(name, counts) for name, counts in inputs.items()), *tally.warnings.values()]
    return "\n  ".join([f"No state was estimated, so nothing was written: {cause}.", *details])
