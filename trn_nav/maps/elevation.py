"""An elevation model as a surface. Only the window in use is held in memory."""

import math
from itertools import product
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array
from trn_nav.maps.parameters import MapParameters
from trn_nav.maps.raster import Raster
from trn_nav.maps.surface import LEAST_NOISE, Contact

_WIDEST = 1024  # posts across a window; a wider one is averaged down
_MARGIN = 48  # posts
_SMOOTHING = 1.0  # posts: slopes come from a smoothed model, or its noise would pass for relief
_SLOPE_GAIN = 1.0 / (math.sqrt(8.0 * math.pi) * _SMOOTHING**2)  # the noise left in a slope, per post
_LEAST_ERROR = 0.03  # of the spacing: what lies between the posts is unknown, however smooth they are
_MISPLACEMENT = 0.25  # of the spacing


class _Window:
    """The posts from `low` to `high`, as far as the model has them."""

    def __init__(self, raster: Raster, low: Array, high: Array, stride: int) -> None:
        self.low, self.high = low, high
        self.stride = stride = max(min(stride, min(raster.shape) // 2), 1)
        first = np.clip(np.floor(low), 0, np.array(raster.shape) - 2 * stride).astype(int)
        shape = np.maximum((np.minimum(np.ceil(high) + 1, raster.shape) - first) // stride, 2)
        self.posts, self._first = raster.read(first, shape, stride), first + 0.5 * (stride - 1)

    def sample(self, layer: Array, index: Array) -> Array:
        return map_coordinates(layer, ((index[:, :2] - self._first) / self.stride).T, order=1, cval=np.nan)

    def slopes(self) -> list[Array]:
        """The rise per row and per column of the file."""
        slopes = []
        for rise in np.gradient(self.posts, self.stride):
            known = np.isfinite(rise)
            total, weight = (gaussian_filter(np.where(known, part, 0.0), _SMOOTHING) for part in (rise, 1.0))
            slopes.append(total / np.maximum(weight, 1e-6))
        return slopes

    def roughness(self) -> float:
        """The white noise that would give these fourth differences, in which smooth relief is lost."""
        steps = np.concatenate([np.diff(self.posts, 4, axis).ravel() for axis in (0, 1)])
        steps = np.abs(steps[np.isfinite(steps)])
        return 1.4826 * float(np.median(steps)) / math.sqrt(70.0) if len(steps) else 0.0


class Elevation:
    ground = True

    def __init__(self, path: Path, settings: MapParameters) -> None:
        self._raster = raster = Raster(path, settings)
        self.in_degrees = raster.in_degrees
        if min(raster.shape) < 2 or not self._has_data():
            raise InputError(f"The map {path} has no data: it holds no heights. Check how it was exported.")
        raster.read(np.array(raster.shape) - 1, np.ones(2), 1)  # a file that is cut short fails here
        rows, columns = (np.linspace(-0.5, size - 0.5, 9) for size in raster.shape)
        outline = raster.world(np.array(list(product(rows, columns, [0.0]))))
        self.bounds = np.array([outline.min(axis=0), outline.max(axis=0)])
        self.bounds[:, 2] = -np.inf, np.inf
        middle = raster.world(np.array([rows[4], columns[4], 0.0]) + np.eye(3, k=-1))
        self._sides = np.linalg.norm(middle[1:] - middle[0], axis=1)
        self.spacing = math.sqrt(self._sides.prod())
        self.sigma, self._given_noise = _MISPLACEMENT * self.spacing, settings.noise
        self._window: _Window | None = None
        self._slopes: list[Array] = []
        self._noise = 0.0

    def touch(self, points: Array) -> Contact:
        index = self._raster.index(points)
        window = self._window_over(index[:, :2].min(axis=0), index[:, :2].max(axis=0))
        around = self._raster.index(points.mean(axis=0) + np.eye(4, 3))
        by_world = (around[:3] - around[3]).T
        rises = [-window.sample(slope, index) for slope in self._slopes]
        normal = np.column_stack((*rises, np.ones(len(index)))) @ by_world
        length = np.linalg.norm(normal, axis=1)
        distance = (index[:, 2] - window.sample(window.posts, index)) / length
        noise = np.full(len(points), self._noise)
        slope = _SLOPE_GAIN * noise / (window.stride * self._sides.min())
        return Contact(distance, normal / length[:, None], noise, slope, np.full(len(points), self.spacing))

    def heights(self, corner: Array, shape: tuple[int, int], cell: float) -> Array:
        points = np.zeros((shape[0] * shape[1], 3))
        points[:, :2] = corner + cell * (np.indices(shape).reshape(2, -1).T + 0.5)
        index = self._raster.index(points)
        stride = max(int(cell / self._sides.max()), 1)
        window = _Window(self._raster, index[:, :2].min(axis=0), index[:, :2].max(axis=0), stride)
        return (window.sample(window.posts, index) - index[:, 2]).reshape(shape)

    def samples(self) -> None:
        return None

    def _window_over(self, low: Array, high: Array) -> _Window:
        low, high = (np.clip(corner, 0, self._raster.shape) for corner in (low, high))
        window, stride = self._window, int((high - low).max()) // _WIDEST + 1
        if window is None or window.stride > stride or (low < window.low).any() or (high > window.high).any():
            margin = _MARGIN * stride
            self._window = window = _Window(self._raster, low - margin, high + margin, stride)
            self._slopes = window.slopes()
            least = max(_LEAST_ERROR * self.spacing * window.stride, LEAST_NOISE)
            self._noise = self._given_noise or max(window.roughness(), least)
        return window

    def _has_data(self) -> bool:
        """Reads only as far as the first height."""
        shape = self._raster.shape
        for first in np.array(list(product(*(range(0, size, _WIDEST) for size in shape)))):
            if np.isfinite(self._raster.read(first, np.minimum(shape - first, _WIDEST), 1)).any():
                return True
        return False
