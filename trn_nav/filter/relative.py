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
_HALF_ROLL = np.array([1.0, -1.0, -1.0])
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
    R, p, covariance = _relative(
        estimate.pose.to_rows(),
        estimate.body.to_rows(),
        keyframe,
        heading(keyframe),
        np.ascontiguousarray(estimate.covariance),
        estimate.span(KEYFRAME).start,
    )
    return RelativePose(last.note, Pose(R, p), covariance)
