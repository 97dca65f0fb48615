"""Move an estimate by an error vector, and carry its covariance along: the attitude reset.

On-board sensors know the velocity, and the places of past keyframes, as the body sees them. So when the
attitude is corrected, those vectors and their errors turn with it. To first order this is plain addition.
With plain addition throughout, a correction of tilt swings the direction that a tunnel hides away from the
direction that is uncertain, and the filter then believes that it has seen its speed.

Errors are stored in the node frame's axes in every form. A linear change of error coordinates leaves a Kalman
filter as it was, so a form is defined by the coordinates in which its corrections are plain sums:

- inertial (Koch's iRN): the body's place in the node frame, and velocity in the body.
- body (bRN): the node frame's place in the body, and velocity in the body. Position turns too.
- global: every vector in the world's axes, as in the textbook filter. Nothing turns.
"""

from dataclasses import replace

import numpy as np

from trn_nav.filter.state import (
    ACCEL_BIAS,
    ATTITUDE,
    GYRO_BIAS,
    ORIGIN,
    POSE,
    POSITION,
    VELOCITY,
    Block,
    Clone,
    Constants,
    Estimate,
    Innovation,
)
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, exp, left_jacobian, skew

_EXACT, _DEPENDENT = 1e-20, 1e-10  # a variance, and an eigenvalue of the correlations


def correct(estimate: Estimate, error: Array) -> tuple[Estimate, Array]:
    """The moved estimate, with its covariance untouched, and the Jacobian from old errors to new ones."""
    angles = error[ATTITUDE]
    turn, pose = exp(angles), estimate.pose.plus(error[POSE])
    jacobian = np.eye(estimate.size)
    jacobian[ATTITUDE, ATTITUDE] = by_angles = left_jacobian(angles)

    def carry(vector: Array, change: Array, span: slice) -> Array:
        if estimate.form == "global":
            return vector + change
        cross = skew(vector)
        moved = turn @ (vector + change + cross @ angles)
        jacobian[span, span] = turn
        jacobian[span, ATTITUDE] = turn @ cross - skew(moved) @ by_angles
        return moved

    if estimate.form == "body":
        pose = Pose(pose.R, carry(estimate.pose.p, error[POSITION], POSITION))

    blocks: dict[str, Block] = {}
    span = ORIGIN
    for name, block in estimate.blocks.items():
        span = slice(span.stop, span.stop + block.size)
        if isinstance(block, Constants):
            blocks[name] = Constants(block.values + error[span], block.considered)
            continue
        place, attitude = slice(span.start, span.start + 3), slice(span.start + 3, span.stop)
        arm = carry(block.pose.p - estimate.pose.p, error[place] - error[POSITION], place)
        jacobian[place, POSITION] = -jacobian[place, place]
        jacobian[place] += jacobian[POSITION]
        jacobian[attitude, attitude] = left_jacobian(error[attitude])
        blocks[name] = Clone(Pose(block.pose.plus(error[span]).R, pose.p + arm), block.note)

    moved = replace(
        estimate,
        pose=pose,
        velocity=carry(estimate.velocity, error[VELOCITY], VELOCITY),
        gyro_bias=estimate.gyro_bias + error[GYRO_BIAS],
        accel_bias=estimate.accel_bias + error[ACCEL_BIAS],
        origin=estimate.origin + error[ORIGIN],
        blocks=blocks,
    )
    return moved, jacobian


def recentred(estimate: Estimate, error: Array) -> Estimate:
    """The estimate moved by an error vector, and no surer than it was."""
    moved, jacobian = correct(with_guess(estimate, error), error)
    return moved.transformed(jacobian)


def with_guess(estimate: Estimate, error: Array) -> Estimate:
    """Tell the smoother that the mean is about to move with no measurement, so that the past follows it."""
    if estimate.steps is None:
        return estimate
    P, none = estimate.covariance, np.zeros((0, estimate.size))
    scale = np.divide(1.0, np.sqrt(P.diagonal().clip(0.0)), np.zeros(len(P)), where=P.diagonal() > _EXACT)
    pull = scale * np.linalg.lstsq(P * scale * scale[:, None], scale * error, rcond=_DEPENDENT)[0]
    return replace(estimate, steps=(*estimate.steps, Innovation(pull, none, none.T)))
