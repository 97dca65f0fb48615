"""A fix as an event of the filter: where it lies in the world, its update, and who is wrong if it misses."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.linalg import norm

from trn_nav.filter.alignment import fuse_position, is_unknown
from trn_nav.filter.globe import site_of, tied
from trn_nav.filter.heading_search import ANY_HEADING, searching
from trn_nav.filter.recovery import Blame, Dispute, Patience, recover, recover_place
from trn_nav.filter.state import Estimate
from trn_nav.filter.update import OUTSIDE_GATE
from trn_nav.filter.world import keep_odom_smooth, world_pose, world_velocity
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.geodesy import Site
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, GnssFix, Notice, Origin, Update
from trn_nav.sensors.gnss import errors, latency
from trn_nav.sensors.gnss.errors import LASTING, Sizes
from trn_nav.sensors.gnss.messages import filled

SOURCE, JUMP = "gnss", "jump, as from multipath"
ADVICE = {
    OUTSIDE_GATE: "The fixes keep disagreeing with the filter. Check mounts.gnss, gnss.latency, the IMU's "
    "units and axes, and the covariance that the receiver states."
}
_LEAST = 0.003  # m
_SWAY, _JITTER = 0.01, 0.001  # m, of an antenna on a body that is not quite rigid; s, of a stamp
_SMALLEST_JUMP = 0.2  # m, a carrier's wavelength
_HIGHEST = 1e4  # m: a height that only the IMU gives may be anything
_ABRUPT = 3.0  # gates: a first miss so large is a jump of the fix, and no drift of the filter
_AIDED = 3.0  # times the patience
_DRIFT = Patience(misses=4, references=1, earned=True)
_UNAIDED = Patience(misses=4, unaided=True)
_DOUBTED = 0.5  # rad, the belief that is left in a heading once the fixes have drifted away
_LOST = (
    "The filter drifted from the fixes, and searched for its heading again. If initial.orientation is set, "
    "it must be against east, north and up; if only its tilt is known, set initial.heading_sigma=3."
)


@dataclass(frozen=True, slots=True, eq=False)
class ReceiverNote:
    """What the model remembers."""

    stamp: int  # of the last fix that was fused
    status: int
    stated: Array  # its covariance
    mount: Pose
    axes: Array  # R_world_there
    dispute: Dispute
    sizes: Sizes = field(default_factory=Sizes)
    jump: Array | None = None  # the first of the present run of misses, if it was abrupt
    since: int = 0  # the stamp of that run's first miss


def fuse(fix: GnssFix, mount: Pose, config: Parameters, before: Estimate) -> tuple[Estimate, list[Any]]:
    """A fix that is refused leaves only a note."""
    estimate, records, settings, stamp = before, list[Any](), config.gnss, before.stamp
    if (site := site_of(estimate, config)) is None:
        height = 0.0 if math.isnan(fix.height) else fix.height
        site = Site(fix.latitude, fix.longitude, height, config.world.planet or "earth")
        estimate, records = tied(estimate, site, config), [Origin(stamp, fix.latitude, fix.longitude, height)]
    position, axes = _in_world(fix, site, estimate, mount), site.axes_at(fix.latitude, fix.longitude)
    stated = axes @ filled(fix.covariance, settings.sigma, _LEAST) @ axes.T
    note = estimate.notes.get(SOURCE) or ReceiverNote(stamp, fix.status, stated, mount, axes, Dispute(stamp))
    refused, root = estimate, np.linalg.cholesky(stated)

    sizes, kept = note.sizes, 0.0
    if fix.status != note.status or not errors.is_same_kind(note.stated, stated):
        sizes = Sizes()
    elif settings.correlation_time:
        kept = math.exp((note.stamp - stamp) * 1e-9 / settings.correlation_time)
    root = root * bool(settings.correlation_time)
    estimate = latency.drifted(errors.faded(estimate, kept, sizes), config)

    def attempt(prior: Estimate) -> tuple[Estimate, Update]:
        way = _JITTER * world_velocity(prior, mount.p)[0]
        noise = sizes.noise(stated) + (_SWAY**2 + latency.blur(prior)[0]) * np.eye(3)
        noise += max(sizes.white[0], 1.0) * np.outer(way, way)
        given = mount, position, noise, SOURCE, config.filter.gate, (LASTING, root)
        return latency.in_its_time(prior, lambda then: fuse_position(then, *given))

    after, record = attempt(estimate)
    miss, dispute = np.append(record.innovation, 0.0)[:3], note.dispute
    if not record.fused or (note.jump is not None and norm(miss - note.jump) < norm(miss)):
        note = _missed(note, record, miss, stamp)
        steady = note.jump is not None and norm(miss - note.jump) < 0.5 * norm(note.jump) + 3.0 * _sigma(
            record
        )
        if note.jump is None:  # Too little white noise would otherwise never be learnt.
            note = replace(note, sizes=note.sizes.after(stated, record))
        blame = _blame(note, steady, stamp, settings.patience)
        if blame is Blame.OUTLIER:
            record = replace(record, fused=False, reason=JUMP if steady else record.reason or JUMP)
            return refused.noted(SOURCE, note), [*records, record]
        if blame is Blame.REFERENCE and root.any():
            estimate = errors.stepped(estimate, root, miss)
        else:
            estimate, admitted = _overruled(estimate, dispute.agreed, steady, miss)
            records += admitted
        (after, record), dispute = attempt(estimate), note.dispute.renewed(stamp)
        if not record.fused:
            return refused.noted(SOURCE, note), [record]
    else:
        sizes = sizes.after(stated, record)
    note = ReceiverNote(stamp, fix.status, stated, mount, axes, dispute.fused(stamp), sizes)
    return keep_odom_smooth(estimate, after).noted(SOURCE, note), [*records, record]


def _in_world(fix: GnssFix, site: Site, estimate: Estimate, mount: Pose) -> Array:
    if not math.isnan(fix.height):
        return site.local(fix.latitude, fix.longitude, fix.height)
    height = site.geodetic(world_pose(estimate, mount)[0].p)[2]
    if is_unknown(estimate, "height") or abs(height - site.height) > _HIGHEST:
        height = site.height
    return site.local(fix.latitude, fix.longitude, height) * [1.0, 1.0, np.nan]


def _sigma(record: Update) -> float:
    return math.sqrt(record.variance.sum())


def _missed(note: ReceiverNote, record: Update, miss: Array, stamp: int) -> ReceiverNote:
    if not note.dispute.misses:
        note = replace(note, since=stamp)
    abrupt = record.nis > _ABRUPT * record.gate and norm(miss) > _SMALLEST_JUMP
    if abrupt and note.jump is None and note.dispute.alike < 2:
        note = replace(note, jump=miss)
    return replace(note, dispute=note.dispute.rejected(miss, float(record.variance.sum())))


def _blame(note: ReceiverNote, steady: bool, stamp: int, patience: float) -> Blame:
    """A jump is waited out, for no longer than the fixes before it had agreed. A drift is not."""
    dispute = note.dispute
    if note.jump is None and (blame := dispute.blame(_DRIFT)) is not Blame.OUTLIER:
        return blame
    unaided = dispute.blame(_UNAIDED) is Blame.FILTER
    if unaided and not steady:
        return Blame.FILTER
    grown = dispute.spreads[-1] > 2.0 * dispute.spreads[0]
    waited = stamp - note.since >= patience * SECOND * (1.0 if grown else _AIDED)
    outnumbered = dispute.support and dispute.alike >= dispute.support + 2
    return Blame.FILTER if waited or outnumbered else Blame.OUTLIER


def _overruled(estimate: Estimate, agreed: int, steady: bool, miss: Array) -> tuple[Estimate, list[Any]]:
    """A steady miss is one of place. One that grows comes of the motion, and so perhaps of the heading."""
    stamp = estimate.stamp
    estimate, inflation = recover_place(estimate, SOURCE, None if steady else agreed, miss, np.zeros(3))
    if steady:
        return estimate, [inflation]
    estimate = recover(estimate, SOURCE, agreed, velocity=miss / max((stamp - agreed) * 1e-9, 1.0))[0]
    inflation = replace(inflation, attitude=ANY_HEADING)
    return searching(estimate, _DOUBTED), [inflation, Notice(stamp, "gnss heading", _LOST)]
