"""What the sensors sense: gravity, and surfaces that stop rays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.simulation.motion import Motion, Trajectory, cross
from trn_nav.simulation.planet import Planet

# Intensity has the usual scale: up to 100 for diffuse surfaces, and up to 255 for retro-reflectors.
DIFFUSE, RETRO = 40.0, 220.0
LEAF_FACING = 0.5  # the mean cosine of incidence on leaves that face every way
_STEP = 1e-3  # m beyond a boundary of foliage, from where the next one is sought


class Mesh(NamedTuple):
    vertices: Array  # (n, 3)
    triangles: Array  # (m, 3) indices of vertices
    retro: bool = False  # whether it sends light back the way it came
    free_path: float = 0.0  # m; if not 0, this closed outline is foliage that rays enter so far on average


class Echoes(NamedTuple):
    """What rays meet, free of noise. Each is (instants, rays)."""

    ranges: Array  # infinite where a ray meets nothing
    range_rates: Array  # positive receding
    intensity: Array
    facing: Array  # the cosine of incidence

    def nearer(self, other: Echoes) -> Echoes:
        return Echoes(*np.where(self.ranges < other.ranges, self, other))


@dataclass(frozen=True, eq=False)
class Scenery:
    """Surfaces that stand still, or that slide together along a path without turning."""

    surfaces: Callable[[], list[Mesh]]  # called when the first ray is cast
    path: Trajectory | None = None

    @cached_property
    def _scenes(self) -> tuple[tuple[Any, Array], tuple[Any, Array] | None]:
        """The solids, and the foliage with its extinction if there is any."""
        meshes = self.surfaces()
        solids, leaves = (
            [mesh for mesh in meshes if bool(mesh.free_path) == leafy] for leafy in (False, True)
        )
        foliage = (_scene(leaves), np.array([1.0 / mesh.free_path for mesh in leaves])) if leaves else None
        return (_scene(solids), np.array([mesh.retro for mesh in solids] or [False])), foliage

    @property
    def built(self) -> tuple[Any, Array]:
        """An Open3D RaycastingScene of the solid meshes, and which of them are retro-reflective."""
        return self._scenes[0]

    def echoes(
        self, sensor: Motion, directions: Array, times: Array, rng: np.random.Generator | None = None
    ) -> Echoes:
        origin, velocity = sensor.position, sensor.velocity
        if self.path is not None:
            own = self.path.at(times)
            origin, velocity = origin - own.position, velocity - own.velocity
        return self.cast(origin, velocity, directions, rng)

    def cast(
        self, origin: Array, velocity: Array, directions: Array, rng: np.random.Generator | None = None
    ) -> Echoes:
        """All in the scenery's own frame. Without `rng`, foliage stops a ray at its outline."""
        (scene, retro), foliage = self._scenes
        rays = np.concatenate(np.broadcast_arrays(origin[:, None], directions), axis=-1, dtype=np.float32)
        hits = scene.cast_rays(rays)
        ranges = hits["t_hit"].numpy()
        facing = np.abs(np.einsum("nkj,nkj->nk", hits["primitive_normals"].numpy(), rays[..., 3:]))
        bright = retro.take(hits["geometry_ids"].numpy(), mode="clip")
        if foliage is not None:
            depths = np.zeros(ranges.size) if rng is None else rng.exponential(size=ranges.size)
            leaves = _stopped_by_leaves(*foliage, rays.reshape(-1, 6), ranges.ravel(), depths)
            leaves = leaves.reshape(ranges.shape)
            leafy = leaves < ranges
            ranges, facing = np.minimum(leaves, ranges), np.where(leafy, LEAF_FACING, facing)
            bright &= ~leafy
        closing = (directions @ velocity[..., None])[..., 0]
        return Echoes(ranges, -closing, np.where(bright, RETRO, DIFFUSE * facing), facing)


@dataclass(frozen=True, eq=False)
class Vehicle:
    """A solid shape that follows a path and turns with it."""

    shape: Scenery  # in the frame that the path moves
    path: Trajectory

    @cached_property
    def _radius(self) -> float:
        return max(np.linalg.norm(mesh.vertices, axis=1).max() for mesh in self.shape.surfaces())

    def before(self, behind: Echoes, sensor: Motion, directions: Array, times: Array) -> Echoes:
        """These echoes, with the vehicle in front of those that it hides."""
        arm = self.path.position(times) - sensor.position
        along = (directions @ arm[..., None])[..., 0]
        near = (arm * arm).sum(axis=1)[:, None] - along.clip(0.0) ** 2 < self._radius**2
        rows = np.flatnonzero((near & (along - self._radius < behind.ranges)).any(axis=1))
        if not len(rows):
            return behind
        own, arm = self.path.at(times[rows]), arm[rows]
        velocity = sensor.velocity[rows] - own.velocity + cross(own.angular_rate, arm)
        met = self.shape.cast(
            own.in_own_axes(-arm), own.in_own_axes(velocity), directions[rows] @ own.attitude
        )
        merged = np.array(behind)
        merged[:, rows] = met.nearer(Echoes(*merged[:, rows]))
        return Echoes(*merged)


@dataclass(frozen=True, eq=False)
class World:
    gravity: float | Planet  # m/s^2 along -z in a world that does not turn, or the planet that it is fixed to
    ground: Scenery
    traffic: Scenery | None = None
    vehicles: tuple[Vehicle, ...] = ()

    def felt(self, motion: Motion, times: Array) -> Array:
        """(n, 2, 3) the angular rate and specific force that a perfect IMU reads on this motion."""
        if isinstance(self.gravity, Planet):
            motion = self.gravity.inertial(motion, times)
            pull = self.gravity.gravitation(motion.position)
        else:
            pull = np.array([0.0, 0.0, -self.gravity])
        sensed = (motion.angular_rate, motion.acceleration - pull)
        return np.stack([motion.in_own_axes(vectors) for vectors in sensed], axis=1)

    def echoes(
        self, sensor: Motion, rays: Array, times: Array, rng: np.random.Generator | None = None
    ) -> Echoes:
        """Cast unit rays, given in the sensor's axes, from where it is at each of these times."""
        directions = rays @ sensor.attitude.swapaxes(1, 2)
        echoes = self.ground.echoes(sensor, directions, times, rng)
        if self.traffic is not None:
            echoes = self.traffic.echoes(sensor, directions, times, rng).nearer(echoes)
        for vehicle in self.vehicles:
            echoes = vehicle.before(echoes, sensor, directions, times)
        return echoes


def _scene(meshes: list[Mesh]) -> Any:
    import open3d

    scene: Any = open3d.t.geometry.RaycastingScene()
    for mesh in meshes:
        scene.add_triangles(mesh.vertices.astype(np.float32), mesh.triangles.astype(np.uint32))
    return scene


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


def _stopped_by_leaves(scene: Any, extinction: Array, rays: Array, limits: Array, depths: Array) -> Array:
    """The range at which leaves stop each of (n, 6) rays; infinite if it gets as far as its limit.

    The Open3D scene holds closed meshes that face outwards and may overlap. Each has an `extinction`, in
    1/m. A ray stops once the integral of extinction along it reaches its optical depth (Beer and Lambert).
    """
    ranges, index = np.full(len(rays), np.inf), np.arange(len(rays))
    travelled, density = np.zeros((2, len(rays)))
    while len(index):
        hits = scene.cast_rays(rays)
        gap = hits["t_hit"].numpy() + _STEP
        on = np.flatnonzero(np.isfinite(gap))
        crossed = density[on] * gap[on]
        within = (density[on] > 0.0) & (crossed >= depths[on])
        ended = on[within]
        ranges[index[ended]] = travelled[ended] + depths[ended] / density[ended]

        going = ~within & (travelled[on] + gap[on] < limits[index[on]])
        on, crossed = on[going], crossed[going]
        index, rays, travelled, depths = index[on], rays[on], travelled[on] + gap[on], depths[on] - crossed
        leaving = np.sign(np.einsum("nj,nj->n", hits["primitive_normals"].numpy()[on], rays[:, 3:]))
        density = (density[on] - leaving * extinction[hits["geometry_ids"].numpy()[on]]).clip(0.0)
        rays[:, :3] += gap[on, None] * rays[:, 3:]
    return np.where(ranges < limits, ranges, np.inf)
