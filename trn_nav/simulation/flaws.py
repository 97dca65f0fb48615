"""The errors of ordinary sensors that a data sheet's noise figures leave out, and that no filter is told."""

from __future__ import annotations

from dataclasses import astuple, dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from trn_nav.geometry import Array, Pose

WANDER_TIME = 30.0  # s, the correlation time of a wandering bias
VIBRATION_BAND = (20.0, 90.0)  # Hz
MOST_FLAWS = 100.0  # times the ordinary ones
TONES = 6  # of vibration, on each axis


@dataclass(frozen=True)
class Flaws:
    """Each but `grazing` and `wind` is 1 sigma, on each axis, drawn once for a flight. Flaws() has none."""

    ring_angle: float = 0.0  # deg, in a beam's azimuth and in its elevation
    ring_range: float = 0.0  # m, added to a beam's ranges
    grazing: float = 0.0  # m, added to a return that only just touches its surface
    mount_angle: float = 0.0  # deg, of every sensor but the IMU
    clock: float = 0.0  # s, of every sensor against the IMU
    imu_scale: float = 0.0  # as a share of the reading
    imu_axes: float = 0.0  # rad, of each axis towards each other
    gyro_wander: float = 0.0  # rad/s
    accel_wander: float = 0.0  # m/s^2
    gyro_vibration: float = 0.0  # rad/s RMS
    accel_vibration: float = 0.0  # m/s^2 RMS
    doppler_scale: float = 0.0  # as a share of every range rate that one sensor reads
    doppler_bias: float = 0.0  # m/s, added to all of a cloud's range rates, or to one fixed beam's
    fix_wander: float = 0.0  # of a pose's or an attitude's slow error, as a share of its noise
    twist_scale: float = 0.0  # as a share of a twist's velocity, and of its angular rate
    twist_bias: float = 0.0  # m/s
    twist_angle: float = 0.0  # deg, of its velocity's axes
    beam_angle: float = 0.0  # deg, of each fixed beam in its head
    beam_scale: float = 0.0  # as a share of the fixed beams' ranges
    gnss_latency: float = 0.0  # s, exactly, by which a receiver's stamps are late
    gnss_multipath: float = 0.0  # m, of each jump of its fixes
    survey: float = 0.0  # m, of each landmark and beacon
    misplaced_beacon: float = 0.0  # m, exactly, by which one beacon has been moved in a random direction
    target_spin: float = 0.0  # as a share of a rendezvous target's
    wind: float = 0.0  # m/s, its mean speed, from any side. Only a multirotor feels it.
    air_temperature: float = 0.0  # K, off the standard atmosphere
    weather: float = 0.0  # Pa/s
    gusts: float = 0.0  # Pa RMS
    static_port: float = 0.0  # the share of the dynamic pressure that a barometer reads
    pressure_step: float = 0.0  # Pa, exactly, up or down
    hard_iron: float = 0.0  # uT
    soft_iron: float = 0.0  # of each entry of a magnetometer's gain matrix
    declination: float = 0.0  # deg, off the chart
    magnetic_anomaly: float = 0.0  # uT RMS, from place to place
    steel: float = 0.0  # uT, at least, 3 m from a mass of steel

    def __bool__(self) -> bool:
        return any(astuple(self))

    def scaled(self, factor: float) -> Flaws:
        return Flaws(*(factor * size for size in astuple(self)))

    def installed(self, drawn: Pose, rng: np.random.Generator) -> tuple[Pose, float]:
        """A sensor's true mount, and how many seconds after its stamps it really measures."""
        turn = Rotation.from_rotvec(self.mount_angle * rng.normal(size=3), degrees=True)
        return Pose(drawn.R @ turn.as_matrix(), drawn.p), self.clock * rng.normal()

    def surveyed(self, places: Array, rng: np.random.Generator) -> Array:
        """Where landmarks really are."""
        return places + self.survey * rng.normal(size=places.shape)

    def rings(self, beams: int, rng: np.random.Generator) -> Rings:
        azimuth, elevation, length = rng.normal(size=(beams, 3)).T
        angle = np.radians(self.ring_angle)
        return Rings(angle * azimuth, angle * elevation, self.ring_range * length, self.grazing)

    def inertial(self, readings: Array, rate: float, rng: np.random.Generator) -> Array:
        """What an IMU with these flaws makes of (n, 2, 3) angular rates and specific forces at `rate` Hz."""
        gains = np.eye(3) + rng.normal(size=(2, 3, 3)) * np.where(np.eye(3), self.imu_scale, self.imu_axes)
        shaking = _vibration(len(readings), rate, rng) * [[self.gyro_vibration], [self.accel_vibration]]
        wander = _gauss_markov(len(readings), rate, rng) * [[self.gyro_wander], [self.accel_wander]]
        return np.einsum("sij,nsj->nsi", gains, readings + shaking) + wander


ORDINARY = Flaws(
    ring_angle=0.03,
    ring_range=0.01,
    grazing=0.03,
    mount_angle=0.1,
    clock=0.002,
    imu_scale=0.002,
    imu_axes=0.001,
    gyro_wander=2e-4,
    accel_wander=5e-3,
    gyro_vibration=0.01,
    accel_vibration=0.3,
    doppler_scale=0.001,
    doppler_bias=0.01,
    fix_wander=0.5,
    twist_scale=0.015,
    twist_bias=0.005,
    twist_angle=0.5,
    beam_angle=0.05,
    beam_scale=0.0005,
    gnss_latency=0.08,
    gnss_multipath=3.0,
    survey=0.02,
    misplaced_beacon=0.5,
    target_spin=0.01,
    wind=5.0,
    air_temperature=10.0,
    weather=0.05,
    gusts=3.0,
    static_port=0.1,
    pressure_step=40.0,
    hard_iron=4.0,
    soft_iron=0.015,
    declination=1.0,
    magnetic_anomaly=0.7,
    steel=20.0,
)


@dataclass(frozen=True, eq=False)
class Rings:
    """How each beam of one lidar differs from its calibration."""

    azimuth: Array  # (beams,) rad
    elevation: Array  # (beams,) rad
    length: Array  # (beams,) m
    grazing: float  # m

    def aimed(self, rays: Array) -> Array:
        """Where (..., beams, 3) unit rays really point."""
        x, y, z = np.moveaxis(rays, -1, 0)
        level = np.sqrt(x * x + y * y)
        upright = level == 0.0  # such a ray has the azimuth zero
        x, y = (x + upright) / (level + upright), y / (level + upright)
        cos, sin = np.cos(self.elevation), np.sin(self.elevation)
        level, z = level * cos - z * sin, z * cos + level * sin
        cos, sin = np.cos(self.azimuth), np.sin(self.azimuth)
        return np.stack((level * (x * cos - y * sin), level * (y * cos + x * sin), z), axis=-1)

    def ranged(self, ranges: Array, facing: Array) -> Array:
        """What is read for these true ranges and cosines of incidence."""
        return ranges + self.length + self.grazing * (1.0 - facing) ** 2


def _vibration(count: int, rate: float, rng: np.random.Generator) -> Array:
    """(count, 2, 3) tones of unit RMS, each averaged over a sample's period as an IMU's own filter does."""
    frequency = rng.uniform(*VIBRATION_BAND, (2, 3, TONES))
    phase = rng.uniform(0.0, 2 * np.pi, frequency.shape)
    tones = np.sin(2 * np.pi * np.multiply.outer(np.arange(count) / rate, frequency) + phase)
    return np.sqrt(2 / TONES) * (np.sinc(frequency / rate) * tones).sum(axis=-1)


def _gauss_markov(count: int, rate: float, rng: np.random.Generator) -> Array:
    """(count, 2, 3) first-order processes that start at zero and settle to a sigma of 1."""
    kept = np.exp(-1.0 / (rate * WANDER_TIME))
    return lfilter([np.sqrt(1.0 - kept**2)], [1.0, -kept], rng.normal(size=(count, 2, 3)), axis=0)
