"""The profile against the map's heights, at every level offset and heading within four sigma.

All its other errors, such as height, tilt and drift, change the heights nearly linearly. They are
marginalised at each place, by their priors.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # Its slow parts are imported with the map.
from numpy.lib.stride_tricks import sliding_window_view

from trn_nav.geometry import Array
from trn_nav.maps.surface import Surface
from trn_nav.pauses import give_way

SIGMAS = 4.0
ON_THE_MAP = 0.5  # the least share of a profile, for a place to be judged
_MOST_OFFSETS, _FEWEST_OFFSETS = 80, 12  # to each side
_MOST_PLACES, _MOST_CELLS = 250_000, 250_000
_SEEDS = 16


class Shape(NamedTuple):
    """A profile of n footprints, as a function of k independent unit errors."""

    points: Array  # (n, 3)
    moves: Array  # (n, 3, k)
    turns: Array  # (3, k) its rotation as a whole
    pivot: Array  # (3,) about which that is

    def moved(self, errors: Array) -> Array:
        """(m, n, 3) for (m, k) errors. A turn is taken beyond the first order."""
        angles, arms = errors @ self.turns.T, self.points - self.pivot
        turned = arms @ scipy.spatial.transform.Rotation.from_rotvec(angles).as_matrix().swapaxes(1, 2)
        beyond = turned - arms - np.cross(angles[:, None], arms)
        return self.points + np.moveaxis(self.moves @ errors.T, 2, 0) + beyond


class Grid(NamedTuple):
    cell: float  # m
    reach: int  # cells to each side
    headings: Array  # rad
    by_place: Array  # (k, 3) the likeliest errors that give an offset east, north and in heading


def plan(shape: Shape, post: float) -> Grid | None:
    """Cells as small as the work allows. None if they would be too large for the profile."""
    place = np.vstack((shape.moves[:, :2].mean(axis=0), shape.turns[2]))
    covariance = place @ place.T
    half = SIGMAS * math.sqrt(np.linalg.eigvalsh(covariance[:2, :2])[1])
    swing, level = SIGMAS * math.sqrt(covariance[2, 2]), shape.points[:, :2]
    radius = math.sqrt(level.var(axis=0).sum())
    area = np.prod(np.ptp(level, axis=0) + 2.0 * half)
    cell = max(post, half / _MOST_OFFSETS, math.sqrt(area / _MOST_CELLS))
    while True:
        reach, turns = (
            max(math.ceil(half / cell), _FEWEST_OFFSETS),
            int(min(swing, np.pi) * radius / cell / 2),
        )
        if (2 * reach + 1) ** 2 * (2 * turns + 1) <= _MOST_PLACES:
            break
        cell *= 1.2
    if cell > max(radius / 4.0, post):
        return None
    by_place = np.zeros(place.T.shape)
    by_place[:, : 2 + bool(turns)] = np.linalg.pinv(place[: 2 + bool(turns)], 1e-9)
    return Grid(cell, reach, 2.0 * cell / radius * np.arange(-turns, turns + 1), by_place)


def best_places(shape: Shape, grid: Grid, surface: Surface, variances: Array) -> Array:
    """(m, k) the errors that put the profile at the best local minima of its misfit. None are off the map."""
    cell, reach, count = grid.cell, grid.reach, len(shape.points)
    turned = shape.moved(np.outer(grid.headings, grid.by_place[:, 2]))
    corner = turned[..., :2].min(axis=(0, 1)) - (reach + 1) * cell
    index = np.floor((turned[..., :2] - corner) / cell).astype(int)
    rows, columns = index.max(axis=(0, 1)) + reach + 2
    heights = surface.heights(corner, (int(rows), int(columns)), cell)
    slopes = np.reshape(np.gradient(heights, cell), (2, -1)).T
    if not len(slopes := slopes[np.isfinite(slopes).all(axis=1)]):
        return np.zeros((0, len(grid.by_place)))

    # The errors that the grid leaves free are linear by the mean slope, and noise by the relief.
    free = shape.moves - shape.moves @ grid.by_place @ np.linalg.pinv(grid.by_place)
    blur = np.sum(free[:, :2] ** 2, axis=(1, 2)) + cell**2 / (3.0 if len(turned) > 1 else 6.0)
    weights = 1.0 / np.sqrt(variances + blur * slopes.var(axis=0).mean())
    trend = slopes.mean(axis=0)
    axes, sizes, _ = np.linalg.svd(weights[:, None] * (free[:, 2] - trend @ free[:, :2]), full_matrices=False)
    absorbed = (axes * sizes / np.sqrt(1.0 + sizes**2))[:, sizes > 0.3].T

    offsets = cell * np.arange(-reach, reach + 1)
    rises = shape.moves[:, 2] @ grid.by_place[:, :2]  # of each footprint, with an offset east and north
    windows = sliding_window_view(heights, (len(offsets),) * 2)
    misfits, holed = np.empty((len(turned), len(offsets), len(offsets))), np.isnan(heights).any()
    for points, (i, j), misfit in zip(turned, index.swapaxes(1, 2), misfits, strict=True):
        centres = corner + cell * (np.column_stack((i, j)) + 0.5)
        levels = (points[:, 2] + (centres - points[:, :2]) @ trend)[:, None] + np.outer(rises[:, 1], offsets)
        for row, east in enumerate(offsets):
            give_way()
            misses = levels + east * rises[:, :1] - windows[i - reach, j - reach, row]
            share = np.ones(len(offsets))
            if holed:
                known = np.isfinite(misses)
                share = np.maximum(known.sum(axis=0), 1) / count
                misses = np.where(known, misses, np.nansum(misses, axis=0) / (share * count))
            misses *= weights[:, None]
            left = np.einsum("ij,ij->j", misses, misses) - np.sum((absorbed @ misses) ** 2, axis=0)
            misfit[row] = np.where(share >= ON_THE_MAP, left / share, np.inf)
    minima = np.argwhere((misfits == scipy.ndimage.minimum_filter(misfits, (3, 5, 5))) & np.isfinite(misfits))
    turn, east, north = minima[np.argsort(misfits[tuple(minima.T)], kind="stable")[:_SEEDS]].T
    return np.column_stack((offsets[east], offsets[north], grid.headings[turn])) @ grid.by_place.T
