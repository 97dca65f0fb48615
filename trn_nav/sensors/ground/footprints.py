"""Where ranges end in the world. This is all that a model of the ground needs to know of a sensor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trn_nav.filter.state import Estimate
from trn_nav.filter.world import world_pose
from trn_nav.geometry import Array, Pose


class Footprints(NamedTuple):
    """For each of a record's n valid ranges."""

    beams: Array  # (n,) a number for its beam, which stays from record to record; -1 if it has none
    points: Array  # (n, 3) in the world
    jacobian: Array  # (n, 3, size) of those, by the error state, with the sensor's own errors
    directions: Array  # (n, 3) unit vectors in the world, from the sensor
    ranges: Array  # (n,) less the sensor's errors as now known
    variances: Array  # (n,) of the ranges' white noise

    def only(self, rows: Array) -> "Footprints":
        return Footprints(*(column[rows] for column in self))


Sight = Callable[[Estimate], Footprints]  # one record's, always the same rows, by any estimate


def along(
    estimate: Estimate, mount: Pose, beams: Array, directions: Array, ranges: Array, variances: Array
) -> Footprints:
    """The ends of ranges along unit directions that are fixed in the sensor."""
    pose, by_state = world_pose(estimate, mount)
    rays = directions @ pose.R.T
    arms = rays * ranges[:, None]
    by_turn = np.cross(arms[:, None], np.eye(3))  # minus the cross-product matrix of each
    return Footprints(beams, pose.p + arms, by_state[:3] + by_turn @ by_state[3:], rays, ranges, variances)
