"""Lidars, scanning or with fixed beams. Every ray leaves from where the sensor is at that ray's own time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from trn_nav.geometry import Array, Pose
from trn_nav.records import SECOND, Beams, Scan
from trn_nav.simulation.sensor import Ride
from trn_nav.simulation.world import Echoes, Scenery

SPECKLE = 0.08  # the noise in intensity, as a share of it
OWN_VEHICLE = 23.0  # m: the echo that the rocket's head most often reported once the ground was out of reach


def spinning(beams: int = 32, firings: int = 900, elevations: tuple[float, float] = (-22.5, 22.5)) -> Array:
    """A head that starts facing backwards and turns once clockwise about z. Angles are in degrees."""
    return _fan(np.linspace(180.0, -180.0, firings, endpoint=False), np.linspace(*elevations, beams))


def raster(beams: int = 128, firings: int = 160, field: float = 60.0) -> Array:
    """A fan of beams that a mirror sweeps across a square field, `field` degrees wide, around x."""
    return _fan(np.linspace(field / 2, -field / 2, firings), np.linspace(-field / 2, field / 2, beams))


def _fan(azimuths: Array, elevations: Array) -> Array:
    azimuth, elevation = np.meshgrid(np.radians(azimuths), np.radians(elevations), indexing="ij")
    level = np.cos(elevation)
    return np.stack((level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)), axis=-1)


def bundle(beams: int = 6, firings: int = 4000, spread: float = 2.0) -> Array:
    """Beams one above another around x, `spread` degrees from first to last, for a `Rosette` to steer."""
    return _fan(np.zeros(firings), np.linspace(-spread / 2, spread / 2, beams))


@dataclass(frozen=True)
class Rosette:
    """Two prisms that turn opposite ways at unrelated rates, as in a Livox, so that no sweep repeats."""

    field: float = 70.0  # deg across
    rates: tuple[float, float] = (121.567, -77.733)  # turns a second

    def steered(self, rays: Array, times: Array) -> Array:
        """(firings, beams, 3) rays around x, as the prisms bend them at each firing's time."""
        phases = 2 * np.pi * np.outer(times, self.rates)
        left, up = np.radians(self.field) / 4 * np.array([np.cos(phases), np.sin(phases)]).sum(axis=2)
        turns = Rotation.from_rotvec(np.column_stack((0 * up, -up, left)))
        return rays @ turns.as_matrix().swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class Lidar:
    mount: Pose
    pattern: Array  # (firings, beams, 3) unit rays; the firings are evenly spaced over a sweep
    max_range: float = 100.0  # m
    range_noise: float = 0.02  # m
    doppler_noise: float | None = None  # m/s; None for a lidar that measures no Doppler
    dither: float = 0.0  # deg: each sweep is turned at random by up to this, about y and about z
    rate: float = 10.0  # sweeps a second
    frame: str = "lidar"
    topic: str = "/points"
    steering: Rosette | None = None  # what moves the pattern about, if anything does
    body: Scenery | None = None  # the parts of its own vehicle that it can see, in the body frame
    sweep: float | None = None  # s that a scan takes, if it rests between them

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, Scan]]:
        """A scan is stamped when its sweep begins, and arrives when that ends."""
        detector = np.random.Generator(rng.bit_generator.jumped())  # type: ignore[attr-defined]
        rings = ride.flaws.rings(self.pattern.shape[1], rng.spawn(1)[0]) if ride.flaws else None
        scale, bias = rng.spawn(1)[0].normal(size=2) * (ride.flaws.doppler_scale, ride.flaws.doppler_bias)
        for begin, following in pairwise(ride.ticks(self.rate).tolist()):
            end = min(following, begin + round(self.sweep * SECOND)) if self.sweep else following
            delays = np.arange(len(self.pattern)) * (end - begin) // len(self.pattern)
            rays = self._aimed(detector)
            if self.steering is not None:
                rays = self.steering.steered(rays, (begin + delays - ride.start) / SECOND)
            echoes = self._echoes(ride, begin + delays, rings.aimed(rays) if rings else rays, rng)
            if rings:
                echoes = echoes._replace(ranges=rings.ranged(echoes.ranges, echoes.facing))
            hit = echoes.ranges <= self.max_range
            count = np.count_nonzero(hit)
            measured = echoes.ranges[hit] + rng.normal(0.0, self.range_noise, count)
            points = (rays[hit] * measured[:, None]).astype(np.float32)
            offsets = np.repeat(delays / SECOND, hit.sum(axis=1)).astype(np.float32)
            speckle, flutter = detector.standard_normal((2, count), dtype=np.float32)
            intensity = np.clip(echoes.intensity[hit] * (1 + SPECKLE * speckle), 0, 255).astype(np.float32)
            doppler = None
            if self.doppler_noise is not None:
                rates = (1.0 + scale) * echoes.range_rates[hit] + bias
                doppler = (rates + self.doppler_noise * flutter).astype(np.float32)
            yield end, Scan(begin, self.frame, points, offsets, doppler, intensity)

    def _echoes(self, ride: Ride, stamps: Array, rays: Array, rng: np.random.Generator) -> Echoes:
        echoes = ride.world.echoes(ride.motion(stamps).of(self.mount), rays, ride.seconds(stamps), rng)
        if self.body is None:
            return echoes
        return self.body.cast(self.mount.p[None], np.zeros((1, 3)), rays @ self.mount.R.T).nearer(echoes)

    def _aimed(self, rng: np.random.Generator) -> Array:
        if not self.dither:
            return self.pattern
        turn = Rotation.from_euler("yz", rng.uniform(-self.dither, self.dither, 2), degrees=True)
        return self.pattern @ turn.as_matrix().T


def cone(beams: int = 3, off_axis: float = 22.5) -> Array:
    """Unit rays evenly spaced around -z, `off_axis` degrees from it."""
    around, lean = np.linspace(0.0, 2 * np.pi, beams, endpoint=False), np.radians(off_axis)
    outward = np.sin(lean) * np.column_stack((np.cos(around), np.sin(around)))
    return np.insert(outward, 2, -np.cos(lean), axis=1)


@dataclass(frozen=True, eq=False)
class BeamLidar:
    """A Doppler lidar with a few fixed beams. `beyond` says what it reports past its limits:

    - invalid: it marks the reading so.
    - zero: it reads zero, and calls that valid.
    - saturate: a range rate stays at the limit. A beam that is too long is marked invalid.
    - garbage: as the head did that flew on New Shepard. A range rate is zero or lies near either limit, and
      a range is zero, an echo of the vehicle, or anything. All are called valid.
    """

    mount: Pose
    directions: Array  # (beams, 3) unit rays
    range_noise: float = 0.1  # m
    doppler_noise: float = 0.1  # m/s
    rate: float = 10.0  # Hz
    frame: str = "beams"
    topic: str = "/beams"
    max_range: float = np.inf  # m
    max_speed: float = np.inf  # m/s, along a beam
    beyond: Literal["invalid", "zero", "saturate", "garbage"] = "invalid"

    def records(self, ride: Ride, rng: np.random.Generator) -> Iterator[tuple[int, Beams]]:
        """A beam that meets nothing is marked invalid, and reads zero."""
        stamps = ride.ticks(self.rate)
        echoes = self._echoes(ride, stamps, rng)
        valid = np.isfinite(echoes.ranges)
        noise = rng.normal(size=(*valid.shape, 2))
        ranges = np.where(valid, echoes.ranges + self.range_noise * noise[..., 0], 0.0)
        rates = np.where(valid, echoes.range_rates + self.doppler_noise * noise[..., 1], 0.0)
        far = valid & (echoes.ranges > self.max_range)
        fast = valid & (np.abs(echoes.range_rates) > self.max_speed)
        ranged = rated = valid
        if self.beyond == "garbage":
            ranges, rates = self._garbled(ranges, rates, far, fast, rng.spawn(1)[0])
        else:
            held = self.beyond == "saturate"
            rates = np.where(fast, rates.clip(-self.max_speed, self.max_speed) * held, rates)
            ranges, rates = np.where(far, 0.0, ranges), np.where(far, 0.0, rates)
            if self.beyond != "zero":
                ranged, rated = valid & ~far, valid & ~far & (held | ~fast)
        for k, stamp in enumerate(stamps.tolist()):
            yield stamp, Beams(stamp, self.frame, self.directions, ranges[k], rates[k], ranged[k], rated[k])

    def _garbled(
        self, ranges: Array, rates: Array, far: Array, fast: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        kind, size, side, shortfall = np.moveaxis(rng.random((*ranges.shape, 4)), -1, 0)
        if far.any():
            false = np.select(
                [kind < 0.25, kind < 0.7], [0.0, OWN_VEHICLE + size], 1.5 * self.max_range * size
            )
            ranges = np.where(far, false, ranges)
        edge = self.max_speed if np.isfinite(self.max_speed) else 0.0
        false = np.select([side < 0.3, side < 0.65], [0.0, edge], -edge) * (1.0 - 0.1 * shortfall**2)
        return ranges, np.where(far | fast, false, rates)

    def _echoes(self, ride: Ride, stamps: Array, rng: np.random.Generator) -> Echoes:
        """What would be read with the flaws and no noise."""
        head, seconds, flaws = ride.motion(stamps).of(self.mount), ride.seconds(stamps), ride.flaws
        if not flaws:
            return ride.world.echoes(head, self.directions, seconds, rng)
        count, (maker,) = len(self.directions), rng.spawn(1)
        rings = flaws.rings(count, maker)
        turns = Rotation.from_rotvec(flaws.beam_angle * maker.normal(size=(count, 3)), degrees=True)
        range_scale, rate_scale = 1.0 + maker.normal(size=2) * (flaws.beam_scale, flaws.doppler_scale)
        echoes = ride.world.echoes(head, turns.apply(rings.aimed(self.directions)), seconds, rng)
        return echoes._replace(
            ranges=range_scale * rings.ranged(echoes.ranges, echoes.facing),
            range_rates=rate_scale * echoes.range_rates + flaws.doppler_bias * maker.normal(size=count),
        )
