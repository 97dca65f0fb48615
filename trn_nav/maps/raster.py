"""An elevation file as heights in metres, read a window at a time, and files that continue one another."""

import copy
import math
import re
from itertools import product
from pathlib import Path

import numpy as np

from trn_nav.errors import InputError
from trn_nav.geometry.geodesy import ELLIPSOIDS
from trn_nav.geometry.rotations import Array
from trn_nav.maps.formats import open_image
from trn_nav.maps.image import StoredImage
from trn_nav.maps.parameters import MapParameters
from trn_nav.maps.projection import ellipsoid_of, period_of, planet_of
from trn_nav.maps.units import height_unit, vertical_unit

_VOIDS = (-32768.0, -32767.0, -9999.0)  # what marks a hole in files that do not declare it
_HIGHEST = 1e8  # m
_STRIP = 2_000_000  # posts read at once
_GLANCE = 512  # posts across what is read to see what a file holds
_HEIGHTS = re.compile(r"height|elev|altitude|topo|radius|radii|(?<![a-z])(de|dt|ds|lde)m|^z$", re.I)
_DERIVED = re.compile(r"slope|aspect|err|sigma|std|uncert|count|rough|shade|mask|conf|qual", re.I)
_ALIGNED = 0.01  # of a post


class Sheet:
    """One file's band of heights. `datum` is the radius that they are above, if the file holds radii."""

    def __init__(self, path: Path, settings: MapParameters, datum: float | None) -> None:
        self.image = image = open_image(path)
        self.warnings: dict[str, str] = {}
        if (
            image.transform.is_identity
            or image.transform.is_degenerate
            or not np.isfinite(image.transform).all()
        ):
            raise InputError(
                f"The map {path} does not say where its posts are, and side files such as .tfw are not read. "
                "gdal_translate writes their contents into a GeoTIFF."
            )
        self._band = self._height_band(path, settings.band)
        band, crs = image.bands[self._band], image.crs
        declared = band.unit or vertical_unit(crs)
        metres = height_unit(path, settings.units, declared, crs.units_factor[1] if crs else 1.0)
        unsaid, shape = settings.units == "auto" and not declared, ellipsoid_of(crs)
        radii = [shape.radius] if shape else [each.radius for each in ELLIPSOIDS.values()]
        if unsaid and any(abs(1000.0 * band.offset / radius - 1.0) < 1e-3 for radius in radii if shape):
            metres = 1000.0
        in_metres = any(abs(band.offset / radius - 1.0) < 0.01 for radius in radii) and metres == 1000.0
        self._scale, self._offset = band.scale * metres, band.offset * (1.0 if in_metres else metres)
        self.posts(*(range(size - 1, size) for size in image.shape))  # a file that is cut short fails here
        some = self._first_heights(path)
        self.level = float(np.median(some))  # m, a height that it holds
        if radius := next((r for r in radii if abs(self.level / r - 1.0) < (0.5 if shape else 0.02)), None):
            if shape and shape.flattening and planet_of(shape) == "earth":
                raise InputError(
                    f"The map {path} holds radii of the Earth. Give heights above its ellipsoid."
                )
            self._offset, self.level = self._offset - (datum or radius), self.level - (datum or radius)
        elif unsaid and shape and _like_kilometres(some, shape.radius) and planet_of(shape) != "earth":
            raise InputError(
                f"The map {path} holds values near {self.level:.1f}, which may be radii in kilometres or "
                "heights in metres. Set map.units=km or map.units=m."
            )

    def posts(self, rows: range, columns: range) -> Array:
        values = self.image.read(self._band, rows, columns)
        values[np.isin(values, _VOIDS) | (np.abs(values) > _HIGHEST)] = np.nan
        return values * self._scale + self._offset

    def _height_band(self, path: Path, given: int | None) -> int:
        names = [band.name for band in self.image.bands]
        if len(names) == 1:
            return 0
        listed = ", ".join(f"{n + 1} {name}".strip() for n, name in enumerate(names[:12]))
        if given:
            if given > len(names):
                raise InputError(f"The map {path} has no band {given}. Set map.band to one of: {listed}.")
            return given - 1
        plain = [n for n, name in enumerate(names) if not _DERIVED.search(name)] or [0]
        if named := [n for n in plain if _HEIGHTS.search(names[n])]:
            return named[0]
        if len(names) > 2:
            if _is_picture(self.image):
                raise InputError(
                    f"The map {path} has {len(names)} bands, like a picture. "
                    "If one holds heights, set map.band."
                )
            self.warnings["map band"] = (
                f"No band of the map {path} is named as heights, so band {plain[0] + 1} is taken. "
                f"Set map.band to one of: {listed}."
            )
        return plain[0]

    def _first_heights(self, path: Path) -> Array:
        """Reads only as far as there are any."""
        rows, columns = self.image.shape
        for row, column in product(range(0, rows, _GLANCE), range(0, columns, _GLANCE)):
            posts = self.posts(range(row, rows)[:_GLANCE], range(column, columns)[:_GLANCE])
            if min(rows, columns) > 1 and np.isfinite(posts).any():
                return posts[np.isfinite(posts)]
        raise InputError(f"The map {path} has no data: it holds no heights. Check how it was exported.")


def _is_picture(image: StoredImage) -> bool:
    """In colour, or in grey as bands that are all the same."""
    middle = [range(size // 2, size)[:64] for size in image.shape]
    first, second = (image.read(band, middle[0], middle[1]) for band in (0, 1))
    return image.picture or np.array_equal(first, second)


def _like_kilometres(values: Array, radius: float) -> bool:
    """Read as metres, a planet's radii in kilometres make a plain with a thousandth of its relief."""
    return bool(np.abs(1000.0 * values / radius - 1.0).max() < 0.01 and np.ptp(values) > 0.0)


class Raster:
    """Posts are indexed by row and column, and a post stands at the centre of its pixel."""

    def __init__(self, path: Path, settings: MapParameters, datum: float | None = None) -> None:
        sheet = Sheet(path, settings, datum)
        self.path, self.level, self.warnings = path, sheet.level, sheet.warnings
        self.crs, transform = sheet.image.crs, sheet.image.transform
        self.period = period_of(self.crs)
        self.shape = np.array(sheet.image.shape)
        self.axes = np.array([[transform.b, transform.e], [transform.a, transform.d]])  # per row and column
        self._first = np.array([transform.c, transform.f]) + 0.5 * self.axes.sum(axis=0)
        self._sheets = [(np.zeros(2, int), sheet)]  # each with its first post

    @property
    def centre(self) -> Array:
        return self.places(0.5 * (self.shape - 1))

    def places(self, posts: Array) -> Array:
        """From rows and columns to the coordinate system."""
        return self._first + posts @ self.axes

    def index(self, places: Array) -> Array:
        """The inverse of `places`. Longitude may be any number of turns away."""
        offsets = places - self.centre
        if self.period:
            offsets[..., 0] -= self.period * np.round(offsets[..., 0] / self.period)
        return offsets @ np.linalg.inv(self.axes) + 0.5 * (self.shape - 1)

    def joined(self, other: "Raster") -> "Raster | None":
        """The two as one with no seam, if their posts are on one grid. This one prevails in an overlap."""
        if self.crs != other.crs:
            return None
        middle = 0.5 * (other.shape - 1)
        at = self.index(other.centre) - middle
        drift = other.shape @ np.abs(other.axes @ np.linalg.inv(self.axes) - np.eye(2))
        if (np.abs(at - np.round(at)) + drift).max() > _ALIGNED:
            return None
        both, at = copy.copy(self), np.round(at).astype(int)
        low = np.minimum(at, 0)
        both.shape, both._first = np.maximum(self.shape, at + other.shape) - low, self.places(low)
        both._sheets = [(first - low, sheet) for first, sheet in self._sheets]
        both._sheets += [(first + at - low, sheet) for first, sheet in other._sheets]
        both.warnings = other.warnings | self.warnings
        return both

    @property
    def wraps(self) -> bool:
        """Whether it goes right round the planet, so that its first column follows its last."""
        turn = (self.period or math.inf) / max(abs(self.axes[1, 0]), 1e-300)
        return bool(abs(turn - self.shape[1]) < 0.5)

    def read(self, first: Array, shape: Array, stride: int) -> Array:
        """Heights in metres from the post `first` on, as means of blocks `stride` wide. Holes are NaN."""
        rows, columns = (int(size) for size in shape)
        if stride == 1:
            return self._posts(first, np.array([rows, columns]))
        wide = min(max(_STRIP // stride**2, 1), columns)
        tall, means = max(_STRIP // (wide * stride**2), 1), np.empty((rows, columns))
        for row, column in product(range(0, rows, tall), range(0, columns, wide)):
            part = means[row : row + tall, column : column + wide]
            posts = self._posts(first + stride * np.array([row, column]), stride * np.array(part.shape))
            blocks = posts.reshape(len(part), stride, -1, stride)
            with np.errstate(invalid="ignore"):
                part[:] = np.nansum(blocks, axis=(1, 3)) / np.isfinite(blocks).sum(axis=(1, 3))
        return means

    def _posts(self, first: Array, shape: Array) -> Array:
        posts = np.full(shape, np.nan)
        for (corner, sheet), turns in product(self._sheets, (0, -1, 1) if self.wraps else (0,)):
            at = corner + np.array([0, turns * self.shape[1]]) - first
            low, high = np.maximum(at, 0), np.minimum(at + sheet.image.shape, shape)
            if (low < high).all():
                part = posts[low[0] : high[0], low[1] : high[1]]
                np.copyto(part, sheet.posts(*map(range, low - at, high - at)), where=np.isnan(part))
        return posts
