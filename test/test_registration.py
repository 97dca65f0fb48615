"""The compiled kernels against plain NumPy, and ICP on made-up scenes."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from trn_nav.geometry.eigen import cholesky, eigen
from trn_nav.geometry.pose import Pose
from trn_nav.records import Scan
from trn_nav.sensors.lidar.registration import hashing, shapes
from trn_nav.sensors.lidar.registration.ballot import GRID, Ballot
from trn_nav.sensors.lidar.registration.depth_image import FREE, SHADED
from trn_nav.sensors.lidar.registration.deskew import deskew, deskew_again
from trn_nav.sensors.lidar.registration.downsampling import Downsampler
from trn_nav.sensors.lidar.registration.dynamic_points import DepthView, static_points
from trn_nav.sensors.lidar.registration.icp import register, share_of_newest
from trn_nav.sensors.lidar.registration.intake import Joiner, joined
from trn_nav.sensors.lidar.registration.matching import JACOBIAN, MATCH_ROWS, POINT, new_memo
from trn_nav.sensors.lidar.registration.self_returns import SelfReturns, mute_self_returns
from trn_nav.sensors.lidar.registration.voxel_map import VoxelMap
from trn_nav.sensors.prediction_queue import PredictionQueue
from trn_nav.tally import Tally


def room(seed, axes=(0, 1, 2), size=10.0, count=30_000):
    """Noisy points on the pairs of walls that face along these axes."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-size, size, (count, 3))
    walls = rng.choice([-0.6 * size, 0.5 * size], count) + rng.normal(size=count) * 0.002 * size
    points[np.arange(count), rng.choice(axes, count)] = walls
    return points[(np.abs(points[:, list(axes)] + 0.05 * size) < 0.56 * size).all(axis=1)]


def thinned(points):
    sweep = Downsampler(4000, 0.0).downsample(
        Scan(0, "lidar", points.astype("f4"), np.zeros(len(points), "f4"))
    )
    return sweep, sweep.unmoved()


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
    sweep = Downsampler(3000, 0.0).downsample(Scan(10**9, "lidar", points, times))
    assert 1950 < len(sweep.cells) < 4500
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
    found = deskew(np.hstack([seen, times, np.ones((500, 3))]), offsets, np.array(path), start.R, start.p)
    assert found[:, :3] == pytest.approx(still, abs=2e-3)


def fitted_voxel(points, ray, up, free=0.0, shaded=0.0, places=48):
    """The shape of these points, about the middle of a voxel of 2 m."""
    voxels = np.zeros(1, shapes.VOXEL)
    voxels[["ax", "ay", "az"]] = tuple(
        np.linalg.solve(np.array([shapes.on_grid(*e) for e in np.eye(3)]).T, [1, 1, 1])
    )
    voxels[["count", "free", "shaded"]] = tuple(len(points) * np.array([1, free, shaded]))
    voxels["places"] = 2**places - 1
    voxels[["x", "y", "z", "xx", "xy", "xz", "yy", "yz", "zz", "rx", "ry", "rz"]] = tuple(
        np.r_[points.sum(axis=0), (points.T @ points)[np.triu_indices(3)], len(points) * ray]
    )
    shapes.fit(voxels[0], 2.0, tuple(up))
    return voxels[0]


@pytest.mark.parametrize(
    ("spread", "ray", "up", "marks", "state"),
    [
        ((0.5, 0.4, 0.01), 2, 0, {}, shapes.PLANE),
        ((0.5, 0.5, 0.0), 2, 0, {}, shapes.PLANE),
        ((0.5, 0.4, 0.2), 2, 0, {}, shapes.SCATTER),
        ((0.5, 0.06, 0.03), 2, 0, {"free": 1.0}, shapes.LINE),  # a pole
        ((0.8, 0.06, 0.03), 2, 1, {"free": 1.0}, shapes.SHAPELESS),  # a ring
        ((0.5, 0.06, 0.03), 2, 0, {}, shapes.SHAPELESS),  # a column of points on a wall
        ((0.5, 0.4, 0.001), 0, 1, {}, shapes.SHAPELESS),  # a plane that holds the sensor
        ((0.5, 0.4, 0.01), 2, 0, {"shaded": 1.0}, shapes.SHAPELESS),  # far rings that seem to face it
        ((0.5, 0.4, 0.01), 2, 0, {"places": 3}, shapes.SHAPELESS),  # three points, seen again and again
    ],
)
def test_a_voxels_shape_is_numpys(spread, ray, up, marks, state):
    for seed in range(10):
        axes = Rotation.random(random_state=seed).as_matrix()
        points = np.random.default_rng(seed).normal(size=(200, 3)) * spread @ axes
        voxel = fitted_voxel(points, axes[ray], axes[up], **marks)
        assert voxel["state"] == state
        values, vectors = np.linalg.eigh(np.cov(points.T, bias=True))
        found = np.abs([[voxel[axis + i] for i in "xyz"] for axis in "nuv"] @ vectors)
        if state == shapes.LINE:
            assert found[2, 2] == pytest.approx(1, abs=1e-9)
        elif state != shapes.SHAPELESS:
            assert found[0, 0] == pytest.approx(1, abs=1e-9)
            assert voxel["n_variance"] == pytest.approx(values[0] * 200 / 197 + 0.005**2, abs=1e-6)


def road(x=0.0, things=()):
    """What 32 rings see from 2 m above flat ground, at this x. Things are boxes, as two opposite corners."""
    azimuth, elevation = np.meshgrid(np.radians(np.arange(0, 360, 0.4)), np.radians(np.linspace(-20, 11, 32)))
    rays = np.column_stack([a.ravel() for a in (np.cos(azimuth), np.sin(azimuth), np.tan(elevation))]) + 1e-9
    ranges = np.where(rays[:, 2] < 0, -2.0 / rays[:, 2], np.inf)
    for corners in things:
        ends = np.sort((np.array(corners) - [x, 0, 0])[:, None] / rays, axis=0)
        near, far = ends[0].max(axis=1), ends[1].min(axis=1)
        ranges = np.where((near > 0) & (near < far), np.minimum(near, ranges), ranges)
    return (rays * ranges[:, None])[ranges < 90]


def pole(x, y):
    return (x - 0.12, y - 0.12, -2.0), (x + 0.12, y + 0.12, 5.0)


def test_far_rings_are_shaded_and_only_a_pole_stands_free():
    points = thinned(road(things=[pole(20, 5), ((-90, -9, -2), (90, -8, 4))]))[1]
    on_pole = (np.hypot(points[:, 0] - 20, points[:, 1] - 5) < 0.5) & (points[:, 2] > -0.5)
    ground, far = points[:, 2] < -1.99, np.hypot(points[:, 0], points[:, 1]) > 25
    assert on_pole.sum() > 4 and (points[on_pole, 4] == FREE).all()
    assert (points[~on_pole & (points[:, 2] > -0.5), 4] != FREE).all()
    assert (points[ground & far, 4] == SHADED).mean() > 0.98


@pytest.mark.parametrize("poles", [0, 6])
def test_a_few_poles_hold_what_thousands_of_points_on_the_ground_do_not(poles):
    things = [pole(-25 + 11 * n, 9 * (-1) ** n) for n in range(poles)]
    voxels, rng = VoxelMap(50_000), np.random.default_rng(0)

    def seen_from(x):
        points = road(x, things)
        return thinned(
            points * (1 + rng.normal(size=(len(points), 1)) * 0.02 / np.linalg.norm(points, axis=1)[:, None])
        )

    for x in (0.0, 0.7, 1.4, 2.1):
        voxels.insert(seen_from(x)[1], Pose(np.eye(3), np.array([x, 0, 0])))
    sweep, points = seen_from(2.8)
    fit = register(
        voxels, points, sweep, Pose(np.eye(3), np.array([2.65, 0, 0])), np.diag([0.02] * 3 + [1e-6] * 3)
    )
    assert len(fit.root) == (6 if poles else 3)
    assert fit.pose.p[0] == pytest.approx(2.8 if poles else 2.65, abs=0.03)


def test_only_what_faces_the_way_and_stays_put_is_a_rider():
    points = np.array([[10.0, 0, 0, 0.3, 0], [0, 4, 0, 0.3, 0], [20, 9, 0, 0.3, 0]])  # lorry, wall, sign
    matches, self_returns = np.zeros((MATCH_ROWS, 3)), SelfReturns(100)
    matches[JACOBIAN : JACOBIAN + 3], matches[POINT] = [[1, 0, 1], [0, 1, 0], [0, 0, 0]], range(3)
    for _ in range(4):
        points[2, 0] -= 1.5
        carried = self_returns.carried(points, np.array([1.5, 0, 0, 0, 0, 0]))
    assert mute_self_returns(matches, carried, np.eye(3)) == 1
    assert matches[POINT, matches[JACOBIAN : JACOBIAN + 6].any(axis=0)].tolist() == [1, 2]


def test_the_side_of_a_lorry_that_keeps_pace_is_found_and_a_wall_is_not():
    def seen_from(x):
        return thinned(road(x, [((x - 5, 2.5, -2), (x + 5, 5, 1.5)), ((-90, -7, -2), (90, -6, 2))]))[1]

    points = seen_from(14.0)
    kept = static_points(
        points,
        Pose(np.eye(3), np.array([14.0, 0, 0])),
        [DepthView(0, seen_from(0.0), Pose.identity())],
        0.1,
    )
    lorry, wall = (np.abs(points[:, 1] - y) < 0.01 for y in (2.5, -6))
    assert kept[lorry].mean() < 0.1 and kept[wall].mean() > 0.98


def test_mending_is_deskewing_with_a_small_twist():
    rng, twist = np.random.default_rng(0), np.array([1.0, -0.5, 0.2, 0.05, -0.1, 0.2])
    points, times = rng.uniform(-20, 20, (100, 5)), rng.uniform(-0.05, 0.05, 100)
    expected = [
        Pose.identity().plus(twist * t).apply(point[:3]) for point, t in zip(points, times, strict=True)
    ]
    assert deskew_again(points, times, twist)[:, :3] == pytest.approx(np.array(expected), abs=3e-3)


@pytest.mark.parametrize(("rate", "each"), [(10, 1), (20, 1), (50, 5), (100, 10), (200, 20)])
def test_clouds_that_come_often_are_joined_and_none_is_lost(rate, each):
    joiner, ones = Joiner(), np.ones((3, 3), "f4")
    clouds = [Scan(n * 10**9 // rate, "lidar", n * ones, np.full(3, 1e-3, "f4")) for n in range(rate + 3)]
    runs = [run for cloud in clouds for run in joiner.add(cloud)] + joiner.flush()
    assert [cloud for run in runs for cloud in run] == clouds
    assert {len(run) for run in runs[:-1]} == {each}
    scan = joined(runs[2])
    assert scan.stamp * 1e-9 + scan.offsets == pytest.approx(scan.points[:, 0] / rate + 1e-3, abs=1e-6)


@pytest.mark.parametrize("size", [2.0, 50.0, 500.0])
@pytest.mark.parametrize("offset", [0.005, 0.25])
def test_icp_needs_no_retuning_from_a_table_top_to_terrain(size, offset):
    motion = Pose.identity().plus(np.array([offset * size, -0.4 * offset * size, 0.0, 0.01, -0.02, 0.015]))
    fit = fit_of((0, 1, 2), size, motion, offset * size)
    error = fit.measured.minus(motion)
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
        sweep, points = thinned(room(seed, (1, 2)))
        voxels.insert(points, Pose.identity())
        fit = register(voxels, points, sweep, Pose.identity(), np.zeros((6, 6)))
        shares.append(share_of_newest(voxels, fit, Pose.identity())[0].diagonal())
    assert np.array(shares)[:, 0] == pytest.approx(1, abs=0.01)
    assert np.array(shares)[:, 2] == pytest.approx([1, 1 / 2, 1 / 3, 1 / 4], abs=0.12)


def test_the_map_stays_within_its_capacity_and_keeps_the_newest():
    voxels, points = VoxelMap(4000), thinned(room(0))[1]
    for step in range(30):
        pose = Pose(np.eye(3), np.array([40.0 * step, 0, 0]))
        voxels.insert(points, pose)
        assert voxels.used <= 4000
    assert voxels.match(points, pose, 0.0).shape[1] > 0.5 * len(points)
    assert not voxels.match(points, Pose.identity(), 0.0).size


def test_a_map_that_never_fills_forgets_what_it_has_left_and_is_as_sharp_far_from_its_origin():
    voxels, (sweep, points) = VoxelMap(50_000), thinned(room(0))
    for step in range(1000):
        voxels.insert(points[:20].copy(), Pose(np.eye(3), np.array([700.0 * step, 0, 0])))
        assert voxels.used <= 300 * 20 * 3
    far, (sweep, other) = Pose(np.eye(3), np.array([9e5, -4e5, 1e3])), thinned(room(1))
    voxels.insert(points, far)
    fit = register(
        voxels, other, sweep, far.plus(np.array([0.1, 0, 0, 0, 0, 0])), np.diag([0.01] * 3 + [1e-6] * 3)
    )
    assert np.abs(fit.measured.minus(far)).max() < 0.005


def test_clouds_whose_stamps_hardly_advance_are_not_held_for_ever():
    joiner, points = Joiner(), np.ones((3, 3), "f4")
    runs = [run for n in range(2500) for run in joiner.add(Scan(n, "lidar", points, points[0]))]
    assert [len(run) for run in runs] == [1000, 1000]


def test_posts_vote_for_the_shift_that_lays_them_on_the_scan_before():
    rng, shift = np.random.default_rng(0), np.array([7, -3])
    posts = np.zeros((60, 8))
    posts[:, :2], posts[:, 2] = np.repeat(rng.uniform(-40, 40, (12, 2)), 5, axis=0), np.tile(range(5), 12)
    posts[:, 6:] = 0.2, 10.0
    before = posts + np.r_[0.25 * shift, np.zeros(6)]
    ballot = Ballot(posts, before, np.zeros(3), 0.25, 1.0)
    true = int(np.flatnonzero((shift == GRID).all(axis=1))[0])
    assert ballot.totals[:3, true] == pytest.approx([12, 12, 0]) and np.median(ballot.totals[0]) == 0
    assert ballot.totals[0].max() == pytest.approx(12) and ballot.shared_with(true) == pytest.approx(
        ballot.totals
    )
    assert not ballot.shared_with(int(ballot.totals[0].argmin())).any()
    assert not Ballot(posts[:0], before[:0], np.zeros(3), 0.25, 1.0).totals.any()


def test_a_memo_gives_the_matches_that_looking_up_afresh_does():
    voxels, (sweep, points) = VoxelMap(50_000), thinned(room(1))
    voxels.insert(thinned(room(0))[1], Pose.identity())
    memo, rng = new_memo(len(points)), np.random.default_rng(0)
    for cells in (3.0, 1.0, 0.4, 0.1, 0.0, 0.0):
        pose, sigma = (
            Pose.identity().plus(rng.normal(size=6) * [0.03, 0.03, 0.03, 1e-3, 1e-3, 1e-3]),
            cells * sweep.cell,
        )
        assert np.array_equal(voxels.match(points, pose, sigma, memo), voxels.match(points, pose, sigma))


@pytest.mark.parametrize("size", [0, 1, 3, 6])
def test_the_small_decompositions_are_numpys(size):
    rng = np.random.default_rng(size)
    for rank in range(size + 1):
        root = rng.normal(size=(size, rank)) * 10.0 ** rng.uniform(-3, 3, (size, 1))
        A, small = root @ root.T, 1e-13 * np.square(root).sum()
        values, vectors = eigen(A)
        assert values == pytest.approx(np.linalg.eigvalsh(A), abs=small)
        assert vectors.T * values @ vectors == pytest.approx(A, abs=small)
        assert vectors @ vectors.T == pytest.approx(np.eye(size), abs=1e-13)
    assert cholesky(A) == pytest.approx(np.linalg.cholesky(A))


def test_an_open_request_is_repeated_steadily_while_scans_come_and_ever_more_rarely_after():
    def repeats(scans_come):
        queue, count = PredictionQueue("points", Tally()), 0
        for stamp in range(40):
            if scans_come or not stamp:
                queue.add(SimpleNamespace(stamp=stamp, start=stamp, end=stamp, frame=""))
                queue.ask(0)
            count += len(queue.retry())
        return count

    assert repeats(True) >= 19 and repeats(False) == 5
