"""The one place where a profile fits the map, or the reason why there is none.

The grid's best places are refined over all the profile's errors. Of many wrong places, the best two fit about
equally well: with v degrees of freedom, the chance that their misfits are a factor r apart is r^(-v/2). A
match is accepted only if that chance is negligible, so the test rests neither on the map's stated noise nor
on the start.
"""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from trn_nav.geometry import Array
from trn_nav.pauses import give_way
from trn_nav.sensors.ground.footprints import Footprints
from trn_nav.sensors.profile.grid import ON_THE_MAP, Grid, Shape, best_places, plan
from trn_nav.sensors.profile.map_errors import KnownMap, significant

WORST_FACTOR = 25.0  # times its stated variance, that a map's errors may be
SHARP = 2.0  # posts: the largest level sigma of a footprint from which it is traced
_EVIDENCE = 20.0  # minus the logarithm of the chance that is negligible; v is only estimated
_CLOSE = 3.0  # a factor up to which a refused match is put down to the ground, and not to the map
_ITERATIONS = 8
_OUTLIER = 3.0  # sigmas
_ABSORBED = 8  # degrees of freedom that the place, height, tilt and drift take


class NoMatch(Enum):
    """A reason, as it is counted, and its cure."""

    OFF_MAP = (
        "off the map",
        "they end outside it, or over a hole. Check initial.position and the map's extent.",
    )
    TOO_WIDE = (
        "too wide a search",
        "the profile is too short for so uncertain a place and heading. "
        "Lower initial.position_sigma or initial.heading_sigma.",
    )
    FLAT = "too little relief", "the ground flown over is flat, or the same along some direction."
    MISFIT = (
        "the ranges do not fit the map",
        "they fit nowhere in the area searched. Check map.path, map.units and initial.position_sigma, or "
        "raise map.noise if the ground is much rougher than the map shows.",
    )
    AMBIGUOUS = "ambiguous match", "several places fit the profile flown. A longer one may tell them apart."

    def __init__(self, reason: str, advice: str) -> None:
        self.reason, self.advice = reason, advice


class Match(NamedTuple):
    errors: Array  # (k,) the shape's unit errors
    points: Array  # (n, 3) where they put the footprints
    inliers: Array  # (n,) bool
    factor: float  # the variance of the misses, over that which the map and the sensor state; at least 1
    tolerance: float  # m: places that are nearer than this are the same


class _Placing(NamedTuple):
    errors: Array  # (k,)
    points: Array  # (n, 3)
    misses: Array  # (n,) in m, cut back to the size of an outlier; NaN off the map
    inliers: Array  # (n,)
    factor: float
    information: Array  # (k, k)

    @property
    def size(self) -> int:
        return int(np.isfinite(self.misses).sum())

    @property
    def misfit(self) -> float:
        return max(float(np.nanmean(self.misses**2)), 1e-30)


def match(shape: Shape, feet: Footprints, known_map: KnownMap, post: float) -> Match | NoMatch:
    """`post` is the size of the smallest relief that counts."""
    if (grid := plan(shape, post)) is None:
        return NoMatch.TOO_WIDE
    if not (fits := _fits(shape, feet, known_map, grid)):
        return NoMatch.OFF_MAP
    best, level = fits[0], shape.moves[:, :2].mean(axis=0)
    if best.factor > WORST_FACTOR:
        return NoMatch.MISFIT
    sigma = math.sqrt(np.linalg.eigvalsh(level @ np.linalg.solve(best.information, level.T))[1])
    if sigma > SHARP * post:
        return NoMatch.FLAT if best.factor < _CLOSE else NoMatch.MISFIT
    tolerance = max(2.0 * post, 4.0 * sigma)
    rivals = [fit for fit in fits if np.hypot(*(fit.points - best.points)[:, :2].T).mean() > tolerance]

    def is_rivalled(others: list[_Placing]) -> bool:
        return any(_evidence(best, other, feet.beams) < _EVIDENCE for other in others)

    # An area may have few places, or one that is smoother than the rest and so suits any smooth profile.
    if is_rivalled(rivals) or is_rivalled(_fits(_inverted(shape), feet, known_map, grid)):
        return NoMatch.AMBIGUOUS if best.factor < _CLOSE else NoMatch.MISFIT
    return Match(best.errors, best.points, best.inliers, best.factor, tolerance)


def _fits(shape: Shape, feet: Footprints, known_map: KnownMap, grid: Grid) -> list[_Placing]:
    """At the grid's best places that are on the map, the best first."""
    stated = np.nan_to_num(known_map.touch(shape.points).noise)
    seeds = best_places(shape, grid, known_map.surface, feet.variances + np.median(stated) ** 2)
    fits = _refined(shape, feet, known_map, seeds) if len(seeds) else []
    return sorted((fit for fit in fits if fit.size >= ON_THE_MAP * len(stated)), key=lambda fit: fit.misfit)


def _inverted(shape: Shape) -> Shape:
    """With hills for hollows about its mean sphere: a profile that is as rough, and is surely not there."""
    level, heights = shape.points[:, :2] - shape.points[:, :2].mean(axis=0), shape.points[:, 2]
    terms = np.column_stack((np.ones(len(level)), level, np.sum(level**2, axis=1)))
    mean = terms @ np.linalg.lstsq(terms, heights, rcond=None)[0]
    return shape._replace(points=np.column_stack((shape.points[:, :2], 2.0 * mean - heights)))


def _refined(shape: Shape, feet: Footprints, known_map: KnownMap, errors: Array) -> list[_Placing]:
    """Gauss-Newton from each seed, with Huber's weights, and a factor on the noise that each fit sets."""
    size, factor = (len(errors), len(shape.points)), np.ones(len(errors))
    for iteration in range(_ITERATIONS + 1):
        give_way()
        points = shape.moved(errors)
        contact = known_map.touch(points.reshape(-1, 3))
        known = (np.isfinite(contact.distance) & np.isfinite(contact.normal).all(axis=1)).reshape(size)
        misses = np.where(known, contact.distance.reshape(size), 0.0)
        normals = significant(contact.normal, contact.slope).reshape(*size, 3)
        normals = np.where(known[..., None], normals, 0.0)
        facing = np.sum(normals * feet.directions, axis=2)
        variances = np.where(known, contact.noise.reshape(size) ** 2 + feet.variances * facing**2, 1.0)
        limits = np.full(size, np.inf)  # The first step finds the height, however far off it is.
        if iteration:
            squares = misses**2 / variances
            for _ in range(3):
                cut = np.minimum(squares, _OUTLIER**2 * factor[:, None]) if iteration > 1 else squares
                factor = np.maximum(cut.sum(axis=1) / np.maximum(known.sum(axis=1), 1), 1.0)
            limits = _OUTLIER * np.sqrt(factor[:, None] * variances)
        weights = known * np.minimum(limits / np.maximum(np.abs(misses), 1e-12), 1.0)
        weights /= factor[:, None] * variances
        jacobian = (normals.swapaxes(0, 1) @ shape.moves).swapaxes(0, 1)
        weighted = jacobian.swapaxes(1, 2) * weights[:, None]
        information = weighted @ jacobian + np.eye(errors.shape[1])
        if iteration < _ITERATIONS:
            pull = weighted @ misses[..., None] + errors[..., None]
            errors = errors - np.linalg.solve(information, pull)[..., 0]
    cut = np.where(known, np.clip(misses, -limits, limits), np.nan)
    inliers = known & (np.abs(misses) < limits)
    return [_Placing(*each) for each in zip(errors, points, cut, inliers, factor, information, strict=True)]


def _evidence(best: _Placing, rival: _Placing, beams: Array) -> float:
    """Minus the logarithm of the chance that one wrong place fits so much better than another."""
    independence = 0.5 * (_independence(best.misses, beams) + _independence(rival.misses, beams))
    freedom = independence * (min(best.size, rival.size) - _ABSORBED)
    return 0.5 * freedom * math.log(rival.misfit / best.misfit)


def _independence(misses: Array, beams: Array) -> float:
    """The degrees of freedom for each miss, given how alike successive ones of a beam are."""
    order = np.argsort(beams, kind="stable")
    misses, same = misses[order], np.diff(beams[order]) == 0
    alike = np.nansum((misses[1:] * misses[:-1])[same]) / max(np.nansum(misses[1:][same] ** 2), 1e-30)
    alike = min(max(alike, 0.0), 1.0)
    return float((1.0 - alike**2) / (1.0 + alike**2))
