"""A user's elevation model as the ground. PROJ places it, and a cubic spline runs through its posts.

Only the reading of the file is shared with the filter's map, which has its own placing and interpolation.
"""

import math
import os
from functools import lru_cache
from pathlib import Path
from threading import Lock

import numpy as np
from rasterio.crs import CRS
from rasterio.warp import transform
from scipy.ndimage import distance_transform_edt, map_coordinates, spline_filter

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array
from trn_nav.maps.parameters import MapParameters
from trn_nav.maps.projection import ellipsoid_of, planet_of
from trn_nav.maps.raster import Raster
from trn_nav.simulation.mission.datum import Datum
from trn_nav.simulation.planet import Planet

_TILE, _MARGIN = 256, 12  # posts. A spline forgets its ends within the margin.
_TILES_KEPT = 128
_SHAPE = ("R", "a", "b", "rf", "f", "ellps", "datum", "pm")  # PROJ's words for the planet
_READING = Lock()  # for a Dask worker with several threads


class ModelFile:
    """One file's heights in metres, at its own coordinates or by latitude and longitude."""

    def __init__(self, posts: Raster, planet: str) -> None:
        self._posts, self._tile = posts, lru_cache(_TILES_KEPT)(self._splined)
        steps = posts.places(0.5 * (posts.shape - 1) + np.eye(3, 2, -1))
        self.middle, self.placed = steps[:1], ellipsoid_of(posts.crs) is not None
        self._metres = posts.crs.units_factor[1] if posts.crs and not self.placed else 1.0
        if self.placed:
            keys = posts.crs.to_dict()
            angles = {"proj": "longlat"} | {key: keys[key] for key in _SHAPE if key in keys}
            self._own, self._angles = CRS.from_dict(keys), CRS.from_dict(angles)
            longitude, latitude = _projected(self._own, self._angles, steps).T
            self.centre = float(latitude[0]), float(longitude[0])
            there = Datum(Planet.named(planet, self.centre[0]), self.centre[1])
            steps = there.from_geodetic(latitude, longitude, np.zeros(3))[0]
        self.spacing = self._metres * float(np.linalg.norm(steps[1:] - steps[0], axis=1).max())

    def on_the_planet(self, latitude: Array, longitude: Array) -> Array:
        return self.at(_projected(self._angles, self._own, np.column_stack((longitude, latitude))))

    def at(self, places: Array) -> Array:
        """NaN off the model and over its holes."""
        with np.errstate(invalid="ignore"):
            index = self._posts.index(places / self._metres) + 0.5
        heights = np.full(len(index), np.nan)
        inside = np.flatnonzero(((index >= 0.0) & (index < self._posts.shape)).all(axis=1))
        tiles = (index[inside] // _TILE).astype(np.int64) @ (1 << 32, 1)
        for tile in np.unique(tiles).tolist():
            here, (first, spline, known) = inside[tiles == tile], self._tile(*divmod(tile, 1 << 32))
            within = (index[here] - first).T
            found = map_coordinates(spline, within - 0.5, mode="mirror", prefilter=False)
            heights[here] = np.where(known[tuple(within.astype(int))], found, np.nan)
        return heights

    def _splined(self, row: int, column: int) -> tuple[Array, Array, Array]:
        corner = _TILE * np.array([row, column])
        first = np.maximum(corner - _MARGIN, 0)
        with _READING:
            posts = self._posts.read(
                first, np.minimum(corner + _TILE + _MARGIN, self._posts.shape) - first, 1
            )
        known = np.isfinite(posts)
        if known.any() and not known.all():
            posts = posts[tuple(distance_transform_edt(~known, return_distances=False, return_indices=True))]
        return first, spline_filter(posts, mode="mirror"), known


class RealGround:
    """`Heights` from several files. At each place, the finest that has a height there gives it."""

    def __init__(self, paths: tuple[str, ...], datum: Datum, planet: str, settings: MapParameters) -> None:
        self._files, self._datum = _opened(paths, planet, settings), datum
        self.spacing = self._files[0].spacing

    def __call__(self, places: Array) -> Array:
        heights = np.full(len(places), np.nan)
        for file in self._files:
            if (wanted := np.isnan(heights) & np.isfinite(places).all(axis=1)).any():
                heights[wanted] = self._from(file, places[wanted])
        return heights

    def _from(self, file: ModelFile, places: Array) -> Array:
        if file.placed:
            return file.on_the_planet(*self._datum.angles(places)) - self._datum.planet.height
        heights = np.zeros(len(places))
        for _ in range(3):  # With no coordinate system, it holds the world's own x, y and z.
            points = self._datum.above(places, heights)
            heights = heights + file.at(points[:, :2]) - points[:, 2]
        return heights


def centre_of(paths: tuple[str, ...], planet: str, settings: MapParameters) -> tuple[float, float, float]:
    """The latitude, longitude and height of the ground in the middle of the finest model."""
    file = _opened(paths, planet, settings)[0]
    if not file.placed:
        return 0.0, 0.0, 0.0
    if np.isnan(height := float(file.at(file.middle)[0])):
        raise InputError("ground.model has a hole at its centre, so it gives no origin. Set `origin`.")
    return round(file.centre[0], 8), round(math.remainder(file.centre[1], 360.0), 8), round(height, 3)


def _opened(paths: tuple[str, ...], planet: str, settings: MapParameters) -> list[ModelFile]:
    """Finest first. They are opened once in a process, for as long as they stay as they are."""
    for path in paths:
        if not (os.path.isfile(path) and os.access(path, os.R_OK)):
            raise InputError(
                f"ground.model {path} is not a readable file. Give its path from the scenario's folder."
            )
    return _kept(paths, planet, settings, tuple(os.stat(path).st_mtime_ns for path in paths))


@lru_cache(2)
def _kept(paths: tuple[str, ...], planet: str, settings: MapParameters, _changed: object) -> list[ModelFile]:
    rasters: list[Raster] = []
    for path in paths:
        try:
            raster = Raster(Path(path), settings, Planet.named(planet, 0.0).radius)
        except InputError as error:
            raise InputError(f"ground.model: {error}") from None
        if (shape := ellipsoid_of(raster.crs)) and (own := planet_of(shape)) != planet:
            raise InputError(
                f"planet is {planet}, but ground.model {path} is of a body {shape.radius / 1e3:,.0f} km in "
                f"radius. {f'Set `planet: {own}`' if own else 'Give a model of the moon, mars or the earth'}."
            )
        for k, earlier in enumerate(rasters):
            if both := earlier.joined(raster):
                rasters[k] = both
                break
        else:
            rasters.append(raster)
    return sorted((ModelFile(raster, planet) for raster in rasters), key=lambda file: file.spacing)


def _projected(source: CRS, target: CRS, places: Array) -> Array:
    if source.is_geographic and target.is_geographic:
        return places
    return np.array(transform(source, target, *places.T.tolist())).T
