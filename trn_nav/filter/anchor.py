"""The clone that stands for a local map, against which a scan's pose in that map is fused.

The map is made of past scans, each misplaced by the error of the pose at which it went in. So the clone,
called the anchor, stands for the keyframe as the map has it. When a scan joins the map, the anchor moves
there, and takes on the present pose's error in proportion to that scan's share of the map in view. With a
share of one this is plain stochastic cloning; with none, as in a hover, the map's drift stops.
"""

from dataclasses import dataclass

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter.mean import mounted_pose
from trn_nav.filter.state import Clone, Estimate
from trn_nav.geometry.eigen import eigen
from trn_nav.geometry.matrices import dense, identity, zeros
from trn_nav.geometry.pose import Pose, chained, in_other_axes, over, pose_at, put_pose, rotate_rows, stacked
from trn_nav.geometry.rotations import rotated, rotation_vector
from trn_nav.geometry.triples import Array, add, cross, crossing, dot, part, put, row, sub, times, transposed


@kernel
def _in_map(mean: Array, mount: Array, mount_at: int, poses: Array, at: int, jacobian: Array) -> Array:
    """`poses` are the anchor in the node frame and in the map. Its error begins `at`."""
    anchor, sensor, rows = pose_at(poses, 0), mounted_pose(mean, mount, mount_at, jacobian), zeros(8, 3)
    map_from_node = over(pose_at(poses, 4), anchor)
    put_pose(rows, 0, chained(map_from_node, sensor))
    put_pose(rows, 4, map_from_node)
    put(jacobian, 0, at + 3, crossing(sub(sensor[1], anchor[1])))
    for i in range(6):
        jacobian[i, at + i] = -1.0
    rotate_rows(map_from_node[0], jacobian)
    return rows


def seen_in_map(estimate: Estimate, anchor: Clone, at: int, mount: Pose) -> tuple[Pose, Array, Pose]:
    """T_map_sensor, its Jacobian, and T_map_node. The anchor's error begins `at`."""
    in_node, in_map, jacobian = anchor.pose, anchor.note.pose, np.zeros((6, estimate.size))
    poses = stacked(in_node.R, in_node.p, in_map.R, in_map.p)
    rows = _in_map(estimate.mean, *estimate.mounting(mount), poses, at, jacobian)
    return Pose.from_rows(rows), jacobian, Pose.from_rows(rows, 4)


@kernel
def _moved_anchor(poses: Array, share: Array, drift: Array) -> tuple[Array, Array, Array, Array]:
    anchor, sensor = pose_at(poses, 0), pose_at(poses, 8)
    node_from_map = over(anchor, pose_at(poses, 4))
    (R, p), by_sensor = chained(node_from_map, pose_at(poses, 12)), in_other_axes(node_from_map[0], share)
    shift, turn = sub(sensor[1], p), rotation_vector(times(sensor[0], transposed(R)))
    by_anchor, step, rows = identity(6), np.empty(6), zeros(4, 3)
    for i in range(6):
        step[i] = dot(part(by_sensor[i], 0), shift) + dot(part(by_sensor[i], 3), turn)
        for j in range(6):
            by_anchor[i, j] -= by_sensor[i, j]
        by_lever = cross(sub(p, anchor[1]), row(by_anchor, i))
        for j in range(3):
            by_anchor[i, 3 + j] += by_lever[j]
    put_pose(rows, 0, (rotated(R, part(step, 3)), add(p, part(step, 0))))
    return rows, by_anchor, by_sensor, in_other_axes(node_from_map[0], drift)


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
    leak = _DEGENERATE_SLOPE**2 * np.vdot(degenerate, predicted[:3, :3].dot(degenerate))
    return np.eye(len(root)) + leak * by_place.dot(by_place.T)
