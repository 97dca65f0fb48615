"""The planet's reference surface, seen from the world's origin.

A place on the ground is named by the x and y, in the world, of the point of that surface below it. These are
the coordinates of an orthographic projection about the origin.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.geometry.rotations import Array
from trn_nav.simulation.planet import Planet

UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Datum:
    planet: Planet
    longitude: float  # deg

    @cached_property
    def _form(self) -> Array:
        """The surface is where v @ form @ v is 1, for v from the planet's centre in the world's axes."""
        latitude, planet = np.radians(self.planet.latitude), self.planet
        pole = np.array([0.0, np.cos(latitude), np.sin(latitude)])
        return (np.eye(3) + ((1.0 - planet.flattening) ** -2 - 1.0) * np.outer(pole, pole)) / planet.radius**2

    @property
    def projection(self) -> str:
        """For PROJ."""
        centre = f"+lat_0={self.planet.latitude!r} +lon_0={self.longitude!r}"
        shape = "+datum=WGS84" if self.planet.flattening else f"+R={self.planet.radius!r}"
        return f"+proj=ortho {centre} {shape} +units=m"

    def below(self, points: Array) -> tuple[Array, Array, Array]:
        """Of (n, 3) points: their (n, 2) places, their heights above the origin's level, and the vertical."""
        centred = points + self.planet.centre_to_origin
        foot = centred
        for _ in range(3 if self.planet.flattening else 1):
            up = foot @ self._form
            up /= np.sqrt(_dot(up, up))[:, None]
            a, b, c = _dot(up @ self._form, up), *(_dot(centred @ self._form, v) for v in (up, centred))
            height = (c - 1.0) / (b + np.sqrt(b * b - a * (c - 1.0)))
            foot = centred - height[:, None] * up
        return (foot - self.planet.centre_to_origin)[:, :2], height - self.planet.height, up

    def above(self, places: Array, heights: Array) -> Array:
        """The inverse of `below`."""
        centre = self.planet.centre_to_origin
        level = np.column_stack((places + centre[:2], np.zeros(len(places))))
        a, b, c = self._form[2, 2], level @ self._form[2], _dot(level @ self._form, level) - 1.0
        foot = level + np.outer((np.sqrt(b * b - a * c) - b) / a, UP)
        up = foot @ self._form
        return foot - centre + up * ((heights + self.planet.height) / np.sqrt(_dot(up, up)))[:, None]

    def angles(self, places: Array) -> tuple[Array, Array]:
        """The latitudes and longitudes of places, in deg."""
        east, north, up = self.below(self.above(places, np.zeros(len(places))))[2].T
        sine, cosine = np.sin(np.radians(self.planet.latitude)), np.cos(np.radians(self.planet.latitude))
        outward, polar = up * cosine - north * sine, up * sine + north * cosine
        latitude, longitude = np.degrees(np.arctan2([polar, east], [np.hypot(east, outward), outward]))
        return latitude, longitude + self.longitude

    def rolled(self, over: Array) -> Array:
        """The points in the world that are so far east and north along the surface, and so high."""
        angles = np.hypot(over[:, 0], over[:, 1]) / self.planet.radius
        return self.above(over[:, :2] * np.sinc(angles / np.pi)[:, None], over[:, 2])

    def unrolled(self, points: Array) -> Array:
        """The inverse of `rolled`."""
        places, heights, _ = self.below(points)
        angles = np.arcsin((np.hypot(*places.T) / self.planet.radius).clip(0.0, 1.0))
        return np.column_stack((places / np.sinc(angles / np.pi)[:, None], heights))

    def level(self, points: Array) -> Rotation:
        """From the level axes at each point, which are the origin's carried there, to the world's."""
        return leaning(self.below(points)[2])

    def from_geodetic(self, latitude: Array, longitude: Array, height: Array) -> tuple[Array, Rotation]:
        """Points in the world, and the turn from east, north and up at each to the world's axes."""

        def axes(latitude: Array, longitude: Array) -> Rotation:
            return Rotation.from_euler("ZX", np.column_stack((longitude + 90, 90 - latitude)), degrees=True)

        there = axes(np.array([self.planet.latitude]), np.array([self.longitude]))[0].inv()
        there = there * axes(latitude, longitude)
        up = there.apply(UP)
        outward = up @ np.linalg.inv(self._form)
        foot = outward / np.sqrt(_dot(outward, up))[:, None]
        return foot + height[:, None] * up - self.planet.centre_to_origin, there


def leaning(directions: Array) -> Rotation:
    """The least turns that bring z to these unit vectors."""
    x, y, z = directions.T
    return Rotation.from_quat(np.column_stack((-y, x, 0.0 * z, 1.0 + z + 1e-12)))


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ni,ni->n", a, b)
