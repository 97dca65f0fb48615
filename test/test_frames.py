"""Each frame's pose comes with the covariance of its own error: odom, the map, the keyframe, the planet."""

from dataclasses import replace

import numpy as np
import pytest
from filtering import numeric_jacobian, random_estimate, random_pose
from test_relative_flights import Flown, light

from trn_nav.backend.stage import PoseGraphStage
from trn_nav.campaign.plan import with_drawn_start
from trn_nav.config.loading import load_config
from trn_nav.config.schema import Config
from trn_nav.filter.alignment import unplaced, with_attitude, with_place
from trn_nav.filter.correction import correct
from trn_nav.filter.relative import KEYFRAME, START, relative_pose
from trn_nav.filter.reset import declare_keyframe
from trn_nav.filter.state import ORIGIN, POSITION, Clone
from trn_nav.filter.update import Measurement, update
from trn_nav.filter.world import keep_odom_smooth, nav_state, world_pose
from trn_nav.geometry.geodesy import Site
from trn_nav.geometry.pose import Pose, lever_jacobian, rotate_errors
from trn_nav.geometry.rotations import about_z, exp, heading
from trn_nav.outputs.frames import FIX, IN_MAP, RELATIVE, OtherFrames
from trn_nav.outputs.odometry import in_odom, smooth_odometry
from trn_nav.records import SECOND, AbsoluteFix, Keyframe, NavState, RelativePose
from trn_nav.simulation.flaws import ORDINARY
from trn_nav.simulation.multirotor import GRADE
from trn_nav.tally import Tally

LEVEL = [0, 1, 2, 5]  # position and heading
MAP = Pose(about_z(2.8), np.array([5e5, 5e6, 40.0]))  # T_map_world, as far out as in UTM


def nees(truth, odometry, axes=LEVEL):
    """For each degree of freedom."""
    error = truth.minus(Pose.from_vector(odometry.pose))[axes]
    return error @ np.linalg.solve(odometry.covariances[0][np.ix_(axes, axes)], error) / len(axes)


def level(pose):
    return Pose(about_z(heading(pose.R)), pose.p)


def state_at(pose, covariance, relative=None):
    return NavState(0, "body", pose, *np.zeros((4, 3)), covariance, np.eye(3), relative=relative)


@pytest.mark.parametrize("tilt", [(0.3, -0.2, 0), (0, np.pi / 2, 0), (np.pi, 0, 0)], ids=str)
def test_the_relative_covariance_follows_the_poses_jacobian_at_any_attitude(tilt):
    estimate = replace(random_estimate(3), body=random_pose(np.random.default_rng(1)))
    keyframe = Clone(Pose(about_z(1.0) @ exp(np.array(tilt, float)), np.array([1.0, -2.0, 3.0])), 7)
    estimate = replace(estimate, blocks={KEYFRAME: keyframe, "constants": estimate.blocks["constants"]})
    found, J = relative_pose(estimate), numeric_jacobian(lambda e: relative_pose(e).pose, estimate)
    np.testing.assert_allclose(found.covariance, J @ estimate.covariance @ J.T, atol=1e-8)
    assert found.keyframe == 7


@pytest.mark.parametrize("form", ["inertial", "body", "global"])
def test_at_a_keyframe_only_the_tilt_is_left(form):
    estimate, keyframe = declare_keyframe(replace(random_estimate(2), form=form))
    found = relative_pose(estimate)
    np.testing.assert_allclose((level(keyframe.pose) @ found.pose).minus(keyframe.pose), 0.0, atol=1e-12)
    np.testing.assert_allclose(found.covariance[:3], 0.0, atol=1e-15)
    assert found.covariance[3, 3] > 1e-4


def relative_scores(flight, outputs):
    """The NEES and the position's sigmas of each state that is not itself at a keyframe."""
    states, keyframes = (
        [each for each in outputs if isinstance(each, kind)] for kind in (NavState, Keyframe)
    )

    def true(records):
        motion = flight.motion(np.array([each.stamp for each in records]))
        return [Pose(R, p) for R, p in zip(motion.attitude, motion.position, strict=True)]

    nodes, frames = true(keyframes), OtherFrames(Config())
    for state, truth in zip(states, true(states), strict=True):
        ((_, view),) = frames.views(state, [RELATIVE])
        index = int(view.frame.removeprefix("keyframe_"))
        if state.stamp > keyframes[index].stamp:
            score = nees(level(nodes[index]).inverse() @ truth, view, list(range(6)))
            yield score, *np.sqrt(view.covariances[0].diagonal()[:3])


def test_the_relative_error_is_bounded_and_consistent_however_uncertain_the_world():
    config, rows = load_config("multirotor", ["initial.position_sigma=50"]), []
    for seed in range(4):
        flown = Flown(light(seed, GRADE, 5.0, flaws=ORDINARY), with_drawn_start(config, seed))
        rows += relative_scores(flown.flight, flown.outputs)
        assert flown.sigmas[-1, 0] > 49.0
    assert 0.6 < np.mean(rows, axis=0)[0] < 1.5 and np.max(rows, axis=0)[1:].max() < 0.1


def fixed(estimate, truth, rng):
    """After a fix of position and heading."""
    pose, jacobian = world_pose(estimate, estimate.body)
    sigmas = np.array([0.1, 0.1, 0.1, 0.002])
    miss = truth.minus(pose)[LEVEL] + sigmas * rng.normal(size=4)
    after, _ = update(estimate, Measurement(miss, jacobian[LEVEL], np.diag(sigmas**2)), "fix", 0.0)
    return keep_odom_smooth(estimate, after)


def test_odom_keeps_the_errors_that_fixes_take_from_the_world():
    """Three legs of 100 m, each with its drift and a fix at its end."""
    rng, start, scores = np.random.default_rng(0), random_estimate(4), []
    drift, leg = np.array([2.0, 1.0, 0.02]), np.array([100.0, 0.0, 0.0])
    start = replace(start, covariance=0.01 * start.covariance)
    for _ in range(100):
        estimate, real = start, correct(start, rng.multivariate_normal(np.zeros(26), start.covariance))[0]
        for _ in range(3):
            estimate, real = (replace(e, pose=Pose(e.pose.R, e.pose.p + leg)) for e in (estimate, real))
            # The drift is a shift and a turn of all that follows, about the body.
            arm = world_pose(estimate, estimate.body)[0].p[:2] - estimate.origin[:2]
            root = np.array([[1.0, 0.0, arm[1]], [0.0, 1.0, -arm[0]], [0.0, 0.0, 1.0]]) * drift
            estimate = estimate.inflated(ORIGIN, root @ root.T)
            place, step = world_pose(real, real.body)[0].p[:2], drift * rng.normal(size=3)
            swung = about_z(step[2])[:2, :2] @ (real.origin[:2] - place) + place + step[:2]
            real = replace(real, origin=np.array([*swung, real.origin[2] + step[2]]))
            before = smooth_odometry(in_odom(nav_state(estimate, "")), "odom").covariances[0]
            estimate = fixed(estimate, truth := world_pose(real, real.body)[0], rng)
        state = nav_state(estimate, "")
        smooth = smooth_odometry(in_odom(state), "odom")
        np.testing.assert_allclose(
            smooth.covariances[0].diagonal()[LEVEL], before.diagonal()[LEVEL], rtol=0.01
        )
        scores.append(nees(truth, smooth))
    assert np.mean(scores) == pytest.approx(1.0, abs=0.25)
    assert smooth.covariances[0, 0, 0] > 100 * state.covariance[0, 0]


def test_placing_an_unknown_world_leaves_odom_with_the_drift_since_the_start():
    start = unplaced(random_estimate(5), ("position", "height", "heading")).noted(START, True)
    start = declare_keyframe(start)[0]
    estimate = declare_keyframe(start.inflated(POSITION, np.diag([4.0, 1.0, 0.25])))[0]
    truth = MAP @ world_pose(estimate, estimate.body)[0]
    placed = with_place(with_attitude(estimate, estimate.body, truth.R), estimate.body, truth.p)
    placed = keep_odom_smooth(estimate, fixed(placed, truth, np.random.default_rng(0)))
    assert nav_state(estimate, "").covariance[0, 0] > 1e7 and nav_state(placed, "").covariance[0, 0] < 0.02
    for each in (estimate, placed):
        covariance = smooth_odometry(in_odom(nav_state(each, "")), "odom").covariances[0]
        assert covariance[2, 2] == pytest.approx(0.25, rel=0.01) and covariance[5, 5] < 1e-6
        assert covariance[:2, :2].trace() == pytest.approx(5.0, rel=0.01)


def corrected_drive(seed, fixes):
    """30 keyframes 10 m apart, of which the last two have not settled. The truth, and the view in the map."""
    rng, stage, frames = np.random.default_rng(seed), PoseGraphStage(Config(), Tally()), OtherFrames(Config())
    sigmas, step = np.array([0.3, 0.3, 0.1, 1e-4, 1e-4, 0.005]), Pose(np.eye(3), np.array([10.0, 0.0, 0.0]))
    pose, truth, covariance, noise = Pose.identity(), MAP, 1e-8 * np.eye(6), np.diag(sigmas**2)
    for n in range(30):
        if n:
            edge, turn = step.plus(sigmas * rng.normal(size=6)), rotate_errors(pose.R)
            lever = lever_jacobian(pose.R @ edge.p)
            covariance = lever @ covariance @ lever.T + turn @ noise @ turn.T
            pose, truth = pose @ edge, truth @ step
        records = [keyframe := Keyframe(n * SECOND, n, pose, covariance, edge if n else pose, noise)]
        if n in fixes:
            place = Pose(np.eye(3), truth.p + 0.5 * rng.normal(size=3))
            records.append(AbsoluteFix(n * SECOND, place, np.diag([4.0] * 3 + [0.0] * 3)))
        for record in records if n < 28 else ():
            for correction in stage.process(record):
                frames.correct(correction, keyframe)
    whole = np.eye(9)
    whole[:6, :6] = covariance
    state = state_at(pose, whole, RelativePose(29, Pose.identity(), np.zeros((6, 6))))
    return truth, dict(frames.views(state))[IN_MAP]


@pytest.mark.parametrize("fixes", [range(0, 28, 3), range(8)], ids=["to the end", "at the start"])
def test_the_pose_graphs_correction_comes_with_its_covariance(fixes):
    runs = [corrected_drive(seed, fixes) for seed in range(20)]
    score = np.mean([nees(truth, view) for truth, view in runs])
    assert 0.5 < score < 1.5


def test_one_fix_gives_the_map_a_place_and_no_heading():
    truth, view = corrected_drive(0, [27])
    assert view.covariances[0, 5, 5] > 3.0 and nees(truth, view) < 5.0


def test_with_no_correction_the_map_is_the_world_and_nothing_unwanted_is_made():
    state, frames = nav_state(declare_keyframe(random_estimate(1))[0], "body"), OtherFrames(Config())
    views = dict(frames.views(state))
    assert views.keys() == {IN_MAP, RELATIVE} and not list(frames.views(state, [FIX]))
    np.testing.assert_allclose(views[IN_MAP].pose, state.pose.to_vector())
    np.testing.assert_allclose(views[IN_MAP].covariances[0], state.covariance[:6, :6])


def test_a_fixs_covariance_is_in_the_axes_of_its_own_place():
    """A quarter of the way round the Moon, the origin's east is up."""
    frames = OtherFrames(Config())
    frames.site, radius = Site(0.0, 0.0, 0.0, "moon"), 1_737_400.0
    pose = Pose(np.eye(3), np.array([radius + 7.0, 0.0, -radius]))
    fix = dict(frames.views(state_at(pose, np.diag(np.arange(1.0, 10.0)))))[FIX]
    np.testing.assert_allclose(fix.place, [0.0, 90.0, 7.0], atol=1e-8)
    np.testing.assert_allclose(fix.covariance, np.diag([3.0, 2.0, 1.0]), atol=1e-9)
    unknown = dict(frames.views(state_at(pose, np.full((9, 9), np.nan))))[FIX]
    assert (fix.covariance_type, unknown.covariance_type) == (3, 0) and np.isfinite(unknown.covariance).all()
