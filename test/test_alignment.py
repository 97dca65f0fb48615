"""Placing the filter in the world, from any place and heading."""

from dataclasses import replace

import numpy as np
import pytest

from trn_nav.filter import alignment
from trn_nav.filter.process import ProcessModel, flat_world
from trn_nav.filter.propagation import Propagator
from trn_nav.filter.state import Estimate
from trn_nav.filter.world import nav_state, world_pose
from trn_nav.geometry import Pose
from trn_nav.geometry.rotations import about_z, exp, log
from trn_nav.records import SECOND, ImuSample

ALL = ("position", "height", "heading")
ANTENNA = Pose(np.eye(3), np.array([0.8, -0.3, 1.0]))
TILTED = exp(np.array([1.2, -0.7, 0.0]))
FAR = np.array([4e5, 5e6, 1600.0])


def start():
    sigmas = np.repeat([1e-3, 0.1, 15.0, 0.01, 0.1, 0.0], 3)
    sigmas[5], zero = 0.0, np.zeros(3)
    return Estimate(0, Pose(TILTED, zero), zero, zero, zero, zero, np.diag(sigmas**2), zero, 0.0)


def glide(angle, speed, rest, seed, with_velocity=False):
    """A body that never turns and weaves after `rest` seconds. Gives each state and its true error."""
    rng, R = np.random.default_rng(seed), about_z(angle) @ TILTED
    propagator = Propagator(ProcessModel(flat_world(9.8), 1e-5, 1e-4))
    estimate, biases = alignment.unplaced(start(), ALL), rng.normal(size=(2, 3)) * [[0.003], [0.05]]
    pace, sway = np.array([0.9, 0.5, 0.3]), np.array([2.0, -3.0, 0.5])
    for n in range(20 * (rest + 12)):
        t, stamp = max(n / 20 - rest, 0.0), n * SECOND // 20
        force = R.T @ (sway * pace**2 * np.sin(pace * t) + [0.0, 0.0, 9.8])
        read = biases + rng.normal(size=(2, 3)) * [[2e-4], [2e-3]] * np.sqrt(20)
        propagator.imu.add(ImuSample(stamp, "", "", Pose.identity(), read[0], force + read[1], 2e-4, 2e-3))
        if n % 5 or not n:
            continue
        estimate, cruise = propagator.propagate(estimate, stamp), np.array([0.0, speed, 0.0])
        p = FAR + cruise * n / 20 + sway * (pace * t - np.sin(pace * t))
        v = cruise + sway * pace * (1.0 - np.cos(pace * t))
        fix, noise = p + R @ ANTENNA.p + 0.03 * rng.normal(size=3), 0.03**2 * np.eye(3)
        estimate, record = alignment.fuse_position(estimate, ANTENNA, fix, noise, "fix", 1e-5)
        assert record.fused
        if with_velocity:
            read = v + 0.03 * rng.normal(size=3)
            estimate, record = alignment.fuse_velocity(estimate, ANTENNA, read, noise, "fix", 1e-5)
            assert record.fused
        state = nav_state(estimate, "")
        yield state, np.concatenate((p - state.pose.p, log(R @ state.pose.R.T), v - state.velocity))


@pytest.mark.parametrize(
    ("angle", "speed", "rest", "with_velocity"),
    [(np.pi, 0.0, 2, False), (-2.0, 20.0, 0, False), (1.5, 20.0, 0, True), (3.0, 0.0, 200, True)],
)
def test_any_heading_is_found_from_motion_and_the_covariance_holds_throughout(
    angle, speed, rest, with_velocity
):
    states, errors = zip(*glide(angle, speed, rest, 0, with_velocity), strict=True)
    errors, sigmas = np.abs(errors), np.sqrt([state.covariance.diagonal() for state in states])
    assert (sigmas[: 4 * rest, 5] > 1.5).all()
    assert errors[-1, 5] < 0.1 and sigmas[-1, 5] < 0.1 and errors[-1, :3].max() < 0.15
    assert (errors < 3.5 * sigmas)[:, [0, 1, 2, 5, 6, 7, 8]].mean(axis=0).min() > 0.95


def test_an_aid_that_gives_a_pose_moves_the_estimate_there_and_leaves_its_covariance_wide():
    estimate, R = alignment.unplaced(replace(start(), velocity=np.ones(3)), ALL), about_z(3.0) @ TILTED
    placed = alignment.with_place(alignment.with_attitude(estimate, ANTENNA, R), ANTENNA, FAR)
    pose = world_pose(placed, ANTENNA)[0]
    assert np.allclose(pose.R, R) and np.allclose(pose.p, FAR, rtol=0, atol=1e-6)
    assert np.allclose(placed.velocity, 1.0) and not placed.blocks
    for each in (estimate, placed):
        assert (nav_state(each, "").covariance.diagonal()[[0, 1, 2, 5]] > [1e5, 1e5, 1e5, 3.0]).all()
