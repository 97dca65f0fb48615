"""The body relative to its keyframe, which is the main output of Koch's filter.

The keyframe's frame is level, lies where the body was, and has the heading that it had. So roll and pitch are
the body's own, and the drift of all earlier keyframes cancels. It is the paper's node frame, but for its
height: measured from the ground, that would be bounded only where a sensor sees the ground.
"""

import math

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter.blocks import mount_rows
from trn_nav.filter.mean import AT_ATTITUDE, AT_POSITION
from trn_nav.filter.state import Estimate
from trn_nav.geometry.matrices import zeros
from trn_nav.geometry.pose import Pose, chained, pose_at, put_pose, stacked
from trn_nav.geometry.rotations import rotation
from trn_nav.geometry.triples import (
    UP,
    Array,
    apply,
    cross,
    crossing,
    multiple,
    outer,
    put,
    scaled,
    sub,
    times,
)
from trn_nav.records import RelativePose

KEYFRAME = "keyframe"  # the clone of the body at the last keyframe
START = "start"  # a note that the first keyframe is to be kept, and its clone once there is a second
_LEVEL, _HALF_ROLL = np.eye(3), np.array([1.0, -1.0, -1.0])
_INVERTED = -0.5  # the cosine of the tilt. Upside down, a heading is defined only after half a roll.


@kernel
def _relative(mean: Array, mount: Array, keyframe: Array, start: int) -> tuple[Array, Array]:
    """The body's pose, and its Jacobian up to the keyframe's error, which begins at `start`."""
    imu, body, (frame, place) = pose_at(mean, 0), pose_at(mount, 0), pose_at(keyframe, 0)
    turn = rotation((0.0, 0.0, -math.atan2(frame[1][0] - frame[0][1], frame[0][0] + frame[1][1])))
    R, p = chained(imu, body)
    way, rows, jacobian = apply(turn, sub(p, place)), zeros(4, 3), zeros(6, start + 6)
    heading_by_attitude = (frame[0][2] / (1.0 + frame[2][2]), frame[1][2] / (1.0 + frame[2][2]), 1.0)
    put_pose(rows, 0, (times(turn, R), way))
    put(jacobian, 0, AT_POSITION, turn)
    put(jacobian, 0, AT_ATTITUDE, times(turn, crossing(scaled(-1.0, apply(imu[0], body[1])))))
    put(jacobian, 3, AT_ATTITUDE, turn)
    put(jacobian, 0, start, multiple(-1.0, turn))
    put(jacobian, 0, start + 3, outer(cross(way, UP), heading_by_attitude))
    put(jacobian, 3, start + 3, outer(scaled(-1.0, UP), heading_by_attitude))
    return rows, jacobian


def relative_pose(estimate: Estimate) -> RelativePose | None:
    """None before the first keyframe."""
    last = estimate.clone(KEYFRAME)
    if last is None:
        return None
    R = last.pose.R * _HALF_ROLL if last.pose.R[2, 2] < _INVERTED else last.pose.R
    return RelativePose(last.note, *_seen_from(estimate, KEYFRAME, R, last.pose.p))


def since_start(estimate: Estimate) -> tuple[Pose, Array] | None:
    """The body and its covariance in level axes that are fixed to the start, if that is kept."""
    name = START if START in estimate.blocks else KEYFRAME
    if START not in estimate.notes or (start := estimate.clone(name)) is None:
        return None
    return _seen_from(estimate, name, _LEVEL, start.pose.p)


def _seen_from(estimate: Estimate, clone: str, R: Array, p: Array) -> tuple[Pose, Array]:
    rows, jacobian = _relative(estimate.mean, mount_rows(estimate.body), stacked(R, p), estimate.start(clone))
    return Pose.from_rows(rows), estimate.covariance_of(jacobian)


def keeping_start(estimate: Estimate) -> Estimate:
    """Call before a keyframe's clone is replaced."""
    first = estimate.clone(KEYFRAME)
    if first is None or START not in estimate.notes or START in estimate.blocks:
        return estimate
    return estimate.with_block(START, first, estimate.select(estimate.span(KEYFRAME)))
