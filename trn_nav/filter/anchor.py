"""The clone that stands for a local map, against which a scan's pose in that map is fused.

The map is made of past scans, each misplaced by the error of the pose at which it went in. So the clone,
called the anchor, stands for the keyframe as the map has it. When a scan joins the map, the anchor moves
there, and takes on the present pose's error in proportion to that scan's share of the map in view. With a
share of one this is plain stochastic cloning; with none, as in a hover, the map's drift stops.
"""

from dataclasses import dataclass

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry.eigen import eigen
from trn_nav.geometry.matrices import dense, identity, product, projected, zeros
from trn_nav.geometry.pose import Pose, both_parts, chained, over, pose_at, put_pose, stacked
from trn_nav.geometry.rotations import rotated, rotation_vector
from trn_nav.geometry.triples import Array, add, crossing, put, row, sub, times, transposed


@kernel
def _in_map(poses: Array, by_state: Array, at: int) -> tuple[Array, Array]:
    anchor, sensor, rows = pose_at(poses, 0), pose_at(poses, 8), zeros(8, 3)
    map_from_node = over(pose_at(poses, 4), anchor)
    put_pose(rows, 0, chained(map_from_node, sensor))
    put_pose(rows, 4, map_from_node)
    put(by_state, 0, at + 3, crossing(sub(sensor[1], anchor[1])))
    for i in range(6):
        by_state[i, at + i] = -1.0
    return rows, product(both_parts(map_from_node[0]), by_state)


def seen_in_map(
    anchor: Pose, in_map: Pose, sensor: Pose, by_state: Array, at: int
) -> tuple[Pose, Array, Pose]:
    """T_map_sensor, its Jacobian, and T_map_node. The anchor's error begins `at`. `by_state` is used up."""
    rows, jacobian = _in_map(
        stacked(anchor.R, anchor.p, in_map.R, in_map.p, sensor.R, sensor.p), by_state, at
    )
    return Pose.from_rows(rows), jacobian, Pose.from_rows(rows, 4)


@kernel
def _moved_anchor(poses: Array, share: Array, drift: Array) -> tuple[Array, Array, Array, Array]:
    anchor, sensor = pose_at(poses, 0), pose_at(poses, 8)
    node_from_map = over(anchor, pose_at(poses, 4))
    (R, p), axes = chained(node_from_map, pose_at(poses, 12)), both_parts(node_from_map[0])
    share, kept, lever = (
        product(product(axes, share), both_parts(transposed(node_from_map[0]))),
        identity(6),
        identity(6),
    )
    put(lever, 0, 3, crossing(sub(anchor[1], p)))
    miss, step = sub(sensor[1], p) + rotation_vector(times(sensor[0], transposed(R))), zeros(2, 3)
    for i in range(6):
        for j in range(6):
            kept[i, j] -= share[i, j]
            step[i // 3, i % 3] += share[i, j] * miss[j]
    rows = zeros(4, 3)
    put_pose(rows, 0, (rotated(R, row(step, 1)), add(p, row(step, 0))))
    return rows, product(kept, lever), share, projected(axes, drift)


def moved_anchor(
    anchor: Pose, in_map: Pose, sensor: Pose, inserted: Pose, share: Array, drift: Array
) -> tuple[Pose, Array, Array, Array]:
    """The new anchor, its Jacobians for the errors of the old one and of the sensor, and the noise it gains.

    `anchor` and `sensor` are in the node frame. `in_map` and `inserted` are the same two in the map, in whose
    axes the scan's (6, 6) `share` and `drift` are given.
    """
    poses = stacked(anchor.R, anchor.p, in_map.R, in_map.p, sensor.R, sensor.p, inserted.R, inserted.p)
    rows, by_anchor, by_sensor, noise = _moved_anchor(poses, dense(share), dense(drift))
    return Pose.from_rows(rows), by_anchor, by_sensor, noise


_DEGENERATE_SLOPE = 0.02  # of the best translation's effect on the residuals: one with less is degenerate


@dataclass(frozen=True, slots=True, eq=False)
class AnchorNote:
    map_id: int
    pose: Pose  # T_map_anchor
    agreed: int  # the stamp of the last scan that was not rejected


def degenerate_translations(root: Array) -> Array:
    """Columns that span the translations of which a fit says nothing, given the root of its information."""
    values, axes = eigen(root[:, :3].T.dot(root[:, :3]))
    return axes[values <= _DEGENERATE_SLOPE**2 * values[-1]].T


def fit_noise(root: Array, predicted: Array) -> Array:
    """The noise of a whitened fit, given the covariance of the pose that was predicted.

    A direction is only degenerate to within _DEGENERATE_SLOPE, so a little of the error along it leaks into
    the rest. Left out, that leak would pass for evidence of a speed that is otherwise unknown.
    """
    if not 0 < len(root) < 6:
        return np.eye(len(root))
    degenerate, by_place = degenerate_translations(root), root[:, :3]
    leak = _DEGENERATE_SLOPE**2 * np.trace(degenerate.T @ predicted[:3, :3] @ degenerate)
    return np.eye(len(root)) + leak * by_place @ by_place.T
