"""A campaign's report.html: one file, with no script and nothing to fetch."""

import math
from html import escape
from importlib.resources import files

from trn_nav.campaign import plots, wording
from trn_nav.campaign.ensemble import Ensemble
from trn_nav.campaign.wording import Summary
from trn_nav.reports.page import _POLICY, _charts, _parameters, _section, _table
from trn_nav.reports.wording import figure

_MOST_FAILURES = 100
_STYLE = "polyline.run { stroke-width: 0.6; stroke-opacity: 0.45; } table { margin: 8px 0; }"


def render_page(summary: Summary, own: Ensemble, variants: dict[str, Ensemble]) -> str:
    first, runs = summary["seed"], summary["runs"]
    title = escape(f"{summary['scenario']}: {runs:,} runs, seeds {first} to {first + runs - 1}")
    level, text = wording.verdict(summary)
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in wording.warnings(summary))
    style = files("trn_nav.reports").joinpath("report.css").read_text() + _STYLE
    parts = [
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>trn_nav: {title}</title>',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><style>{style}</style></head><body>',
        f"<header><h1>{title}</h1><span>trn_nav {summary['trn_nav_version']}, in simulation</span></header>",
        f'<div class="verdict {level}"><strong>{escape(text)}</strong><ul>{warnings}</ul></div>',
        _headline(summary) if own.scored else "",
        _failures(summary),
        _variants(summary, variants) if variants else "",
        _errors(summary, own) if own.scored else "",
        _consistency(summary, own) if own.has_covariance else "",
        _parameters(summary["parameters"]),
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _headline(summary: Summary) -> str:
    final = math.hypot(*(summary["final_error"][axis] for axis in ("px", "py", "pz")))
    tiles = {
        "failures": f"{summary['failures']:,}",
        "RMS error": f"{figure(summary['position_rms'])} m",
        "RMS error at the end": f"{figure(final)} m",
    }
    if summary["anees"] is not None:
        tiles["ANEES"] = figure(summary["anees"])
        tiles["within 3 sigma, worst axis"] = f"{min(summary['within_3_sigma'].values()):.1%}"
    cells = "".join(f"<div><b>{value}</b>{label}</div>" for label, value in tiles.items())
    return f'<div class="tiles">{cells}</div>'


def _failures(summary: Summary) -> str:
    failed = wording.failures(summary)
    if not failed:
        return ""
    columns = 3 if summary["variants"] else 2
    rows = [[str(seed), cause, names][:columns] for seed, cause, names in failed[:_MOST_FAILURES]]
    note = "To fly one again, give its seed with --runs 1. summary.json lists them all."
    return _section("Failures", note, _table(["Seed", "Cause", "Variants"][:columns], rows))


def _variants(summary: Summary, variants: dict[str, Ensemble]) -> str:
    head, *rows = wording.comparison(summary)
    note = "All get the same data and starts. The table's errors are RMS over the second half of the flight."
    key = dict(zip(plots.VARIANT_STYLES, variants, strict=False))
    return _section("What each aid adds", note, _table(head, rows) + _charts(plots.variants(variants)), key)


def _errors(summary: Summary, ensemble: Ensemble) -> str:
    def row(label: str, key: str) -> list[str]:
        return [
            label,
            *(figure(math.degrees(x) if axis[0] == "r" else x) for axis, x in summary[key].items()),
        ]

    rows = [row("Final error, RMS", "final_error")]
    if ensemble.has_covariance:
        rows.append(row("Final sigma", "final_sigma"))
        rows.append(["Within 3 sigma", *(f"{share:.1%}" for share in summary["within_3_sigma"].values())])
    content = _charts(plots.errors(ensemble)) + _table(["m, deg, m/s", *summary["final_error"]], rows)
    key = {
        "estimate": f"first {len(ensemble.traces)} runs",
        "band": "3 sigma",
        "truth": "3 times the RMS of all",
    }
    note = (
        "Truth less estimate, in the world's axes. If the filter is right, the dashes follow the band's edge."
    )
    return _section("Errors", note, content, key)


def _consistency(summary: Summary, ensemble: Ensemble) -> str:
    rows = [
        [
            source,
            f"{u['fused']:,}",
            f"{u['rejected']:,}",
            figure(u["nis_per_dof"]) if u["nis_per_dof"] else "",
        ]
        for source, u in summary["updates"].items()
    ]
    table = _table(["Source", "Fused", "Rejected", "Mean NIS"], rows) if rows else ""
    note = "Per degree of freedom. Above the limits the filter claims too much, and below them too little."
    key = {"fused": "mean over the runs", "gate": f"{plots.CONFIDENCE:.0%} chi-square limits"}
    return _section("NEES and NIS", note, _charts(plots.consistency(ensemble)) + table, key)
