"""The fixed-interval smoother: exact on a linear problem, and honest through resets and late data."""

import io
from dataclasses import replace

import numpy as np
import pytest
from filtering import random_estimate
from flights import fly, recording
from gnss_flights import drive, road

from trn_nav.bags.writer import write_bag
from trn_nav.campaign.trial import state_errors
from trn_nav.config.loading import config_from_flat
from trn_nav.filter import clock, smoother
from trn_nav.filter.imu_errors import ImuErrors
from trn_nav.filter.process import ProcessModel, flat_world
from trn_nav.filter.propagation import Propagator
from trn_nav.filter.reset import declare_keyframe
from trn_nav.filter.smoother import Segment, Segmenter, Smoother
from trn_nav.filter.state import FIXED_SIZE, Constants, Estimate
from trn_nav.filter.update import Measurement, update
from trn_nav.filter.world import nav_state
from trn_nav.geometry import Pose
from trn_nav.records import SECOND, ImuSample, NavState
from trn_nav.replay import replay
from trn_nav.reports.smoothed import SMOOTHED_FILES as FILES
from trn_nav.simulation.recording import bag_rows

MOVING = [0, 1, 2, 6, 7, 8]  # position and velocity, which are linear while the attitude is exact
STEPS, DT, SIGMA = 12, 0.5, 0.3
F = np.block([[np.eye(3), DT * np.eye(3)], [np.zeros((3, 3)), np.eye(3)]])
Q = 0.2 * np.kron([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]], np.eye(3))
FIRST = np.diag([160.0, 160.0, 10.0, 2.0, 2.0, 2.0]) ** 2


def smoothed(segments):
    backward = Smoother(io.BytesIO())
    for segment in segments:
        backward.add(segment)
    return list(backward.estimates())


def linear_run(readings, considered=False):
    """Fixes with a bias at every third step, and otherwise the way since a clone. Each ends in a reset."""
    covariance = np.zeros((FIXED_SIZE,) * 2)
    covariance[np.ix_(MOVING, MOVING)] = FIRST
    zero, segmenter, segments = np.zeros(3), Segmenter(), []
    estimate = Estimate(0, Pose.identity(), zero, zero, zero, zero, covariance, zero, 0.0, steps=())
    estimate = estimate.with_constants("bias", np.full(3, 0.5), considered)
    for k, reading in enumerate(readings):
        if k:
            jacobian, noise = np.eye(estimate.size), np.zeros((estimate.size,) * 2)
            jacobian[np.ix_(MOVING, MOVING)], noise[np.ix_(MOVING, MOVING)] = F, Q
            pose = Pose(np.eye(3), estimate.pose.p + DT * estimate.velocity)
            estimate = estimate.transformed(jacobian, noise, pose=pose, stamp=k)
        place, by_state = nav_state(estimate, "").pose.p, estimate.select(slice(0, 3))
        by_state[0, 15] = by_state[1, 16] = 1.0
        other, sign = ("clone", -1.0) if k % 3 else ("bias", 1.0)
        miss = reading - place - sign * estimate.constants(other)
        jacobian = by_state + sign * estimate.select(estimate.span(other))
        estimate, _ = update(estimate, Measurement(miss, jacobian, SIGMA**2 * np.eye(3)), "", 0.0)
        estimate = estimate.with_block("clone", Constants(nav_state(estimate, "").pose.p), by_state)
        estimate, _ = declare_keyframe(estimate)
        segments += segmenter.add(estimate.steps, estimate := replace(estimate, steps=()), True)
    segments += segmenter.finish()
    return [nav_state(estimate, "") for estimate in smoothed(segments)], len(segments)


def batch(readings):
    """Least squares over all states and the bias at once."""
    size, rows, values = 6 * STEPS + 3, [], []
    state = [np.eye(6, size, 6 * k) for k in range(STEPS)]
    bias = np.eye(3, size, size - 3)
    equations = [(state[0], np.zeros(6), FIRST), (bias, np.zeros(3), 0.25 * np.eye(3))]
    equations += [(state[k] - F @ state[k - 1], np.zeros(6), Q) for k in range(1, STEPS)]
    for k, reading in enumerate(readings):
        equations.append(
            (state[k][:3] + (-state[k - 1][:3] if k % 3 else bias), reading, SIGMA**2 * np.eye(3))
        )
    for jacobian, value, noise in equations:
        root = np.linalg.inv(np.linalg.cholesky(noise))
        rows.append(root @ jacobian), values.append(root @ value)
    inverse = np.linalg.pinv(np.vstack(rows))
    mean, covariance = inverse @ np.concatenate(values), inverse @ inverse.T
    return [(each @ mean, each @ covariance @ each.T) for each in state]


@pytest.mark.parametrize("held", [1e9, 5e4, 0])
def test_on_a_linear_problem_it_equals_batch_least_squares(monkeypatch, held):
    monkeypatch.setattr(smoother, "_HELD", held)
    readings = np.random.default_rng(0).normal(size=(STEPS, 3))
    readings[::3] += [150.0, -60.0, 4.0]
    states, segments = linear_run(readings)
    assert (segments == 1) == (held == 1e9)
    for state, (mean, covariance) in zip(states, batch(readings), strict=True):
        assert np.abs(np.concatenate((state.pose.p, state.velocity)) - mean).max() < 1e-8
        assert np.abs(state.covariance[np.ix_(MOVING, MOVING)] - covariance).max() < 1e-8


def test_with_a_considered_bias_its_covariance_is_that_of_its_errors():
    """The smoother is linear in the readings, so its true error follows from its answer to each."""

    def answer(readings):
        states = linear_run(readings.reshape(-1, 3), considered=True)[0]
        return np.array([[*state.pose.p, *state.velocity] for state in states])[:, [0, 3]], states

    gains = np.array([answer(np.eye(3 * STEPS)[3 * k])[0] for k in range(STEPS)])
    # Along x alone: the causes are the first state, each step's noise, the bias, and each reading's noise.
    causes, x = 3 * STEPS + 1, np.ix_([0, 3], [0, 3])
    truth = [np.sqrt(FIRST[x]) @ np.eye(2, causes)]
    for k in range(1, STEPS):
        truth.append(F[x] @ truth[-1] + np.linalg.cholesky(Q[x]) @ np.eye(2, causes, 2 * k))
    unit = np.eye(causes)
    readings = [
        truth[k][0] + (-truth[k - 1][0] if k % 3 else 0.5 * unit[-1]) + SIGMA * unit[2 * STEPS + k]
        for k in range(STEPS)
    ]
    for k, state in enumerate(answer(np.zeros(3 * STEPS))[1]):
        error = gains[:, k].T @ readings - truth[k]
        assert state.covariance[np.ix_([0, 6], [0, 6])] == pytest.approx(error @ error.T, abs=1e-7)


def test_each_step_holds_the_jacobian_that_carried_the_covariance():
    rng, errors = np.random.default_rng(1), ImuErrors(0.01, 0.01, correlation_time=0.3)
    estimate = errors.added_to(random_estimate(1)).with_constant(clock.OFFSET, 0.02, 0.01)
    root = rng.normal(size=(estimate.size,) * 2) * 0.01
    estimate = replace(estimate, covariance=root @ root.T, steps=())
    propagator = Propagator(ProcessModel(flat_world(9.8), 0.0, 0.0, errors))
    for stamp in range(SECOND, 2 * SECOND, SECOND // 100):
        propagator.imu.add(ImuSample(stamp, "", "", Pose.identity(), *rng.normal(size=(2, 3)), 0.0, 0.0))
    first, estimate = estimate.covariance, propagator.propagate(estimate, 3 * SECOND // 2)
    estimate = clock.carried(estimate, propagator.imu, 9.8, 0, 1.0)
    estimate = declare_keyframe(clock.carried(estimate, propagator.imu, 9.8, SECOND // 50, -1.0))[0]
    whole = np.linalg.multi_dot(estimate.steps[::-1])
    assert np.abs(whole @ first @ whole.T - estimate.covariance).max() < 1e-12


@pytest.mark.parametrize("name", ["multirotor", "lander"])
def test_a_flight_is_nearer_the_truth_and_the_filter_is_as_it_was(name):
    flight, records = recording(name, 10.0)
    plain, result = fly(flight, records), fly(flight, records, {"filter.smooth": True})
    assert np.array_equal(plain.errors, result.errors)
    filtered, states = result.of(NavState), [nav_state(e, "") for e in smoothed(result.of(Segment))]
    assert [state.stamp for state in states] == [state.stamp for state in filtered]
    errors, sigmas = state_errors(flight, states), np.sqrt([state.covariance.diagonal() for state in states])
    assert np.linalg.norm(errors[:, 6:]) < 0.8 * np.linalg.norm(result.errors[:, 6:])
    assert (sigmas < 1.02 * result.sigmas).all() and (np.abs(errors) < 3.5 * sigmas).all()
    assert np.abs(errors[-1] - result.errors[-1]).max() < 1e-9


def test_replay_writes_the_smoothed_files_and_a_later_one_takes_them_away(tmp_path):
    flight, _ = recording("lander", 10.0)
    write_bag(tmp_path / "bag", bag_rows(flight))
    config, out = config_from_flat({**flight.settings, "world.origin": [26.0, 3.0, 0.0]}), tmp_path / "out"
    summary = replay(tmp_path / "bag", out, config, smooth=True)
    plain, smooth = (
        np.genfromtxt(out / name, delimiter=",", names=True) for name in ("states.csv", FILES[0])
    )
    assert smooth.dtype.names == plain.dtype.names and np.array_equal(smooth["t"], plain["t"])
    assert smooth["sigma_vz"][0] < 0.5 * plain["sigma_vz"][0]
    assert smooth["height"] == pytest.approx(smooth["pz"], abs=20.0)
    assert np.array_equal(np.loadtxt(out / FILES[1])[:, 1], smooth["px"])
    assert summary["smoothed"]["errors"]["velocity_rms"] < summary["errors"]["velocity_rms"]
    assert "Smoothed errors" in (out / "report.html").read_text()
    assert replay(tmp_path / "bag", out, config)["smoothed"] is None
    assert not any((out / name).exists() for name in FILES)


def test_each_pass_of_a_looped_bag_is_smoothed_alone():
    flight, records = recording("lander", 10.0)
    once, twice = (fly(flight, records * n, {"filter.smooth": True}).of(Segment) for n in (1, 2))
    once, twice = ([estimate.pose.p for estimate in smoothed(each)] for each in (once, twice))
    assert np.abs(np.vstack((once, once)) - twice).max() < 1e-6


@pytest.mark.parametrize(("bearing", "rest"), [(3.0, 8.0), (-1.6, None)])
def test_with_gnss_it_mends_an_outage_and_the_time_before_the_heading_was_found(bearing, rest):
    flight = drive(
        0, road(33.0, bearing, rest, start=(900.0, -400.0, 0.0)), outages=((0.0, 0.7), (15.0, 30.0))
    )
    result = fly(flight, flight.records(), {"filter.smooth": True}, anchor=False)
    states = [nav_state(estimate, "") for estimate in smoothed(result.of(Segment))]
    errors, sigmas = state_errors(flight, states), np.sqrt([state.covariance.diagonal() for state in states])
    seconds = flight.seconds(np.array([state.stamp for state in states]))
    coasting, placed = seconds > 15.0, seconds > (-1.0 if rest else 3.0)
    assert np.abs(errors[coasting, :2]).max() < 0.25 * np.abs(result.errors[coasting, :2]).max()
    assert np.abs(errors[:, 5]).max() < 0.1 and np.abs(errors[placed, :3]).max() < 0.5
    assert (np.abs(errors) < 3.0 * sigmas).mean(axis=0).min() > 0.9
    assert (np.abs(errors) < 4.0 * sigmas)[~placed, :3].all()
