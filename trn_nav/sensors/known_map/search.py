"""Acquisition: try every shift at once by FFT, for each of a set of turns.

The likeliest places in the prior are refined, and one is accepted only if it has no rival.
"""

import math
from collections.abc import Iterator
from itertools import product
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import distance_transform_edt, minimum_filter
from scipy.spatial.transform import Rotation

from trn_nav.geometry import Array, Pose
from trn_nav.maps.surface import Surface, mean_heights
from trn_nav.sensors.known_map.fitting import Fault, ScanView, SurfaceFit, fit
from trn_nav.sensors.known_map.uncertainty import errors_of, worst_fit
from trn_nav.sensors.lidar.registration.icp import spread_out

SIGMAS = 4.0  # how far out the prior is searched
_PEAKS = 12  # kept of each turn
_RELIEF_BUDGET, _VOLUME_BUDGET = 3e6, 4e7  # cells times turns: each takes about a second
_MOST_VOXELS = 4e6
_LEAST_OVERLAP = 0.5
_CANDIDATES, _POINTS = 10, 600
_PLANE_SHOWS = 3  # directions: height and tilt
_MARGIN, _RATIO = 0.12, 1.5  # by both of which a rival's cost must exceed the best one's


class Guess(NamedTuple):
    cost: float  # comparable only within one search
    pose: Pose  # T_world_view
    cell: float  # m, about how far off it may be


def by_relief(surface: Surface, view: ScanView, covariance: Array) -> list[Guess] | None:
    """Compare heights over x, y and heading. None if the prior is too wide for that.

    The best plane is taken out of each difference, so an error of height or of tilt costs nothing.
    """
    reach = float(np.linalg.norm(view.points[:, :2], axis=1).max())
    low, high = (corner[:2] for corner in _box(surface, view, covariance, reach))
    if (high <= low).any():
        return []
    for cell in np.maximum(view.radius / np.array([20.0, 14.0, 10.0, 7.0, 5.0]), surface.spacing):
        turns = _turns(np.diag([0.0, 0.0, covariance[5, 5]]), 1.5 * cell / view.radius)
        shape = np.ceil((high - low) / cell).astype(int)
        half = math.ceil(reach / cell)
        if (shape + 2 * half).prod() * len(turns) <= _RELIEF_BUDGET:
            break
    else:
        return None
    heights = surface.heights(low - half * cell, (shape[0] + 2 * half, shape[1] + 2 * half), cell)
    known = np.isfinite(heights)
    if not known.any():
        return []
    level = heights[known].mean()
    relief = np.where(known, heights - level, 0.0)
    correlator = _Correlator([known, relief, relief**2], shape)
    guesses = []
    for R in turns:
        image = mean_heights(view.points @ R.T, np.full(2, -half * cell), (2 * half, 2 * half), cell)
        cost, rise = _unexplained(correlator, image)
        for peak in _peaks(cost):
            place = np.array([*(low + cell * np.array(peak)), level + rise[peak]])
            guesses.append(Guess(cost[peak], Pose(R, place), cell))
    return guesses


def by_volume(surface: Surface, samples: Array, view: ScanView, covariance: Array) -> list[Guess] | None:
    """Count the points that come near the surface, over all six axes. None if the prior is too wide."""
    points = spread_out(view.points, 2000)
    reach = float(np.quantile(np.linalg.norm(points, axis=1), 0.95))
    points = points[np.linalg.norm(points, axis=1) <= reach]
    low, high = _box(surface, view, covariance, 0.5 * view.radius)
    if (high <= low).any():
        return []
    for cell in view.radius / np.array([16.0, 11.0, 8.0, 5.5, 4.0, 3.0]):
        shape, half = np.ceil((high - low) / cell).astype(int), math.ceil(reach / cell) + 1
        voxels = (shape + 2.0 * half).prod()
        if voxels <= _MOST_VOXELS:
            turns = _turns(covariance[3:, 3:], 1.5 * cell / view.radius)
            if voxels * len(turns) <= _VOLUME_BUDGET:
                break
    else:
        return None
    empty = _occupied(samples - low, half, shape + 2 * half, cell) == 0.0
    if empty.all():
        return []
    correlator = _Correlator([np.exp(-0.5 * distance_transform_edt(empty) ** 2).astype(np.float32)], shape)
    guesses = []
    for R in turns:
        occupied = _occupied(points @ R.T, half, np.full(3, 2 * half), cell)
        cost = -correlator.of(0, correlator.spectrum(occupied / occupied.sum()))
        guesses += [Guess(cost[peak], Pose(R, low + cell * np.array(peak)), cell) for peak in _peaks(cost)]
    return guesses


class _Correlator:
    """Sums of a template times each of some layers, at each of `shape` shifts."""

    def __init__(self, layers: list[Array], shape: Array) -> None:
        self._size = [fft.next_fast_len(size, real=True) for size in layers[0].shape]
        self._layers = [fft.rfftn(layer, self._size) for layer in layers]
        self._shifts = tuple(slice(size) for size in shape)

    def spectrum(self, template: Array) -> Array:
        return fft.rfftn(template, self._size).conj()

    def of(self, layer: int, spectrum: Array) -> Array:
        return fft.irfftn(self._layers[layer] * spectrum, self._size)[self._shifts]


def _unexplained(correlator: _Correlator, image: Array) -> tuple[Array, Array]:
    """At each shift, the variance of map less image about its best plane, and its mean. Holes are skipped."""
    mask = np.isfinite(image)
    z, (x, y) = np.where(mask, image, 0.0), (np.indices(image.shape) - len(image) / 2) * mask
    ones, by_x, by_y, by_z = (correlator.spectrum(template) for template in (mask, x, y, z))
    count = np.maximum(correlator.of(0, ones), 1.0)

    def mean(layer: int, spectrum: Array) -> Array:
        return correlator.of(layer, spectrum) / count

    def moment(template: Array) -> Array:
        return mean(0, correlator.spectrum(template))

    mx, my, d = mean(0, by_x), mean(0, by_y), mean(1, ones) - mean(0, by_z)
    xx, xy, yy = moment(x * x) - mx * mx + 0.1, moment(x * y) - mx * my, moment(y * y) - my * my + 0.1
    dx, dy = mean(1, by_x) - moment(x * z) - d * mx, mean(1, by_y) - moment(y * z) - d * my
    dd = mean(2, ones) - 2.0 * mean(1, by_z) + moment(z * z) - d * d
    variance = dd - (yy * dx * dx - 2.0 * xy * dx * dy + xx * dy * dy) / (xx * yy - xy * xy)
    return np.where(count >= _LEAST_OVERLAP * mask.sum(), variance, np.inf), d


def _box(surface: Surface, view: ScanView, covariance: Array, slack: float) -> tuple[Array, Array]:
    """The corners of where the view's origin may be: within the prior, and within `slack` of the map."""
    half = SIGMAS * np.sqrt(covariance.diagonal()[:3]) + 0.2 * view.radius
    low, high = surface.bounds
    return np.maximum(view.pose.p - half, low - slack), np.minimum(view.pose.p + half, high + slack)


def _turns(covariance: Array, step: float) -> Array:
    """Rotation matrices about `step` apart that cover an attitude's covariance."""
    variances, axes = np.linalg.eigh(covariance)
    limits = np.minimum(SIGMAS * np.sqrt(np.abs(variances)), math.pi)
    grid = np.array(
        list(product(*(range(-count, count + 1) for count in np.round(limits / step).astype(int))))
    )
    vectors = step * grid[np.linalg.norm(step * grid / (limits + 0.5 * step), axis=1) <= 1.0]
    return Rotation.from_rotvec(vectors @ axes.T).as_matrix()


def _occupied(points: Array, half: int, shape: Array, cell: float) -> Array:
    index = np.floor(points / cell).astype(np.int64) + half
    voxels = np.zeros(shape, dtype=np.float32)
    voxels[tuple(index[((index >= 0) & (index < shape)).all(axis=1)].T)] = 1.0
    return voxels


def _peaks(cost: Array) -> Iterator[tuple[int, ...]]:
    """The lowest local minima."""
    minima = np.flatnonzero((cost == minimum_filter(cost, 5)) & np.isfinite(cost))
    return zip(*np.unravel_index(minima[np.argsort(cost.flat[minima])[:_PEAKS]], cost.shape), strict=True)


def basin(surface: Surface, view: ScanView) -> float:
    """The uncertainty, at one sigma, from which ICP alone finds the right fit."""
    return max(0.05 * view.radius, 0.5 * surface.spacing)


def search(surface: Surface, view: ScanView, covariance: Array, sigma: float = 0.0) -> SurfaceFit | Fault:
    """The one place within this covariance of the prediction where the view fits. `sigma` is the map's."""
    samples = surface.samples()
    searches = [by_relief(surface, view, covariance)] if surface.ground else []
    if samples is not None:
        searches.append(by_volume(surface, samples, view, covariance))
    if all(guesses is None for guesses in searches):
        return Fault.TOO_WIDE
    guesses = [guess for found in searches for guess in _distinct(found or [], view)]
    fits = [found for guess in guesses if (found := fit(surface, view, guess.pose, guess.cell, _POINTS))]
    if not fits:
        return Fault.OFF_MAP
    closest = min(fits, key=attrgetter("error"))
    width = 3.0 * min(max(closest.error, 0.5), worst_fit(closest, view, surface, sigma))
    best, near = min(fits, key=lambda found: _cost(found, width)), basin(surface, view)
    if best.error > worst_fit(best, view, surface, sigma):
        return Fault.MISFIT if any(len(found.evidence.root) > _PLANE_SHOWS for found in fits) else Fault.FLAT
    if view.point_sigma(errors_of(best, view, surface.spacing).narrowed(covariance)) > near:
        return Fault.FLAT
    limit = max(_cost(best, width) + _MARGIN, _RATIO * _cost(best, width))
    if any(
        _cost(other, width) < limit and view.moved(other.pose.minus(best.pose)) > 2 * near for other in fits
    ):
        return Fault.AMBIGUOUS
    return best


def _distinct(guesses: list[Guess], view: ScanView) -> list[Guess]:
    kept: list[Guess] = []
    for guess in sorted(guesses, key=attrgetter("cost")):
        if all(view.moved(guess.pose.minus(other.pose)) > 2.5 * guess.cell for other in kept):
            kept.append(guess)
        if len(kept) == _CANDIDATES:
            break
    return kept


def _cost(found: SurfaceFit, width: float) -> float:
    """About the share of points that miss by `width` sigmas. One that is off the map counts as half."""
    missing = float(np.mean(np.minimum(found.misses / width, 1.0) ** 2))
    return found.cover * missing + 0.5 * (1.0 - found.cover)
