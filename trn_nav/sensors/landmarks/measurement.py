"""The positions and Doppler of mapped markers, each at the time when the sweep passed it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from trn_nav.filter.innovations import NoiseWindow
from trn_nav.filter.state import GYRO_BIAS, Estimate
from trn_nav.filter.update import Measurement
from trn_nav.filter.world import sensor_velocity, world_pose
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array, levelling, skews
from trn_nav.records import Sightings
from trn_nav.sensors.landmarks import survey

RATES = "marker doppler errors"  # the scale error and the offset of the range rates

_ACCELERATION = 1.0  # m/s^2: how fast the sensor's velocity may change during a sweep, unmodelled
_BEST = 0.2  # of landmarks.position_sigma: the least that the measured noise is believed to be
_LINEAR = 100.0  # times that: a larger miss tells of the start's error, and not of the noise


@dataclass(frozen=True, slots=True)
class MarkerNoise:
    """A lidar knows a marker's range far better than its bearing, so each has a noise of its own."""

    unit: float  # m
    across: NoiseWindow
    along: NoiseWindow

    @staticmethod
    def first(sigma: float) -> MarkerNoise:
        window = NoiseWindow((_BEST**-2,) * 8)
        return MarkerNoise(_BEST * sigma, window, window)

    @property
    def variances(self) -> Array:
        """In the axes of a ray."""
        return self.unit**2 * np.array([self.across.factor, self.across.factor, self.along.factor])

    def after(self, measurement: Measurement, count: int, covariance: Array) -> MarkerNoise:
        rows = np.arange(3 * count).reshape(-1, 3)
        if np.abs(measurement.residual[rows]).max() > _LINEAR * self.unit:
            return self
        windows = []
        for window, part in ((self.across, rows[:, :2].ravel()), (self.along, rows[:, 2])):
            H = measurement.jacobian[part] / self.unit
            windows.append(window.after(measurement.residual[part] / self.unit, H @ covariance @ H.T))
        return MarkerNoise(self.unit, *windows)


@dataclass(frozen=True, slots=True, eq=False)
class Markers:
    """Sightings that have been named."""

    sightings: Sightings
    rows: Array  # (n,) in the map
    places: Array  # (n, 3) as surveyed
    seats: Array  # (n,) of their survey's errors; see `survey`

    def only(self, kept: Array) -> Markers:
        arrays = ("positions", "offsets", "range_rates", "rate_sigmas", "ids")
        seen = replace(self.sightings, **{name: getattr(self.sightings, name)[kept] for name in arrays})
        return Markers(seen, self.rows[kept], self.places[kept], self.seats[kept])

    def deskewed(self, estimate: Estimate, mount: Pose) -> Array:
        """Where the sensor would have seen them at the stamp."""
        seen, rate = self.sightings.positions, (estimate.gyro - estimate.gyro_bias) @ mount.R
        motion = sensor_velocity(estimate, mount)[0] - skews(seen) @ rate
        return seen + self.sightings.offsets[:, None] * motion


def positions(estimate: Estimate, mount: Pose, places: Array, offsets: Array) -> tuple[Array, Array]:
    """Where the sensor sees these places in the world, `offsets` seconds on: (n, 3), and the Jacobian."""
    pose, by_pose = world_pose(estimate, mount)
    velocity, by_velocity, _ = sensor_velocity(estimate, mount)
    rate = (estimate.gyro - estimate.gyro_bias) @ mount.R
    arms = places - pose.p
    times = offsets[:, None, None]
    seen = arms @ pose.R
    turned = np.eye(3) - times * skews(rate[None])
    jacobian = turned @ pose.R.T @ (skews(arms) @ by_pose[3:] - by_pose[:3]) - times * by_velocity
    jacobian[:, :, GYRO_BIAS] -= times * skews(seen) @ mount.R.T
    placed = (turned @ seen[..., None])[..., 0] - offsets[:, None] * velocity
    return placed, jacobian.reshape(-1, estimate.size)


def _surveyed(markers: Markers, mount: Pose, estimate: Estimate) -> tuple[Array, Array]:
    """The same with the survey's errors, unless it is exact. The Jacobian is (n, 3, size)."""
    offsets = markers.sightings.offsets
    if survey.SURVEY not in estimate.blocks:
        predicted, jacobian = positions(estimate, mount, markers.places, offsets)
        return predicted, jacobian.reshape(len(offsets), 3, -1)
    errors, columns = survey.errors_of(estimate, markers.seats)
    predicted, jacobian = positions(estimate, mount, markers.places + errors, offsets)
    jacobian, rate = jacobian.reshape(len(offsets), 3, -1), (estimate.gyro - estimate.gyro_bias) @ mount.R
    by_place = (np.eye(3) - offsets[:, None, None] * skews(rate[None])) @ world_pose(estimate, mount)[0].R.T
    np.put_along_axis(jacobian, columns[:, None], by_place, axis=2)
    return predicted, jacobian


def measure(markers: Markers, mount: Pose, noise: MarkerNoise, estimate: Estimate) -> Measurement:
    """Three rows a marker, two across its ray and one along it, and then one for each Doppler."""
    seen = markers.sightings
    predicted, jacobian = _surveyed(markers, mount, estimate)
    axes = np.array([levelling(point) for point in seen.positions])
    residual = (axes @ (seen.positions - predicted)[..., None]).ravel()
    jacobian = (axes @ jacobian).reshape(len(residual), -1)
    moving = np.isfinite(seen.range_rates)
    R = np.diag(np.concatenate((np.tile(noise.variances, len(axes)), np.zeros(moving.sum()))))
    if moving.any():
        velocity, by_velocity, gyro_noise = sensor_velocity(estimate, mount)
        rays = axes[moving, 2]
        drift, white = _ACCELERATION * seen.offsets[moving, None] * rays, seen.rate_sigmas[moving] ** 2
        R[len(residual) :, len(residual) :] = np.diag(white) + drift @ drift.T + rays @ gyro_noise @ rays.T
        rates, by_state = seen.range_rates[moving], -rays @ by_velocity
        by_state[:, estimate.span(RATES)] = by_errors = np.column_stack((rates, np.ones(len(rates))))
        residual = np.concatenate((residual, rates + rays @ velocity - by_errors @ estimate.constants(RATES)))
        jacobian = np.concatenate((jacobian, by_state))
    return Measurement(residual, jacobian, R)
