"""What the variational estimator knows at one instant."""

from dataclasses import dataclass, field

import numpy as np

from trn_nav.estimators.variational.compass import Compass
from trn_nav.estimators.variational.potential import Potential
from trn_nav.estimators.variational.tracks import Tracks
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, skew
from trn_nav.records import SECOND, ImuSample, NavState
from trn_nav.sensors.landmarks.audit import Audit

_STALE = 3 * SECOND // 10  # after this, a silent sensor counts as absent


@dataclass(frozen=True, slots=True, eq=False)
class VariationalState:
    """Never changed in place, so that late data can be replayed from any earlier one."""

    stamp: int
    pose: Pose  # T_world_body; counted from the body's first pose while `start` is unknown
    start: Pose | None  # T_world_body at the first stamp
    twist: Array  # (2, 3) rate and velocity in the body, as measured or as the beacons' motion gives them
    phi: Array  # (2, 3) the twist of the pose's error
    pivot: Array  # (3,) the point of the world about which phi is taken
    potential: Potential | None = None
    tracks: Tracks = field(default_factory=Tracks)
    tracked: Pose = field(default_factory=Pose.identity)  # the body's motion since the tracks last moved
    steadied: bool = False  # whether the gyro turns the tracks' filters
    imu: ImuSample | None = None
    doppler: tuple[int, Array] | None = None  # its stamp, and the projector onto the directions it showed
    rates: tuple[int, int] = (0, 0)  # of the last sighting's range rates, how many were used and refused
    magnetic: tuple[int, Array] | None = None  # a reading's stamp, and its field carried along in the body
    compass: Compass | None = None
    audit: Audit = field(default_factory=Audit)

    def live_imu(self) -> ImuSample | None:
        return self.imu if self.imu and self.stamp - self.imu.stamp <= _STALE else None

    def live_field(self) -> Array | None:
        return self.magnetic[1] if self.magnetic and self.stamp - self.magnetic[0] <= _STALE else None

    def shown_by_doppler(self) -> Array:
        if self.doppler and self.stamp - self.doppler[0] <= _STALE:
            return self.doppler[1]
        return np.zeros((3, 3))

    def misalignment(self) -> float:
        """The angle to the attitude that the measurements give; zero where they give none."""
        if self.potential is None or not self.potential.complete:
            return 0.0
        return float(np.linalg.norm(self.potential.lowest().minus(self.pose)[3:]))

    def nav_state(self, body_frame: str) -> NavState:
        """The estimated twist is the measured one less the error's. Neither covariance nor biases exist."""
        R, (omega, upsilon) = self.pose.R, self.phi
        return NavState(
            stamp=self.stamp,
            body_frame=body_frame,
            pose=self.pose,
            velocity=R @ self.twist[1] - upsilon - skew(omega) @ (self.pose.p - self.pivot),
            angular_rate=self.twist[0] - omega @ R,
            gyro_bias=np.zeros(3),
            accel_bias=np.zeros(3),
            covariance=np.full((9, 9), np.nan),
            angular_rate_covariance=np.full((3, 3), np.nan),
        )
