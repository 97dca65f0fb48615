"""The parts of the elevation models that were touched last, with their slopes and their roughness."""

import math
from collections import OrderedDict

import numpy as np
from scipy.ndimage import gaussian_filter

from trn_nav.geometry.rotations import Array
from trn_nav.maps.raster import Raster

SMOOTHING = 1.0  # posts: slopes come from a smoothed model, or its noise would pass for relief
_SIDE, _MARGIN = 128, 6  # posts
_AT_ONCE = 100  # tiles; points that are spread over more get a model that is averaged down
_KEPT = 256  # tiles, of 0.4 MB each


class TileCache:
    """One for all of a map's models, so that the memory does not grow with their number or their size."""

    def __init__(self) -> None:
        self._slots: OrderedDict[tuple[Raster, int, int], int] = OrderedDict()
        self._layers, self._roughness = np.empty((_KEPT, _SIDE + 1, _SIDE + 1, 3)), np.empty(_KEPT)

    def sample(self, raster: Raster, index: Array) -> tuple[Array, Array, int]:
        """At (n, 2) rows and columns: the height with its rise per row and per column, and the roughness.

        The last is how many posts wide the blocks are that were averaged. Outside the model all is NaN.
        """
        edge = np.array([0.0, float(raster.wraps)])
        inside = ((index >= -edge) & (index <= raster.shape - 1 + edge)).all(axis=1)
        values, roughness, stride = np.full((len(index), 3), np.nan), np.zeros(len(index)), 1
        while True:
            # A tile begins one post early, which a model that wraps has. The last post ends a cell.
            at = (np.minimum(index[inside], raster.shape - 1 + edge - 1e-9) + 0.5) / stride + 0.5
            tile, post = np.divmod(at.astype(np.int64), _SIDE)
            keys, which = np.unique(tile[:, 0] << 32 | tile[:, 1], return_inverse=True)
            if len(keys) <= _AT_ONCE:
                break
            stride *= 2
        slot = np.array([self._slot(raster, stride, key) for key in keys.tolist()], np.int64)[which]
        (row, column), (down, across), layers = post.T, (at % 1.0).T[:, :, None], self._layers
        upper, lower = (
            layers[slot, each, column] * (1.0 - across) + layers[slot, each, column + 1] * across
            for each in (row, row + 1)
        )
        values[inside], roughness[inside] = upper + down * (lower - upper), self._roughness[slot]
        return values, roughness, stride

    def _slot(self, raster: Raster, stride: int, tile: int) -> int:
        if (key := (raster, stride, tile)) not in self._slots:
            first = (np.array(divmod(tile, 1 << 32)) * _SIDE - 1 - _MARGIN) * stride
            posts = raster.read(first, np.full(2, _SIDE + 1 + 2 * _MARGIN), stride)
            slot = len(self._slots) if len(self._slots) < _KEPT else self._slots.popitem(last=False)[1]
            layers = np.stack((posts, *_slopes(posts, stride)), axis=-1)
            self._layers[slot] = layers[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
            self._roughness[slot], self._slots[key] = _roughness(posts), slot
        self._slots.move_to_end(key)
        return self._slots[key]


def _slopes(posts: Array, stride: int) -> list[Array]:
    """The rise per row and per column of the file. Beside a hole or an edge it is taken to one side."""
    slopes = []
    for axis in (0, 1):
        ahead = np.diff(posts, axis=axis, append=np.nan) / stride
        behind = np.roll(ahead, 1, axis)
        rise = np.where(np.isnan(ahead), behind, np.where(np.isnan(behind), ahead, 0.5 * (ahead + behind)))
        known = np.isfinite(rise)
        total, weight = (gaussian_filter(np.where(known, part, 0.0), SMOOTHING) for part in (rise, 1.0))
        slopes.append(total / np.maximum(weight, 1e-6))
    return slopes


def _roughness(posts: Array) -> float:
    """The white noise that would give these fourth differences, in which smooth relief is lost."""
    steps = np.concatenate([np.diff(posts, 4, axis).ravel() for axis in (0, 1)])
    steps = np.abs(steps[np.isfinite(steps)])
    return 1.4826 * float(np.median(steps)) / math.sqrt(70.0) if len(steps) else 0.0
