"""PDS3: a label, and its image after it or in a file beside it."""

import math
import re
from itertools import product
from pathlib import Path

import numpy as np
from rasterio.transform import Affine

from trn_nav.maps.cartography import Cartography
from trn_nav.maps.image import Band, RawArray, StoredImage, beside
from trn_nav.maps.odl import LabelGroup, read_label
from trn_nav.maps.text_files import Unreadable

_KM = 1000.0
_VOIDS = ("MISSING_CONSTANT", "MISSING", "NULL", "CORE_NULL", "INVALID_CONSTANT")
_FITS = 0.02  # of a pixel


def open_pds3(path: Path) -> StoredImage:
    label = read_label(path)
    image, projection = label.block("IMAGE"), label.block("IMAGE_MAP_PROJECTION")
    if label.path_to("COMPRESSED_FILE") or image.text("ENCODING_TYPE", "N/A").upper() not in ("N/A", "NONE"):
        raise Unreadable("its image is compressed")
    shape, count = (image.count("LINES"), image.count("LINE_SAMPLES")), image.count("BANDS", 1)
    dtype = _dtype(image)
    file, start = _pointer(path, label.path_to("IMAGE")[-2], label)
    prefix, suffix = (image.count(f"LINE_{end}_BYTES", 0, 0) for end in ("PREFIX", "SUFFIX"))
    size, line = dtype.itemsize, shape[1] * dtype.itemsize
    storage = image.text("BAND_STORAGE_TYPE").upper().replace(" ", "_")
    strides = {
        "LINE_INTERLEAVED": (line, 0, 0, prefix + count * line + suffix, size),
        "SAMPLE_INTERLEAVED": (size, 0, 0, prefix + count * line + suffix, count * size),
    }.get(storage, (shape[0] * (prefix + line + suffix), 0, 0, prefix + line + suffix, size))
    voids = tuple(_void(image, key, dtype) for key in _VOIDS if image.given(key) is not None)
    raw = RawArray(file, start + prefix, dtype, shape, strides, voids)
    band = Band("", image.text("UNIT"), image.number("SCALING_FACTOR", 1.0), image.number("OFFSET", 0.0))
    if band.unit.upper() in ("N/A", "UNK", "NULL"):
        band = band._replace(unit="")
    names = image.values.get("BAND_NAME", [])
    bands = [band._replace(name="".join(names[n : n + 1])) for n in range(min(count, 1000))]
    drawn = _cartography(projection)
    return StoredImage(shape, _placing(projection, drawn, shape[0]), drawn.crs(), bands, size == 1, raw.read)


def _pointer(path: Path, owner: LabelGroup, label: LabelGroup) -> tuple[Path, int]:
    """The image's file and first byte. `^IMAGE` is a name, a record or a byte, or a name and one of those."""
    words = owner.values.get("^IMAGE") or label.values.get("^IMAGE")
    if not words:
        raise Unreadable("its label has no ^IMAGE")
    if not words[0].isdigit():
        path, words = beside(path, words[0]), words[1:]
    if not words or int(words[0]) <= 1:
        return path, 0
    record = (
        1 if "BYTE" in words[-1].upper() else owner.count("RECORD_BYTES", label.count("RECORD_BYTES", 0, 0))
    )
    return path, (int(words[0]) - 1) * record


def _dtype(image: LabelGroup) -> np.dtype[np.generic]:
    name, bits = image.text("SAMPLE_TYPE").upper(), image.count("SAMPLE_BITS")
    kind = "f" if re.search("REAL|FLOAT", name) else "u" if "UNSIGNED" in name or bits == 8 else "i"
    known = "INTEGER" in name or (kind == "f" and not re.search("VAX|IBM", name))
    if not known or bits not in ((32, 64) if kind == "f" else (8, 16, 32, 64)):
        raise Unreadable(f"its samples are {bits}-bit '{name[:40]}', which is no type that is read")
    return np.dtype(f"{'<' if name.startswith(('LSB', 'PC', 'VAX')) else '>'}{kind}{bits // 8}")


def _void(image: LabelGroup, key: str, dtype: np.dtype[np.generic]) -> float:
    """One that is written in a base, as 16#FF7FFFFB#, is a pattern of bits."""
    if "#" not in image.text(key):
        return image.number(key)
    return float(np.array(int(image.number(key)), f"u{dtype.itemsize}").view(dtype.newbyteorder("=")))


def _cartography(projection: LabelGroup) -> Cartography:
    if projection.number("MAP_PROJECTION_ROTATION", 0.0):
        raise Unreadable("its projection is rotated")
    equatorial = projection.metres("A_AXIS_RADIUS", _KM)
    latitudes = projection.text("KEYWORD_LATITUDE_TYPE") or projection.text("COORDINATE_SYSTEM_NAME")
    drawn = Cartography(
        projection.text("MAP_PROJECTION_TYPE"),
        equatorial,
        projection.metres("C_AXIS_RADIUS", _KM) if projection.given("C_AXIS_RADIUS") else equatorial,
        projection.number("CENTER_LATITUDE", 0.0),
        projection.number("CENTER_LONGITUDE"),
        "WEST" in projection.text("POSITIVE_LONGITUDE_DIRECTION").upper(),
        "GRAPHIC" in latitudes.upper(),
    )
    if drawn.name.startswith("lambertconformal"):
        parallels = projection.given("FIRST_STANDARD_PARALLEL"), projection.given("SECOND_STANDARD_PARALLEL")
        return drawn._replace(parallels=parallels)
    return drawn


def _placing(projection: LabelGroup, drawn: Cartography, rows: int) -> Affine:
    """The offsets are from the first pixel's centre to the projection's origin.

    Some archives count that pixel as 1, or round the scale. A cylindrical map's own latitudes show which.
    """
    degree, per_degree = math.radians(drawn.equatorial), projection.given("MAP_RESOLUTION")
    sizes = [degree / per_degree] if per_degree else []
    if projection.given("MAP_SCALE") or not sizes:
        sizes.insert(0, projection.metres("MAP_SCALE", _KM))
    line, sample = projection.number("LINE_PROJECTION_OFFSET"), projection.number("SAMPLE_PROJECTION_OFFSET")
    readings = list(product((0.5, -0.5), sizes))
    north, south = projection.given("MAXIMUM_LATITUDE"), projection.given("MINIMUM_LATITUDE")
    if drawn.cylindrical and north is not None and south is not None:
        readings.sort(
            key=lambda r: (
                not np.allclose(
                    np.array([north, south]) * degree / r[1], (line + r[0], line + r[0] - rows), 0.0, _FITS
                )
            )
        )
    edge, size = readings[0]
    return Affine(size, 0.0, -(sample + edge) * size, 0.0, -size, (line + edge) * size)
