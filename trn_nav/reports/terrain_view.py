"""A flight over a known map: the shaded terrain, the path, and the position's error ellipse as it shrinks."""

import math

import numpy as np

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array
from trn_nav.maps.surface import Surface
from trn_nav.parameters import Parameters
from trn_nav.reports import history as col
from trn_nav.reports.chart import Chart, Span, span_of
from trn_nav.reports.history import RecordedRun
from trn_nav.reports.map_view import SIZE, png_uri
from trn_nav.reports.scoring import Comparison

_ELLIPSES, _MOST_STATES = 12, 3000
_SUN = np.array([-0.6, 0.6, 0.53])  # in the north-west, 32 deg up
_USUAL_SLOPE = 0.25  # RMS, to which the relief is scaled, so that gentle ground shows too
_DARK_TO_LIGHT = np.array([(58, 58, 64), (170, 168, 164), (252, 251, 247)])
_CIRCLE = np.array([(math.cos(angle), math.sin(angle)) for angle in np.linspace(0.0, 2 * math.pi, 73)])


def horizontal_covariances(run: RecordedRun) -> Array:
    """(n, 2, 2) of x and y."""
    (xx, yy), xy = run.states[:, col.POSITION_SIGMA][:, :2].T ** 2, run.states[:, col.XY_COVARIANCE]
    return np.array([[xx, xy], [xy, yy]]).transpose(2, 0, 1)


def ellipse(centre: Array, covariance: Array, sigmas: float = 3.0) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return centre + sigmas * (_CIRCLE * np.sqrt(variances.clip(0.0))) @ axes.T


def shaded(heights: Array, cell: float) -> Array:
    """An image from 1 to 255, north row first, of heights indexed by x and then y. It is 0 at a hole."""
    slopes = np.moveaxis(np.array(np.gradient(heights, cell)), 0, -1)
    known = np.isfinite(slopes).all(axis=-1)
    if not known.any():
        return np.zeros(heights.T.shape, np.uint8)
    slopes = np.nan_to_num(slopes - slopes[known].mean(axis=0))
    slopes *= _USUAL_SLOPE / max(float(np.sqrt(np.mean(slopes[known] ** 2))), 0.01)
    light = (_SUN[2] - slopes @ _SUN[:2]) / np.sqrt(1.0 + (slopes**2).sum(axis=-1))
    return np.where(known, np.clip(1 + 254 * light / 0.85, 1, 255), 0).astype(np.uint8).T[::-1]


def terrain_views(config: Parameters, run: RecordedRun, comparison: Comparison | None) -> list[str]:
    """No chart unless the run was over an elevation model that can still be read."""
    if config.estimator != "mekf" or not config.map.path:
        return []
    from trn_nav.maps.loading import has_elevation, map_of  # Its parts of SciPy are slow to import.

    if not has_elevation(config):
        return []
    covariances = horizontal_covariances(run)
    try:
        above = _from_above(map_of(config), run, covariances, comparison)
    except InputError:
        return []
    return [above, _shrinking(run, covariances, comparison)]


def _from_above(surface: Surface, run: RecordedRun, covariances: Array, comparison: Comparison | None) -> str:
    path = run.states[:, col.POSITION][:, :2]
    lines = ({"truth": comparison.true_positions[:, :2]} if comparison else {}) | {"estimate": path}
    outlines = [
        ellipse(path[k], covariances[k]) for k in np.linspace(0, len(path) - 1, _ELLIPSES).astype(int)
    ]
    # A start that may be anywhere would leave the path a speck.
    reach = 10.0 * float(np.ptp(np.vstack(list(lines.values())), axis=0).max()) + 100.0 * surface.spacing
    shown = np.vstack([*lines.values(), *(line for line in outlines if np.ptp(line) < reach)])
    frame = Chart("", (0.0, 1.0), (0.0, 1.0), "", SIZE)
    shape, (x, y) = np.array([frame.width, frame.height]), map(span_of, shown.T)
    cell = max((x[1] - x[0]) / frame.width, (y[1] - y[0]) / frame.height, 0.1 * surface.spacing)
    low = 0.5 * (np.array([sum(x), sum(y)]) - cell * shape)
    high = low + cell * shape
    chart = Chart("From above: y (m)", (low[0], high[0]), (low[1], high[1]), "x (m)", SIZE)
    heights = surface.heights(low, (frame.width, frame.height), cell)
    chart.backdrop(png_uri(shaded(heights, cell), _DARK_TO_LIGHT))
    for outline in outlines:
        chart.line(outline[:, 0], outline[:, 1], "ellipse")
    for style, line in lines.items():
        thinned = np.vstack((line[:: 1 + len(line) // _MOST_STATES], line[-1:]))
        chart.line(thinned[:, 0], thinned[:, 1], style)
    chart.dots(path[:1, 0], path[:1, 1], "start")
    return chart.svg()


def _shrinking(run: RecordedRun, covariances: Array, comparison: Comparison | None) -> str:
    start = run.states[0, col.TIME]
    times = run.states[:, col.TIME] - start
    bound = _decades(3.0 * np.sqrt(np.linalg.eigvalsh(covariances)[:, 1].clip(0.0)))
    span: Span = math.floor(bound.min()) - 1.0, math.ceil(bound.max() + 0.1)
    chart = Chart(
        "The ellipse's longer half-axis, and the error (m)",
        span_of(times, margin=0.0),
        span,
        "time (s)",
        SIZE,
    )
    chart.y_ticks = [(n, f"{10.0**n:g}") for n in range(int(span[0]), int(span[1]) + 1)]
    chart.series(times, bound, "ellipse")
    if comparison:
        error = _decades(np.linalg.norm(comparison.errors[:, :2], axis=1))
        chart.series(comparison.times - start, error.clip(*span), "estimate")
    return chart.svg()


def _decades(metres: Array) -> Array:
    return np.log10(np.maximum(metres, 1e-3))
