"""A spinning point mass, seen from the inertial frame at its centre."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.geometry.rotations import Array
from trn_nav.simulation.motion import Motion

EARTH_GRAVITY, EARTH_RADIUS = 9.80665, 6_371_000.0  # m/s^2, m


@dataclass(frozen=True)
class Planet:
    """The world frame is east, north and up at a place on its surface, and turns with it."""

    mu: float  # m^3/s^2
    radius: float  # m
    rate: float  # rad/s, about the inertial z
    latitude: float  # deg

    def gravitation(self, positions: Array) -> Array:
        return -self.mu * positions / np.linalg.norm(positions, axis=1, keepdims=True) ** 3

    def inertial(self, motion: Motion, times: Array) -> Motion:
        """A motion in the world frame, as the stars see it. At time 0 the origin's longitude is 0."""
        tilt = np.full_like(times, np.radians(90.0 - self.latitude))
        site = Rotation.from_euler("ZX", np.column_stack((self.rate * times + np.pi / 2, tilt)))
        spin = np.array([0.0, 0.0, self.rate])

        # The change of any vector is its change in the turning axes, plus spin x the vector.
        position = site.apply(motion.position + np.array([0.0, 0.0, self.radius]))
        over_ground, turning = site.apply(motion.velocity), site.apply(motion.angular_rate)
        velocity = over_ground + np.cross(spin, position)
        return Motion(
            position,
            velocity,
            site.apply(motion.acceleration) + np.cross(spin, over_ground) + np.cross(spin, velocity),
            site.as_matrix() @ motion.attitude,
            turning + spin,
            site.apply(motion.angular_acceleration) + np.cross(spin, turning),
        )
