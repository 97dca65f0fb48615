"""Every Jacobian of the core against finite differences, with a lever arm and a rotated mount."""

from dataclasses import replace

import numpy as np
import pytest
from filtering import central_differences, difference, numeric_jacobian, random_estimate, random_pose

from trn_nav.filter import clock, reset, world
from trn_nav.filter.correction import correct
from trn_nav.filter.imu_buffer import ImuBuffer
from trn_nav.filter.process import PLANETS, GravityField, ProcessModel, flat_world, rotating_planet
from trn_nav.filter.propagation import Propagator
from trn_nav.filter.state import FIXED_SIZE, Clone, Constants, Estimate, Extrinsic
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import exp, heading
from trn_nav.records import ImuSample, Registration
from trn_nav.sensors.landmarks import measurement as landmarks
from trn_nav.sensors.lidar import scan_pose

MOUNT = random_pose(np.random.default_rng(1))
WORLDS = {
    "flat": flat_world(9.81),
    "mars": rotating_planet(PLANETS["mars"], 0.5),
    "small and fast": GravityField(
        np.array([0.1, 0.2, -1.0]), np.array([30.0, -20, -300]), np.array([0.01, 0.02, 0.03]), 2e5, 9e3
    ),
}


def with_clone(estimate, name, note=None):
    return replace(
        estimate, blocks={name: Clone(estimate.blocks["past"].pose, note), "c": estimate.blocks["constants"]}
    )


@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize("name", WORLDS)
def test_transition(name, averaged):
    rng, estimate = np.random.default_rng(2), random_estimate(2)
    propagator = Propagator(ProcessModel(WORLDS[name], 0.0, 0.0))
    for step in range(-1, 25):
        readings = rng.normal(size=3), rng.normal(size=3) * 5
        stamp = estimate.stamp + step * 5_000_000 + 1234
        propagator.imu.add(ImuSample(stamp, "imu", "body", Pose.identity(), *readings, 0.0, 0.0, averaged))
    end = estimate.stamp + 100_000_000
    numeric = numeric_jacobian(lambda e: propagator.propagate(e, end), estimate, 1e-5)
    # The field's own gradient is taken at the start of each step, which shows only in so violent a world.
    tolerance = 2e-4 if name == "small and fast" else 1e-6
    assert propagator.transition(estimate, end)[1] == pytest.approx(
        numeric[:FIXED_SIZE, :FIXED_SIZE], abs=tolerance
    )


def test_the_attitude_reset():
    estimate = random_estimate(3)
    error = np.random.default_rng(3).normal(size=estimate.size) * 0.3
    numeric = central_differences(lambda more: correct(estimate, error + more)[0], estimate.size)
    assert correct(estimate, error)[1] == pytest.approx(numeric, abs=1e-7)


@pytest.mark.parametrize("tilt", [(0.3, -0.4, 0), (0, np.pi / 2, 0), (np.pi, 0, 0)])
def test_the_keyframe_reset(tilt):
    estimate = random_estimate(4)
    estimate = replace(
        estimate, pose=Pose(exp(np.array([0, 0, 0.8])) @ exp(np.array(tilt, float)), estimate.pose.p)
    )
    angle = heading(estimate.pose.R)
    moved, jacobian = reset.move_node(estimate, angle)
    numeric = numeric_jacobian(
        lambda e: reset.move_node(e, angle + heading(e.pose.R @ estimate.pose.R.T))[0], estimate
    )
    assert jacobian == pytest.approx(numeric, abs=1e-7)
    assert moved.pose.p[:2] == pytest.approx([0, 0], abs=1e-12)
    assert moved.covariance[[0, 1, 5]] == pytest.approx(np.zeros((3, estimate.size)), abs=1e-15)
    before, after = (world.nav_state(e, "body") for e in (estimate, moved))
    assert difference(after.pose, before.pose) == pytest.approx(np.zeros(6), abs=1e-12)
    assert after.covariance == pytest.approx(before.covariance, abs=1e-12)


def anchored():
    note = scan_pose.AnchorNote(1, random_pose(np.random.default_rng(5)), 0)
    return with_clone(random_estimate(5), scan_pose.ANCHOR, note)


PLACES, OFFSETS = np.random.default_rng(6).normal(size=(4, 3)) * 5, np.array([-0.05, -0.01, 0.02, 0.04])


def flat(pair):
    return pair[0].ravel(), pair[1]


@pytest.mark.parametrize(
    ("estimate", "model"),
    [
        (random_estimate(6), lambda e: e.mounted(MOUNT)),
        (random_estimate(6), lambda e: world.world_pose(e, MOUNT)),
        (random_estimate(6), lambda e: world.world_velocity(e, MOUNT.p)),
        (replace(with_clone(random_estimate(6), reset.KEYFRAME, 0), body=MOUNT), reset.edge),
        (anchored(), lambda e: scan_pose.predict(e, e.clone(scan_pose.ANCHOR), MOUNT)[:2]),
        (random_estimate(6), lambda e: flat(landmarks.positions(e, MOUNT, PLACES, OFFSETS))),
    ],
    ids=["mounted", "world pose", "world velocity", "edge", "scan pose", "landmarks"],
)
def test_models(estimate, model):
    assert model(estimate)[1] == pytest.approx(numeric_jacobian(lambda e: model(e)[0], estimate), abs=1e-6)


@pytest.mark.parametrize("size", [0.0, 0.1])
@pytest.mark.parametrize("model", [Estimate.mounted, world.world_pose, world.sensor_velocity])
def test_an_extrinsics_own_error(model, size):
    blocks = {"mounts.x": Constants(np.random.default_rng(8).normal(size=6) * size)}
    estimate = replace(random_estimate(8), blocks=blocks, covariance=np.eye(24))
    mount = Extrinsic(MOUNT.R, MOUNT.p, MOUNT, "mounts.x")
    numeric = numeric_jacobian(lambda e: model(e, mount)[0], estimate)
    assert np.abs(numeric[:, 18:]).max(axis=0).min() > 0.01
    assert model(estimate, mount)[1] == pytest.approx(numeric, abs=1e-6)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_carry_to_the_lidars_clock(sign):
    """With no offset left to bridge, the covariance goes through the Jacobian of the carried estimate."""
    estimate, imu = random_estimate(9), ImuBuffer()
    root = np.random.default_rng(9).normal(size=(19, 19)) * 0.001
    blocks = {clock.OFFSET: Constants(np.array([0.02]))}
    estimate = replace(estimate, blocks=blocks, covariance=root @ root.T)
    for step in range(-20, 20):
        stamp, readings = estimate.stamp + step * 5_000_000, (estimate.gyro, np.array([3.0, -4.0, 5.0]))
        imu.add(ImuSample(stamp, "imu", "body", Pose.identity(), *readings, 0.0, 0.0, False))

    def carry(e):
        return clock.carried(e, imu, 9.81, 20_000_000, sign)

    jacobian = numeric_jacobian(carry, estimate)
    assert np.abs(jacobian[:9, -1]).min() > 0.01
    assert carry(estimate).covariance == pytest.approx(jacobian @ estimate.covariance @ jacobian.T, abs=1e-10)


def test_the_anchors_blend():
    estimate, nothing = anchored(), np.zeros((6, 6))
    pose, _, _ = scan_pose.predict(estimate, estimate.clone(scan_pose.ANCHOR), MOUNT)
    share = np.random.default_rng(7).uniform(size=(6, 6))
    scan = Registration(0, "lidar", 1, pose, nothing, True, pose, share, nothing, False)

    def blend(e):
        return scan_pose.blend(e, e.clone(scan_pose.ANCHOR), MOUNT, scan)

    assert blend(estimate)[1] == pytest.approx(numeric_jacobian(lambda e: blend(e)[0], estimate), abs=1e-6)
