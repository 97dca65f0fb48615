"""Orbital ranges and speeds: J2, and beams past their limits."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from flights import fly
from scipy.integrate import solve_ivp

from trn_nav.filter import strapdown
from trn_nav.filter.gravity import field_acceleration, place_field
from trn_nav.filter.process import at_site, site_gravity
from trn_nav.geometry import Pose
from trn_nav.geometry.geodesy import Site
from trn_nav.records import SECOND, Inflation, Scan
from trn_nav.simulation.flaws import ORDINARY
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.imu import TACTICAL, Imu
from trn_nav.simulation.lidar import BeamLidar, Lidar, cone, raster
from trn_nav.simulation.motion import Motion, Trajectory, mount
from trn_nav.simulation.planet import Planet
from trn_nav.simulation.world import Scenery, World, sheet

sys.path.insert(0, str(Path(__file__).parents[1] / "bench"))
from rocket import ASCENT, LANDING, during, replayed
from rocket import fly as solved


def seen_from_the_stars(planet, seconds, position, velocity):
    zero = np.zeros((1, 3))
    motion = Motion(position[None], velocity[None], zero, np.eye(3)[None], zero, zero)
    seen = planet.inertial(motion, np.array([seconds]))
    return np.concatenate((seen.position[0], seen.velocity[0]))


@pytest.mark.parametrize(
    ("site", "within", "bulge"),
    [
        (Site(26.0, 312.5, -1500.0, "moon"), 0.05, 10.0),
        (Site(-40.0, 77.0, 2000.0, "mars"), 0.05, 300.0),
        (Site(31.4, -104.8, 1100.0, "earth"), 1.0, 300.0),  # The simulator has J4, and the filter a constant.
    ],
)
def test_a_free_fall_of_500_km_ends_where_the_simulators_planet_has_it(site, within, bulge):
    planet = Planet.named(site.planet, site.latitude, site.height)
    position, velocity = np.array([-3e5, -2e5, 1.2e5]), np.array([1600.0, 1100.0, 500.0])
    true = solve_ivp(
        lambda _, y: np.concatenate((y[3:], planet.gravitation(y[None, :3])[0])),
        (0.0, 260.0),
        seen_from_the_stars(planet, 0.0, position, velocity),
        rtol=1e-11,
    ).y[:3, -1]

    def miss(field):
        stamps, placed = np.arange(2601) * SECOND // 10, (field.vectors, field.mu, field.oblateness)
        start, rows = np.vstack((np.eye(3), position, velocity)), np.zeros((len(stamps), 10))
        placed = place_field(*placed, np.zeros(3))
        end = strapdown.integrate(start, np.zeros(6), stamps, rows, 0, 260 * SECOND, placed, np.zeros(2))[0]
        return np.linalg.norm(seen_from_the_stars(planet, 260.0, end[3], end[4])[:3] - true)

    assert miss(at_site(site)) < within
    assert miss(replace(at_site(site), oblateness=0.0)) > bulge


def test_gravity_at_a_site_is_the_published_figure_or_the_given_one():
    assert site_gravity(Site(0.0, 0.0, 0.0)) == pytest.approx(9.7803253, abs=1e-6)
    assert site_gravity(Site(90.0, 0.0, 0.0)) == pytest.approx(9.8321849, abs=1e-6)
    assert site_gravity(Site(45.0, 0.0, 1000.0)) == pytest.approx(9.8061978 - 3.085e-3, abs=5e-6)
    assert site_gravity(Site(0.0, 0.0, 0.0, "mars")) == pytest.approx(3.707, abs=1e-3)
    field = at_site(Site(45.0, 0.0, 0.0, "mars"), gravity=3.7)
    placed = place_field(field.vectors, field.mu, field.oblateness, np.zeros(3))
    assert field_acceleration(placed, np.zeros(3), np.zeros(3))[2] == pytest.approx(-3.7)


def plunge(height, speed, seconds, braking=0.0, **limits):
    """Down a slope of 45 deg to a plain, with four flawed beams."""

    def sketch(t):
        gone = (speed * t - braking * t * t / 2) / np.sqrt(2)
        return [gone, 0 * t, height - gone, 0.02 * np.sin(t), 0 * t - 0.5, 0 * t]

    corners = np.array([[(x, y, 0.0) for y in (-1e6, 1e6)] for x in (-1e6, 1e6)])
    beams = BeamLidar(Pose.identity(), cone(4), rate=5.0, **limits)
    imu = Imu(Pose.identity(), TACTICAL, rate=10.0, increments=True)
    world = World(1.625, Scenery(lambda: [sheet(corners)]))
    flight = Flight.along(Trajectory(sketch, seconds, 0.5), world, 0, imu, beams=beams)
    flaws = replace(ORDINARY, imu_scale=1e-4, imu_axes=1e-4, gyro_wander=0.0, accel_wander=0.0)
    flight = replace(flight, flaws=replace(flaws, gyro_vibration=0.0, accel_vibration=0.0))
    known = {"world.gravity": 1.625, "imu.increments": True, "initial.velocity_sigma": 1.0}
    return flight.with_known_start(known | TACTICAL.parameters())


def test_ranges_of_200_km_and_a_speed_of_2_km_s_are_fused_and_raise_no_alarm():
    flight = plunge(2e5, 2000.0, 3.0)
    down = mount((0.0, 0.0, 0.0), (0.0, 90.0, 0.0))
    flight = replace(flight, lidar=Lidar(down, raster(24, 24, 30.0), 1e6, 1.0, 0.1, rate=4.0))
    records = tuple(flight.records())
    scan = next(record for _, record in records if isinstance(record, Scan))
    assert np.linalg.norm(scan.points, axis=1).min() > 1.9e5
    result = fly(
        flight,
        records,
        {"beams.ground_height": 0.0, "beams.ground_sigma": 0.0, "initial.position_sigma": 5000.0},
    )
    fused = [result.tally.counts[source]["fused"] for source in ("beams", "doppler", "points")]
    assert fused == [16, 12, 12] and not result.tally.alarms
    assert result.within_3_sigma.min() > 0.9 and result.sigmas[-1, 2] < 500.0


@pytest.mark.parametrize("beyond", ["invalid", "zero", "saturate", "garbage"])
def test_beams_past_their_speed_never_overrule_the_filter_and_are_taken_back(beyond):
    flight = plunge(4000.0, 200.0, 19.0, braking=10.0, max_speed=45.0, beyond=beyond)
    records = tuple(flight.records())
    first = next(record for _, record in records if hasattr(record, "range_rates"))
    assert np.abs(first.range_rates).max() <= 45.0 and first.rate_valid.all() == (beyond != "invalid")
    result = fly(flight, records)
    assert not result.of(Inflation) and result.within_3_sigma.min() > 0.9
    assert result.sigmas[-1, 6:].max() < 0.2
    assert ("beams saturated" in result.tally.warnings) == (beyond != "invalid")


def test_sound_beams_still_overrule_a_start_that_is_given_far_too_fast():
    flight = plunge(4000.0, 60.0, 14.0)
    result = fly(
        flight, flight.records(), {"initial.velocity": [100.0, 0.0, -100.0], "imu.accel_bias_sigma": 0.3}
    )
    assert result.of(Inflation) and np.abs(result.errors[-1, 6:]).max() < 3.0


def test_beams_alone_find_2_km_s_with_no_imu_and_no_start():
    flight = plunge(5e4, 2000.0, 14.0)
    records = [row for row in flight.records() if getattr(row[1], "frame", "") != "imu_link"]
    settings = {"imu.enabled": False, "registration.enabled": False, "topics.beams": "/beams"}
    result = fly(replace(flight, settings=settings), records)
    last = [state for state in result.outputs if hasattr(state, "odom")][-1]
    assert np.linalg.norm(last.velocity) == pytest.approx(2000.0, abs=10.0)
    assert "speed" not in result.tally.alarms


def test_the_filter_on_the_real_rockets_beams_alone_beats_least_squares(shared_data, tmp_path):
    run, plain = replayed(shared_data, tmp_path), solved(shared_data)
    assert run.summary["parameters"]["imu.enabled"] is False
    for span in (ASCENT, LANDING):
        ours, theirs = run.errors[during(run.seconds, span)], plain.plain_errors[during(plain.seconds, span)]
        assert len(ours) == len(theirs)
        assert (np.median(abs(ours), axis=0) < np.median(abs(theirs), axis=0)).all()
    assert any("saturated" in warning for warning in run.summary["warnings"])
