"""The ground that is flown over: heights on a curved planet, at which rays are cast in double precision.

There is no mesh, so 400 km of ground costs no more than 400 m, and has the same detail everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.simulation.mission.datum import Datum
from trn_nav.simulation.mission.relief import undulation
from trn_nav.simulation.mission.schema import GroundSpec
from trn_nav.simulation.world import DIFFUSE, Echoes, Mesh, Scenery

Heights = Callable[[Array], Array]  # at (n, 2) places, above the origin's level; NaN where there is no ground
_SLOPE = 0.6  # A step is safe if the ground rises no faster than this.
_LEAST_STEP = 0.004  # of the way so far, so that a ray which grazes the ground gets on
_BLIND_STEP = 0.03  # likewise, where there is no ground
_FURTHEST, _DEEPEST = 1e6, 4e4  # m: along a ray, and under the origin's level
_TOLERANCE = 1e-4  # m
_MOST_REFINEMENTS = 30
_FOOTPRINT = 0.05  # m, over which the slope is taken


@dataclass(frozen=True, eq=False, kw_only=True)
class Landscape(Scenery):
    datum: Datum
    heights: Heights
    surfaces: Callable[[], list[Mesh]] = list

    def altitude(self, points: Array) -> Array:
        """Above the ground, or above the origin's level where there is none."""
        places, heights, _ = self.datum.below(points)
        return heights - np.nan_to_num(self.heights(places))

    def cast(
        self, origin: Array, velocity: Array, directions: Array, rng: np.random.Generator | None = None
    ) -> Echoes:
        starts = np.broadcast_to(origin[:, None], directions.shape).reshape(-1, 3)
        rays = directions.reshape(-1, 3)
        ranges, facing = self._ranges(starts, rays), np.zeros(len(rays))
        hit = np.isfinite(ranges)
        facing[hit] = self._facing(starts[hit] + ranges[hit, None] * rays[hit], rays[hit])
        closing = (directions @ velocity[..., None]).ravel()
        return Echoes(*np.reshape([ranges, -closing, DIFFUSE * facing, facing], (4, *directions.shape[:2])))

    def _clearance(self, points: Array) -> Array:
        places, heights, _ = self.datum.below(points)
        return heights - self.heights(places)

    def _ranges(self, starts: Array, rays: Array) -> Array:
        """Step along each ray until it is under the ground, and then close in on the crossing."""
        near, above, far, under = np.full((4, len(rays)), np.nan)
        going: Array = np.arange(len(rays))
        way: Array = np.zeros(len(rays))
        level, lowest = np.zeros(len(rays)), np.full(len(rays), -_DEEPEST)  # the last ground, and a bound
        while len(going):
            places, heights, up = self.datum.below(starts[going] + way[:, None] * rays[going])
            ground = self.heights(places)
            clear, blind = heights - ground, np.isnan(ground)
            crossed = clear <= 0.0
            far[going[crossed]], under[going[crossed]] = way[crossed], clear[crossed]
            near[going[~crossed]], above[going[~crossed]] = way[~crossed], clear[~crossed]
            level[going[~blind]] = lowest[going[~blind]] = ground[~blind]
            sinking = -np.einsum("ni,ni->n", up, rays[going])
            rising = _SLOPE * np.sqrt(np.abs(1.0 - sinking**2))
            safe = (heights - level[going]) / (sinking + rising).clip(1e-9)
            step = np.maximum(
                np.where(blind, safe / 2, safe), np.where(blind, _BLIND_STEP, _LEAST_STEP) * way
            )
            way = way + step + np.where(blind, 1.0, 0.01)
            on = ~crossed & (way < _FURTHEST) & (heights > lowest[going])
            lowest[going] = (lowest[going] - rising * step).clip(-_DEEPEST)
            going, way = going[on], way[on]

        ranges, going = np.full(len(rays), np.inf), np.flatnonzero(np.isfinite(above + under))
        a, at_a, b, at_b = near[going], above[going], far[going], under[going]
        for _ in range(_MOST_REFINEMENTS):  # by the Illinois method
            if not len(going):
                break
            c = b - at_b * (b - a) / (at_b - at_a)
            at_c = self._clearance(starts[going] + c[:, None] * rays[going])
            ranges[going] = np.where(np.isnan(at_c), np.inf, c)
            swap, on = at_c * at_b < 0.0, np.abs(at_c) > _TOLERANCE
            a, at_a = np.where(swap, b, a)[on], np.where(swap, at_b, at_a / 2)[on]
            going, b, at_b = going[on], c[on], at_c[on]
        return ranges

    def _facing(self, points: Array, rays: Array) -> Array:
        normals = np.column_stack([self._clearance(points + step) for step in _FOOTPRINT * np.eye(3)])
        cosines = np.einsum("ni,ni->n", normals, rays) / np.linalg.norm(normals, axis=1)
        return np.nan_to_num(np.abs(cosines), nan=1.0)


def unlike_the_map(mapped: Heights, spacing: float, spec: GroundSpec, rng: np.random.Generator) -> Heights:
    """The ground that a map shows, moved by the scenario's shift and warp, and with its detail added."""
    drawn, seeds = rng.normal(size=3), rng.integers(1, 2**40, 6).tolist()
    shift = np.array(spec.shift) if isinstance(spec.shift, tuple) else (spec.shift or 0.0) * drawn
    widths = spacing * np.array([1.0, 0.5, 0.25])
    sizes = spec.detail * widths / np.linalg.norm(widths)

    def heights(places: Array) -> Array:
        moved = np.broadcast_to(shift, (len(places), 3))
        if spec.warp:
            moved = moved + spec.warp * np.column_stack(
                [undulation(places, spec.warp_length, s) for s in seeds[:3]]
            )
        found = mapped(places - moved[:, :2]) + moved[:, 2]
        if spec.detail:
            for width, size, seed in zip(widths, sizes, seeds[3:], strict=True):
                found += size * undulation(places, width, seed)
        return found

    return heights
