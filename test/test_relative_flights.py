"""Odometry, altimeter and drag through the whole pipeline, in good order and with their usual faults."""

import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from trn_nav.campaign.plan import with_drawn_start
from trn_nav.campaign.trial import score
from trn_nav.config.loading import config_from_flat, load_config
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import about_z, exp
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import Altitude, ImuReading, Inflation, Keyframe, NavState, OdometryPose, Registration
from trn_nav.sensors import altimeter
from trn_nav.sensors.ground.unknown import STEP
from trn_nav.sensors.odometry import model as odometry
from trn_nav.simulation.flaws import ORDINARY
from trn_nav.simulation.imu import MEMS
from trn_nav.simulation.motion import Trajectory, mount
from trn_nav.simulation.multirotor import DRAG, GRADE, Odometer, flown, multirotor
from trn_nav.simulation.planet import EARTH_GRAVITY

sys.path.append(str(Path(__file__).parents[1] / "bench"))
from euroc import velocity_errors


def light(seed=0, grade=MEMS, duration=6.0, **changes):
    flight = multirotor(seed)
    return replace(flight, imu=replace(flight.imu, grade=grade, rate=100.0), duration=duration, **changes)


class Flown:
    """`spoil(record, seconds)` may change each record of the kind given."""

    def __init__(self, flight, settings=None, kind=OdometryPose, spoil=lambda record, _: record, order=list):
        config = (
            settings if hasattr(settings, "imu") else config_from_flat(flight.true_start() | (settings or {}))
        )
        pipeline = Pipeline(config)
        records = [
            spoil(record, flight.seconds(record.stamp)[0]) if isinstance(record, kind) else record
            for _, record in flight.records()
        ]
        self.outputs = [out for record in order(records) for out in pipeline.push(record)] + pipeline.finish()
        self.tally, self.flight = pipeline.tally, flight
        self.states = [out for out in self.outputs if isinstance(out, NavState)]
        truth = flight.motion(np.array([state.stamp for state in self.states]))
        self.position = truth.position - [state.pose.p for state in self.states]
        own = [state.velocity @ state.pose.R for state in self.states]
        self.velocity = truth.in_own_axes(truth.velocity) - own
        self.sigmas = np.sqrt([state.covariance.diagonal()[:3] for state in self.states])

    @property
    def overruled_by(self):
        return {out.source for out in self.outputs if isinstance(out, Inflation)}

    @property
    def honest(self):
        return (np.abs(self.position) < 4 * self.sigmas).all()


@cache
def clean():
    return Flown(light(sonar=None))


def test_the_scenario_is_the_papers_and_its_accelerometer_reads_drag():
    flight = multirotor(0)
    stamps = flight.ticks(37.0)
    motion = flight.motion(stamps)
    force = motion.in_own_axes(motion.acceleration + np.array([0.0, 0.0, EARTH_GRAVITY]))
    assert np.abs(force + DRAG * motion.in_own_axes(motion.velocity))[:, :2].max() < 1e-3
    assert np.linalg.norm(motion.velocity, axis=1).max() > 25.0
    assert np.degrees(np.abs(np.arctan2(motion.attitude[:, 2, 1], motion.attitude[:, 2, 2]))).max() > 45.0
    densities = np.array([flight.imu.grade.gyro_noise, flight.imu.grade.accel_noise])
    assert densities * flight.imu.rate**0.5 == pytest.approx([0.13, 1.15], rel=1e-3)
    assert load_config("multirotor", []) == config_from_flat(dict(flight.settings))


@pytest.mark.parametrize("form", ["inertial", "body"])
def test_the_multirotor_is_consistent(form):
    nees, first = [], 10 * (form == "body")
    for seed in range(first, first + 8):
        flight = light(seed, GRADE, 5.0)
        config = with_drawn_start(load_config("multirotor", [f"relative.form={form}"]), seed)
        nees.append(score(flight, Flown(flight, config).outputs, {}).nees.mean())
    assert 0.7 < np.mean(nees) < 1.35  # about three standard errors


def test_the_wind_pushes_the_multirotor_and_leaves_its_start_alone():
    still, windy = multirotor(3), replace(multirotor(3), flaws=ORDINARY)
    motion = windy.motion(windy.ticks(37.0))
    force = motion.in_own_axes(motion.acceleration + DRAG * motion.velocity + [0.0, 0.0, EARTH_GRAVITY])
    wind = np.linalg.lstsq(
        np.vstack(motion.attitude.swapaxes(1, 2)[:, :2, :2]), force[:, :2].ravel() / DRAG, rcond=None
    )[0]
    assert np.linalg.norm(wind) == pytest.approx(5.0, abs=1.0)
    for name, values in still.true_start().items():
        assert windy.true_start()[name] == pytest.approx(values, abs=1e-4)


def test_a_wind_does_not_break_the_drag_model():
    def nees(seed, *settings):
        flight = light(seed, GRADE, 5.0, flaws=ORDINARY)
        run = Flown(flight, with_drawn_start(load_config("multirotor", settings), seed))
        assert settings or not run.tally.counts["drag"]["rejected"]
        return getattr(score(flight, run.outputs, {}), "nees", np.array(np.inf)).mean()

    assert 0.6 < np.mean([nees(seed) for seed in range(4)]) < 1.5
    assert nees(0, "drag.wind_sigma=0", "drag.wind_walk=0") > 3.0


def test_the_form_reaches_the_filter():
    runs = [Flown(light(duration=2.0), {"relative.form": form}) for form in ("inertial", "body", "global")]
    for other in runs[1:]:
        assert 1e-9 < np.abs(other.position - runs[0].position).max() < 0.01


def test_drag_holds_the_velocity_when_the_odometry_stops():
    def run(enabled):
        flight = light(grade=GRADE, duration=10.0)
        lost = flight.start + 5 * 10**9

        def cut(records):
            return [r for r in records if not (isinstance(r, OdometryPose) and r.stamp > lost)]

        still_air = [f"drag.enabled={enabled}", "drag.wind_sigma=0", "drag.wind_walk=0"]
        result = Flown(flight, load_config("multirotor", still_air), order=cut)
        assert result.honest
        return np.sqrt(np.mean(result.velocity**2))

    assert run(True) < 0.75 * run(False)


def test_white_noise_on_the_keyframes_does_not_add_up():
    still = dict.fromkeys(
        ("odometry.position_drift", "odometry.orientation_drift", "odometry.turn_drift"), 0.0
    )
    flight = light(sonar=None, odometer=Odometer(mount((0.1, 0.0, 0.0), (0.0, 0.0, 0.0))), duration=4.5)
    run = Flown(flight, still | {"odometry.scale_sigma": 0.0, "odometry.position_sigma": 0.02})
    assert sum(isinstance(out, Keyframe) for out in run.outputs) > 15
    assert run.honest
    assert run.sigmas[-1].max() < 0.03


def test_late_and_shuffled_poses_give_the_punctual_answer():
    def shuffled(records):
        late = np.random.default_rng(0).uniform(0, 6e8, len(records))
        keys = [
            getattr(r, "stamp", 0) + d * isinstance(r, OdometryPose)
            for r, d in zip(records, late, strict=True)
        ]
        return [records[k] for k in np.argsort(keys, kind="stable")]

    assert np.abs(Flown(light(sonar=None), order=shuffled).position - clean().position).max() < 1e-9


def moved_by(offset):
    return lambda record, t: replace(record, pose=offset @ record.pose) if t > 3.0 else record


def stating(variances):
    return lambda record, t: replace(record, variances=np.zeros(6) + variances(t))


FAULTS = {
    "restart": (moved_by(Pose(exp(np.array([0.3, 2.0, -1.0])), np.array([-2.0, 1.0, 40.0]))), 1),
    "small jump": (moved_by(Pose(np.eye(3), np.array([0.4, 0.0, 0.0]))), 1),
    "outlier": (lambda r, t: replace(r, pose=Pose(r.pose.R, r.pose.p + 5.0)) if 3.0 < t < 3.1 else r, 0),
    "unknown covariance": (stating(lambda t: 0.0), 0),
    "tiny covariance": (stating(lambda t: 1e-12), 0),
    "growing covariance": (stating(lambda t: np.repeat([1e-3, 1e-5], 3) * t), 0),
    "covariance grown huge": (stating(lambda t: np.repeat([5e3 + 1e-3 * t, 1e-4], 3)), 0),
    "lost for a while": (
        lambda r, t: (
            OdometryPose(r.stamp, r.frame, Pose.identity(), np.full(6, 9999.0)) if 3 < t < 3.5 else r
        ),
        1,
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_odometry_survives(fault):
    spoil, jumps = FAULTS[fault]
    run = Flown(light(sonar=None), spoil=spoil)
    assert run.honest
    assert run.tally.reasons["odometry"][odometry.JUMP] == jumps
    assert not run.overruled_by
    assert np.abs(run.position - clean().position).max() < 0.3
    assert np.abs(run.velocity).max() < 0.25


def test_odometry_that_drifts_far_more_than_the_default_widens_the_covariance():
    def claimed(drift):
        odometer = Odometer(Pose.identity(), 0.0, 0.0, position_drift=drift, rate=30.0)
        run = Flown(light(trajectory=over_a_hill(), sonar=None, odometer=odometer))
        return np.trace(run.states[-1].covariance[6:, 6:])

    assert claimed(0.15) > 2 * claimed(0.02)


def test_the_odometry_declares_keyframes_only_while_no_lidar_does():
    flight = light(sonar=None, duration=5.0)
    stamps = flight.ticks(10.0)[:21]
    motion, nothing = flight.motion(stamps), np.zeros((6, 6))
    scans = [
        Registration(stamp, "base_link", 0, pose, 1e4 * np.eye(6), k == 0, pose, nothing, nothing, k == 10)
        for k, (stamp, pose) in enumerate(
            zip(stamps.tolist(), map(Pose, motion.attitude, motion.position), strict=True)
        )
    ]
    run = Flown(flight, order=lambda records: sorted(records + scans, key=lambda r: getattr(r, "stamp", 0)))
    times = flight.seconds([out.stamp for out in run.outputs if isinstance(out, Keyframe)])
    assert times[:3] == pytest.approx([0.0, 1.0, 4.0], abs=0.07)
    assert run.honest


def test_a_frozen_odometry_does_not_stop_the_vehicle():
    poses = []

    def frozen(record, t):
        poses.append(poses[-1] if t > 4.5 else record.pose)
        return replace(record, pose=poses[-1])

    assert np.abs(Flown(light(sonar=None), spoil=frozen).velocity).max() < 0.5


@pytest.mark.parametrize("rate", [2.0, 50.0])
def test_any_rate_and_a_wrong_scale_from_an_unknown_start(rate):
    flight = light(sonar=None)
    flight = replace(flight, odometer=replace(flight.odometer, rate=rate, scale=1.015))
    run = Flown(flight, config_from_flat({}))
    assert run.tally.counts["odometry"]["rejected"] == 0
    for error, state in zip(run.velocity[30:], run.states[30:], strict=True):
        assert np.linalg.norm(error) < 3 * np.trace(state.covariance[6:, 6:]) ** 0.5 < 3.0


def test_a_filter_that_is_sure_of_a_wrong_velocity_gives_way():
    run = Flown(light(sonar=None, duration=4.0), {"initial.velocity": [6.0, -3.0, 0.0]})
    assert np.abs(run.velocity[-20:]).max() < 0.2
    assert run.overruled_by == {"odometry"}


@cache
def over_a_hill():
    """2 m/s along a bend, climbing by a metre."""

    def sketch(t):
        yaw, pitch = 0.3 * t, -0.15 * np.sin(np.pi * t / 6.0) ** 2
        ahead = 2.0 * np.array([np.cos(pitch) * np.cos(yaw), np.cos(pitch) * np.sin(yaw), -np.sin(pitch)])
        return [*(ahead.cumsum(axis=1) - ahead / 2) * (t[1] - t[0]), 0.0 * t, pitch, yaw]

    return Trajectory(sketch, 6.0)


@pytest.mark.parametrize("unmeasured", [0.0, 1e6, 1e30])
@pytest.mark.parametrize("wheeled", [False, True])
def test_wheels_do_not_flatten_a_hill(unmeasured, wheeled):
    def planar(record, t):
        yaw = 0.3 * t / 0.995  # about the vehicle's own z, give or take
        pose = Pose(about_z(yaw), np.array([np.sin(yaw), 1.0 - np.cos(yaw), 0.0]) * 2.0 / 0.3)
        return replace(record, pose=pose, variances=np.array([0, 0, 1, 1, 1, 0]) * unmeasured)

    flight = light(trajectory=over_a_hill(), sonar=None, odometer=Odometer(Pose.identity(), rate=20.0))
    run = Flown(flight, {"odometry.wheeled": wheeled}, spoil=planar)
    assert run.honest
    assert run.tally.counts["odometry"]["rejected"] == 0
    assert np.abs(run.position[:, :2]).max() < 0.25
    assert run.sigmas[-1, 2] < 0.15 if wheeled else run.sigmas[-1, 2] > 0.5


def test_a_step_in_the_ground_and_a_stray_echo_do_not_move_the_vehicle():
    def table(record, t):
        return replace(record, range=record.range - 0.5 * (1.5 < t < 3.0) + 3.0 * (3.45 < t < 3.55))

    run = Flown(light(odometer=None, duration=4.0), kind=Altitude, spoil=table)
    assert run.tally.reasons["altimeter"][STEP] == 2
    assert run.honest
    assert np.abs(run.position[:, 2]).max() < 0.1


def test_the_altimeter_corrects_a_filter_that_is_sure_of_a_wrong_climb():
    run = Flown(light(odometer=None, duration=3.0), {"initial.velocity": [0.8, 0.0, 4.0]})
    assert np.abs(run.velocity[-10:, 2]).max() < 0.2
    assert run.overruled_by == {"altimeter"}


def test_an_altimeter_that_looks_ahead_is_refused():
    run = Flown(light(duration=1.0), {"mounts.altimeter": [0, 0, 0, 0, 0, 0, 1]})
    assert run.tally.reasons["altimeter"] == {altimeter.ASLANT: 11}


def test_a_collision_is_not_taken_for_drag():
    def struck(record, t):
        return replace(record, specific_force=record.specific_force + 30.0 * (1.0 < t < 1.1))

    run = Flown(light(duration=2.0, odometer=None), {"drag.enabled": True}, ImuReading, struck)
    assert run.tally.counts["drag"]["rejected"] >= 1
    assert run.tally.counts["drag"]["fused"] >= 9


def test_a_hover_does_not_shrink_the_odometrys_scale():
    """A noisy IMU at rest shows nothing of the scale, so the 20 m flown afterwards come out right."""
    times = np.linspace(0.0, 20.0, 201)
    velocity = np.outer(10.0 / (1.0 + np.exp(5.0 * (18.0 - times))), [1.0, 0.0, 0.0])
    path = flown(times, velocity, np.zeros(3), 0.0 * times, DRAG)
    flight = light(trajectory=path, duration=20.0, sonar=None, odometer=Odometer(Pose.identity()))
    run = Flown(flight, {"imu.accel_noise": 0.1})
    assert abs(run.position[-1, 0]) < 0.1


def test_the_real_euroc_imu_with_no_tuning(shared_data):
    errors, sigmas, _ = velocity_errors(shared_data)
    assert len(errors) > 2000
    assert (np.sqrt(np.mean(errors**2, axis=0)) < 0.05).all()
    assert 0.25 < np.mean((errors / sigmas) ** 2) < 1.5
