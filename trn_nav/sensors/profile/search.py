"""From the profile flown to a lock: the filter's errors as the profile's, and the match as a measurement."""

from functools import partial
from typing import NamedTuple

import numpy as np

from trn_nav.filter.correction import correct
from trn_nav.filter.state import Estimate
from trn_nav.filter.update import Measurement, iterated_update
from trn_nav.filter.world import world_pose
from trn_nav.geometry import Array
from trn_nav.records import Update
from trn_nav.sensors.known_map.map_fix import SOURCE
from trn_nav.sensors.profile.grid import ON_THE_MAP, Shape
from trn_nav.sensors.profile.map_errors import WARP_LENGTH, KnownMap, in_map, significant
from trn_nav.sensors.profile.match import Match, NoMatch, match
from trn_nav.sensors.profile.trail import Flown, Trail, flown, telling

FEWEST_FOOTPRINTS = 32
_NEGLIGIBLE = 0.003  # of a post: an error that moves the footprints by less is left out of the search


class Candidate(NamedTuple):
    match: Match
    rows: Array  # the indices in the trail of the match's footprints
    stamps: Array  # theirs
    beams: Array
    error: Array  # of the state

    def confirms(self, earlier: "Candidate") -> bool:
        """Whether the footprints that two matches share are in the same place."""
        same = (self.stamps[:, None] == earlier.stamps) & (self.beams[:, None] == earlier.beams)
        now, then = np.nonzero(same)
        apart = np.linalg.norm((self.match.points[now] - earlier.match.points[then])[:, :2], axis=1)
        return bool(len(apart) and np.median(apart) < earlier.match.tolerance)


def _profile(trail: Trail, known_map: KnownMap, estimate: Estimate) -> Flown:
    """On the map. Its drift also holds the warp under each beam, which changes along the way."""
    profile = flown(trail, estimate)
    feet, spacings = in_map(profile.feet, known_map, estimate)
    spacings = np.where(np.isfinite(spacings), spacings, known_map.surface.spacing)
    warps = []
    for beam in np.unique(feet.beams):
        own = feet.beams == beam
        posts = np.linalg.norm((feet.points - feet.points[own][-1])[:, :2], axis=1) / spacings
        way, change = posts / max(posts[own].max(), 1.0), min(2.0 * posts[own].max() / WARP_LENGTH, 2.0)
        warps += [own, own * change**0.5 * way, own * change**0.5 * 0.5 * np.sin(np.pi * way)]
    drift = np.zeros((len(spacings), 3, len(warps)))
    drift[:, 2] = known_map.warp(spacings)[:, None] * np.transpose(warps)
    return Flown(feet, profile.stamps, np.concatenate((profile.drift, drift), axis=2))


def search(trail: Trail, known_map: KnownMap, estimate: Estimate, post: float) -> Candidate | NoMatch | None:
    """None while the profile is too short."""
    profile = _profile(trail, known_map, estimate)
    if len(rows := np.flatnonzero(telling(profile.feet, post))) < FEWEST_FOOTPRINTS:
        return None
    mapped = np.isfinite(known_map.spacings(profile.feet.points[rows]))
    if mapped.sum() >= FEWEST_FOOTPRINTS:  # The way onto a map must not outweigh the way over it.
        rows, mapped = rows[mapped], mapped[mapped]
    profile, root = profile.only(rows), _root(estimate.covariance)
    moves = np.concatenate((profile.feet.jacobian @ root, profile.drift), axis=2)
    _, sizes, axes = np.linalg.svd(moves.reshape(3 * len(rows), -1), full_matrices=False)
    axes = axes[(sizes > _NEGLIGIBLE * post * len(rows) ** 0.5) | (sizes == sizes[0])].T
    by_errors = root @ axes[: estimate.size]
    pose, by_state = world_pose(estimate, estimate.body)
    shape = Shape(profile.feet.points, moves @ axes, by_state[3:] @ by_errors, pose.p)
    result = match(shape, profile.feet, known_map, post)
    if isinstance(result, NoMatch):
        return result if mapped.mean() >= ON_THE_MAP else NoMatch.OFF_MAP
    return Candidate(result, rows, profile.stamps, profile.feet.beams, by_errors @ result.errors)


def lock(found: Candidate, trail: Trail, known_map: KnownMap, estimate: Estimate) -> tuple[Estimate, Update]:
    """Fuse the whole profile, linearised first at its match. That has been judged, so the gate is open."""
    rows = found.rows[found.match.inliers]
    measure = partial(
        _measure, trail, known_map, rows, found.match.points[found.match.inliers], found.match.factor
    )

    def model(trial: Estimate) -> Measurement:
        if trial is not estimate:
            return measure(trial)
        there, transport = correct(estimate, found.error)
        at_match = measure(there)
        jacobian = at_match.jacobian @ transport
        return Measurement(at_match.residual + jacobian @ found.error, jacobian, at_match.noise)

    return iterated_update(estimate, model, SOURCE, 0.0)


def _measure(
    trail: Trail, known_map: KnownMap, rows: Array, matched: Array, factor: float, estimate: Estimate
) -> Measurement:
    """From the map's tangent planes at the places that were `matched`."""
    feet, _, drift = _profile(trail, known_map, estimate).only(rows)
    contact = known_map.touch(matched)
    normals = significant(contact.normal, contact.slope)
    distance = contact.distance + np.sum(normals * (feet.points - matched), axis=1)
    white = contact.noise**2 + feet.variances * np.sum(normals * feet.directions, axis=1) ** 2
    lasting = np.einsum("nj,njk->nk", normals, drift)
    # Neighbouring footprints share posts, and so count as half.
    noise = np.diag(2.0 * factor * white) + lasting @ lasting.T
    return Measurement(-distance, np.einsum("nj,njs->ns", normals, feet.jacobian), noise)


def _root(covariance: Array) -> Array:
    """By way of the correlations, since kilometres stand beside microradians."""
    sigmas = np.sqrt(np.maximum(covariance.diagonal(), 1e-30))
    values, axes = np.linalg.eigh(covariance / np.outer(sigmas, sigmas))
    return sigmas[:, None] * axes * np.sqrt(np.maximum(values, 0.0))
