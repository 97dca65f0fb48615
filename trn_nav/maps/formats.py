"""Which format an elevation model is in, from how its file begins.

Labels are not shown to GDAL, which would follow them to any file or address.
"""

import re
from pathlib import Path

from trn_nav.errors import InputError
from trn_nav.maps.gdal_file import open_esri_grid, open_with_gdal
from trn_nav.maps.image import StoredImage
from trn_nav.maps.isis_file import open_isis
from trn_nav.maps.pds3_file import open_pds3
from trn_nav.maps.pds4_file import open_pds4
from trn_nav.maps.text_files import Unreadable, is_esri_grid

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # whose tags may quote a label
_LABELS = {
    rb"(?i)Object\s*=\s*IsisCube": open_isis,
    rb"<(\w+:)?Product_\w+|pds\.nasa\.gov/pds4": open_pds4,
    rb"PDS_VERSION_ID|ODL_VERSION_ID|\^IMAGE\s*=": open_pds3,
}


def open_image(path: Path) -> StoredImage:
    with path.open("rb") as file:
        head = file.read(4096)
    for sign, reader in _LABELS.items():
        if re.search(sign, head) and not head.startswith(_TIFF):
            try:
                return reader(path)
            except Unreadable as error:
                cause = str(error)
            except (ValueError, TypeError, LookupError, ArithmeticError):
                cause = "its label holds a value that is impossible"
            raise InputError(
                f"The map {path} cannot be read: {cause}. "
                "Copy it again, or make a GeoTIFF with gdal_translate."
            )
    return open_esri_grid(path) if is_esri_grid(path) else open_with_gdal(path)
