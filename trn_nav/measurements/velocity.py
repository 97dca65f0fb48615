"""A Doppler sensor's own velocity, in its own axes.

A gate alone would trust whichever came first, the filter's velocity or the sensor's, for ever. So the model
remembers how the two have agreed: small misses teach it the sensor's real noise, and a large, steady one
reopens the filter once it has outlasted the agreement before it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.filter.state import ATTITUDE, GYRO_BIAS, POSITION, VELOCITY, Estimate
from trn_nav.filter.update import OUTSIDE_GATE, Measurement, update, whitening
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, skew
from trn_nav.measurements.agreement import refusal
from trn_nav.records import BulkVelocity, Update

SOURCE = "doppler"
STANDSTILL = 1e-6  # m/s. Only a cloud of zeros gives less.
OPPOSED, ZEROS = "opposes the motion", "all zero while moving"
# What to tell the user, where one of these reasons keeps coming.
ADVICE = {
    OPPOSED: "The clouds' Doppler opposes the motion that the other sensors show. If the driver counts an "
    "approach as positive, set bulk_velocity.positive=closing; otherwise check mounts.points.",
    ZEROS: "The clouds' Doppler is all zero while the vehicle moves. If the driver leaves that field "
    "unfilled, set bulk_velocity.enabled=false.",
}

_MOVING = 0.5  # m/s
_MIRRORED = 0.15  # of the miss, the most that is left of it once a negated velocity's sign is put right
_YOUNG, _LONGEST_DISPUTE = 5, 50  # clouds
_NEAR, _NEAR_SHARE = 0.4, 0.03  # m/s, and of the speed: a smaller miss may be noise that no cloud shows
_LEARNING, _USUAL_NIS, _LARGEST_NIS = 0.1, 1.3, 10.0  # the last two per degree of freedom
_MOST_TILT = 0.2  # rad


@dataclass(frozen=True, slots=True, eq=False)
class Trust:
    agreed: int  # the stamp of the last velocity that was fused
    support: int = 0  # how many were fused since the filter was last opened, zeros apart
    inflation: float = 1.0  # of the sensor's own covariance
    miss: Array | None = None  # the last of the present run of rejections
    spreads: tuple[float, ...] = ()  # the filter's variance along the miss, at each of them


def sensor_velocity(estimate: Estimate, mount: Pose) -> tuple[Array, Array, Array]:
    """The sensor's velocity in its own axes, the Jacobian, and the covariance that the gyro's noise adds.

    `mount` is T_imu_sensor.
    """
    R_sensor_node, by_rate = (estimate.pose.R @ mount.R).T, -mount.R.T @ skew(mount.p)
    jacobian = np.zeros((3, estimate.size))
    jacobian[:, ATTITUDE] = R_sensor_node @ skew(estimate.velocity)
    jacobian[:, VELOCITY] = R_sensor_node
    jacobian[:, GYRO_BIAS] = -by_rate
    velocity = R_sensor_node @ estimate.velocity + by_rate @ (estimate.gyro - estimate.gyro_bias)
    return velocity, jacobian, estimate.gyro_variance * (by_rate @ by_rate.T)


def fuse(record: BulkVelocity, mount: Pose, config: Config, estimate: Estimate) -> tuple[Estimate, list[Any]]:
    """The event for one cloud's velocity. Its Update is in m/s, along the axes that the cloud sees."""
    trust: Trust = estimate.notes.get(SOURCE) or Trust(estimate.stamp)
    root = whitening(record.information) if np.isfinite(record.information).all() else np.zeros((0, 3))
    if not len(root):
        return estimate, [refusal(estimate, SOURCE, "no information")]
    sigmas = 1.0 / np.linalg.norm(root, axis=1)
    axes = root * sigmas[:, None]
    velocity, jacobian, gyro_noise = sensor_velocity(estimate, mount)
    measured, predicted = axes @ record.velocity, axes @ velocity
    noise = trust.inflation * np.diag(sigmas**2) + axes @ gyro_noise @ axes.T
    measurement = Measurement(measured - predicted, axes @ jacobian, noise)
    corrected, result = update(estimate, measurement, SOURCE, config.filter.gate)

    if fault := _driver_fault(measured, predicted, trust):
        return estimate, [replace(result, fused=False, reason=fault)]
    near = np.linalg.norm(result.innovation) < _NEAR + _NEAR_SHARE * np.linalg.norm(predicted)
    if result.reason == OUTSIDE_GATE:
        miss = result.innovation @ axes
        trust = _dispute(trust, miss, miss @ jacobian / np.linalg.norm(miss), estimate)
        if _filter_is_lost(trust):
            corrected, result = update(
                _reopened(estimate, miss, trust), measurement, SOURCE, config.filter.gate
            )
            trust = Trust(estimate.stamp)
    inflation = _learn(trust.inflation, result, bool(near))
    if result.fused:
        trust = Trust(estimate.stamp, trust.support + bool(np.linalg.norm(measured) > STANDSTILL))
    return corrected.noted(SOURCE, replace(trust, inflation=inflation)), [result]


def _driver_fault(measured: Array, predicted: Array, trust: Trust) -> str:
    """A wide prior lets anything through the gate, so these two are judged against its mean alone."""
    if np.linalg.norm(predicted) < _MOVING:
        return ""
    if np.linalg.norm(measured + predicted) < _MIRRORED * np.linalg.norm(measured - predicted):
        return OPPOSED
    speed_is_unproven = 0 < trust.support < _YOUNG
    return ZEROS if np.linalg.norm(measured) < STANDSTILL and not speed_is_unproven else ""


def _learn(inflation: float, result: Update, near: bool) -> float:
    """Mount, clock and calibration errors leave no residual within a cloud, but they do in the filter."""
    if not np.isfinite(result.nis):
        return inflation
    excess = min(result.nis / len(result.innovation), _LARGEST_NIS) - _USUAL_NIS
    return max(inflation * math.exp(_LEARNING * excess), 1.0) if near or excess < 0 else inflation


def _dispute(trust: Trust, miss: Array, along: Array, estimate: Estimate) -> Trust:
    """Count one more rejection. Misses that do not resemble each other make no case."""
    steady = trust.miss is not None and np.linalg.norm(miss - trust.miss) < 0.6 * np.linalg.norm(miss)
    earlier = trust.spreads[-_LONGEST_DISPUTE:] if steady else ()
    return replace(trust, miss=miss, spreads=(*earlier, float(along @ estimate.covariance @ along)))


def _filter_is_lost(trust: Trust) -> bool:
    """Whether the rejections outvote the agreement, while no other sensor holds the filter's velocity."""
    needed = min(trust.support + 2, _LONGEST_DISPUTE) if trust.support else _LONGEST_DISPUTE
    spreads = trust.spreads[-needed:]
    return len(spreads) == needed and spreads[-1] > 1.2 * spreads[needed // 2]


def _reopened(estimate: Estimate, miss: Array, trust: Trust) -> Estimate:
    """Admit a velocity error of the size seen, the tilt that could cause it, and the way gone astray."""
    square, seconds = float(miss @ miss), max((estimate.stamp - trust.agreed) * 1e-9, 0.1)
    tilt = min(square / (10.0 * seconds) ** 2, _MOST_TILT**2)
    estimate = estimate.widened(VELOCITY, square * np.eye(3)).widened(ATTITUDE, np.diag([tilt, tilt, 0.0]))
    return estimate.widened(POSITION, square * seconds**2 * np.eye(3))
