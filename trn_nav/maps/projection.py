"""What a coordinate system says of its planet, and PROJ's way between it and latitude and longitude."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.warp import transform

from trn_nav.errors import InputError
from trn_nav.geometry.geodesy import ELLIPSOIDS, Ellipsoid
from trn_nav.geometry.rotations import Array

_ELLIPSOID = re.compile(r'(?:SPHEROID|ELLIPSOID)\["[^"]*",([^,]+),([^,\]]+)')
_CYLINDRICAL = ("eqc", "merc", "webmerc", "cea", "mill")
_SAME_PLANET = 0.02  # of the radius


def ellipsoid_of(crs: Any) -> Ellipsoid | None:
    """None if there is no coordinate system, or it is a local one."""
    if not (found := crs and _ELLIPSOID.search(crs.to_wkt())):
        return None
    return Ellipsoid(float(found[1]), 1.0 / float(found[2]) if float(found[2]) else 0.0)


def planet_of(shape: Ellipsoid) -> str | None:
    alike = (name for name, own in ELLIPSOIDS.items() if abs(shape.radius / own.radius - 1.0) < _SAME_PLANET)
    return next(alike, None)


def check_planet(path: Path, crs: Any, planet: str | None) -> None:
    if planet and (shape := ellipsoid_of(crs)) and (own := planet_of(shape)) != planet:
        cure = (
            f"Set world.planet={own}" if own else "Unset world.planet and world.origin, and set world.gravity"
        )
        raise InputError(
            f"The map {path} is of a body {shape.radius / 1000:.0f} km in radius, and the world is on "
            f"'{planet}'. {cure}, or give another map."
        )


def period_of(crs: Any) -> float | None:
    """How far x goes in one turn of longitude, if that is the same everywhere."""
    if not ellipsoid_of(crs):
        return None
    if crs.is_geographic:
        return 2.0 * math.pi / float(crs.units_factor[1])
    if (terms := crs.to_dict()).get("proj") not in _CYLINDRICAL:
        return None
    x = Projection(crs).forward(np.array([[terms.get("lon_0", 0.0) + east, 0.0] for east in (0.0, 90.0)]))[
        :, 0
    ]
    return 4.0 * abs(float(x[1] - x[0])) if np.isfinite(x).all() else None


class Projection:
    """Longitude and latitude are in degrees, on WGS 84 or on the sphere that the IAU gives a planet."""

    def __init__(self, crs: Any) -> None:
        shape = ellipsoid_of(crs)
        assert shape is not None
        self._crs, self._squash = crs, 1.0
        if planet_of(shape) == "earth":
            self._angles = CRS.from_epsg(4326)
        elif crs.is_geographic and "ocentric" in crs.to_wkt().lower():  # a GeoTIFF keeps only the name
            self._angles = crs
        else:
            self._angles = CRS.from_dict(
                proj="longlat", a=shape.radius, b=shape.radius * (1 - shape.flattening)
            )
            self._squash = (1.0 - shape.flattening) ** 2

    def forward(self, angles: Array) -> Array:
        """(n, 2) x and y, or NaN where the projection has none."""
        return _transformed(self._angles, self._crs, _steepened(angles, 1.0 / self._squash))

    def inverse(self, places: Array) -> Array:
        return _steepened(_transformed(self._crs, self._angles, places), self._squash)


def _steepened(angles: Array, factor: float) -> Array:
    """Between planetocentric and planetographic latitude."""
    latitude = np.radians(angles[:, 1])
    return np.column_stack(
        (angles[:, 0], np.degrees(np.arctan2(factor * np.sin(latitude), np.cos(latitude))))
    )


def _transformed(source: Any, target: Any, pairs: Array) -> Array:
    try:
        with rasterio.Env():
            result = np.array(transform(source, target, pairs[:, 0], pairs[:, 1])).T
    except Exception:  # GDAL's errors have no public class, and one point out of range fails them all
        if len(pairs) <= 1:
            return np.full_like(pairs, np.nan)
        return np.concatenate([_transformed(source, target, half) for half in np.array_split(pairs, 2)])
    return np.where(np.isfinite(result), result, np.nan)
