"""Odometry in six axes, as from a camera: translation and rotation since a keyframe (Koch, 6.2.3 and 6.2.4).

The clone is the keyframe as the odometry has it: the place, in the node frame, of a pose that it reported. So
the first keyframe's white noise is a state, counted once. A later keyframe is reached from the one before by
the reported motion, and gains no white noise at all. Only drift inflates the clone's covariance.
"""

import math
from dataclasses import dataclass, replace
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
from trn_nav.sensors.odometry.noise import OdometryNoise, OdometryParameters

SOURCE = "odometry"
CLONE, SCALE = "odometry keyframe", "odometry scale"
JUMP, UNMEASURED = "jump or restart", "no axis is measured"
ADVICE = {
    JUMP: "The odometry keeps disagreeing with the IMU. Check mounts.odometry, and that they share a clock.",
    UNMEASURED: "The odometry's covariance marks every axis as not measured. Its source may have lost track.",
}

_SILENCE = 2 * SECOND  # after which a lidar no longer counts as tracking
_PATIENCE = Patience(misses=2, references=2)


@dataclass(frozen=True, slots=True, eq=False)
class OdometryNote:
    """What the model remembers from one message to the next."""

    last: OdometryPose
    keyframe: Pose  # as reported
    place: Pose  # T_world_imu at the last message, by the filter
    noise: OdometryNoise
    dispute: Dispute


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


def fuse(
    record: OdometryPose, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    """The event for one pose: let the clone drift, update, and move on to a new keyframe if it is time."""
    settings, stamp = config.odometry, estimate.stamp
    memory, clone = estimate.notes.get(SOURCE), estimate.clone(CLONE)
    if not isinstance(memory, OdometryNote) or clone is None or memory.last.frame != record.frame:
        estimate = estimate.with_constant(SCALE, 1.0, settings.scale_sigma)
        noise = OdometryNoise.first(record.variances, settings)
        return _begin(estimate, mount, record, noise, Dispute(stamp)), [Update.bare(stamp, SOURCE)]

    noise, admitted = memory.noise.told(record.variances)
    unmeasured = noise.marked.copy()
    if unmeasured.all():
        estimate = _begin(estimate, mount, record, noise, memory.dispute)
        return estimate, [Update.bare(stamp, SOURCE, UNMEASURED)]
    unmeasured[2] &= not settings.wheeled  # the non-holonomic constraint: wheels do not leave the ground
    gained = noise.drift(_place(estimate).minus(memory.place), (stamp - memory.last.stamp) * 1e-9, settings)
    estimate = _inflate_for_drift(estimate, clone, mount, gained + admitted)

    predicted, jacobian = predict(estimate, clone, mount)
    miss, seen = np.where(unmeasured, 0.0, record.pose.minus(predicted)), ~unmeasured
    measurement = Measurement(miss[seen], jacobian[seen], np.diag(noise.per_axis[seen]))
    # The Jacobian holds the estimated motion, noise and all, so a scale learnt here would shrink at a crawl.
    estimate, result = update(estimate, measurement, SOURCE, config.filter.gate, held=SCALE)
    frozen = np.array_equal(record.pose.p, memory.last.pose.p)
    if result.fused or not frozen:
        noise = noise.learnt(result, seen, settings)
    dispute = memory.dispute.fused(stamp) if result.fused else memory.dispute.rejected(miss)
    if not result.fused and (blame := dispute.blame(_PATIENCE)) is not Blame.OUTLIER:
        records: list[Any] = [replace(result, reason=JUMP)]
        if blame is Blame.FILTER and not frozen and not lidar_tracks(estimate):
            estimate, inflation = recover(estimate, SOURCE, dispute.agreed, miss[:3], miss[3:])
            records.append(inflation)
        return _begin(estimate, mount, record, noise, dispute.renewed(stamp)), records

    due = result.fused and keyframe_due(record.pose, memory.keyframe, settings)
    if due or (result.fused and unmeasured.any()):
        estimate = _advanced(estimate, mount, record.pose, unmeasured, noise)
    memory = OdometryNote(record, record.pose if due else memory.keyframe, _place(estimate), noise, dispute)
    estimate = estimate.noted(SOURCE, memory)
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
    estimate: Estimate, mount: Pose, record: OdometryPose, noise: OdometryNoise, dispute: Dispute
) -> Estimate:
    """Take this pose as a keyframe that has no tie to those before."""
    sensor, jacobian = estimate.mounted(mount)
    estimate = estimate.with_block(CLONE, Clone(sensor, record.pose), jacobian, np.diag(noise.per_axis))
    return estimate.noted(SOURCE, OdometryNote(record, record.pose, _place(estimate), noise, dispute))


def _inflate_for_drift(estimate: Estimate, clone: Clone, mount: Pose, variances: Array) -> Estimate:
    """Drift turns the odometry's frame about where the sensor is now, not about the keyframe."""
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
