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

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter.mean import (
    AT_ATTITUDE,
    AT_GYRO_BIAS,
    AT_POSITION,
    AT_VELOCITY,
    GYRO_BIAS_ROW,
    MEAN_ROWS,
    P_ROW,
    V_ROW,
)
from trn_nav.filter.state import Constants, Estimate, Innovation
from trn_nav.geometry.matrices import copied, dense, identity
from trn_nav.geometry.pose import put_pose
from trn_nav.geometry.rotations import rotated, rotation, rotation_jacobian
from trn_nav.geometry.triples import (
    Array,
    Triple,
    add,
    apply,
    cross,
    crossing,
    matrix,
    mixed,
    part,
    put,
    put_row,
    row,
    sub,
    times,
)

_EXACT, _DEPENDENT = 1e-20, 1e-10  # a variance, and an eigenvalue of the correlations


@kernel
def _carried(vector: Triple, change: Triple, angles: Triple, turns: bool, jacobian: Array, at: int) -> Triple:
    """A vector plus its `change`. If it `turns` with the attitude, its rows of the Jacobian are set."""
    if not turns:
        return add(vector, change)
    turn = rotation(angles)
    moved = apply(turn, add(add(vector, change), cross(vector, angles)))
    by_angles = mixed(
        1.0, times(turn, crossing(vector)), -1.0, times(crossing(moved), rotation_jacobian(angles))
    )
    put(jacobian, at, at, turn)
    put(jacobian, at, AT_ATTITUDE, by_angles)
    return moved


@kernel
def _corrected(mean: Array, clones: Array, error: Array, turning: bool, in_body: bool) -> tuple[Array, Array]:
    """`mean` has its clones, whose errors begin at `clones`. The form is `turning` unless it is global."""
    moved, jacobian = copied(mean), identity(len(error))
    p, shift, angles = row(mean, P_ROW), part(error, AT_POSITION), part(error, AT_ATTITUDE)
    place = _carried(p, shift, angles, in_body, jacobian, AT_POSITION)
    put_pose(moved, 0, (rotated(matrix(mean, 0), angles), place))
    put(jacobian, AT_ATTITUDE, AT_ATTITUDE, rotation_jacobian(angles))
    put_row(
        moved,
        V_ROW,
        _carried(row(mean, V_ROW), part(error, AT_VELOCITY), angles, turning, jacobian, AT_VELOCITY),
    )
    for n in range(9):  # both biases and the origin
        moved[GYRO_BIAS_ROW + n // 3, n % 3] += error[AT_GYRO_BIAS + n]
    for n in range(len(clones)):
        first, at = MEAN_ROWS + 4 * n, clones[n]
        arm = _carried(
            sub(row(mean, first + 3), p), sub(part(error, at), shift), angles, turning, jacobian, at
        )
        put_pose(moved, first, (rotated(matrix(mean, first), part(error, at + 3)), add(place, arm)))
        put(jacobian, at + 3, at + 3, rotation_jacobian(part(error, at + 3)))
        for i in range(3):
            for j in range(3):
                jacobian[at + i, j] = jacobian[i, j] - jacobian[at + i, at + j]
                jacobian[at + i, AT_ATTITUDE + j] += jacobian[i, AT_ATTITUDE + j]
    return moved, jacobian


def correct(estimate: Estimate, error: Array) -> tuple[Estimate, Array]:
    """The moved estimate, with its covariance untouched, and the Jacobian from old errors to new ones."""
    layout, form = estimate.layout, estimate.form
    rows, jacobian = _corrected(
        estimate.with_clones(), layout.clone_starts, dense(error), form != "global", form == "body"
    )
    constants = {
        name: Constants(block.values + change, block.considered)
        for name, block in estimate.blocks.items()
        if isinstance(block, Constants) and np.count_nonzero(change := error[layout.spans[name]])
    }
    return estimate.moved_to(rows, constants), jacobian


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
    return estimate.changed(steps=(*estimate.steps, Innovation(pull, none, none.T)))
