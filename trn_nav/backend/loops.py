"""Propose a loop by place and by uncertainty, and have the verifier for that kind of scan judge it."""

import math
from functools import partial
from importlib import import_module

import numpy as np

from trn_nav.backend.chain import Edge
from trn_nav.backend.graph import MARGIN, KeyframeGraph
from trn_nav.backend.places import Places
from trn_nav.geometry.pose import between, lever_jacobian, rotate_errors
from trn_nav.tally import Tally

SOURCE = "loops"
_VERIFIERS = {False: "trn_nav.backend.spatial", True: "trn_nav.backend.planar"}  # by whether scans are planar
_LEAST_SHIFT, _LEAST_TURN = 0.05, 0.01  # of a place's radius; rad: the least sigma of a guess
_LONGEST_WAIT = 4.0  # radii between two tries
_CANDIDATES = 50
# After so many 3D loops in a row, the next waits until drift has raised the last one's sigma so many times.
_STREAK, _GROWTH = 8, 3.0


class LoopFinder:
    def __init__(self, graph: KeyframeGraph, places: Places, tally: Tally) -> None:
        self._graph, self._places, self._tally = graph, places, tally
        self._tried: int | None = None  # the node of the last try
        self._failures = self._successes = 0  # in a row

    def find(self, node: int, last_chance: bool = False) -> Edge | None:
        """A loop that ends at this node. Tries are spaced by distance, and more widely while they fail."""
        graph, place = self._graph, self._places.at[node]
        candidates = self._places.revisited(node, graph.positions(), partial(self._uncertainty, node))
        if self._tried is not None:
            wait = min(0.5 * 2.0 ** (self._failures // 4), _LONGEST_WAIT) * place.radius
            moved = np.linalg.norm(graph.chain.between(self._tried, node).p)
            if node == self._tried or (moved < wait and not last_chance):
                return None
        if not (last_chance or place.planar) and self._adds_little(node):
            return None
        earlier = self._choose(node, candidates[:_CANDIDATES].tolist())
        if earlier is None:
            self._failures = self._successes = 0
            return None
        self._tried = node
        self._tally.count(SOURCE, "read")
        loop = self._verify(earlier, node)
        self._failures = 0 if loop else min(self._failures + 1, 100)
        self._successes = self._successes + 1 if loop else 0
        if loop is None:
            self._tally.count(SOURCE, "dropped", "no single fit")
        return loop

    def _adds_little(self, node: int) -> bool:
        """On lap after lap, a loop at every chance would only fill the solver's memory."""
        loops = self._graph.loops
        if self._successes < _STREAK or not loops or loops[-1].end != self._tried:
            return False
        measured = np.linalg.pinv(loops[-1].information)
        known = measured + self._graph.chain.drift(node, np.array([loops[-1].end]), np.zeros(3))[0]
        return bool(known[:3, :3].trace() < _GROWTH**2 * measured[:3, :3].trace())

    def _uncertainty(self, node: int) -> float:
        everything = self._graph.chain.drift(node, np.zeros(1, int), np.zeros(3))[0]
        return 3.0 * MARGIN * math.sqrt(max(everything[:3, :3].trace(), 0.0))

    def _choose(self, node: int, candidates: list[int]) -> int | None:
        """The nearest that is within reach, given how uncertain the way to it is. Only the nearest of each
        earlier pass is asked, and passes take turns while tries fail."""
        radius, travelled = self._places.at[node].radius, self._graph.chain.travelled.all
        passes: list[int] = []
        for earlier in candidates:
            if all(abs(travelled[earlier] - travelled[other]) > 4.0 * radius for other in passes):
                passes.append(earlier)
        reachable: list[tuple[int, float]] = []
        for earlier in passes[:4]:
            pose, covariance = self._graph.relative(earlier, node)
            spread = MARGIN**2 * covariance[:3, :3] + (radius / 3.0) ** 2 * np.eye(3)
            if pose.p @ np.linalg.solve(spread, pose.p) < 3.0**2:
                reachable.append((earlier, float(np.linalg.norm(pose.p))))
        nearest = [earlier for earlier, distance in reachable if distance < reachable[0][1] + radius]
        return nearest[self._failures % len(nearest)] if nearest else None

    def _verify(self, earlier: int, node: int) -> Edge | None:
        place, middle = self._places.at[node], (earlier + node) // 2
        old, new = self._places.mount(earlier), self._places.mount(node)
        bodies, covariance = self._graph.relative(earlier, node)
        guess, _, by_sensor = between(old, bodies @ new)
        to_sensors = by_sensor @ lever_jacobian(bodies.R @ new.p)
        covariance = MARGIN**2 * to_sensors @ covariance @ to_sensors.T
        covariance += np.diag(np.repeat([_LEAST_SHIFT * place.radius, _LEAST_TURN], 3) ** 2)
        source, target = self._places.submap(node, middle + 1, node), self._places.submap(earlier, 0, middle)
        closure = import_module(_VERIFIERS[place.planar]).verify(source, target, guess, covariance)
        if closure is None:
            return None
        bodies = old @ closure.pose @ new.inverse()
        to_sensors = rotate_errors(old.R.T) @ lever_jacobian(bodies.R @ new.p)
        return Edge(earlier, node, bodies, to_sensors.T @ closure.information @ to_sensors)
