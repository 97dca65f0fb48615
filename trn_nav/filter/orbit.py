"""Motion near a target in circular orbit, in the target's own frame: Aghili's section 2.

The world frame is the target's model, whose origin need not be its centre of mass. So that lever arm, the
paper's rho_2, is a state of the dynamics: tides and the centrifugal force both grow from the centre.
The error of its spin is a state too, since the world frame turns by it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from trn_nav.filter import gravity, strapdown
from trn_nav.filter.process import CelestialBody, GravityField, discretise
from trn_nav.filter.propagation import Propagator
from trn_nav.filter.state import ACCEL_BIAS, ATTITUDE, GYRO_BIAS, POSITION, VELOCITY, Constants, Estimate
from trn_nav.filter.world import world_from_node
from trn_nav.geometry.rotations import Array, skew
from trn_nav.records import SECOND

CENTRE = "centre of mass"  # the target's, in the world
SPIN = "spin error"  # rad/s, to add to the one given
_UP = np.array([0.0, 0.0, 1.0])
_CORE = ACCEL_BIAS.stop
_LONG_STEP = SECOND // 5  # between samples, past which the compiled first-order noise no longer serves


@dataclass(frozen=True, slots=True)
class Orbit:
    planet: CelestialBody
    altitude: float  # m
    spin: float = 0.0  # rad/s about z, against the frame that keeps facing the planet
    epoch: int = 0  # the stamp at which y is radial

    @property
    def radius(self) -> float:
        return self.planet.radius + self.altitude

    @property
    def mean_motion(self) -> float:
        return math.sqrt(self.planet.mu / self.radius**3)

    @property
    def rate(self) -> Array:
        """The target's, against the stars."""
        return np.array([0.0, 0.0, self.mean_motion + self.spin])

    def radial(self, stamp: int) -> Array:
        angle = self.spin * (stamp - self.epoch) / SECOND
        return np.array([math.sin(angle), math.cos(angle), 0.0])

    def world(self, centre: Array, stamp: int) -> GravityField:
        """Eq. 4. A World turns about its planet; the uniform field moves that axis to the target."""
        outward, rate = self.radius * self.radial(stamp), self.rate
        return GravityField(
            (self.mean_motion**2 - rate[2] ** 2) * outward, centre - outward, rate, self.planet.mu
        )

    def gradient(self, stamp: int) -> Array:
        """Eq. 13: the acceleration per metre from the centre of mass. Without spin, diag(0, 3, -1) n^2."""
        radial, turn = self.radial(stamp), skew(self.rate)
        return self.mean_motion**2 * (3.0 * np.outer(radial, radial) - np.eye(3)) - turn @ turn


def _shear(estimate: Estimate, seconds: float) -> Array:
    """What the errors of centre and spin add to those of the motion, `seconds` after the frames coincided."""
    node, shear = world_from_node(estimate), np.zeros((estimate.size,) * 2)
    swing = skew(_UP) @ (estimate.pose.p - node.inverse().apply(estimate.constants(CENTRE)))
    shear[POSITION, estimate.span(CENTRE)] = node.R.T
    by_spin = shear[:, estimate.span(SPIN).start]
    by_spin[POSITION], by_spin[ATTITUDE] = -seconds * swing, -seconds * _UP
    by_spin[VELOCITY] = -swing - seconds * skew(_UP) @ estimate.velocity
    return shear


class OrbitPropagator(Propagator):
    """It takes over another propagator's IMU. Estimates must have been through `begin`."""

    def __init__(self, orbit: Orbit, plain: Propagator) -> None:
        super().__init__(plain.model)
        self.orbit, self.imu = orbit, plain.imu

    def begin(self, estimate: Estimate, centre: Array, sigma: float, spin_sigma: float = 0.0) -> Estimate:
        """Add the target's states. The IMU's first velocity was found as if the world did not turn."""
        velocity = estimate.velocity + np.cross(self.orbit.rate, estimate.pose.R @ estimate.body.p)
        estimate = estimate.changed(velocity=velocity).with_constant(SPIN, 0.0, spin_sigma)
        unrelated = np.zeros((3, estimate.size))
        return estimate.with_block(CENTRE, Constants(centre), unrelated, sigma**2 * np.eye(3))

    def orbit_of(self, estimate: Estimate) -> Orbit:
        return replace(self.orbit, spin=self.orbit.spin + float(estimate.constants(SPIN)[0]))

    def propagate(self, estimate: Estimate, stamp: int) -> Estimate:
        """The errors are carried in a frame about the centre that turns exactly as it is estimated to."""
        there = np.eye(estimate.size) - _shear(estimate, 0.0)
        moved = super().propagate(estimate.transformed(there), stamp)
        back = np.eye(estimate.size) + _shear(moved, (stamp - estimate.stamp) / SECOND)
        # Whatever sits at a lever arm swings at the rate relative to the world: eq. 5.
        gyro = moved.gyro - self.orbit_of(estimate).rate @ moved.pose.R
        return moved.transformed(back, gyro=gyro)

    def transition(self, estimate: Estimate, stamp: int) -> tuple[Array, Array, Array]:
        """Between the samples of a slow IMU, or across a gap, the process noise is van Loan's."""
        motion, transition, noise = super().transition(estimate, stamp)
        stamps = self.imu.stamps
        after = int(stamps.searchsorted(estimate.stamp + 1))
        if stamp - estimate.stamp > _LONG_STEP and (after == len(stamps) or stamps[after] >= stamp):
            dt = (stamp - estimate.stamp) / SECOND
            noise[:_CORE, :_CORE] = discretise(*self.linear_model(estimate, stamp), dt)[1]
        return motion, transition, noise

    def linear_model(self, estimate: Estimate, stamp: int) -> tuple[Array, Array]:
        """Eq. 19 for the 15 core states, from the estimate's stamp to this one: F, and G Sigma G'."""
        (_, biases, stamps, rows), middle = self._inputs(estimate), (estimate.stamp + stamp) // 2
        orbit = self.orbit_of(estimate)
        R, node, turn = estimate.pose.R, world_from_node(estimate).R, skew(orbit.rate)
        F = np.zeros((_CORE, _CORE))
        F[POSITION, VELOCITY] = np.eye(3)
        F[ATTITUDE, ATTITUDE], F[ATTITUDE, GYRO_BIAS] = -turn, -R
        F[VELOCITY, POSITION] = node.T @ orbit.gradient(middle) @ node
        F[VELOCITY, ATTITUDE] = -skew(R @ (strapdown.reading(stamps, rows, middle)[1] - biases[3:]))
        F[VELOCITY, VELOCITY], F[VELOCITY, ACCEL_BIAS] = -2.0 * turn, -R
        gyro, accel = rows[min(int(stamps.searchsorted(stamp)), len(rows) - 1), 6:8]
        return F, np.diag(np.repeat([0.0, gyro, accel, *self._walks], 3) ** 2)

    def field(self, estimate: Estimate) -> Array:
        world = self.orbit_of(estimate).world(estimate.constants(CENTRE), estimate.stamp)
        vectors = np.array([world.uniform, world.centre, world.rate])
        return gravity.place_field(vectors, world.mu, world.oblateness, estimate.origin)
