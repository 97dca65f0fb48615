"""Flights with a map: simulated ground surveyed into a GeoTIFF, and a real elevation model as the ground."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from numpy.typing import ArrayLike
from rasterio.transform import Affine, xy
from rasterio.warp import transform
from scipy.interpolate import CubicHermiteSpline
from scipy.ndimage import distance_transform_edt, gaussian_filter, map_coordinates
from scipy.spatial.transform import Rotation

from trn_nav.geometry.rotations import Array
from trn_nav.simulation.flight import Flight, random_stream
from trn_nav.simulation.lidar import raster
from trn_nav.simulation.motion import Trajectory
from trn_nav.simulation.planet import EARTH_GRAVITY, EARTH_RADIUS, Planet
from trn_nav.simulation.scenarios import descent
from trn_nav.simulation.world import Mesh, Scenery, World, sheet

_ABOVE = 5000.0  # m, from where the survey's rays fall
_REFINEMENT = 3  # of a real model's posts, to make room for relief that it does not show
_PART = 240  # posts across the part of a real model that is flown over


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
    flight = lost_descent(seed, path)
    heights = survey(flight.world.ground, 700.0, spacing)
    write_geotiff(path, heights + random_stream(seed, "survey").normal(0.0, noise, heights.shape), spacing)
    return flight


def lost_descent(seed: int, path: Path) -> Flight:
    """The same, with its map yet to be written."""
    ends = [[-110.0, -25.0, 300.0], [0.0, 0.0, 4.0]], [[7.0, 1.0, -17.0], [0.0, 0.0, -0.7]]
    return _lost(_flying(descent(seed), _approach(*ends, span=30.0)), path, 160.0, 100.0)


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


class MapFlaws(NamedTuple):
    """How the ground differs from its map, in spacings of the posts."""

    shift: float = 0.25  # on each axis, either way
    warp: float = 0.15  # RMS on each axis
    warp_length: float = 40.0
    detail: float = 0.04  # RMS of relief that is finer than the posts


def crossing(seed: int, path: Path, planet: str, flaws: MapFlaws = MapFlaws()) -> Flight:  # noqa: B008
    """Over 100 posts of a real, projected model of the Moon or Mars, from 50 posts up and 25 off."""
    ground, origin, post = _flawed_ground(path, flaws, random_stream(seed, "scene"))
    bearing = random_stream(seed, "place").uniform(0.0, 2 * np.pi)
    along, up = 50.0 * post * np.array([[np.cos(bearing), np.sin(bearing), 0.0], [0.0, 0.0, 1.0]])
    flight = _flying(descent(seed), _approach([up - along, up + along], [along / 10.0] * 2, span=20.0))
    world = World(Planet.named(planet, origin[0], origin[2]), Scenery(lambda: [ground]))
    settings = {key: value for key, value in flight.settings.items() if key != "world.gravity"}
    flight = replace(
        flight, world=world, settings=settings | {"world.planet": planet, "world.origin": origin}
    )
    return _lost(flight, path, 25.0 * post, 15.0 * post)


def outward(latitude: Array, longitude: Array) -> Array:
    """(..., 3) unit vectors in a planet's axes, from radians."""
    across = np.cos(latitude)
    return np.stack((across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)), axis=-1)


def local_axes(latitude: float, longitude: float) -> Array:
    """East, north and up as rows, from degrees."""
    return Rotation.from_euler("ZX", [longitude + 90.0, 90.0 - latitude], degrees=True).as_matrix().T


def _flawed_ground(path: Path, flaws: MapFlaws, rng: np.random.Generator) -> tuple[Mesh, list[float], float]:
    """Part of a model with its holes filled, the place at its middle, and the spacing of its posts."""
    with rasterio.open(path) as file:
        size = np.minimum(file.shape, _PART)
        top, left = (rng.uniform(0.3, 0.7, 2) * (file.shape - size)).astype(int)
        part = file.read(1, window=((top, top + size[0]), (left, left + size[1])), masked=True)
        placing, crs = file.transform, file.crs
    nearest = distance_transform_edt(np.ma.getmaskarray(part), return_distances=False, return_indices=True)
    posts, post, radius = part.data[tuple(nearest)].astype(float), abs(placing.e), crs.to_dict()["R"]
    rows, columns = np.indices(_REFINEMENT * (size - 1) + 1) / _REFINEMENT
    heights = map_coordinates(posts, (rows, columns), mode="nearest")
    x, y = placing.c + placing.a * (left + columns + 0.5), placing.f + placing.e * (top + rows + 0.5)
    longitude, latitude = np.reshape(
        transform(crs, f"+proj=longlat +R={radius}", x.flat[:], y.flat[:]), (2, *x.shape)
    )
    origin = [float(layer[len(x) // 2, x.shape[1] // 2]) for layer in (latitude, longitude, heights)]
    up = outward(np.radians(latitude), np.radians(longitude)) @ local_axes(*origin[:2]).T
    grid = (radius + heights[..., None]) * up - np.array([0.0, 0.0, radius + origin[2]])
    for axis in range(3):
        knots = rng.normal(size=(size / flaws.warp_length + 3).astype(int))
        warp = map_coordinates(knots, np.array([rows, columns]) / flaws.warp_length + 0.5)
        grid[..., axis] += post * (
            flaws.shift * rng.choice([-1.0, 1.0]) + flaws.warp * warp / np.sqrt(np.mean(warp**2))
        )
    detail = gaussian_filter(rng.normal(size=x.shape), 0.7)
    grid[..., 2] += post * flaws.detail * detail / detail.std()
    return sheet(grid), origin, post


def _approach(places: ArrayLike, velocities: ArrayLike, span: float) -> Trajectory:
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
