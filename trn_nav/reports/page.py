"""report.html: one file, with no script and nothing to fetch. All text from outside is escaped here."""

import json
import math
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from trn_nav.config.loading import flatten
from trn_nav.config.schema import Config
from trn_nav.geometry.rotations import Array
from trn_nav.reports.history import History
from trn_nav.reports.map_view import MOST_KEYFRAMES, map_views
from trn_nav.reports.plots import Plots
from trn_nav.reports.scoring import Comparison
from trn_nav.reports.wording import figure, reasons, verdict

Summary = dict[str, Any]
_XYZ = {"x": "x", "y": "y", "z": "z"}
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def render_page(summary: Summary, history: History, comparison: Comparison | None, points: Array) -> str:
    plots, source = Plots(history), escape(summary["source"])
    level, text = verdict(summary)
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in summary["warnings"])
    path_key = {"estimate": "estimate", "start": "start"} | ({"truth": "truth"} if comparison else {})
    if len(history.keyframes) <= MOST_KEYFRAMES:
        path_key["keyframe"] = "keyframes"
    body = [
        f"<header><h1>{source}</h1><span>trn_nav {summary['trn_nav_version']}</span></header>",
        f'<div class="verdict {level}"><strong>{escape(text)}</strong><ul>{warnings}</ul></div>',
        _headline(summary),
        _section(
            "Path over the map",
            "The map is shaded by height, darker above. Seen from above, small gaps in it are filled.",
            _charts(map_views(history, comparison, points), "two"),
            path_key,
        ),
        _errors(summary["errors"], plots.errors(comparison)) if comparison else "",
        _section(
            "Uncertainty", "In the world's axes, past keyframes included.", _charts(plots.sigmas()), _XYZ
        )
        if summary["trajectory"]["final_position_sigma"]
        else "",
        _inputs(summary),
        *(_updates(name, updates, plots) for name, updates in summary["updates"].items()),
        _section(
            "Velocity and biases",
            "Biases are in the body's axes.",
            _charts(plots.velocity_and_biases()),
            _XYZ,
        ),
        _timing(summary["timings"]),
        _parameters(summary["parameters"]),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>trn_nav: {source}</title>"
        f"<style>{Path(__file__).with_name('report.css').read_text()}</style></head><body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def _headline(summary: Summary) -> str:
    path, errors, pace = summary["trajectory"], summary["errors"], summary["timings"]["ms_per_scan"]
    tiles = [(f"{figure(path['length'])} m", f"travelled in {figure(path['duration'])} s")]
    if errors:
        tiles += [
            (f"{figure(errors['aligned_rms'])} m", "RMS error, rigidly aligned"),
            (f"{figure(errors['position_final'])} m", "final error"),
        ]
        if within := errors["within_3_sigma"]:
            tiles.append((f"{min(within.values()):.1%}", "within 3 sigma, worst axis"))
    if sigma := path["final_position_sigma"]:
        tiles.append((f"{figure(math.hypot(*sigma))} m", "final position sigma"))
    if pace:
        tiles.append((f"{figure(pace)} ms", "per scan"))
    return (
        f'<div class="tiles">{"".join(f"<div><b>{value}</b>{label}</div>" for value, label in tiles)}</div>'
    )


def _errors(errors: Summary, charts: list[str]) -> str:
    note = "The start was given, so nothing is aligned."
    if errors["frame"] == "anchored":
        note = "No start was given, so truth is matched in heading and position at the first state."
    velocity = "" if errors["velocity_rms"] is None else f", {figure(errors['velocity_rms'])} m/s"
    note += f" RMS: {figure(errors['position_rms'])} m, {figure(math.degrees(errors['attitude_rms']))} deg"
    within = errors["within_3_sigma"]
    table = _table(["Axis", *within], [["Within 3 sigma", *(f"{share:.1%}" for share in within.values())]])
    key = {"estimate": "estimate minus truth", "band": "3 sigma"}
    return _section("Errors", f"{note}{velocity}.", _charts(charts) + (table if within else ""), key)


def _inputs(summary: Summary) -> str:
    outcomes = ("read", "fused", "rejected", "dropped")
    rows = [
        [name, *(f"{counts[outcome]:,}" for outcome in outcomes), reasons(counts)]
        for name, counts in summary["inputs"].items()
    ]
    note = "Rejected data failed the filter's gate. Dropped data never reached the filter."
    return _section("Inputs", note, _table(["Input", *map(str.capitalize, outcomes), "Reasons"], rows))


def _updates(name: str, updates: Summary, plots: Plots) -> str:
    nis, by_dof = updates["nis_per_dof"], updates["by_dof"]
    note = (
        "" if nis is None else f"The mean NIS per degree of freedom is {figure(nis)}; above 1 is optimistic. "
    )
    note += "Updates: " + "; ".join(f"{n:,} with {dof} directions" for dof, n in reversed(by_dof.items()))
    key = {"fused": "fused", "rejected": "rejected", "gate": "gate", "truth": "expected"}
    return _section(f"Innovations: {name}", f"{note}.", _charts(plots.updates(name)), key)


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
    return _section("Timing", f"{note}.", _table(["Stage", "Seconds", "ms per scan", "Share"], rows))


def _parameters(parameters: Summary) -> str:
    defaults = flatten(Config())
    rows = [[key, json.dumps(value)] for key, value in parameters.items() if value != defaults[key]]
    if not rows:
        return _section("Parameters", "All are at their defaults.", "")
    return _section("Parameters", "The others are at their defaults.", _table(["Key", "Value"], rows))


def _section(title: str, note: str, content: str, key: dict[str, str] | None = None) -> str:
    legend = "".join(
        f'<span class="key"><i class="{style}"></i>{text}</span>' for style, text in (key or {}).items()
    )
    return f"<section><h2>{escape(title)}</h2><p>{escape(note)} <span>{legend}</span></p>{content}</section>"


def _charts(charts: Iterable[str], columns: str = "three") -> str:
    return f'<div class="charts {columns}">{"".join(charts)}</div>'


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in head)]
    lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"
