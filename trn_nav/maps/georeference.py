"""From the world frame to an elevation model's own coordinates. No datum is changed, so any planet serves."""

import math
import re
from typing import Any

import numpy as np

from trn_nav.geometry.rotations import Array


class Planar:
    """A projected or unreferenced model: the world is its own x, y and height, in metres."""

    def __init__(self, metres: float) -> None:
        self._metres = metres

    def to_model(self, points: Array) -> Array:
        return points / (self._metres, self._metres, 1.0)

    def to_world(self, places: Array) -> Array:
        return places * (self._metres, self._metres, 1.0)


class Tangent:
    """A model in angles: the world is east, north and up from a point of its ellipsoid, at height 0.

    The frame is Cartesian, so far ground falls away below z = height.
    """

    def __init__(self, crs: Any, latitude: float, longitude: float) -> None:
        """The origin is in the model's own unit of angle."""
        ellipsoid = re.search(r'(?:SPHEROID|ELLIPSOID)\["[^"]*",([^,]+),([^,\]]+)', crs.to_wkt())
        assert ellipsoid is not None, "every geographic system has one"
        self._radius, inverse = float(ellipsoid[1]), float(ellipsoid[2])
        self._squash = 1.0 - 1.0 / inverse if inverse else 1.0  # the polar radius over the equator's
        self._radians, self._longitude = crs.units_factor[1], longitude
        sine, cosine = math.sin(latitude * self._radians), math.cos(latitude * self._radians)
        self._axes = np.array([[0.0, 1.0, 0.0], [-sine, 0.0, cosine], [cosine, 0.0, sine]])
        self._origin = self._centred(np.array([[longitude, latitude, 0.0]]))

    def to_model(self, points: Array) -> Array:
        """Longitude, latitude and height, by Bowring's formula."""
        x, y, z = (points @ self._axes + self._origin).T
        a, k, across = self._radius, self._squash, np.hypot(x, y)
        reduced, e2 = np.arctan2(z, k * across), 1.0 - k * k
        latitude = np.arctan2(z + e2 * a / k * np.sin(reduced) ** 3, across - e2 * a * np.cos(reduced) ** 3)
        sine = np.sin(latitude)
        height = across * np.cos(latitude) + z * sine - a * np.sqrt(1.0 - e2 * sine**2)
        longitude = self._longitude + np.arctan2(y, x) / self._radians
        return np.column_stack((longitude, latitude / self._radians, height))

    def to_world(self, places: Array) -> Array:
        return (self._centred(places) - self._origin) @ self._axes.T

    def _centred(self, places: Array) -> Array:
        """From the planet's centre, with x through the origin's meridian."""
        longitude, latitude = (places[:, 0] - self._longitude) * self._radians, places[:, 1] * self._radians
        normal = self._radius / np.hypot(np.cos(latitude), self._squash * np.sin(latitude))
        across = (normal + places[:, 2]) * np.cos(latitude)
        up = (self._squash**2 * normal + places[:, 2]) * np.sin(latitude)
        return np.column_stack((across * np.cos(longitude), across * np.sin(longitude), up))
