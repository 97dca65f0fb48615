"""The 2D laser's parts: decoding, levelling, matching, the measurement model and the loop check."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from filtering import numeric_jacobian, random_estimate
from hypothesis import given
from hypothesis import strategies as st
from laser_hall import Laser
from laser_rides import LASER, corridor_ride, hall_ride, true_pose

from trn_nav.backend.places import Submap
from trn_nav.backend.planar import verify
from trn_nav.config.schema import Config
from trn_nav.estimators.planar import motion as planar_motion
from trn_nav.estimators.planar.navigator import PlanarNavigator
from trn_nav.filter.anchor import AnchorNote
from trn_nav.filter.state import Clone, Extrinsic
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import exp
from trn_nav.records import SECOND, NavState
from trn_nav.sensors.laser import model as laser
from trn_nav.sensors.laser.matcher import Walls, downsample, fit_lines
from trn_nav.sensors.laser.model import LaserMatch, lift, place_of
from trn_nav.sensors.laser.scans import PoseTrack, UnusableScan, laser_scan, sweep_of
from trn_nav.simulation.motion import Trajectory
from trn_nav.tally import Tally


def message(ranges, sec=5, **changes):
    header = SimpleNamespace(stamp=SimpleNamespace(sec=sec, nanosec=0), frame_id="/laser")
    fields = {
        "angle_min": -1.0,
        "angle_increment": 0.02,
        "time_increment": 0.001,
        "range_min": 0.2,
        "range_max": 30.0,
    }
    return SimpleNamespace(header=header, ranges=ranges, **fields | changes)


def test_only_true_returns_become_points_each_at_its_own_time():
    ranges = [np.inf, -np.inf, np.nan, 0.0, 0.19, 30.0, -1.0] + [2.0] * 14
    sweep = sweep_of(laser_scan(message(ranges)), 0.1)
    angles = -1.0 + 0.02 * np.arange(7, 21)
    assert (sweep.stamp, sweep.end, sweep.frame) == (5_010_000_000, 5_020_000_000, "laser")
    np.testing.assert_allclose(sweep.points.T, [2 * np.cos(angles), 2 * np.sin(angles), 0 * angles])
    np.testing.assert_allclose(sweep.offsets, np.arange(-3, 11) * 0.001)


@pytest.mark.parametrize(
    ("msg", "reason"),
    [
        (message([]), "too few"),
        (message([np.inf] * 50), "too few"),
        (message([2.0] * 50, angle_increment=0.0), "angles"),
        (message([2.0] * 50, angle_increment=1.0), "angles"),
        (message([2.0] * 50, angle_min=np.nan), "angles"),
        (message([2.0] * 30_000, angle_increment=1e-4), "more than"),
    ],
)
def test_an_unusable_scan_says_why(msg, reason):
    with pytest.raises(UnusableScan, match=reason):
        sweep_of(laser_scan(msg), 0.1)


odd = st.floats(width=32)
scans = st.builds(
    message,
    st.lists(odd | st.floats(1.0, 1.25), min_size=30, max_size=60),
    sec=st.integers(0, 30),
    angle_increment=st.just(0.02) | st.just(-0.02) | odd,
    time_increment=st.just(0.001) | odd,
    range_min=st.just(0.0) | odd,
    range_max=odd,
)


@given(st.lists(scans, max_size=6))
def test_any_scans_give_finite_states_and_are_all_counted(messages):
    tally = Tally()
    navigator = PlanarNavigator(Config(), tally)
    outputs = [output for msg in messages for output in navigator.process(laser_scan(msg))]
    states = [state for state in outputs if isinstance(state, NavState)]
    assert all(
        np.isfinite(state.pose.to_vector()).all() and np.isfinite(state.covariance).all() for state in states
    )
    counts = tally.counts["laser"]
    assert counts["fused"] + counts["rejected"] + counts["dropped"] == counts["read"] == len(messages)


def test_a_tilted_moving_sweep_is_laid_flat_without_its_floor_and_ceiling():
    def sketch(t):
        return [2.0 * t, 0.0 * t, 1.5 + 0.0 * t, 0.1 + 0.5 * t, 0.3 + 0.0 * t, 2.0 * t]

    ride, track = replace(corridor_ride(0.1), trajectory=Trajectory(sketch, 1.0)), PoseTrack()
    for stamp in ride.ticks(50.0).tolist():
        track.add(stamp, true_pose(ride, stamp))
    ((_, scan),) = replace(LASER, field=360.0, range_noise=0.0).records(ride, np.random.default_rng(0))
    level = track.level(sweep_of(scan, 0.1), LASER.mount)
    off_wall = np.abs(np.abs(level.pose.apply(np.insert(level.points, 2, 0.0, axis=1))[:, 1]) - 4.0)
    assert (off_wall > 0.1).sum() > 50
    assert off_wall[level.upright].max() < 0.002
    assert level.upright.sum() > 0.8 * (off_wall < 0.002).sum()


def view(ride, place, rng):
    """The thinned points of a still, level laser."""
    still = Trajectory(lambda t: [value + 0.0 * t for value in (*place[:2], 1.0, 0, 0, place[2])], 0.2)
    ((_, scan),) = Laser(Pose.identity()).records(replace(ride, trajectory=still, duration=0.1), rng)
    return downsample(sweep_of(scan, 0.1).points[:, :2].copy())


@pytest.mark.parametrize(
    ("ride", "rank"), [(hall_ride(1, 1.0), 3), (corridor_ride(1.0), 2)], ids=["hall", "corridor"]
)
def test_the_information_fits_the_errors_and_is_nil_along_a_corridor(ride, rank):
    rng, squares = np.random.default_rng(0), []
    for _ in range(40):
        here, step = np.array([7.5, 0.0, rng.uniform(-3, 3)]), rng.normal(size=3) * 0.1
        walls, scan = (
            fit_lines(view(ride, place, rng)) for place in (here, place_of(lift(here) @ lift(step)))
        )
        guess = step + rng.normal(size=3) * (0.08, 0.08, 0.02)
        fit = Walls(walls).match(scan, guess)
        assert fit.rank == np.linalg.matrix_rank(fit.information) == rank
        if rank == 2:
            along = np.array([np.cos(here[2]), -np.sin(here[2]), 0.0])
            assert abs(along @ (fit.place - guess)) < 0.003
        squares.append((fit.place - step) @ fit.information @ (fit.place - step) / rank)
    assert 0.25 < np.mean(squares) < 1.5  # real walls are rougher than these, so it is set on the safe side


@pytest.mark.parametrize("seed", range(3))
def test_the_models_jacobians(seed):
    rng, estimate = np.random.default_rng(seed), random_estimate(seed)
    body = Pose(exp(rng.normal(size=3)), rng.normal(size=3))
    level = Pose(estimate.pose.R.T @ exp(np.array([0.2, -0.1, 1.0])), rng.normal(size=3))
    note = AnchorNote(0, lift(rng.normal(size=3)), 0)
    anchor = Clone(Pose(exp(np.array([0.1, 0.2, -2.0])), rng.normal(size=3)), note)
    estimate = replace(
        estimate, body=body, blocks={laser.ANCHOR: anchor, "constants": estimate.blocks["constants"]}
    )
    estimate = estimate.with_constants("mount", np.ones(6))
    level = Extrinsic(level.R, level.p, level, "mount")
    pose, jacobian = laser.predict(estimate, level)
    np.testing.assert_allclose(
        jacobian, numeric_jacobian(lambda e: laser.predict(e, level)[0], estimate), atol=1e-6
    )
    assert not jacobian[2:5].round(12).any()

    # What the stage is told: where the laser is in the map, and how its level frame moves there.
    extrinsic = Pose(exp(rng.normal(size=3)), rng.normal(size=3))
    extrinsic = Extrinsic(extrinsic.R, extrinsic.p, extrinsic, "mount")
    map_from_node, jacobian = laser.locate(estimate, 0, extrinsic)
    in_map = Pose(np.eye(3), (map_from_node @ estimate.pose @ extrinsic).p)
    flat = (map_from_node @ estimate.pose).inverse() @ in_map
    flat = Extrinsic(flat.R, flat.p, flat, "mount")
    np.testing.assert_allclose(place_of(laser.predict(estimate, flat)[0]), place_of(in_map), atol=1e-9)
    numeric = numeric_jacobian(lambda e: laser.predict(e, flat)[0], estimate)
    np.testing.assert_allclose(jacobian, numeric, atol=1e-6)
    assert laser.locate(estimate, 1, extrinsic) is None

    match = LaserMatch(0, "laser", 0, level, pose, inserted=True, share=rng.normal(size=(3, 3)))
    numeric = numeric_jacobian(lambda e: laser.blend(e, match)[0], estimate)
    np.testing.assert_allclose(laser.blend(estimate, match)[1], numeric, atol=1e-6)


@pytest.mark.parametrize(
    "move",
    [
        lambda e: planar_motion.coast(e, SECOND // 4, 0.0),
        lambda e: planar_motion.roll(e, SECOND // 4, np.array([0.3, 0.1, 0.2]), 0.05),
    ],
    ids=["coast", "roll"],
)
def test_planar_motion_carries_the_covariance_as_it_does_errors(move):
    used, root = planar_motion.PLACE + planar_motion.TWIST, np.random.default_rng(0).normal(size=(6, 6))
    certain = replace(
        planar_motion.first_estimate(Config(), 0),
        pose=lift(np.array([1.0, 2.0, 0.7])),
        velocity=np.array([1.0, -0.4, 0.0]),
        gyro_bias=np.array([0.0, 0.0, 0.6]),
        covariance=np.zeros((24, 24)),
    )
    covariance = np.zeros((24, 24))
    covariance[np.ix_(used, used)] = root @ root.T
    jacobian = numeric_jacobian(move, certain)
    carried = move(replace(certain, covariance=covariance)).covariance - move(certain).covariance
    np.testing.assert_allclose(carried, jacobian @ covariance @ jacobian.T, atol=1e-6)


def submap(ride, place):
    """Three scans, turning on the spot."""
    rng, poses = np.random.default_rng(0), [lift(np.array([0.0, 0.0, turn])) for turn in (0.0, 2.0, 4.0)]
    points = [view(ride, place_of(lift(np.array(place)) @ pose), rng) for pose in poses]
    return Submap(poses, [np.insert(scan, 2, 0.0, axis=1) for scan in points], 4.0)


DOUBT = np.diag(np.square([2.0, 2.0, 0.1, 0.01, 0.01, 0.2]))


def test_a_loop_is_found_from_metres_off_but_not_outside_the_doubt():
    ride, old, new = hall_ride(2, 1.0), np.array([7.5, 0.0, 1.5]), np.array([7.0, 1.2, -2.0])
    source, target, truth = submap(ride, new), submap(ride, old), lift(old).inverse() @ lift(new)
    guess = truth.plus(np.array([3.0, -2.5, 0.0, 0.0, 0.0, 0.35]))
    closure = verify(source, target, guess, DOUBT)
    assert np.abs(closure.pose.minus(truth)).max() < 0.01
    assert np.linalg.matrix_rank(closure.information) == 3
    assert verify(source, target, guess, DOUBT / 25) is None
    assert verify(source, target, guess, DOUBT * 1e4) is None


def test_a_loop_is_found_under_a_prior_wider_than_the_search():
    ride, old, new = hall_ride(2, 1.0), np.array([7.5, 0.0, 1.5]), np.array([7.0, 1.2, -2.0])
    truth, wide = lift(old).inverse() @ lift(new), DOUBT + np.diag([100.0, 100.0, 0, 0, 0, 0])
    closure = verify(
        submap(ride, new), submap(ride, old), truth.plus(np.array([12.0, -9, 0, 0, 0, 0.2])), wide
    )
    assert np.abs(closure.pose.minus(truth)).max() < 0.01


def test_a_direction_that_two_lines_hold_is_as_uncertain_as_their_partners():
    sides = [(x, y, 0.0, -y) for x in np.arange(-3.0, 3.0, 0.05) for y in (-1.0, 1.0)]
    few, many = (np.array(sides + [(3.0, 0.05 * k, -1.0, 0.0) for k in range(n)]) for n in (2, 20))
    sigmas = [np.sqrt(Walls(lines).match(lines, np.zeros(3)).covariance[0, 0]) for lines in (few, many)]
    assert 0.05 < sigmas[0] < 0.3 and sigmas[1] < 0.005


def test_a_corridor_or_another_room_closes_no_loop():
    corridor = submap(corridor_ride(1.0), (0.0, 0.0, 0.0))
    assert verify(corridor, corridor, Pose.identity(), DOUBT) is None
    here, elsewhere = submap(hall_ride(2, 1.0), (7.5, 0.0, 1.5)), submap(hall_ride(3, 1.0), (0.0, 4.5, 1.5))
    assert verify(here, elsewhere, Pose.identity(), DOUBT) is None


def test_a_room_that_looks_the_same_turned_round_closes_a_loop_only_if_the_heading_is_known():
    angles = np.linspace(-np.pi, np.pi, 400, endpoint=False)
    rays = np.column_stack((np.cos(angles), np.sin(angles), 0.0 * angles))
    room = Submap([Pose.identity()], [rays / np.abs(rays / (5.0, 3.0, 1.0)).max(axis=1, keepdims=True)], 4.0)
    assert verify(room, room, Pose.identity(), DOUBT) is not None
    assert verify(room, room, Pose.identity(), DOUBT + np.diag([0, 0, 0, 0, 0, 4.0])) is None
