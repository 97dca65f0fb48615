"""Process models: the world through which the IMU is carried."""

from dataclasses import dataclass, field

import numpy as np

from trn_nav.geometry.rotations import Array


@dataclass(frozen=True, slots=True, eq=False)
class World:
    """A frame that turns at `rate` about `centre`, under a uniform field and a point mass there.

    A flat world, a rotating planet and a frame in circular orbit are all of this form, so one compiled
    propagator serves them. Vectors are in the world frame.
    """

    uniform: Array = field(default_factory=lambda: np.zeros(3))  # m/s^2
    centre: Array = field(default_factory=lambda: np.zeros(3))  # m
    rate: Array = field(default_factory=lambda: np.zeros(3))  # rad/s
    mu: float = 0.0  # m^3/s^2


@dataclass(frozen=True, slots=True, eq=False)
class ProcessModel:
    world: World
    gyro_bias_walk: float  # rad/s/sqrt(s)
    accel_bias_walk: float  # m/s^2/sqrt(s)


def flat_world(gravity: float) -> World:
    return World(uniform=np.array([0.0, 0.0, -gravity]))
