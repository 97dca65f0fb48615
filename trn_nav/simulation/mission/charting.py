"""Maps surveyed from generated ground, as GeoTIFFs that say where on the planet they lie."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array
from trn_nav.simulation.mission.datum import Datum
from trn_nav.simulation.mission.relief import Craters
from trn_nav.simulation.mission.schema import SurveySpec

MARK = b"Surveyed by trn-nav simulate"  # in each file's description
MOST_POSTS = 400_000_000
_TILE = 256  # posts


class PostGrid(NamedTuple):
    """The posts of one map."""

    west: float  # m, of its edge
    north: float
    rows: int
    columns: int


def grid_of(spec: SurveySpec, track: Array, key: str = "ground.maps") -> PostGrid:
    """`track` is (n, 2) places under the path."""
    covered, margin = _covered(spec, track)
    low, high = covered.min(axis=0) - margin, covered.max(axis=0) + margin
    columns, rows = np.ceil((high - low) / spec.spacing).astype(int).tolist()
    if min(rows, columns) < 8 or rows * columns > MOST_POSTS:
        raise InputError(
            f"{key} would have {columns:,} by {rows:,} posts. Change its spacing or its extent, "
            f"for 8 or more a side and at most {MOST_POSTS:,} in all."
        )
    return PostGrid(float(low[0]), float(high[1]), rows, columns)


def write_survey(
    path: Path, spec: SurveySpec, ground: Craters, datum: Datum, track: Array, rng: np.random.Generator
) -> None:
    """A tile at a time, leaving out those far from the track. A post shows no feature under half its size."""
    import rasterio
    from rasterio.transform import Affine
    from rasterio.windows import Window

    (covered, margin), (west, north, rows, columns) = _covered(spec, track), grid_of(spec, track)
    layout = {"width": columns, "height": rows, "count": 1, "dtype": "float32", "nodata": np.nan}
    layout |= {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "sparse_ok": True}
    placing = Affine(spec.spacing, 0.0, west, 0.0, -spec.spacing, north)
    with rasterio.open(path, "w", driver="GTiff", transform=placing, crs=datum.projection, **layout) as file:
        file.update_tags(TIFFTAG_IMAGEDESCRIPTION=MARK.decode())
        for top in range(0, rows, _TILE):
            y = north - spec.spacing * (np.arange(top, min(top + _TILE, rows)) + 0.5)
            for left in range(0, columns, _TILE):
                x = west + spec.spacing * (np.arange(left, min(left + _TILE, columns)) + 0.5)
                if np.abs(covered - covered.clip((x[0], y[-1]), (x[-1], y[0]))).max(axis=1).min() > margin:
                    continue
                heights = ground(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2), spec.spacing / 2)
                heights += datum.planet.height + rng.normal(0.0, spec.noise, len(heights))
                posts = heights.reshape(len(y), len(x)).astype(np.float32)
                file.write(posts, 1, window=Window(left, top, len(x), len(y)))


def _covered(spec: SurveySpec, track: Array) -> tuple[Array, float]:
    return (track, spec.along_track) if spec.along_track else (track[-1:], spec.around_site or 0.0)
