"""Rotor drag: a multirotor's accelerometer reads -mu (v - wind) along its x and y (after Koch, 6.2.1)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from trn_nav.filter.rotor_drag import DRAG, lateral_force
from trn_nav.filter.state import FIXED_SIZE, Constants, Estimate
from trn_nav.filter.update import Measurement, update
from trn_nav.filter.world import sensor_velocity
from trn_nav.geometry import Array, Pose
from trn_nav.imu_blocks import RecordBlock
from trn_nav.parameters import Parameters, Section, parameter
from trn_nav.records import SECOND, ImuSample
from trn_nav.sensors.contract import Model, Sensor, Stage
from trn_nav.tally import Tally

SOURCE = "drag"
_AT_THE_IMU = Pose.identity()
_WIND_AXES = np.array([1.0, 1.0, 0.2])  # near the ground, air rises and sinks little


class DragParameters(Section):
    enabled: bool = parameter(
        False, "Whether rotor drag is fused: for a multirotor in flight, with thrust along z."
    )
    coefficient: float = parameter(
        0.3, "A first guess of the rotors' drag per unit of mass and speed, in 1/s.", ge=0, le=10
    )
    coefficient_sigma: float = parameter(0.15, "The sigma of `drag.coefficient`, in 1/s.", ge=0, le=10)
    wind_sigma: float = parameter(
        5.0, "The sigma of the wind at the start, on each level axis, in m/s.", ge=0, le=100
    )
    wind_walk: float = parameter(0.3, "The random walk of the wind, in m/s/sqrt(s).", ge=0, le=100)
    noise: float = parameter(
        0.1,
        "The density of the sideways force that is not drag, such as turbulence, in m/s^2/sqrt(Hz).",
        gt=0,
        le=100,
    )


@dataclass(frozen=True, slots=True, eq=False)
class LateralForce:
    """The accelerometer's mean over a short window. No sample is in two of them."""

    stamp: int  # the window's middle
    frame: str
    force: Array  # (2,) along the body's x and y
    noise: float  # the accelerometer's density, m/s^2/sqrt(Hz)
    span: float  # s


def measure(record: LateralForce, gusts: float, estimate: Estimate) -> Measurement:
    span, motion = estimate.span(DRAG), np.vstack((estimate.pose.to_rows(), estimate.velocity))
    force, columns = lateral_force(motion, estimate.origin[2], estimate.constants(DRAG))
    jacobian, by_state = np.zeros((2, estimate.size)), sensor_velocity(estimate, _AT_THE_IMU)[1]
    jacobian[:, :FIXED_SIZE], jacobian[:, span] = columns[:, :FIXED_SIZE], columns[:, FIXED_SIZE:]
    noise = np.eye(2) * (record.noise**2 + gusts**2) / record.span
    # The product of two unknowns: while both are wide, neither may be learnt as if the other were known.
    noise += estimate.covariance[span.start, span.start] * (
        by_state[:2] @ estimate.covariance @ by_state[:2].T
    )
    return Measurement(record.force - force - estimate.accel_bias[:2], jacobian, noise)


def fuse(
    record: LateralForce, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    """The event for one window. After a rejection, as in a collision, the accelerometer drives the filter."""
    settings = config.drag
    push = math.hypot(settings.coefficient, settings.coefficient_sigma) * _WIND_AXES  # for each m/s of wind
    if DRAG not in estimate.blocks:
        sigmas = np.append(settings.coefficient_sigma, settings.wind_sigma * push)
        block = Constants(np.array([settings.coefficient, 0.0, 0.0, 0.0]))
        estimate = estimate.with_block(DRAG, block, np.zeros((4, estimate.size)), np.diag(sigmas**2))
    walk = np.append(0.0, settings.wind_walk * push)
    estimate = estimate.inflated(estimate.span(DRAG), np.diag(walk**2 * record.span))
    estimate, result = update(estimate, measure(record, settings.noise, estimate), SOURCE, config.filter.gate)
    return estimate.noted(DRAG, settings.noise if result.fused else None), [result]


_WINDOW = SECOND // 10  # long enough to average out the rotors' vibration


class DragWindows(Stage):
    """Gathers the accelerometer's x and y. Samples out of order are left out, and a gap ends a window."""

    takes = (ImuSample,)

    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._tally, self._enabled = tally, config.drag.enabled
        self._samples: list[ImuSample] = []
        self._opened: int | None = None  # the stamp of the sample before the first of those

    def process(self, sample: ImuSample) -> list[Any]:
        if not self._enabled:
            return []
        newest = self._samples[-1].stamp if self._samples else self._opened
        if self._opened is None or newest is None or abs(sample.stamp - newest) > 2 * _WINDOW:
            self._samples, self._opened = [], sample.stamp
        elif sample.stamp > newest:
            self._samples.append(sample)
            if sample.stamp - self._opened >= _WINDOW:
                return [self._close(self._opened)]
        return []

    def admits(self, block: RecordBlock) -> bool:
        return not self._enabled

    def _close(self, opened: int) -> LateralForce:
        samples, last = self._samples, self._samples[-1]
        self._samples, self._opened = [], last.stamp
        self._tally.count(SOURCE, "read")
        first = opened if last.averaged else samples[0].stamp
        force = np.mean([sample.specific_force for sample in samples], axis=0)[:2]
        noise = max(sample.accel_noise for sample in samples)
        return LateralForce((first + last.stamp) // 2, last.frame, force, noise, (last.stamp - opened) * 1e-9)


SENSOR = Sensor(
    "drag",
    parameters={"drag": DragParameters},
    models=(Model(SOURCE, LateralForce, "imu", fuse, from_imu=DragWindows),),
)
