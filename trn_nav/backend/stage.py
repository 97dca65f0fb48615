"""The pose-graph stage: keyframes, their scans and absolute fixes in, `map -> odom` out."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from trn_nav.backend import loops
from trn_nav.backend.anchoring import Anchoring
from trn_nav.backend.graph import KeyframeGraph
from trn_nav.backend.places import Places
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, AbsoluteFix, Keyframe, MapCorrection, NavState, RegisteredScan
from trn_nav.sensors.contract import Stage
from trn_nav.tally import Tally

SOURCE = "keyframes"
_LEAD = SECOND // 10  # how long before the first keyframe its scan may lie
_STEADY, _MOST_CHANGE = SECOND // 200, SECOND // 4  # of the clock's offset, from one keyframe to the next
_MOST_WAITING = 300  # scans whose keyframes have not come


class PoseGraphStage(Stage):
    """Gives a MapCorrection for each keyframe, and whenever a loop or a fix has moved the graph."""

    takes = (Keyframe, RegisteredScan, NavState, AbsoluteFix)

    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._tally = tally
        self._closing = not config.placed if config.pose_graph.loops is None else config.pose_graph.loops
        self._scans: deque[RegisteredScan] = deque(maxlen=_MOST_WAITING)
        drifting = config.calibration.clock and config.registration.enabled and not config.motion_model
        self._most_change = _MOST_CHANGE if drifting else 0
        self.graph = KeyframeGraph()
        self._places = Places(self.graph.chain, config.pose_graph.points)
        self._finder = loops.LoopFinder(self.graph, self._places, tally)
        self._anchoring = Anchoring(self.graph, tally)
        self._shift = 0  # from the stamp of the last scan attached to that of its keyframe

    def process(self, record: Any) -> list[Any]:
        before = self._progress()
        if isinstance(record, Keyframe):
            self._add_keyframe(record)
        elif isinstance(record, NavState):
            self._anchoring.add_state(record)
        elif isinstance(record, AbsoluteFix):
            self._anchoring.add_fix(record)
        elif record.keyframe:
            self._scans.append(record)
            self._attach_scans()
        self._anchoring.settle()
        return self._news(before, record.stamp if isinstance(record, NavState) else None)

    def finish(self) -> list[Any]:
        before = self._progress()
        self._anchoring.give_up()
        if self._places.at:
            self._close_loop(max(self._places.at), last_chance=True)
        return self._news(before, None)

    @property
    def corrected(self) -> bool:
        """Whether a loop or a fix has changed anything."""
        return self.graph.revision > 0

    def path(self) -> list[tuple[int, Pose]]:
        """Each keyframe's stamp and T_map_body."""
        return list(zip(self.graph.chain.stamps, self.graph.poses(), strict=True))

    def scans(self) -> Iterator[RegisteredScan]:
        """The kept scans, with their poses in the map frame."""
        path = self.path()
        for node, place in sorted(self._places.at.items()):
            stamp, pose = path[node]
            yield RegisteredScan(stamp, "", pose @ self._places.mount(node), place.points(), True)

    def _progress(self) -> tuple[int, int]:
        return len(self.graph.chain), self.graph.revision

    def _news(self, before: tuple[int, int], stamp: int | None) -> list[Any]:
        if self._progress() == before:
            return []
        newest, pose = self.graph.chain.stamps[-1], self.graph.correction()
        covariance = self.graph.correction_covariance() if self.corrected else None
        return [MapCorrection(max(newest, stamp or newest), pose, self.graph.revision, covariance)]

    def _add_keyframe(self, keyframe: Keyframe) -> None:
        self._tally.count(SOURCE, "read")
        pose, edge = keyframe.pose, keyframe.edge
        if not _finite(pose.R, pose.p, edge.R, edge.p, keyframe.covariance, keyframe.edge_covariance):
            self._tally.count(SOURCE, "dropped", "not finite")
            return
        known = self.graph.chain.keyframes
        if known and not (keyframe.index > known[-1].index and keyframe.stamp >= known[-1].stamp):
            self._tally.count(SOURCE, "dropped", "repeated or late")
            return
        if known and keyframe.index > known[-1].index + 1:
            self._tally.note(SOURCE, "gap bridged")
        self.graph.add_keyframe(keyframe)
        self._anchoring.add_state(keyframe)
        self._tally.count(SOURCE, "fused")
        self._attach_scans()

    def _attach_scans(self) -> None:
        for scan in list(self._scans) if len(self.graph.chain) else ():
            if (node := self._node_of(scan)) is not None:
                self._scans.remove(scan)
                if _finite(scan.pose.R, scan.pose.p) and self._places.add(node, scan):
                    self._close_loop(node)

    def _node_of(self, scan: RegisteredScan) -> int | None:
        """A keyframe bears its scan's stamp plus the lidar's clock offset, as the filter knew that then."""
        chain, due = self.graph.chain, scan.stamp + self._shift
        if scan.stamp < chain.stamps[0]:
            return 0 if chain.stamps[0] - scan.stamp < _LEAD else None
        if due > chain.stamps[-1] + _STEADY:
            return None
        node = chain.nearest(due)
        shift = chain.stamps[node] - scan.stamp
        miss = abs(shift - self._shift)
        if miss > self._most_change or node in self._places.at or (node == 0 and shift):
            return None
        if any(abs(chain.stamps[node] - other.stamp - self._shift) < miss for other in self._scans):
            return None
        self._shift = shift
        return node

    def _close_loop(self, node: int, last_chance: bool = False) -> None:
        if self._closing and (loop := self._finder.find(node, last_chance)):
            if self.graph.add_loop(loop):
                self._tally.count(loops.SOURCE, "fused")
            else:
                self._tally.count(loops.SOURCE, "rejected", "contradicts the graph")


def _finite(*parts: Array) -> bool:
    return bool(np.isfinite(np.concatenate(parts, axis=None)).all())
