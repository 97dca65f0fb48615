import numpy as np
import pytest
from filtering import central_differences, random_pose
from hypothesis import example, given
from hypothesis import strategies as st
from transforms3d import axangles, quaternions

from trn_nav.geometry import rotations
from trn_nav.geometry.pose import Pose, between

vectors = st.tuples(*[st.floats(-1.8, 1.8)] * 3).map(np.array)


@given(vectors)
@example(np.array([np.pi - 1e-9, 0, 0]))
@example(np.array([0, 1e-10, 0.0]))
def test_rotations_agree_with_transforms3d(vector):
    angle = np.linalg.norm(vector)
    R = rotations.exp(vector)
    assert pytest.approx(axangles.axangle2mat(vector, angle) if angle > 1e-100 else np.eye(3), abs=1e-12) == R
    xyzw = rotations.to_quaternion(R)
    assert abs(np.roll(xyzw, 1) @ quaternions.mat2quat(R)) == pytest.approx(1, abs=1e-12)
    assert rotations.from_quaternion(3 * xyzw) == pytest.approx(
        quaternions.quat2mat(np.roll(xyzw, 1)), abs=1e-12
    )
    assert rotations.log(R) == pytest.approx(vector, abs=1e-9)


def test_quaternions_agree_with_tf_transformations():
    tf = pytest.importorskip(
        "tf_transformations", reason="it has no wheel, and comes with a ROS installation"
    )
    for seed in range(20):
        pose = random_pose(np.random.default_rng(seed))
        assert tf.quaternion_matrix(pose.to_vector()[3:])[:3, :3] == pytest.approx(pose.R, abs=1e-12)


@given(vectors)
def test_left_jacobian(vector):
    numeric = central_differences(
        lambda d: rotations.log(rotations.exp(vector + d) @ rotations.exp(-vector)), 3
    )
    assert rotations.left_jacobian(vector) == pytest.approx(numeric, abs=1e-7)


@pytest.mark.parametrize("pitch", [0.0, 1.0, np.pi / 2, 2.5])
def test_heading_is_the_turn_about_the_vertical_at_any_pitch(pitch):
    tilt = rotations.exp(np.array([0.0, pitch, 0.0]))
    assert rotations.heading(rotations.about_z(0.7) @ tilt) == pytest.approx(0.7)


@pytest.mark.parametrize("up", [(0, 0, 1), (0, 0, -1), (1, 0, 0), (0.3, -2, -0.5)])
def test_levelling_takes_any_direction_up(up):
    up = np.array(up, float)
    assert rotations.levelling(up) @ up == pytest.approx([0, 0, np.linalg.norm(up)])


def test_between_and_its_jacobians():
    rng = np.random.default_rng(0)
    a, b = random_pose(rng), random_pose(rng)
    relative, by_a, by_b = between(a, b)
    assert (a @ relative).minus(b) == pytest.approx(np.zeros(6), abs=1e-12)
    assert by_a == pytest.approx(central_differences(lambda e: between(a.plus(e), b)[0], 6), abs=1e-7)
    assert by_b == pytest.approx(central_differences(lambda e: between(a, b.plus(e))[0], 6), abs=1e-7)


def test_a_pose_stays_orthonormal_in_a_loop_through_its_inverse():
    pose = Pose.from_vector([1, 2, 3, 0.1, 0.2, 0.3, 0.9])
    for _ in range(200):
        pose = (pose @ pose.inverse() @ pose).plus(np.full(6, 0.01))
    assert pytest.approx(np.eye(3), abs=1e-14) == pose.R @ pose.R.T
