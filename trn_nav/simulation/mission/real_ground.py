"""A user's elevation model as the ground. PROJ places it, and a cubic spline runs through its posts.

Only the reading of the file is shared with the filter's map, which has its own placing and interpolation.
"""

import os
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt, map_coordinates, spline_filter

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array
from trn_nav.simulation.mission.datum import Datum
from trn_nav.simulation.planet import Planet

_TILE, _MARGIN = 256, 12  # posts. A spline forgets its ends within the margin.
_TILES_KEPT = 128
_SHAPE = ("R", "a", "b", "rf", "f", "ellps", "datum", "pm")  # PROJ's words for the planet
_READING = Lock()  # for a Dask worker with several threads


class ModelFile:
    """One file's heights in metres, at its own coordinates or by latitude and longitude."""

    def __init__(self, path: str, planet: str, units: str) -> None:
        from trn_nav.maps.parameters import MapParameters
        from trn_nav.maps.raster import Raster

        if not os.path.isfile(path):
            raise InputError(
                f"ground.model {path} is not a file. A path is taken from the scenario's folder."
            )
        self._posts = Raster(Path(path), MapParameters.model_validate({"units": units}))
        self._placing, self.crs = self._posts._file.transform, self._posts._file.crs
        self._tile = lru_cache(_TILES_KEPT)(self._splined)
        rows, columns = self._posts.shape
        x, y = self._placing * (np.array([0, 1, 0]) + columns / 2, np.array([0, 0, 1]) + rows / 2)
        self.middle, steps = (x[0], y[0]), np.column_stack((x, y))
        if self.crs:
            keys = self.crs.to_dict()
            self._angles = {"proj": "longlat", "over": True} | {k: keys[k] for k in _SHAPE if k in keys}
            self._own = keys | {"over": True}
            longitude, latitude = _projected(self._own, self._angles, x, y)
            self.centre = float(latitude[0]), float(longitude[0])
            there = Datum(Planet.named(planet, self.centre[0]), self.centre[1])
            steps = there.from_geodetic(latitude, longitude, np.zeros(3))[0]
        self.spacing = float(np.linalg.norm(steps[1:] - steps[0], axis=1).max())

    def on_the_planet(self, latitude: Array, longitude: Array) -> Array:
        longitude = self.centre[1] + (longitude - self.centre[1] + 180.0) % 360.0 - 180.0
        return self.at(*_projected(self._angles, self._own, longitude, latitude))

    def at(self, x: Array, y: Array) -> Array:
        """NaN off the model and over its holes."""
        with np.errstate(invalid="ignore"):
            index = np.array(~self._placing * (x, y))[::-1].T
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

    def __init__(self, paths: tuple[str, ...], datum: Datum, planet: str, units: str) -> None:
        self._files = sorted((_opened(path, planet, units) for path in paths), key=lambda file: file.spacing)
        self._datum, self.spacing = datum, self._files[0].spacing

    def __call__(self, places: Array) -> Array:
        heights = np.full(len(places), np.nan)
        for file in self._files:
            if (wanted := np.isnan(heights) & np.isfinite(places).all(axis=1)).any():
                heights[wanted] = self._from(file, places[wanted])
        return heights

    def _from(self, file: ModelFile, places: Array) -> Array:
        if file.crs:
            return file.on_the_planet(*self._datum.angles(places)) - self._datum.planet.height
        heights = np.zeros(len(places))
        for _ in range(3):  # With no coordinate system, it holds the world's own x, y and z.
            x, y, z = self._datum.above(places, heights).T
            heights = heights + file.at(x, y) - z
        return heights


def centre_of(paths: tuple[str, ...], planet: str, units: str) -> tuple[float, float, float]:
    """The latitude, longitude and height of the ground in the middle of the finest model."""
    file = min((_opened(path, planet, units) for path in paths), key=lambda file: file.spacing)
    if not file.crs:
        return 0.0, 0.0, 0.0
    height = file.at(*np.array(file.middle)[:, None])[0]
    if np.isnan(height):
        raise InputError("ground.model has a hole at its centre, so it gives no origin. Set `origin`.")
    return (
        round(file.centre[0], 8),
        round((file.centre[1] + 180.0) % 360.0 - 180.0, 8),
        round(float(height), 3),
    )


def _opened(path: str, planet: str, units: str) -> ModelFile:
    """Once in a process, for as long as the file stays as it is."""
    return _kept(path, planet, units, os.stat(path).st_mtime_ns if os.path.isfile(path) else 0)


@lru_cache(16)
def _kept(path: str, planet: str, units: str, _changed: int) -> ModelFile:
    return ModelFile(path, planet, units)


def _projected(source: dict[str, Any], target: dict[str, Any], x: Array, y: Array) -> tuple[Array, Array]:
    from rasterio.warp import transform

    if source["proj"] == target["proj"]:
        return x, y
    x, y = np.array(transform(source, target, x.tolist(), y.tolist()))
    return x, y
