"""The antenna's velocity, which a receiver takes from the carriers' Doppler."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from trn_nav.filter.alignment import fuse_velocity
from trn_nav.filter.recovery import Blame, Dispute, Patience, recover
from trn_nav.filter.state import Estimate
from trn_nav.filter.update import OUTSIDE_GATE
from trn_nav.filter.world import keep_odom_smooth
from trn_nav.geometry import Pose
from trn_nav.parameters import Parameters
from trn_nav.records import GnssVelocity
from trn_nav.sensors.gnss import latency, position
from trn_nav.sensors.gnss.errors import Sizes
from trn_nav.sensors.gnss.messages import filled

SOURCE = "gnss_velocity"
ADVICE = {
    OUTSIDE_GATE: "The receiver's velocity keeps disagreeing with the filter. Check that "
    "topics.gnss_velocity is east, north and up, and not in the body's axes or north, east and down."
}
_LEAST = 0.01  # m/s
_PATIENCE = Patience(misses=10, unaided=True)


@dataclass(frozen=True, slots=True, eq=False)
class VelocityNote:
    dispute: Dispute
    sizes: Sizes = field(default_factory=Sizes)


def fuse(
    record: GnssVelocity, mount: Pose, config: Parameters, before: Estimate
) -> tuple[Estimate, list[Any]]:
    """The antenna is the fixes' one, whatever frame is named. Fixes that agree are never overruled."""
    stamp, receiver, axes = before.stamp, before.notes.get(position.SOURCE), np.eye(3)
    note = before.notes.get(SOURCE) or VelocityNote(Dispute(stamp))
    if receiver:
        mount, axes = receiver.mount, receiver.axes
    velocity = axes @ np.nan_to_num(record.velocity) + [0.0, 0.0, 0.0 * record.velocity[2]]
    stated = axes @ filled(record.covariance, config.gnss.velocity_sigma, _LEAST) @ axes.T
    estimate = latency.drifted(before, config)
    noise = note.sizes.noise(stated) + latency.blur(estimate)[1] * np.eye(3)
    given = mount, velocity, noise, SOURCE, config.filter.gate
    after, result = latency.in_its_time(estimate, lambda then: fuse_velocity(then, *given))
    if result.fused:
        note = VelocityNote(note.dispute.fused(stamp), note.sizes.after(stated, result, least=1.0))
        return keep_odom_smooth(estimate, after).noted(SOURCE, note), [result]
    miss = np.append(result.innovation, 0.0)[:3]
    dispute = note.dispute.rejected(miss, float(result.variance.sum()))
    if dispute.blame(_PATIENCE) is Blame.OUTLIER or (receiver and receiver.dispute.agreed > dispute.agreed):
        return before.noted(SOURCE, replace(note, dispute=dispute)), [result]
    estimate, inflation = recover(before, SOURCE, dispute.agreed, velocity=miss)
    return estimate.noted(SOURCE, replace(note, dispute=dispute.renewed(stamp))), [result, inflation]
