"""Rotor drag: a multirotor's accelerometer reads -mu v along the body's x and y (Koch, section 6.2.1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.filter.rotor_drag import DRAG
from trn_nav.filter.state import ACCEL_BIAS, Estimate
from trn_nav.filter.update import Measurement, update
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.measurements.velocity import sensor_velocity

SOURCE = "drag"
_AT_THE_IMU = Pose.identity()


@dataclass(frozen=True, slots=True, eq=False)
class LateralForce:
    """The accelerometer's mean over a short window. No sample is in two of them."""

    stamp: int  # the window's middle
    frame: str
    force: Array  # (2,) along the body's x and y
    noise: float  # the accelerometer's density, m/s^2/sqrt(Hz)
    span: float  # s


def measure(record: LateralForce, gusts: float, estimate: Estimate) -> Measurement:
    span, mu = estimate.span(DRAG), estimate.constants(DRAG)[0]
    velocity, by_state, _ = sensor_velocity(estimate, _AT_THE_IMU)
    jacobian = -mu * by_state[:2]
    jacobian[:, ACCEL_BIAS], jacobian[:, span.start] = np.eye(2, 3), -velocity[:2]
    noise = np.eye(2) * (record.noise**2 + gusts**2) / record.span
    # The product of two unknowns: while both are wide, neither may be learnt as if the other were known.
    noise += estimate.covariance[span, span] * (by_state[:2] @ estimate.covariance @ by_state[:2].T)
    return Measurement(record.force + mu * velocity[:2] - estimate.accel_bias[:2], jacobian, noise)


def fuse(record: LateralForce, mount: Pose, config: Config, estimate: Estimate) -> tuple[Estimate, list[Any]]:
    """The event for one window. After a rejection, as in a collision, the accelerometer drives the filter."""
    settings = config.drag
    if DRAG not in estimate.blocks:
        estimate = estimate.with_constant(DRAG, settings.coefficient, settings.coefficient_sigma)
    estimate, result = update(estimate, measure(record, settings.noise, estimate), SOURCE, config.filter.gate)
    return estimate.noted(DRAG, settings.noise if result.fused else None), [result]
