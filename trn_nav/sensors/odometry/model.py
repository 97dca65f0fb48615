"""Odometry in six axes, as from a camera: translation and rotation since a keyframe (Koch, 6.2.3 and 6.2.4).

The clone is the keyframe as the odometry has it: the place, in the node frame, of a pose that it reported. So
the first keyframe's white noise is a state, counted once. A later keyframe is reached from the one before by
the reported motion, and gains no white noise at all. Only drift inflates the clone's covariance.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from trn_nav.filter.recovery import Blame, Dispute, Patience, recover
from trn_nav.filter.reset import declare_keyframe
from trn_nav.filter.state import Clone, Estimate
from trn_nav.filter.update import Measurement, update
from trn_nav.filter.world import world_from_node
from trn_nav.geometry.pose import Pose, between, lever_jacobian, rotate_errors
from trn_nav.geometry.rotations import Array
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, OdometryPose, Update
from trn_nav.sensors.odometry import keyframes
from trn_nav.sensors.odometry.keyframes import CLONE, PREVIOUS, Keyframing
from trn_nav.sensors.odometry.noise import OdometryNoise, OdometryParameters

SOURCE = "odometry"
SCALE = "odometry scale"
JUMP, UNMEASURED = "jump or restart", "no axis is measured"
IDENTITY, LOST_FRAME = "stays at the identity", "refers to a lost message"
ADVICE = {
    JUMP: "The odometry keeps disagreeing with the IMU. Check mounts.odometry and odometry.relative_to, and "
    "that they share a clock.",
    IDENTITY: "The odometry keeps reporting the identity, which tells no motion. Its source may have lost "
    "track, or makes a keyframe of every frame: have it report that frame against the old keyframe.",
    UNMEASURED: "The odometry's covariance marks every axis as not measured. Its source may have lost track.",
}

_SILENCE = 2 * SECOND  # after which a lidar no longer counts as tracking
_PATIENCE = Patience(misses=2, references=2)
_NEAR = 3.0  # m, the longest first step from a keyframe that is looked for unasked


@dataclass(frozen=True, slots=True, eq=False)
class OdometryNote:
    """What the model remembers from one message to the next."""

    last: OdometryPose
    keyframe: Pose  # as reported
    place: Pose  # T_world_imu at the last message, by the filter
    noise: OdometryNoise
    dispute: Dispute
    history: Keyframing = Keyframing()  # noqa: RUF009


def predict(estimate: Estimate, clone: Clone, mount: Pose) -> tuple[Pose, Array]:
    """The pose that the odometry should report, and its Jacobian. The clone's note is its reported pose."""
    sensor, by_state = estimate.mounted(mount)
    relative, by_clone, by_sensor = between(clone.pose, sensor)
    scale, jacobian = estimate.constants(SCALE)[0], by_sensor @ by_state
    jacobian[:, estimate.span(CLONE)] = by_clone
    jacobian[:3] *= scale
    jacobian[:3, estimate.span(SCALE).start] = relative.p
    return clone.note @ Pose(relative.R, scale * relative.p), rotate_errors(clone.note.R) @ jacobian


def advance(
    estimate: Estimate, clone: Clone, mount: Pose, reported: Pose, unmeasured: Array
) -> tuple[Pose, Array]:
    """The clone at a newly reported pose, and its Jacobian. Along unmeasured axes it joins the sensor."""
    scale, step = estimate.constants(SCALE)[0], clone.note.inverse() @ reported
    pose = clone.pose @ Pose(step.R, step.p / scale)
    arm, jacobian = pose.p - clone.pose.p, np.zeros((6, estimate.size))
    jacobian[:, estimate.span(CLONE)] = lever_jacobian(arm)
    jacobian[:3, estimate.span(SCALE).start] = -arm / scale
    sensor, by_state = estimate.mounted(mount)
    share = _in_node_axes(unmeasured, pose, reported)
    return pose.plus(share @ sensor.minus(pose)), jacobian + share @ (by_state - jacobian)


def measure(
    reported: Pose, seen: Array, noise: OdometryNoise, mount: Pose, estimate: Estimate
) -> Measurement:
    clone = estimate.clone(CLONE)
    assert clone is not None
    predicted, jacobian = predict(estimate, clone, mount)
    return Measurement(reported.minus(predicted)[seen], jacobian[seen], np.diag(noise.per_axis[seen]))


def fuse(
    record: OdometryPose, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    """The event for one pose. Where poses are relative, the next may refer to this one, so it is cloned."""
    settings, stamp = config.odometry, estimate.stamp
    memory, records = estimate.notes.get(SOURCE), [Update.bare(stamp, SOURCE)]
    if isinstance(memory, OdometryNote) and CLONE in estimate.blocks and memory.last.frame == record.frame:
        estimate, records = _follow(record, mount, config, estimate, memory)
    else:
        estimate = estimate.with_constant(SCALE, 1.0, settings.scale_sigma)
        noise = OdometryNoise.first(record.variances, settings)
        first = OdometryNote(record, record.pose, _place(estimate), noise, Dispute(stamp))
        estimate = _begin(estimate, mount, record, first, settings)
    if estimate.notes[SOURCE].history.is_relative(settings):
        estimate = keyframes.with_frame(estimate, PREVIOUS, mount)
    return estimate, records


def _follow(
    record: OdometryPose, mount: Pose, config: Parameters, estimate: Estimate, memory: OdometryNote
) -> tuple[Estimate, list[Any]]:
    """Find what the pose refers to, let that clone drift, and update."""
    settings, stamp, last = config.odometry, estimate.stamp, memory.last
    seconds, (noise, admitted) = (stamp - last.stamp) * 1e-9, memory.noise.told(record.variances)
    gap, relative = memory.history.is_gap(seconds), memory.history.is_relative(settings)
    memory = replace(memory, noise=noise, history=memory.history.heard(seconds))
    if noise.marked.all():
        return _begin(estimate, mount, record, memory, settings), [Update.bare(stamp, SOURCE, UNMEASURED)]
    if settings.relative_to != "origin" and keyframes.is_identity(record.pose):
        if not keyframes.is_identity(last.pose):
            history, notices = memory.history.returned(stamp, settings)
            estimate = _begin(estimate, mount, record, replace(memory, history=history), settings)
            records = [Update.bare(stamp, SOURCE, "" if relative else JUMP), *notices]
            return with_keyframe(estimate, records) if relative else (estimate, records)
        if relative:
            return _begin(estimate, mount, record, memory, settings), [Update.bare(stamp, SOURCE, IDENTITY)]

    seen, notices = ~noise.marked, []
    seen[2] |= settings.wheeled  # the non-holonomic constraint: wheels do not leave the ground
    gained = noise.drift(_place(estimate).minus(memory.place), seconds, settings) + admitted
    kept = _inflate_for_drift(estimate, mount, gained)
    near = np.linalg.norm(record.pose.p) < 0.5 * np.linalg.norm(last.pose.p) + _NEAR
    if relative or (settings.relative_to is None and near):
        changed = _inflate_for_drift(keyframes.from_previous(estimate, last.pose), mount, gained)
        due = keyframe_due(last.pose, Pose.identity(), settings)
        model = partial(measure, record.pose, seen, noise, mount)
        verdict, history = keyframes.has_changed(memory.history, settings, due, kept, changed, model)
        if verdict:
            history, notices = history.returned(stamp, settings)
            kept, memory = changed, replace(memory, keyframe=last.pose.inverse() @ memory.keyframe)
        memory = replace(memory, history=history)
        if verdict and gap:
            refusal = Update.bare(stamp, SOURCE, LOST_FRAME if relative else JUMP)
            return _begin(estimate, mount, record, memory, settings), [refusal, *notices]
    estimate, records = _update(record, seen, mount, config, kept, memory)
    return estimate, [*records, *notices]


def _update(
    record: OdometryPose, seen: Array, mount: Pose, config: Parameters, prior: Estimate, memory: OdometryNote
) -> tuple[Estimate, list[Any]]:
    """Update, and move on to a new keyframe if it is time.

    The scale's error is allowed for, and not learnt from the odometry itself. The Jacobian holds the
    estimated motion, noise and all, so a learnt scale shrinks wherever that is slow.
    """
    settings, stamp, noise = config.odometry, prior.stamp, memory.noise
    measurement, miss = measure(record.pose, seen, noise, mount, prior), np.zeros(6)
    miss[seen] = measurement.residual
    estimate, result = update(prior, measurement, SOURCE, config.filter.gate, held=SCALE)
    frozen = np.array_equal(record.pose.p, memory.last.pose.p)
    if result.fused or not frozen:
        noise = noise.learnt(result, seen, settings)
    dispute = memory.dispute.fused(stamp) if result.fused else memory.dispute.rejected(miss)
    if not result.fused and (blame := dispute.blame(_PATIENCE)) is not Blame.OUTLIER:
        records: list[Any] = [replace(result, reason=JUMP)]
        if blame is Blame.FILTER and not frozen and not lidar_tracks(estimate):
            estimate, inflation = recover(estimate, SOURCE, dispute.agreed, miss[:3], miss[3:])
            records.append(inflation)
        memory = replace(memory, noise=noise, dispute=dispute.renewed(stamp))
        return _begin(estimate, mount, record, memory, settings), records

    due = result.fused and keyframe_due(record.pose, memory.keyframe, settings)
    if due or (result.fused and not seen.all()):
        estimate = _advanced(estimate, mount, record.pose, ~seen, noise)
    keyframe = record.pose if due else memory.keyframe
    estimate = estimate.noted(
        SOURCE, OdometryNote(record, keyframe, _place(estimate), noise, dispute, memory.history)
    )
    return with_keyframe(estimate, [result]) if due else (estimate, [result])


def keyframe_due(reported: Pose, keyframe: Pose, settings: OdometryParameters) -> bool:
    distance, angle = np.linalg.norm(reported.minus(keyframe).reshape(2, 3), axis=1)
    return bool(distance > settings.keyframe_distance or math.degrees(angle) > settings.keyframe_angle)


def with_keyframe(estimate: Estimate, records: list[Any]) -> tuple[Estimate, list[Any]]:
    """The odometry's keyframes are the filter's too, unless a lidar declares those."""
    if lidar_tracks(estimate):
        return estimate, records
    estimate, keyframe = declare_keyframe(estimate)
    return estimate, [*records, keyframe]


def _place(estimate: Estimate) -> Pose:
    return world_from_node(estimate) @ estimate.pose


def _in_node_axes(diagonal: Array, clone: Pose, reported: Pose) -> Array:
    """A diagonal matrix in the axes of the odometry's frame, in those of the node frame."""
    axes = rotate_errors(clone.R @ reported.R.T)
    return axes * diagonal @ axes.T


def _begin(
    estimate: Estimate, mount: Pose, record: OdometryPose, memory: OdometryNote, settings: OdometryParameters
) -> Estimate:
    """Take this pose as a keyframe that has no tie to those before."""
    if memory.history.is_relative(settings) and keyframes.is_identity(record.pose):
        estimate = keyframes.with_frame(estimate, CLONE, mount)
    else:
        sensor, jacobian = estimate.mounted(mount)
        estimate = estimate.with_block(
            CLONE, Clone(sensor, record.pose), jacobian, np.diag(memory.noise.per_axis)
        )
    return estimate.noted(SOURCE, replace(memory, last=record, keyframe=record.pose, place=_place(estimate)))


def _inflate_for_drift(estimate: Estimate, mount: Pose, variances: Array) -> Estimate:
    """Drift turns the odometry's frame about where the sensor is now, not about the keyframe."""
    clone = estimate.clone(CLONE)
    assert clone is not None
    lever = lever_jacobian(clone.pose.p - estimate.pose.apply(mount.p))
    gained = lever @ _in_node_axes(variances, clone.pose, clone.note) @ lever.T
    return estimate.inflated(estimate.span(CLONE), gained)


def _advanced(
    estimate: Estimate, mount: Pose, reported: Pose, unmeasured: Array, noise: OdometryNoise
) -> Estimate:
    clone = estimate.clone(CLONE)
    assert clone is not None
    pose, jacobian = advance(estimate, clone, mount, reported, unmeasured)
    fresh = _in_node_axes(unmeasured * noise.per_axis, pose, reported)
    return estimate.with_block(CLONE, Clone(pose, reported), jacobian, fresh)


def lidar_tracks(estimate: Estimate) -> bool:
    """Whether scans hold the filter and declare its keyframes. Their clone notes when they last `agreed`."""
    notes = (block.note for block in estimate.blocks.values() if isinstance(block, Clone))
    return any(estimate.stamp - note.agreed < _SILENCE for note in notes if hasattr(note, "agreed"))
