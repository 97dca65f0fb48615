"""A run's report.html."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.pipeline.monitor import on_motion_model, verdict
from trn_nav.reports import history as col
from trn_nav.reports.graph_files import Correction
from trn_nav.reports.history import RecordedRun, RunHistory
from trn_nav.reports.layout import document, grid, parameter_section, section, table, tiles
from trn_nav.reports.map_view import map_views
from trn_nav.reports.plots import Plots
from trn_nav.reports.scoring import Comparison
from trn_nav.reports.smoothed import Smoothed
from trn_nav.reports.wording import alarm_lines, calibrated, is_level, model_remark, origin_words, reasons
from trn_nav.tally import passed_on
from trn_nav.text import figure

Summary = dict[str, Any]
_MOST_KEYFRAMES = 100  # More would hide the path, so then none is drawn.
_XYZ = {"x": "x", "y": "y", "z": "z"}


@dataclass(frozen=True, slots=True, eq=False)
class Scene:
    """What is drawn in space. It is the last run's, since each has a world frame of its own."""

    points: Array
    comparison: Comparison | None
    correction: Correction | None
    terrain: Sequence[str] = ()  # the charts of a flight over an elevation model


def render_page(
    summary: Summary,
    history: RunHistory,
    comparison: Comparison | None,
    scene: Scene,
    smoothed: Smoothed | None = None,
) -> str:
    plots = Plots(history)
    body = [
        _headline(summary, scene),
        _terrain(scene) if scene.terrain else "",
        _path(history, scene, _remark(summary), smoothed),
        _correction(summary, history.runs[-1], scene.correction) if scene.correction else "",
        _errors(summary["errors"], plots.errors(comparison), is_level(summary["parameters"]))
        if comparison
        else "",
        section("Uncertainty", "In the world's axes, past keyframes included.", grid(plots.sigmas()), _XYZ)
        if summary["trajectory"]["final_position_sigma"]
        else "",
        _smoothed(summary, smoothed) if smoothed else "",
        _blind(summary["blind_directions"], plots) if summary["blind_directions"] else "",
        _inputs(summary),
        _inflations(summary["inflations"]),
        *(_updates(name, updates, plots) for name, updates in summary["updates"].items()),
        section("Velocity", "", grid(plots.velocity()), _XYZ)
        if on_motion_model(summary["parameters"])
        else section(
            "Velocity and biases",
            "Biases are in the body's axes.",
            grid(plots.velocity_and_biases()),
            _XYZ,
        ),
        _calibration(calibrated(summary)),
        _timing(summary["timings"]),
        parameter_section(summary["parameters"]),
    ]
    byline = f"trn_nav {summary['trn_nav_version']}"
    return document(
        summary["source"], byline, verdict(summary), [*alarm_lines(summary), *summary["warnings"]], body
    )


def _remark(summary: Summary) -> str:
    origin = summary["origin"] and f"The world is east, north and up from {origin_words(summary['origin'])}."
    return origin or model_remark(summary["parameters"])


def _headline(summary: Summary, scene: Scene) -> str:
    path, errors, pace = summary["trajectory"], summary["errors"], summary["timings"]["ms_per_scan"]
    shown = {f"travelled in {figure(path['duration'])} s": f"{figure(path['length'])} m"}
    if errors:
        if scene.terrain and scene.comparison:
            shown["first error"] = f"{figure(math.hypot(*scene.comparison.errors[0, :3]))} m"
        else:
            shown["RMS error, rigidly aligned"] = f"{figure(errors['aligned_rms'])} m"
        shown["final error"] = f"{figure(errors['position_final'])} m"
        if within := errors["within_3_sigma"]:
            shown["within 3 sigma, worst axis"] = f"{min(within.values()):.1%}"
    if sigma := path["final_position_sigma"]:
        shown["final position sigma"] = f"{figure(math.hypot(*sigma))} m"
    if pace:
        shown["per scan"] = f"{figure(pace)} ms"
    return tiles(shown)


def _terrain(scene: Scene) -> str:
    note = "The known map is lit from the north-west. The ellipses are evenly spaced in time."
    key = {"truth": "truth"} if scene.comparison else {}
    key |= {"estimate": "estimate", "ellipse": "3 sigma", "start": "start"}
    return section("Over the terrain", note, grid(scene.terrain, "two"), key)


def _path(history: RunHistory, scene: Scene, remark: str, smoothed: Smoothed | None) -> str:
    run = history.runs[-1]
    path = run.states[:, col.POSITION]
    lines = ({"truth": scene.comparison.true_positions} if scene.comparison else {}) | {"estimate": path}
    if smoothed:
        lines["smoothed"] = smoothed.history.runs[-1].states[:, col.POSITION]
    dots = {"keyframe": run.keyframes[:, col.POSITION]} if 0 < len(run.keyframes) <= _MOST_KEYFRAMES else {}
    dots["start"] = path[:1]
    title, note = "Path", ""
    if len(scene.points):
        title = "Path over the map"
        note = "The map is shaded by height, darker above. Seen from above, small gaps in it are filled."
    if len(history.runs) > 1:
        note += f" This is the last of {len(history.runs)} runs. The charts below lay them all end to end."
    note = f"{remark} {note}".strip()
    views = map_views(scene.points, lines, dots, np.zeros((0, 2, 3)))
    return section(title, note, grid(views, "two"), {style: style for style in lines | dots})


def _correction(summary: Summary, run: RecordedRun, correction: Correction) -> str:
    found, fixed = summary["pose_graph"], summary["parameters"]["topics.fix"] is not None
    # Fixes put the map frame anywhere, so the filter's path cannot be drawn in it.
    lines = {} if fixed else {"estimate": run.states[:, col.POSITION]}
    lines["corrected"] = correction.poses[:, col.POSITION]
    dots = {"loop": correction.loops.reshape(-1, 3)} if found["loops"] else {}
    note = f"Loops closed: {found['loops']:,}. The path and the map are the pose graph's, in the map frame."
    if found["aligned_rms"] is not None:
        note += f" Rigidly aligned, the corrected path is off by {figure(found['aligned_rms'])} m RMS."
    views = map_views(correction.points, lines, dots, correction.loops)
    return section("Corrected path", note, grid(views, "two"), {style: style for style in lines | dots})


def _smoothed(summary: Summary, smoothed: Smoothed) -> str:
    plots, note = Plots(smoothed.history), "Each state is given the whole run, as in states_smoothed.csv."
    shown = section("Smoothed uncertainty", note, grid(plots.sigmas()), _XYZ)
    if smoothed.comparison is None:
        return shown
    charts, level = plots.errors(smoothed.comparison), is_level(summary["parameters"])
    return _errors(summary["smoothed"]["errors"], charts, level, "Smoothed errors") + shown


def _blind(shares: dict[str, float], plots: Plots) -> str:
    rows = [[name, f"{share:.1%}"] for name, share in shares.items()]
    note = "The scene's shape says nothing of these motions, so none is taken from it. Axes are the world's."
    return section("Blind directions", note, table(["Unseen", "Scans"], rows) + grid(plots.blind(), "two"))


def _calibration(rows: list[list[str]]) -> str:
    note = "What the filter found. Set these to start from them next time."
    return section("Calibration", note, table(["Key", "Value", "Sigma"], rows)) if rows else ""


def _errors(errors: Summary, charts: list[str], level: bool, title: str = "Errors") -> str:
    note = "The world's frame was given, so nothing is aligned."
    if errors["frame"] == "anchored":
        turn = "heading" if level else "attitude"
        note = f"No start was given, so truth is matched in {turn} and position at the first state."
    velocity = "" if errors["velocity_rms"] is None else f", {figure(errors['velocity_rms'])} m/s"
    note += f" RMS: {figure(errors['position_rms'])} m, {figure(math.degrees(errors['attitude_rms']))} deg"
    within = errors["within_3_sigma"]
    figures = table(["Axis", *within], [["Within 3 sigma", *(f"{share:.1%}" for share in within.values())]])
    key = {"estimate": "estimate minus truth"} | ({"band": "3 sigma"} if within else {})
    return section(title, f"{note}{velocity}.", grid(charts) + (figures if within else ""), key)


def _inputs(summary: Summary) -> str:
    outcomes = ("read", "fused", "rejected", "dropped")
    rows = [
        [name, *(f"{counts[outcome]:,}" for outcome in outcomes), reasons(counts)]
        for name, counts in summary["inputs"].items()
    ]
    note = "Rejected data failed the filter's gate. Dropped data never reached the filter."
    if "points" in summary["inputs"] and (users := passed_on("points", summary["inputs"])):
        note += f" The clouds are not registered. What they gave is counted under {users}."
    return section("Inputs", note, table(["Input", *map(str.capitalize, outcomes), "Reasons"], rows))


def _inflations(inflations: Summary) -> str:
    rows = [
        [name, f"{one['count']:,}"]
        + [figure(one[key]) for key in ("first", "last", "position", "velocity")]
        + [figure(math.degrees(one["attitude"]))]
        for name, one in inflations.items()
    ]
    head = ["Input", "Count", "First (s)", "Last (s)", "Position (m)", "Velocity (m/s)", "Attitude (deg)"]
    note = (
        "An input kept failing the gate, so the filter took itself to be wrong. These are the largest sigmas"
    )
    return section("Covariance inflations", f"{note} that it added.", table(head, rows)) if rows else ""


def _updates(name: str, updates: Summary, plots: Plots) -> str:
    nis, by_dof = updates["nis_per_dof"], updates["by_dof"]
    note = (
        "" if nis is None else f"The mean NIS per degree of freedom is {figure(nis)}; above 1 is optimistic. "
    )
    note += "Updates: " + "; ".join(f"{n:,} with {dof} directions" for dof, n in reversed(by_dof.items()))
    key = {"fused": "fused", "rejected": "rejected", "gate": "gate", "truth": "expected"}
    return section(f"Innovations: {name}", f"{note}.", grid(plots.updates(name)), key)


def _timing(timings: Summary) -> str:
    stages, per_scan = timings["stage_seconds"], timings["stage_ms_per_scan"]
    total = sum(stages.values())
    if not total:
        return ""
    rows = [
        [name, figure(seconds), figure(per_scan[name]) if per_scan else "", f"{seconds / total:.0%}"]
        for name, seconds in stages.items()
    ]
    note = f"The run took {figure(timings['wall_seconds'])} s"
    if timings["reading_seconds"]:
        note += f". Reading the bag, which is no stage, took {figure(timings['reading_seconds'])} s"
    return section("Timing", f"{note}.", table(["Stage", "Seconds", "ms per scan", "Share"], rows))
