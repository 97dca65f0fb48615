"""A campaign's summary as a report, and in words for the terminal."""

import math
from pathlib import Path
from typing import Any

from trn_nav.campaign import plots
from trn_nav.campaign.ensemble import Ensemble
from trn_nav.campaign.touchdown_page import aligned, touchdown_lines, touchdown_section
from trn_nav.pipeline.monitor import Verdict
from trn_nav.reports.layout import document, grid, parameter_section, section, table, tiles
from trn_nav.text import figure

Summary = dict[str, Any]
_MOST_FAILURES = 100
_TITLES = {"velocimeter": "What each aid adds", "multirotor": "The forms of the filter"}
CONSISTENT = (0.8, 1.25)  # of the ANEES
_MOST_LINES = 10  # of failures, in the terminal


def render_page(summary: Summary, own: Ensemble, variants: dict[str, Ensemble]) -> str:
    first, runs = summary["seed"], summary["runs"]
    title = f"{summary['scenario']}: {runs:,} runs, seeds {first} to {first + runs - 1}"
    parts = [
        _headline(summary) if own.scored else "",
        _failures(summary),
        touchdown_section(summary, own.touchdowns) if own.touchdowns.runs else "",
        _variants(summary, variants) if variants else "",
        _errors(summary, own) if own.scored else "",
        _consistency(summary, own) if own.has_covariance else "",
        parameter_section(summary["parameters"]),
    ]
    byline = f"trn_nav {summary['trn_nav_version']}, in simulation"
    if summary.get("flaws"):
        byline += f", with the sensors' flaws at a scale of {summary['flaws']:g}"
    return document(title, byline, verdict(summary), warnings(summary), parts)


def _headline(summary: Summary) -> str:
    final = math.hypot(*(summary["final_error"][axis] for axis in ("px", "py", "pz")))
    shown = {
        "failures": f"{summary['failures']:,}",
        "RMS error": f"{figure(summary['position_rms'])} m",
        "RMS error at the end": f"{figure(final)} m",
    }
    if summary["anees"] is not None:
        shown["ANEES"] = figure(summary["anees"])
        shown["within 3 sigma, worst axis"] = f"{min(summary['within_3_sigma'].values()):.1%}"
    if ends := summary.get("touchdown"):
        shown["worst at touchdown"] = f"{figure(ends['position']['max'])} m"
    if lock := summary.get("lock"):
        shown["false locks"] = f"{lock['false_locks']:,}"
    return tiles(shown)


def _failures(summary: Summary) -> str:
    failed = failures(summary)
    if not failed:
        return ""
    columns = 3 if summary["variants"] else 2
    rows = [[str(seed), cause, names][:columns] for seed, cause, names in failed[:_MOST_FAILURES]]
    note = "To fly one again, give its seed with --runs 1. summary.json lists them all."
    return section("Failures", note, table(["Seed", "Cause", "Variants"][:columns], rows))


def _variants(summary: Summary, variants: dict[str, Ensemble]) -> str:
    head, *rows = comparison(summary)
    note = "All get the same data and starts. The table's errors are RMS over the second half of the flight."
    key = dict(zip(plots.VARIANT_STYLES, variants, strict=False))
    title = _TITLES.get(summary["scenario"], "Variants")
    return section(title, note, table(head, rows) + grid(plots.variants(variants)), key)


def _errors(summary: Summary, ensemble: Ensemble) -> str:
    def row(label: str, key: str) -> list[str]:
        values = (math.degrees(x) if axis[0] == "r" else x for axis, x in summary[key].items())
        return [label, *map(figure, values)]

    rows = [row("Final error, RMS", "final_error")]
    if ensemble.has_covariance:
        rows.append(row("Final sigma", "final_sigma"))
        rows.append(["Within 3 sigma", *(f"{share:.1%}" for share in summary["within_3_sigma"].values())])
    content = grid(plots.errors(ensemble)) + table(["m, deg, m/s", *summary["final_error"]], rows)
    key = {
        "estimate": f"first {len(ensemble.traces)} runs",
        "band": "3 sigma",
        "truth": "3 times the RMS of all",
    }
    note = (
        "Truth less estimate, in the world's axes. If the filter is right, the dashes follow the band's edge."
    )
    return section("Errors", note, content, key)


def _consistency(summary: Summary, ensemble: Ensemble) -> str:
    rows = []
    for source, updates in summary["updates"].items():
        nis = figure(updates["nis_per_dof"]) if updates["nis_per_dof"] else ""
        rows.append([source, f"{updates['fused']:,}", f"{updates['rejected']:,}", nis])
    figures = table(["Source", "Fused", "Rejected", "Mean NIS"], rows) if rows else ""
    note = "Per degree of freedom. Above the limits the filter claims too much, and below them too little."
    key = {"fused": "mean over the runs", "gate": f"{plots.CONFIDENCE:.0%} chi-square limits"}
    return section("NEES and NIS", note, grid(plots.consistency(ensemble)) + figures, key)


def verdict(summary: Summary) -> Verdict:
    """An ANEES counts as outside its limits only if it is so by more than two standard errors."""
    runs, anees = summary["runs"], summary["anees"]
    if failed := len({seed for seed, _, _ in failures(summary)}):
        but = " but those of touchdown" if "touchdown" in summary else ""
        return Verdict("bad", f"{failed:,} of {runs:,} runs failed, and are left out of the figures{but}.")
    if false := summary.get("lock", {}).get("false_locks"):
        return Verdict("bad", f"{false:,} of {runs:,} runs locked falsely.")
    if anees is None:
        return Verdict("doubtful", "No run failed, but this estimator has no covariance to test.")
    if never := len(summary.get("lock", {}).get("never_locked", ())):
        return Verdict("doubtful", f"{never:,} of {runs:,} runs never locked. The ANEES is {figure(anees)}.")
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
    lines += [*aligned(rows), *touchdown_lines(summary)]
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
