"""Open the map that `map.path` names, or say why it cannot serve."""

import csv
import struct
from pathlib import Path

import numpy as np

from trn_nav.errors import InputError
from trn_nav.geometry.geodesy import Site
from trn_nav.geometry.rotations import Array
from trn_nav.maps.mesh_files import read_obj, read_off, read_stl
from trn_nav.maps.models import CloudModel, MeshModel
from trn_nav.maps.parameters import MapParameters
from trn_nav.maps.pcd_file import read_pcd
from trn_nav.maps.ply_file import read_ply
from trn_nav.maps.surface import Surface
from trn_nav.maps.text_files import LARGEST_FILE, NO_TRIANGLES, Unreadable, is_esri_grid
from trn_nav.maps.units import METRES
from trn_nav.maps.xyz_file import read_xyz
from trn_nav.parameters import Initial, Parameters

_SIGHT = 50_000.0  # m: how far from a body a start may be
_APPROACH = 600.0  # s of flight from which land may be approached
_READERS = {".ply": read_ply, ".obj": read_obj, ".stl": read_stl, ".off": read_off, ".pcd": read_pcd}
_READERS |= dict.fromkeys((".xyz", ".csv", ".txt"), read_xyz)
_SUFFIXES = (*_READERS, ".las", ".laz")
_FEWEST_POINTS = 50
_FURTHEST = 1e12


def map_of(config: Parameters) -> Surface:
    """The map that `map.path` names, in the world that these parameters describe."""
    surface = load_map(config.map, config)
    if config.map.origin is not None and config.site is not None:
        surface.warnings["map origin"] = "map.origin has no effect beside world.origin. Leave it out."
    elif config.map.origin is not None and not surface.in_degrees:
        surface.warnings["map origin"] = (
            "map.origin has no effect: the map is not in degrees, and the world frame is its own. "
            "Give initial.position in that frame, and leave map.origin out."
        )
    if config.map.band is not None and not surface.warped:
        surface.warnings["map band"] = "map.band has no effect on a mesh or a cloud. Leave it out."
    return surface


def load_map(settings: MapParameters, config: Parameters | None = None) -> Surface:
    """With no `config` the world is the map's own frame, whether or not a vehicle could navigate in it.

    A mesh or a cloud whose units are `auto` is read as metres, unless its file says otherwise.
    """
    paths = [Path(path) for path in settings.paths or ("",)]
    for path in paths:
        try:
            if not path.is_file():
                raise InputError(f"The map {path} is not a file that exists. Check map.path.")
            path.open("rb").close()
        except OSError as error:
            raise InputError(f"The map {path} cannot be read: {error.strerror}. Check map.path.") from None
    others = [path for path in paths if path.suffix.lower() in _SUFFIXES and not is_esri_grid(path)]
    if not others:
        from trn_nav.maps.mosaic import elevation_models

        return elevation_models(paths, settings, config)
    if len(paths) > 1:
        raise InputError(
            f"The map {others[0]} is a mesh or a cloud, and only elevation models work together. "
            "Give it alone in map.path."
        )
    vertices, triangles = read_model(paths[0], settings.units, config.site if config else None)
    if len(triangles):
        return MeshModel(vertices, triangles, settings.noise)
    return CloudModel(vertices, settings.noise)


def has_elevation(config: Parameters) -> bool:
    """Whether there is a map, and it is no mesh or cloud."""
    return bool(config.map.path) and Path(np.atleast_1d(config.map.path)[0]).suffix.lower() not in _SUFFIXES


def check_start(surface: Surface, initial: Initial) -> None:
    """A start must be over land or heading for it, to within three sigma, or in sight of a body."""
    position, (low, high) = np.array(initial.position), surface.bounds
    outside = np.maximum(np.maximum(low - position, position - high), 0.0)
    distance = float(np.linalg.norm(outside[:2] if surface.ground else outside))
    # What an earlier run saw begins some way ahead of where it started.
    slack = 0.1 * float(np.linalg.norm((high - low)[:2])) if surface.ground else _SIGHT
    if surface.ground and distance and initial.velocity:
        towards = (np.clip(position, low, high) - position)[:2] / distance
        slack += _APPROACH * max(float(towards @ initial.velocity[:2]), 0.0)
    if distance > 3.0 * initial.position_sigma + slack:
        raise InputError(
            f"The start ({position[0]:.1f}, {position[1]:.1f}) is {distance:.0f} m outside the map, "
            f"which spans x {low[0]:.1f} to {high[0]:.1f} and y {low[1]:.1f} to {high[1]:.1f} m. "
            "Give initial.position in the map's frame, or from world.origin if that is set, "
            "or check map.units and map.origin."
        )


def read_model(path: Path, units: str = "auto", site: Site | None = None) -> tuple[Array, Array]:
    """(n, 3) distinct vertices in double precision, and (m, 3) indices of them: none for a cloud.

    They are in metres if `units`, which is `map.units`, or the file says what they were in.
    """
    if path.stat().st_size > LARGEST_FILE:
        raise InputError(f"The map {path} is over 2 GiB, and is held in memory whole. Crop or thin it.")
    try:
        with np.errstate(all="ignore"):
            vertices, triangles = _read(path, units, site)
    except Unreadable as cause:
        raise InputError(f"The map {path} cannot be read: {cause}. Export it again.") from None
    except MemoryError:
        raise InputError(
            f"The map {path} is damaged, or too large for the memory. Crop or thin it."
        ) from None
    usable = np.abs(vertices).max(axis=1) < _FURTHEST
    triangles = triangles[usable[triangles].all(axis=1)]
    vertices, merged = np.unique(vertices[usable], axis=0, return_inverse=True)
    triangles = merged.ravel()[(np.cumsum(usable) - 1)[triangles]]
    a, b, c = vertices[triangles].swapaxes(0, 1)
    triangles = triangles[np.cross(b - a, c - a).any(axis=1)]
    if not len(triangles) and len(vertices) < _FEWEST_POINTS:
        raise InputError(
            f"The map {path} has no data: no triangles, and {len(vertices)} valid points where "
            f"{_FEWEST_POINTS} are the fewest. Check how it was exported."
        )
    return vertices, triangles


def _read(path: Path, units: str, site: Site | None) -> tuple[Array, Array]:
    if not path.stat().st_size:
        raise Unreadable("it is empty")
    try:
        if reader := _READERS.get(path.suffix.lower()):
            vertices, triangles = reader(path)
            vertices, triangles = vertices.astype(float) * METRES.get(units, 1.0), triangles.astype(np.int64)
        else:
            from trn_nav.maps.las_file import read_las

            vertices, triangles = read_las(path, units, site), NO_TRIANGLES
    except (ValueError, TypeError, LookupError, ArithmeticError, struct.error, csv.Error):
        raise Unreadable("it is damaged, or not the kind of file that its name says") from None
    if not len(vertices) or vertices.shape[1:] != (3,):
        raise Unreadable("it holds no points, or is not the kind of file that its name says")
    if ((triangles < 0) | (triangles >= len(vertices))).any():
        raise Unreadable(f"it is damaged, with a face whose corner is none of its {len(vertices):,} vertices")
    return vertices, triangles
