"""The path drawn over the map, from above and from the side."""

import base64
import struct
import zlib

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.reports.chart import Chart, Span, span_of

SIZE = (570, 480)
_LOW_TO_HIGH = np.array([(200, 216, 228), (126, 176, 186), (84, 140, 120), (120, 112, 66), (72, 52, 40)])
_MOST_POINTS, _MOST_STATES, _MOST_LINKS = 300_000, 3000, 500
_GAP_PIXELS = 5


def map_views(points: Array, lines: dict[str, Array], dots: dict[str, Array], links: Array) -> list[str]:
    """Lines and dots are positions by style, from back to front. `links` are (m, 2, 3): loops' ends."""
    points = points[:: 1 + len(points) // _MOST_POINTS]
    lines = {style: np.vstack((p[:: 1 + len(p) // _MOST_STATES], p[-1:])) for style, p in lines.items()}
    paths = np.vstack(list(lines.values()))
    along, views = int(np.ptp(paths[:, 1]) > np.ptp(paths[:, 0])), []
    for title, across, up in (("From above: y (m)", 0, 1), ("From the side: z (m)", along, 2)):
        chart = _backdrop(title, [across, up], paths, points)
        for style, line in lines.items():
            chart.line(line[:, across], line[:, up], style)
        for link in links[:: 1 + len(links) // _MOST_LINKS]:
            chart.line(link[:, across], link[:, up], "loop")
        for style, places in dots.items():
            chart.dots(places[:, across], places[:, up], style)
        views.append(chart.svg())
    return views


def _backdrop(title: str, axes: list[int], paths: Array, points: Array) -> Chart:
    # The map's outermost points are few and far, and would leave the path a speck.
    sample = np.sort(points[:: 1 + len(points) // 5000, axes], axis=0)
    bulk = sample[len(sample) // 50 : len(sample) - len(sample) // 50]
    x, y, stretch = _limits(*map(span_of, np.vstack((paths[:, axes], bulk)).T))
    chart = Chart(
        title + (f", stretched {stretch} times" if stretch > 1 else ""), x, y, f"{'xy'[axes[0]]} (m)", SIZE
    )
    if len(points):
        image = _raster(points[:, axes], points[:, 2], x, y, chart.width, chart.height)
        chart.backdrop(png_uri(image if 2 in axes else _fill_gaps(image), _LOW_TO_HIGH))
    return chart


def _limits(x: Span, y: Span) -> tuple[Span, Span, int]:
    """Equal scales, unless they leave a thin strip: then the upright one is stretched by a round factor."""
    frame = Chart("", x, y, "", SIZE)
    upright = max((y[1] - y[0]) / frame.height, 1e-3)  # metres per pixel
    scale = max((x[1] - x[0]) / frame.width, upright)
    stretch = next((factor for factor in (100, 50, 20, 10, 5) if 1.5 * factor * upright <= scale), 1)
    across, up = sum(x) / 2, sum(y) / 2
    wide, tall = scale * frame.width / 2, scale * frame.height / 2 / stretch
    return (across - wide, across + wide), (up - tall, up + tall), stretch


def _raster(places: Array, heights: Array, x: Span, y: Span, width: int, height: int) -> Array:
    """The greatest height in each pixel, from 1 to 255; 0 where there is no point."""
    column = np.floor((places[:, 0] - x[0]) / (x[1] - x[0]) * width)
    row = np.floor((y[1] - places[:, 1]) / (y[1] - y[0]) * height)
    seen = (column >= 0) & (column < width) & (row >= 0) & (row < height)
    ordered = np.sort(heights[:: 1 + len(heights) // 5000])
    low, high = ordered[len(ordered) // 50], ordered[-1 - len(ordered) // 50]
    shades = np.clip(1 + 254 * (heights[seen] - low) / max(high - low, 0.1), 1, 255).astype(np.uint8)
    image = np.zeros(height * width, np.uint8)
    np.maximum.at(image, (row[seen] * width + column[seen]).astype(int), shades)
    return image.reshape(height, width)


def _fill_gaps(image: Array) -> Array:
    """Give an empty pixel among points the mean around it, so that sparse ground reads as ground."""
    reach, (height, width) = _GAP_PIXELS, image.shape
    padded = np.pad(image, reach).astype(np.int32)
    counts, sums = (np.pad(v.cumsum(0, np.int32).cumsum(1, np.int32), (1, 0)) for v in (padded > 0, padded))

    def corners(table: Array) -> list[Array]:
        """The totals over the four squares that meet at each pixel."""
        side = reach + 1
        boxes = table[side:, side:] - table[:-side, side:] - table[side:, :-side] + table[:-side, :-side]
        return [boxes[top : top + height, left : left + width] for top in (0, reach) for left in (0, reach)]

    around = corners(counts)
    among = (image == 0) & np.all(around, axis=0)
    return np.where(among, sum(corners(sums)) // np.maximum(sum(around), 1), image).astype(np.uint8)


def png_uri(image: Array, colours: Array) -> str:
    """A palette PNG that runs through these colours, and in which 0 is transparent."""
    stops = np.linspace(0, 255, len(colours))
    palette = np.column_stack([np.interp(np.arange(256), stops, channel) for channel in colours.T])
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", image.shape[1], image.shape[0], 8, 3, 0, 0, 0),
        b"PLTE" + palette.astype(np.uint8).tobytes(),
        b"tRNS\0",
        b"IDAT" + zlib.compress(np.pad(image, ((0, 0), (1, 0))).tobytes(), 3),
        b"IEND",
    )
    body = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return "data:image/png;base64," + base64.b64encode(b"\x89PNG\r\n\x1a\n" + body).decode()
