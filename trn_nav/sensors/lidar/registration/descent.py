"""ICP's Gauss-Newton iterations and what they conclude, in one compiled call.

Inside it a pose is a tuple, and a pose error a matrix of one row.
"""

import math
from typing import Any

import numpy as np

from trn_nav.compiled import kernel, out_of_line
from trn_nav.geometry.eigen import eigen
from trn_nav.geometry.matrices import inverse, product, projected, zeros
from trn_nav.geometry.pose import Rigid, pose_at, put_pose
from trn_nav.geometry.rotations import rotated, rotation_vector
from trn_nav.geometry.triples import Array, add, dot, put, sub, times, transposed
from trn_nav.sensors.lidar.registration.degeneracy import Directions, discount, motion_of
from trn_nav.sensors.lidar.registration.evidence import Sums, outer_sum, principal, sum_up, trust_of
from trn_nav.sensors.lidar.registration.matching import JACOBIAN, match

FEWEST_INLIERS = 20.0
# The Hessian takes each residual to be independent, but neighbours share a shape and the shape's errors.
OPTIMISM = 3.0
_MOST_STEPS = 30
_SMALL_STEP = 4.0  # squared, in the metric of the fit's own information
_NARROW, _SETTLED = 0.06, 0.01  # cells: of the points' sigma, and of a step
# The seed holds the directions that the scan does not show, and no more: it is taken to be this much less
# certain than it says, and uncertain by this many cells at the least.
_LOOSE, _SLACK = 3.0, 0.1


@out_of_line
@kernel
def _plus(pose: Rigid, error: Array) -> Rigid:
    shift, turn = motion_of(error, 0)
    return rotated(pose[0], turn), add(pose[1], shift)


@out_of_line
@kernel
def minus(pose: Rigid, other: Rigid) -> Array:
    error, shift = zeros(1, 6), sub(pose[1], other[1])
    turn = rotation_vector(times(pose[0], transposed(other[0])))
    for i in range(3):
        error[0, i], error[0, 3 + i] = shift[i], turn[i]
    return error


@kernel
def _prior(covariance: Array, cell: float, reach: float) -> Array:
    prior = zeros(6, 6)
    for i in range(6):
        for j in range(6):
            prior[i, j] = _LOOSE**2 * covariance[i, j]
        prior[i, i] += (_SLACK * cell / (1.0 if i < 3 else reach)) ** 2
    return prior


@kernel
def _step(prior: Array, offset: Array, sums: Sums) -> Array:
    """To the most likely pose, from one that lies `offset` from the seed."""
    stiffness, pull = product(sums.hessian, prior), product(sums.gradient, prior)
    for i in range(6):
        stiffness[i, i] += OPTIMISM
        pull[0, i] = -pull[0, i] - OPTIMISM * offset[0, i]
    return product(pull, inverse(stiffness))


@out_of_line
@kernel
def seen_rows(rows: Array, fade: Array) -> Array:
    """Those of the directions that are not degenerate."""
    seen, count = zeros(6, 6), 0
    for k in range(6):
        for i in range(6):
            seen[count, i] = rows[k, i]
        count += fade[k] > 0.0
    return seen[:count]


@kernel
def _alone(sums: Sums, directions: Directions) -> tuple[Array, Array]:
    """The step that the scan alone would take, and the root of its calibrated information."""
    motions, duals = seen_rows(directions.motions, directions.fade), zeros(6, 6)
    for k in range(6):
        for i in range(6):
            duals[k, i] = directions.fade[k] * directions.duals[k, i]
    values, axes = eigen(projected(motions, sums.hessian))
    ways, root, step = product(axes, motions), product(axes, seen_rows(duals, directions.fade)), zeros(1, 6)
    for k in range(len(values)):
        value, slope = max(values[k], 1e-9), 0.0
        for i in range(6):
            slope += ways[k, i] * sums.gradient[0, i]
        for i in range(6):
            step[0, i] -= slope / value * ways[k, i]
            root[k, i] *= math.sqrt(value / (OPTIMISM * max(sums.misfit, 1.0)))
    return step, root


@kernel
def _pinned(pose: Rigid, seed: Rigid, directions: Directions) -> Rigid:
    """The pose that fits just as well, and lies at the seed along the degenerate directions."""
    offset, back = minus(pose, seed), zeros(1, 6)
    for k in range(6):
        for i in range(0 if directions.fade[k] > 0.0 else 6):
            back[0, k] -= directions.duals[k, i] * offset[0, i]
    return _plus(pose, product(back, directions.motions))


@kernel
def _conflict(matches: Array) -> float:
    """Of the points that face some one way, the greatest share that does not fit."""
    weights, failing, offered = trust_of(matches, 0.0)[0], zeros(3, 3), zeros(3, 3)
    for n in range(len(weights)):
        weights[n] = 1.0 - weights[n]
    put(failing, 0, 0, outer_sum(matches, JACOBIAN, matches, JACOBIAN, weights))
    for n in range(len(weights)):
        weights[n] = 1.0
    put(offered, 0, 0, outer_sum(matches, JACOBIAN, matches, JACOBIAN, weights))
    for i in range(3):
        offered[i, i] += FEWEST_INLIERS
    return principal(failing, offered)[0][2]


@kernel
def descend(
    voxel_map: tuple[Array, Array],
    points: Array,
    memo: Array,
    seed_and_start: Array,
    covariance: Array,
    sizes: tuple[float, float, float],
    analysis: tuple[Array, Array, Array, Array],
) -> tuple[Any, ...]:
    """Step, while the robust kernel narrows and the voxels get finer.

    `sizes` are the points' sigma, the cell and the reach, and `analysis` holds the fields of the Directions.
    Gives three poses as rows: the last, the most likely and the scan's own. Then the root of the information,
    the inliers, their share of the matches, and the conflict.
    """
    (table, voxels), (sigma, cell, reach), directions = voxel_map, sizes, Directions(*analysis)
    seed, pose = pose_at(seed_and_start, 0), pose_at(seed_and_start, 4)
    prior, remaining = _prior(covariance, cell, reach), _MOST_STEPS
    while True:
        matches = match(table, voxels, points, memo, pose, sigma)
        discount(matches, directions)
        sums, remaining = sum_up(matches, sigma), remaining - 1
        step = _step(prior, minus(pose, seed), sums)
        shift, turn = motion_of(step, 0)
        moved = math.sqrt(dot(shift, shift)) + math.sqrt(dot(turn, turn)) * reach
        small = moved < _SETTLED * cell or projected(step, sums.hessian)[0, 0] < OPTIMISM * _SMALL_STEP
        if not remaining or sums.inliers < FEWEST_INLIERS or (small and sigma < _NARROW * cell):
            break
        pose = _plus(pose, step)
        sigma = min(0.8 * sigma, max(moved, 0.4 * sigma if sigma > 0.3 * cell else 0.0))
    poses, (own_step, root) = np.empty((12, 3)), _alone(sums, directions)
    put_pose(poses, 0, pose)
    for first, last_step in ((4, step), (8, own_step)):
        put_pose(poses, first, _pinned(_plus(pose, last_step), seed, directions))
    return poses, root, sums.inliers, sums.inliers / max(matches.shape[1], 1), _conflict(matches)
