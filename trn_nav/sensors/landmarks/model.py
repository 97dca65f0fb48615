"""One sweep of markers in the filter: name them, leave out those that do not fit, and fuse the rest."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from trn_nav.filter.recovery import Blame, Dispute, Patience, recover_place
from trn_nav.filter.state import GYRO_BIAS, Estimate
from trn_nav.filter.update import OUTSIDE_GATE, Measurement, iterated_update
from trn_nav.filter.world import keep_odom_smooth, sensor_velocity, world_pose
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, best_rotation, log
from trn_nav.parameters import Parameters
from trn_nav.records import Notice, Sightings, Update
from trn_nav.sensors.landmarks import survey
from trn_nav.sensors.landmarks.audit import Audit, Testimony, by_shape, screened, surprises
from trn_nav.sensors.landmarks.landmark_map import LandmarkMap, read_landmarks
from trn_nav.sensors.landmarks.matching import match
from trn_nav.sensors.landmarks.measurement import RATES, MarkerNoise, Markers, measure
from trn_nav.sensors.landmarks.survey import Seats

SOURCE = "landmarks"
NO_MATCH, MISPLACED = "no sure match in the map", "only misplaced landmarks in view"
ADVICE = {
    NO_MATCH: "The markers in view fit no place in landmarks.path. Check its units, and initial.position.",
    OUTSIDE_GATE: "Whole sweeps of landmarks did not fit their surveyed places. One may be misplaced, with "
    "too few in view to tell which. If none is named, check mounts.points and the units of landmarks.path, "
    "or raise landmarks.survey_sigma.",
}
_NOTE = "landmark note"
_PATIENCE = Patience(misses=4)
_WHOLE_POSE = 3  # markers
_SETTLED = 4  # landmarks fused, after which one misplaced among them has not decided the pose
_HIDDEN = 5.0  # times the largest miss that a fit leaves: how far off a marker may then be
_NUDGE = 1e-6  # m^2: so little that it only settles a turn about a line of markers


@dataclass(frozen=True, slots=True, eq=False)
class LandmarkNote:
    noise: MarkerNoise
    seats: Seats
    dispute: Dispute
    audit: Audit = Audit()  # noqa: RUF009
    fused: frozenset[int] = frozenset()  # the rows of the first few landmarks that were


class _Sweep(NamedTuple):
    """An attempt to fuse one."""

    estimate: Estimate
    record: Update
    fits: Array  # (n,) bool
    measurement: Measurement  # before the update, of the markers that were offered
    offered: int  # none, if they were all taken as rough


def load(config: Parameters) -> LandmarkMap | None:
    return read_landmarks(config.landmarks.path) if config.landmarks.path else None


def identify(
    sightings: Sightings, landmarks: LandmarkMap, pose: Pose, covariance: Array, sigma: float
) -> Array:
    """Each sighting's row in the map, or -1: by its id where its sensor gave one, and else by matching."""
    named = sightings.ids >= 0
    same = sightings.ids[named, None] == landmarks.ids
    rows = np.empty(len(named), int)
    rows[named] = np.where(same.any(axis=1), same.argmax(axis=1), -1)
    rows[~named] = match(sightings.positions[~named], landmarks, pose, covariance, sigma)
    return rows


def fuse(
    sightings: Sightings, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    landmarks, given, before = estimate.notes[SOURCE], config.landmarks, estimate
    if landmarks is None:
        return estimate, [Update.bare(estimate.stamp, SOURCE, "landmarks.path is not set")]
    note = estimate.notes.get(_NOTE) or LandmarkNote(
        MarkerNoise.first(given.position_sigma),
        Seats.free(min(len(landmarks.ids), survey.SEATS)),
        Dispute(estimate.stamp),
    )
    markers, sigma = _named(sightings, landmarks, mount, config, estimate)
    if not len(markers.rows):
        return estimate, [Update.bare(estimate.stamp, SOURCE, NO_MATCH)]
    if np.isfinite(markers.sightings.range_rates).any():
        doppler = config.bulk_velocity
        estimate = estimate.with_constants(RATES, np.array([doppler.scale_sigma, doppler.bias_sigma]))
    if given.survey_sigma:
        estimate, seats = survey.seated(estimate, note.seats, np.unique(markers.rows), given.survey_sigma)
        note, markers = replace(note, seats=seats), replace(markers, seats=seats.of(markers.rows))
        markers = markers.only(markers.seats >= 0)
    trusted = note.audit.trusts(markers.rows)
    if not trusted.any():
        return before, [Update.bare(estimate.stamp, SOURCE, MISPLACED)]
    attempt = partial(_attempt, markers, trusted, mount, note.noise, config.filter.gate)
    sweep, dispute, records = attempt(estimate), note.dispute, []
    if sweep.record.reason == OUTSIDE_GATE:
        miss = _miss(markers.only(trusted), mount, estimate)
        dispute = dispute.rejected(miss)
        if trusted.sum() >= _WHOLE_POSE and dispute.blame(_PATIENCE) is Blame.FILTER:
            since = dispute.agreed if note.fused else None
            wider, inflation = recover_place(estimate, SOURCE, since, miss[:3], miss[3:])
            if (again := attempt(wider)).record.fused and again.offered >= _WHOLE_POSE:
                sweep, estimate, records = again, wider, [inflation]
    if sweep.offered and (dispute.alike < 2 or sweep.record.fused):  # A miss that repeats is no noise.
        note = replace(note, noise=note.noise.after(sweep.measurement, sweep.offered, estimate.covariance))
    note = replace(note, dispute=dispute.fused(estimate.stamp) if sweep.record.fused else dispute)
    after, note, notices = _audited(sweep, markers, mount, sigma, given.survey_sigma, note)
    return keep_odom_smooth(estimate, after).noted(_NOTE, note), [sweep.record, *records, *notices]


def _named(
    sightings: Sightings, landmarks: LandmarkMap, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Markers, float]:
    """The markers that are in the map, and how well their shape should match it."""
    given, P, (pose, by_pose) = config.landmarks, estimate.covariance, world_pose(estimate, mount)
    # Until velocity and gyro bias are known, the sweep's skew blurs the markers' shape.
    _, by_velocity, _ = sensor_velocity(estimate, mount)
    reach = np.sum(sightings.positions**2, axis=1).max(initial=0.0)
    variance = (by_velocity @ P @ by_velocity.T).diagonal().max() + reach * P.diagonal()[GYRO_BIAS].max()
    sigma = np.sqrt(given.shape_sigma**2 + variance * np.mean(sightings.offsets**2))
    rows = identify(sightings, landmarks, pose, by_pose @ P @ by_pose.T, sigma)
    if not given.doppler:
        sightings = replace(sightings, range_rates=np.full(len(rows), np.nan))
    return Markers(sightings, rows, landmarks.positions[rows], rows).only(rows >= 0), float(sigma)


def _attempt(
    markers: Markers, trusted: Array, mount: Pose, noise: MarkerNoise, chance: float, estimate: Estimate
) -> _Sweep:
    """Each marker is tested against the filter and the others. If most fail, the whole sweep is gated."""
    model = cache(partial(measure, markers, mount, noise))
    size, P, centre = 3 * len(trusted), estimate.covariance, estimate
    pose, by_pose = world_pose(estimate, mount)
    variances, reach = (by_pose @ P @ by_pose.T).diagonal(), np.abs(markers.places - pose.p).max()
    turn = np.sqrt(variances[3:].max())
    if wide := turn * (turn * reach + np.sqrt(variances[:3].max())) > noise.unit:  # too much to be linear
        centre = iterated_update(estimate, model, SOURCE, 0.0)[0]
        centre = replace(centre, covariance=P, blocks=estimate.blocks)
    linear = model(centre)
    H, misses = linear.jacobian[:size], linear.residual[:size].reshape(-1, 3)
    S = H @ P @ H.T + linear.noise[:size, :size]

    def nis(kept: Array) -> Array:
        return surprises(misses[kept], np.linalg.inv(S[np.ix_(kept.repeat(3), kept.repeat(3))]))

    fits = trusted
    with suppress(np.linalg.LinAlgError):  # After a very long coast, the noise is lost in rounding.
        fits = screened(len(trusted), nis, chance) if np.isfinite(S).all() else trusted
    enough = max(trusted.sum() / 2, _WHOLE_POSE if wide else 1)
    offered = fits & trusted if (fits & trusted).sum() >= enough else trusted
    if not offered.all():
        model = cache(partial(measure, markers.only(offered), mount, noise))
    after, record = iterated_update(estimate, model, SOURCE, chance)
    # One of three is misplaced, say. A filter that knows less still takes them, as rough as they show to be.
    if wide and not record.fused and (rough := _HIDDEN * np.abs(misses).max()) ** 2 < variances[:3].min():
        coarse = partial(measure, markers.only(trusted), mount, MarkerNoise.first(rough))
        after, record = iterated_update(estimate, coarse, SOURCE, chance)
        return _Sweep(after, record, np.zeros_like(fits), model(estimate), 0)
    return _Sweep(after, record, fits, model(estimate), offered.sum())


def _miss(markers: Markers, mount: Pose, estimate: Estimate) -> Array:
    """The change of the sensor's pose that would lay the markers on the map."""
    pose = world_pose(estimate, mount)[0]
    arms, middle = markers.deskewed(estimate, mount) @ pose.R.T, markers.places.mean(axis=0)
    turn = best_rotation((markers.places - middle).T @ (arms - arms.mean(axis=0)) + _NUDGE * np.eye(3))
    return np.concatenate((middle - turn @ arms.mean(axis=0) - pose.p, log(turn)))


def _audited(
    sweep: _Sweep, markers: Markers, mount: Pose, sigma: float, survey_sigma: float, note: LandmarkNote
) -> tuple[Estimate, LandmarkNote, list[Notice]]:
    """The filter's word counts against a landmark only once it rests on several. Until then, shape does."""
    estimate, landmarks = sweep.estimate, sweep.estimate.notes[SOURCE]
    if len(note.fused) >= _SETTLED and sweep.record.fused and 2 * sweep.fits.sum() >= len(sweep.fits):
        if sweep.fits.all() and not note.audit.suspects:
            return estimate, note, []
        seen = world_pose(estimate, mount)[0].apply(markers.deskewed(estimate, mount))
        testimony: Testimony | None = Testimony(markers.rows, sweep.fits, seen - markers.places)
    else:
        testimony = by_shape(markers.rows, markers.deskewed(estimate, mount), landmarks, sigma)
    audit, seats, fused = note.audit.after(estimate.stamp, testimony), note.seats, note.fused
    if sweep.record.fused and len(fused) < _SETTLED:
        fused |= set(markers.rows[sweep.fits].tolist())
    found = {row: offset for row, offset in audit.misplaced.items() if row not in note.audit.misplaced}
    for row, offset in found.items():
        estimate, seats = survey.withdrawn(estimate, seats, row, survey_sigma, float(np.linalg.norm(offset)))
    notices = [Notice(estimate.stamp, *item) for item in audit.warnings(landmarks).items()] if found else []
    return estimate, replace(note, audit=audit, seats=seats, fused=fused - audit.misplaced.keys()), notices
