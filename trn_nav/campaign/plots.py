"""The charts of a campaign's report. Each function gives one section's."""

import numpy as np
from scipy.special import chdtri

from trn_nav.campaign.ensemble import Ensemble
from trn_nav.campaign.trial import DOF, MEASURED, NIS
from trn_nav.geometry.rotations import Array
from trn_nav.reports.chart import Chart, Span, span_of
from trn_nav.reports.plots import QUANTITIES

CONFIDENCE = 0.95
VARIANT_STYLES = ("truth", "z", "y", "x")
_MOST_POINTS = 150  # in one run's trace


def errors(ensemble: Ensemble) -> list[str]:
    charts, times = [], ensemble.times
    shown = slice(None, None, 1 + len(times) // _MOST_POINTS)
    for axis, (rms, sigma) in enumerate(zip(ensemble.errors.T, ensemble.sigmas.T, strict=True)):
        name, unit, scale = QUANTITIES[axis // 3]
        # A wide start would flatten the rest, so the first fifth may leave the chart.
        reach = 3 * scale * np.fmax(rms, sigma)[len(times) // 5 :]
        chart = _chart(f"{name} {'xyz'[axis % 3]} ({unit})", times, span_of(reach, -reach))
        if ensemble.has_covariance:
            chart.band(times, 3 * scale * sigma)
        for trace in ensemble.traces:
            chart.line(times[shown], scale * trace[shown, axis], "estimate run")
        for sign in (-1, 1):
            chart.line(times[shown], sign * 3 * scale * rms[shown], "truth")
        charts.append(chart.svg())
    return charts


def consistency(ensemble: Ensemble) -> list[str]:
    """NEES, then each source's NIS."""
    times = ensemble.times
    charts = [_against_limits("NEES", times, ensemble.nees, np.full(len(times), DOF * ensemble.scored))]
    for source, sums in sorted(ensemble.updates.items()):
        if (seen := sums[:, MEASURED] > 0).any():
            dof = sums[seen, MEASURED]
            charts.append(_against_limits(f"NIS of {source}", times[seen], sums[seen, NIS] / dof, dof))
    return charts


def variants(ensembles: dict[str, Ensemble]) -> list[str]:
    """How each variant's RMS errors fall."""
    styled = [(style, e) for style, e in zip(VARIANT_STYLES, ensembles.values(), strict=False) if e.scored]
    charts = []
    for part, (name, unit, scale) in enumerate(QUANTITIES if styled else ()):
        lengths = [
            np.log10(scale * np.linalg.norm(e.errors[:, 3 * part :][:, :3], axis=1)) for _, e in styled
        ]
        chart = _log_chart(f"{name}, RMS ({unit})", styled[0][1].times, span_of(*lengths))
        for (style, ensemble), values in zip(styled, lengths, strict=True):
            chart.series(ensemble.times, values, style)
        charts.append(chart.svg())
    return charts


def _against_limits(title: str, times: Array, values: Array, dof: Array) -> str:
    """If the filter is right, each value is a chi-square of `dof` degrees of freedom, divided by that."""
    limits = [np.log10(chdtri(dof, (1 + sign * CONFIDENCE) / 2) / dof) for sign in (-1, 1)]
    values = np.log10(values.clip(1e-3))
    chart = _log_chart(title, times, span_of(values, *limits, np.log10([0.45, 2.2])))
    chart.series(times, values, "fused")
    for limit in limits:
        chart.series(times, limit, "gate")
    return chart.svg()


def _chart(title: str, times: Array, y: Span) -> Chart:
    return Chart(title, span_of(np.zeros(1), times, margin=0.0), y, "time (s)")


def _log_chart(title: str, times: Array, y: Span) -> Chart:
    """For values that are given as their logarithms."""
    chart, steps = _chart(title, times, y), (1,) if y[1] - y[0] > 2.5 else (1, 2, 5)
    marks = [step * 10.0**decade for decade in range(int(y[0]) - 1, int(y[1]) + 1) for step in steps]
    chart.y_ticks = [(np.log10(mark), f"{mark:g}") for mark in marks if y[0] <= np.log10(mark) <= y[1]]
    return chart
