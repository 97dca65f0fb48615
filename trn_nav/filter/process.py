"""Process models: the world through which the IMU is carried."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from trn_nav.filter.imu_errors import ImuErrors
from trn_nav.filter.state import symmetric
from trn_nav.geometry.geodesy import ELLIPSOIDS, Site
from trn_nav.geometry.rotations import Array


@dataclass(frozen=True, eq=False)
class GravityField:
    """A frame that turns at `rate` about `centre`, under a uniform field and a point mass there.

    A flat world, a rotating planet and a frame in circular orbit are all of this form, so one compiled
    propagator serves them. Vectors are in the world frame.
    """

    uniform: Array = field(default_factory=lambda: np.zeros(3))  # m/s^2
    centre: Array = field(default_factory=lambda: np.zeros(3))  # m
    rate: Array = field(default_factory=lambda: np.zeros(3))  # rad/s
    mu: float = 0.0  # m^3/s^2

    @cached_property
    def vectors(self) -> Array:
        return np.array([self.uniform, self.centre, self.rate])


@dataclass(frozen=True, slots=True, eq=False)
class ProcessModel:
    world: GravityField
    gyro_bias_walk: float  # rad/s/sqrt(s)
    accel_bias_walk: float  # m/s^2/sqrt(s)
    errors: ImuErrors = ImuErrors()  # noqa: RUF009


def flat_world(gravity: float) -> GravityField:
    return GravityField(uniform=np.array([0.0, 0.0, -gravity]))


class CelestialBody(NamedTuple):
    mu: float  # m^3/s^2
    radius: float  # m
    rate: float  # rad/s

    @property
    def gravity(self) -> float:
        return self.mu / self.radius**2


PLANETS = {
    "moon": CelestialBody(4.9028e12, 1_737_400.0, 2.6617e-6),
    "mars": CelestialBody(4.282837e13, 3_389_500.0, 7.088218e-5),
    "earth": CelestialBody(3.986004e14, 6_371_000.0, 7.292115e-5),
}


def rotating_planet(planet: CelestialBody, latitude: float, gravity: float | None = None) -> GravityField:
    """East, north and up from a point on the surface, at a latitude in radians.

    The centrifugal term is taken about the planet's axis, not about that point. A uniform field stands in
    for the planet's bulge: it makes a plumb line at the origin hang along z, with `gravity` if that is given.
    """
    rate = planet.rate * np.array([0.0, np.cos(latitude), np.sin(latitude)])
    centre = np.array([0.0, 0.0, -planet.radius])
    uniform = -np.cross(rate, np.cross(rate, centre))
    uniform[2] = 0.0 if gravity is None else uniform[2] + planet.gravity - gravity
    return GravityField(uniform, centre, rate, planet.mu)


def _curved_as_at(site: Site) -> CelestialBody:
    """The sphere that fits the ellipsoid there, and reaches up to the site."""
    shape, square = ELLIPSOIDS[site.planet], np.sin(np.radians(site.latitude)) ** 2
    radius = shape.radius * (1.0 - shape.flattening) / (1.0 - shape.eccentricity_squared * square)
    return PLANETS[site.planet]._replace(radius=float(radius + site.height))


def site_gravity(site: Site) -> float:
    """What a plumb line feels. On the Earth that is WGS 84's normal gravity, by Somigliana's formula."""
    body, square = _curved_as_at(site), np.sin(np.radians(site.latitude)) ** 2
    if site.planet != "earth":
        return float(body.gravity - body.rate**2 * body.radius * (1.0 - square))
    level = 9.7803253359 * (1.0 + 1.931852652e-3 * square)
    level /= np.sqrt(1.0 - ELLIPSOIDS["earth"].eccentricity_squared * square)
    return float(level * (1.0 - site.height / body.radius) ** 2)


def at_site(site: Site, gravity: float | None = None) -> GravityField:
    gravity = site_gravity(site) if gravity is None else gravity
    return rotating_planet(_curved_as_at(site), np.radians(site.latitude), gravity)


def discretise(dynamics: Array, density: Array, dt: float) -> tuple[Array, Array]:
    """The transition matrix and process noise of dx/dt = dynamics @ x + white noise of this density."""
    size = len(dynamics)
    blocks = expm(dt * np.block([[-dynamics, density], [np.zeros((size, size)), dynamics.T]]))
    transition = blocks[size:, size:].T
    return transition, symmetric(transition @ blocks[:size, size:])
