"""Between the world and a model's rows, columns and heights."""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import product
from typing import Protocol

import numpy as np

from trn_nav.geometry.geodesy import Ellipsoid, east_north_up, geodetic, planet_centred
from trn_nav.geometry.rotations import Array
from trn_nav.maps.raster import Raster

_LEAST_BOX = 2048.0  # m from the centre of a chart to its faces
_CHART_ERROR = 0.002  # posts, and metres of height
_FEW = 16  # points, for which PROJ is quicker than a further chart
_NODES = np.array(list(product(np.linspace(-1.0, 1.0, 5), repeat=3)))
_POWERS = np.array([powers for powers in product(range(4), repeat=3) if sum(powers) <= 3]).T


class ModelFrame(Protocol):
    def index(self, points: Array) -> Array:
        """(n, 4, 3) the row, column and height of points in the world, and their rates along x, y and z."""

    def world(self, posts: Array) -> Array:
        """From (n, 3) rows, columns and heights."""

    def z_at(self, places: Array, height: float) -> Array:
        """About where this height is, over (n, 2) places in the world."""


class Planar:
    """The world is the model's own x, y and height, in metres."""

    def __init__(self, raster: Raster) -> None:
        metres = raster.crs.units_factor[1] if raster.crs else 1.0
        self._first, self._axes = np.append(metres * raster.places(np.zeros(2)), 0.0), np.eye(3)
        self._axes[:2, :2] = metres * raster.axes
        self._rates = np.linalg.inv(self._axes)

    def index(self, points: Array) -> Array:
        found = np.empty((len(points), 4, 3))
        found[:, 0], found[:, 1:] = (points - self._first) @ self._rates, self._rates
        return found

    def world(self, posts: Array) -> Array:
        return self._first + posts @ self._axes

    def z_at(self, places: Array, height: float) -> Array:
        return np.full(len(places), height)


class Tangent:
    """The world is east, north and up from a place on a planet. It is Cartesian, so far ground falls away.

    `forward` and `inverse` lead from longitude and latitude to the model's coordinates and back. They are
    slow, so each box of the world gets a chart: a cubic that is fitted to them, and checked.
    """

    def __init__(
        self,
        raster: Raster,
        shape: Ellipsoid,
        origin: tuple[float, ...],
        forward: Callable[[Array], Array],
        inverse: Callable[[Array], Array],
    ) -> None:
        self._raster, self._shape, self._forward, self._inverse = raster, shape, forward, inverse
        self._axes, self._origin = east_north_up(*origin[:2]), planet_centred(shape, *origin)
        self._height = origin[2]
        self._chart = lru_cache(maxsize=1024)(self._fitted)

    def index(self, points: Array) -> Array:
        """The box follows from the points alone, so an answer does not depend on what was asked before."""
        low, high = points.min(axis=0), points.max(axis=0)
        size = 2.0 ** math.ceil(math.log2(max((high - low).max(), _LEAST_BOX)))
        centre = np.round(0.5 * (low + high) / size) * size
        if (chart := self._chart(size, *centre)) is not None:
            return (_terms((points - centre) / size) @ chart).reshape(-1, 4, 3)
        if len(points) <= _FEW or size == _LEAST_BOX:  # as at a pole, or where longitude wraps
            return self._exact(points)
        axis, found = np.argmax(high - low), np.empty((len(points), 4, 3))
        lower = points[:, axis] < 0.5 * (low + high)[axis]
        found[lower], found[~lower] = self.index(points[lower]), self.index(points[~lower])
        return found

    def world(self, posts: Array) -> Array:
        longitude, latitude = self._inverse(self._raster.places(posts[:, :2])).T
        return (planet_centred(self._shape, latitude, longitude, posts[:, 2]) - self._origin) @ self._axes.T

    def z_at(self, places: Array, height: float) -> Array:
        squared = (self._shape.radius + height) ** 2 - (places * places).sum(axis=1)
        return np.sqrt(np.maximum(squared, 0.0)) - self._shape.radius - self._height

    def _fitted(self, size: float, *centre: float) -> Array | None:
        exact = self._exact(np.array(centre) + size * _NODES).reshape(len(_NODES), -1)
        chart = _FIT @ exact
        return chart if np.abs(_terms(_NODES) @ chart - exact)[:, :3].max() < _CHART_ERROR else None

    def _exact(self, points: Array) -> Array:
        centred = (points[:, None] + np.eye(4, 3, -1)).reshape(-1, 3) @ self._axes + self._origin
        latitude, longitude, height = geodetic(self._shape, centred).T
        places = self._forward(np.column_stack((longitude, latitude)))
        found = np.column_stack((self._raster.index(places), height)).reshape(-1, 4, 3)
        found[:, 1:] -= found[:, :1]
        if self._raster.wraps:
            columns = self._raster.shape[1]
            found[:, 1:, 1] -= columns * np.round(found[:, 1:, 1] / columns)
        return found


def _terms(points: Array) -> Array:
    """(n, 20) the products of x, y and z up to the third degree."""
    powers = np.ones((4, 3, len(points)))
    powers[1] = points.T
    powers[2] = powers[1] * powers[1]
    powers[3] = powers[2] * powers[1]
    return (powers[_POWERS[0], 0] * powers[_POWERS[1], 1] * powers[_POWERS[2], 2]).T


_FIT = np.linalg.pinv(_terms(_NODES))
