import os

import numpy as np
import open3d
import pytest
from scipy.spatial import KDTree

from trn_nav.backend import sight, spatial
from trn_nav.backend.places import Closure, Submap
from trn_nav.backend.shelf import Shelf
from trn_nav.backend.spatial import verify
from trn_nav.backend.stage import PoseGraphStage
from trn_nav.config.schema import Config
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import about_z
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import SECOND, Keyframe, NavState, RegisteredScan
from trn_nav.reports.graph_files import write_graph_files
from trn_nav.simulation import structures, terrain
from trn_nav.simulation.lidar import spinning
from trn_nav.simulation.returning import returning
from trn_nav.tally import Tally

HERE, THERE = Pose(np.eye(3), np.array([0.0, 0.0, 2.0])), Pose(about_z(2.0), np.array([1.5, 0.7, 2.2]))
TRUE = HERE.inverse() @ THERE


def submap(meshes, pose):
    scene, rays = open3d.t.geometry.RaycastingScene(), spinning(32, 300, (-30, 30)).reshape(-1, 3)
    for mesh in meshes:
        scene.add_triangles(mesh.vertices.astype(np.float32), mesh.triangles.astype(np.uint32))
    cast = np.hstack((np.broadcast_to(pose.p, rays.shape), rays @ pose.R.T)).astype(np.float32)
    ranges = scene.cast_rays(cast)["t_hit"].numpy() + np.random.default_rng(0).normal(0, 0.02, len(rays))
    hit = ranges < 40.0
    return Submap([Pose.identity()], [rays[hit] * ranges[hit, None]], float(np.median(ranges[hit])))


def yard(seed):
    return structures.yard(np.array([[-2.0, 0.0], [0.0, 0.0], [2.0, 0.0]]), np.random.default_rng(seed))


def closure(meshes, error, sigma, turn_sigma=0.02, source=None):
    covariance = np.diag([sigma, sigma, 0.1, 0.01, 0.01, turn_sigma]) ** 2
    return verify(
        submap(source or meshes, THERE), submap(meshes, HERE), TRUE.plus(np.array(error)), covariance
    )


@pytest.mark.parametrize(
    ("error", "sigma", "turn_sigma"),
    [([0.3, -0.2, 0.1, 0, 0, 0.02], 0.3, 0.02), ([14, -11, 0, 0, 0, 1.0], 12, 0.7)],
)
def test_a_place_is_found_from_a_near_guess_and_from_a_wild_one(error, sigma, turn_sigma):
    found = closure(yard(0), error, sigma, turn_sigma)
    miss = found.pose.minus(TRUE)
    assert np.linalg.norm(miss[:3]) < 0.05 and miss @ found.information @ miss < 30


@pytest.mark.parametrize(
    "meshes",
    [terrain.plain(), structures.tunnel("box"), structures.tunnel("round")],
    ids=["plain", "box", "round"],
)
def test_a_blind_scene_closes_no_loop(meshes):
    assert closure(meshes, [1.0, 0, 0, 0, 0, 0], 1.0) is None


def test_another_place_closes_no_loop():
    assert all(closure(yard(0), [0.0] * 6, 5.0, source=yard(seed)) is None for seed in (1, 2, 3))


def test_a_scene_that_repeats_closes_a_loop_only_if_the_guess_tells_the_bays_apart():
    lorry = structures.lorries()[0]
    shed = (lorry.vertices - lorry.vertices.mean(axis=0) * (1, 1, 0)) * (0.4, 1, 1)
    rows = [lorry._replace(vertices=shed + np.array([x, y, 0])) for x in range(-70, 71, 7) for y in (-5, 6)]
    assert np.linalg.norm(closure(terrain.plain() + rows, [0.3, 0, 0, 0, 0, 0], 0.4).pose.p - TRUE.p) < 0.05
    assert closure(terrain.plain() + rows, [5.0, 0, 0, 0, 0, 0], 4.0) is None


@pytest.mark.parametrize("speed", [0.0, 2.0], ids=["swung on the spot", "straight on"])
def test_no_loop_is_tried_without_a_return(speed):
    tally, points, last = Tally(), submap(yard(0), HERE).scans[0], Pose.identity()
    stage = PoseGraphStage(Config(), tally)
    for n in range(200):
        pose = Pose(about_z(np.sin(n)), np.array([speed * n, 0.5 * np.sin(n), 0.0]))
        stage.process(RegisteredScan(n * SECOND, "lidar", pose, points, True))
        stage.process(Keyframe(n * SECOND, n, pose, n * np.eye(6), last.inverse() @ pose, np.eye(6)))
        last = pose
    stage.finish()
    assert len(list(stage.scans())) == 200 and not tally.counts["loops"]


def test_lap_after_lap_loops_come_less_often_and_never_stop(monkeypatch):
    information = np.diag(np.repeat([0.003, 1e-4], 3) ** -2.0)
    monkeypatch.setattr(spatial, "verify", lambda source, target, guess, _: Closure(guess, information))
    stage, points = PoseGraphStage(Config(), Tally()), np.random.default_rng(0).normal(0.0, 5.0, (100, 3))
    last = Pose.identity()
    for n in range(150):
        R = about_z(n * 2 * np.pi / 50)
        pose, small = Pose(R, R @ (0.0, -15.0, 0.0)), 1e-9 * np.eye(6)
        stage.process(RegisteredScan(n * SECOND, "", pose, points, True))
        stage.process(Keyframe(n * SECOND, n, pose, small, last.inverse() @ pose, small))
        last = pose
    gaps = np.diff([loop.end for loop in stage.graph.loops])
    assert gaps[:7].max() <= 2 and 5 < gaps[8:].mean() <= gaps.max() < 30 and stage.graph.loops[-1].end > 120


def test_points_that_the_disk_has_no_room_for_stay_in_memory(monkeypatch):
    shelf, points = Shelf(), np.arange(24, dtype=np.float32).reshape(2, 4, 3)
    first = shelf.put(points[0])
    monkeypatch.setattr(os, "pwrite", lambda *_: 5)
    assert (shelf.put(points[1])() == points[1]).all() and (first() == points[0]).all()


def test_the_returning_flight_loses_most_of_its_end_error(tmp_path):
    flight = returning(2)
    pipeline, stage = Pipeline(Config()), PoseGraphStage(Config(), Tally())
    records = [
        output for _, record in flight.records() for output in pipeline.push(record)
    ] + pipeline.finish()
    for record in records:
        if isinstance(record, stage.takes):
            stage.process(record)
    stage.finish()
    states = [record for record in records if isinstance(record, NavState)]
    np.savetxt(tmp_path / "trajectory.tum", [[s.stamp / SECOND, *s.pose.to_vector()] for s in states])
    write_graph_files(stage, tmp_path, tmp_path / "trajectory.tum")

    truth = flight.truth(np.array([state.stamp for state in states])).position
    before, after = (
        np.linalg.norm(np.loadtxt(tmp_path / name)[:, 1:4] - (truth - truth[0]), axis=1)
        for name in ("trajectory.tum", "trajectory_optimized.tum")
    )
    assert before[-1] > 0.15 and after[-1] < 0.2 * before[-1] and after.mean() < before.mean()
    in_odom = np.array([(state.odom.inverse() @ state.pose).p for state in states])
    assert (
        np.abs(
            np.linalg.norm(np.diff(in_odom, axis=0), axis=1) - np.linalg.norm(np.diff(truth, axis=0), axis=1)
        ).max()
        < 0.13
    )
    heights = np.asarray(open3d.io.read_point_cloud(str(tmp_path / "map_optimized.ply")).points)[:, 2]
    assert np.median(heights) == pytest.approx(-truth[0, 2], abs=0.3)


def test_a_point_is_seen_through_if_its_nearest_rays_all_went_past_it():
    rng = np.random.default_rng(0)
    scan, points = rng.normal(size=(6000, 3)) * (9, 9, 3), rng.normal(size=(2000, 3)) * 3
    scan[0] = points[0] = 0.0
    points[1:7] = np.vstack((np.eye(3), -np.eye(3)))
    ranges, distances = (np.linalg.norm(each, axis=1).clip(1e-9) for each in (scan, points))
    tree = KDTree(scan / ranges[:, None])
    _, nearest = tree.query(points / distances[:, None], sight.RAYS, distance_upper_bound=sight.WIDEST)
    expected = np.append(ranges, 0.0)[nearest].min(axis=1) > 1.05 * distances + 0.5
    assert 100 < expected.sum() < 1900 and (sight.seen_through(scan, points, 0.5) == expected).all()
