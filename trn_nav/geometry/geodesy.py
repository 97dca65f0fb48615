"""Places on a planet: latitude, longitude and height, and east, north and up from one of them."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from trn_nav.geometry.rotations import Array


class Ellipsoid(NamedTuple):
    radius: float  # m, at the equator
    flattening: float = 0.0

    @property
    def eccentricity_squared(self) -> float:
        return self.flattening * (2.0 - self.flattening)


# WGS 84, and the IAU's spheres, on which the archives' maps are drawn.
ELLIPSOIDS = {
    "earth": Ellipsoid(6_378_137.0, 1.0 / 298.257223563),
    "moon": Ellipsoid(1_737_400.0),
    "mars": Ellipsoid(3_396_190.0),
}
_ITERATIONS = 5  # Each gains two digits or more.


def east_north_up(latitude: float, longitude: float) -> Array:
    """The three directions as rows, in the planet's axes."""
    phi, lam = math.radians(latitude), math.radians(longitude)
    cosine, sine, x, y = math.cos(phi), math.sin(phi), math.cos(lam), math.sin(lam)
    return np.array([[-y, x, 0.0], [-sine * x, -sine * y, cosine], [cosine * x, cosine * y, sine]])


def planet_centred(
    ellipsoid: Ellipsoid, latitude: ArrayLike, longitude: ArrayLike, height: ArrayLike
) -> Array:
    """(..., 3), as in ECEF."""
    phi, lam, squared = np.radians(latitude), np.radians(longitude), ellipsoid.eccentricity_squared
    normal = ellipsoid.radius / np.sqrt(1.0 - squared * np.sin(phi) ** 2)
    from_axis, along = (normal + height) * np.cos(phi), (normal * (1.0 - squared) + height) * np.sin(phi)
    return np.stack(np.broadcast_arrays(from_axis * np.cos(lam), from_axis * np.sin(lam), along), axis=-1)


def geodetic(ellipsoid: Ellipsoid, centred: Array) -> Array:
    """(..., 3) latitude, longitude and height: the inverse of `planet_centred`."""
    x, y, z = np.moveaxis(centred, -1, 0)
    from_axis, squared = np.hypot(x, y), ellipsoid.eccentricity_squared
    phi = np.arctan2(z, from_axis * (1.0 - squared))
    for _ in range(_ITERATIONS):
        sine = np.sin(phi)
        phi = np.arctan2(z + squared * ellipsoid.radius * sine / np.sqrt(1.0 - squared * sine**2), from_axis)
    sine = np.sin(phi)
    height = from_axis * np.cos(phi) + z * sine - ellipsoid.radius * np.sqrt(1.0 - squared * sine**2)
    return np.stack((np.degrees(phi), np.degrees(np.arctan2(y, x)), height), axis=-1)


@dataclass(frozen=True)
class Site:
    """The world's origin. Angles are in degrees, and heights in metres above the ellipsoid."""

    latitude: float
    longitude: float
    height: float
    planet: str = "earth"

    @cached_property
    def axes(self) -> Array:
        """R_world_planet."""
        return east_north_up(self.latitude, self.longitude)

    @cached_property
    def centred(self) -> Array:
        """The origin in the planet's frame."""
        return planet_centred(ELLIPSOIDS[self.planet], self.latitude, self.longitude, self.height)

    def local(self, latitude: ArrayLike, longitude: ArrayLike, height: ArrayLike) -> Array:
        """(..., 3) in the world."""
        return (
            planet_centred(ELLIPSOIDS[self.planet], latitude, longitude, height) - self.centred
        ) @ self.axes.T

    def geodetic(self, position: Array) -> Array:
        """(..., 3) latitude, longitude and height of positions in the world."""
        return geodetic(ELLIPSOIDS[self.planet], position @ self.axes + self.centred)

    def axes_at(self, latitude: float, longitude: float) -> Array:
        """R_world_there: from east, north and up at another place."""
        return self.axes @ east_north_up(latitude, longitude).T


shared_site = lru_cache(maxsize=16)(Site)  # so that its axes are worked out once
