"""Random estimates, and the one finite-difference check that every Jacobian goes through."""

import numpy as np

from trn_nav.filter.correction import correct
from trn_nav.filter.state import Clone, Constants, Estimate
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import exp


def random_pose(rng, reach=2.0):
    return Pose(exp(rng.normal(size=3)), rng.normal(size=3) * reach)


def random_estimate(seed):
    """Nothing in it is zero or level. It has one clone, "past", and one block of constants."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(26, 26)) * 0.01
    return Estimate(
        stamp=10**9,
        pose=random_pose(rng),
        velocity=rng.normal(size=3) * 3,
        gyro_bias=rng.normal(size=3) * 0.01,
        accel_bias=rng.normal(size=3) * 0.1,
        origin=rng.normal(size=3) * [10, 10, 1],
        covariance=root @ root.T,
        gyro=rng.normal(size=3),
        gyro_variance=1e-6,
        blocks={"past": Clone(random_pose(rng)), "constants": Constants(rng.normal(size=2))},
    )


def difference(a, b):
    """a less b, for vectors, poses and estimates."""
    if isinstance(a, Pose):
        return a.minus(b)
    if isinstance(a, Clone):
        return a.pose.minus(b.pose)
    if isinstance(a, Constants):
        return a.values - b.values
    if isinstance(a, Estimate):
        names = ["pose", "velocity", "gyro_bias", "accel_bias", "origin"]
        parts = [(getattr(a, name), getattr(b, name)) for name in names]
        parts += [(block, b.blocks[name]) for name, block in a.blocks.items()]
        return np.concatenate([difference(*pair) for pair in parts])
    return np.atleast_1d(a - b)


def central_differences(function, size, step=1e-6):
    """Of a function of an error vector, about zero."""
    centre = function(np.zeros(size))
    sides = [[difference(function(sign * e), centre) for sign in (step, -step)] for e in np.eye(size)]
    return np.array([(ahead - behind) / (2 * step) for ahead, behind in sides]).T


def numeric_jacobian(function, estimate, step=1e-6):
    """Of function(estimate), which gives a vector, a pose or an estimate, over the error state."""
    return central_differences(lambda error: function(correct(estimate, error)[0]), estimate.size, step)
