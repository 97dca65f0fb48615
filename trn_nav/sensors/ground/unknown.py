"""Ranges over ground of which there is no map. They correct the height and the rate of climb, and no more.

The rows of the measurement are the footprints' heights, in metres. Each is gated by itself.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from trn_nav.filter.innovations import agreeing
from trn_nav.filter.recovery import Blame, Dispute, Patience, recover
from trn_nav.filter.state import ATTITUDE, VELOCITY, Estimate
from trn_nav.filter.update import OUTSIDE_GATE, Measurement, gate_limit, update
from trn_nav.filter.world import world_from_node
from trn_nav.geometry import Array
from trn_nav.parameters import Parameters
from trn_nav.records import Update
from trn_nav.sensors.ground.datum import above_datum, curvature_of, level_axes
from trn_nav.sensors.ground.footprints import Footprints
from trn_nav.sensors.ground.relief import (
    FootprintTrail,
    Reckoning,
    Stride,
    Terrain,
    advanced,
    anchored,
    height_row,
    learnt,
    reckoned,
)

STEP = "step in the ground"

_PATIENCE = Patience(misses=2, references=2)
_PLAY = 3.0  # sigmas of a range
_MOST_SURPRISE = 9.0  # of the roughness squared, that a rejected range counts for
_NEARER = 0.7  # of its last sigma, at which the guess of the ground's height is taken up again
_EXACT = 1e-18  # a variance


@dataclass(frozen=True, slots=True, eq=False)
class GroundNote:
    """What one sensor remembers of the ground."""

    roughness: float  # the RMS of its footprints' own slopes
    trails: dict[str, FootprintTrail] = field(default_factory=dict)  # by the names of their blocks
    guessed: float = np.inf  # the sigma with which the guess of the height has been taken
    reckoning: Reckoning | None = None


class Soundings(NamedTuple):
    """The ground's height by each footprint."""

    names: list[str]  # of their blocks
    heights: Array
    jacobian: Array
    variances: Array


def over_unknown(
    source: str,
    feet: Footprints,
    terrain: Terrain,
    config: Parameters,
    estimate: Estimate,
    alone: bool = True,
) -> tuple[Estimate, list[Any]]:
    """Fuse footprints that each have a beam's number. Only if `alone` may they overrule the filter."""
    key, curvature = f"{source} ground", curvature_of(estimate, config)
    note = estimate.notes.get(key) or GroundNote(terrain.slope_sigma)
    names, (heights, ups) = [f"{key} {beam}" for beam in feet.beams], above_datum(feet.points, curvature)
    dips, level = -(ups * feet.directions).sum(axis=1), level_axes(ups[0])
    across = np.sqrt((1.0 - dips**2).clip(0.0))
    # A tilt error shortens the height by its square, which matters from high up while the tilt is unknown.
    bend = feet.ranges * (estimate.covariance[3, 3] + estimate.covariance[4, 4]) * (across > 1e-6)
    noise = feet.variances * (dips + note.roughness * across) ** 2 + bend**2

    reckoning = reckoned(estimate, note.reckoning)
    strides = dict(zip(names, _strides(estimate, feet, across, level, reckoning.slip), strict=True))
    prior, trails = advanced(estimate, note.trails, strides, reckoning.place, terrain, note.roughness)
    seen = Soundings(names, heights, _widened((ups[:, None] @ feet.jacobian)[:, 0], prior), noise)
    spared = _spared(prior, level) if terrain.slope_sigma else None
    estimate, result, misses = _on_known(prior, source, seen, trails, terrain, config.filter.gate, spared)
    heights = heights + _lift(prior, estimate, curvature)

    roughness = note.roughness
    if misses:
        squares = [_mean_square(estimate, name, trails[name], roughness, misses[name]) for name in misses]
        roughness = learnt(roughness, np.array(squares), np.array([trails[n].moved for n in misses]), terrain)
    records: list[Any] = [result]
    verdicts = {name: _judged(trails[name], miss, estimate.stamp) for name, miss in misses.items()}
    blamed = [name for name, (_, blame) in verdicts.items() if blame is Blame.FILTER]
    if alone and 2 * len(blamed) > len(misses):
        up, since = ups[0] @ world_from_node(estimate).R, trails[blamed[0]].dispute.agreed
        shift = np.median([misses[name] for name in blamed]) * up
        estimate, inflation = recover(estimate, source, since, shift, axes=abs(up))
        records.append(inflation)
    for k, name in enumerate(names):
        dispute, blame = verdicts.get(name, (Dispute(estimate.stamp), Blame.REFERENCE))
        if blame is Blame.OUTLIER:
            trails[name] = replace(trails[name], dispute=dispute)
            continue
        by_state = _widened(seen.jacobian, estimate)[k]
        estimate = anchored(estimate, name, heights[k], by_state, noise[k], roughness)
        place, step = strides[name].place, misses.get(name, 0.0)
        trails[name] = FootprintTrail(estimate.stamp, place, np.zeros(2), 0.0, dispute, step=step)
        if step and not result.fused:
            records[0] = replace(result, reason=STEP)
    note = replace(note, roughness=roughness, trails=trails, reckoning=reckoning)
    if terrain.height is not None:
        estimate, note = _with_guess(estimate, note, names, feet, terrain, level, config.filter.gate)
    return estimate.noted(key, note), records


def _on_known(
    estimate: Estimate,
    source: str,
    seen: Soundings,
    trails: dict[str, FootprintTrail],
    terrain: Terrain,
    chance: float,
    spared: Array | None,
) -> tuple[Estimate, Update, dict[str, float]]:
    """Fuse the footprints that have a trail and agree with it. Each one's miss is 0 if it was fused."""
    rows = [k for k, name in enumerate(seen.names) if name in trails]
    if not (names := [seen.names[k] for k in rows]):
        return estimate, Update.bare(estimate.stamp, source), {}
    ground, by_ground = zip(*(height_row(estimate, n, trails[n], terrain) for n in names), strict=True)
    misses, H = np.array(ground) - seen.heights[rows], seen.jacobian[rows] - np.array(by_ground)
    noise = seen.variances[rows]
    spread = H @ estimate.covariance @ H.T + np.diag(noise)
    # A miss that repeats is a step, and must not slip through the gate that has widened since.
    kept = np.array([trails[n].dispute.rejected(misses[k : k + 1]).alike < 2 for k, n in enumerate(names)])
    kept[kept] = agreeing(misses[kept], spread[np.ix_(kept, kept)], chance)
    if kept.any():
        measurement = Measurement(misses[kept], H[kept], np.diag(noise[kept]))
        estimate, result = update(estimate, measurement, source, chance, spared)
    else:
        nis, limit = float(misses @ np.linalg.solve(spread, misses)), gate_limit(len(rows), chance)
        result = Update(estimate.stamp, source, misses, spread.diagonal(), nis, limit, False, OUTSIDE_GATE)
    return estimate, result, dict(zip(names, np.where(kept & result.fused, 0.0, misses), strict=True))


def _judged(trail: FootprintTrail, miss: float, stamp: int) -> tuple[Dispute, Blame]:
    """A footprint's dispute after this reading, and who is wrong. An outlier's trail goes on, as a hit's."""
    if not miss:
        return trail.dispute.fused(stamp), Blame.OUTLIER
    dispute = trail.dispute.rejected(np.array([miss]))
    if dispute.blame(_PATIENCE) is Blame.OUTLIER:
        return dispute, Blame.OUTLIER
    if miss * trail.step < 0.0:  # Ground goes up and down, and a wrong climb only one way.
        dispute = replace(dispute, failures=0)
    return dispute.renewed(stamp), dispute.blame(_PATIENCE)


def _widened(jacobian: Array, estimate: Estimate) -> Array:
    """With columns for the blocks that have been added since."""
    return np.hstack((jacobian, np.zeros((len(jacobian), estimate.size - jacobian.shape[1]))))


def _lift(before: Estimate, after: Estimate, curvature: float) -> float:
    places = np.array([world_from_node(each).apply(each.pose.p) for each in (before, after)])
    return float(np.diff(above_datum(places, curvature)[0])[0])


def _strides(estimate: Estimate, feet: Footprints, across: Array, level: Array, slip: Array) -> list[Stride]:
    from_node, odom = level @ world_from_node(estimate).R, estimate.odom
    speed = float(np.linalg.norm(from_node @ estimate.velocity))
    sigma = abs(float((from_node @ estimate.covariance[VELOCITY, VELOCITY] @ from_node.T).trace())) ** 0.5
    columns = (feet.points - odom.p) @ odom.R - slip, _PLAY * np.sqrt(feet.variances) * across, feet.ranges
    return [
        Stride(place, level @ odom.R, play, far, speed, sigma, from_node)
        for place, play, far in zip(*columns, strict=True)
    ]


def _spared(estimate: Estimate, level: Array) -> Array:
    """Attitude and the velocity over the ground. A slope can pass for either, so ranges leave them alone."""
    rows = np.vstack(
        (estimate.select(ATTITUDE), level @ world_from_node(estimate).R @ estimate.select(VELOCITY))
    )
    values, vectors = np.linalg.eigh(rows @ estimate.covariance @ rows.T)
    return vectors[:, values > _EXACT + 1e-14 * values[-1]].T @ rows


def _mean_square(
    estimate: Estimate, name: str, trail: FootprintTrail, roughness: float, miss: float
) -> float:
    """Of a footprint's own slope. `miss` is that of a range which was rejected."""
    at = estimate.span(name).start + 1
    unexplained = min((miss / max(trail.distance, 1e-9)) ** 2, _MOST_SURPRISE * roughness**2)
    return float(estimate.constants(name)[1] ** 2 + estimate.covariance[at, at] + unexplained)


def _with_guess(
    estimate: Estimate,
    note: GroundNote,
    names: list[str],
    feet: Footprints,
    terrain: Terrain,
    level: Array,
    chance: float,
) -> tuple[Estimate, GroundNote]:
    """The guess holds at the origin, so it is worth more as that nears. Only what it has gained is fused."""
    by_place = _widened(feet.jacobian[0, :2], estimate)
    away = (feet.points[:, :2] ** 2).sum(axis=1).mean() + (
        by_place @ estimate.covariance @ by_place.T
    ).trace()
    sigma = float(np.sqrt(terrain.height_sigma**2 + (terrain.slope_sigma**2 + note.roughness**2) * away))
    if sigma > _NEARER * note.guessed:
        return estimate, note
    heights, rows = zip(
        *(height_row(estimate, name, note.trails[name], terrain) for name in names), strict=True
    )
    noise = np.array([[1.0 / (sigma**-2 - note.guessed**-2)]])
    guess = Measurement(terrain.height - np.mean(heights, keepdims=True), np.mean(rows, axis=0)[None], noise)
    return update(estimate, guess, "", chance, _spared(estimate, level))[0], replace(note, guessed=sigma)
