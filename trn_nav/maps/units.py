"""The units of a georeferenced map. Across and up may differ, and files spell them in many ways."""

import re
from pathlib import Path
from typing import Any

from trn_nav.errors import InputError

METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254}
SURVEY_FOOT = 1200 / 3937
_METRE = "met(er|re)s?"
_SPELLINGS = {  # the first that fits, as whole words
    r"(us|u s|survey) ?(survey )?(ft|foot|feet)|(ft|foot|feet) ?us": SURVEY_FOOT,
    "ft|foot|feet": METRES["ft"],
    f"km|kilo ?{_METRE}": METRES["km"],
    f"dm|deci ?{_METRE}": 0.1,
    f"cm|centi ?{_METRE}": METRES["cm"],
    f"mm|milli ?{_METRE}": METRES["mm"],
    f"m|masl|{_METRE}": METRES["m"],
    "^in$|inch|inches": METRES["in"],
    "yd|yards?": 0.9144,
    "fathoms?": 1.8288,
}
_UNSAID = ("", "unknown", "unspecified", "undefined", "none")
_VERTICAL = re.compile(r'VERT_?C(?:RS|S)\[.*?UNIT\["([^"]*)"', re.S)
_WEB_MERCATOR = 3857


def check_projection(path: Path, crs: Any) -> None:
    if crs and crs.is_projected and (crs.to_epsg(100) == _WEB_MERCATOR or "Pseudo-Mercator" in crs.to_wkt()):
        raise InputError(
            f"The map {path} is in Web Mercator, whose metres are not true. "
            "Warp it to UTM, or for an elevation model set world.origin."
        )


def vertical_unit(crs: Any) -> str:
    """Its name, if the coordinate system has a vertical part."""
    found = _VERTICAL.search(crs.to_wkt()) if crs else None
    return found[1] if found else ""


def spelt_length(unit: str) -> float | None:
    """The metres in a unit, if it is one of length."""
    words = " ".join(re.findall("[a-z]+", unit.lower()))
    return next((metres for name, metres in _SPELLINGS.items() if re.search(rf"\b({name})\b", words)), None)


def height_unit(path: Path, setting: str, declared: str, across: float) -> float:
    """Metres in a unit of height, from `map.units` or else the file. `across` is the same for x and y."""
    if setting != "auto":
        return METRES[setting]
    if metres := spelt_length(declared):
        return metres
    if " ".join(re.findall("[a-z]+", declared.lower())) not in _UNSAID:
        raise InputError(
            f"The map {path} gives its heights in '{declared}', which is no known unit of length. "
            f"Set map.units to one of {', '.join(METRES)}."
        )
    if abs(across / METRES["ft"] - 1.0) < 1e-3:
        raise InputError(
            f"The map {path} has its eastings and northings in feet, and does not give the unit of its "
            "heights. Such maps come both ways: set map.units=ft or map.units=m."
        )
    return 1.0
