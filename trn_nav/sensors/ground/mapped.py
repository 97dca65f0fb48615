"""A map's claim on ranges. Those that it leaves are taken to end on unknown ground.

A footprint whose place is known to a post or two is traced against the map. The others are gathered into a
profile, which is searched for, and locks once two searches in a row have found it in the same place.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from trn_nav.errors import InputError
from trn_nav.filter.alignment import is_unknown
from trn_nav.filter.innovations import agreeing
from trn_nav.filter.recovery import Blame, Dispute, Patience, recover_place
from trn_nav.filter.state import Estimate
from trn_nav.filter.update import OUTSIDE_GATE, Measurement, update
from trn_nav.filter.world import keep_odom_smooth, world_pose
from trn_nav.geometry import Array, Pose
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, Consulted, Notice, Update
from trn_nav.sensors.ground.footprints import Footprints, Sight
from trn_nav.sensors.known_map.map_fix import SOURCE
from trn_nav.sensors.profile.grid import SIGMAS
from trn_nav.sensors.profile.map_errors import KnownMap, in_map, resolution, with_errors, with_warp_here
from trn_nav.sensors.profile.match import SHARP, WORST_FACTOR, NoMatch
from trn_nav.sensors.profile.search import FEWEST_FOOTPRINTS, Candidate, lock, search
from trn_nav.sensors.profile.trace import Traces, measure, trace, with_relief
from trn_nav.sensors.profile.trail import Trail, extended

UNCONFIRMED, DAMAGED = "found by search", "the map is damaged"
_PROBATION, _PROBATION_IF_LOST = 5, 30  # records in a row that must fit, where no search has placed them
_PATIENCE = Patience(10, alike=False)
_STILL_SHARP = 1.5 * SHARP  # once locked
_LOST = 25.0  # posts: the sigma of the search after the ranges have stopped fitting
_GROWTH = 0.3  # the share of a profile that is new at each search
_PAUSE, _LONGEST_PAUSE = SECOND // 4, 4 * SECOND  # between searches: longer by the first for each failure
_FAILURES_TO_WARN = 6
_ADAPTATION, _WORST_ROW = 0.02, 9.0  # of the factor on the map's variance, in a record; a row's largest NIS


class MapOnDemand:
    """A model's `load`. The map is opened at the first range, since most runs that have one have none."""

    def __init__(self, config: Parameters) -> None:
        self._config = config

    @cached_property
    def known_map(self) -> KnownMap | None:
        if not self._config.map.path or self._config.rendezvous.altitude:
            return None
        from trn_nav.maps.loading import map_of

        surface, sigma = map_of(self._config), self._config.map.sigma
        return KnownMap(surface, surface.sigma if sigma is None else sigma)


@dataclass(frozen=True, slots=True, eq=False)
class Lock:
    """How one sensor stands with the map."""

    dispute: Dispute
    held: bool = False
    lost: bool = False  # whether ranges have stopped fitting where the filter is sure of its place
    factor: float = 1.0  # on the map's stated variance
    places: dict[int, Array] = field(default_factory=dict)  # of each beam's relief
    spacing: float = 0.0  # of the finest posts that were last traced
    trail: Trail = field(default_factory=Trail)
    searched: tuple[int, int] = (0, 0)  # the stamp of the last search, and the footprints added by then
    failures: int = 0
    found: Candidate | None = None  # by the last search


def on_map(
    source: str, sight: Sight, config: Parameters, estimate: Estimate
) -> tuple[Estimate, Array | None, list[Any]]:
    """The estimate after the map's ranges, a mask of those (None with no map), and the records left."""
    loaded = estimate.notes.get(source)
    if not isinstance(loaded, MapOnDemand) or (known_map := loaded.known_map) is None:
        return estimate, None, []
    if any(is_unknown(estimate, what) for what in ("position", "height", "heading")):
        return estimate, None, []
    stamp, taken = estimate.stamp, None
    try:
        prepared = with_errors(estimate, known_map)
        estimate, taken, records = _claim(source, sight, known_map, config.filter.gate, prepared)
    except InputError as error:  # A window of the file is damaged: the rest of it may not be.
        records = [Update.bare(stamp, SOURCE, DAMAGED), Notice(stamp, "map damaged", str(error))]
    return (
        estimate,
        taken,
        records + [Consulted(stamp, SOURCE) for each in records if isinstance(each, Update)],
    )


def _claim(
    source: str, sight: Sight, known_map: KnownMap, chance: float, estimate: Estimate
) -> tuple[Estimate, Array, list[Any]]:
    name = f"{source} lock"
    state: Lock = estimate.notes.get(name) or Lock(Dispute(estimate.stamp))
    if state.held and state.spacing:
        estimate = with_warp_here(estimate, state.spacing)
    seen = sight(estimate)
    feet, spacings = in_map(seen, known_map, estimate)
    traces = trace(feet, spacings, known_map, estimate, _STILL_SHARP if state.held else SHARP)
    taken = np.isfinite(traces.distance)
    records: list[Any] = []
    if taken.any():
        estimate, state, records = _follow(
            source, feet.only(taken), traces.only(taken), known_map, chance, state, estimate
        )
    # What is left to search for: all while lost, or else what is too uncertain to trace.
    sought = state.lost | ((traces.blur > SHARP) & ~taken)
    taken &= state.held
    mapped = np.isfinite(spacings)
    sought &= mapped if taken.any() else known_map.reaches(feet.points, SIGMAS * traces.sigma)
    if not sought.any():
        if state.trail.stations and taken.all():
            state = replace(state, trail=Trail(), searched=(0, 0), failures=0, found=None)
        if not mapped.any():
            records.append(Update.bare(estimate.stamp, SOURCE, NoMatch.OFF_MAP.reason))
        return estimate.noted(name, state), taken, records

    known = spacings[sought & mapped]
    spacing = np.median(known) if len(known) else known_map.surface.spacing
    post = float(resolution(np.array(spacing), np.median(feet.ranges[sought])))
    imu = world_pose(estimate, Pose.identity())[0]
    arms = imu.inverse().apply((sight(estimate) if records else seen).points)
    trail, estimate = extended(state.trail, estimate, f"{source} station", sight, arms, sought, post)
    if trail is not state.trail:
        estimate, state, searched = _search(source, known_map, post, replace(state, trail=trail), estimate)
        records += searched
        if any(isinstance(record, Update) and record.fused for record in searched):
            taken |= sought
    return estimate.noted(name, state), taken, records


def _follow(
    source: str,
    feet: Footprints,
    traces: Traces,
    known_map: KnownMap,
    chance: float,
    state: Lock,
    estimate: Estimate,
) -> tuple[Estimate, Lock, list[Any]]:
    """Fuse the ranges that fit, if most do and the lock is held. It moves odom, and not the body in it."""
    stamp = estimate.stamp
    estimate, places, renewed = with_relief(estimate, source, feet, traces, state.places)
    rows = measure(estimate, source, feet, traces, known_map, state.factor, renewed)
    spread = rows.jacobian @ estimate.covariance @ rows.jacobian.T + rows.noise
    kept = agreeing(rows.residual, spread, chance)
    surprise = np.minimum(rows.residual**2 / spread.diagonal(), _WORST_ROW).mean()
    factor = float(np.clip(state.factor * (1.0 + _ADAPTATION * (surprise - 1.0)), 1.0, WORST_FACTOR))
    factor = factor if state.held else state.factor
    state = replace(state, places=places, spacing=float(traces.spacing.min()), factor=factor)
    if 2 * kept.sum() <= len(kept):
        dispute = replace(state.dispute.rejected(rows.residual), support=0)
        records = [Update.bare(stamp, SOURCE, OUTSIDE_GATE)] if state.held else []
        if dispute.blame(_PATIENCE) is Blame.FILTER:
            state = replace(state, held=False, lost=True, factor=1.0)
        return estimate, replace(state, dispute=dispute), records
    state = replace(state, dispute=state.dispute.fused(stamp))
    if not state.held and state.dispute.support < (_PROBATION_IF_LOST if state.lost else _PROBATION):
        return estimate, state, []
    rows = Measurement(rows.residual[kept], rows.jacobian[kept], rows.noise[np.ix_(kept, kept)])
    after, result = update(estimate, rows, SOURCE, chance)
    return keep_odom_smooth(estimate, after), replace(state, held=True, lost=False), [result]


def _search(
    source: str, known_map: KnownMap, post: float, state: Lock, estimate: Estimate
) -> tuple[Estimate, Lock, list[Any]]:
    """Search for the profile, if enough of it is new."""
    stamp, trail, (last, added) = estimate.stamp, state.trail, state.searched
    pause = 0 if state.found else min(_PAUSE * state.failures, _LONGEST_PAUSE)
    if trail.size < FEWEST_FOOTPRINTS or trail.added - added < _GROWTH * trail.size or stamp - last < pause:
        return estimate, replace(state, trail=trail.thinned()), []
    prior = estimate
    records: list[Any] = []
    if state.lost:
        prior, inflation = recover_place(estimate, SOURCE, None, np.array([_LOST * post, 0, 0]), np.zeros(3))
        records.append(inflation)
    result = search(trail, known_map, prior, post)
    if isinstance(result, Candidate) and state.found and result.confirms(state.found):
        after, fix = lock(result, trail, known_map, prior)
        if fix.fused:
            locked = Lock(Dispute(stamp), held=True, factor=result.match.factor)
            return keep_odom_smooth(prior, after), locked, [fix, *records]
    state = replace(state, trail=trail.thinned(), searched=(stamp, trail.added), found=None)
    if isinstance(result, Candidate):
        return estimate, replace(state, found=result), [Update.bare(stamp, SOURCE, UNCONFIRMED)]
    if result is None:
        return estimate, state, []
    records = [Update.bare(stamp, SOURCE, result.reason)]
    if state.failures + 1 >= _FAILURES_TO_WARN:
        text = f"The ranges of the {source} got no lock on the map: {result.advice}"
        records.append(Notice(stamp, f"{source} map: {result.reason}", text))
    return estimate, replace(state, failures=state.failures + 1), records
