"""A target in circular orbit, seen from the inertial frame at its planet's centre."""

from dataclasses import dataclass, replace

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.simulation.motion import Motion
from trn_nav.simulation.planet import Planet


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
