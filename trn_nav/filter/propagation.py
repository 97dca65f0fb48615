"""Carry an estimate through the IMU's samples."""

from dataclasses import replace

import numpy as np

from trn_nav.filter import rotor_drag, strapdown
from trn_nav.filter.imu_buffer import ImuBuffer
from trn_nav.filter.process import ProcessModel
from trn_nav.filter.rotor_drag import DRAG
from trn_nav.filter.state import FIXED_SIZE, Estimate
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array

_NO_BIAS = np.zeros(6)


class Propagator:
    """A process model and the samples that drive it."""

    def __init__(self, model: ProcessModel) -> None:
        self.model = model
        self.imu = ImuBuffer()
        self._world = np.array([model.world.uniform, model.world.centre, model.world.rate])
        self._walks = np.array([model.gyro_bias_walk, model.accel_bias_walk])

    def transition(self, estimate: Estimate, stamp: int) -> tuple[Array, Array, Array]:
        """The motion at a later stamp, the transition matrix and the process noise.

        They span the fixed states, and then the drag coefficient while its model is in force.
        """
        inputs = (*self._inputs(estimate), estimate.stamp, stamp, self._field(estimate), self._walks)
        if gusts := estimate.notes.get(DRAG):
            return rotor_drag.integrate(*inputs, estimate.constants(DRAG)[0], gusts)
        return strapdown.integrate(*inputs)

    def propagate(self, estimate: Estimate, stamp: int) -> Estimate:
        motion, transition, noise = self.transition(estimate, stamp)
        covariance = estimate.covariance.copy()
        driving: slice | list[int] = slice(FIXED_SIZE)
        if len(transition) > FIXED_SIZE:
            driving = [*range(FIXED_SIZE), estimate.span(DRAG).start]
        covariance[driving] = transition @ covariance[driving]
        covariance[:, driving] = covariance[:, driving] @ transition.T
        covariance[:FIXED_SIZE, :FIXED_SIZE] += noise[:FIXED_SIZE, :FIXED_SIZE]
        stamps, rows = self.imu.stamps, self.imu.rows
        after = min(max(int(stamps.searchsorted(stamp)), 1), len(stamps) - 1)
        period = max(int(stamps[after] - stamps[after - 1]), 1000) * 1e-9
        return replace(
            estimate,
            stamp=stamp,
            pose=Pose(motion[:3], motion[3]),
            velocity=motion[4],
            covariance=covariance,
            gyro=strapdown.reading(stamps, rows, stamp, _NO_BIAS)[:3],
            gyro_variance=rows[after, 6] ** 2 / period,
        )

    def path(self, estimate: Estimate, stamps: Array, view: Pose, mount: Pose) -> Array:
        """Dead-reckoned poses of T_view_node @ T_node_imu @ mount at increasing stamps, past ones too."""
        frames = np.concatenate((view.R, view.p[None], mount.R, mount.p[None]))
        inputs, field = self._inputs(estimate), self._field(estimate)
        split = stamps.searchsorted(estimate.stamp)
        past, future = (
            strapdown.trace(*inputs, np.concatenate(([estimate.stamp], leg)), field, frames)[1:]
            for leg in (stamps[:split][::-1], stamps[split:])
        )
        return np.concatenate((past[::-1], future))

    def _inputs(self, estimate: Estimate) -> tuple[Array, Array, Array, Array]:
        motion = np.empty((5, 3))
        motion[:3], motion[3], motion[4] = estimate.pose.R, estimate.pose.p, estimate.velocity
        biases = np.concatenate((estimate.gyro_bias, estimate.accel_bias))
        return motion, biases, self.imu.stamps, self.imu.rows

    def _field(self, estimate: Estimate) -> Array:
        return strapdown.place_field(self._world, self.model.world.mu, estimate.origin)
