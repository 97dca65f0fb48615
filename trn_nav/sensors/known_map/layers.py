"""Which of a map's models a view is matched with. A fit uses one, since each is misplaced by itself."""

from typing import TypeVar

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.maps.surface import MISPLACEMENT, Surface
from trn_nav.sensors.known_map.fitting import ScanView, cells
from trn_nav.sensors.lidar.registration.icp import spread_out

Spacing = TypeVar("Spacing", float, Array)
POSTS_TO_FOLLOW, POSTS_TO_SEARCH = 50, 100
_PROBES = 64  # points
_WELL_COVERED = 0.6
_COARSER = 1.5  # times the finest spacing: another kind of model, and not another tile


def posts_in(view: ScanView, surface: Surface) -> int:
    """How many of the map's posts the view covers. A body is matched whole, however small it looks."""
    if not surface.ground:
        return POSTS_TO_SEARCH
    return len(np.unique(cells(view.points * (1.0, 1.0, 0.0), surface.spacing)))


def by_merit(surface: Surface, view: ScanView) -> list[Surface]:
    """Those that have data under the view as predicted, and are not too coarse for it, come first."""
    if len(surface.layers) == 1:
        return [surface]
    points = view.pose.apply(spread_out(view.points, _PROBES))

    def fault(layer: Surface) -> tuple[bool, bool, float]:
        cover = float(np.isfinite(layer.touch(points).distance).mean())
        return not cover, posts_in(view, layer) < POSTS_TO_FOLLOW, -min(cover, _WELL_COVERED)

    return sorted(surface.layers, key=fault)


def coarse_shift(surface: Surface, spacing: Spacing) -> Spacing:
    """The sigma by which a coarse model of this spacing may be misplaced against the finest."""
    return MISPLACEMENT * (spacing - surface.spacing) * (spacing > _COARSER * surface.spacing)
