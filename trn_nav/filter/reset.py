"""Koch's keyframe reset. One Jacobian serves iRN and bRN: the paper's two are it in two sets of coordinates.

The node frame moves to the ground below the vehicle and takes its heading, so horizontal position and
heading start again from zero with no uncertainty. Two things differ from the paper:

- Heading is not Euler yaw. The true node frame is the estimated one turned by the attitude error about the
  vertical, which is defined at every attitude.
- What is taken out of the relative states goes into the node frame's origin, with its correlations. Edges
  share velocity and bias errors, so adding their covariances would understate the drift.
"""

import numpy as np

from trn_nav.filter.relative import KEYFRAME, keeping_start
from trn_nav.filter.state import ORIGIN, POSE, VELOCITY, Clone, Estimate
from trn_nav.filter.world import world_from_node, world_pose
from trn_nav.geometry.pose import Pose, between, rotate_errors
from trn_nav.geometry.rotations import Array, about_z, heading
from trn_nav.records import Keyframe

_TURN = 5  # the attitude error about the vertical


def move_node(estimate: Estimate, angle: float) -> tuple[Estimate, Array]:
    """Put the node frame below the vehicle, turned by `angle`. Also gives the Jacobian."""
    foot = np.array([*estimate.pose.p[:2], 0.0])
    new_from_old = Pose(about_z(angle), foot).inverse()
    R = new_from_old.R
    jacobian = np.eye(estimate.size)

    def carry(pose: Pose, span: slice) -> Pose:
        moved, rows = new_from_old @ pose, jacobian[span]
        rows[:, span] = rotate_errors(R)
        rows[:3, :2] -= R[:, :2]
        rows[:, _TURN] -= (-moved.p[1], moved.p[0], 0.0, 0.0, 0.0, 1.0)
        return moved

    blocks = {
        name: Clone(carry(block.pose, estimate.span(name)), block.note) if isinstance(block, Clone) else block
        for name, block in estimate.blocks.items()
    }
    pose, velocity = carry(estimate.pose, POSE), R @ estimate.velocity
    jacobian[VELOCITY, VELOCITY] = R
    jacobian[VELOCITY, _TURN] = (velocity[1], -velocity[0], 0.0)

    R_world_node = world_from_node(estimate).R
    step, rows = R_world_node @ foot, jacobian[ORIGIN]
    rows[:2, :2] = R_world_node[:2, :2]
    rows[:2, ORIGIN.stop - 1] = (-step[1], step[0])
    rows[2, _TURN] = 1.0
    origin = estimate.origin + np.array([step[0], step[1], angle])

    return estimate.transformed(
        jacobian, pose=pose, velocity=velocity, origin=origin, blocks=blocks
    ), jacobian


def edge(estimate: Estimate) -> tuple[Pose, Array]:
    """The body in the last keyframe's body, and its Jacobian. Before the first keyframe there is no edge."""
    last = estimate.clone(KEYFRAME)
    if last is None:
        return Pose.identity(), np.zeros((6, estimate.size))
    pose, by_state = estimate.mounted(estimate.body)
    relative, by_last, by_pose = between(last.pose, pose)
    return relative, by_last @ estimate.select(estimate.span(KEYFRAME)) + by_pose @ by_state


def declare_keyframe(estimate: Estimate) -> tuple[Estimate, Keyframe]:
    """Hand out the edge from the last keyframe, and reset, unless the form is global."""
    last = estimate.clone(KEYFRAME)
    index = 0 if last is None else last.note + 1
    (pose, J_pose), (relative, J_edge) = world_pose(estimate, estimate.body), edge(estimate)
    P = estimate.covariance
    keyframe = Keyframe(estimate.stamp, index, pose, J_pose @ P @ J_pose.T, relative, J_edge @ P @ J_edge.T)
    if estimate.form != "global":
        estimate, _ = move_node(estimate, heading(estimate.pose.R))
    estimate = keeping_start(estimate)
    local, jacobian = estimate.mounted(estimate.body)
    return estimate.with_block(KEYFRAME, Clone(local, index), jacobian), keyframe
