"""PDS4: an XML label, and the array in a file beside it."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np
from rasterio.transform import Affine

from trn_nav.maps.cartography import Cartography
from trn_nav.maps.image import Band, RawArray, StoredImage, beside
from trn_nav.maps.odl import LONGEST_LABEL
from trn_nav.maps.text_files import Unreadable
from trn_nav.maps.units import spelt_length

_TYPE = re.compile(r"(IEEE754|Signed|Unsigned)(LSB|MSB)?(Single|Double|Byte|[248])")
_SIZES = {"Single": "4", "Double": "8", "Byte": "1"}


def open_pds4(path: Path) -> StoredImage:
    label = _parsed(path)
    found = [
        (area, array)
        for area in label.iter("File_Area_Observational")
        for array in area
        if array.tag.startswith(("Array_2D", "Array_3D"))
    ]
    if not found:
        raise Unreadable("its label describes no image")
    area, array = found[0]
    dtype = _dtype(_text(array, "data_type"))
    axes = sorted(array.iter("Axis_Array"), key=lambda axis: _number(axis, "sequence_number"))
    sizes = [int(_number(axis, "elements")) for axis in axes]
    names = [_text(axis, "axis_name").lower() for axis in axes]
    if not {"line", "sample"} <= set(names):
        names = ["band", "line", "sample"][-len(axes) :]
    counts, start = dict(zip(names, sizes, strict=True)), int(_number(array, "offset"))
    if min(sizes) < 1 or max(sizes) >= 2**31 or start < 0:
        raise Unreadable("the size or the offset of its image is impossible")
    steps = {name: math.prod(sizes[n + 1 :]) * dtype.itemsize for n, name in enumerate(names)}
    shape = counts["line"], counts["sample"]
    strides = (steps.get("band", 0), 0, 0, steps["line"], steps["sample"])
    special = array.findall("Special_Constants/*")
    voids = tuple(_void(each.text or "", dtype) for each in special if not each.tag.startswith("valid"))
    raw = RawArray(beside(path, _text(area, "file_name")), start, dtype, shape, strides, voids)
    scale, offset = _number(array, "scaling_factor", 1.0), _number(array, "value_offset", 0.0)
    bands = [Band("", _text(array, "unit"), scale, offset)] * min(counts.get("band", 1), 1000)
    if (cartography := label.find(".//Cartography")) is None:
        raise Unreadable("its label has no Cartography to say where its posts are")
    drawn = _cartography(cartography)
    placing = _placing(cartography, drawn)
    if _text(label, "vertical_display_direction") == "Bottom to Top":
        placing = Affine(placing.a, 0.0, placing.c, 0.0, -placing.e, placing.f + shape[0] * placing.e)
    if _text(label, "horizontal_display_direction") == "Right to Left":
        placing = Affine(-placing.a, 0.0, placing.c + shape[1] * placing.a, 0.0, placing.e, placing.f)
    return StoredImage(shape, placing, drawn.crs(), bands, dtype.itemsize == 1, raw.read)


def _parsed(path: Path) -> Element:
    """With no namespaces. A label has no use for entities, which can name other files or never end."""
    with path.open("rb") as file:
        text = file.read(LONGEST_LABEL).decode("utf-8-sig", "replace")
    if "<!DOCTYPE" in text:
        raise Unreadable("its label has a DOCTYPE, which PDS4 does not allow")
    try:
        label = fromstring(text)
    except ParseError as error:
        raise Unreadable(f"its label is not sound XML ({error})") from None
    for element in label.iter():
        element.tag = element.tag.rpartition("}")[2]
    return label


def _text(parent: Element, tag: str) -> str:
    return parent.findtext(f".//{tag}", "").strip()


def _given(parent: Element, tag: str) -> float | None:
    return float(text) if (text := _text(parent, tag)) else None


def _number(parent: Element, tag: str, default: float | None = None) -> float:
    if (value := _given(parent, tag) if _text(parent, tag) else default) is None:
        raise Unreadable(f"its label has no {tag}")
    return value


def _metres(parent: Element, *tags: str, degree: float | None = None) -> float:
    """The first of these that is there. `degree` is the metres in one, where a length may be an angle."""
    for element in (element for tag in tags for element in parent.iter(tag)):
        unit = element.get("unit", "m")
        if not (metres := degree if unit.startswith("deg") else spelt_length(unit)):
            raise Unreadable(f"its label gives {element.tag} in '{unit[:40]}', which is no known unit")
        return float(element.text or "") * metres
    raise Unreadable(f"its label has no {tags[0]}")


def _dtype(name: str) -> np.dtype[np.generic]:
    if not (parts := _TYPE.fullmatch(name)):
        raise Unreadable(f"its samples are '{name[:40]}', which is no type that is read")
    kind = {"IEEE754": "f", "Signed": "i", "Unsigned": "u"}[parts[1]]
    return np.dtype(f"{'<' if parts[2] == 'LSB' else '>'}{kind}{_SIZES.get(parts[3], parts[3])}")


def _void(text: str, dtype: np.dtype[np.generic]) -> float:
    """One that is written in hexadecimal is a pattern of bits."""
    if bits := re.fullmatch(r"(?:0x|16#)([0-9a-f]+)#?", text.strip(), re.I):
        return float(np.array(int(bits[1], 16), f"u{dtype.itemsize}").view(dtype.newbyteorder("=")))
    return float(text)


def _cartography(label: Element) -> Cartography:
    if _given(label, "map_projection_rotation"):
        raise Unreadable("its projection is rotated")
    in_degrees = label.find(".//Geographic") is not None
    meridian = _given(label, "straight_vertical_longitude_from_pole") or 0.0
    return Cartography(
        "geographic" if in_degrees else _text(label, "map_projection_name"),
        _metres(label, "a_axis_radius", "semi_major_radius"),
        _metres(label, "c_axis_radius", "polar_radius", "a_axis_radius", "semi_major_radius"),
        _number(label, "latitude_of_projection_origin", 0.0),
        _number(label, "longitude_of_central_meridian", meridian),
        "west" in _text(label, "longitude_direction").lower(),
        "graphic" in _text(label, "latitude_type").lower(),
        (_given(label, "standard_parallel_1"), _given(label, "standard_parallel_2")),
        _given(label, "scale_factor_at_projection_origin")
        or _number(label, "scale_factor_at_central_meridian", 1.0),
    )


def _placing(label: Element, drawn: Cartography) -> Affine:
    if drawn.name == "geographic":
        x = _number(label, "west_bounding_coordinate") * (-1 if drawn.westward else 1)
        y = _number(label, "north_bounding_coordinate")
        wide, tall = _number(label, "longitude_resolution"), _number(label, "latitude_resolution")
    else:
        x, y, wide, tall = (
            _metres(label, f"{tag}_{axis}", degree=math.radians(drawn.equatorial))
            for tag in ("upperleft_corner", "pixel_resolution")
            for axis in "xy"
        )
    return Affine(wide, 0.0, x, 0.0, -abs(tall), y)
