"""What poses and attitudes share: a sensor's pose in the world, along any of its six axes.

The first fix places the world, through `filter/alignment.py`. Part of a fix's error lasts, as a Gauss-Markov
state in units of its sigma. A sensor that keeps disagreeing moves the world, then overrules the filter.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from trn_nav.filter import alignment
from trn_nav.filter.innovations import NoiseWindow
from trn_nav.filter.recovery import Blame, Dispute, Patience, recover, recover_place
from trn_nav.filter.state import Estimate
from trn_nav.filter.update import Measurement, iterated_update
from trn_nav.filter.world import keep_odom_smooth, world_pose
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.rotations import exp, left_jacobian, to_quaternion
from trn_nav.parameters import Section, parameter
from trn_nav.records import Update
from trn_nav.sensors import stated

NO_HEADING = "heading not yet known"
_PARTS = {"position": slice(0, 3), "attitude": slice(3, 6)}
_GLITCH = 2.0  # s of disagreement that may be the sensor's, as when a marker is mistaken


class LastingParameters(Section):
    lasting: float = parameter(
        0.5, "The sigma of the error that lasts, as a share of the noise's.", ge=0, le=100
    )
    lasting_time: float = parameter(10.0, "The correlation time of that error, in s.", gt=0, le=1e9)


@dataclass(frozen=True, slots=True, eq=False)
class Placement:
    pose: Pose  # T_world_sensor
    seen: Array  # (6,) bool
    noise: Array  # (6, 6) positive definite
    axes: Array  # R_world_axes, of those about which the attitude's noise and `seen` are given


@dataclass(frozen=True, slots=True, eq=False)
class PlacementNote:
    stamp: int  # of the last fix
    dispute: Dispute
    noises: tuple[NoiseWindow, ...] = (NoiseWindow(), NoiseWindow())  # of position, and of attitude


def with_errors(estimate: Estimate, source: str, seen: Array, kept: float) -> Estimate:
    """Add the errors that last; once they are there, let them fade to a correlation of `kept`."""
    for part, rows in _PARTS.items():
        if (name := f"{source} {part} error") in estimate.blocks:
            estimate = estimate.faded(name, kept, 1.0 - kept**2)
        elif seen[rows].any():
            estimate = estimate.with_constants(name, np.ones(3))
    return estimate


def measure(fix: Placement, source: str, lasting: float, mount: Pose, estimate: Estimate) -> Measurement:
    pose, jacobian = world_pose(estimate, mount)
    miss = fix.pose.minus(pose)
    jacobian[3:] = fix.axes.T @ np.linalg.solve(left_jacobian(-miss[3:]), jacobian[3:])
    miss[3:] = miss[3:] @ fix.axes
    for part, rows in _PARTS.items():
        if (name := f"{source} {part} error") in estimate.blocks:
            jacobian[rows, estimate.span(name)] = effect = _effect(fix, rows, lasting)
            miss[rows] -= effect @ estimate.constants(name)
    return Measurement(miss[fix.seen], jacobian[fix.seen], fix.noise[np.ix_(fix.seen, fix.seen)])


def fuse(
    fix: Placement, source: str, given: LastingParameters, mount: Pose, chance: float, before: Estimate
) -> tuple[Estimate, list[Any]]:
    """The event for one fix. It moves odom in the world, and leaves the body where it was in odom."""
    stamp = before.stamp
    note = before.notes.get(source) or PlacementNote(stamp, Dispute(stamp))
    kept = math.exp((note.stamp - stamp) * 1e-9 / given.lasting_time)
    before = with_errors(before, source, fix.seen, kept) if given.lasting else before
    note, widths = replace(note, stamp=stamp), np.repeat([each.factor**0.5 for each in note.noises], 3)
    fix = _usable(replace(fix, noise=fix.noise * np.outer(widths, widths)), mount, before)
    if not fix.seen.any():
        return before.noted(source, note), [Update.bare(stamp, source, NO_HEADING)]
    fused = partial(_update, fix, source, given.lasting, mount, chance)
    after, result = fused(before)
    if result.fused:
        note = replace(_taught(note, fix, result), dispute=note.dispute.fused(stamp))
        return keep_odom_smooth(before, after).noted(source, note), [result]

    miss = fix.pose.minus(world_pose(before, mount)[0])
    shift, turn = miss[:3] * fix.seen[:3], fix.axes @ (miss[3:] @ fix.axes * fix.seen[3:])
    dispute = note.dispute.rejected(np.concatenate((shift, turn)))
    note = replace(_taught(note, fix, result), dispute=dispute)
    blame = dispute.blame(Patience(stated.misses_in(_GLITCH, dispute, stamp), references=1, earned=True))
    if blame is Blame.OUTLIER:
        return before.noted(source, note), [result]
    widened, inflation = recover_place(before, source, None, shift, turn)
    if blame is Blame.FILTER:
        before, inflation = recover(before, source, dispute.agreed, shift, turn)
        widened = before
    if fix.seen[:2].all() and not fix.seen[3:].any():  # The heading may be at fault, and by any angle.
        widened = alignment.searching(widened)
    after, result = fused(widened)
    noises = tuple(window.overruled() for window in note.noises)
    note = replace(note, dispute=dispute.renewed(stamp).fused(stamp), noises=noises)
    return keep_odom_smooth(before, after).noted(source, note), [result, inflation]


def _effect(fix: Placement, rows: slice, lasting: float) -> Array:
    return lasting * np.linalg.cholesky(fix.noise[rows, rows])


def _gives_heading(fix: Placement) -> bool:
    return bool(fix.seen[3:].all() or (fix.seen[5] and fix.axes[2, 2] == 1.0))


def _usable(fix: Placement, mount: Pose, estimate: Estimate) -> Placement:
    """Without the turn about an axis that is not measured, and the rows that need an unknown heading."""
    if fix.seen[3:].sum() == 2:
        axis = fix.axes[:, ~fix.seen[3:]][:, 0]
        apart = to_quaternion(fix.pose.R @ world_pose(estimate, mount)[0].R.T)
        back = exp(-2.0 * math.atan2(apart[:3] @ axis, apart[3]) * axis)
        fix = replace(fix, pose=Pose(back @ fix.pose.R, fix.pose.p))
    seen = fix.seen.copy()
    if alignment.is_unknown(estimate, "position"):
        seen[:2] = seen[:2].all()
    if alignment.is_unknown(estimate, "heading") and not _gives_heading(fix):
        seen[:2] = seen[:2].all()
        seen[3:] &= not seen[0] and seen[3:5].all() and fix.axes[2, 2] == 1.0  # A tilt needs no heading.
    return replace(fix, seen=seen)


def _update(
    fix: Placement, source: str, lasting: float, mount: Pose, chance: float, estimate: Estimate
) -> tuple[Estimate, Update]:
    position = np.where(fix.seen[:3], fix.pose.p, np.nan)
    if fix.seen[:2].all() and not fix.seen[3:].any():
        errors = (f"{source} position error", _effect(fix, _PARTS["position"], lasting)) if lasting else None
        return alignment.fuse_position(estimate, mount, position, fix.noise[:3, :3], source, chance, errors)
    prior = alignment.with_attitude(estimate, mount, fix.pose.R) if _gives_heading(fix) else estimate
    prior = alignment.with_place(prior, mount, position)
    # What a partial position leaves unseen is fixed in the world, and must not turn with the tilt.
    prior = prior.changed(form="global") if 0 < fix.seen[:3].sum() < 3 else prior
    after, result = iterated_update(prior, partial(measure, fix, source, lasting, mount), source, chance)
    return after.changed(form=estimate.form) if result.fused else estimate, result


def _taught(note: PlacementNote, fix: Placement, result: Update) -> PlacementNote:
    variances, turning = fix.noise.diagonal()[fix.seen], np.flatnonzero(fix.seen) >= 3
    noises = tuple(
        window.taught(result.innovation[rows], result.variance[rows], variances[rows], result.fused)
        if rows.any()
        else window
        for window, rows in zip(note.noises, (~turning, turning), strict=True)
    )
    return replace(note, noises=noises)
