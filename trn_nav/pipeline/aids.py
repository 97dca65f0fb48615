"""What the filter fuses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from trn_nav.config.schema import Config
from trn_nav.measurements import (
    Fuse,
    beams,
    drag,
    landmarks,
    laser,
    map_fix,
    odometry,
    scan_pose,
    velocity,
    velocity_trust,
)
from trn_nav.records import Beams, BulkVelocity, Registration, Sightings
from trn_nav.sensors import listed


@dataclass(frozen=True, slots=True)
class Aid:
    """How one type of record, which has a `stamp` and a `frame`, reaches the filter."""

    source: str  # its name in counts and in Update records
    sensor: str  # whose mount it uses: mounts.SENSOR
    fuse: Fuse
    load: Callable[[Config], Any] | None = None  # run once; the result is in estimate.notes[source]
    advice: Mapping[str, str] = field(default_factory=dict)  # the warning for a reason that keeps coming


AIDS: dict[type, Aid] = {
    Registration: Aid(scan_pose.SOURCE, "points", scan_pose.fuse, advice=scan_pose.ADVICE),
    BulkVelocity: Aid(velocity.SOURCE, "points", velocity.fuse, advice=velocity_trust.ADVICE),
    Sightings: Aid(landmarks.SOURCE, "points", landmarks.fuse, landmarks.load, landmarks.ADVICE),
    Beams: Aid(beams.SOURCE, "beams", beams.fuse),
    odometry.OdometryPose: Aid(odometry.SOURCE, "odometry", odometry.fuse, advice=odometry.ADVICE),
    drag.LateralForce: Aid(drag.SOURCE, "imu", drag.fuse),
    laser.LaserMatch: Aid(laser.SOURCE, "laser", laser.fuse),
    map_fix.MapFix: Aid(map_fix.SOURCE, "points", map_fix.fuse),
    **{each.record: Aid(name, name, each.fuse, advice=each.advice) for name, each in listed().items()},
}
