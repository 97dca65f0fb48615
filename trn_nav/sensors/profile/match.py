"""The one place where a profile fits the map, or the reason why there is none.

The grid's best places are refined over all the profile's errors. Of many wrong places, the best two fit about
equally well: with v degrees of freedom, the chance that their misfits are a factor r apart is r^(-v/2). A
match is accepted only if that chance is negligible, so the test does not rest on the map's stated noise.
"""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from trn_nav.geometry import Array
from trn_nav.maps.surface import Surface
from trn_nav.sensors.ground.footprints import Footprints
from trn_nav.sensors.profile.grid import ON_THE_MAP, Shape, best_places, plan
from trn_nav.sensors.profile.map_errors import significant

WORST_FACTOR = 25.0  # times its stated variance, that a map's errors may be
SHARP = 2.0  # posts: the largest level sigma of a footprint from which it is traced
_EVIDENCE = 12.0  # minus the logarithm of the chance that is negligible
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


class _Fits(NamedTuple):
    """For each of m places."""

    errors: Array  # (m, k)
    points: Array  # (m, n, 3)
    misses: Array  # (m, n) in m, cut back to the size of an outlier; NaN off the map
    inliers: Array  # (m, n)
    factor: Array  # (m,)
    information: Array  # (m, k, k)


def match(shape: Shape, feet: Footprints, surface: Surface, post: float) -> Match | NoMatch:
    """`post` is the size of the smallest relief that counts."""
    if (grid := plan(shape, post)) is None:
        return NoMatch.TOO_WIDE
    noise = surface.touch(shape.points).noise
    stated = float(np.median(noise[np.isfinite(noise)])) if np.isfinite(noise).any() else 0.0
    seeds = best_places(shape, grid, surface, feet.variances + stated**2)
    if not len(seeds):
        return NoMatch.OFF_MAP
    fits = _refined(shape, feet, surface, seeds)
    counts = np.isfinite(fits.misses).sum(axis=1)
    squares = np.nansum(fits.misses**2, axis=1) / np.maximum(counts, 1)
    misfits = squares * np.exp(np.sum(fits.errors**2, axis=1) / np.maximum(counts, 1))  # with the prior
    misfits[counts < ON_THE_MAP * len(shape.points)] = np.inf
    if not np.isfinite(misfits[best := int(misfits.argmin())]):
        return NoMatch.OFF_MAP
    if fits.factor[best] > WORST_FACTOR:
        return NoMatch.MISFIT
    level = shape.moves[:, :2].mean(axis=0)
    sigma = math.sqrt(np.linalg.eigvalsh(level @ np.linalg.solve(fits.information[best], level.T))[1])
    if sigma > SHARP * post:
        return NoMatch.FLAT if fits.factor[best] < _OUTLIER else NoMatch.MISFIT
    tolerance = max(2.0 * post, 4.0 * sigma)
    apart = np.linalg.norm((fits.points - fits.points[best])[..., :2], axis=2).mean(axis=1)
    rivals = np.flatnonzero((apart > tolerance) & np.isfinite(misfits)).tolist()
    if any(_evidence(fits, misfits, [best, rival], feet.beams) < _EVIDENCE for rival in rivals):
        return NoMatch.AMBIGUOUS if fits.factor[best] < _OUTLIER else NoMatch.MISFIT
    return Match(fits.errors[best], fits.points[best], fits.inliers[best], fits.factor[best], tolerance)


def _refined(shape: Shape, feet: Footprints, surface: Surface, errors: Array) -> _Fits:
    """Gauss-Newton from each seed, with Huber's weights, and a factor on the noise that each fit sets."""
    size, factor = (len(errors), len(shape.points)), np.ones(len(errors))
    for iteration in range(_ITERATIONS + 1):
        points = shape.moved(errors)
        contact = surface.touch(points.reshape(-1, 3))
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
    return _Fits(errors, points, cut, known & (np.abs(misses) < limits), factor, information)


def _evidence(fits: _Fits, misfits: Array, pair: list[int], beams: Array) -> float:
    """Minus the logarithm of the chance that one wrong place fits so much better than another."""
    misses, (better, worse) = fits.misses[pair], np.maximum(misfits[pair], 1e-30)
    count = np.isfinite(misses).sum(axis=1).min() - _ABSORBED
    return float(
        0.5 * count * np.mean([_independence(each, beams) for each in misses]) * np.log(worse / better)
    )


def _independence(misses: Array, beams: Array) -> float:
    """The degrees of freedom for each miss, given how alike successive ones of a beam are."""
    order = np.argsort(beams, kind="stable")
    misses, same = misses[order], np.diff(beams[order]) == 0
    alike = np.nansum((misses[1:] * misses[:-1])[same]) / max(np.nansum(misses[1:][same] ** 2), 1e-30)
    alike = min(max(alike, 0.0), 1.0)
    return float((1.0 - alike**2) / (1.0 + alike**2))
