"""An elevation model as a surface. Only the parts in use are held in memory."""

import math
from itertools import product

import numpy as np
from scipy.ndimage import map_coordinates

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array
from trn_nav.maps.frames import ModelFrame
from trn_nav.maps.raster import Raster
from trn_nav.maps.surface import LEAST_NOISE, MISPLACEMENT, Contact, Surface
from trn_nav.maps.tiles import SMOOTHING, TileCache
from trn_nav.pauses import give_way

_SLOPE_GAIN = 1.0 / (math.sqrt(8.0 * math.pi) * SMOOTHING**2)  # the noise left in a slope, per post
_LEAST_ERROR = 0.03  # of the spacing: what lies between the posts is unknown, however smooth they are
_RELIEF = 30_000.0  # m: no ground is further above or below any other
_BLOCK = 256  # cells across what `heights` finds at once
_LINEAR = 30.0  # m up or down, within which the way to the model's rows and columns is straight
_SETTLED = 0.001  # m


class Elevation:
    ground = warped = True

    def __init__(self, raster: Raster, frame: ModelFrame, tiles: TileCache, noise: float | None) -> None:
        self._raster, self._frame, self._tiles, self._given_noise = raster, frame, tiles, noise
        self.in_degrees = bool(raster.crs and raster.crs.is_geographic)
        self.warnings = dict(raster.warnings)
        posts = np.array(list(product(*(np.linspace(-0.5, size - 0.5, 17) for size in raster.shape), [0.0])))
        outline, *extremes = (
            frame.world(posts + np.array([0.0, 0.0, raster.level + rise])) for rise in (0, -_RELIEF, _RELIEF)
        )
        if not np.isfinite(outline).any():
            raise InputError(
                f"The map {raster.path} lies outside its own projection. Check how it was exported."
            )
        self.bounds = np.array([np.nanmin(outline, axis=0), np.nanmax(outline, axis=0)])
        self.bounds[:, 2] = -np.inf, np.inf
        slack = 0.1 * np.ptp(self.bounds[:, :2], axis=0)
        self._reach = (
            np.nanmin(extremes, axis=(0, 1))[:2] - slack,
            np.nanmax(extremes, axis=(0, 1))[:2] + slack,
        )
        # A wide model's cells differ, and those at the origin matter most.
        site = frame.index(np.zeros((1, 3)))[0, 0, :2]
        post = site if ((site >= 0) & (site <= raster.shape - 1)).all() else 0.5 * (raster.shape - 1)
        cell = frame.world(np.append(post, 0.0) + np.eye(3, k=-1))
        self._sides = np.linalg.norm(cell[1:] - cell[0], axis=1)
        self.spacing = float(_spacing(self._sides))
        self.sigma = MISPLACEMENT * self.spacing

    @property
    def layers(self) -> list[Surface]:
        return [self]

    def touch(self, points: Array) -> Contact:
        near = self._within_reach(points)
        if near.all() and len(points):
            return self._touch(points)
        nothing, ones = np.full(len(points), np.nan), np.ones(len(points))
        noise = (self._given_noise or _LEAST_ERROR * self.spacing) * ones
        contact = Contact(nothing, np.outer(ones, (0.0, 0.0, 1.0)), noise, 0.0 * ones, self.spacing * ones)
        if near.any():
            contact.put(near, self._touch(points[near]))
        return contact

    def heights(self, corner: Array, shape: tuple[int, int], cell: float) -> Array:
        heights = np.full(shape, np.nan)
        stride = max(min(int(cell / self._sides.max() + 0.01), self._raster.shape.min() // 2), 1)
        for x, y in product(range(0, shape[0], _BLOCK), range(0, shape[1], _BLOCK)):
            block = heights[x : x + _BLOCK, y : y + _BLOCK]
            places = corner + cell * (np.indices(block.shape).reshape(2, -1).T + np.array([x, y]) + 0.5)
            if (near := self._within_reach(places)).any():
                block[near.reshape(block.shape)] = self._ground_under(places[near], stride)
        return heights

    def samples(self) -> None:
        return None

    def _within_reach(self, points: Array) -> Array:
        inside = ((points[:, :2] >= self._reach[0]) & (points[:, :2] <= self._reach[1])).all(axis=1)
        return inside & (np.abs(points[:, -1]) < 1e12)

    def _touch(self, points: Array) -> Contact:
        found = self._frame.index(points)
        index, rates = found[:, 0], found[:, 1:]
        values, roughness, stride = self._tiles.sample(self._raster, index[:, :2])
        normal = rates[:, :, 2] - rates[:, :, 0] * values[:, 1:2] - rates[:, :, 1] * values[:, 2:]
        length = np.sqrt(np.einsum("nk,nk->n", normal, normal))
        sides = stride / np.sqrt(np.einsum("nkj,nkj->jn", rates[:, :, :2], rates[:, :, :2]))
        spacing = _spacing(sides)
        noise = np.fmax(roughness, np.fmax(_LEAST_ERROR * spacing, LEAST_NOISE))
        if self._given_noise:
            noise[:] = self._given_noise
        slope = _SLOPE_GAIN * noise / np.minimum(*sides)
        return Contact((index[:, 2] - values[:, 0]) / length, normal / length[:, None], noise, slope, spacing)

    def _ground_under(self, places: Array, stride: int) -> Array:
        """Far from the origin z is not the vertical, so which post is met depends on the height."""
        z = self._frame.z_at(places, self._raster.level)
        for _ in range(4):
            give_way()
            found = self._frame.index(np.column_stack((places, z)))
            rise = self._rise(found[:, 0], found[:, 3], stride)
            known = np.isfinite(rise)
            if not known.any() or not found[:, 3, :2].any() or np.abs(rise[known]).max() < _LINEAR:
                return z + rise
            before, z = z, z + np.where(known, rise, np.median(rise[known]))
        return before + rise

    def _rise(self, index: Array, by_z: Array, stride: int) -> Array:
        """How far along z the ground is from these rows, columns and heights."""
        shape, usable = self._raster.shape, np.isfinite(index + by_z).all(axis=1)
        if not usable.any():
            return np.full(len(index), np.nan)
        lean = _LINEAR * np.abs(by_z[usable, :2]).max(axis=0)
        edge = np.array([0, stride * self._raster.wraps])
        low = np.clip(np.floor(index[usable, :2].min(axis=0) - lean) - stride + 1, -edge, shape).astype(int)
        high = np.clip(np.ceil(index[usable, :2].max(axis=0) + lean) + 2 * stride, 0, shape + edge)
        if (high - low < 2 * stride).any():
            return np.full(len(index), np.nan)
        posts, first = self._raster.read(low, (high - low) // stride, stride), low + 0.5 * (stride - 1)
        rise = np.zeros(len(index))
        for _ in range(8):
            give_way()
            at = np.where(
                usable[:, None], (index[:, :2] + by_z[:, :2] * rise[:, None] - first) / stride, -1.0
            )
            last, rise = rise, (map_coordinates(posts, at.T, order=1, cval=np.nan) - index[:, 2]) / by_z[:, 2]
            if not lean.any() or (np.abs(rise) > _LINEAR).any() or not (np.abs(rise - last) > _SETTLED).any():
                break
            usable &= np.isfinite(rise)
        return rise


def _spacing(sides: Array) -> Array:
    """Towards a pole a model in degrees has ever narrower cells, but no more detail."""
    return np.maximum(np.sqrt(sides[0] * sides[1]), 0.5 * np.maximum(sides[0], sides[1]))
