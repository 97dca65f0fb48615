"""The graph in GTSAM's iSAM2."""

import math
from typing import Any

import gtsam
import numpy as np

from trn_nav.backend.chain import Chain, Edge, Tie, in_own_axes
from trn_nav.backend.factors import AttitudeFactor, gaussian, pose3, position_factor, solved_poses
from trn_nav.geometry import Array, Pose
from trn_nav.records import Keyframe

# A Cauchy kernel this wide, in sigmas, gives way to a drift of up to twice as many of the chain's sigmas.
_LOOP_WIDTH, _FIX_WIDTH = 6.0, 2.5
# Neighbouring keyframes share their error of tilt, so each one's word counts for less.
_TILT_SHARED, _LEAST_TILT = 3.0, 1e-3  # rad
_MOST_STEPS = 15
# The first pose's sigmas in x, y, z and the turns about them, when it is held and when fixes place the graph.
_HELD, _FREED = np.array([1e-3, 1e-3, 1e-3, 1.0, 1.0, 1e-4]), np.array([100.0, 100.0, 100.0, 1.0, 1.0, 1.0])


class Solver:
    def __init__(self, chain: Chain, poses: list[Pose], loops: list[Edge], ties: list[Tie]) -> None:
        """`poses` are the first guess, and the first of them holds the graph in place."""
        parameters = gtsam.ISAM2Params()
        parameters.setFactorization("QR")  # Cholesky fails where millimetre edges meet fixes of metres
        parameters.setRelinearizeThreshold(0.05)
        parameters.relinearizeSkip = 1
        self._isam = gtsam.ISAM2(parameters)
        self._chain, self._edges = chain, 0
        self.nodes = 0  # how many of the chain's it holds
        hold = gaussian(in_own_axes(poses[0], np.diag((_FREED if ties else _HELD) ** -2.0)))
        graph, values = self._news(poses, loops, ties)
        graph.add(gtsam.PriorFactorPose3(0, pose3(poses[0]), hold))
        self._isam.update(graph, gtsam.LevenbergMarquardtOptimizer(graph, values).optimize())

    def constrain(self, poses: list[Pose], loops: list[Edge], ties: list[Tie]) -> None:
        """`poses` are a guess for the nodes that the chain has gained since the last call.

        A robust factor is weighed where it was last linearised, so iterate until nothing moves.
        """
        self._isam.update(*self._news(poses, loops, ties))
        for _ in range(_MOST_STEPS):
            if not self._isam.update().getVariablesRelinearized():
                break

    def pose(self, node: int) -> Pose:
        matrix = self._isam.calculateEstimatePose3(node).matrix()
        return Pose(matrix[:3, :3].copy(), matrix[:3, 3].copy())

    def covariance(self, node: int) -> Array:
        """(6, 6) the marginal, in the node's own axes. That of the newest node costs little."""
        return np.roll(self._isam.marginalCovariance(node), 3, axis=(0, 1))  # GTSAM has the rotation first.

    def poses(self) -> list[Pose]:
        return solved_poses(self._isam.calculateEstimate())

    def positions(self) -> Array:
        return gtsam.utilities.extractPose3(self._isam.calculateEstimate())[:, 9:]

    def _news(self, poses: list[Pose], loops: list[Edge], ties: list[Tie]) -> tuple[Any, Any]:
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for node, pose in enumerate(poses, self.nodes):
            values.insert(node, pose3(pose))
            graph.add(_level(node, self._chain.keyframes[node]))
        for factor in (*map(_between, self._chain.edges[self._edges :]), *_constraints(loops, ties)):
            graph.add(factor)
        self.nodes, self._edges = len(self._chain), len(self._chain.edges)
        return graph, values


def _noise(information: Array, width: float | None) -> Any:
    if width is None:
        return gaussian(information)
    return gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Cauchy(width), gaussian(information))


def _between(edge: Edge, width: float | None = None) -> Any:
    noise = _noise(in_own_axes(edge.pose, edge.information), width)
    return gtsam.BetweenFactorPose3(edge.start, edge.end, pose3(edge.pose), noise)


def _level(node: int, keyframe: Keyframe) -> Any:
    """Gravity shows the filter its tilt, which therefore does not drift and must not be bent by a loop."""
    variance = max(keyframe.covariance[3, 3], keyframe.covariance[4, 4], 0.0)
    noise = gtsam.noiseModel.Isotropic.Sigma(2, math.hypot(_TILT_SHARED * math.sqrt(variance), _LEAST_TILT))
    up, up_in_body = gtsam.Unit3(np.array([0.0, 0.0, 1.0])), gtsam.Unit3(keyframe.pose.R[2].copy())
    return AttitudeFactor(node, up, noise, up_in_body)


def _constraints(loops: list[Edge], ties: list[Tie]) -> list[Any]:
    factors = [_between(loop, _LOOP_WIDTH) for loop in loops]
    for tie in ties:
        noise = _noise(tie.information[:3, :3], _FIX_WIDTH)
        factors.append(position_factor(tie.node, tie.pose.p, tie.arm, noise))
        if tie.information[3:, 3:].any():
            noise = _noise(in_own_axes(tie.pose, tie.information)[3:, 3:], _FIX_WIDTH)
            factors.append(gtsam.PoseRotationPrior3D(tie.node, pose3(tie.pose), noise))
    return factors
