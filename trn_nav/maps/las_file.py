"""LAS and LAZ, through laspy, with the units that their coordinate system gives."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import laspy
import lazrs
import numpy as np
from rasterio.crs import CRS
from rasterio.errors import CRSError

from trn_nav.errors import InputError
from trn_nav.geometry.geodesy import Site
from trn_nav.geometry.rotations import Array
from trn_nav.maps.projection import Projection, check_planet, ellipsoid_of
from trn_nav.maps.text_files import Unreadable, wrong_count
from trn_nav.maps.units import METRES, SURVEY_FOOT, check_projection, height_unit, vertical_unit

_MOST_POINTS, _CHUNK = 100_000_000, 1_000_000
_STDERR = 2
_LAYERS = {6: 9, 7: 10, 8: 11, 9: 10, 10: 12}  # in a chunk of LAZ 1.4, by point format
_NOISE = (7, 18)  # ASPRS's classes for returns from below the ground and from the air
# GeoTIFF's keys, and EPSG's codes for units.
_MODEL, _PROJECTED, _LINEAR_UNIT, _VERTICAL, _VERTICAL_UNIT = 1024, 3072, 3076, 4096, 4099
_GEOGRAPHIC_MODEL = 2
_UNITS = {9001: ("metre", 1.0), 9002: ("foot", METRES["ft"]), 9003: ("US survey foot", SURVEY_FOOT)}


def read_las(path: Path, setting: str, site: Site | None = None) -> Array:
    """(n, 3) metres, less noise and withheld points. `setting` is `map.units`.

    With a site and a coordinate system, they are east, north and up from the site.
    """
    _check_counts(path)
    with _refusals(), laspy.open(path, laz_backend=laspy.LazBackend.Lazrs) as file:
        header = file.header
        if header.point_count > _MOST_POINTS:
            raise InputError(
                f"The map {path} has over {_MOST_POINTS:,} points, and is held whole. Crop or thin it."
            )
        held = (path.stat().st_size - header.offset_to_point_data) // header.point_format.size
        if not header.are_points_compressed and held < header.point_count:
            raise wrong_count(held, header.point_count, "points")
        if header.are_points_compressed and header.point_format.id in _LAYERS:
            _check_layers(path, header)
        metres, crs = _units(path, [*header.vlrs, *(header.evlrs or ())], setting)
        chunks = (_sound_points(chunk) * metres for chunk in file.chunk_iterator(_CHUNK))
        if site is not None and ellipsoid_of(crs):
            check_planet(path, crs, site.planet)
            chunks = (_in_world(points, crs, site) for points in chunks)
        return np.concatenate([np.zeros((0, 3)), *chunks])


def _in_world(points: Array, crs: Any, site: Site) -> Array:
    longitude, latitude = Projection(crs).inverse(points[:, :2] / crs.units_factor[1]).T
    return site.local(latitude, longitude, points[:, 2])


@contextmanager
def _refusals() -> Iterator[None]:
    """On some damage lazrs panics, which is no Exception and prints a backtrace. PROJ prints too."""
    kept = os.dup(_STDERR)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), _STDERR)
        yield
    except BaseException as error:
        if (
            isinstance(error, laspy.LaspyException | lazrs.LazrsError)
            or type(error).__name__ == "PanicException"
        ):
            raise Unreadable("it is cut short, damaged, or not what its name says") from None
        raise
    finally:
        os.dup2(kept, _STDERR)
        os.close(kept)


def _check_counts(path: Path) -> None:
    """Both libraries believe the counts in a file, and a wild one would hang or end the process."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(247)
        if not head.startswith(b"LASF"):
            raise Unreadable("it does not begin with LASF, so it is damaged or not what its name says")
        start, records, point_format = struct.unpack_from("<IIB", head, 96)
        sound = 54 * records <= start <= size
        if head[25] >= 4:
            extended_start, extended = struct.unpack_from("<QI", head, 235)
            sound = sound and (not extended or extended_start + 60 * extended <= size)
        if sound and point_format & 0x80:  # compressed: the points begin with where their chunks are listed
            file.seek(start)
            (table,) = struct.unpack("<q", file.read(8))
            if table == -1:  # written to a stream
                file.seek(size - 8)
                (table,) = struct.unpack("<q", file.read(8))
            if sound := start <= table <= size - 8:
                file.seek(table + 4)
                sound = struct.unpack("<I", file.read(4))[0] <= size
    if not sound:
        raise Unreadable("it is cut short or damaged")


def _check_layers(path: Path, header: Any) -> None:
    """A chunk is a point, a count, the sizes of its layers, and those. lazrs reserves up to 4 GB for each."""
    layout, points = header.point_format, 0
    sizes = struct.Struct(f"<{layout.size}x{1 + _LAYERS[layout.id] + layout.num_extra_bytes}I")
    with path.open("rb") as file:
        file.seek(at := header.offset_to_point_data)
        chunks = lazrs.read_chunk_table(file, lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data))
        for _, size in chunks:
            file.seek(at + 8)
            if points < header.point_count:
                count, *layers = sizes.unpack(file.read(sizes.size))
                if sizes.size + sum(layers) != size:
                    raise Unreadable("its compressed points are damaged")
                at, points = at + size, points + count
    if points < header.point_count:
        raise wrong_count(points, header.point_count, "points")


def _sound_points(points: Any) -> Array:
    keep = ~(np.isin(np.asarray(points.classification), _NOISE) | np.asarray(points.withheld, bool))
    return np.column_stack([np.asarray(axis) for axis in (points.x, points.y, points.z)])[keep]


def _units(path: Path, records: list[Any], setting: str) -> tuple[tuple[float, float, float], Any]:
    """Metres in a unit of x, y and z, and the coordinate system. With one, the setting is only for z."""
    keys = {key.id: key.value_offset for record in records for key in getattr(record, "geo_keys", ())}
    texts = [r.string for r in records if isinstance(r, laspy.vlrs.known.WktCoordinateSystemVlr) and r.string]
    crs = _crs(texts[0] if texts else keys.get(_PROJECTED))
    if crs.is_geographic if crs else keys.get(_MODEL) == _GEOGRAPHIC_MODEL:
        raise InputError(f"The map {path} is in degrees, and a cloud must be projected. Reproject it to UTM.")
    check_projection(path, crs)
    if _LINEAR_UNIT in keys and keys[_LINEAR_UNIT] in _UNITS and not texts:  # it overrules the projection's
        across = _UNITS[keys[_LINEAR_UNIT]][1]
    else:
        across = crs.units_factor[1] if crs else METRES.get(setting, 1.0)
    declared = vertical_unit(crs) or vertical_unit(_crs(keys.get(_VERTICAL)))
    if (code := keys.get(_VERTICAL_UNIT)) and not vertical_unit(crs):
        declared = _UNITS[code][0] if code in _UNITS else declared or f"EPSG unit {code}"
    return (across, across, height_unit(path, setting, declared, across)), crs


def _crs(name: str | int | None) -> Any:
    """From WKT or an EPSG code; None if it is absent or the maker's own."""
    try:
        return name and (CRS.from_epsg(name) if isinstance(name, int) else CRS.from_wkt(name))
    except CRSError:
        return None
