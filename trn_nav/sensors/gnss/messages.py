"""A receiver's messages as records, and the reasons for which one cannot be used."""

from typing import Any

import numpy as np

from trn_nav.geometry import Array
from trn_nav.records import GnssFix, GnssVelocity
from trn_nav.sensors.messages import frame_name, header_stamp

FIX = "sensor_msgs/msg/NavSatFix"
TWISTS = ("geometry_msgs/msg/TwistWithCovarianceStamped", "geometry_msgs/msg/TwistStamped")
NO_FIX, NOT_A_POSITION, NO_POSITION = "no fix", "not a position", "no position"
BAD_COVARIANCE, NO_VELOCITY = "bad covariance", "no velocity"
_NO_FIX = -1  # of NavSatStatus
_UNKNOWN = 1e6  # a variance from here up means that nothing is known
_HIGHEST, _FASTEST = 1e8, 2e4  # m, m/s


def decode_fix(msg: Any) -> GnssFix | str:
    """A record, or the reason why there is none."""
    covariance, height = np.array(msg.position_covariance, float).reshape(3, 3), float(msg.altitude)
    if not abs(height) < _HIGHEST or _says_unknown(covariance[2, 2]):
        height, covariance[2], covariance[:, 2] = np.nan, 0.0, 0.0
    stamp, frame = header_stamp(msg), frame_name(msg.header.frame_id)
    fix = GnssFix(
        stamp, frame, float(msg.latitude), float(msg.longitude), height, covariance, msg.status.status
    )
    return fault_of_fix(fix) or fix


def fault_of_fix(fix: GnssFix) -> str:
    if fix.status <= _NO_FIX or fix.latitude == fix.longitude == 0.0:
        return NO_FIX
    if not (abs(fix.latitude) <= 90.0 and abs(fix.longitude) <= 360.0) or abs(fix.height) >= _HIGHEST:
        return NOT_A_POSITION
    return _fault_of_covariance(fix.covariance, NO_POSITION)


def decode_velocity(msg: Any) -> GnssVelocity | str:
    """NMEA has no rate of climb, and its drivers leave that zero in a message with no covariance."""
    stated = hasattr(msg.twist, "covariance")
    linear = (msg.twist.twist if stated else msg.twist).linear
    velocity = np.array([linear.x, linear.y, linear.z], float)
    covariance = np.array(msg.twist.covariance, float).reshape(6, 6)[:3, :3] if stated else np.zeros((3, 3))
    if (
        not abs(velocity[2]) < _FASTEST
        or _says_unknown(covariance[2, 2])
        or velocity[2] == covariance[2, 2] == 0
    ):
        velocity[2], covariance[2], covariance[:, 2] = np.nan, 0.0, 0.0
    record = GnssVelocity(header_stamp(msg), frame_name(msg.header.frame_id), velocity, covariance)
    return fault_of_velocity(record) or record


def fault_of_velocity(record: GnssVelocity) -> str:
    if not (np.abs(record.velocity[:2]) < _FASTEST).all() or abs(record.velocity[2]) >= _FASTEST:
        return NO_VELOCITY
    return _fault_of_covariance(record.covariance, NO_VELOCITY)


def _says_unknown(variance: float) -> bool:
    return variance >= _UNKNOWN or variance == -1.0


def _fault_of_covariance(covariance: Array, unknown: str) -> str:
    variances = covariance.diagonal()
    if any(map(_says_unknown, variances)):
        return unknown
    if not np.isfinite(covariance).all() or (variances < 0.0).any():
        return BAD_COVARIANCE
    return (
        BAD_COVARIANCE if np.linalg.eigvalsh(covariance + covariance.T)[0] < -1e-6 * variances.max() else ""
    )


def filled(covariance: Array, sigma: float, least: float) -> Array:
    """With `sigma` where none is stated, twice the horizontal for the height, and `least` on each axis."""
    variances = covariance.diagonal()
    level = variances[:2].max() or sigma**2
    unstated = (variances == 0.0) * np.array([level, level, 4.0 * level])
    return 0.5 * (covariance + covariance.T) + np.diag(unstated + least**2 + 1e-5 * variances.max())


def encode_fix(fix: GnssFix, make: Any) -> Any:
    status, kind = make.new("sensor_msgs/NavSatStatus", fix.status, 1), 3 * bool(fix.covariance.any())
    place = fix.latitude, fix.longitude, fix.height
    return make.store.types[FIX](
        make.header(fix.stamp, fix.frame), status, *place, fix.covariance.ravel(), kind
    )


def encode_velocity(record: GnssVelocity, make: Any) -> Any:
    covariance = np.diag([0.0, 0.0, 0.0, -1.0, 0.0, 0.0])  # as u-blox drivers mark the angular rate absent
    covariance[:3, :3] = record.covariance
    parts = make.geometry("Vector3", record.velocity), make.geometry("Vector3", np.zeros(3))
    twist = make.new(
        "geometry_msgs/TwistWithCovariance", make.new("geometry_msgs/Twist", *parts), covariance.ravel()
    )
    return make.store.types[TWISTS[0]](make.header(record.stamp, record.frame), twist)
