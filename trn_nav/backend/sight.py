"""Which points lie where another submap's rays passed through empty space."""

import numpy as np
from scipy.spatial import cKDTree

from trn_nav.backend.submap import Submap
from trn_nav.geometry.rotations import Array

_RAYS = 4  # around a point's direction: all must have gone past it, so that an edge or a post is spared
_WIDEST = 0.06  # rad, from that direction


def seen_through(submap: Submap, points: Array, margin: float) -> Array:
    """(n,) bool, for points in the submap's frame. What was hidden or out of view is not seen through."""
    through = np.zeros(len(points), bool)
    for pose, scan in zip(submap.poses, submap.scans, strict=True):
        (rays, ranges), (directions, distances) = _polar(scan), _polar(pose.inverse().apply(points))
        _, nearest = cKDTree(rays).query(directions, _RAYS, distance_upper_bound=_WIDEST)
        through |= np.append(ranges, 0.0)[nearest].min(axis=1) > 1.05 * distances + margin
    return through


def _polar(points: Array) -> tuple[Array, Array]:
    ranges = np.linalg.norm(points, axis=1)
    return points / np.maximum(ranges, 1e-9)[:, None], ranges
