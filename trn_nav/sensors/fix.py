"""Absolute fixes for the pose graph: GNSS as NavSatFix, or a pose in the map frame."""

import math
from typing import Any

import numpy as np

from trn_nav.geometry import Array, Pose
from trn_nav.geometry.geodesy import Site
from trn_nav.parameters import Parameters
from trn_nav.records import AbsoluteFix
from trn_nav.sensors.contract import Input, Sensor, untimed
from trn_nav.sensors.gnss.messages import decode_fix
from trn_nav.sensors.messages import header_stamp, pose_of
from trn_nav.tally import Tally

SOURCE = "fix"
FIXES = ("sensor_msgs/msg/NavSatFix", "geometry_msgs/msg/PoseWithCovarianceStamped")
_UNKNOWN = np.repeat([1e6, 10.0], 3)  # m^2, rad^2: a variance from here up means that nothing is known
_LEAST = np.repeat([1e-3, 1e-4], 3)  # m, rad
_FURTHEST = 1e8  # m


class _UnusableError(Exception):
    """Its text is the reason to count."""


class FixDecoder:
    """Counts the fixes read and dropped. The origin is `world.origin`, or else the first usable NavSatFix."""

    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._config, self._tally = config.pose_graph, tally
        self._site = config.site

    def decode(self, msg: Any) -> AbsoluteFix | None:
        self._tally.count(SOURCE, "read")
        try:
            return self._satellite(msg) if hasattr(msg, "latitude") else self._pose(msg)
        except _UnusableError as error:
            self._tally.count(SOURCE, "dropped", str(error))
            return None

    def _satellite(self, msg: Any) -> AbsoluteFix:
        fix = decode_fix(msg)
        if isinstance(fix, str):
            raise _UnusableError(fix)
        covariance, flat = np.zeros((6, 6)), math.isnan(fix.height)
        covariance[:3, :3] = fix.covariance
        covariance[2, 2] = math.inf if flat else covariance[2, 2]
        information = self._information(covariance)
        height = (self._site.height if self._site else 0.0) if flat else fix.height
        self._site = self._site or Site(fix.latitude, fix.longitude, height)
        position = self._site.local(fix.latitude, fix.longitude, height)
        return AbsoluteFix(fix.stamp, Pose(np.eye(3), position), information, np.array(self._config.antenna))

    def _pose(self, msg: Any) -> AbsoluteFix:
        point, covariance = msg.pose.pose.position, np.array(msg.pose.covariance, float).reshape(6, 6)
        position = np.array([point.x, point.y, point.z], float)
        if not np.abs(position).max() < _FURTHEST:
            raise _UnusableError("not a position")
        pose = pose_of(point, msg.pose.pose.orientation)
        if pose is None:
            pose, covariance[3:], covariance[:, 3:] = Pose(np.eye(3), position), 0.0, 0.0
        return AbsoluteFix(header_stamp(msg), pose, self._information(covariance), np.zeros(3))

    def _information(self, covariance: Array) -> Array:
        """A variance that is zero or huge tells nothing, as with the height from a 2D localiser. But where
        neither x nor y has any, the position is taken with the configured sigma."""
        if not covariance.diagonal()[:2].any():
            covariance = covariance + np.diag([1.0, 1.0, 4.0, 0.0, 0.0, 0.0]) * self._config.fix_sigma**2
        variances = covariance.diagonal()
        if not (variances >= 0.0).all():
            raise _UnusableError("no position" if variances[0] == -1.0 else "bad covariance")
        told = (variances > 0.0) & (variances < _UNKNOWN)
        if not told[:2].all():
            raise _UnusableError("no position")
        block = np.ix_(told, told)
        known = 0.5 * (covariance[block] + covariance[block].T) + np.diag(_LEAST[told] ** 2)
        if not np.isfinite(known).all() or np.linalg.eigvalsh(known)[0] <= 0.0:
            raise _UnusableError("bad covariance")
        information = np.zeros((6, 6))
        information[block] = np.linalg.inv(known)
        return information


SENSOR = Sensor(
    "fix",
    inputs=(
        Input(
            "fix",
            "The topic of GNSS fixes (`NavSatFix`) or poses (`PoseWithCovarianceStamped`). Unset: none.",
            FIXES,
            AbsoluteFix,
            lambda config, tally: untimed(FixDecoder(config, tally).decode),
            sound=lambda fix: all(
                np.isfinite(part).all() for part in (fix.pose.to_rows(), fix.information, fix.arm)
            ),
        ),
    ),
)
