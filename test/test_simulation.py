"""The simulator against physics worked out another way: by integration, differences and distances."""

import ast
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from trn_nav import simulation
from trn_nav.config.loading import config_from_flat, load_config
from trn_nav.errors import InputError
from trn_nav.geometry.pose import Pose
from trn_nav.records import SECOND, ImuReading, Scan, StaticTransform
from trn_nav.simulation.imu import MEMS, Grade
from trn_nav.simulation.scenarios import SCENARIOS, build

WITH_DOPPLER = ["descent", "plain", "tunnel", "tunnel_traffic", "velocimeter"]
WITH_CLOUDS = [*WITH_DOPPLER, "handheld", "handheld_moving", "drive"]


@cache
def flight_of(name):
    return build(name, 1)


def records(flight, kind):
    return [record for _, record in flight.records() if isinstance(record, kind)]


def imu_table(flight, grade, **changes):
    """Stamps, angular rates and specific forces."""
    readings = records(
        replace(flight, lidar=None, imu=replace(flight.imu, grade=grade, **changes)), ImuReading
    )
    return [
        np.array([getattr(r, name) for r in readings]) for name in ("stamp", "angular_rate", "specific_force")
    ]


def in_world(flight, points, mount, stamps):
    truth = flight.truth(stamps)
    return truth.position + Rotation.from_quat(truth.orientation).apply(mount.apply(points))


def placed(flight, scan, deskew=True):
    delays = np.round(scan.offsets.astype(float) * SECOND).astype(np.int64)
    return in_world(flight, scan.points, flight.lidar.mount, scan.stamp + delays * deskew)


def sparse(flight, **changes):
    """The same flight with few rays and IMU samples."""
    lidar = replace(flight.lidar, pattern=flight.lidar.pattern[::7, ::5], **changes)
    return replace(flight, lidar=lidar, imu=replace(flight.imu, rate=1.0))


@pytest.mark.parametrize("name", ["descent", "tunnel", "handheld", "handheld_moving", "drive"])
def test_integrating_a_clean_imu_gives_the_truth(name):
    flight = replace(flight_of(name), duration=6.0)
    mount = flight.imu.mount
    stamps, rates, forces = imu_table(flight, Grade())
    t, dt = (stamps - stamps[0]) / SECOND, 1 / flight.imu.rate
    truth = flight.truth(stamps)
    true_attitude = Rotation.from_quat(truth.orientation) * Rotation.from_matrix(mount.R)
    true_position = in_world(flight, np.zeros(3), mount, stamps)

    turns = np.diff(CubicSpline(t, rates).antiderivative()(t), axis=0)
    coning = np.cross(rates[:-1], rates[1:]) * dt**2 / 12
    attitude = [true_attitude[0].as_matrix()]
    for step in Rotation.from_rotvec(turns + coning).as_matrix():
        attitude.append(attitude[-1] @ step)
    attitude = Rotation.from_matrix(attitude)
    acceleration = attitude.apply(forces) - [0, 0, flight.world.gravity]
    start_velocity = truth.velocity[0] + true_attitude[0].apply(np.cross(rates[0], mount.p @ mount.R))
    velocity = start_velocity + cumulative_simpson(acceleration, dx=dt, axis=0, initial=0)
    position = true_position[0] + cumulative_simpson(velocity, dx=dt, axis=0, initial=0)

    assert (attitude.inv() * true_attitude).magnitude().max() < 1e-7
    assert np.abs(position - true_position).max() < 1e-4


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_true_velocity_is_the_change_of_position(name):
    flight = flight_of(name)
    stamps = flight.ticks(3.0)[1:-1]
    change = flight.truth(stamps + 50_000).position - flight.truth(stamps - 50_000).position
    np.testing.assert_allclose(change / 1e-4, flight.truth(stamps).velocity, atol=1e-6)


def test_an_imu_at_rest_reads_gravity_upward():
    _, rates, forces = imu_table(replace(flight_of("handheld"), duration=1.5), Grade(), mount=Pose.identity())
    assert np.abs(rates).max() < 1e-9
    assert np.abs(forces - [0, 0, 9.80665]).max() < 1e-8


def imu_errors(flight, grade, rate):
    return np.subtract(imu_table(flight, grade, rate=rate)[1:], imu_table(flight, Grade(), rate=rate)[1:])


@pytest.mark.parametrize("rate", [100.0, 400.0])
def test_white_noise_and_bias_walk_have_their_densities_at_any_rate(rate):
    flight = flight_of("drive")
    white = imu_errors(flight, Grade(gyro_noise=1e-3, accel_noise=2e-2), rate)
    np.testing.assert_allclose(white.std(axis=(1, 2)) / np.sqrt(rate), [1e-3, 2e-2], rtol=0.04)
    walk = imu_errors(flight, Grade(gyro_bias_walk=1e-4, accel_bias_walk=3e-3), rate)
    np.testing.assert_allclose(
        np.diff(walk, axis=1).std(axis=(1, 2)) * np.sqrt(rate), [1e-4, 3e-3], rtol=0.04
    )


def test_turn_on_biases_hold_within_a_flight_and_vary_by_seed():
    flight, grade = (
        replace(flight_of("drive"), duration=0.2),
        Grade(gyro_bias_sigma=0.01, accel_bias_sigma=0.2),
    )
    errors = np.array([imu_errors(replace(flight, seed=seed), grade, 10.0) for seed in range(150)])
    assert np.ptp(errors, axis=2).max() < 1e-12
    np.testing.assert_allclose(errors[:, :, 0].std(axis=0).mean(axis=1), [0.01, 0.2], rtol=0.12)


@pytest.mark.parametrize("name", [name for name in WITH_CLOUDS if name != "tunnel_traffic"])
def test_points_lie_on_the_scene_only_when_placed_at_their_own_times(name):
    flight = sparse(replace(flight_of(name), duration=6.0), range_noise=0.0)
    scan = records(flight, Scan)[-1]

    def distance(points):
        return flight.world.ground.built[0].compute_distance(points.astype(np.float32)).numpy().max()

    assert distance(placed(flight, scan)) < 1e-3
    assert distance(placed(flight, scan, deskew=False)) > (0.005 if name == "velocimeter" else 0.05)


def test_range_noise_is_two_centimetres_along_the_ray():
    flight = replace(flight_of("plain"), duration=0.1)
    (noisy,) = records(flight, Scan)
    (clean,) = records(replace(flight, lidar=replace(flight.lidar, range_noise=0.0)), Scan)
    along = np.linalg.norm(noisy.points, axis=1) - np.linalg.norm(clean.points, axis=1)
    assert along.std() == pytest.approx(0.02, rel=0.03)
    assert np.linalg.norm(noisy.points - clean.points, axis=1) == pytest.approx(np.abs(along), abs=5e-4)


@pytest.mark.parametrize("section", ["box", "round"])
def test_a_tunnel_shows_nothing_but_its_walls_from_end_to_end(section):
    flight = sparse(build("tunnel", 1, section=section), range_noise=0.0)
    scans = records(flight, Scan)[::12]
    x, y, z = np.vstack([placed(flight, scan) for scan in scans]).T
    off_wall = np.hypot(y, z - 2.5) - 4 if section == "round" else np.maximum(abs(y) - 4, abs(z - 2.5) - 2.5)
    assert np.abs(off_wall).max() < 1e-3
    assert x.min() < -20 and x.max() > 410
    assert max(np.linalg.norm(scan.points, axis=1).max() for scan in scans) <= flight.lidar.max_range + 1e-3


def test_cratered_ground_has_relief_in_view_at_every_height():
    flight = sparse(flight_of("descent"), range_noise=0.0)
    scans = records(flight, Scan)
    for scan in [*scans[::50], scans[-1]]:
        points = placed(flight, scan)
        width, _, relief = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        assert len(points) == flight.lidar.pattern[..., 0].size
        assert 0.01 < relief / width < 0.3


def test_the_paths_are_as_hard_as_the_docs_say():
    motion = {name: flight_of(name).motion(flight_of(name).ticks(100.0)) for name in SCENARIOS}
    turn = {name: np.degrees(np.linalg.norm(m.angular_rate, axis=1)) for name, m in motion.items()}
    speed = {name: np.linalg.norm(m.velocity, axis=1) for name, m in motion.items()}
    assert motion["descent"].position[[0, -1], 2] == pytest.approx([500, 4])
    assert motion["tunnel"].position[-1, 0] == pytest.approx(400, abs=0.1)
    assert np.ptp(speed["tunnel"]) > 4
    assert turn["handheld"].max() == pytest.approx(130, abs=1)
    assert turn["handheld_moving"][0] == pytest.approx(130, abs=1) and speed["handheld_moving"][0] > 1
    assert speed["drive"][0] == pytest.approx(12, abs=0.01) and turn["drive"][0] > 14


@pytest.mark.parametrize("name", WITH_CLOUDS)
def test_records_come_in_order_and_a_scan_when_its_sweep_ends(name):
    flight = replace(flight_of(name), duration=0.35)
    arrivals, things = zip(*flight.records(), strict=True)
    assert list(arrivals) == sorted(arrivals) and 0 <= flight.end - arrivals[-1] < SECOND / flight.imu.rate
    assert [type(thing) for thing in things[:3]] == [StaticTransform, StaticTransform, ImuReading]
    assert things[2].stamp == flight.start
    scans = [
        (arrival, scan) for arrival, scan in zip(arrivals, things, strict=True) if isinstance(scan, Scan)
    ]
    assert len(scans) == 3
    for arrival, scan in scans:
        assert arrival - scan.stamp == SECOND // 10
        assert 0.097 < scan.offsets.max() < 0.1
        assert 0.6 < len(scan.points) / flight.lidar.pattern[..., 0].size <= 1
        assert (scan.doppler is None) == (name not in WITH_DOPPLER)
        for array in (a for a in (scan.points, scan.offsets, scan.intensity, scan.doppler) if a is not None):
            assert array.dtype == np.float32 and array.flags.c_contiguous


def test_a_shorter_flight_is_the_beginning_of_a_longer_one():
    short, long = (replace(flight_of("drive"), duration=duration) for duration in (0.1, 0.3))
    np.testing.assert_array_equal(imu_table(short, MEMS)[2], imu_table(long, MEMS)[2][:21])
    np.testing.assert_array_equal(records(short, Scan)[0].points, records(long, Scan)[0].points)


@pytest.mark.parametrize("name", ["descent", "handheld", "drive"])
def test_the_scene_differs_by_seed(name):
    one, other = (
        placed(flight, records(sparse(replace(flight, duration=0.1), range_noise=0.0), Scan)[0])
        for flight in (flight_of(name), build(name, 2))
    )
    assert abs(one[:, 2].std() - other[:, 2].std()) > 0.01


@pytest.mark.parametrize("name", ["descent", "plain", "tunnel", "tunnel_traffic", "velocimeter", "lander"])
@pytest.mark.parametrize("seed", [0, 7])
def test_a_preset_holds_the_true_start(name, seed):
    flight, preset = build(name, seed), load_config(name, [])
    assert preset == config_from_flat(dict(flight.settings))
    for key, rows in flight.truth(np.array([flight.start]))._asdict().items():
        np.testing.assert_allclose(getattr(preset.initial, key), rows[0], atol=1e-6)


def test_impossible_requests_are_refused():
    with pytest.raises(InputError, match="descent, plain, tunnel"):
        build("decent")
    with pytest.raises(InputError, match="0 or more"):
        build("descent", -1)
    with pytest.raises(ValueError, match="does not fit"):
        replace(flight_of("drive"), duration=1000.0)


def test_the_simulator_borrows_only_containers_from_the_product():
    models = ("trn_nav.geometry", "trn_nav.filter", "trn_nav.estimators", "trn_nav.sensors")
    borrowed = {
        alias.name
        for file in Path(simulation.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(models)
        for alias in node.names
    }
    assert borrowed == {"Array", "Pose", "numbered"}  # The last only relabels a record.
