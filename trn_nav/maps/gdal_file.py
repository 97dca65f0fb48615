"""GeoTIFF and the other elevation files that GDAL reads. It sees the one file, and an ESRI grid's .prj."""

import os
import warnings
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array
from trn_nav.maps.image import Band, StoredImage, beside, damaged

# Formats that hold their own data. Others, such as VRT and WMS, can name any file or address.
_DRIVERS = ["GTiff", "USGSDEM", "DTED", "SRTMHGT"]
# Nor are side files looked for, since an overview or a mask may be in any format.
_ALONE = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO", "GDAL_CACHEMAX": 64 << 20}
_LEAST_CELL = 0.005  # under which a grid with no coordinate system is surely in degrees


def open_esri_grid(path: Path) -> StoredImage:
    for side in (path.resolve().with_suffix(suffix) for suffix in (".prj", ".PRJ")):
        if os.path.lexists(side):
            beside(path, side.name)
    image = open_with_gdal(path, ["AAIGrid"])
    if not image.crs and abs(image.transform.a) < _LEAST_CELL:
        raise InputError(
            f"The map {path} has cells {image.transform.a:.2g} wide, as if in degrees, and no coordinate "
            f"system. Put its {path.with_suffix('.prj').name} beside it."
        )
    return image


def open_with_gdal(path: Path, drivers: list[str] = _DRIVERS) -> StoredImage:
    try:
        # In single precision a planet's radius is good to only 0.1 m.
        with rasterio.Env(AAIGRID_DATATYPE="Float64", **_ALONE), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            file = DatasetReader(path.resolve(), driver=drivers)
            transform, crs = file.transform, file.crs
            about = zip(file.descriptions, file.units, file.scales, file.offsets, strict=True)
            bands = [Band(name or "", unit or "", scale, offset) for name, unit, scale, offset in about]
            picture = file.dtypes[0] == "uint8" or ColorInterp.red in file.colorinterp
    except (RasterioError, CRSError, UnicodeError):
        raise _unknown(path) from None

    def read(band: int, rows: range, columns: range) -> Array:
        window = Window(columns.start, rows.start, len(columns), len(rows))
        try:
            with rasterio.Env(**_ALONE):
                return file.read(band + 1, window=window, masked=True).astype(float).filled(np.nan)
        except RasterioError:
            raise damaged(path) from None

    return StoredImage(file.shape, transform, crs, bands, picture, read)


def _unknown(path: Path) -> InputError:
    for label in (path.with_suffix(suffix) for suffix in (".lbl", ".LBL", ".xml", ".XML")):
        if label != path and label.is_file():
            return InputError(f"The map {path} cannot be read alone. Give its label, {label}, as map.path.")
    return InputError(
        f"The map {path} cannot be read: it is damaged, or is not an elevation model (GeoTIFF, PDS3, PDS4, "
        "ISIS, ESRI ASCII), a mesh (PLY, OBJ, STL, OFF) or a cloud (PLY, PCD, LAS, LAZ, XYZ, CSV). "
        "gdal_translate makes a GeoTIFF of other elevation models."
    )
