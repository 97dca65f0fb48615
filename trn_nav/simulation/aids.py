"""Sensors that report a twist, an attitude or a pose. None tells of its flaws."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.geometry import Array, Pose
from trn_nav.records import SECOND, AttitudeFix, PoseFix, TwistReading
from trn_nav.simulation.planet import Planet
from trn_nav.simulation.sensor import Ride

_TONES, _PERIODS = 6, (15.0, 200.0)  # of an error that wanders; s


def _stated(sigmas: Array, measured: Array) -> Array:
    return np.diag(np.where(measured, sigmas**2, np.inf))


@dataclass(frozen=True, eq=False)
class VelocityLog:
    """A Doppler log. With other `axes` it is optical flow, or a vehicle's own report of its twist."""

    mount: Pose
    noise: float = 0.02  # m/s
    rate_noise: float = 0.01  # rad/s
    axes: tuple[int, ...] = (0, 1, 2)  # of the twist's six. The others read zero.
    rate: float = 10.0  # Hz
    delay: float = 0.05  # s
    frame: str = "log"
    topic: str = "/twist"

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, TwistReading]]:
        stamps, flaws = ride.ticks(self.rate), ride.flaws
        motion = ride.motion(stamps).of(self.mount)
        scale, rate_scale = 1.0 + flaws.twist_scale * rng.normal(size=2)
        askew = Rotation.from_rotvec(flaws.twist_angle * rng.normal(size=3), degrees=True)
        velocity = scale * askew.apply(motion.in_own_axes(motion.velocity)) + flaws.twist_bias * rng.normal(
            size=3
        )
        twists = np.hstack((velocity, rate_scale * motion.in_own_axes(motion.angular_rate)))
        sigmas, measured = np.repeat([self.noise, self.rate_noise], 3), np.isin(np.arange(6), self.axes)
        twists = measured * (twists + sigmas * rng.normal(size=twists.shape))
        for stamp, twist in zip(stamps.tolist(), twists, strict=True):
            yield (
                stamp + round(self.delay * SECOND),
                TwistReading(stamp, self.frame, twist, _stated(sigmas, measured)),
            )


def _errors(ride: Ride, stamps: Array, sigmas: Array, rng: np.random.Generator) -> Array:
    """White noise, and with flaws a slow sum of tones, as when an optic warms."""
    shape = (len(sigmas), _TONES)
    periods, phases = (
        np.exp(rng.uniform(np.log(_PERIODS[0]), np.log(_PERIODS[1]), shape)),
        rng.uniform(size=shape),
    )
    tones = np.sin(2 * np.pi * (ride.seconds(stamps)[:, None, None] / periods + phases)).sum(axis=2)
    return sigmas * (ride.flaws.fix_wander * np.sqrt(2 / _TONES) * tones + rng.normal(size=tones.shape))


def _heard(ride: Ride, rate: float, outages: tuple[tuple[float, float], ...]) -> Array:
    stamps = ride.ticks(rate)
    seconds = (stamps - ride.start) / SECOND
    return stamps[[not any(start <= t < end for start, end in outages) for t in seconds]]


@dataclass(frozen=True, eq=False)
class StarTracker:
    """It looks along its z, about which it is weakest, and states no covariance.

    The stars' z is the planet's pole, and their x lies in the origin's meridian at the start. Without
    `stars`, it is an AHRS that reports against the world.
    """

    mount: Pose
    noise: float = 5e-5  # rad
    boresight_noise: float = 3.5e-4  # rad
    stars: bool = True
    fastest: float = np.inf  # rad/s, beyond which the stars smear and it gives nothing
    outages: tuple[tuple[float, float], ...] = ()  # from and to, in s
    rate: float = 5.0  # Hz
    delay: float = 0.2  # s
    frame: str = "star_tracker"
    topic: str = "/attitude"

    def settings(self, ride: Ride) -> dict[str, Any]:
        """What its user would know. Against the stars, `world.planet` and its latitude must be set too."""
        sky = {"attitude.reference": "stars", "attitude.epoch": ride.start / SECOND} if self.stars else {}
        noises = {"attitude.sigma": self.noise, "attitude.boresight_sigma": self.boresight_noise}
        return {"topics.attitude": self.topic} | sky | noises

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, AttitudeFix]]:
        stamps = _heard(ride, self.rate, self.outages)
        motion = ride.motion(stamps).of(self.mount)
        if self.stars:
            if not isinstance(planet := ride.world.gravity, Planet):
                raise ValueError("a flat world has no stars: give it a Planet, or set stars=False")
            motion = planet.inertial(motion, ride.seconds(stamps))
        errors = _errors(ride, stamps, np.array([self.noise, self.noise, self.boresight_noise]), rng)
        attitudes = motion.attitude @ Rotation.from_rotvec(errors).as_matrix()
        sharp = np.linalg.norm(motion.angular_rate, axis=1) < self.fastest
        for stamp, R in zip(stamps[sharp].tolist(), attitudes[sharp], strict=True):
            yield stamp + round(self.delay * SECOND), AttitudeFix(stamp, self.frame, R)


@dataclass(frozen=True, eq=False)
class PoseTracker:
    """Motion capture, or with more noise and delay a camera's fix in a map."""

    mount: Pose
    position_noise: float = 0.01  # m
    orientation_noise: float = 0.005  # rad
    axes: tuple[int, ...] = (0, 1, 2, 3, 4, 5)  # that are measured
    outages: tuple[tuple[float, float], ...] = ()  # from and to, in s
    rate: float = 10.0  # Hz
    delay: float = 0.05  # s
    frame: str = "marker"
    topic: str = "/pose"

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, PoseFix]]:
        stamps = _heard(ride, self.rate, self.outages)
        motion = ride.motion(stamps).of(self.mount)
        sigmas = np.repeat([self.position_noise, self.orientation_noise], 3)
        errors, measured = _errors(ride, stamps, sigmas, rng), np.isin(np.arange(6), self.axes)
        attitudes = Rotation.from_rotvec(errors[:, 3:]).as_matrix() @ motion.attitude
        for stamp, R, p in zip(stamps.tolist(), attitudes, motion.position + errors[:, :3], strict=True):
            pose = Pose(R if measured[3:].any() else np.eye(3), p * measured[:3])
            yield (
                stamp + round(self.delay * SECOND),
                PoseFix(stamp, self.frame, pose, _stated(sigmas, measured)),
            )
