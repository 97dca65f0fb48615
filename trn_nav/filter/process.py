"""Process models: the world through which the IMU is carried."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from trn_nav.filter.gravity import field_acceleration, place_field
from trn_nav.filter.imu_errors import ImuErrors
from trn_nav.filter.state import symmetric
from trn_nav.geometry.geodesy import ELLIPSOIDS, Site
from trn_nav.geometry.rotations import Array


@dataclass(frozen=True, eq=False)
class GravityField:
    """A frame that turns at `rate` about `centre`, under a uniform field and an oblate mass there.

    A flat world, a rotating planet and a frame in circular orbit are all of this form, so one compiled
    propagator serves them. Vectors are in the world frame.
    """

    uniform: Array = field(default_factory=lambda: np.zeros(3))  # m/s^2
    centre: Array = field(default_factory=lambda: np.zeros(3))  # m
    rate: Array = field(default_factory=lambda: np.zeros(3))  # rad/s
    mu: float = 0.0  # m^3/s^2
    oblateness: float = 0.0  # m^2: J2 times the square of its reference radius. Its axis is along `rate`.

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
    oblateness: float = 0.0  # m^2, as in GravityField

    @property
    def gravity(self) -> float:
        return self.mu / self.radius**2


PLANETS = {
    "moon": CelestialBody(4.9028e12, 1_737_400.0, 2.6617e-6, 2.0322e-4 * 1_738_000.0**2),
    "mars": CelestialBody(4.282837e13, 3_389_500.0, 7.088218e-5, 1.9566e-3 * 3_396_000.0**2),
    "earth": CelestialBody(3.986004e14, 6_371_000.0, 7.292115e-5, 1.08263e-3 * 6_378_137.0**2),
}


def rotating_planet(planet: CelestialBody, latitude: float, gravity: float | None = None) -> GravityField:
    """East, north and up from a point on a sphere with no J2, at a latitude in radians.

    The centrifugal term is taken about the planet's axis, not about that point. A uniform field stands in
    for the planet's bulge: it makes a plumb line at the origin hang along z, with `gravity` if that is given.
    """
    rate = planet.rate * np.array([0.0, np.cos(latitude), np.sin(latitude)])
    centre = np.array([0.0, 0.0, -planet.radius])
    uniform = -np.cross(rate, np.cross(rate, centre))
    uniform[2] = 0.0 if gravity is None else uniform[2] + planet.gravity - gravity
    return GravityField(uniform, centre, rate, planet.mu)


def _plumb_line(field: GravityField) -> Array:
    """What a body at rest at the origin feels."""
    placed = place_field(field.vectors, field.mu, field.oblateness, np.zeros(3))
    return field_acceleration(placed, np.zeros(3), np.zeros(3))


def _oblate(site: Site) -> GravityField:
    planet = PLANETS[site.planet]
    centre, rate = -site.axes @ site.centred, planet.rate * site.axes[:, 2]
    return GravityField(np.zeros(3), centre, rate, planet.mu, planet.oblateness)


def _beyond_j2(site: Site) -> Array:
    """On the Earth, what WGS 84's normal gravity (by Somigliana's formula) has more: under 15 micro-g."""
    if site.planet != "earth":
        return np.zeros(3)
    square = np.sin(np.radians(site.latitude)) ** 2
    level = 9.7803253359 * (1.0 + 1.931852652e-3 * square)
    level /= np.sqrt(1.0 - ELLIPSOIDS["earth"].eccentricity_squared * square)
    return np.array([0.0, 0.0, -level]) - _plumb_line(_oblate(replace(site, height=0.0)))


def at_site(site: Site, gravity: float | None = None) -> GravityField:
    """The planet about its true centre, with J2, which holds from orbit to the ground.

    The Moon's and Mars's sites lie on spheres, so a plumb line there leans from z: on Mars by up to 0.3 deg.
    A given `gravity` sets what it feels along z at the origin.
    """
    field = replace(_oblate(site), uniform=_beyond_j2(site))
    if gravity is None:
        return field
    return replace(field, uniform=field.uniform - np.array([0.0, 0.0, gravity + _plumb_line(field)[2]]))


def site_gravity(site: Site) -> float:
    return float(-_plumb_line(at_site(site))[2])


def exponential(matrix: Array) -> Array:
    """By Taylor's series, with scaling and squaring. The identity comes last, to keep small digits."""
    halvings = max(math.frexp(np.abs(matrix).sum(axis=0).max())[1] + 2, 0)
    change = term = small = matrix / 2.0**halvings
    for order in range(2, 13):
        term = term.dot(small) / order
        change = change + term
    for _ in range(halvings):
        change = 2.0 * change + change.dot(change)
    return change + np.eye(len(matrix))


def discretise(dynamics: Array, density: Array, dt: float) -> tuple[Array, Array]:
    """The transition matrix and process noise of dx/dt = dynamics @ x + white noise of this density."""
    size = len(dynamics)
    blocks = np.zeros((2 * size, 2 * size))
    blocks[:size, :size], blocks[:size, size:], blocks[size:, size:] = -dynamics, density, dynamics.T
    blocks = exponential(dt * blocks)
    transition = blocks[size:, size:].T
    return transition, symmetric(transition @ blocks[:size, size:])
