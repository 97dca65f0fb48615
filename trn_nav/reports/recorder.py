"""From a run's records to its result folder."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryFile
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from trn_nav.backend.stage import PoseGraphStage
from trn_nav.bags.parts import find_parts, listed_parts
from trn_nav.bags.reader import Bag
from trn_nav.bags.source import TruthSample
from trn_nav.config.loading import flatten, named_files
from trn_nav.config.schema import Config
from trn_nav.errors import InputError
from trn_nav.filter.smoother import Segment, Smoother
from trn_nav.outputs.thinned_map import ThinnedMap, write_ply
from trn_nav.pipeline.monitor import first_fault, verdict
from trn_nav.pipeline.restart import InStep
from trn_nav.records import (
    SECOND,
    Inflation,
    Keyframe,
    NavState,
    Origin,
    RegisteredScan,
    Registration,
    Restart,
    StaticTransform,
    Update,
)
from trn_nav.reports.blind import BlindDirections
from trn_nav.reports.folder import ResultFolder, signatures, writing
from trn_nav.reports.graph_files import GRAPH_FILES, read_correction, write_graph_files
from trn_nav.reports.history import TIME, RunHistory, Spool
from trn_nav.reports.page import Scene, render_page
from trn_nav.reports.scoring import compare_runs
from trn_nav.reports.smoothed import SMOOTHED_FILES, Smoothed, write_smoothed
from trn_nav.reports.state_files import StateFiles
from trn_nav.reports.summary import summarise
from trn_nav.reports.terrain_view import terrain_views
from trn_nav.reports.wording import input_lines, is_level
from trn_nav.tally import Tally

if TYPE_CHECKING:
    from trn_nav.reports.output_bag import OutputBag

FILES = ("trajectory.tum", "states.csv", "map.ply", "report.html", "summary.json")  # of every result
OUTPUT_BAG = "output.mcap"
OPTIONAL_FILES = (*GRAPH_FILES, *SMOOTHED_FILES, OUTPUT_BAG)
_BETWEEN_RUNS = SECOND // 20
Explain = Callable[
    [float], list[dict[str, str]]
]  # from the seconds until a fault to the summary's `diagnosis`


class Recorder:
    """Use it in a `with`: `add` each record, then `finish`. Leaving without that changes nothing in `out`."""

    def __init__(
        self, out: str | Path, config: Config, source: str, mcap: bool = False, bag: Bag | None = None
    ) -> None:
        """`source` names the bag or the robot in the summary and the report. `bag` is kept from harm."""
        self._out, self._config, self._source = Path(out), config, source
        self._started: float | None = None
        self._lost = 0
        self._order, self._blind = InStep(), BlindDirections()
        self._shift = 0  # from this run's clock to one that never jumps
        inputs = [*named_files(config), *(find_parts(bag.path) if bag else ())]
        with writing(self._out), ExitStack() as stack:
            in_bag = mcap and bag and self._out.is_dir() and self._out.samefile(bag.path)
            if in_bag and not listed_parts(self._out):
                raise InputError(f"{OUTPUT_BAG} would become a part of the bag {out}. Choose another folder.")
            files = signatures(*OPTIONAL_FILES, *FILES)
            unwritten = (OUTPUT_BAG,) * (not mcap) + SMOOTHED_FILES * (not config.filter.smooth)
            self._folder = ResultFolder(self._out, files, inputs, unwritten)
            stack.callback(self._folder.clean_up)
            draft = self._folder.draft
            self._states = stack.enter_context(StateFiles(draft / FILES[1], draft / FILES[0], config.site))
            self._spool, self._map = Spool(draft), ThinnedMap()
            self._bag = stack.enter_context(_output_bag(draft, config, self._map)) if mcap else None
            self._smoother = Smoother(stack.enter_context(TemporaryFile(dir=draft)))
            self._stack = stack.pop_all()

    def __enter__(self) -> Recorder:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # Closing a draft on a full disk fails again, and has been reported.
            self._stack.close()

    @property
    def draft(self) -> Path:
        """The folder in which the result's files lie until `finish` puts them in place."""
        return self._folder.draft

    def add(self, record: Any) -> None:
        """Take one of a pipeline's outputs, or a TruthSample."""
        if self._started is None:
            self._started = perf_counter()
        try:
            if isinstance(record, TruthSample):
                self._spool.add_truth(record)
            elif isinstance(record, Segment):
                self._smoother.add(record)
            elif isinstance(record, NavState) and not _finite(record):
                self._lost += 1
            else:
                self._take(self._order.add(record))
        except OSError:
            with writing(self._out):  # To enter it for every record would take as long as the work.
                raise

    def add_static(self, link: StaticTransform) -> None:
        if self._bag:
            self._bag.add_static(link)

    def copy_last_run(self, name: str) -> Path:
        """Write to the draft the part of the trajectory that the pose graph knows, for it to correct."""
        with writing(self._out):
            self._states.copy_last_run(self.draft / name)
        return self.draft / name

    def finish(
        self, tally: Tally, graph: PoseGraphStage | None = None, explain: Explain | None = None
    ) -> dict[str, Any]:
        """Score the run, put its files in place and return its summary. A fault is handed to `explain`."""
        draft = self.draft
        with writing(self._out):
            self._take(self._order.finish())
            history = self._spool.history()
            if self._lost:
                tally.warn("states.lost", f"{self._lost:,} states were not finite, and are left out.")
            if self._started is None or not len(history.states):
                raise InputError(_why_no_state(tally, self._config))
            level = is_level(flatten(self._config))
            comparison, of_last = compare_runs(history.runs, _in_truths_frame(self._config), level)
            if len(history.runs[-1].truth) and comparison is None:
                tally.warn(
                    "truth.apart", "The ground truth shares no time with the states, so nothing is scored."
                )
            smoothed = self._smooth(history, tally, level) if self._smoother else None
            wall = perf_counter() - self._started
            points = self._map.points()
            del self._map  # The corrected map takes its room.
            if graph is not None and len(graph.graph.chain):
                write_graph_files(graph, draft, self.copy_last_run("last_run"))
            self._states.finish()
            terrain = terrain_views(self._config, history.runs[-1], of_last)
            scene = Scene(points, of_last, read_correction(draft, graph), terrain)
            write_ply(draft / "map.ply", scene.points)
            if self._bag:
                self._bag.finish(scene.correction, graph)
            findings = {
                "origin": asdict(site) if (site := self._states.site) else None,
                "errors": comparison.scores() if comparison else None,
                "smoothed": smoothed.scores() if smoothed else None,
                "blind_directions": self._blind.shares(),
                "pose_graph": scene.correction.scores(history.runs[-1]) if scene.correction else None,
            }
            summary = summarise(self._source, self._config, tally, history, findings, wall)
            if explain and (fault := first_fault(summary, history.states[0, TIME])) is not None:
                summary["diagnosis"] = explain(fault)
            summary["verdict"] = verdict(summary)._asdict()
            page = render_page(summary, history, comparison, scene, smoothed)
            (draft / "report.html").write_text(page, encoding="utf-8", errors="replace")
            (draft / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
            self._folder.publish()
        return summary

    def _smooth(self, history: RunHistory, tally: Tally, level: bool) -> Smoothed | None:
        smoothed = write_smoothed(
            self._smoother, self.draft, self._states, history, not self._config.motion_model
        )
        if smoothed is None:
            tally.warn("smooth", "The filter diverged, so nothing is smoothed. Its alarms may say why.")
            return None
        return Smoothed(smoothed, compare_runs(smoothed.runs, _in_truths_frame(self._config), level)[0])

    def _take(self, records: list[Any]) -> None:
        for record in records:
            match record:
                case NavState():
                    self._spool.add_state(self._states.add(record))
                case Origin():
                    self._states.tie(record)
                case Update():
                    self._spool.add_update(record)
                case Inflation():
                    self._spool.add_inflation(record)
                case Keyframe():
                    self._spool.add_keyframe(record)
                    if record.index == 0:
                        self._states.begin_world(record.stamp)
                case Restart():
                    self._shift += record.until + _BETWEEN_RUNS - record.stamp
                    self._states.begin_run()
                    self._spool.begin_run(self._shift)
                    self._map.clear()
                case RegisteredScan():
                    self._map.add(record)
            if isinstance(record, Registration | RegisteredScan):
                shares = self._blind.add(record)
                if shares is not None:
                    self._spool.add_blindness(record.stamp, shares)
            if self._bag:
                self._bag.add(record, self._shift)


def _output_bag(draft: Path, config: Config, thinned: ThinnedMap) -> OutputBag:
    from trn_nav.reports.output_bag import OutputBag  # The writers of bags are slow to import.

    return OutputBag(draft / OUTPUT_BAG, config, thinned)


def _finite(state: NavState) -> bool:
    """The covariance is left out: an estimator that has none gives NaN."""
    parts = state.pose.R, state.pose.p, state.velocity, state.gyro_bias, state.accel_bias
    return bool(np.isfinite(np.concatenate(parts, axis=None)).all())


def _in_truths_frame(config: Config) -> bool:
    """A given start says so, and so do a map and landmarks where the estimator uses them."""
    start = config.initial.orientation is not None and "position" in config.initial.model_fields_set
    return start or config.placed


def _why_no_state(tally: Tally, config: Config) -> str:
    inputs = tally.inputs()
    source, sensor, _ = config.timekeeper
    counts = inputs.get(source, {"read": 0, "dropped": 0})
    cause = f"there was too little usable {sensor} data to start from"
    if counts["read"] == counts["dropped"]:
        cause = f"every {sensor} message was dropped" if counts["read"] else f"no {sensor} message came"
    details = [*input_lines(inputs), *tally.warnings.values()]
    return "\n  ".join([f"No state was estimated, so nothing was written: {cause}.", *details])
