"""The forms, the reset, and every Jacobian of relative navigation."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from filtering import difference, numeric_jacobian, random_estimate, random_pose
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from trn_nav.config.loading import config_from_flat
from trn_nav.filter.correction import correct
from trn_nav.filter.process import ProcessModel, flat_world
from trn_nav.filter.propagation import Propagator
from trn_nav.filter.reset import declare_keyframe, move_node
from trn_nav.filter.rotor_drag import DRAG
from trn_nav.filter.state import POSE, VELOCITY, Clone, Constants
from trn_nav.filter.world import nav_state
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import heading, skew
from trn_nav.records import ImuSample
from trn_nav.sensors import altimeter, drag
from trn_nav.sensors.odometry import model as odometry

FORMS = ("inertial", "body", "global")
MOUNT = random_pose(np.random.default_rng(7), 0.3)


@pytest.mark.parametrize("form", FORMS)
def test_a_correction_carries_the_errors_with_it(form):
    estimate = replace(random_estimate(1), form=form)
    error = np.random.default_rng(2).normal(size=estimate.size) * 0.2
    moved, jacobian = correct(estimate, error)
    steps = np.eye(estimate.size) * 1e-6
    ends = [[difference(correct(estimate, error + e)[0], moved) for e in side] for side in (steps, -steps)]
    assert_allclose(jacobian, (np.array(ends[0]) - ends[1]).T / 2e-6, atol=1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_linear_in_its_own_coordinates_and_no_others(form):
    estimate = replace(random_estimate(3), form=form)
    error = np.random.default_rng(4).normal(size=estimate.size) * 0.2
    coordinates = {
        "inertial": lambda e: np.r_[e.pose.p, e.velocity @ e.pose.R],
        "body": lambda e: np.r_[e.pose.inverse().p, e.velocity @ e.pose.R],
        "global": lambda e: np.r_[e.pose.p, e.velocity],
    }
    for name, held in coordinates.items():
        linear = held(estimate) + numeric_jacobian(held, estimate) @ error
        miss = np.abs(held(correct(estimate, error)[0]) - linear).max()
        assert miss < 1e-7 if name == form else miss > 1e-2


def test_the_reset_is_the_papers_in_the_body_forms_coordinates():
    """Section 7.3: the node's place in the body becomes N_p p, with that Jacobian and one for attitude."""
    before = replace(random_estimate(5), form="body")
    after, reset = move_node(before, heading(before.pose.R))
    p, up = before.pose.inverse().p, before.pose.R[2]
    N_p = np.outer(up, up)
    assert_allclose(after.pose.inverse().p, N_p @ p, atol=1e-12)

    def to_body_form(e):
        R = e.pose.R
        return np.block([[-R.T, -R.T @ skew(e.pose.p)], [np.zeros((3, 3)), -R.T]])

    N = to_body_form(after) @ reset[POSE, POSE] @ np.linalg.inv(to_body_form(before))
    N_theta = np.eye(3) - N_p
    assert_allclose(N[3:, 3:], N_theta, atol=1e-12)
    assert_allclose(N[:3], np.hstack((N_p, (N_p @ skew(p) - skew(N_p @ p)) @ N_theta)), atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("roll_pitch", [(20, 10), (0, 90), (35, -90), (0, 89.9999), (180, 0), (0, 180)])
def test_a_reset_changes_nothing_in_the_world_at_any_attitude(form, roll_pitch):
    R = Rotation.from_euler("xyz", (*roll_pitch, 70), degrees=True).as_matrix()
    before = replace(random_estimate(6), pose=Pose(R, np.array([3.0, -2.0, 5.0])), form=form)
    after, _ = declare_keyframe(before)
    old, new = nav_state(before, ""), nav_state(after, "")
    assert_allclose(np.r_[new.pose.minus(old.pose), new.velocity - old.velocity], 0.0, atol=1e-12)
    assert_allclose(new.covariance, old.covariance, atol=1e-12)
    left = np.r_[np.abs(after.pose.p[:2]), after.covariance.diagonal()[[0, 1, 5]]]
    assert left.min() > 1e-4 if form == "global" else left.max() < 1e-12


def test_the_odometrys_jacobians():
    estimate, rng = random_estimate(8), np.random.default_rng(9)
    estimate = estimate.with_constant(odometry.SCALE, 1.07, 0.01)
    clone = Clone(random_pose(rng), random_pose(rng))
    estimate = estimate.with_block(odometry.CLONE, clone, np.zeros((6, estimate.size)))
    reported = odometry.predict(estimate, clone, MOUNT)[0]
    models = [
        lambda e: odometry.predict(e, e.clone(odometry.CLONE), MOUNT),
        lambda e: odometry.advance(e, e.clone(odometry.CLONE), MOUNT, clone.note @ MOUNT, np.zeros(6)),
        lambda e: odometry.advance(e, e.clone(odometry.CLONE), MOUNT, reported, np.array([0, 0, 1, 1, 1, 0])),
    ]
    for model in models:
        assert_allclose(model(estimate)[1], numeric_jacobian(lambda e, m=model: m(e)[0], estimate), atol=1e-7)


@pytest.mark.parametrize("cone", [0.0, 0.4, 6.2])
def test_the_altimeters_jacobian(cone):
    estimate, record = random_estimate(10), altimeter.Altitude(0, "", 3.0, cone, 0.0)
    sight = partial(altimeter.footprint, record, MOUNT, config_from_flat({}))
    numeric = numeric_jacobian(lambda e: sight(e).points[0, 2], estimate)
    assert_allclose(sight(estimate).jacobian[:, 2], numeric, atol=1e-7)


def test_the_drags_jacobian():
    estimate, record = (
        with_drag(None),
        drag.LateralForce(0, "", np.ones(2), 1, 1),
    )
    numeric = numeric_jacobian(lambda e: -drag.measure(record, 0.1, e).residual, estimate)
    assert_allclose(drag.measure(record, 0.1, estimate).jacobian, numeric, atol=1e-7)


def flown(estimate, sideways=0.0):
    """After 33 ms of a turning IMU whose accelerometer has a noise density of 0.05."""
    propagator = Propagator(ProcessModel(flat_world(9.8), 0.0, 0.0))
    for k in range(5):
        rate, force = np.array([0.5, -0.2 * k, 0.9]), np.array([sideways + k, -sideways, 9.0])
        propagator.imu.add(ImuSample(10**9 + k * 10**7, "", "", MOUNT, rate, force, 0.0, 0.05))
    return propagator.propagate(estimate, 10**9 + 33 * 10**6)


def with_drag(gusts):
    estimate, block = random_estimate(12), Constants(np.array([0.3, 1.0, -0.7, 0.2]))
    return estimate.with_block(DRAG, block, np.zeros((4, estimate.size)), 0.01 * np.eye(4)).noted(DRAG, gusts)


@pytest.mark.parametrize("gusts", [1e-6, 0.05])
def test_drag_propagates_the_covariance_by_its_jacobian_and_the_right_noise(gusts):
    estimate = with_drag(gusts)
    F, noise = (
        numeric_jacobian(flown, estimate),
        flown(replace(estimate, covariance=0.0 * estimate.covariance)),
    )
    expected = F @ estimate.covariance @ F.T + noise.covariance
    assert_allclose(flown(estimate).covariance, expected, atol=1e-9)
    R, across = noise.pose.R, 1 / (1 / gusts**2 + 1 / 0.05**2)
    densities = (R.T @ noise.covariance[VELOCITY, VELOCITY] @ R).diagonal() / 0.033
    assert_allclose(densities, [across, across, 0.05**2], rtol=0.02, atol=3e-6)


def test_the_accelerometers_x_and_y_are_no_input_while_the_drag_model_is_trusted():
    def effect(estimate):
        return np.linalg.norm(flown(estimate, 5.0).velocity - flown(estimate).velocity)

    plain = effect(with_drag(None))
    assert plain > 0.2
    assert effect(with_drag(1e-6)) < 1e-9
    assert effect(with_drag(0.05)) == pytest.approx(plain / 2, rel=0.02)
