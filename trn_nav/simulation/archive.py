"""Simulated lunar ground, stored as archives store their models. Each projection is in closed form."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import Affine

from trn_nav.geometry.rotations import Array
from trn_nav.simulation.flight import Flight, random_stream
from trn_nav.simulation.planet import Planet
from trn_nav.simulation.survey import local_axes, lost_descent, outward
from trn_nav.simulation.world import Scenery

WAYS = ("polar radii", "pds3", "equirectangular", "degrees")
ORIGIN = (26.0, 312.5, -1350.0)
_RADIUS = 1_737_400.0  # m
_ABOVE = 2000.0  # m, from where the survey's rays fall
_STEP = 0.02  # m, of heights that are stored as integers
_LABEL = """PDS_VERSION_ID = PDS3
RECORD_TYPE = FIXED_LENGTH
RECORD_BYTES = {record}
FILE_RECORDS = {rows}
TARGET_NAME = MOON
^IMAGE = "{image}"
OBJECT = IMAGE
  LINES = {rows}
  LINE_SAMPLES = {columns}
  SAMPLE_TYPE = MSB_INTEGER
  SAMPLE_BITS = 16
  UNIT = METER
  SCALING_FACTOR = {step}
  OFFSET = {offset}
  MISSING_CONSTANT = -32768
END_OBJECT = IMAGE
OBJECT = IMAGE_MAP_PROJECTION
  MAP_PROJECTION_TYPE = "EQUIRECTANGULAR"
  A_AXIS_RADIUS = 1737.4 <KM>
  B_AXIS_RADIUS = 1737.4 <KM>
  C_AXIS_RADIUS = 1737.4 <KM>
  POSITIVE_LONGITUDE_DIRECTION = EAST
  CENTER_LATITUDE = {parallel} <DEG>
  CENTER_LONGITUDE = 180.0 <DEG>
  MAP_SCALE = {cell} <METERS/PIXEL>
  LINE_PROJECTION_OFFSET = {line} <PIXEL>
  SAMPLE_PROJECTION_OFFSET = {sample} <PIXEL>
END_OBJECT = IMAGE_MAP_PROJECTION
END
"""

Way = Callable[[Array, Array], tuple[Array, Array]]


def archived_descent(
    seed: int, folder: Path, way: str, origin: tuple[float, float, float] = ORIGIN
) -> Flight:
    """Only its map depends on `way`, which is one of `WAYS`."""
    path = folder / ("map.lbl" if way == "pds3" else "map.tif")
    flight = lunar_descent(seed, path, origin)
    store(flight.world.ground, origin, way, path, random_stream(seed, "survey"))
    return flight


def lunar_descent(seed: int, path: Path, origin: tuple[float, float, float]) -> Flight:
    """`lost_descent` on the turning Moon."""
    flight = lost_descent(seed, path)
    settings = {key: value for key, value in flight.settings.items() if key != "world.gravity"}
    world = replace(flight.world, gravity=Planet.named("moon", origin[0], origin[2]))
    return replace(
        flight, world=world, settings=settings | {"world.planet": "moon", "world.origin": [*origin]}
    )


def store(
    ground: Scenery,
    origin: tuple[float, float, float],
    way: str,
    path: Path,
    rng: np.random.Generator,
    half_width: float = 700.0,
    spacing: float = 2.0,
    noise: float = 0.15,
) -> None:
    """Survey the ground, which is east, north and up from `origin`, at the posts of a projection."""
    parallel = float(round(origin[0]))
    crs, forward, inverse = _projection(way, parallel)
    latitude, longitude = np.radians([origin[0], origin[1] % 360.0])
    step = spacing / _RADIUS
    x, y = forward(latitude + np.array([0, step, 0]), longitude + np.array([0, 0, step / np.cos(latitude)]))
    wide, tall = np.hypot(x[2] - x[0], y[2] - y[0]), np.hypot(x[1] - x[0], y[1] - y[0])
    wide, count = tall if way == "pds3" else wide, 2 * round(half_width / spacing)
    placing = Affine(wide, 0.0, x[0] - 0.503 * count * wide, 0.0, -tall, y[0] + 0.498 * count * tall)
    rows, columns = np.indices((count, count)) + 0.5
    up = outward(*inverse(placing.c + wide * columns, placing.f - tall * rows)) @ local_axes(*origin[:2]).T
    starts = (_RADIUS + origin[2] + _ABOVE) * up - np.array([0.0, 0.0, _RADIUS + origin[2]])
    depths = ground.built[0].cast_rays(np.dstack((starts, -up)).astype(np.float32))["t_hit"].numpy()
    relief = np.where(np.isfinite(depths), _ABOVE - depths + rng.normal(0.0, noise, depths.shape), np.nan)
    if way == "pds3":
        np.nan_to_num(np.round(relief / _STEP), nan=-32768).astype(">i2").tofile(path.with_suffix(".img"))
        label = _LABEL.format(
            record=2 * count, rows=count, columns=count, image=path.with_suffix(".img").name.upper(),
            step=_STEP, offset=_RADIUS + origin[2], parallel=parallel, cell=tall,
            line=placing.f / tall - 0.5, sample=-placing.c / tall - 0.5,
        )  # fmt: skip
        path.write_text(label, newline="\r\n")
        return
    layout = {"width": count, "height": count, "count": 1, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(path, "w", driver="GTiff", transform=placing, crs=crs, **layout) as file:
        file.write((relief + origin[2]).astype(np.float32), 1)
        if way == "polar radii":
            file.offsets = [_RADIUS]


def _projection(way: str, parallel: float) -> tuple[str, Way, Way]:
    """Its name for PROJ, the way from latitude and longitude in radians to x and y, and the way back."""
    pole = np.copysign(1.0, parallel)

    def polar(latitude: Array, longitude: Array) -> tuple[Array, Array]:
        out = 2.0 * _RADIUS * np.tan(np.pi / 4 - pole * latitude / 2)
        return out * np.sin(longitude), -pole * out * np.cos(longitude)

    def from_polar(x: Array, y: Array) -> tuple[Array, Array]:
        return pole * (np.pi / 2 - 2.0 * np.arctan(np.hypot(x, y) / (2.0 * _RADIUS))), np.arctan2(
            x, -pole * y
        )

    if way == "polar radii":
        return f"+proj=stere +lat_0={90 * pole} +R={_RADIUS}", polar, from_polar
    name, east, north, meridian = {
        "pds3": ("", _RADIUS * np.cos(np.radians(parallel)), _RADIUS, np.pi),
        "equirectangular": ("eqc", _RADIUS, _RADIUS, 0.0),
        "degrees": ("longlat", np.degrees(1.0), np.degrees(1.0), 0.0),
    }[way]
    return (
        f"+proj={name} +R={_RADIUS}",
        lambda latitude, longitude: (east * (longitude - meridian), north * latitude),
        lambda x, y: (y / north, x / east + meridian),
    )
