"""Where the beams' ranges end, given the errors of the head, and their fusion over unknown ground."""

from dataclasses import replace
from typing import Any

import numpy as np

from trn_nav.filter.state import Estimate
from trn_nav.filter.update import gate_limit
from trn_nav.filter.world import world_pose
from trn_nav.geometry import Pose
from trn_nav.parameters import Parameters
from trn_nav.records import Beams, Update
from trn_nav.sensors.beams.calibration import SCALES, errors_of
from trn_nav.sensors.ground.datum import dips
from trn_nav.sensors.ground.footprints import Footprints, along
from trn_nav.sensors.ground.relief import Terrain
from trn_nav.sensors.ground.unknown import over_unknown

GRAZING = 0.1  # the sine of the shallowest beam whose range is fused
_WALK = 0.02  # m/sqrt(m): the least by which the ground's height wanders along the way


def beam_footprints(beams: Beams, mount: Pose, config: Parameters, estimate: Estimate) -> Footprints:
    """Of a checked record's valid ranges. The errors have their states."""
    errors, settings = errors_of(estimate, beams.directions[beams.range_valid]), config.beams
    gain = 1.0 + estimate.constants(SCALES)[1]
    ranges = (beams.ranges[beams.range_valid] - errors.offsets[:, 1]) / gain
    stateless = (errors.numbers < 0) * (
        settings.range_bias_sigma**2 + (settings.alignment_sigma * ranges) ** 2
    )
    feet = along(
        estimate, mount, errors.numbers, errors.directions, ranges, settings.range_sigma**2 + stateless
    )
    by_range = -errors.select[:, 3] / gain
    by_range[:, estimate.span(SCALES).start + 1] = -ranges / gain
    by_angles = ranges[:, None, None] * (world_pose(estimate, mount)[0].R @ errors.by_angles)
    own = feet.directions[:, :, None] * by_range[:, None] + by_angles @ errors.select[:, :2]
    return feet._replace(jacobian=feet.jacobian + own)


def with_ranges(
    source: str,
    beams: Beams,
    mount: Pose,
    config: Parameters,
    estimate: Estimate,
    records: list[Any],
    sound: bool = True,
) -> tuple[Estimate, list[Any]]:
    """Fuse the ranges after the rates, which left these records. Both share the first, an Update.

    Only the ranges of a `sound` head may overrule the filter.
    """
    feet, settings = beam_footprints(beams, mount, config, estimate), config.beams
    rows = np.unique(feet.beams, return_index=True)[1]
    rows = rows[(feet.beams[rows] >= 0) & (dips(feet, estimate, config)[rows] > GRAZING)]
    if not len(rows):
        return estimate, records
    terrain = Terrain(settings.slope_sigma, _WALK, settings.ground_height, settings.ground_sigma)
    rates, *events = records
    estimate, (ranges, *more) = over_unknown(
        source, feet.only(rows), terrain, config, estimate, sound and not rates.fused
    )
    return estimate, [_joined(rates, ranges, config.filter.gate), *events, *more]


def _joined(rates: Update, ranges: Update, chance: float) -> Update:
    """Ranges fit unknown ground easily, and must not hide that the rates were rejected."""
    if not len(rates.innovation):
        return ranges
    if not (rates.fused and ranges.fused):
        return rates
    innovation = np.concatenate((rates.innovation, ranges.innovation))
    variance, limit = np.concatenate((rates.variance, ranges.variance)), gate_limit(len(innovation), chance)
    return replace(rates, innovation=innovation, variance=variance, nis=rates.nis + ranges.nis, gate=limit)
