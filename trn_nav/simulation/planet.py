"""A spinning planet, and a target in circular orbit, seen from the inertial frame at its centre."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.polynomial import Legendre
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
    _: KW_ONLY
    height: float = 0.0  # m, of the origin above the surface
    flattening: float = 0.0  # of the surface, whose equator has the `radius`
    zonals: tuple[float, ...] = ()  # J2, J3 and so on, for that radius. None: a point mass.

    @staticmethod
    def named(name: str, latitude: float, height: float = 0.0) -> "Planet":
        """The "moon", "mars" or the "earth" with its bulge, and the world where `world.origin` puts it."""
        return replace(_PLANETS[name], latitude=latitude, height=height)

    @property
    def centre_to_origin(self) -> Array:
        """In the world's axes. On a flattened planet the vertical misses the centre."""
        latitude, squash = np.radians(self.latitude), 1.0 - self.flattening
        reduced = np.arctan2(squash * np.sin(latitude), np.cos(latitude))
        out, polar = self.radius * np.cos(reduced), self.radius * squash * np.sin(reduced)
        north = polar * np.cos(latitude) - out * np.sin(latitude)
        return np.array([0.0, north, out * np.cos(latitude) + polar * np.sin(latitude) + self.height])

    def gravitation(self, positions: Array) -> Array:
        """The gradient of mu / r (1 - sum of Jn (radius / r)^n Pn(z / r))."""
        distance = np.linalg.norm(positions, axis=1, keepdims=True)
        outward, pull = positions / distance, -self.mu * positions / distance**3
        sine = outward[:, 2:]
        for degree, zonal in enumerate(self.zonals, 2):
            shape = Legendre.basis(degree)
            size = self.mu * zonal * (self.radius / distance) ** degree / distance**2
            poleward = np.array([0.0, 0.0, 1.0]) - sine * outward
            pull = pull + size * ((degree + 1) * shape(sine) * outward - shape.deriv()(sine) * poleward)
        return pull

    def inertial(self, motion: Motion, times: Array) -> Motion:
        """A motion in the world frame, as the stars see it. At time 0 the origin's longitude is 0."""
        tilt = np.full_like(times, np.radians(90.0 - self.latitude))
        site = Rotation.from_euler("ZX", np.column_stack((self.rate * times + np.pi / 2, tilt)))
        spin = np.array([0.0, 0.0, self.rate])

        # The change of any vector is its change in the turning axes, plus spin x the vector.
        position = site.apply(motion.position + self.centre_to_origin)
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


# The Moon's and Mars's surfaces are the IAU's spheres, and the Earth is WGS 84.
_PLANETS = {
    "moon": Planet(4.902800e12, 1_737_400.0, 2.661700e-6, 0.0, zonals=(2.0336e-4,)),
    "mars": Planet(4.282837e13, 3_396_190.0, 7.088218e-5, 0.0, zonals=(1.9564e-3,)),
    "earth": Planet(
        3.986004418e14,
        6_378_137.0,
        7.292115e-5,
        0.0,
        flattening=1.0 / 298.257223563,
        zonals=(1.0826298e-3, 0.0, -2.37091e-6),
    ),
}


@dataclass(frozen=True)
class Satellite(Planet):
    """The world is fixed to the target, which falls freely and turns at `rate` about the orbit's normal.

    `radius` is the orbit's, which lies over the equator. At time 0 the target's y points outward.
    """

    latitude: float = 0.0
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)  # its centre of mass in the world frame

    def inertial(self, motion: Motion, times: Array) -> Motion:
        speed = np.sqrt(self.mu / self.radius)
        anomaly = speed / self.radius * times
        outward = -np.column_stack((np.cos(anomaly), np.sin(anomaly), 0.0 * times))
        # About its own centre of mass the target is a planet of no size, with the world at its pole.
        shifted = replace(motion, position=motion.position - np.array(self.centre))
        near = Planet(0.0, 0.0, self.rate, 90.0).inertial(shifted, times)
        return replace(
            near,
            position=near.position + self.radius * outward,
            velocity=near.velocity + speed * np.cross([0.0, 0.0, 1.0], outward),
            acceleration=near.acceleration + self.gravitation(self.radius * outward),
        )
