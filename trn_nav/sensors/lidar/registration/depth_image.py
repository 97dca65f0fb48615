"""What a point's neighbours in the lidar's view say of it: whether it is shaded, or stands free.

Far along a wall or a floor, the rays fall metres apart. Their rings and columns then look like poles and like
walls across the way, which travel with the lidar. So does the edge of a shadow. All of these are shaded:
the next return to one side is much nearer. A real pole stands free: on both sides the rays go on.
"""

import math
from typing import Any

import numpy as np

from trn_nav.compiled import element_kernel, kernel, out_of_line
from trn_nav.geometry.rotations import Array
from trn_nav.sensors.lidar.registration.hashing import unsigned

SHADED, FREE = 1.0, -1.0
Real = Any  # a float of either width

_COLUMNS, _ROWS = 360, 116  # of the depth image: about a degree each
_PIXEL = 2.0 * math.pi / _COLUMNS
_WIDTHS = (1, 4, 8)  # pixels: half widths of the things that count as standing free
_UPWARDS = 4  # pixels within which the next return is sought, as rings lie so far apart; sideways it is 2
_MARGIN = (_UPWARDS + 1) * _COLUMNS  # empty pixels before and after an image
_BEHIND = 1.1  # times its range: how far the rays go on beside it
_STEEP = 4.0  # how many times further a neighbour must lie along the ray than across it
_GAP = 1.5  # cells: nearer neighbours than this sample a surface well enough, however it slopes
_NONE: Real = np.float32(0.0)  # a pixel with no return
_INFINITY: Real = np.float32(np.inf)


@out_of_line
@kernel
def columns_of(points: Array) -> Array:
    """(4, n) the first four numbers of each row. A loop over these runs in vector registers."""
    columns = np.empty((4, len(points)))
    for n in range(len(points)):
        for i in range(4):
            columns[i, n] = points[n, i]
    return columns


@out_of_line
@kernel
def project(columns: Array) -> tuple[Array, Array]:
    """Each point's pixel and range. Azimuth is measured round a square, which saves the arc tangent."""
    pixels, ranges = np.empty(columns.shape[1], np.int32), np.empty(columns.shape[1])
    for n in range(len(pixels)):
        x, y, z = columns[0, n], columns[1, n], columns[2, n]
        ranges[n] = distance = math.sqrt(x * x + y * y + z * z) + 1e-9
        quarter, sine = y / (abs(x) + abs(y) + 1e-30), z / distance
        column = np.floor(((quarter if x > 0.0 else 2.0 - quarter) + 1.0) * (_COLUMNS / 4))
        row = np.floor((sine + 1.0) * (_ROWS / 2)) if sine > -1.0 else 0.0
        pixels[n] = np.int32(_MARGIN + row * _COLUMNS + (column if column < _COLUMNS else 0.0))
    return pixels, ranges


@kernel
def _larger(a: Real, b: Real) -> Real:
    """One instruction, which `max` is not."""
    return a if a > b else b


@element_kernel
def _at(image: Array, pixel: int) -> Real:
    return image[unsigned(pixel)]


@kernel
def _dilate(image: Array, dilated: Array) -> None:
    """Each pixel gets the greatest of the nine about it."""
    for pixel in range(_COLUMNS + 1, len(image) - _COLUMNS - 1):
        most = _NONE
        for row in range(-1, 2):
            for column in range(-1, 2):
                most = _larger(most, _at(image, pixel + row * _COLUMNS + column))
        dilated[unsigned(pixel)] = most


@kernel
def _is_shaded(nearest: Array, pixel: int, distance: float, cell: float) -> bool:
    """Whether the pixel's own return, or the next one to some side, is much nearer."""
    gap, across = _GAP * cell, _STEEP * distance * _PIXEL
    up, down = _at(nearest, pixel + _COLUMNS), _at(nearest, pixel - _COLUMNS)
    left, right = _at(nearest, pixel + 1), _at(nearest, pixel - 1)
    most = _larger(_larger(_larger(up, down), _larger(left, right)), _at(nearest, pixel))
    shade = most * (distance - _larger(gap, across))
    most = _larger(
        _at(nearest, pixel + 2) * np.float32(left == _NONE),
        _at(nearest, pixel - 2) * np.float32(right == _NONE),
    )
    for k in range(2, _UPWARDS + 1):
        higher = _at(nearest, pixel + k * _COLUMNS) * np.float32(up == _NONE)
        lower = _at(nearest, pixel - k * _COLUMNS) * np.float32(down == _NONE)
        shade = _larger(shade, _larger(most, _larger(higher, lower)) * (distance - _larger(gap, k * across)))
        up, down, most = up + higher, down + lower, _NONE
    return shade > 1.0


@kernel
def _stands_free(images: Array, pixel: int, distance: float, cell: float) -> bool:
    """Whether at some width, no return to the left or the right is near. Cells lie `size` pixels apart."""
    pixels = int(cell / (distance * _PIXEL) + 1.0)
    size, least = unsigned(min(pixels, _UPWARDS)), _INFINITY
    for width in _WIDTHS:
        aside = width + 2 * np.int64(size)
        beside = _larger(images[size, unsigned(pixel - aside)], images[size, unsigned(pixel + aside)])
        least = least if least < beside else beside
    return (pixels <= _UPWARDS) & (least * (_BEHIND * distance + _GAP * cell) <= 1.0)


@kernel
def mark_standing(cells: Array) -> None:
    """Set the marks of a sweep's cells to SHADED, to FREE or to zero."""
    pixels, ranges = project(columns_of(cells))
    first, last = _MARGIN + _ROWS * _COLUMNS, _MARGIN
    for n in range(len(pixels)):
        first, last = min(first, pixels[n]), max(last, pixels[n])
    # Each pixel's greatest inverse range, or 0 for no return; then the greatest within 1, 2 and more pixels.
    images = np.zeros((_UPWARDS + 1, max(last - first, 0) + 2 * _MARGIN), np.float32)
    nearest, shift = images[0], _MARGIN - first
    for n in range(len(pixels)):
        pixel = pixels[n] + shift
        nearest[unsigned(pixel)] = _larger(_at(nearest, pixel), np.float32(1.0 / ranges[n]))
    for size in range(_UPWARDS):
        _dilate(images[size], images[size + 1])
    for n in range(len(pixels)):
        shaded = _is_shaded(nearest, pixels[n] + shift, ranges[n], cells[n, 4])
        free = _stands_free(images, pixels[n] + shift, ranges[n], cells[n, 4])
        cells[n, 5] = np.int64(shaded) - np.int64(free & ~shaded)


@kernel
def clear_ranges(points: Array) -> Array:
    """For each pixel, the inverse range of the nearest return in it or about it; 0 unless it has some
    below. Points are rows of x, y, z and cell size."""
    pixels, ranges = project(columns_of(points))
    images = np.zeros((2, (_ROWS + 1) * _COLUMNS + 2 * _MARGIN), np.float32)
    wide, clear = images[0], images[1]
    for n in range(len(points)):
        size, inverse = min(int(0.7 * points[n, 3] / (ranges[n] * _PIXEL)) + 1, _WIDTHS[-1]), 1.0 / ranges[n]
        for pixel in range(pixels[n] - size, pixels[n] + size + 1):
            wide[unsigned(pixel)] = _larger(_at(wide, pixel), np.float32(inverse))
    for pixel in range(_UPWARDS * _COLUMNS, len(wide) - _UPWARDS * _COLUMNS):
        above = below = _NONE
        for k in range(1, _UPWARDS):
            higher, lower = _at(wide, pixel + k * _COLUMNS), _at(wide, pixel - k * _COLUMNS)
            above, below = above if above > _NONE else higher, below if below > _NONE else lower
        most = _larger(_at(wide, pixel), _larger(above, below))
        clear[unsigned(pixel)] = most if below > _NONE else _NONE
    return clear
