"""How the clone that stands for a local map moves when a scan joins that map. `scan_pose` says why."""

import numpy as np

from trn_nav.geometry.pose import Pose, lever_jacobian, rotate_errors
from trn_nav.geometry.rotations import Array


def moved_anchor(
    anchor: Pose, in_map: Pose, sensor: Pose, inserted: Pose, share: Array, drift: Array
) -> tuple[Pose, Array, Array, Array]:
    """The new anchor, its Jacobians for the errors of the old one and of the sensor, and the noise it gains.

    `anchor` and `sensor` are in the node frame. `in_map` and `inserted` are the same two in the map, in whose
    axes the scan's (6, 6) `share` and `drift` are given.
    """
    node_from_map = anchor @ in_map.inverse()
    carried, axes = node_from_map @ inserted, rotate_errors(node_from_map.R)
    share = axes @ share @ axes.T
    by_anchor = (np.eye(6) - share) @ lever_jacobian(carried.p - anchor.p)
    return carried.plus(share @ sensor.minus(carried)), by_anchor, share, axes @ drift @ axes.T
