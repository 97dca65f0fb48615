"""What is level: the world's plane z = 0, or on a planet the sphere that touches it at the origin."""

import numpy as np

from trn_nav.filter.globe import site_of
from trn_nav.filter.process import PLANETS
from trn_nav.filter.state import Estimate
from trn_nav.geometry import Array
from trn_nav.parameters import Parameters
from trn_nav.sensors.ground.footprints import Footprints

_Z = np.array([0.0, 0.0, 1.0])


def curvature_of(estimate: Estimate, config: Parameters) -> float:
    """In 1/m. An ellipsoid departs from the sphere by far less than any ground does."""
    planet = site.planet if (site := site_of(estimate, config)) else config.world.planet
    return 1.0 / PLANETS[planet].radius if planet else 0.0


def above_datum(points: Array, curvature: float) -> tuple[Array, Array]:
    """The heights of (n, 3) points in the world, and the unit vertical at each."""
    outward = curvature * points + _Z
    radii = np.linalg.norm(outward, axis=1)
    heights = (2.0 * points[:, 2] + curvature * (points**2).sum(axis=1)) / (radii + 1.0)
    return heights, outward / radii[:, None]


def dips(feet: Footprints, estimate: Estimate, config: Parameters) -> Array:
    """The sine of the angle at which each ray comes down on level ground."""
    return -(above_datum(feet.points, curvature_of(estimate, config))[1] * feet.directions).sum(axis=1)


def level_axes(up: Array) -> Array:
    """(2, 3): the world's x and y, carried to a place with this vertical."""
    return np.eye(2, 3) - np.outer(up[:2], up + _Z) / max(1.0 + up[2], 1e-9)
