"""A campaign's summary in words and rows, for the terminal and the report."""

import math
from pathlib import Path
from typing import Any

from trn_nav.reports.wording import Verdict, figure

Summary = dict[str, Any]
CONSISTENT = (0.8, 1.25)  # of the ANEES
_MOST_LINES = 10  # of failures, in the terminal


def verdict(summary: Summary) -> Verdict:
    """An ANEES counts as outside its limits only if it is so by more than two standard errors."""
    runs, anees = summary["runs"], summary["anees"]
    if failed := len({seed for seed, _, _ in failures(summary)}):
        return Verdict("bad", f"{failed:,} of {runs:,} runs failed, and are left out of the figures.")
    if anees is None:
        return Verdict("doubtful", "No run failed, but this estimator has no covariance to test.")
    text, margin = f"the ANEES is {figure(anees)}, where 1 is right.", summary["anees_standard_error"]
    if margin is not None:
        if anees - 2 * margin > CONSISTENT[1]:
            return Verdict("bad", f"Overconfident: {text}")
        if anees + 2 * margin < CONSISTENT[0]:
            return Verdict("doubtful", f"Underconfident: {text}")
        if CONSISTENT[0] <= anees <= CONSISTENT[1]:
            return Verdict("good", f"Consistent: no run failed, and {text}")
    return Verdict("doubtful", f"Too few runs to tell: {text}")


def failures(summary: Summary) -> list[tuple[int, str, str]]:
    """Seed, cause, and the variants that failed so; no name stands for the scenario's own settings."""
    found: dict[tuple[int, str], list[str]] = {}
    for name, figures in {"": summary, **summary["variants"]}.items():
        for run in figures["failed_runs"]:
            found.setdefault((run["seed"], run["cause"]), []).append(name)
    return [(seed, cause, ", ".join(filter(None, names))) for (seed, cause), names in sorted(found.items())]


def comparison(summary: Summary) -> list[list[str]]:
    """A heading, then a row for each variant, or for the scenario if it has none."""
    rows = [["", "Failures", "ANEES", "Position (m)", "Attitude (deg)", "Velocity (m/s)"]]
    for name, figures in (summary["variants"] or {summary["scenario"]: summary}).items():
        values = [""] * 4
        if late := figures.get("second_half"):
            rms = late["position_rms"], math.degrees(late["attitude_rms"]), late["velocity_rms"]
            values = ["none" if value is None else figure(value) for value in (figures["anees"], *rms)]
        rows.append([name, f"{figures['failures']:,}", *values])
    return rows


def closing_lines(summary: Summary, out: Path) -> list[str]:
    """What the terminal shows at the end."""
    lines, rows, failed = [verdict(summary).text], comparison(summary), failures(summary)
    if summary["position_rms"] is not None:
        lines.append(f"Position error: {figure(summary['position_rms'])} m RMS over the whole flight.")
    lines.append("ANEES over the whole flight, and RMS errors over its second half:")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    for seed, cause, names in failed[:_MOST_LINES]:
        lines.append(f"seed {seed}{f' ({names})' if names else ''}: {cause}")
    if len(failed) > _MOST_LINES:
        lines.append(f"and {len(failed) - _MOST_LINES:,} more, in summary.json")
    lines += [f"warning: {warning}" for warning in warnings(summary)]
    return [*lines, f"Results are in {out}. Open {out / 'report.html'}"]


def warnings(summary: Summary) -> list[str]:
    return [
        f"In {warning['runs']:,} of {summary['runs']:,} runs: {warning['text']}"
        for warning in summary.get("warnings", ())
    ]
