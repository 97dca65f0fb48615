"""The filter alone: updates, process models, and data in any order."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from filtering import difference, random_estimate
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from trn_nav.filter.process import PLANETS, ProcessModel, flat_world, rotating_planet
from trn_nav.filter.propagation import Propagator
from trn_nav.filter.reset import declare_keyframe
from trn_nav.filter.state import GYRO_BIAS, Constants
from trn_nav.filter.timeline import Event, Timeline
from trn_nav.filter.update import Measurement, iterated_update, update
from trn_nav.filter.world import keep_odom_smooth, nav_state, world_pose
from trn_nav.geometry.pose import Pose
from trn_nav.records import SECOND, ImuSample, Keyframe

MS = SECOND // 1000


def sample(stamp, rate, force, noise=1e-3):
    return ImuSample(
        stamp, "imu", "imu", Pose.identity(), np.array(rate, float), np.array(force, float), noise, noise
    )


def fix(pose, estimate, sigma=0.1):
    predicted, jacobian = world_pose(estimate, Pose.identity())
    return Measurement(pose.minus(predicted), jacobian, sigma**2 * np.eye(6))


def test_a_linear_update_is_the_textbook_one():
    estimate = random_estimate(0)
    H, P = estimate.select(GYRO_BIAS), estimate.covariance
    measurement = Measurement(np.zeros(3), H, 1e-4 * np.eye(3))
    updated, record = update(estimate, measurement, "bias", 1e-5)
    assert record.fused
    assert updated.covariance == pytest.approx(np.linalg.inv(np.linalg.inv(P) + 1e4 * H.T @ H), abs=1e-10)


@pytest.mark.parametrize(("miss", "reason"), [(5.0, "outside the gate"), (np.nan, "not finite")])
def test_the_gate_leaves_the_estimate_alone(miss, reason):
    estimate = random_estimate(0)
    measurement = Measurement(np.full(3, miss), estimate.select(GYRO_BIAS), 1e-4 * np.eye(3))
    updated, record = update(estimate, measurement, "bias", 1e-5)
    assert updated is estimate
    assert (record.fused, record.reason) == (False, reason)


def test_iterating_reaches_a_far_answer_that_one_step_misses():
    estimate = replace(random_estimate(1), covariance=np.eye(26))
    target = world_pose(estimate, Pose.identity())[0].plus(np.array([3.0, -2, 1, 0.5, -0.6, 0.4]))
    once, _ = update(estimate, fix(target, estimate, 1e-4), "fix", 0)
    iterated, _ = iterated_update(estimate, partial(fix, target, sigma=1e-4), "fix", 0)
    assert (
        np.abs(fix(target, iterated).residual).max() < 1e-5 < 1e-2 < np.abs(fix(target, once).residual).max()
    )


def test_a_fix_moves_the_odom_frame_and_not_the_body_in_it():
    estimate = random_estimate(1)
    target = world_pose(estimate, Pose.identity())[0].plus(np.array([3.0, -2, 1, 0, 0, 0.3]))
    fixed = keep_odom_smooth(
        estimate, iterated_update(estimate, partial(fix, target, sigma=1e-3), "fix", 0)[0]
    )
    before, after = (nav_state(e, "body") for e in (estimate, fixed))
    assert np.linalg.norm(after.pose.p - before.pose.p) > 3
    assert (after.odom.inverse() @ after.pose).minus(before.pose) == pytest.approx(np.zeros(6), abs=1e-3)


def test_a_new_block_is_correlated_as_its_jacobian_says():
    estimate = random_estimate(2)
    grown = estimate.with_block("copy", Constants(estimate.gyro_bias), estimate.select(GYRO_BIAS), np.eye(3))
    span = grown.span("copy")
    assert grown.covariance[span, :26] == pytest.approx(estimate.covariance[GYRO_BIAS])
    assert grown.covariance[span, span] == pytest.approx(
        estimate.covariance[GYRO_BIAS, GYRO_BIAS] + np.eye(3)
    )


def at_origin(velocity):
    zero = np.zeros(3)
    return replace(
        random_estimate(0), stamp=0, pose=Pose.identity(), velocity=np.array(velocity, float), gyro_bias=zero,
        accel_bias=zero, origin=zero, covariance=np.zeros((18, 18)), blocks={},
    )  # fmt: skip


def test_a_steady_turn_closes_its_circle_and_noise_grows_as_a_random_walk():
    propagator, rate = Propagator(ProcessModel(flat_world(9.81), 0.0, 0.0)), 2 * np.pi / 10
    for step in range(2001):
        propagator.imu.add(sample(step * 5 * MS, [0, 0, rate], [0, 12 * rate, 9.81]))
    end = propagator.propagate(at_origin([12, 0, 0]), 10 * SECOND)
    assert end.pose.minus(Pose.identity()) == pytest.approx(np.zeros(6), abs=1e-3)
    assert end.covariance[5, 5] == pytest.approx(1e-6 * 10)


@pytest.mark.parametrize("name", PLANETS)
def test_free_fall_over_a_planet_matches_an_orbit_in_inertial_space(name):
    planet, latitude, start = PLANETS[name], 0.0, np.array([100.0, 200.0, 300.0])
    propagator = Propagator(ProcessModel(rotating_planet(planet, latitude), 0.0, 0.0))
    for step in range(601):
        propagator.imu.add(sample(step * 100 * MS, [0, 0, 0], [0, 0, 0]))
    end = propagator.propagate(at_origin(start), 60 * SECOND)
    spin, site = np.array([0, planet.rate, 0]), np.array([0, 0, planet.radius])
    orbit = solve_ivp(
        lambda _, y: [*y[3:], *(-planet.mu * y[:3] / np.linalg.norm(y[:3]) ** 3)],
        (0, 60), [*site, *(start + np.cross(spin, site))], rtol=1e-13, atol=1e-9,
    )  # fmt: skip
    back = Rotation.from_rotvec(-60 * spin)
    assert end.pose.p == pytest.approx(back.apply(orbit.y[:3, -1]) - site, abs=1e-3)
    assert pytest.approx(back.as_matrix(), abs=1e-12) == end.pose.R


def test_a_body_at_rest_on_the_earth_stays_there():
    world = rotating_planet(PLANETS["earth"], 0.8, gravity=9.807)
    propagator = Propagator(ProcessModel(world, 0.0, 0.0))
    for step in range(101):
        propagator.imu.add(sample(step * SECOND, world.rate, [0, 0, 9.807]))
    end = propagator.propagate(at_origin([0, 0, 0]), 100 * SECOND)
    assert end.pose.minus(Pose.identity()) == pytest.approx(np.zeros(6), abs=1e-6)


def inputs():
    """A second and a half of samples, pose fixes and keyframe resets, some of them sharing a stamp."""
    rng, start = np.random.default_rng(0), random_estimate(0)
    items = [sample(start.stamp + k * 20 * MS, rng.normal(size=3), rng.normal(size=3) * 3) for k in range(76)]

    def nudge(error, estimate):
        measurement = replace(
            fix(Pose.identity(), estimate), residual=error - 0.01 * np.tile(estimate.velocity, 2)
        )
        corrected, record = update(estimate, measurement, "fix", 1e-5)
        return corrected, [record]

    def keyframe(estimate):
        moved, record = declare_keyframe(estimate)
        return moved, [record]

    for k in range(1, 30):
        items.append(Event(start.stamp + k * 50 * MS, "fix", partial(nudge, rng.normal(size=6) * 0.1)))
        if k % 4 == 0:
            items.append(Event(start.stamp + k * 50 * MS + k % 8 * MS, "reset", keyframe))
    return start, sorted(items, key=lambda item: item.stamp)


def run(start, items, buffer=600 * MS):
    timeline, records = Timeline(Propagator(ProcessModel(flat_world(9.81), 1e-3, 1e-2)), start), []
    for item in items:
        assert not (timeline.add_imu(item) if isinstance(item, ImuSample) else timeline.add(item))
        timeline.at(timeline.newest)  # as a live node does, so that there is something to rewind
        records += [r for checkpoint in timeline.settle(timeline.newest - buffer) for r in checkpoint.records]
    end = timeline.at(timeline.newest)
    return (
        end,
        records + [r for checkpoint in timeline.settle(timeline.newest) for r in checkpoint.records],
        timeline,
    )


@given(st.randoms(use_true_random=False))
def test_any_order_within_the_buffer_gives_the_in_order_result(random):
    start, items = inputs()
    expected, records, _ = run(start, items)
    late = [items[0], *sorted(items[1:], key=lambda item: item.stamp + random.randint(0, 500) * MS)]
    found, again, _ = run(start, late)
    assert np.abs(difference(found, expected)).max() < 1e-9
    assert np.abs(found.covariance - expected.covariance).max() < 1e-9
    assert [(type(r), r.stamp) for r in again] == [(type(r), r.stamp) for r in records]
    edges = [(a, b) for a, b in zip(again, records, strict=True) if isinstance(a, Keyframe)]
    assert len(edges) == 7
    assert max(np.abs(a.edge.minus(b.edge)).max() for a, b in edges) < 1e-9


def test_data_older_than_the_buffer_or_repeated_is_refused():
    start, items = inputs()
    *_, timeline = run(start, items)
    event = next(item for item in items if isinstance(item, Event))
    assert timeline.add(event) == timeline.add_imu(items[1]) == "older than the buffer"
    assert timeline.add_imu(items[-1]) == "repeated stamp"
    assert len(timeline.propagator.imu.stamps) < 60
