"""Koch's keyframe reset. One Jacobian serves iRN and bRN: the paper's two are it in two sets of coordinates.

The node frame moves to the ground below the vehicle and takes its heading, so horizontal position and
heading start again from zero with no uncertainty. Two things differ from the paper:

- Heading is not Euler yaw. The true node frame is the estimated one turned by the attitude error about the
  vertical, which is defined at every attitude.
- What is taken out of the relative states goes into the node frame's origin, with its correlations. Edges
  share velocity and bias errors, so adding their covariances would understate the drift.
"""

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter.mean import (
    AT_ATTITUDE,
    AT_HEADING,
    AT_POSITION,
    AT_VELOCITY,
    AT_X,
    AT_Y,
    MEAN_ROWS,
    ORIGIN_ROW,
    P_ROW,
    V_ROW,
)
from trn_nav.filter.relative import KEYFRAME, keeping_start
from trn_nav.filter.state import Clone, Estimate
from trn_nav.filter.world import world_pose
from trn_nav.geometry.matrices import copied, identity
from trn_nav.geometry.pose import Pose, between, chained, pose_at, put_pose
from trn_nav.geometry.rotations import heading, rotation
from trn_nav.geometry.triples import Array, add, apply, put, put_row, row
from trn_nav.records import Keyframe

_TURN = AT_ATTITUDE + 2  # the attitude error about the vertical


@kernel
def _in_new_node(mean: Array, clones: Array, size: int, angle: float) -> tuple[Array, Array]:
    """`mean` has its clones, whose errors begin at `clones`."""
    moved, jacobian = copied(mean), identity(size)
    R, (x, y, _), origin = rotation((0.0, 0.0, -angle)), row(mean, P_ROW), row(mean, ORIGIN_ROW)
    new_from_old = R, apply(R, (-x, -y, 0.0))
    for n in range(-1, len(clones)):
        first, at = (0, AT_POSITION) if n < 0 else (MEAN_ROWS + 4 * n, clones[n])
        pose = chained(new_from_old, pose_at(mean, first))
        put_pose(moved, first, pose)
        put(jacobian, at, at, R)
        put(jacobian, at + 3, at + 3, R)
        for i in range(3):
            for j in range(2):
                jacobian[at + i, j] -= R[i][j]
        jacobian[at, _TURN], jacobian[at + 1, _TURN] = pose[1][1], -pose[1][0]
        jacobian[at + 5, _TURN] -= 1.0

    velocity = apply(R, row(mean, V_ROW))
    put_row(moved, V_ROW, velocity)
    put(jacobian, AT_VELOCITY, AT_VELOCITY, R)
    jacobian[AT_VELOCITY, _TURN], jacobian[AT_VELOCITY + 1, _TURN] = velocity[1], -velocity[0]

    R_world_node = rotation((0.0, 0.0, origin[2]))
    east, north, _ = apply(R_world_node, (x, y, 0.0))
    put_row(moved, ORIGIN_ROW, add(origin, (east, north, angle)))
    for j in range(2):
        jacobian[AT_X, j], jacobian[AT_Y, j] = R_world_node[0][j], R_world_node[1][j]
    jacobian[AT_X, AT_HEADING], jacobian[AT_Y, AT_HEADING], jacobian[AT_HEADING, _TURN] = -north, east, 1.0
    return moved, jacobian


def move_node(estimate: Estimate, angle: float) -> tuple[Estimate, Array]:
    """Put the node frame below the vehicle, turned by `angle`. Also gives the Jacobian."""
    rows, jacobian = _in_new_node(
        estimate.with_clones(), estimate.layout.clone_starts, estimate.size, float(angle)
    )
    return estimate.moved_to(rows).transformed(jacobian), jacobian


def edge(estimate: Estimate) -> tuple[Pose, Array]:
    """The body in the last keyframe's body, and its Jacobian. Before the first keyframe there is no edge."""
    last = estimate.clone(KEYFRAME)
    if last is None:
        return Pose.identity(), np.zeros((6, estimate.size))
    pose, by_state = estimate.mounted(estimate.body)
    relative, by_last, by_pose = between(last.pose, pose)
    jacobian = by_pose.dot(by_state)
    jacobian[:, estimate.span(KEYFRAME)] = by_last
    return relative, jacobian


def declare_keyframe(estimate: Estimate) -> tuple[Estimate, Keyframe]:
    """Hand out the edge from the last keyframe, and reset, unless the form is global."""
    last = estimate.clone(KEYFRAME)
    index = 0 if last is None else last.note + 1
    (pose, J_pose), (relative, J_edge) = world_pose(estimate, estimate.body), edge(estimate)
    of_pose, of_edge = estimate.covariance_of(J_pose), estimate.covariance_of(J_edge)
    keyframe = Keyframe(estimate.stamp, index, pose, of_pose, relative, of_edge)
    if estimate.form != "global":
        estimate, _ = move_node(estimate, heading(estimate.pose.R))
    estimate = keeping_start(estimate)
    local, jacobian = estimate.mounted(estimate.body)
    return estimate.with_block(KEYFRAME, Clone(local, index), jacobian), keyframe
