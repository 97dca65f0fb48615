"""Map fixes in the filter, and whole flights with a map."""

from dataclasses import replace

import numpy as np
import pytest
from filtering import numeric_jacobian, random_estimate, random_pose

from trn_nav.config.loading import config_from_flat
from trn_nav.config.schema import Config
from trn_nav.filter.innovations import WINDOW, NoiseWindow
from trn_nav.filter.state import ORIGIN
from trn_nav.filter.world import nav_state, world_pose
from trn_nav.geometry.pose import Pose
from trn_nav.outputs import odometry
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import NavState
from trn_nav.sensors.known_map import map_fix
from trn_nav.sensors.known_map.map_fix import MapFix
from trn_nav.simulation.survey import mapped_descent, overflight

HERE = Pose.identity()


def lost_estimate():
    return random_estimate(0).inflated(ORIGIN, np.diag([1e4, 1e4, 0.0]))


def fix_of(estimate, shift=0.0, patch=0.0, travel=0.0, sigma=0.0, searched=False):
    pose = world_pose(estimate, HERE)[0].plus(shift * np.eye(6)[0])
    patch = np.diag([patch] * 3 + [0.0] * 3)
    return MapFix(estimate.stamp, "lidar", pose, 1e4 * np.eye(6), patch, travel, sigma, searched)


def fused(estimate, fixes):
    for fix in fixes:
        estimate, (update,) = map_fix.fuse(fix, HERE, Config(), estimate)
        assert update.fused
    return estimate


def sigma_x(estimate):
    return np.sqrt(nav_state(estimate, "").covariance[0, 0])


def test_jacobian():
    rng, estimate = np.random.default_rng(1), map_fix.with_map_errors(random_estimate(1), 0.5, 1.0)
    mount, root = random_pose(rng), rng.normal(size=(4, 6))
    pose = world_pose(estimate, mount)[0].plus(0.3 * rng.normal(size=6))
    fix = MapFix(0, "lidar", pose, root.T @ root, rng.normal(size=(6, 6)), 0.0, 0.5, False)
    numeric = numeric_jacobian(lambda moved: -map_fix.measure(fix, mount, 1.0, moved).residual, estimate)
    assert numeric.shape[0] == 4
    np.testing.assert_allclose(map_fix.measure(fix, mount, 1.0, estimate).jacobian, numeric, atol=1e-6)


def test_the_sigma_stops_at_the_maps_own():
    start = lost_estimate()
    end = fused(start, [fix_of(start, patch=0.1, travel=10.0 * k, sigma=0.5) for k in range(50)])
    assert sigma_x(end) == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize(("step", "expected"), [(0.0, 1.0), (10.0, 0.2)], ids=["same posts", "new posts"])
def test_only_fixes_on_new_posts_average(step, expected):
    start = lost_estimate()
    end = fused(start, [fix_of(start, patch=1.0, travel=step * k) for k in range(25)])
    assert sigma_x(end) == pytest.approx(expected, rel=0.02)


def test_only_a_search_outranks_the_filter():
    sure = random_estimate(0)
    _, (update,) = map_fix.fuse(fix_of(sure, 160.0), HERE, Config(), sure)
    assert not update.fused
    fix = fix_of(sure, 160.0, searched=True)
    moved, (update, inflation) = map_fix.fuse(fix, HERE, Config(), sure)
    assert update.fused and (inflation.source, inflation.position) == ("map", pytest.approx(160.0))
    assert np.abs(world_pose(moved, HERE)[0].minus(fix.pose)).max() < 0.01
    assert np.abs(moved.velocity - sure.velocity).max() < 0.05


@pytest.mark.parametrize("predicted", [0.0, 2.0])
def test_the_noise_estimate_follows_a_tenfold_step_and_keeps_its_floor(predicted):
    rng, window, factors = np.random.default_rng(0), NoiseWindow(), []
    for sigma in np.repeat([0.1, 10.0, 1.0], 6 * WINDOW):
        window = window.after(rng.normal(0.0, np.sqrt(sigma**2 + predicted), 6), predicted * np.eye(6))
        factors.append(window.factor)
    quiet, loud, again = np.reshape(factors, (3, -1))[:, -2 * WINDOW :].mean(axis=1)
    assert quiet == 1.0 and loud == pytest.approx(100.0, rel=0.25) and again < 1.5


def fly(flight):
    """The states, with their errors and sigmas."""
    pipeline = Pipeline(config_from_flat(flight.settings))
    outputs = [output for _, record in flight.records() for output in pipeline.push(record)]
    states = [output for output in outputs + pipeline.finish() if isinstance(output, NavState)]
    assert not pipeline.tally.warnings and not pipeline.tally.counts["points"]["rejected"]
    truth = flight.truth(np.array([state.stamp for state in states])).position
    errors = np.array([state.pose.p for state in states]) - truth
    return states, errors, np.sqrt([state.covariance.diagonal()[:3] for state in states])


def test_a_descent_from_160_m_off(tmp_path):
    states, errors, sigmas = fly(flight := mapped_descent(0, tmp_path / "map.tif"))
    assert np.linalg.norm(errors[0]) == pytest.approx(160.0, abs=0.1)
    assert np.linalg.norm(errors[-1]) < 1.0 and np.linalg.norm(sigmas[-1]) < 2.0
    assert (np.abs(errors) < 3.0 * sigmas).all() and sigmas.min() > 0.499
    in_odom = np.array([(state.odom.inverse() @ state.pose).p for state in states])
    assert np.linalg.norm(np.diff(in_odom, axis=0), axis=1).max() < 1.5  # one step at 19 m/s is 0.95 m
    # No fix has mended the pose in odom, so it is still as uncertain as the start.
    last = odometry.smooth_odometry(odometry.in_odom(states[-1]), "odom")
    miss = last.pose[:3] - flight.truth(np.array([last.stamp])).position[0]
    assert np.linalg.norm(miss) == pytest.approx(160.0, abs=10.0)
    assert np.sqrt(last.covariances[0].diagonal()[:2]) == pytest.approx(sigmas[0, :2], rel=0.02)


def test_a_real_model_from_1_km_off(shared_data):
    _, errors, sigmas = fly(replace(overflight(0, shared_data / "maps/dem_squared.tif"), duration=3.0))
    assert np.linalg.norm(errors[0]) == pytest.approx(1000.0, abs=0.1)
    assert np.linalg.norm(errors[-1]) < 40.0 and (np.abs(errors) < 3.0 * sigmas).all()
