"""Who is wrong when one of several lidars insists on a fit that the filter's gate refuses.

Alone, a lidar overrules the filter. Two that did so in turn would each pull it to their own map, and the
filter would take the difference for motion in the milliseconds between their scans. So the maps on the
losing side are loosened from the filter, by the size of the miss.
"""

import numpy as np
from numpy.linalg import norm

from trn_nav.filter.anchor import degenerate_translations
from trn_nav.filter.state import Clone, Estimate
from trn_nav.geometry.rotations import Array
from trn_nav.records import SECOND

ANCHOR = "anchor"  # The other lidars' blocks and notes have this one's names, with an ending.
SIGHT = "anchor sight"  # a note: the root of the information of the last fit that was fused
OUTVOTED, _AGAIN = "anchor outvoted", 2 * SECOND  # a note of when; and for how long that is not repeated
_HIDDEN = 0.25  # of a miss, the most that may lie where another lidar is blind, for that one to have a say


def other_anchors(estimate: Estimate) -> list[str]:
    return [name for name in estimate.blocks if name.startswith(ANCHOR) and name != ANCHOR]


def outvoted(estimate: Estimate, anchor: Clone, miss: Array, information: Array) -> bool:
    """Whether another lidar that would have seen this miss has agreed with the filter while it lasted.

    `miss` and `information` are in the axes of this lidar's map. If loosening that has not ended the
    misses, the filter is wrong after all.
    """
    if estimate.stamp - estimate.notes.get(OUTVOTED, -_AGAIN) < _AGAIN:
        return False
    by_place, by_turn = information.diagonal().reshape(2, 3).sum(axis=1) + 1e-12
    moved = norm(miss[:3]) + norm(miss[3:]) * (by_turn / by_place) ** 0.5  # the points
    shift, lately = _node_from_map(anchor) @ miss[:3], (anchor.note.agreed + estimate.stamp) // 2
    for name in other_anchors(estimate):
        other, root = estimate.clone(name), estimate.notes.get(name.replace(ANCHOR, SIGHT))
        if other is not None and root is not None and other.note.agreed > lately:
            blind = _node_from_map(other) @ degenerate_translations(root)
            if len(root) + blind.shape[1] >= 6 and norm(shift @ blind) < _HIDDEN * moved:
                return True
    return False


def _node_from_map(anchor: Clone) -> Array:
    return anchor.pose.R @ anchor.note.pose.R.T


def loosened(estimate: Estimate, anchors: list[str], miss: Array) -> Estimate:
    variances = np.repeat(np.square(miss).reshape(2, 3).sum(axis=1), 3)
    for name in anchors:
        estimate = estimate.inflated(estimate.span(name), np.diag(variances))
    return estimate
