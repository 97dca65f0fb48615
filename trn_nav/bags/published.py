"""What the output topics say of a state, with no ROS: its frames, and its odometry as REP 105 has it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.geometry.rotations import Array, skew
from trn_nav.records import NavState

# For an estimator that has no covariance. NaN or -1 would break RViz and filters, and 0 would be believed.
UNKNOWN_VARIANCE = 1e6
MOST_POSES = 500  # in a path
_IDENTITY = np.eye(3)


def world_frame(config: Config) -> str:
    """The frame of the estimator's states. With absolute fixes they jump, which odom must not (REP 105)."""
    return config.frames.map if config.placed else config.frames.odom


def evenly(path: list[Any]) -> list[Any]:
    """No more than a picture may hold, and the newest among them."""
    return path[:: -(len(path) // MOST_POSES + 1)][::-1]


def in_odom(state: NavState) -> NavState:
    """The smooth pose. Its covariance is still that of the pose in the world, in odom's axes."""
    if not any(state.odom.p.tolist()) and state.odom.R[0, 0] == 1.0:  # as in most runs
        return state
    odom_from_world = state.odom.inverse()
    turn = np.kron(_IDENTITY, odom_from_world.R)
    return replace(
        state,
        pose=odom_from_world @ state.pose,
        velocity=odom_from_world.R @ state.velocity,
        covariance=turn @ state.covariance @ turn.T,
    )


def odometry_covariances(state: NavState) -> Array:
    """(2, 6, 6) of the pose in the world's axes, and of the twist in the body's."""
    both = np.zeros((2, 6, 6))
    if math.isnan(state.covariance[0, 0]):
        return both + UNKNOWN_VARIANCE * np.eye(6)
    # An error of attitude turns the axes in which the velocity is given.
    jacobian = state.pose.R.T.dot(np.concatenate((skew(state.velocity), _IDENTITY), axis=1))
    both[0] = state.covariance[:6, :6]
    both[1, :3, :3] = jacobian.dot(state.covariance[3:, 3:]).dot(jacobian.T)
    both[1, 3:, 3:] = state.angular_rate_covariance
    return both
