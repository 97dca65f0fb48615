"""GNSS in the filter: simulated drives with the IMU alone, unusable messages, and the real recordings."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from filtering import difference, random_estimate
from flights import fly
from gnss_flights import FLAWS, drive, road

from trn_nav.bags.messages import Messages
from trn_nav.bags.writer import write_bag
from trn_nav.config.loading import config_from_flat
from trn_nav.filter.gravity import field_acceleration, place_field
from trn_nav.filter.lateness import PACE, Pace, carried
from trn_nav.filter.process import at_site
from trn_nav.geometry.geodesy import Site
from trn_nav.outputs.odometry import in_odom
from trn_nav.records import SECOND, GnssFix, GnssVelocity, Inflation, NavState, Origin
from trn_nav.replay import replay
from trn_nav.sensors.fix import FixDecoder
from trn_nav.sensors.gnss.messages import decode_fix, decode_velocity, encode_fix, encode_velocity
from trn_nav.sensors.gnss.position import JUMP
from trn_nav.simulation.gnss import FLOAT, RTK, SINGLE, Earth
from trn_nav.simulation.recording import bag_rows
from trn_nav.tally import Tally

FIX = GnssFix(SECOND, "gnss", 47.4, 8.5, 450.0, np.eye(3))


def flown(flight, settings=None, records=None):
    return fly(flight, flight.records() if records is None else records, settings, anchor=False)


def times(flight, result):
    return flight.seconds(np.array([state.stamp for state in result.of(NavState)]))


def largest_step_in_odom(result):
    states = [in_odom(state) for state in result.of(NavState)]
    places, speeds = np.array([(state.pose.p, state.velocity) for state in states]).swapaxes(0, 1)
    seconds = np.diff([state.stamp for state in states])[:, None] / SECOND
    return np.linalg.norm(np.diff(places, axis=0) - 0.5 * (speeds[1:] + speeds[:-1]) * seconds, axis=1).max()


@cache
def short():
    flight = drive(0, road(12.0, 3.0, 1.0), outages=((0.0, 0.7),))
    records = list(flight.records())
    return flight, records, flown(flight, records=records)


def test_the_start_is_unknown_until_fixes_give_it_and_odom_does_not_jump():
    _, _, result = short()
    assert (result.sigmas[0, :3] > 500.0).all() and result.sigmas[0, 5] > 1.5
    assert np.abs(result.errors[-1, :3]).max() < 0.15 and abs(result.errors[-1, 5]) < 0.05
    assert result.within_3_sigma.min() > 0.95 and not result.tally.alarms and not result.tally.warnings
    assert largest_step_in_odom(result) < 0.03


@pytest.mark.parametrize(("bearing", "velocity"), [(3.14, True), (-2.9, False)])
def test_the_heading_is_found_from_a_start_at_speed_in_a_tight_bend(bearing, velocity):
    result = flown(drive(1, road(10.0, bearing, None, 20.0), velocity))
    assert result.sigmas[-1, 5] < 0.1 and result.within_3_sigma.min() > 0.9 and not result.of(Inflation)


def test_fixes_that_come_late_give_the_same_states():
    flight, records, punctual = short()
    delayed = sorted(records, key=lambda row: row[0] + isinstance(row[1], GnssFix) * SECOND // 2)
    np.testing.assert_allclose(flown(flight, records=delayed).errors, punctual.errors, atol=1e-9)


def test_without_an_origin_the_first_fix_is_one():
    flight, records, placed = short()
    result = flown(flight, {"world.origin": None}, records)
    (origin,), first = result.of(Origin), next(fix for _, fix in records if isinstance(fix, GnssFix))
    assert (origin.latitude, origin.height) == (first.latitude, first.height) and not placed.of(Origin)
    offset = Site(47.4, 8.5, 450.0).local(origin.latitude, origin.longitude, origin.height)
    np.testing.assert_allclose(result.errors[-1, :3] - offset, placed.errors[-1, :3], atol=0.01)


def test_a_fix_that_is_refused_never_moves_the_state():
    flight, records, _ = short()
    wild = [isinstance(r, GnssFix) and 8.0 < flight.seconds(r.stamp)[0] < 9.1 for _, r in records]
    moved = [(t, replace(r, latitude=47.5) if bad else r) for (t, r), bad in zip(records, wild, strict=True)]
    result = flown(flight, records=moved)
    assert result.tally.reasons["gnss"] == {JUMP: 5}
    without = flown(flight, records=[row for row, bad in zip(records, wild, strict=True) if not bad])
    np.testing.assert_allclose(result.errors, without.errors, atol=1e-3)


def test_multipath_is_waited_out_and_a_shift_that_stays_overrules_the_filter():
    flight = drive(
        2, road(32.0, 1.0, 1.0), jumps=((10.0, 14.0, (1.5, -1.0, 1.0)), (20.0, 99.0, (9.0, 0.0, 0.0)))
    )
    result = flown(flight)
    (inflation,), t = result.of(Inflation), times(flight, result)
    assert np.abs(result.errors[(t > 8.0) & (t < 20.0), :3]).max() < 0.5
    assert 29.9 < flight.seconds(inflation.stamp)[0] < 30.5 and result.errors[-1, 0] == pytest.approx(
        -9, abs=0.2
    )
    assert largest_step_in_odom(result) < 0.03


def test_a_first_fix_that_is_wrong_is_soon_given_up():
    result = flown(drive(3, road(8.0, 1.0, 1.0), jumps=((0.0, 0.5, (50.0, 0.0, 0.0)),)))
    assert np.abs(result.errors[-1, :3]).max() < 0.3 and len(result.of(Inflation)) == 1


def test_a_heading_that_was_given_wrongly_is_found_again_with_a_warning():
    result = flown(drive(1, road(20.0, -2.0, 1.0)), {"initial.orientation": [0, 0, 0, 1]})
    assert abs(result.errors[-1, 5]) < 0.05 and "initial.orientation" in result.tally.warnings["gnss heading"]


def test_a_lasting_error_does_not_average_out_and_is_renewed_with_the_kind_of_fix():
    solutions = ((0.0, SINGLE), (15.0, RTK), (22.0, FLOAT))
    flight = drive(4, road(30.0, -1.0, 1.0), True, solutions=solutions, outages=((24.0, 28.0),))
    result = flown(flight)
    single, fixed = times(flight, result).searchsorted([14.5, 21.5])
    assert 1.0 < result.sigmas[single, 0] < 1.7 and result.sigmas[fixed, 2] < 0.04
    assert result.within_3_sigma.min() > 0.95 and not result.tally.reasons["gnss"]


@pytest.mark.parametrize("late", ["receiver", "imu"])
def test_whichever_sensor_is_stamped_late_the_states_are_on_time(late):
    flight = drive(5, road(25.0, 0.5, 1.0), flaws=replace(FLAWS, gnss_latency=0.15 * (late == "receiver")))
    shift = round(0.15 * SECOND) * (late == "imu")
    records = [
        (t, replace(r, stamp=r.stamp + shift) if hasattr(r, "angular_rate") else r)
        for t, r in flight.records()
    ]
    flight = replace(flight, trajectory=road(26.0, 0.5, 1.0))
    assert np.linalg.norm(flown(flight, records=records).errors[-60:, :3], axis=1).max() < 0.25  # of 1.5 m


def test_the_way_forward_undoes_the_way_back():
    estimate = random_estimate(0).with_constant("late", 0.2, 0.1).noted(PACE, Pace("late", np.ones(3)))
    again = carried(carried(estimate, "late", -1.0), "late", 1.0)
    np.testing.assert_allclose(difference(again, estimate), 0.0, atol=1e-12)
    np.testing.assert_allclose(again.covariance, estimate.covariance, atol=1e-12)


def test_fixes_without_a_height_or_a_covariance_give_the_rest():
    flight, records, _ = short()
    flat = [
        (t, replace(r, height=np.nan, covariance=np.zeros((3, 3))) if isinstance(r, GnssFix) else r)
        for t, r in records
    ]
    result = flown(flight, {"gnss.sigma": 0.05}, flat)
    assert np.abs(result.errors[-1, :2]).max() < 0.5 and result.sigmas[-1, 2] > 500.0


def test_gravity_is_the_ellipsoids_50_km_from_the_origin():
    flight, place = drive(0, road(1.0, 0.0, 5.0, start=(3e4, 4e4, -196.0))), np.array([3e4, 4e4, -196.0])
    felt = flight.world.felt(flight.trajectory.at(np.zeros(1)), np.zeros(1))[0]
    field = at_site(Site(Earth.latitude, Earth.longitude, Earth.height))
    placed = place_field(field.vectors, field.mu, field.oblateness, np.zeros(3))
    np.testing.assert_allclose(field_acceleration(placed, place, np.zeros(3)), -felt[1], atol=6e-4)
    np.testing.assert_allclose(field.rate, felt[0], atol=1e-10)


def test_unusable_fixes_are_counted_with_their_reasons_and_change_nothing(tmp_path):
    flight = replace(short()[0], duration=3.0)
    rows, faults = (
        list(bag_rows(flight)),
        [
            {"status": -1},
            {"latitude": 0.0, "longitude": 0.0},
            {"latitude": np.nan},
            {"longitude": 400.0},
            {"covariance": np.diag([-1.0, 0.0, 0.0])},
            {"covariance": np.diag([1.8e307, 1.8e307, 1.0])},
            {"covariance": np.diag([1.0, np.nan, 1.0])},
            {"covariance": np.array([[1.0, 2.0, 0.0], [2.0, 1.0, 0.0], [0.0, 0.0, 1.0]])},
        ],
    )
    stamps = flight.start + SECOND // 7 * np.arange(1, 9)
    bad = [
        (t, "/gnss/fix", replace(FIX, stamp=t, **fault))
        for t, fault in zip(stamps.tolist(), faults, strict=True)
    ]
    for name, held in (("good", rows), ("mixed", sorted(rows + bad, key=lambda row: row[0]))):
        write_bag(tmp_path / name, held)
        summary = replay(
            tmp_path / name, tmp_path / f"{name} out", config_from_flat({"topics.gnss": "/gnss/fix"})
        )
    reasons = {"no fix": 2, "not a position": 2, "no position": 2, "bad covariance": 2}
    assert summary["inputs"]["gnss"]["reasons"] == reasons
    assert len({(tmp_path / f"{name} out" / "states.csv").read_text() for name in ("good", "mixed")}) == 1


def test_velocities_as_drivers_give_them():
    make = Messages(ros1=False)
    stated = encode_velocity(GnssVelocity(SECOND, "gps", np.array([1.0, 2.0, 0.0]), 0.01 * np.eye(3)), make)
    assert decode_velocity(stated).velocity.tolist() == [1.0, 2.0, 0.0]
    nmea = make.new("geometry_msgs/TwistStamped", stated.header, stated.twist.twist)
    np.testing.assert_array_equal(decode_velocity(nmea).velocity, [1.0, 2.0, np.nan])
    stated.twist.twist.linear.x = np.nan
    assert decode_velocity(nmea) == "no velocity"


def test_a_fix_for_the_pose_graph_honours_the_origin():
    message = encode_fix(replace(FIX, height=460.0), Messages(ros1=False))
    fix = FixDecoder(config_from_flat({"world.origin": [47.4, 8.5, 450.0]}), Tally()).decode(message)
    assert fix.pose.p == pytest.approx([0.0, 0.0, 10.0], abs=1e-6) and decode_fix(message).height == 460.0


@pytest.mark.parametrize("bearing", [1.0, 2.9])
def test_while_the_heading_is_sought_the_covariance_claims_no_correlation(bearing):
    result = flown(drive(2, road(3.0, bearing, None)))
    covariances = np.array([state.covariance for state in result.of(NavState)])
    nees = np.sum(result.errors * np.linalg.solve(covariances, result.errors[..., None])[..., 0], axis=1) / 9
    assert result.sigmas[20, 5] > 1.0 and 0.1 < nees.mean() < 2.0
