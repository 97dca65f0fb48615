"""Tie absolute fixes, as from GNSS, to the graph, whose heading in their frame is at first unknown.

Until the fixes show that heading, they only move the graph as a rigid body, by a fit that needs no first
guess. Then they become factors, and bend it too.
"""

import math
from bisect import bisect_left
from collections import Counter, deque
from itertools import compress

import numpy as np

from trn_nav.backend.chain import Tie, positive_part
from trn_nav.backend.graph import KeyframeGraph
from trn_nav.filter.update import inflate_information
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, about_z, heading
from trn_nav.records import SECOND, AbsoluteFix, Keyframe, NavState
from trn_nav.sensors.fix import SOURCE
from trn_nav.tally import ENOUGH_FIXES, TOO_SOON, Tally

_SPACING = SECOND - SECOND // 20  # a receiver's errors last, so fixes more often than this say little more
_LONGEST_GAP = SECOND  # between two states, to interpolate across
_MOST_STATES, _MOST_WAITING, _MOST_PER_NODE, _MOST_LOOSE = 1200, 200, 30, 120
_OUTLIER = 5.0**2  # squared sigmas
_QUORUM, _HEADING_KNOWN, _HEADING_HINTED = 4, 0.05, 0.5  # fixes that agree; rad; rad
_UNTOLD = 1e3  # m, the sigma of a coordinate that a fix does not give


class Anchoring:
    def __init__(self, graph: KeyframeGraph, tally: Tally) -> None:
        self._graph, self._tally = graph, tally
        self._track: deque[NavState | Keyframe] = deque(maxlen=_MOST_STATES)
        self._waiting: deque[AbsoluteFix] = deque()
        self._loose: deque[Tie] = deque(maxlen=_MOST_LOOSE)
        self._per_node: Counter[int] = Counter()
        self._last: int | None = None

    def add_fix(self, fix: AbsoluteFix) -> None:
        if self._last is not None and abs(fix.stamp - self._last) < _SPACING:
            self._tally.count(SOURCE, "dropped", TOO_SOON)
            return
        self._last = fix.stamp
        self._waiting.append(fix)
        self.give_up(_MOST_WAITING)

    def add_state(self, state: NavState | Keyframe) -> None:
        if not self._track or state.stamp > self._track[-1].stamp:
            self._track.append(state)

    def give_up(self, keep: int = 0) -> None:
        while len(self._waiting) > keep:
            self._untimely(self._waiting.popleft())

    def settle(self) -> None:
        """Use the fixes that the odometry has caught up with."""
        if not self._waiting or not len(self._graph.chain):
            return
        due = [fix for fix in self._waiting if fix.stamp <= self._track[-1].stamp]
        for fix in due:
            self._waiting.remove(fix)
            tie = self._tie(fix)
            if tie is None:
                self._untimely(fix)
            elif self._per_node[tie.node] >= _MOST_PER_NODE:
                self._tally.count(SOURCE, "dropped", ENOUGH_FIXES)
            else:
                self._per_node[tie.node] += 1
                self._use(tie)

    def _untimely(self, fix: AbsoluteFix) -> None:
        self._tally.count(SOURCE, "dropped", "no odometry at its time")
        if self._track and abs(fix.stamp - self._track[-1].stamp) > 10 * SECOND:
            self._tally.warn(
                "fix clock",
                f"A fix is stamped {fix.stamp * 1e-9:.3f} s while the odometry is at "
                f"{self._track[-1].stamp * 1e-9:.3f} s. Stamp the fixes on the other sensors' clock.",
            )

    def _tie(self, fix: AbsoluteFix) -> Tie | None:
        index = bisect_left(self._track, fix.stamp, key=lambda state: state.stamp)
        before, after = self._track[max(index - 1, 0)], self._track[index]
        pose, span = after.pose, after.stamp - before.stamp
        if after.stamp != fix.stamp:
            if not 0 < span <= _LONGEST_GAP:
                return None
            pose = before.pose.plus(after.pose.minus(before.pose) * (fix.stamp - before.stamp) / span)
        node = self._graph.chain.nearest(fix.stamp)
        keyframe = self._graph.chain.keyframes[node]
        offset = keyframe.pose.inverse() @ pose
        growth = positive_part(after.covariance[:3, :3] - keyframe.covariance[:3, :3]).trace() / 3.0
        drift = np.diag(np.repeat([growth, 0.0], 3))
        information = inflate_information(fix.information, drift)
        return Tie(node, offset.apply(fix.arm), Pose(fix.pose.R @ offset.R.T, fix.pose.p), information)

    def _use(self, tie: Tie) -> None:
        graph = self._graph
        if graph.ties:
            graph.add_ties([tie])
        else:
            self._loose.append(tie)
            motion, agreeing, sigma = _align(list(self._loose), [graph.pose(t.node) for t in self._loose])
            graph.move(motion, *_doubt(agreeing, sigma))
            if len(agreeing) >= _QUORUM and sigma < _HEADING_KNOWN:
                graph.add_ties(list(self._loose))
        miss = graph.pose(tie.node).apply(tie.arm) - tie.pose.p
        fits = miss @ tie.information[:3, :3] @ miss < _OUTLIER
        self._tally.count(SOURCE, "fused" if fits else "rejected", "" if fits else "outlier")


def _doubt(ties: list[Tie], sigma: float) -> tuple[Array, Array]:
    """The centre of a rigid fit to these ties, and its covariance there. `sigma` is that of its heading."""
    weights = np.array([tie.information.diagonal()[:3] for tie in ties]) + 1.0 / _UNTOLD**2
    centre = np.average([tie.pose.p for tie in ties], axis=0, weights=weights)
    turn = sigma**2 if sigma < _HEADING_HINTED else math.pi**2 / 3.0
    return centre, np.diag([*(1.0 / weights.sum(axis=0)), 0.0, 0.0, turn])


def _align(ties: list[Tie], poses: list[Pose]) -> tuple[Pose, list[Tie], float]:
    """The level motion that takes the nodes to their ties, those that agree, and its heading's sigma."""
    ours = np.array([pose.apply(tie.arm) for tie, pose in zip(ties, poses, strict=True)])
    theirs = np.array([tie.pose.p for tie in ties])
    weights = np.array([tie.information.diagonal() for tie in ties])
    turns = np.exp([1j * heading(tie.pose.R @ pose.R.T) for tie, pose in zip(ties, poses, strict=True)])
    a, b, flat = ours[:, 0] + 1j * ours[:, 1], theirs[:, 0] + 1j * theirs[:, 1], weights[:, :2].min(axis=1)

    # Start from the fix and the heading that most others bear out, with ties going to the newest.
    half = (len(ties) + 1) // 2
    chords = (b - np.roll(b, half)) * (a - np.roll(a, half)).conj()
    trials = np.exp(1j * np.angle(np.where(weights[:, 5] > 0, turns, chords)))
    misses = flat * np.abs(trials[:, None] * (a - a[:, None]) - (b - b[:, None])) ** 2
    misses += weights[:, 5] * np.abs(trials[:, None] - turns) ** 2
    best = len(ties) - 1 - int(np.minimum(misses, 2 * _OUTLIER).sum(axis=1)[::-1].argmin())
    agree = misses[best] < 2 * _OUTLIER
    agree[best] = True

    w, by_turn = agree * flat + 1e-30, agree * weights[:, 5]
    a_mean, b_mean = np.average(a, weights=w), np.average(b, weights=w)
    sigma = 1.0 / math.sqrt(w @ np.abs(a - a_mean) ** 2 + by_turn.sum() + 1e-30)
    angle = float(np.angle(w @ ((b - b_mean) * (a - a_mean).conj()) + by_turn @ turns))
    angle = angle if sigma < _HEADING_HINTED else 0.0
    shift: complex = b_mean - np.exp(1j * angle) * a_mean
    rises: Array = (theirs - ours)[agree & (weights[:, 2] > 0), 2]
    rise = float(np.median(rises)) if len(rises) else 0.0
    motion = Pose(about_z(angle), np.array([shift.real, shift.imag, rise]))
    return motion, list(compress(ties, agree)), sigma
