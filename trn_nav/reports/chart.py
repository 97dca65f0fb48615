"""Small charts as inline SVG, whose size does not grow with the run. Their looks are in report.css."""

import math
from html import escape

import numpy as np

from trn_nav.geometry.rotations import Array

Span = tuple[float, float]
LEFT, RIGHT, TOP, BOTTOM = 52, 12, 24, 34


def span_of(*values: Array, margin: float = 0.06) -> Span:
    """Limits that hold all the values."""
    low, high = min(float(v.min()) for v in values), max(float(v.max()) for v in values)
    pad = max((high - low) * margin, 1e-6, 1e-9 * abs(high))
    return low - pad, high + pad


def ticks(span: Span, most: int) -> list[tuple[float, str]]:
    """Round numbers within the span, with their labels."""
    rough = (span[1] - span[0]) / most
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= rough)
    values = [n * step for n in range(math.ceil(span[0] / step), math.floor(span[1] / step) + 1)]
    return [(value, f"{value:.8g}") for value in values]


class Chart:
    """One pair of axes. Draw on it from back to front, then take its `svg`."""

    def __init__(
        self, title: str, x: Span, y: Span, x_label: str, size: tuple[int, int] = (380, 190)
    ) -> None:
        self._title, self._x_label, self._x, self._y, self._size = title, x_label, x, y, size
        self.width, self.height = size[0] - LEFT - RIGHT, size[1] - TOP - BOTTOM
        self.y_ticks = ticks(y, max(self.height // 26, 3))
        self._marks: list[str] = []

    def series(self, x: Array, y: Array, style: str) -> None:
        """A line over increasing x. Each pixel shows its extremes, so no spike is lost."""
        x, low, high = self._extremes(x, y)
        self.line(np.repeat(x, 2), np.column_stack((low, high)).ravel(), style)

    def line(self, x: Array, y: Array, style: str) -> None:
        self._marks.append(f'<polyline class="{style}" points="{" ".join(self._places(x, y))}"/>')

    def band(self, x: Array, half_width: Array, middle: float = 0.0, style: str = "band") -> None:
        x, _, high = self._extremes(x, half_width)
        outline = self._places(np.r_[x, x[::-1]], middle + np.r_[high, -high[::-1]])
        self._marks.append(f'<polygon class="{style}" points="{" ".join(outline)}"/>')

    def dots(self, x: Array, y: Array, style: str) -> None:
        """Values beyond the limits sit on the edge."""
        places = dict.fromkeys(self._places(x, np.clip(y, *self._y), pixels=1.0 if len(x) < 2000 else 3.0))
        self._marks.append(f'<path class="dots {style}" d="{"".join(f"M{p}h0" for p in places)}"/>')

    def steps(self, edges: Array, heights: Array, style: str) -> None:
        outline = self._places(np.repeat(edges, 2), np.r_[0, np.repeat(heights, 2), 0])
        self._marks.append(f'<polygon class="{style}" points="{" ".join(outline)}"/>')

    def backdrop(self, uri: str) -> None:
        size = f'width="{self.width}" height="{self.height}"'
        self._marks.append(f'<image {size} preserveAspectRatio="none" href="{uri}"/>')

    def svg(self) -> str:
        width, height = self.width, self.height
        axes = []
        for value, label in ticks(self._x, width // 55):
            at = f"{self._pixels(value, 0.0)[0]:.1f}"
            axes.append(f'<path class="grid" d="M{at} 0v{height}"/>')
            axes.append(f'<text x="{at}" y="{height + 14}" text-anchor="middle">{label}</text>')
        for value, label in self.y_ticks:
            at = f"{self._pixels(0.0, value)[1]:.1f}"
            axes.append(f'<path class="grid" d="M0 {at}h{width}"/>')
            axes.append(f'<text x="-5" y="{at}" dy="4" text-anchor="end">{label}</text>')
        return (
            f'<svg class="chart" viewBox="{-LEFT} {-TOP} {self._size[0]} {self._size[1]}" role="img">'
            f'<text class="title" y="-8">{escape(self._title)}</text>{"".join(axes)}'
            f'<text x="{width // 2}" y="{height + 29}" text-anchor="middle">{escape(self._x_label)}</text>'
            f'<svg width="{width}" height="{height}">{"".join(self._marks)}</svg>'
            f'<rect class="frame" width="{width}" height="{height}"/></svg>'
        )

    def _pixels(self, x: Array | float, y: Array | float) -> tuple[Array | float, Array | float]:
        (left, right), (low, high) = self._x, self._y
        return (x - left) / (right - left) * self.width, (high - y) / (high - low) * self.height

    def _places(self, x: Array, y: Array, pixels: float = 0.2) -> list[str]:
        """Rounded to `pixels`, with repeats left out."""
        places = np.round(np.clip(np.column_stack(self._pixels(x, y)), -1e4, 1e4) / pixels) * pixels
        moved = np.diff(places, axis=0, prepend=np.inf).any(axis=1)
        return [f"{across:.5g},{down:.5g}" for across, down in places[moved].tolist()]

    def _extremes(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        starts = np.flatnonzero(np.diff(np.floor(self._pixels(x, 0.0)[0]), prepend=np.inf))
        return x[starts], np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)
