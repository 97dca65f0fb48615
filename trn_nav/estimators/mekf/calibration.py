"""Each sensor's extrinsic and clock offset, as errors that last.

By default both are considered: they count in the covariance, and stay as given. `calibration.mount` has the
extrinsics estimated, and `calibration.clock` the offset of a lidar whose clouds are registered.
"""

import math
from typing import Any

import numpy as np

from trn_nav.filter.clock import LOOKAHEAD, OFFSET, carried, offset_of
from trn_nav.filter.state import Estimate, Extrinsic
from trn_nav.filter.timeline import Apply, Event, Timeline
from trn_nav.geometry.pose import Pose
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, Registration
from trn_nav.sensors.contract import Model
from trn_nav.sensors.instances import kind_of
from trn_nav.sensors.lidar import scan_pose

LEAD = SECOND // 10  # how long before the first IMU sample a scan's middle may lie
_LONGEST_BRIDGE = SECOND // 2000


def is_calibrated(model: Model) -> bool:
    """Whether `calibration.clock` and `clock.*` speak of this model's sensor."""
    return model.extrinsic == scan_pose.SOURCE


def with_offset(estimate: Estimate, config: Parameters) -> Estimate:
    wanted = config.calibration.clock and config.registration.enabled and not config.rendezvous.altitude
    return estimate.with_constants(OFFSET, np.array([config.calibration.clock_sigma])) if wanted else estimate


def with_extrinsic(estimate: Estimate, sensor: str, given: Pose, config: Parameters) -> tuple[Estimate, Pose]:
    """The estimate with the error of a sensor's extrinsic, and that extrinsic as now known."""
    asked, block = config.calibration, f"mounts.{sensor}"
    refined = asked.mount and not config.motion_model  # With no IMU there is nothing to calibrate against.
    sigmas = (asked.position_tolerance, asked.rotation_tolerance)
    sigmas = (asked.position_sigma, asked.rotation_sigma) if refined else sigmas
    if sensor == "imu" or not any(sigmas):
        return estimate, given
    if block not in estimate.blocks:
        estimate = estimate.with_constants(block, np.repeat(sigmas, 3), considered=not refined)
    error = estimate.constants(block)
    known = given.plus(error) if np.count_nonzero(error) else given
    return estimate, Extrinsic(known.R, known.p, given, block)


def findings(estimate: Estimate, mount: Pose, config: Parameters) -> dict[str, Any]:
    """The parameters that would hold what has been learnt, each with its standard deviations."""
    found: dict[str, Any] = {}
    if config.calibration.mount and not config.motion_model and isinstance(mount, Extrinsic):
        known, span, _ = estimate.extrinsic(mount)
        if span:
            in_body, sigmas = (
                estimate.body.inverse() @ known,
                np.sqrt(estimate.covariance.diagonal()[span].clip(0.0)),
            )
            found[mount.block] = {"value": in_body.to_vector().tolist(), "sigma": sigmas.tolist()}
    if at := estimate.start(OFFSET):
        offset, variance = config.clock.points_offset + offset_of(estimate), estimate.covariance[at, at]
        found["clock.points_offset"] = {"value": offset, "sigma": math.sqrt(max(variance, 0.0))}
    return found


class Calibration:
    """The clocks, for one run. The stamps of any sensor but the lidar pass unchanged."""

    def __init__(self, timeline: Timeline, gravity: float, config: Parameters) -> None:
        self._tolerance = np.array([0.0 if config.motion_model else config.calibration.clock_tolerance])
        self._timeline, self._gravity, self._first = timeline, gravity, timeline.base.stamp
        self._estimated = OFFSET in timeline.base.blocks
        self.shift = 0  # what is added to the lidar's stamps, as of the last prediction
        self.registering = False  # whether registration has asked for anything
        self._asked = 0  # the stamp of the scan that it last asked about

    def offset(self, model: Model) -> int:
        return self.shift if is_calibrated(model) else 0

    def lookahead(self, model: Model) -> int:
        """How far past its stamp an event reads the IMU."""
        return LOOKAHEAD if self._estimated and is_calibrated(model) else 0

    def stamp(self, model: Model, stamp: int) -> int:
        """On the IMU's clock. A scan under way at the first IMU sample is registered at that sample."""
        stamp += self.offset(model)
        return (
            self._first if kind_of(model.record) is Registration and 0 < self._first - stamp < LEAD else stamp
        )

    def estimate_at(self, model: Model, stamp: int) -> Estimate:
        """At the instant that the sensor stamps so. This brings `shift` up to date."""
        timeline = self._timeline
        estimate = timeline.at(max(stamp + self.offset(model), timeline.base.stamp))
        if not (self._estimated and is_calibrated(model)):
            return estimate
        self.registering = True
        # Scans must keep their order. A small change is bridged, which saves a second propagation.
        least = self.shift - max(stamp - self._asked, 0) // 2
        shift, self._asked = max(round(offset_of(estimate) * SECOND), least), stamp
        if abs(shift - self.shift) > _LONGEST_BRIDGE:
            self.shift = shift
            estimate = timeline.at(max(stamp + shift, timeline.base.stamp))
        return self._carried(estimate, self.shift, 1.0)

    def event(self, model: Model, stamp: int, apply: Apply) -> Event:
        """One that is fused at the instant that its sensor meant.

        Until clouds are registered, as a radar's never are, the clock is only considered: Doppler alone would
        blame it for its own errors. Registration's first hint replays the events that came before it.
        """
        shift, lookahead = self.shift, self.lookahead(model)

        def bridged(estimate: Estimate) -> tuple[Estimate, list[Any]]:
            block, moved = (
                (OFFSET, shift) if lookahead and self.registering else (f"{model.extrinsic} clock", 0)
            )
            if block != OFFSET and (model.extrinsic == "imu" or not self._tolerance[0]):
                return apply(estimate)
            estimate = estimate.with_constants(block, self._tolerance, considered=True)
            estimate, records = apply(self._carried(estimate, moved, 1.0, block))
            return self._carried(estimate, moved, -1.0, block), records

        return Event(self.stamp(model, stamp), model.source, bridged, lookahead)

    def _carried(self, estimate: Estimate, shift: int, sign: float, block: str = OFFSET) -> Estimate:
        return carried(estimate, self._timeline.propagator.imu, self._gravity, shift, sign, block)
