"""The graph of one run: the chain, its loops and fixes, and the best poses given them all.

Until a loop or a fix comes, the best poses are the filter's own and GTSAM is not even imported. After
that, keyframes hang on the solved end by their edges, and join iSAM2 with the next loop or fix. So a
keyframe costs the same however long the run.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from trn_nav.backend.chain import Chain, Edge, Rows, Tie, in_own_axes
from trn_nav.backend.g2o import StoredGraph
from trn_nav.filter.update import gate_limit, inflate_information
from trn_nav.geometry.pose import Pose, level_part, lever_jacobian, rotate_errors
from trn_nav.geometry.rotations import Array, about_z, heading
from trn_nav.records import Keyframe

if TYPE_CHECKING:
    from trn_nav.backend.incremental import Solver

MARGIN = 2.0  # how many times its stated sigma the odometry's drift may be
_GATE = 1e-4  # the chance of rejecting a true loop
_QUORUM = 3  # after so many rejected loops, all are judged afresh


class KeyframeGraph:
    def __init__(self) -> None:
        self.chain = Chain()
        self.loops: list[Edge] = []  # those believed
        self.ties: list[Tie] = []
        self.revision = 0  # how often past poses have moved
        self._rejected: list[Edge] = []
        self._quorum = _QUORUM
        self._solver: Solver | None = None
        self._frame = Pose.identity()  # T_map_solver; with no solver, T_map_world
        self._positions = Rows(3)  # in the solver's frame
        self._stale = False
        self._onward = Pose.identity()  # T_solver_world at the newest node
        self._tail: list[Pose] = []  # the nodes that the solver does not hold yet, in its frame
        self._fit: tuple[Array, Array] | None = None  # the point and the covariance of the last `move`

    def add_keyframe(self, keyframe: Keyframe) -> None:
        edges, bridged = len(self.chain.edges), False
        self.chain.append(keyframe)
        if self._solver:
            edge, *bridges = self.chain.edges[edges:]
            self._onward, bridged = _level(self._solved(edge.start) @ edge.pose, keyframe.pose), bool(bridges)
        self._tail.append(self._onward @ keyframe.pose)
        self._positions.append(self._tail[-1].p)
        if bridged:
            self._constrain([], [])

    def add_loop(self, loop: Edge) -> bool:
        """Returns whether it is believed. One that contradicts the graph waits for others to bear it out."""
        pose, covariance = self.relative(loop.start, loop.end)
        error, information = loop.pose.minus(pose), loop.information
        weighted = inflate_information(information, covariance) @ error
        if error @ weighted > MARGIN**2 * gate_limit(6, _GATE):
            self._rejected.append(loop)
            if len(self._rejected) >= self._quorum:
                self._retry()
                self._quorum = _QUORUM + 3 * len(self._rejected) // 2
        else:
            self.loops.append(loop)
            self._constrain([loop], [])
        return loop in self.loops

    def move(self, motion: Pose, centre: Array, covariance: Array) -> None:
        """Move the whole graph rigidly, to a place that is so uncertain at `centre`. Only with no ties."""
        self._frame, self._fit = motion @ self._frame, (centre, covariance)
        self.revision += 1

    def add_ties(self, ties: list[Tie]) -> None:
        """The first ties free the graph from its first pose, so `move` it to fit them beforehand."""
        first = not self.ties
        self.ties += ties
        if first:
            self._rebuild(self.poses())
        else:
            self._constrain([], ties)

    def pose(self, node: int) -> Pose:
        """T_map_body."""
        return self._frame @ self._solved(node)

    def poses(self) -> list[Pose]:
        solved = self._solver.poses() if self._solver else []
        return [self._frame @ pose for pose in solved + self._tail]

    def positions(self) -> Array:
        """(n, 3) good for distances only: their frame is not always the map's."""
        if self._solver and self._stale:
            self._positions.all[: self._solver.nodes], self._stale = self._solver.positions(), False
        return self._positions.all

    def correction(self) -> Pose:
        """T_map_world at the newest keyframe. Both frames are level, so it has no tilt."""
        return self._frame @ self._onward

    def correction_covariance(self) -> Array:
        """(6, 6) of that: what is left of the newest keyframe's doubt of position and heading in the map."""
        newest, first = len(self.chain) - 1, self.chain.keyframes[0]
        held = self._solver.nodes - 1 if self._solver else 0
        pose = self.pose(newest)
        parts = [(pose.p, level_part(self.chain.drift(newest, np.array([held]), np.zeros(3))[0], pose.R))]
        if self._solver:
            pose = self.pose(held)
            parts.append((pose.p, level_part(self._solver.covariance(held), pose.R)))
        if not self.ties:  # The graph hangs on its first pose, as the filter or a rigid fit has placed it.
            parts.append(self._fit or (first.pose.p, level_part(first.covariance, np.eye(3))))
        origin, total = self.correction().p, np.zeros((6, 6))
        for point, covariance in parts:
            total += (lever := lever_jacobian(origin - point)) @ covariance @ lever.T
        return total

    def relative(self, start: int, end: int) -> tuple[Pose, Array]:
        """One body in another, with the covariance of the surest way between them that takes at most one
        loop. That bounds the marginal from above, at a cost that does not grow with the graph."""
        pose = self._solved(start).inverse() @ self._solved(end)
        turn, recent = rotate_errors(pose.R), self.loops[-500:]
        starts = np.array([start, *(loop.start for loop in recent)])
        ends = np.array([start, *(loop.end for loop in recent)])
        ways = turn @ self.chain.drift(end, ends, np.zeros(3)) @ turn.T
        ways = ways + self.chain.drift(start, starts, pose.p)
        best = int(np.einsum("nii->n", ways[:, :3, :3]).argmin())
        if best == 0:
            return pose, ways[0]
        # What the loop does not show stays as the chain has it.
        loop = recent[best - 1]
        axes = rotate_errors(self._solved(start).R.T @ self._solved(loop.start).R)
        information = axes @ loop.information @ axes.T
        return pose, ways[best] + inflate_information(ways[0], information)  # by the same sum of inverses

    def stored(self) -> StoredGraph:
        """Vertices are named by their keyframes' indices."""
        return self._stored(self.poses(), self.loops)

    def _stored(self, poses: list[Pose], loops: list[Edge]) -> StoredGraph:
        edges = self.chain.edges + loops
        return StoredGraph(
            [keyframe.index for keyframe in self.chain.keyframes],
            np.array([pose.to_vector() for pose in poses]).reshape(-1, 7),
            np.array([(edge.start, edge.end) for edge in edges], int).reshape(-1, 2),
            np.array([edge.pose.to_vector() for edge in edges]).reshape(-1, 7),
            np.array([in_own_axes(edge.pose, edge.information) for edge in edges]).reshape(-1, 6, 6),
        )

    def _solved(self, node: int) -> Pose:
        held = self._solver.nodes if self._solver else 0
        return self._solver.pose(node) if self._solver and node < held else self._tail[node - held]

    def _constrain(self, loops: list[Edge], ties: list[Tie]) -> None:
        if self._solver:
            self._solver.constrain(self._tail, loops, ties)
            self._follow()
        else:
            self._rebuild(self.poses())

    def _rebuild(self, poses: list[Pose]) -> None:
        from trn_nav.backend.incremental import Solver

        self._solver, self._frame = Solver(self.chain, poses, self.loops, self.ties), Pose.identity()
        self._follow()

    def _follow(self) -> None:
        self._onward = _level(self._solved(len(self.chain) - 1), self.chain.keyframes[-1].pose)
        self._tail = []
        self.revision, self._stale = self.revision + 1, True

    def _retry(self) -> None:
        """Judge all loops afresh from the bare chain, since a false one may have got in first."""
        from trn_nav.backend.batch import optimize

        loops, first = self.loops + self._rejected, self.pose(0)
        stored = self._stored([first @ pose for pose in self.chain.reckoned], loops)
        result = optimize(replace(stored, ids=list(range(len(self.chain)))))  # A gap's edge is odometry too.
        believed = result.believed[len(self.chain.edges) :]
        if believed[len(self.loops) :].any():
            self.loops = [loop for loop, kept in zip(loops, believed, strict=True) if kept]
            self._rejected = [loop for loop, kept in zip(loops, believed, strict=True) if not kept]
            self._rebuild([Pose.from_vector(row) for row in result.graph.poses])


def _level(solved: Pose, filtered: Pose) -> Pose:
    """The motion with no tilt that takes the filter's pose of a node to the graph's."""
    R = about_z(heading(solved.R @ filtered.R.T))
    return Pose(R, solved.p - R @ filtered.p)
