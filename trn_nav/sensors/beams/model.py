"""Range rate along fixed beams, and range along them to the ground.

The rows of the measurement are the beams' range rates and then their ranges to an exact plane, which are used
only if the user has stated one. Each is gated by itself. Other ranges go to a map, or to unknown ground.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from trn_nav.filter.innovations import agreeing
from trn_nav.filter.state import ATTITUDE, VELOCITY, Estimate
from trn_nav.filter.update import OUTSIDE_GATE, Measurement, gate_limit, iterated_update
from trn_nav.filter.world import sensor_velocity, world_pose
from trn_nav.geometry import Array, Pose
from trn_nav.parameters import Parameters
from trn_nav.records import Beams, Update
from trn_nav.sensors.beams.calibration import SCALES, beam_sigmas, errors_of, with_errors
from trn_nav.sensors.beams.ranges import GRAZING, beam_footprints, with_ranges
from trn_nav.sensors.beams.review import review
from trn_nav.sensors.beams.saturation import within_speed
from trn_nav.sensors.doppler.calibration import relinearised
from trn_nav.sensors.ground.mapped import on_map
from trn_nav.sensors.ground.plane import watched

SOURCE = "beams"
MALFORMED, NO_BEAM = "malformed", "no valid beam"

_LARGEST = 1e7  # m or m/s. More is a driver's mark for no reading.
_UNCHECKED = 100.0  # a row whose innovation has this many times its noise's variance was taken on trust
_NO_PLANE = (
    "The beams' ranges do not fit the exact plane that beams.ground_sigma=0 states, so height, tilt and "
    "velocity may be far off. Over real ground, leave beams.ground_sigma unset. Otherwise a beam is faulty."
)


def checked(record: Beams) -> Beams | None:
    """The record with unit directions, and what is no reading marked invalid; None if malformed."""
    count = len(record.directions)
    columns = (record.ranges, record.range_rates, record.range_valid, record.rate_valid)
    if np.shape(record.directions) != (count, 3) or any(np.shape(column) != (count,) for column in columns):
        return None
    lengths = np.hypot.reduce(record.directions, axis=1)
    aimed = (lengths > 1e-6) & (lengths < _LARGEST)
    ranged = aimed & (record.range_valid != 0) & (record.ranges > 0) & (record.ranges < _LARGEST)
    rated = aimed & (record.rate_valid != 0) & (np.abs(record.range_rates) < _LARGEST)
    directions = np.where(aimed[:, None], record.directions, 1.0) / np.where(aimed, lengths, 3**0.5)[:, None]
    ranges, rates = np.where(ranged, record.ranges, 0.0), np.where(rated, record.range_rates, 0.0)
    return Beams(record.stamp, record.frame, directions, ranges, rates, ranged, rated)


def ground_ranges(
    estimate: Estimate, mount: Pose, directions: Array, ground: float
) -> tuple[Array, Array, Array, Array]:
    """Ranges to the plane z = ground, their Jacobians by state and by direction, and the dips' sines."""
    pose, by_state = world_pose(estimate, mount)
    x, y, z = pose.R @ directions.T
    dips = np.maximum(-z, 0.5 * GRAZING)
    ranges = (pose.p[2] - ground) / dips
    by_pose = np.zeros((len(directions), 6))
    by_pose[:, 2], by_pose[:, 3], by_pose[:, 4] = 1.0, ranges * y, -ranges * x
    return ranges, by_pose / dips[:, None] @ by_state, np.outer(ranges / dips, pose.R[2]), -z


def measure(beams: Beams, mount: Pose, config: Parameters, estimate: Estimate) -> tuple[Measurement, Array]:
    """Every row of a checked record, and a mask of those that can be used. The errors have their states."""
    errors, count, settings = errors_of(estimate, beams.directions), len(beams.directions), config.beams
    D, kind = errors.directions, np.repeat([0, 1], count)
    velocity, by_state, gyro_noise = sensor_velocity(estimate, mount)
    ranges, range_jacobian, by_direction, dips = ground_ranges(
        estimate, mount, D, settings.ground_height or 0.0
    )
    true, gains = np.concatenate((-D @ velocity, ranges)), 1.0 + estimate.constants(SCALES)[kind]
    residual = np.concatenate((beams.range_rates, beams.ranges)) - gains * true - errors.offsets.T.ravel()

    by_own = np.zeros((2, count, 4))  # of each row, by its beam's angles and offsets
    by_own[0, :, :2], by_own[0, :, 2] = -velocity @ errors.by_angles, 1.0
    by_own[1, :, :2], by_own[1, :, 3] = (by_direction[:, None] @ errors.by_angles)[:, 0], 1.0
    by_own[..., :2] *= gains.reshape(2, count, 1)
    jacobian = gains[:, None] * np.concatenate((-D @ by_state, range_jacobian))
    jacobian += (by_own[:, :, None] @ errors.select).reshape(jacobian.shape)
    jacobian[np.arange(2 * count), estimate.span(SCALES).start + kind] = true

    stateless = (by_own**2 @ beam_sigmas(config) ** 2 * ~errors.select.any(axis=(1, 2))).ravel()
    noise = np.diag(np.array([settings.rate_sigma**2, settings.range_sigma**2])[kind] + stateless)
    noise[:count, :count] += D @ gyro_noise @ D.T
    # The square of a pointing error is no part of the Jacobian. From orbit it outweighs a range's noise.
    pointing = settings.alignment_sigma**2 + config.calibration.rotation_tolerance**2
    bend = pointing * ranges / np.maximum(dips, GRAZING) ** 2
    noise[count:, count:] += np.diag((bend**2 - settings.range_sigma**2).clip(0.0))
    grounded = beams.range_valid & (dips > GRAZING) & (settings.ground_sigma == 0.0)
    return Measurement(residual, jacobian, noise), np.concatenate((beams.rate_valid, grounded))


def fuse(record: Beams, mount: Pose, config: Parameters, estimate: Estimate) -> tuple[Estimate, list[Any]]:
    """The event for one record. Its Update holds the rows that were used, or else all that were valid."""
    beams = checked(record)
    if beams is None:
        return estimate, [Update.bare(estimate.stamp, SOURCE, MALFORMED)]
    if not (valid := beams.rate_valid | beams.range_valid).any():
        return estimate, [Update.bare(estimate.stamp, SOURCE, NO_BEAM)]
    estimate = with_errors(estimate, beams.directions[valid], config)
    estimate, beams, notices = within_speed(beams, mount, config, estimate)
    mapped: list[Any] = []
    if beams.range_valid.any():
        sight = partial(beam_footprints, beams, mount, config)
        estimate, taken, mapped = on_map(SOURCE, sight, config, estimate)
        if taken is not None:
            left = beams.range_valid.copy()
            left[left] = ~taken
            beams = replace(beams, range_valid=left)
            if not (left | beams.rate_valid).any():
                return estimate, [Update.bare(estimate.stamp, SOURCE), *mapped, *notices]
    estimate, records = _fuse_rows(beams, mount, config, estimate)
    if config.beams.ground_sigma > 0.0 and beams.range_valid.any():
        # A head that is past its speed may be past its range too, and then reads an echo of the vehicle.
        estimate, records = with_ranges(SOURCE, beams, mount, config, estimate, records, sound=not notices)
    return estimate, [*records, *mapped, *notices]


def _fuse_rows(
    beams: Beams, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    whole, usable = measure(beams, mount, config, estimate)
    if not usable.any():
        return estimate, [Update.bare(estimate.stamp, SOURCE, NO_BEAM)]
    rates = np.arange(len(usable)) < len(beams.ranges)
    heard = usable & ~(rates & is_blank(beams))  # zeros never overrule the filter
    events: list[Any] = []
    for _ in range(2):  # a second time after an inflation
        kept, spread = _screen(beams, whole, usable, estimate, config.filter.gate, config.motion_model)
        trusted = kept & (spread.diagonal() > _UNCHECKED * whole.noise.diagonal())
        estimate, admitted = review(estimate, SOURCE, whole, heard, kept, trusted)
        events += admitted
        if not admitted:
            break
    if ranged := (usable & ~rates).sum():
        estimate, notices = watched(estimate, SOURCE, 1.0 - (kept & ~rates).sum() / ranged, _NO_PLANE)
        events += notices
    if not kept.any():
        residual, spread = whole.residual[usable], spread[np.ix_(usable, usable)]
        nis = float(residual @ np.linalg.solve(spread, residual))
        limit = gate_limit(len(residual), config.filter.gate)
        result = Update(estimate.stamp, SOURCE, residual, spread.diagonal(), nis, limit, False, OUTSIDE_GATE)
        return estimate, [result, *events]

    def rows_of(kept: Array, trial: Estimate) -> Measurement:
        rows = whole if trial is estimate else measure(beams, mount, config, trial)[0]
        return Measurement(rows.residual[kept], rows.jacobian[kept], rows.noise[np.ix_(kept, kept)])

    def model(kept: Array, trial: Estimate) -> Measurement:
        return relinearised(partial(rows_of, kept), trial) if trial is estimate else rows_of(kept, trial)

    corrected, result = iterated_update(estimate, partial(model, kept), SOURCE, config.filter.gate)
    if not result.fused and 0 < (kept & rates).sum() < kept.sum():  # the ranges lie on no one plane
        corrected, result = iterated_update(
            estimate, partial(model, kept & rates), SOURCE, config.filter.gate
        )
    return corrected, [result, *events]


def is_blank(beams: Beams) -> bool:
    """Whether every range rate is exactly zero, as some heads report once they have lost the signal."""
    return not beams.range_rates.any()


def _screen(
    beams: Beams, whole: Measurement, usable: Array, estimate: Estimate, chance: float, modelled: bool
) -> tuple[Array, Array]:
    """The rows that pass the gate, and the covariance of all the residuals."""
    count, P = len(beams.ranges), estimate.covariance
    spread = whole.jacobian @ P @ whole.jacobian.T + whole.noise
    # Over a wide prior the model bends, and the gate must allow for the terms of second order.
    turn = P[ATTITUDE, ATTITUDE].trace()
    tilt = turn - P[ATTITUDE, ATTITUDE][2, 2]
    second_order = turn * (P[VELOCITY, VELOCITY].trace() + turn * (estimate.velocity @ estimate.velocity))
    spread[:count, :count] += (not modelled) * second_order * beams.directions @ beams.directions.T
    spread[count:, count:] += np.diag(tilt * (spread.diagonal()[count:] + tilt * beams.ranges**2))
    kept = usable.copy()
    if is_blank(beams):  # believed only where the filter already knows that it is at rest
        kept[:count] &= spread.diagonal()[:count] < _UNCHECKED * whole.noise.diagonal()[:count]
    kept[kept] = agreeing(whole.residual[kept], spread[np.ix_(kept, kept)], chance)
    return kept, spread
