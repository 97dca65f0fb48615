"""What the sensors sense: gravity, and surfaces that stop rays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.simulation.motion import Motion, Trajectory
from trn_nav.simulation.planet import Planet

# Intensity has the usual scale: up to 100 for diffuse surfaces, and up to 255 for retro-reflectors.
DIFFUSE, RETRO = 40.0, 220.0


class Mesh(NamedTuple):
    vertices: Array  # (n, 3)
    triangles: Array  # (m, 3) indices of vertices
    retro: bool = False  # whether it sends light back the way it came


class Echoes(NamedTuple):
    """What rays meet, free of noise. Each is (instants, rays)."""

    ranges: Array  # infinite where a ray meets nothing
    range_rates: Array  # positive receding
    intensity: Array


@dataclass(frozen=True, eq=False)
class Scenery:
    """Surfaces that stand still, or that slide together along a path without turning."""

    surfaces: Callable[[], list[Mesh]]  # called when the first ray is cast
    path: Trajectory | None = None

    @cached_property
    def built(self) -> tuple[Any, Array]:
        """An Open3D RaycastingScene, and which of its meshes are retro-reflective."""
        import open3d

        scene: Any = open3d.t.geometry.RaycastingScene()
        meshes = self.surfaces()
        for mesh in meshes:
            scene.add_triangles(mesh.vertices.astype(np.float32), mesh.triangles.astype(np.uint32))
        return scene, np.array([mesh.retro for mesh in meshes])

    def echoes(self, sensor: Motion, directions: Array, times: Array) -> Echoes:
        origin, velocity = sensor.position, sensor.velocity
        if self.path is not None:
            own = self.path.at(times)
            origin, velocity = origin - own.position, velocity - own.velocity
        scene, retro = self.built
        rays = np.concatenate(np.broadcast_arrays(origin[:, None], directions), axis=-1, dtype=np.float32)
        hits = scene.cast_rays(rays)
        facing = np.abs(np.einsum("nkj,nkj->nk", hits["primitive_normals"].numpy(), rays[..., 3:]))
        bright = retro.take(hits["geometry_ids"].numpy(), mode="clip")
        closing = (directions @ velocity[..., None])[..., 0]
        return Echoes(hits["t_hit"].numpy(), -closing, np.where(bright, RETRO, DIFFUSE * facing))


@dataclass(frozen=True, eq=False)
class World:
    gravity: float | Planet  # m/s^2 along -z in a world that does not turn, or the planet that it is fixed to
    ground: Scenery
    traffic: Scenery | None = None

    def felt(self, motion: Motion, times: Array) -> Array:
        """(n, 2, 3) the angular rate and specific force that a perfect IMU reads on this motion."""
        if isinstance(self.gravity, Planet):
            motion = self.gravity.inertial(motion, times)
            pull = self.gravity.gravitation(motion.position)
        else:
            pull = np.array([0.0, 0.0, -self.gravity])
        sensed = (motion.angular_rate, motion.acceleration - pull)
        return np.stack([motion.in_own_axes(vectors) for vectors in sensed], axis=1)

    def echoes(self, sensor: Motion, rays: Array, times: Array) -> Echoes:
        """Cast unit rays, given in the sensor's axes, from where it is at each of these times."""
        directions = rays @ sensor.attitude.swapaxes(1, 2)
        still = self.ground.echoes(sensor, directions, times)
        if self.traffic is None:
            return still
        moving = self.traffic.echoes(sensor, directions, times)
        return Echoes(*np.where(moving.ranges < still.ranges, moving, still))


def sheet(grid: Array) -> Mesh:
    """The surface through a (rows, columns, 3) grid of points."""
    index = np.arange(grid.shape[0] * grid.shape[1]).reshape(grid.shape[:2])
    a, b, c, d = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    return Mesh(grid.reshape(-1, 3), np.stack((a, b, c, a, c, d), axis=-1).reshape(-1, 3))


def prism(axis: int, ends: tuple[float, float], outline: Array) -> Mesh:
    """A closed solid along one axis. The outline is convex, in the two axes that follow that one."""
    ring, middle = np.vstack((outline, outline[:1])), outline.mean(axis=0)
    cap = np.broadcast_to(middle, ring.shape)
    rings = [(cap, ends[0]), (ring, ends[0]), (ring, ends[1]), (cap, ends[1])]
    return sheet(np.roll([np.insert(points, 0, end, axis=1) for points, end in rings], axis, axis=2))
