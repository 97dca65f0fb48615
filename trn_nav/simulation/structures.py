"""Built scenes: tunnels, and buildings around a path."""

from typing import Literal

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.simulation.terrain import plain
from trn_nav.simulation.world import Mesh, sheet

Section = Literal["box", "round"]
LORRY = 6.0  # m long


def tunnel(section: Section) -> list[Mesh]:
    """A bare tube along x. A box (8 m by 5 m) hides travel along it; a round one (8 m across), roll too."""
    around = np.linspace(0.0, 2 * np.pi, 721)
    outline = {
        "box": np.array([(-4.0, 0.0), (4.0, 0.0), (4.0, 5.0), (-4.0, 5.0), (-4.0, 0.0)]),
        "round": np.column_stack((4.0 * np.cos(around), 2.5 + 4.0 * np.sin(around))),
    }[section]
    return [sheet(np.array([np.insert(outline, 0, x, axis=1) for x in np.arange(-300.0, 701.0, 5.0)]))]


def lorries() -> list[Mesh]:
    """Three lorries around a vehicle that is at x = 0 in the box tunnel: ahead, behind and alongside."""
    places = [(14.0, -0.6), (-15.0, -0.3), (2.4, 2.75)]
    return [_box(np.array(centre), np.eye(2), np.array([LORRY, 2.3, 3.6])) for centre in places]


def yard(track: Array, rng: np.random.Generator) -> list[Mesh]:
    """Buildings at all angles, with sheds and posts between them, clear of the track."""
    kinds = [  # how many, how far from the track's middle, least and greatest size
        (45, 55.0, (6.0, 6.0, 4.0), (16.0, 16.0, 15.0)),
        (30, 30.0, (1.0, 1.0, 0.8), (4.0, 2.5, 2.5)),
        (30, 30.0, (0.2, 0.2, 3.0), (0.5, 0.5, 7.0)),
    ]
    blocks = [
        _block(track.mean(axis=0) + rng.uniform(-spread, spread, 2), rng.uniform(0, np.pi), size, track)
        for count, spread, least, greatest in kinds
        for size in rng.uniform(least, greatest, (count, 3))
    ]
    return plain() + [block for block in blocks if block is not None]


def street(track: Array, rng: np.random.Generator) -> list[Mesh]:
    """Houses, parked cars and lamp posts on both sides of the track, and for 80 m beyond its ends."""
    first, last = track[0] - track[1], track[-1] - track[-2]
    road = np.vstack(
        (track[0] + 80 * first / np.hypot(*first), track, track[-1] + 80 * last / np.hypot(*last))
    )
    along = np.concatenate(([0.0], np.cumsum(np.hypot(*np.diff(road, axis=0).T))))
    kinds = [  # least and greatest: gap to the next, distance of the front from the track, size
        ((1.0, 7.0), (8.0, 12.0), (8.0, 8.0, 5.0), (20.0, 14.0, 16.0)),
        ((1.0, 25.0), (3.2, 3.8), (3.8, 1.7, 1.3), (5.0, 1.9, 1.9)),
        ((15.0, 25.0), (6.0, 6.5), (0.2, 0.2, 5.0), (0.4, 0.4, 8.0)),
    ]
    blocks = []
    for side in (-1.0, 1.0):
        for gap, setback, least, greatest in kinds:
            s = rng.uniform(*gap)
            while s < along[-1] - 1.0:
                size = rng.uniform(least, greatest)
                here, ahead = np.column_stack([np.interp([s, s + 1.0], along, axis) for axis in road.T])
                dx, dy = ahead - here
                centre = here + side * (rng.uniform(*setback) + size[1] / 2) * np.array([-dy, dx])
                blocks.append(_block(centre, np.arctan2(dy, dx), size, track))
                s += size[0] + rng.uniform(*gap)
    return plain() + [block for block in blocks if block is not None]


def _block(centre: Array, heading: float, size: Array, track: Array) -> Mesh | None:
    """A box that stands on the ground; None if it would come within 2 m of the track."""
    axes = np.array([[np.cos(heading), np.sin(heading)], [-np.sin(heading), np.cos(heading)]])
    if (np.abs((track - centre) @ axes.T) < size[:2] / 2 + 2.0).all(axis=1).any():
        return None
    return _box(centre, axes, size)


def _box(centre: Array, axes: Array, size: Array) -> Mesh:
    outline = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]) * size[:2] / 2 @ axes
    foot_eaves_roof = [(1.0, 0.0), (1.0, size[2]), (0.0, size[2])]
    return sheet(np.array([np.insert(centre + k * outline, 2, z, axis=1) for k, z in foot_eaves_roof]))
