"""The errors of a map that move footprints in it, as filter states that all sensors share.

The whole map has the shift that the lidar's fixes know. A coarse model beside a fine one has a further shift
of its own. The warp is a displacement that changes over many posts.
"""

import math
from typing import NamedTuple

import numpy as np

from trn_nav.filter.state import Estimate
from trn_nav.filter.world import world_pose
from trn_nav.geometry import Array
from trn_nav.maps.surface import MISPLACEMENT, Contact, Surface
from trn_nav.sensors.ground.footprints import Footprints
from trn_nav.sensors.known_map.layers import coarse_shift
from trn_nav.sensors.known_map.map_fix import COARSE_SHIFT, SHIFT, with_map_errors

WARP = "map warp"
WARP_LENGTH = 100.0  # posts
_WARP = 0.6  # of the misplacement
_SHARPEST = 0.003  # of a range: no footprint is placed better than this, however fine the map
_SIGNIFICANT = 3.0  # sigmas of a slope's noise


class KnownMap(NamedTuple):
    """A map, and how far it may be misplaced as a whole."""

    surface: Surface
    sigma: float

    def spacings(self, points: Array) -> Array:
        """Of the posts at these points. NaN off the map."""
        contact = self.surface.touch(points)
        return np.where(np.isfinite(contact.distance), contact.spacing, np.nan)

    def touch(self, points: Array) -> Contact:
        """With the normals upwards. A cloud's may point either way."""
        contact = self.surface.touch(points)
        signs = np.where(contact.normal[:, 2] < 0.0, -1.0, 1.0)
        return contact._replace(distance=signs * contact.distance, normal=signs[:, None] * contact.normal)

    def reaches(self, points: Array, margins: Array) -> Array:
        """Whether points are within these distances of its outline."""
        low, high = self.surface.bounds[:, :2]
        return np.maximum(low - points[:, :2], points[:, :2] - high).max(axis=1) <= margins

    def warp(self, spacings: Array) -> Array:
        """The warp's sigma on each axis."""
        return _WARP * (np.minimum(self.sigma, MISPLACEMENT * spacings) + self.coarse_shift(spacings))

    def coarse_shift(self, spacings: Array) -> Array:
        return coarse_shift(self.surface, spacings)


def resolution(spacings: Array, ranges: Array) -> Array:
    """The size of the smallest relief that footprints can tell apart."""
    return np.maximum(spacings, _SHARPEST * ranges)


def with_errors(estimate: Estimate, known_map: KnownMap) -> Estimate:
    """Add the states, unless they are there."""
    if SHIFT not in estimate.blocks:
        estimate = with_map_errors(estimate, known_map.sigma, 1.0)
    return estimate.with_constants(WARP, np.ones(3)).with_constants(COARSE_SHIFT, np.ones(3))


def faded(estimate: Estimate, name: str, kept: Array) -> Estimate:
    """Unit errors, once their correlations with what they were have fallen to `kept`."""
    return estimate.faded(name, kept, 1.0 - kept**2)


def with_warp_here(estimate: Estimate, spacing: float) -> Estimate:
    """Let the warp fade by the way that the body has come, once that is a post or more."""
    place, last = world_pose(estimate, estimate.body)[0].p, estimate.notes.get(WARP)
    if last is not None:
        if (way := math.dist(place[:2], last[:2]) / spacing) < 1.0:
            return estimate
        estimate = faded(estimate, WARP, np.full(3, math.exp(-way / WARP_LENGTH)))
    return estimate.noted(WARP, place)


def in_map(feet: Footprints, known_map: KnownMap, estimate: Estimate) -> tuple[Footprints, Array]:
    """Footprints as the map would have them, and the spacing of its posts at each: NaN off the map."""
    points, jacobian = feet.points + estimate.constants(SHIFT), feet.jacobian.copy()
    jacobian[:, :, estimate.span(SHIFT)] += np.eye(3)
    spacings = known_map.spacings(points)
    posts = np.where(np.isfinite(spacings), spacings, known_map.surface.spacing)
    for name, sigmas in ((WARP, known_map.warp(posts)), (COARSE_SHIFT, known_map.coarse_shift(posts))):
        points = points + sigmas[:, None] * estimate.constants(name)
        jacobian[:, :, estimate.span(name)] += sigmas[:, None, None] * np.eye(3)
    return feet._replace(points=points, jacobian=jacobian), spacings


def significant(normals: Array, noise: Array) -> Array:
    """Normals less the slope that the map's noise alone could give, which says nothing of the place."""
    slopes = np.sum(normals[..., :2] ** 2, axis=-1)
    share = np.sqrt(np.maximum(1.0 - (_SIGNIFICANT * noise) ** 2 / np.maximum(slopes, 1e-30), 0.0))
    return normals * np.stack((share, share, np.ones_like(share)), axis=-1)
