"""The compiled kernels against plain NumPy, and ICP on made-up scenes."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from trn_nav.frontends.registration import hashing, planes
from trn_nav.frontends.registration.deskew import deskew
from trn_nav.frontends.registration.icp import register, share_of_newest
from trn_nav.frontends.registration.thinning import Thinner
from trn_nav.frontends.registration.voxel_map import VoxelMap
from trn_nav.geometry.pose import Pose
from trn_nav.records import Scan


def room(seed, axes=(0, 1, 2), size=10.0, count=30_000):
    """Noisy points on the pairs of walls that face along these axes."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-size, size, (count, 3))
    walls = rng.choice([-0.6 * size, 0.5 * size], count) + rng.normal(size=count) * 0.002 * size
    points[np.arange(count), rng.choice(axes, count)] = walls
    return points[(np.abs(points[:, list(axes)] + 0.05 * size) < 0.56 * size).all(axis=1)]


def thinned(points):
    sweep = Thinner(4000, 0.0).thin(Scan(0, "lidar", points.astype("f4"), np.zeros(len(points), "f4")))
    return sweep, np.ascontiguousarray(sweep.cells[:, [0, 1, 2, 4]])


def fit_of(axes, size, motion, sigma):
    voxels = VoxelMap(50_000)
    for seed in range(3):
        voxels.insert(thinned(room(seed, axes, size))[1], Pose.identity())
    sweep, points = thinned(motion.inverse().apply(room(9, axes, size)))
    return register(voxels, points, sweep, Pose.identity(), np.diag([sigma**2] * 3 + [0.02**2] * 3))


@pytest.mark.parametrize("capacity", [1, 64, 1000])
def test_the_hash_table_numbers_keys_as_a_dictionary_would(capacity):
    rng, table, known, used = np.random.default_rng(0), hashing.new_table(capacity), {}, 0
    pool = np.append(rng.integers(0, 1 << 62, 300), 0)
    for size in (0, 1, 5, 200, 900):
        keys = rng.choice(pool, size)
        for key in keys:
            if len(known) < capacity:
                known.setdefault(key, len(known))
        rows, used = hashing.enter(table, keys, used, capacity)
        assert (rows.tolist(), used) == ([known.get(key, hashing.EMPTY) for key in keys], len(known))
        assert hashing.find(table, pool).tolist() == [known.get(key, hashing.EMPTY) for key in pool]


def test_thinning_gives_the_centroids_of_cells():
    points = room(0).astype("f4")
    times = np.linspace(0, 0.1, len(points), dtype="f4")
    sweep = Thinner(2000, 0.0).thin(Scan(10**9, "lidar", points, times))
    assert 1300 < len(sweep.cells) < 3000
    _, cell = np.unique(np.floor(points.astype(float) * (1 / sweep.cell)), axis=0, return_inverse=True)
    columns = [*points.T, times + (10**9 - sweep.stamp) * 1e-9]
    expected = np.array([np.bincount(cell, column) / np.bincount(cell) for column in columns]).T
    assert np.sort(sweep.cells[:, :4], axis=0) == pytest.approx(np.sort(expected, axis=0), abs=1e-6)


def test_deskewing_undoes_a_fast_turn():
    rng, offsets = np.random.default_rng(0), np.linspace(-0.05, 0.05, 21)
    rate, velocity, start = (
        np.array([1.0, -2, 3]),
        np.array([12.0, 1, -1]),
        Pose.from_vector([5, 6, 7, 1, 2, 3, 4]),
    )
    still, times = rng.uniform(-20, 20, (500, 3)), rng.uniform(-0.05, 0.05, (500, 1))
    seen = Rotation.from_rotvec(times * rate).inv().apply(still - times * velocity)
    path = [(start @ Pose.identity().plus(np.r_[velocity, rate] * t)).to_vector() for t in offsets]
    found = deskew(np.hstack([seen, times, np.ones((500, 1))]), offsets, np.array(path), start.R, start.p)
    assert found[:, :3] == pytest.approx(still, abs=2e-3)


@pytest.mark.parametrize(
    ("spread", "ray", "state"),
    [
        ((0.3, 0.2, 0.01), 2, planes.PLANE),
        ((0.3, 0.3, 0.0), 2, planes.PLANE),
        ((0.3, 0.2, 0.15), 2, planes.LUMP),
        ((0.3, 0.02, 0.01), 2, planes.SHAPELESS),  # a line
        ((0.3, 0.2, 0.001), 0, planes.SHAPELESS),  # a plane that holds the sensor
    ],
)
def test_a_voxels_plane_is_numpys(spread, ray, state):
    for seed in range(10):
        axes = Rotation.random(random_state=seed).as_matrix()
        points = np.random.default_rng(seed).normal(size=(200, 3)) * spread @ axes
        voxel = np.zeros((1, planes.WIDTH))
        voxel[0, planes.COUNT] = len(points)
        voxel[0, planes.SUM : planes.RAYS + 3] = np.r_[
            points.sum(axis=0), (points.T @ points)[np.triu_indices(3)], len(points) * axes[ray]
        ]
        planes.fit(voxel, 0, 1.0)
        assert voxel[0, planes.STATE] == state
        if state != planes.SHAPELESS:
            values, vectors = np.linalg.eigh(np.cov(points.T, bias=True))
            assert abs(voxel[0, planes.NORMAL : planes.NORMAL + 3] @ vectors[:, 0]) == pytest.approx(
                1, abs=1e-9
            )
            assert voxel[0, planes.THICKNESS] == pytest.approx(values[0] * 200 / 197, abs=1e-9)


@pytest.mark.parametrize("size", [2.0, 50.0, 500.0])
@pytest.mark.parametrize("offset", [0.005, 0.25])
def test_icp_needs_no_retuning_from_a_table_top_to_terrain(size, offset):
    motion = Pose.identity().plus(np.array([offset * size, -0.4 * offset * size, 0.0, 0.01, -0.02, 0.015]))
    fit = fit_of((0, 1, 2), size, motion, offset * size)
    error = fit.pose.minus(motion)
    assert len(fit.root) == 6
    assert np.abs(error[:3]).max() < 5e-4 * size
    assert np.sum((fit.root @ error) ** 2) < 22.5  # chi-square with six degrees of freedom, at 0.1 %


@pytest.mark.parametrize(("axes", "blind"), [((1, 2), [0]), ((2,), [0, 1, 5])])
def test_noisy_normals_are_not_structure(axes, blind):
    fit = fit_of(axes, 10.0, Pose.identity(), 0.05)
    information = np.sum(fit.root**2, axis=0)
    assert len(fit.root) == 6 - len(blind)
    assert information[blind].max() < 1e-3 * np.delete(information, blind).min()


def test_the_newest_scans_share_falls_as_the_map_fills_and_is_whole_where_it_is_blind():
    voxels, shares = VoxelMap(50_000), []
    for seed in range(4):
        points = thinned(room(seed, (1, 2)))[1]
        voxels.insert(points, Pose.identity())
        shares.append(share_of_newest(voxels, points, Pose.identity())[0].diagonal())
    assert np.array(shares)[:, 0] == pytest.approx(1, abs=0.01)
    assert np.array(shares)[:, 2] == pytest.approx([1, 1 / 2, 1 / 3, 1 / 4], abs=0.12)


def test_the_map_stays_within_its_capacity_and_keeps_the_newest():
    voxels, points = VoxelMap(4000), thinned(room(0))[1]
    for step in range(30):
        pose = Pose(np.eye(3), np.array([40.0 * step, 0, 0]))
        voxels.insert(points, pose)
        assert voxels.used <= 4000
    assert len(voxels.match(points, pose, 0.0)) > 0.5 * len(points)
    assert not len(voxels.match(points, Pose.identity(), 0.0))
