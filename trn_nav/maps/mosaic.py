"""Several elevation models as one surface. At each place, the finest that has data there answers."""

from pathlib import Path

import numpy as np

from trn_nav.geometry.geodesy import ELLIPSOIDS
from trn_nav.geometry.rotations import Array
from trn_nav.maps.elevation import Elevation
from trn_nav.maps.parameters import MapParameters
from trn_nav.maps.placing import frames_of
from trn_nav.maps.raster import Raster
from trn_nav.maps.surface import Contact, Surface
from trn_nav.maps.tiles import TileCache
from trn_nav.parameters import Parameters


class Mosaic:
    ground = warped = True

    def __init__(self, models: list[Elevation]) -> None:
        self.layers: list[Surface] = [*sorted(models, key=lambda model: float(f"{model.spacing:.2g}"))]
        finest = self.layers[0]
        self.spacing, self.sigma, self.in_degrees = finest.spacing, finest.sigma, finest.in_degrees
        corners = np.concatenate([model.bounds for model in models])
        self.bounds = np.array([corners.min(axis=0), corners.max(axis=0)])
        self.warnings = {key: text for model in models for key, text in model.warnings.items()}

    def touch(self, points: Array) -> Contact:
        contact = self.layers[0].touch(points)
        for layer in self.layers[1:]:
            if (missing := np.isnan(contact.distance)).any():
                contact.put(missing, layer.touch(points[missing]))
        return contact

    def heights(self, corner: Array, shape: tuple[int, int], cell: float) -> Array:
        heights = self.layers[0].heights(corner, shape, cell)
        for layer in self.layers[1:]:
            if (missing := np.isnan(heights)).any():
                heights[missing] = layer.heights(corner, shape, cell)[missing]
        return heights

    def samples(self) -> None:
        return None


def elevation_models(paths: list[Path], settings: MapParameters, config: Parameters | None) -> Surface:
    planet = config.world.planet if config else None
    rasters: list[Raster] = []
    for path in paths:
        new = Raster(path, settings, ELLIPSOIDS[planet].radius if planet else None)
        for n, raster in enumerate(rasters):
            if both := raster.joined(new):
                rasters[n] = both
                break
        else:
            rasters.append(new)
    if all(raster.crs == rasters[0].crs for raster in rasters):
        rasters.sort(key=lambda raster: abs(np.linalg.det(raster.axes)))
    tiles, frames = TileCache(), frames_of(rasters, settings.origin, config, rasters[0].warnings)
    models = [Elevation(*pair, tiles, settings.noise) for pair in zip(rasters, frames, strict=True)]
    return Mosaic(models) if len(models) > 1 else models[0]
