"""The body relative to its keyframe, which is the main output of Koch's filter.

The keyframe's frame is level, lies where the body was, and has the heading that it had. So roll and pitch are
the body's own, and the drift of all earlier keyframes cancels. It is the paper's node frame, but for its
height: measured from the ground, that would be bounded only where a sensor sees the ground.
"""

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter.state import Estimate
from trn_nav.geometry.pose import Pose, lever_jacobian
from trn_nav.geometry.rotations import Array, exp, heading
from trn_nav.records import RelativePose

KEYFRAME = "keyframe"  # the clone of the body at the last keyframe
START = "start"  # a note that the first keyframe is to be kept, and its clone once there is a second
_LEVEL, _HALF_ROLL = np.eye(3), np.array([1.0, -1.0, -1.0])
_INVERTED = -0.5  # the cosine of the tilt. Upside down, a heading is defined only after half a roll.


@kernel
def _relative(
    imu: Array, body: Array, keyframe: Array, angle: float, covariance: Array, start: int
) -> tuple[Array, Array, Array]:
    turn, arm = exp(np.array([0.0, 0.0, -angle])), imu[:3] @ body[3]
    way, lever = imu[3] + arm - keyframe[3], lever_jacobian(arm)
    by_heading = (way[1], -way[0], 0.0, 0.0, 0.0, -1.0)
    heading_by_attitude = (keyframe[0, 2], keyframe[1, 2], 1.0 + keyframe[2, 2])
    jacobian = np.zeros((6, len(covariance)))
    for i in range(6):
        for k in range(3):
            row, weight = i // 3 * 3 + k, turn[i % 3, k]
            for j in range(6):
                jacobian[i, j] += weight * lever[row, j]
            if i < 3:
                jacobian[i, start + k] = -weight
            for j in range(3):
                share = heading_by_attitude[j] / heading_by_attitude[2]
                jacobian[i, start + 3 + j] += weight * by_heading[row] * share
    return turn @ imu[:3] @ body[:3], turn @ way, jacobian @ covariance @ jacobian.T


def relative_pose(estimate: Estimate) -> RelativePose | None:
    """None before the first keyframe."""
    last = estimate.clone(KEYFRAME)
    if last is None:
        return None
    keyframe = last.pose.to_rows()
    if keyframe[2, 2] < _INVERTED:
        keyframe[:3] *= _HALF_ROLL
    return RelativePose(last.note, *_seen_from(estimate, KEYFRAME, keyframe))


def since_start(estimate: Estimate) -> tuple[Pose, Array] | None:
    """The body and its covariance in level axes that are fixed to the start, if that is kept."""
    name = START if START in estimate.blocks else KEYFRAME
    if START not in estimate.notes or (start := estimate.clone(name)) is None:
        return None
    return _seen_from(estimate, name, Pose(_LEVEL, start.pose.p).to_rows())


def _seen_from(estimate: Estimate, clone: str, frame: Array) -> tuple[Pose, Array]:
    covariance, start = np.ascontiguousarray(estimate.covariance), estimate.span(clone).start
    imu, body = estimate.pose.to_rows(), estimate.body.to_rows()
    R, p, covariance = _relative(imu, body, frame, heading(frame), covariance, start)
    return Pose(R, p), covariance


def keeping_start(estimate: Estimate) -> Estimate:
    """Call before a keyframe's clone is replaced."""
    first = estimate.clone(KEYFRAME)
    if first is None or START not in estimate.notes or START in estimate.blocks:
        return estimate
    return estimate.with_block(START, first, estimate.select(estimate.span(KEYFRAME)))
