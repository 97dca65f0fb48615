"""Poses, positions and attitudes in the world, and attitudes against the stars."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from aided import MAKE, MOUNT, check_jacobian, decoded, flown, short, spoilt
from filtering import random_pose

from trn_nav.bags.writer import write_bag
from trn_nav.config.loading import config_from_flat
from trn_nav.errors import InputError
from trn_nav.geometry import Pose
from trn_nav.geometry.rotations import about_z, exp
from trn_nav.records import AttitudeFix, ImuReading, Inflation, PoseFix
from trn_nav.replay import replay
from trn_nav.sensors import attitude, placing, pose, stated
from trn_nav.simulation.aids import PoseTracker, StarTracker, VelocityLog
from trn_nav.simulation.recording import bag_rows
from trn_nav.simulation.scenarios import build

FIX = PoseFix(10**9, "marker", Pose.from_vector([1, 2, 3, 0.5, -0.5, 0.5, 0.5]), 0.01 * np.eye(6))
POSE, ATTITUDE = {"topics.pose": "/pose"}, {"topics.attitude": "/attitude"}


def messages(fix):
    """With their frames and first variances, as decoded."""
    odometry = MAKE.of(fix, 0)
    header, bare = odometry.header, odometry.pose.pose
    link = MAKE.new("geometry_msgs/Transform", MAKE.geometry("Vector3", fix.pose.p), bare.orientation)
    return [
        (odometry, "marker", 0.01),
        (MAKE.new("geometry_msgs/PoseWithCovarianceStamped", header, odometry.pose), "base_link", 0.01),
        (MAKE.new("geometry_msgs/PoseStamped", header, bare), "base_link", 0.0),
        (MAKE.new("geometry_msgs/TransformStamped", header, "marker", link), "marker", 0.0),
    ]


def test_each_type_of_message_is_read():
    for message, frame, variance in messages(FIX):
        whole, turn = decoded("pose", message), decoded("attitude", message)
        assert (whole.frame, turn.frame, whole.covariance[0, 0], turn.covariance[0, 0]) == (
            frame,
            frame,
            variance,
            variance,
        )
        assert np.allclose(whole.pose.minus(FIX.pose), 0.0) and np.allclose(turn.R, FIX.pose.R)
    point = decoded(
        "pose", MAKE.new("geometry_msgs/PointStamped", message.header, MAKE.geometry("Point", FIX.pose.p))
    )
    assert point.pose.p.tolist() == [1, 2, 3] and stated.measured_axes(point.covariance).tolist() == [
        1,
        1,
        1,
        0,
        0,
        0,
    ]
    for frame, variance, found in (
        ("tracker", 0.0, "tracker"),
        ("J2000", 0.0, "base_link"),
        ("imu", 0.01, "imu"),
    ):
        turn = decoded("attitude", MAKE.of(AttitudeFix(1, frame, FIX.pose.R, variance * np.eye(3)), 0))
        assert (turn.frame, turn.covariance[0, 0]) == (found, variance) and np.allclose(turn.R, FIX.pose.R)


def test_a_2d_localiser_measures_three_axes():
    flat = decoded("pose", MAKE.of(replace(FIX, covariance=np.diag([0.1, 0.1, 0, 0, 0, 0.01])), 0))
    assert stated.measured_axes(flat.covariance).tolist() == [1, 1, 0, 0, 0, 1]


def test_an_unusable_message_is_counted_with_its_reason():
    message = MAKE.of(FIX, 0)
    message.pose.pose.orientation.w = 5.0
    assert (decoded("pose", message), decoded("attitude", message)) == (pose.INVALID, attitude.INVALID)
    assert decoded("pose", MAKE.of(replace(FIX, pose=Pose(np.eye(3), np.full(3, np.nan))), 0)) == pose.INVALID
    for name in ("pose", "attitude"):
        assert decoded(name, MAKE.of(replace(FIX, covariance=-2.0 * np.eye(6)), 0)) == stated.BAD_COVARIANCE
        assert decoded(name, MAKE.of(replace(FIX, covariance=1e6 * np.eye(6)), 0)) == stated.UNMEASURED
    assert decoded("attitude", MAKE.of(ImuReading(1, "imu", np.ones(3), np.ones(3)), 0)) == attitude.UNFILLED


def test_the_jacobian():
    rng, seen = np.random.default_rng(0), np.ones(6, dtype=bool)
    fix = placing.Placement(random_pose(rng), seen, np.eye(6) + 0.3, random_pose(rng).R)
    errors = partial(placing.with_errors, source="pose", seen=seen, kept=1.0)
    check_jacobian("pose", errors, partial(placing.measure, fix, "pose", 0.5))


def test_poses_are_consistent_from_an_unknown_start():
    flights = [short(PoseTracker(MOUNT), seed=seed, seconds=2.0) for seed in range(6)]
    assert (
        0.5 < np.mean([flown(each, POSE | each.imu.grade.parameters()).nees[10:] for each in flights]) < 1.5
    )


def lander(seed, seconds=4.0):
    tracker = StarTracker(MOUNT)
    flight = replace(build("lander", seed, flaws=0.0), duration=seconds, aids=(tracker,), beams=None)
    known = {key: value for key, value in flight.settings.items() if not key.startswith("beams")}
    return flight, known | tracker.settings(flight) | flight.quality()


def test_a_star_tracker_is_consistent_on_a_turning_planet():
    runs = [flown(*lander(seed)) for seed in range(12)]
    assert 0.6 < np.mean([run.nees[1:, 1] for run in runs]) < 1.5
    about_the_tracker = [run.errors[-1, 1] @ run.states[-1].pose.R @ MOUNT.R for run in runs]
    across, _, boresight = np.sqrt(np.mean(np.square(about_the_tracker), axis=0))
    assert 3 * across < boresight < 2e-4


def test_the_sky_turns_by_the_iaus_elements():
    sky = {"world.planet": "mars", "attitude.pole": [317.68, 52.89], "attitude.meridian": 30.0}
    ascension, declination = np.radians(sky["attitude.pole"])
    pole = [*np.cos(declination) * np.array([np.cos(ascension), np.sin(ascension)]), np.sin(declination)]
    R = attitude.world_from_stars(config_from_flat(sky | {"world.origin": [0, -120, 0]}), 88_642.66 / 4)
    assert np.allclose(R @ pole, [0, 1, 0])  # From the equator, it lies on the northern horizon.
    assert np.allclose(R[2], [-np.sin(ascension), np.cos(ascension), 0], atol=1e-5)  # The node is overhead.
    with pytest.raises(InputError, match=r"world\.planet"):
        flown(short(), ATTITUDE | {"attitude.reference": "stars"})


def test_a_tilt_alone_is_fused_whatever_its_heading():
    flight = short(StarTracker(MOUNT, 0.002, 0.002, stars=False), seconds=2.0)
    records = spoilt(flight, AttitudeFix, lambda r, _: replace(r, R=about_z(2.5) @ r.R))
    state = flown(flight, ATTITUDE | {"attitude.heading": False, "attitude.sigma": 0.002}, records).states[-1]
    assert np.abs(state.pose.R[2] - flight.motion(state.stamp).attitude[0, 2]).max() < 0.01
    assert state.covariance[5, 5] < 0.1**2


def test_a_world_far_away_and_turned_is_found_late_with_no_jump_in_odom():
    flight, far = (
        short(PoseTracker(MOUNT, outages=((0.0, 1.0),), delay=0.5)),
        Pose(about_z(3.0), np.array([5e5, 4e6, 90])),
    )
    known = POSE | {"initial.velocity": [0.0, 0.0, 0.0], "initial.velocity_sigma": 2.0}
    run = flown(flight, known, spoilt(flight, PoseFix, lambda r, _: replace(r, pose=far @ r.pose)))
    true = flight.motion(run.states[-1].stamp)
    assert np.abs(run.states[-1].pose.minus(far @ Pose(true.attitude[0], true.position[0]))).max() < 0.04
    in_odom = [(state.odom.inverse() @ state.pose).p for state in run.states]
    assert np.abs(np.diff(in_odom, axis=0)).max() < 0.2 and set(run.tally.counts["pose"]) == {"fused"}


def test_a_glitch_or_a_frozen_pose_moves_nothing_and_late_poses_give_the_same():
    flight = short(PoseTracker(MOUNT), seconds=2.0)
    held = spoilt(flight, PoseFix, lambda r, t: r if 1.35 < t < 1.45 else None)
    held = next(record for record in held if isinstance(record, PoseFix))

    def run(fault, flight=flight):
        return flown(flight, POSE, spoilt(flight, PoseFix, lambda r, t: fault(r) if 1.45 < t < 1.75 else r))

    silent = run(lambda _: None, replace(flight, aids=(PoseTracker(MOUNT, delay=0.7),)))
    for reason, fault in {
        "outside the gate": lambda r: replace(r, pose=r.pose.plus(np.ones(6))),
        pose.FROZEN: lambda r: replace(held, stamp=r.stamp),
    }.items():
        faulty = run(fault)
        assert faulty.tally.reasons["pose"] == {reason: 3}
        np.testing.assert_allclose(faulty.errors, silent.errors, atol=1e-4)


def test_a_start_that_is_given_wrongly_is_overruled():
    flight = short(PoseTracker(MOUNT))
    wrong = Pose(exp(np.array([0.1, 0.0, 2.5])), np.full(3, 50.0)).to_vector().tolist()
    run = flown(flight, POSE | {"initial.position": wrong[:3], "initial.orientation": wrong[3:]})
    assert any(isinstance(each, Inflation) for each in run.outputs)
    assert np.abs(run.errors[-1, :2]).max() < 0.05


def test_all_three_go_through_a_bag(tmp_path):
    flight = short(
        PoseTracker(MOUNT), StarTracker(MOUNT, 0.01, 0.01, stars=False), VelocityLog(MOUNT), seconds=1.0
    )
    write_bag(tmp_path / "bag", bag_rows(flight))
    config = config_from_flat(POSE | ATTITUDE | {"topics.twist": "/twist", "topics.attitude_2": "/pose"})
    inputs = replay(tmp_path / "bag", tmp_path / "out", config)["inputs"]
    assert [inputs[name]["fused"] for name in ("pose", "attitude", "twist", "attitude_2")] == [11, 6, 11, 11]


def test_noise_far_above_the_default_is_learnt():
    flight = short(PoseTracker(MOUNT, position_noise=0.5), seconds=6.0)
    run = flown(flight, POSE, spoilt(flight, PoseFix, lambda r, _: replace(r, covariance=np.zeros((6, 6)))))
    assert run.tally.counts["pose"]["rejected"] < 20 and run.nees[-20:].mean() < 3.0
