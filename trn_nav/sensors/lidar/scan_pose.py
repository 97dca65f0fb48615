"""A scan's pose in the local map, fused relative to a cloned keyframe. `filter/anchor.py` says why."""

from typing import Any

import numpy as np

from trn_nav.filter.anchor import AnchorNote, degenerate_translations, fit_noise, moved_anchor, seen_in_map
from trn_nav.filter.recovery import recover
from trn_nav.filter.reset import declare_keyframe
from trn_nav.filter.state import VELOCITY, Clone, Estimate
from trn_nav.filter.update import OUTSIDE_GATE, Measurement, update, whitening
from trn_nav.filter.world import world_from_node
from trn_nav.geometry.eigen import eigen
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.parameters import Parameters
from trn_nav.records import Registration, Update
from trn_nav.sensors.lidar import peers
from trn_nav.sensors.lidar.drift import DRIFT, ERRORS, RecentFits

SOURCE = "points"
ANCHOR = peers.ANCHOR
_NO_FITS, _WHITE = RecentFits(), np.eye(6)
ADVICE = {
    OUTSIDE_GATE: "The scans keep disagreeing with the IMU. Check mounts.imu and mounts.points, "
    "imu.gyro_unit, and that both sensors share a clock. `trn-nav doctor` measures these."
}


def anchor_of(estimate: Estimate, map_id: int) -> Clone | None:
    anchor = estimate.clone(ANCHOR)
    return anchor if anchor is not None and anchor.note.map_id == map_id else None


def predict(estimate: Estimate, anchor: Clone, extrinsic: Pose) -> tuple[Pose, Array, Pose]:
    """T_map_sensor, its Jacobian, and T_map_node. `extrinsic` is T_imu_sensor."""
    return seen_in_map(estimate, anchor, estimate.start(ANCHOR), extrinsic)


def locate(estimate: Estimate, map_id: int, extrinsic: Pose) -> tuple[Pose, Array] | None:
    """T_map_node, and the Jacobian of the sensor's pose in that map."""
    anchor = anchor_of(estimate, map_id)
    if anchor is None:
        return None
    _, jacobian, map_from_node = predict(estimate, anchor, extrinsic)
    return map_from_node, jacobian


def blend(
    estimate: Estimate, anchor: Clone, extrinsic: Pose, scan: Registration
) -> tuple[Pose, Array, Array]:
    """The anchor's pose after a scan has joined the map, its Jacobian, and the noise it gains."""
    sensor, by_state = estimate.mounted(extrinsic)
    pose, by_anchor, by_sensor, noise = moved_anchor(
        anchor.pose, anchor.note.pose, sensor, scan.inserted_pose, scan.share, scan.drift
    )
    jacobian = by_sensor.dot(by_state)
    jacobian[:, estimate.span(ANCHOR)] = by_anchor
    return pose, jacobian, noise


def fuse(
    scan: Registration, extrinsic: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    """The event for one registration: update, move the anchor, and reset at a keyframe."""
    anchor = anchor_of(estimate, scan.map_id)
    if anchor is None:
        sensor, jacobian = estimate.mounted(extrinsic)
        note = AnchorNote(scan.map_id, scan.inserted_pose, estimate.stamp)
        estimate = estimate.with_block(ANCHOR, Clone(sensor, note), jacobian)
        records: list[Any] = [Update.bare(estimate.stamp, SOURCE)]
    else:
        if DRIFT not in estimate.blocks:
            estimate = estimate.with_constants(
                DRIFT, np.full(ERRORS, config.registration.drift), considered=True
            )
        estimate, records = _correct(estimate, anchor, extrinsic, scan, config.filter.gate)
        recent = estimate.notes.get(DRIFT, _NO_FITS).after(scan, records[0], not config.motion_model)
        estimate = _follow_map(estimate.noted(DRIFT, recent), extrinsic, scan, records[0])
    if scan.keyframe:
        estimate, keyframe = declare_keyframe(estimate)
        records.append(keyframe)
    return estimate, records


def _correct(
    estimate: Estimate, anchor: Clone, extrinsic: Pose, scan: Registration, chance: float
) -> tuple[Estimate, list[Any]]:
    predicted, jacobian, _ = predict(estimate, anchor, extrinsic)
    W, miss = whitening(scan.information), scan.pose.minus(predicted)
    noise = _WHITE if len(W) == 6 else fit_noise(W, estimate.covariance_of(jacobian))
    measurement = Measurement(W.dot(miss), W.dot(jacobian), noise)
    seconds = (estimate.stamp - anchor.note.agreed) * 1e-9
    if not 0 < len(W) < 6:
        spared = None
        corrected, record = update(estimate, measurement, SOURCE, chance)
    else:
        degenerate = anchor.pose.R.dot(anchor.note.pose.R.T).dot(degenerate_translations(W))
        spared = unknown_speeds(estimate, degenerate)
        corrected, record = update(estimate, measurement, SOURCE, chance, spared)
        corrected = held_still(estimate, corrected, degenerate, seconds) if record.fused else corrected
    if record.fused:
        return corrected.noted(peers.SIGHT, W), [record]
    if record.reason != OUTSIDE_GATE or not scan.inserted:
        return corrected, [record]
    if peers.outvoted(estimate, anchor, miss, scan.information):
        return peers.loosened(estimate, [ANCHOR], miss).noted(peers.OUTVOTED, estimate.stamp), [record]
    estimate = peers.loosened(estimate, peers.other_anchors(estimate), miss)
    # Registration has believed the scan: a shock, a bad gyro or a slipped clock has thrown the filter off.
    estimate, inflation = recover(estimate, SOURCE, anchor.note.agreed, miss[:3], miss[3:])
    corrected, record = update(estimate, measurement, SOURCE, chance, spared)
    return corrected, [record, inflation]


def _follow_map(estimate: Estimate, extrinsic: Pose, scan: Registration, record: Update) -> Estimate:
    anchor = anchor_of(estimate, scan.map_id)
    assert anchor is not None
    note = anchor.note
    agreed = estimate.stamp if record.fused else note.agreed
    if not scan.inserted:
        kept = Clone(anchor.pose, AnchorNote(note.map_id, note.pose, agreed))
        return estimate.changed(blocks={**estimate.blocks, ANCHOR: kept}, layout=estimate.layout)
    pose, jacobian, noise = blend(estimate, anchor, extrinsic, scan)
    recent: RecentFits = estimate.notes[DRIFT]
    R_node_map = anchor.pose.R.dot(note.pose.R.T)
    jacobian[:, estimate.span(DRIFT)] = recent.drift(
        R_node_map, scan.pose.R, scan.inserted_pose.p - note.pose.p
    )
    moved = Clone(pose, AnchorNote(note.map_id, scan.inserted_pose, agreed))
    return estimate.with_block(ANCHOR, moved, jacobian, recent.random * noise)


_UNKNOWN = 3.0  # m/s
_CREEP = 0.03  # m/s: what a poor accelerometer's bias gathers from one scan to the next
_TURNING = 0.03  # rad/s


def _less_known_than(estimate: Estimate, degenerate: Array, sigma: float) -> Array:
    variances, axes = eigen(degenerate.T.dot(estimate.covariance[VELOCITY, VELOCITY]).dot(degenerate))
    return degenerate.dot(axes[variances > sigma**2].T)


def unknown_speeds(estimate: Estimate, degenerate: Array) -> Array:
    """The Jacobian of the speeds that a scan's update must leave alone.

    Times a speed that may be anything, the least error in a degenerate direction is a sideways motion that
    scans do see. Fused as it stands, that would pass for evidence, and the sigma would fall on a wrong value.
    """
    return _less_known_than(estimate, degenerate, _UNKNOWN).T.dot(estimate.select(VELOCITY))


def held_still(before: Estimate, estimate: Estimate, degenerate: Array, seconds: float) -> Estimate:
    """Keep a vehicle that shows no sign of motion from being sent off, `seconds` after the last scan.

    At rest between two walls, an accelerometer's bias cannot be told from a slow start along them. Rest is by
    far the likelier, so the estimate is held there. It is no evidence, though, and the covariance grows on.
    What the scan has changed in that bias since `before` would mend a way that was never gone, and is undone.
    """
    unknown = _less_known_than(estimate, degenerate, _CREEP)  # A speed known from another sensor stands.
    hidden, rate = unknown.dot(estimate.velocity.dot(unknown)), estimate.gyro - estimate.gyro_bias
    velocity, spread = estimate.velocity - hidden, estimate.covariance[VELOCITY, VELOCITY]
    at_rest = (
        hidden.dot(hidden) < _CREEP**2
        and velocity.dot(velocity)
        < _CREEP**2 + 9.0 * (spread.trace() - np.vdot(unknown, spread.dot(unknown)))
        and rate.dot(rate) < _TURNING**2 + 12.0 * estimate.gyro_variance
    )
    if not at_rest:
        return estimate
    node = world_from_node(estimate)
    was = (world_from_node(before).apply(before.pose.p) - node.p).dot(node.R)
    back = unknown.dot((was - estimate.pose.p).dot(unknown))
    blocks = {
        name: Clone(Pose(block.pose.R, block.pose.p + back), block.note)
        if isinstance(block, Clone)
        else block
        for name, block in estimate.blocks.items()
    }
    pose = Pose(estimate.pose.R, estimate.pose.p + back - 0.5 * seconds * hidden)
    return estimate.changed(pose=pose, velocity=velocity, blocks=blocks, layout=estimate.layout)
