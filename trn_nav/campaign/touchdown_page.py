"""A campaign's touchdowns and locks, in its report and in the terminal."""

from typing import Any

import numpy as np

from trn_nav.campaign.touchdown import CONFIDENCE, FALSE_SIGMAS, REACH, Touchdowns
from trn_nav.reports.chart import Chart, span_of
from trn_nav.reports.layout import grid, section, table
from trn_nav.reports.terrain_view import ellipse
from trn_nav.text import figure

_SIZE = (520, 380)
_MOST_SEEDS = 10


def touchdown_section(summary: dict[str, Any], runs: Touchdowns) -> str:
    ends = summary["touchdown"]
    charts = [_scatter(ends, runs), *([_locks(runs)] if runs.lock_times else [])]
    head, *rows = _rows(summary)
    key = {"estimate": "each run, and their ellipse", "corrected": "the filter's ellipse"}
    if summary.get("lock", {}).get("false_locks"):
        key["loop"] = "falsely locked"
    note = " ".join([*_ellipses(ends), *_lock_lines(summary)])
    return section("Touchdown", note, grid(charts, "two") + table(head, rows), key)


def touchdown_lines(summary: dict[str, Any]) -> list[str]:
    if "touchdown" not in summary:
        return []
    return [*_ellipses(summary["touchdown"]), *aligned(_rows(summary)), *_lock_lines(summary)]


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _ellipses(ends: dict[str, Any]) -> list[str]:
    def words(ellipse: dict[str, Any]) -> str:
        axes = f"{figure(ellipse['semi_major'])} by {figure(ellipse['semi_minor'])} m"
        return f"{axes} at azimuth {ellipse['azimuth']:.0f} deg"

    lines = [f"At touchdown, the error's {CONFIDENCE:.0%} ellipse has semi-axes of {words(ends['ellipse'])}."]
    if ends["filter_ellipse"]:
        inside = f"{ends['inside_filter_ellipse']:,} of {ends['runs']:,} runs end inside it"
        lines.append(f"The filter's own has {words(ends['filter_ellipse'])}, and {inside}.")
    return lines


def _rows(summary: dict[str, Any]) -> list[list[str]]:
    units = {"position": "m", "horizontal": "m", "vertical": "m", "velocity": "m/s"}
    rows = {f"{name} error ({unit})": summary["touchdown"][name] for name, unit in units.items()}
    if times := summary.get("lock", {}).get("time"):
        rows["time to lock (s)"] = times
    head = ["", "50%", "90%", "99%", "worst"]
    return [head, *([name, *map(figure, values.values())] for name, values in rows.items())]


def _lock_lines(summary: dict[str, Any]) -> list[str]:
    if not (lock := summary.get("lock")):
        return []
    lines = [f"{lock['locked']:,} of {summary['runs']:,} runs locked. False locks: {lock['false_locks']:,}."]
    if never := lock["never_locked"]:
        more = ", ..." if len(never) > _MOST_SEEDS else "."
        lines.append(f"Seeds that never locked: {', '.join(map(str, never[:_MOST_SEEDS]))}{more}")
    return lines + [
        f"Seed {run['seed']} left {FALSE_SIGMAS:g} sigma after {run['time']:.1f} s, "
        f"by up to {figure(run['error'])} m."
        for run in lock["falsely_locked_runs"][:_MOST_SEEDS]
    ]


def _scatter(ends: dict[str, Any], runs: Touchdowns) -> str:
    """To scale on both axes."""
    errors, styles = runs.errors[:, :2], {"filter_ellipse": "corrected", "ellipse": "estimate"}
    outlines = {
        style: ellipse(np.zeros(2), np.array(ends[name]["covariance"]), REACH)
        for name, style in styles.items()
        if ends[name]
    }
    half = 1.08 * max(float(np.abs(np.vstack((errors, *outlines.values()))).max()), 1e-6)
    frame = Chart("", (0.0, 1.0), (0.0, 1.0), "", _SIZE)
    wide = half * frame.width / frame.height
    chart = Chart("Error at touchdown, north (m)", (-wide, wide), (-half, half), "east (m)", _SIZE)
    for style, outline in outlines.items():
        chart.line(outline[:, 0], outline[:, 1], style)
    false = np.array([run.false_lock is not None for run in runs.runs.values()])
    for style, chosen in (("estimate", errors[~false]), ("loop", errors[false])):
        if len(chosen):
            chart.dots(chosen[:, 0], chosen[:, 1], style)
    return chart.svg()


def _locks(runs: Touchdowns) -> str:
    times = np.sort(runs.lock_times)
    edges = np.r_[0.0, np.repeat(times, 2), 1.15 * times[-1] + 1.0]
    chart = Chart("Runs that have locked (%)", span_of(edges, margin=0.0), (-2.0, 102.0), "time (s)", _SIZE)
    chart.line(edges, np.repeat(100.0 * np.arange(len(times) + 1) / len(runs.runs), 2), "estimate")
    return chart.svg()
