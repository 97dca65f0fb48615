"""The report's charts over time. Each function gives one row of them."""

import math

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.pipeline.monitor import FULL_DOF
from trn_nav.reports import history as col
from trn_nav.reports.chart import Chart, Span, span_of
from trn_nav.reports.history import RunHistory
from trn_nav.reports.scoring import Comparison

_DEGREES = 180 / math.pi
_WIDE = 10.0  # times the largest sigma in the second half of a run
QUANTITIES = (("Position", "m", 1.0), ("Attitude", "deg", _DEGREES), ("Velocity", "m/s", 1.0))


class Plots:
    """All share one time axis, which counts from the first state."""

    def __init__(self, history: RunHistory) -> None:
        self._history = history
        self._start = history.states[:, col.TIME].min()
        self._times = history.states[:, col.TIME] - self._start

    def errors(self, comparison: Comparison) -> list[str]:
        charts = []
        times = comparison.times - self._start
        for n, (errors, sigmas) in enumerate(zip(comparison.errors.T, comparison.sigmas.T, strict=True)):
            name, unit, scale = QUANTITIES[n // 3]
            errors, bounds = scale * errors, 3 * scale * np.nan_to_num(sigmas)
            reach = np.maximum(np.abs(errors), bounds)[_settled(bounds) :]
            chart = self._chart(f"{name} {'xyz'[n % 3]} ({unit})", span_of(reach, -reach))
            chart.band(times, bounds)
            chart.series(times, errors, "estimate")
            charts.append(chart.svg())
        return charts

    def sigmas(self) -> list[str]:
        columns = (col.POSITION_SIGMA, col.ATTITUDE_SIGMA, col.VELOCITY_SIGMA)
        return [
            self._three_axes(f"{name}, 1 sigma ({unit})", scale * self._history.states[:, sigma], sigmas=True)
            for (name, unit, scale), sigma in zip(QUANTITIES, columns, strict=True)
        ]

    def velocity(self) -> list[str]:
        return [self._three_axes("Velocity in the world (m/s)", self._history.states[:, col.VELOCITY])]

    def velocity_and_biases(self) -> list[str]:
        states = self._history.states
        return [
            *self.velocity(),
            self._three_axes("Gyro bias (deg/s)", _DEGREES * states[:, col.GYRO_BIAS]),
            self._three_axes("Accelerometer bias (m/s²)", states[:, col.ACCEL_BIAS]),
        ]

    def updates(self, source: str) -> list[str]:
        rows = self._history.updates[source]
        rows = rows[np.argsort(rows[:, col.TIME])]
        times, dof = rows[:, col.TIME] - self._start, rows[:, col.DOF]
        full = FULL_DOF.get(source, int(dof.max()))
        seen = self._chart("Directions measured", (-0.3, full + 0.5))
        seen.y_ticks = [(n, str(n)) for n in range(0, full + 1, 1 + full // 8)]
        seen.line(self._times[[0, -1]], np.full(2, full), "truth")
        seen.series(times, dof, "z")
        return [self._nis(rows[dof > 0]), _histogram(self._history.innovations[source]), seen.svg()]

    def blind(self) -> list[str]:
        """A strip for each axis, as thick as the part of a motion along it that the scans could not see."""
        rows, charts = self._history.blind, []
        rows = rows[np.argsort(rows[:, col.TIME])]
        for title, shares in (("translation along", rows[:, 1:4]), ("rotation about", rows[:, 4:])):
            time = span_of(self._times, margin=0.0)
            chart = Chart(f"Unseen {title}", time, (-2.6, 0.6), "time (s)", (570, 140))
            chart.y_ticks = [(-n, axis) for n, axis in enumerate("xyz")]
            for (level, axis), share in zip(chart.y_ticks, shares.T, strict=True):
                chart.band(rows[:, col.TIME] - self._start, 0.4 * share, level, f"strip {axis}")
            charts.append(chart.svg())
        return charts

    def _nis(self, rows: Array) -> str:
        times, fused = rows[:, col.TIME] - self._start, rows[:, col.FUSED] > 0
        nis, gate = (
            np.log10(np.clip(np.nan_to_num(rows[:, column] / rows[:, col.DOF], nan=1e3), 1e-3, 1e3))
            for column in (col.NIS, col.GATE)
        )
        chart = self._chart("NIS per degree of freedom", (-3.2, 3.2))
        chart.y_ticks = [(n, f"{10.0**n:g}") for n in range(-3, 4)]
        chart.line(self._times[[0, -1]], np.zeros(2), "truth")
        chart.series(times, gate, "gate")
        chart.dots(times[fused], nis[fused], "fused")
        chart.dots(times[~fused], nis[~fused], "rejected")
        return chart.svg()

    def _three_axes(self, title: str, values: Array, sigmas: bool = False) -> str:
        chart = self._chart(title, span_of(values[_settled(values.max(axis=1) * sigmas) :], np.zeros(1)))
        for style, series in zip("xyz", values.T, strict=True):
            chart.series(self._times, series, style)
        return chart.svg()

    def _chart(self, title: str, y: Span) -> Chart:
        return Chart(title, span_of(self._times, margin=0.0), y, "time (s)")


def _settled(sigmas: Array) -> int:
    """A wide start would flatten the rest, so the rows before this one may leave the chart."""
    narrow = sigmas <= _WIDE * sigmas[len(sigmas) // 2 :].max()
    return max(len(sigmas) // 20, int(narrow.argmax()))


def _histogram(innovations: Array) -> str:
    edges = np.linspace(-5, 5, 41)
    density = np.histogram(np.clip(innovations, -5, 5), edges)[0] / max(len(innovations), 1) / 0.25
    chart = Chart(
        "Fused innovations: density", (-5, 5), (0, 1.08 * max(density.max(), 0.4)), "predicted sigmas"
    )
    chart.steps(edges, density, "band")
    fine = np.linspace(-5, 5, 101)
    chart.line(fine, np.exp(-(fine**2) / 2) / math.sqrt(2 * math.pi), "truth")
    return chart.svg()
