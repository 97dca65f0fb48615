"""Cratered ground without an edge. A height is computed from its place and a seed, so nothing is stored."""

import math
from dataclasses import dataclass

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry.rotations import Array

SCALES = 0.5 * 2.0 ** np.arange(14)  # m: one octave of craters and of hills at each, up to 4 km
HILL_HEIGHT = 0.025  # RMS, as a share of a hill's width
_CELL = 5.0  # crater diameters. A cell holds one crater or none.
_FILLED = 0.9  # the share of cells that hold one
_SITE = 64.0  # m: larger features fade towards the origin, as a landing site is chosen away from them
_FADE = 4.0  # of their sizes
_NOISE_RMS = 0.249  # of `_noise`


@dataclass(frozen=True)
class Craters:
    seed: int
    relief: float = 1.0

    def __call__(self, places: Array, finest: float = 0.0) -> Array:
        """The heights at (n, 2) places, without the features that are smaller than `finest`."""
        if not self.relief:
            return np.zeros(len(places))
        at_origin = _cratered(np.zeros((1, 2)), SCALES, self.seed)
        heights = _cratered(np.ascontiguousarray(places), SCALES[finest <= SCALES], self.seed)
        return self.relief * (heights - at_origin)


def undulation(places: Array, width: float, seed: int) -> Array:
    """Smooth hills of this width, with an RMS of 1."""
    return _undulation(np.ascontiguousarray(places), float(width), seed)


@kernel
def _mixed(i: int, j: int, seed: int) -> np.uint64:
    """64 bits that depend on all three, by SplitMix64's finaliser."""
    bits = np.uint64(i) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(j) * np.uint64(0xC2B2AE3D27D4EB4F)
    bits += np.uint64(seed) * np.uint64(0xD6E8FEB86659FD93)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def _share(bits: np.uint64, part: int) -> float:
    """One of the five numbers from 0 to 1 that they hold."""
    return float((bits >> np.uint64(12 * part)) & np.uint64(4095)) / 4095.0


@kernel
def _ramp(i: int, j: int, u: float, v: float, seed: int) -> float:
    bits = _mixed(i, j, seed)
    return (2.0 * _share(bits, 0) - 1.0) * u + (2.0 * _share(bits, 1) - 1.0) * v + 0.8 * _share(bits, 2) - 0.4


@kernel
def _noise(x: float, y: float, seed: int) -> float:
    """Random planes at the corners of unit cells, blended."""
    i, j = math.floor(x), math.floor(y)
    u, v = x - i, y - j
    a, b = u * u * (3.0 - 2.0 * u), v * v * (3.0 - 2.0 * v)
    south = (1.0 - a) * _ramp(i, j, u, v, seed) + a * _ramp(i + 1, j, u - 1.0, v, seed)
    north = (1.0 - a) * _ramp(i, j + 1, u, v - 1.0, seed) + a * _ramp(i + 1, j + 1, u - 1.0, v - 1.0, seed)
    return ((1.0 - b) * south + b * north) / _NOISE_RMS


@kernel
def _crater(x: float, y: float, seed: int) -> float:
    """In diameters of the octave's smallest: a bowl, a rim, and an apron that ends at twice its radius."""
    i, j = math.floor(x / _CELL), math.floor(y / _CELL)
    bits = _mixed(i, j, seed)
    radius = 0.5 + 0.5 * _share(bits, 0) ** 2
    room = _CELL - 4.0 * radius
    u = (x - i * _CELL - room * _share(bits, 1)) / radius - 2.0
    v = (y - j * _CELL - room * _share(bits, 2)) / radius - 2.0
    squared = u * u + v * v
    if squared >= 4.0 or _share(bits, 3) > _FILLED:
        return 0.0
    profile = squared - 0.8 if squared < 1.0 else 0.2 * (2.0 - math.sqrt(squared)) ** 3
    return (0.08 + 0.22 * _share(bits, 4)) * radius * profile


@kernel
def _cratered(places: Array, scales: Array, seed: int) -> Array:
    heights = np.zeros(len(places))
    for scale in scales:
        own = 64 * seed + 2 * round(math.log2(scale) + 1.0)
        bits = _mixed(1, 1, -own)  # Each octave's lattice is turned and moved, so that none shows.
        cosine, sine = math.cos(7.0 * _share(bits, 0)) / scale, math.sin(7.0 * _share(bits, 0)) / scale
        east, north = 50.0 * _share(bits, 1), 50.0 * _share(bits, 2)
        for k in range(len(places)):
            x = cosine * places[k, 0] - sine * places[k, 1]
            y = sine * places[k, 0] + cosine * places[k, 1]
            near = min((x * x + y * y) / _FADE**2, 1.0) if scale > _SITE else 1.0
            x, y = x + east, y + north
            height = 2.0 * HILL_HEIGHT * _noise(0.4 * x, 0.4 * y, own) + _crater(x, y, own + 1)
            heights[k] += scale * near * (2.0 - near) * height
    return heights


@kernel
def _undulation(places: Array, width: float, seed: int) -> Array:
    heights, bits = np.empty(len(places)), _mixed(1, 1, -seed)
    cosine, sine = math.cos(7.0 * _share(bits, 0)) / width, math.sin(7.0 * _share(bits, 0)) / width
    for k in range(len(places)):
        x, y = places[k, 0], places[k, 1]
        heights[k] = _noise(
            cosine * x - sine * y + _share(bits, 1), sine * x + cosine * y + _share(bits, 2), seed
        )
    return heights
