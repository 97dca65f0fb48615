"""A mesh and a cloud as surfaces."""

from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.spatial import KDTree

from trn_nav.geometry.rotations import Array
from trn_nav.maps.surface import LEAST_NOISE, Contact, Surface, local_planes, mean_heights

_LOW = 0.3  # a cloud that is less tall than this, for its width, is land
_SAMPLES = 300_000
_CREASE = 0.9  # the cosine past which facets are shape, not noise
_NEIGHBOURS = 20


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


class _Model:
    in_degrees = warped = False

    def __init__(self, vertices: Array) -> None:
        self._vertices = vertices
        self.warnings: dict[str, str] = {}
        self.bounds = np.array([vertices.min(axis=0), vertices.max(axis=0)])
        self._size = self.bounds[1] - self.bounds[0]

    @property
    def layers(self) -> list[Surface]:
        return [cast(Surface, self)]

    def samples(self) -> Array:
        return self._vertices

    def heights(self, corner: Array, shape: tuple[int, int], cell: float) -> Array:
        return mean_heights(self.samples(), corner, shape, cell)


class MeshModel(_Model):
    def __init__(self, vertices: Array, triangles: Array, noise: float | None = None) -> None:
        import open3d

        super().__init__(vertices)
        self._triangles, self._centre = triangles, self.bounds.mean(axis=0)
        scene: Any = open3d.t.geometry.RaycastingScene()  # in single precision, hence the centre
        self._scene = scene
        scene.add_triangles((vertices - self._centre).astype(np.float32), triangles.astype(np.uint32))
        a, b, c = vertices[triangles].swapaxes(0, 1)
        self._areas = np.cross(b - a, c - a)
        # A body has as much surface facing down as up.
        self.ground = bool(abs(self._areas[:, 2].sum()) > 0.5 * np.linalg.norm(self._areas, axis=1).sum())
        self._normals = self._facets = _unit(self._areas)
        edge, roughness = float(np.sqrt(np.median(np.linalg.norm(self._areas, axis=1)))), self._roughness()
        self.spacing = min(edge, float(np.linalg.norm(self._size)) / 50.0)
        self.sigma = self._noise = noise or max(roughness, LEAST_NOISE)
        self._slope = 0.25 * roughness / edge
        if roughness > LEAST_NOISE:
            self._normals = self._smoothed_normals()

    def touch(self, points: Array) -> Contact:
        centred = points - self._centre
        nearest = self._scene.compute_closest_points(centred.astype(np.float32), nthreads=1)
        facets, offsets = nearest["primitive_ids"].numpy(), centred - nearest["points"].numpy()
        distance = np.sum(offsets * self._facets[facets], axis=1)
        past_the_rim = np.linalg.norm(offsets, axis=1) > self.spacing + 3.0 * np.abs(distance)
        distance[past_the_rim] = np.nan
        ones = np.ones(len(points))
        return Contact(
            distance, self._normals[facets], self._noise * ones, self._slope * ones, self.spacing * ones
        )

    def cast(self, origin: Array, directions: Array) -> tuple[Array, Array]:
        """How far each unit ray goes, and the normal where it lands. One that misses goes to infinity."""
        rays = np.hstack(np.broadcast_arrays(origin - self._centre, directions)).astype(np.float32)
        hits = self._scene.cast_rays(rays, nthreads=1)
        return hits["t_hit"].numpy().astype(float), hits["primitive_normals"].numpy().astype(float)

    def samples(self) -> Array:
        return self._samples

    @cached_property
    def _samples(self) -> Array:
        rng, areas = np.random.default_rng(0), np.linalg.norm(self._areas, axis=1)
        corners = self._vertices[self._triangles[rng.choice(len(areas), _SAMPLES, p=areas / areas.sum())]]
        return np.einsum("nk,nkj->nj", rng.dirichlet(np.ones(3), _SAMPLES), corners)

    def _roughness(self) -> float:
        """The noise in the vertices that would fold the flattest quarter of the edges as they are folded.

        A drawn model has flat faces cut into triangles, and so has none.
        """
        ends = np.sort(np.stack((self._triangles, np.roll(self._triangles, 1, axis=1))), axis=0)
        keys = (ends[0] * len(self._vertices) + ends[1]).ravel()
        order = np.argsort(keys)
        shared = np.flatnonzero(np.diff(keys[order]) == 0)
        if not len(shared):
            return 0.0
        tips = np.roll(self._triangles, -1, axis=1).ravel()
        across = self._vertices[tips[order[shared]]] - self._vertices[tips[order[shared + 1]]]
        return 1.5 * float(
            np.quantile(np.abs(np.sum(across * self._facets[order[shared] // 3], axis=1)), 0.25)
        )

    def _smoothed_normals(self) -> Array:
        """Noise in the facets of a surveyed plain would pass for relief."""
        normals, corners = self._areas, self._triangles.ravel()
        for _ in range(2):
            at_vertices = np.column_stack([np.bincount(corners, np.repeat(part, 3)) for part in normals.T])
            normals = at_vertices[self._triangles].sum(axis=1)
        normals = _unit(normals)
        return np.where(np.sum(normals * self._facets, axis=1)[:, None] > _CREASE, normals, self._facets)


class CloudModel(_Model):
    """Each point stands for the plane through its neighbours, which is fitted when first asked for."""

    def __init__(self, vertices: Array, noise: float | None = None) -> None:
        super().__init__(vertices)
        self.ground = bool(self._size[2] < _LOW * self._size[:2].max())
        self._tree, self._given_noise = KDTree(vertices, balanced_tree=False), noise
        self._planes = np.full((len(vertices), 9), np.nan)
        _, _, sizes = self._planes_at(np.arange(0, len(vertices), len(vertices) // 1000 + 1))
        self.spacing = float(np.median(sizes[:, 2]))
        self.sigma = noise or max(float(np.median(sizes[:, 0])), LEAST_NOISE)

    def touch(self, points: Array) -> Contact:
        centres, normals, sizes = self._planes_at(self._tree.query(points, eps=0.5)[1])
        offsets, (thickness, width, length) = points - centres, sizes.T
        distance = np.sum(offsets * normals, axis=1)
        past_the_rim = np.linalg.norm(offsets, axis=1) > 2.0 * length + 1.5 * np.abs(distance)
        distance[past_the_rim | (width < 0.1 * length)] = np.nan
        noise = np.maximum(thickness, self._given_noise or self.sigma)
        slope = thickness / np.maximum(width * _NEIGHBOURS**0.5, 1e-9)
        return Contact(distance, normals, noise, slope, np.full(len(points), self.spacing))

    def _planes_at(self, index: Array) -> list[Array]:
        new = np.unique(index[np.isnan(self._planes[index, 0])])
        if len(new):
            neighbours = self._tree.query(self._vertices[new], _NEIGHBOURS)[1]
            self._planes[new] = np.hstack(local_planes(self._vertices[neighbours]))
        return np.hsplit(self._planes[index], 3)
