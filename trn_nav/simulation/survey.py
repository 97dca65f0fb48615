"""Flights with a map: simulated ground surveyed into a GeoTIFF, and a real elevation model as the ground."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import Affine, xy
from rasterio.warp import transform
from scipy.interpolate import CubicHermiteSpline
from scipy.ndimage import gaussian_filter, map_coordinates

from trn_nav.geometry.rotations import Array
from trn_nav.simulation.flight import Flight, random_stream
from trn_nav.simulation.lidar import raster
from trn_nav.simulation.motion import Trajectory
from trn_nav.simulation.planet import EARTH_GRAVITY, EARTH_RADIUS
from trn_nav.simulation.scenarios import descent
from trn_nav.simulation.world import Mesh, Scenery, sheet

_ABOVE = 5000.0  # m, from where the survey's rays fall
_REFINEMENT = 3  # of a real model's posts, to make room for relief that it does not show


def survey(ground: Scenery, half_width: float, spacing: float) -> Array:
    """The true heights at the centres of pixels about the origin, north row first. NaN off the ground."""
    along = np.arange(-half_width + spacing / 2, half_width, spacing)
    x, y = np.meshgrid(along, along[::-1])
    rays = np.stack(np.broadcast_arrays(x, y, _ABOVE, 0.0, 0.0, -1.0), axis=-1).astype(np.float32)
    depths = ground.built[0].cast_rays(rays)["t_hit"].numpy()
    return np.where(np.isfinite(depths), _ABOVE - depths.astype(float), np.nan)


def write_geotiff(
    path: Path,
    heights: Array,
    spacing: float,
    centre: tuple[float, float] = (0.0, 0.0),
    crs: str | None = None,
) -> None:
    rows, columns = heights.shape
    placing = Affine(
        spacing, 0, centre[0] - columns * spacing / 2, 0, -spacing, centre[1] + rows * spacing / 2
    )
    layout = {"width": columns, "height": rows, "count": 1, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(path, "w", driver="GTiff", transform=placing, crs=crs, **layout) as file:
        file.write(heights.astype(np.float32), 1)


def mapped_descent(seed: int, path: Path, spacing: float = 2.0, noise: float = 0.15) -> Flight:
    """From 300 m over craters, starting 160 m off with a sigma of 100 m. Writes its map to `path`."""
    ends = [[-110.0, -25.0, 300.0], [0.0, 0.0, 4.0]], [[7.0, 1.0, -17.0], [0.0, 0.0, -0.7]]
    flight = _flying(descent(seed), _approach(*ends, span=30.0))
    heights = survey(flight.world.ground, 700.0, spacing)
    write_geotiff(path, heights + random_stream(seed, "survey").normal(0.0, noise, heights.shape), spacing)
    return _lost(flight, path, 160.0, 100.0)


def overflight(seed: int, path: Path, height: float = 1000.0) -> Flight:
    """Level flight over the middle of a real model of the Earth in degrees, starting 1 km off."""
    ground = _real_ground(path, random_stream(seed, "scene"))
    x, y = random_stream(seed, "place").uniform(-500.0, 500.0, 2)
    z = height + ground.vertices[:, 2].mean()
    path_flown = _approach([[x - 200.0, y, z], [x + 200.0, y, z]], [[40.0, 0.0, 0.0]] * 2, span=10.0)
    flight = descent(seed)
    world = replace(flight.world, gravity=EARTH_GRAVITY, ground=Scenery(lambda: [ground]))
    flight = replace(flight, world=world, settings={**flight.settings, "world.gravity": EARTH_GRAVITY})
    return _lost(_flying(flight, path_flown), path, 1000.0, 600.0)


def _approach(places: list[list[float]], velocities: list[list[float]], span: float) -> Trajectory:
    """Between two ends, rocking a little."""
    curve = CubicHermiteSpline([0.0, span], places, velocities)

    def sketch(t: Array) -> list[Array]:
        return [*curve(t).T, 0.04 * np.sin(0.9 * t), 0.03 * np.sin(1.2 * t), 0.3 * np.sin(0.1 * t)]

    return Trajectory(sketch, span)


def _flying(flight: Flight, path: Trajectory) -> Flight:
    """On this path, with a small lidar that measures no Doppler."""
    assert flight.lidar is not None
    lidar = replace(flight.lidar, pattern=raster(64, 64), max_range=3000.0, doppler_noise=None)
    flight = replace(flight, trajectory=path, duration=path.span, lidar=lidar)
    return replace(flight, settings={**flight.settings, **flight.true_start()})


def _lost(flight: Flight, path: Path, distance: float, sigma: float) -> Flight:
    """With a start that is given `distance` off, in a random level direction."""
    bearing = random_stream(flight.seed, "start").uniform(0.0, 2 * np.pi)
    given = flight.settings["initial.position"] + distance * np.array([np.cos(bearing), np.sin(bearing), 0.0])
    known = {"initial.position": given.tolist(), "initial.position_sigma": sigma, "map.path": str(path)}
    return replace(flight, settings={**flight.settings, **known})


def _real_ground(path: Path, rng: np.random.Generator) -> Mesh:
    """East, north and up from the model's centre, by PROJ. It has bumps of 1 m RMS that the model lacks."""
    with rasterio.open(path) as file:
        posts, placing, crs = file.read(1).astype(float), file.transform, file.crs
    rows, columns = np.indices(_REFINEMENT * (np.array(posts.shape) - 1) + 1) / _REFINEMENT
    bumps = gaussian_filter(rng.normal(size=rows.shape), _REFINEMENT / 2)
    z = (map_coordinates(posts, (rows, columns), mode="nearest") + bumps / bumps.std()).ravel()
    longitude, latitude = xy(placing, rows.mean(), columns.mean())
    local = f"+proj=ortho +lat_0={latitude} +lon_0={longitude} +ellps=GRS80"
    x, y = np.array(transform(crs, local, *xy(placing, rows.ravel(), columns.ravel())))
    grid = np.column_stack((x, y, z - (x * x + y * y) / (2 * EARTH_RADIUS)))
    return sheet(grid.reshape(*rows.shape, 3))
