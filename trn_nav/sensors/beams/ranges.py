"""Where the beams' ranges end, given the errors of the head."""

from trn_nav.filter.state import Estimate
from trn_nav.filter.world import world_pose
from trn_nav.geometry import Pose
from trn_nav.parameters import Parameters
from trn_nav.records import Beams
from trn_nav.sensors.beams.calibration import SCALES, errors_of
from trn_nav.sensors.ground.footprints import Footprints, along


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
