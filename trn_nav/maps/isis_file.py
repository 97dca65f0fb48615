"""ISIS cubes: whole, or a label with its core in a file beside it."""

import math
from pathlib import Path

import numpy as np
from rasterio.transform import Affine

from trn_nav.maps.cartography import Cartography
from trn_nav.maps.gdal_file import open_with_gdal
from trn_nav.maps.image import Band, RawArray, StoredImage, beside
from trn_nav.maps.odl import LabelGroup, read_label
from trn_nav.maps.text_files import Unreadable

# Each type, with the values that mark a hole or saturation. Those of reals are past any height.
_TYPES = {
    "UNSIGNEDBYTE": ("u1", (0, 255)),
    "SIGNEDWORD": ("i2", tuple(range(-32768, -32763))),
    "UNSIGNEDWORD": ("u2", (0, 1, 2, 65534, 65535)),
    "SIGNEDINTEGER": ("i4", tuple(range(-8388613, -8388608))),
    "REAL": ("f4", ()),
    "DOUBLE": ("f8", ()),
}


def open_isis(path: Path) -> StoredImage:
    label = read_label(path)
    core, mapping = label.block("CORE"), label.block("MAPPING")
    sizes, pixels = core.block("DIMENSIONS"), core.block("PIXELS")
    shape, layout = (sizes.count("LINES"), sizes.count("SAMPLES")), core.text("FORMAT").upper()
    if pixels.text("TYPE").upper() not in _TYPES or layout not in ("TILE", "BANDSEQUENTIAL", "GEOTIFF"):
        raise Unreadable(f"its core is '{pixels.text('TYPE')[:40]}' as '{layout[:40]}', which is not read")
    code, voids = _TYPES[pixels.text("TYPE").upper()]
    file = beside(path, core.text("^CORE")) if "^CORE" in core.values else path
    if layout == "GEOTIFF":
        read = open_with_gdal(file, ["GTiff"]).read
    else:
        dtype = np.dtype(("<" if pixels.text("BYTEORDER").upper() == "LSB" else ">") + code)
        tile = (core.count("TILELINES"), core.count("TILESAMPLES")) if layout == "TILE" else shape
        down, across = (math.ceil(size / part) for size, part in zip(shape, tile, strict=True))
        size = tile[0] * tile[1] * dtype.itemsize
        strides = (down * across * size, across * size, size, tile[1] * dtype.itemsize, dtype.itemsize)
        read = RawArray(file, core.count("STARTBYTE", 1) - 1, dtype, tile, strides, voids).read
    about = (label.path_to("BANDBIN") or [LabelGroup()])[-1].values
    names = about.get("NAME") or about.get("FILTERNAME", [])
    band = Band("", "", pixels.number("MULTIPLIER", 1.0), pixels.number("BASE", 0.0))
    bands = [band._replace(name="".join(names[n : n + 1])) for n in range(min(sizes.count("BANDS", 1), 1000))]
    cell, x, y = (
        mapping.metres(key, 1.0) for key in ("PIXELRESOLUTION", "UPPERLEFTCORNERX", "UPPERLEFTCORNERY")
    )
    placing = Affine(cell, 0.0, x, 0.0, -cell, y)
    return StoredImage(shape, placing, _cartography(mapping).crs(), bands, code == "u1", read)


def _cartography(mapping: LabelGroup) -> Cartography:
    if mapping.number("ROTATION", 0.0):
        raise Unreadable("its projection is rotated")
    drawn = Cartography(
        mapping.text("PROJECTIONNAME"),
        a := mapping.metres("EQUATORIALRADIUS", 1.0),
        c := mapping.metres("POLARRADIUS", 1.0),
        mapping.number("CENTERLATITUDE", 0.0),
        mapping.number("CENTERLONGITUDE"),
        "WEST" in mapping.text("LONGITUDEDIRECTION").upper(),
        "GRAPHIC" in mapping.text("LATITUDETYPE").upper(),
        (mapping.given("FIRSTSTANDARDPARALLEL"), mapping.given("SECONDSTANDARDPARALLEL")),
        mapping.number("SCALEFACTOR", 1.0),
    )
    if drawn.name != "equirectangular":
        return drawn
    # ISIS draws this one on the sphere that has the ellipsoid's radius at the centre's latitude.
    angle = math.radians(drawn.latitude)
    local = mapping.number(
        "CENTERLATITUDERADIUS", a * c / math.hypot(c * math.cos(angle), a * math.sin(angle))
    )
    return drawn._replace(equatorial=local, polar=local * (c / a))
