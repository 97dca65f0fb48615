"""What the sensors sense: gravity, and surfaces that stop rays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from trn_nav.geometry.rotations import Array


class Mesh(NamedTuple):
    vertices: Array  # (n, 3)
    triangles: Array  # (m, 3) indices of vertices


@dataclass(frozen=True, eq=False)
class World:
    gravity: float  # m/s^2, along -z
    surfaces: Callable[[], list[Mesh]]  # called when the first ray is cast

    @cached_property
    def scene(self) -> Any:
        """The surfaces as an Open3D RaycastingScene."""
        import open3d

        scene: Any = open3d.t.geometry.RaycastingScene()
        for mesh in self.surfaces():
            scene.add_triangles(mesh.vertices.astype(np.float32), mesh.triangles.astype(np.uint32))
        return scene

    def ranges(self, origins: Array, directions: Array) -> Array:
        """How far each unit ray goes; infinite if it meets nothing. The arguments broadcast."""
        rays = np.concatenate(np.broadcast_arrays(origins, directions), axis=-1, dtype=np.float32)
        return self.scene.cast_rays(rays)["t_hit"].numpy()


def sheet(grid: Array) -> Mesh:
    """The surface through a (rows, columns, 3) grid of points."""
    index = np.arange(grid.shape[0] * grid.shape[1]).reshape(grid.shape[:2])
    a, b, c, d = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    return Mesh(grid.reshape(-1, 3), np.stack((a, b, c, a, c, d), axis=-1).reshape(-1, 3))
