"""The coordinate system that a PDS or ISIS label describes."""

import math
import re
from typing import Any, NamedTuple

import rasterio
from rasterio.crs import CRS

from trn_nav.maps.text_files import Unreadable

_PROJECTIONS = {
    "equirectangular": "eqc",
    "simplecylindrical": "eqc",
    "polarstereographic": "stere",
    "stereographic": "stere",
    "sinusoidal": "sinu",
    "orthographic": "ortho",
    "mercator": "merc",
    "transversemercator": "tmerc",
    "lambertconformal": "lcc",
    "lambertconformalconic": "lcc",
    "lambertazimuthalequalarea": "laea",
    "mollweide": "moll",
    "robinson": "robin",
    "geographic": "longlat",
}
_CONFORMAL = ("stere", "merc", "tmerc", "lcc")


class Cartography(NamedTuple):
    """Angles are in degrees and lengths in metres."""

    projection: str
    equatorial: float
    polar: float
    latitude: float  # of the projection's centre
    longitude: float
    westward: bool  # whether longitudes grow to the west
    graphic: bool  # whether latitudes are planetographic
    parallels: tuple[float | None, float | None] = (None, None)
    scale: float = 1.0

    @property
    def name(self) -> str:
        return re.sub("[^a-z]", "", self.projection.lower())

    @property
    def cylindrical(self) -> bool:
        return _PROJECTIONS.get(self.name) == "eqc"

    def crs(self) -> Any:
        """As in ISIS, conformal projections are of the ellipsoid, and the others of a sphere."""
        if self.name not in _PROJECTIONS:
            raise Unreadable(
                f"its projection, '{self.projection[:60]}', is not one that is read from a label"
            )
        if not 0.0 < self.polar <= self.equatorial < math.inf:
            raise Unreadable("the planet's radii in its label are impossible")
        kind, (first, second) = _PROJECTIONS[self.name], self.parallels
        terms: dict[str, Any] = {
            "lat_0": self.latitude,
            "lon_0": self.longitude * (-1 if self.westward else 1),
        }
        if kind in ("eqc", "merc") and first is not None:
            terms["lat_ts"] = first
        elif kind in ("eqc", "merc"):
            terms |= {"lat_0": 0.0, "lat_ts": 0.0 if self.name == "simplecylindrical" else self.latitude}
        elif self.name == "polarstereographic":
            terms |= {"lat_0": math.copysign(90.0, self.latitude), "lat_ts": first or self.latitude}
        elif kind == "lcc":
            terms["lat_1"] = self.latitude if first is None else first
            terms["lat_2"] = terms["lat_1"] if second is None else second
        elif kind == "longlat":
            terms = {}
        if self.scale != 1.0 and kind in _CONFORMAL:
            terms = {key: value for key, value in terms.items() if key != "lat_ts"} | {"k_0": self.scale}
        polar = self.polar if self.graphic or kind in _CONFORMAL else self.equatorial
        with rasterio.Env():  # or PROJ prints its refusals
            return CRS.from_dict(proj=kind, a=self.equatorial, b=polar, **terms)
