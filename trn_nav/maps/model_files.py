"""The vertices and triangles in a mesh or cloud file. No material or texture that it names is opened."""

import codecs
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array

SUFFIXES = (".ply", ".obj", ".stl", ".off", ".pcd", ".xyz")
_LARGEST_FILE = 2 << 30  # bytes
_FEWEST_POINTS = 50
_FURTHEST = 1e12
_STDERR = 2


def read_model(path: Path) -> tuple[Array, Array]:
    """(n, 3) distinct vertices in the file's units, and (m, 3) indices of them: none for a cloud."""
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"The map {path} is over 2 GiB, and is held in memory whole. Crop or thin it.")
    try:
        vertices, triangles = _read_obj(path) if path.suffix.lower() == ".obj" else _read_other(path)
        usable = np.abs(vertices).max(axis=1) < _FURTHEST
        triangles = triangles[usable[triangles].all(axis=1)]
    except (ValueError, IndexError, OverflowError, RuntimeError, MemoryError):
        vertices = np.zeros((0, 3))
    if not len(vertices):
        raise InputError(
            f"The map {path} cannot be read: it is empty, damaged, or not the kind of file that its "
            "name says. Export it again."
        )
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


def _read_obj(path: Path) -> tuple[Array, Array]:
    """Open3D reads these in single precision, which is half a metre at a UTM northing."""
    vertices: list[list[float]] = []
    triangles: list[tuple[int, int, int]] = []
    for line in path.read_bytes().removeprefix(codecs.BOM_UTF8).splitlines():
        kind, *words = line.partition(b"#")[0].split() or [b""]
        if kind == b"v":
            vertices.append([float(words[axis]) for axis in range(3)])
        elif kind == b"f":
            numbers = [int(word.partition(b"/")[0]) for word in words]
            corners = [number - 1 if number > 0 else len(vertices) + number for number in numbers]
            triangles += [(corners[0], corners[k - 1], corners[k]) for k in range(2, len(corners))]
    return np.array(vertices).reshape(-1, 3), np.array(triangles, dtype=np.int64).reshape(-1, 3)


def _read_other(path: Path) -> tuple[Array, Array]:
    import open3d

    o3d: Any = open3d
    with _overheard() as said, o3d.utility.VerbosityContextManager(o3d.utility.VerbosityLevel.Warning):
        if path.suffix.lower() in (".pcd", ".xyz"):
            vertices, triangles = o3d.io.read_point_cloud(str(path)).points, np.zeros((0, 3))
        else:
            mesh = o3d.io.read_triangle_mesh(str(path))
            vertices, triangles = mesh.vertices, mesh.triangles
    if " failed" in said.getvalue():
        raise ValueError(said.getvalue())
    return np.array(vertices), np.array(triangles, dtype=np.int64)


@contextmanager
def _overheard() -> Iterator[io.StringIO]:
    """Open3D only prints that it failed, and returns half a file. Its C parsers write to stderr besides."""
    kept = os.dup(_STDERR)
    try:
        with open(os.devnull, "w") as nowhere, redirect_stdout(io.StringIO()) as said:
            os.dup2(nowhere.fileno(), _STDERR)
            yield said
    finally:
        os.dup2(kept, _STDERR)
        os.close(kept)
