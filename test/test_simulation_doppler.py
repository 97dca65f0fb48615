"""Doppler, markers, traffic, beams and the turning planet, against physics worked out another way."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation
from test_simulation import flight_of, imu_table, in_world, placed, records, sparse

from trn_nav.records import SECOND, Beams, Scan
from trn_nav.simulation.imu import Grade
from trn_nav.simulation.planet import Planet
from trn_nav.simulation.scenarios import MOON, build
from trn_nav.simulation.terrain import MARKER_RADIUS

STEP = SECOND // 10_000


def point_stamps(scan):
    return scan.stamp + np.round(scan.offsets.astype(float) * SECOND).astype(np.int64)


def change_of_distance(flight, mount, stamps, place):
    """How fast the sensor's distance grows from points that are at place(stamps)."""
    before, after = (
        np.linalg.norm(place(at) - in_world(flight, np.zeros(3), mount, at), axis=1)
        for at in (stamps - STEP, stamps + STEP)
    )
    return (after - before) / (2 * STEP / SECOND)


def off_the_walls(points):
    return np.maximum(abs(points[:, 1]) - 4, abs(points[:, 2] - 2.5) - 2.5) < -1e-3


@pytest.mark.parametrize("name", ["plain", "tunnel", "velocimeter", "handheld_moving"])
def test_doppler_is_the_change_of_distance_to_the_point(name):
    flight = sparse(replace(flight_of(name), duration=3.0), range_noise=0.0, doppler_noise=0.0)
    scan = records(flight, Scan)[-1]
    points = placed(flight, scan)
    expected = change_of_distance(flight, flight.lidar.mount, point_stamps(scan), lambda _: points)
    np.testing.assert_allclose(scan.doppler, expected, atol=2e-5)


def test_doppler_noise_is_three_centimetres_a_second_and_leaves_the_ranges_alone():
    flight = replace(flight_of("tunnel"), duration=0.2)
    noisy, clean, without = (
        records(replace(flight, lidar=lidar), Scan)[-1]
        for lidar in (flight.lidar, *(replace(flight.lidar, doppler_noise=noise) for noise in (0.0, None)))
    )
    assert (noisy.doppler - clean.doppler).std() == pytest.approx(0.03, rel=0.03)
    assert without.doppler is None
    np.testing.assert_array_equal(noisy.points, without.points)


def test_a_third_of_the_returns_are_on_traffic_that_moves_as_their_doppler_says():
    flight = sparse(flight_of("tunnel_traffic"), range_noise=0.0, doppler_noise=0.0, rate=1.0)
    scans = records(flight, Scan)
    points = np.vstack([placed(flight, scan) for scan in scans])
    stamps = np.concatenate([point_stamps(scan) for scan in scans])
    doppler, moving = np.concatenate([scan.doppler for scan in scans]), off_the_walls(points)
    assert moving.mean() == pytest.approx(1 / 3, abs=0.03)

    def convoy(at):
        return flight.world.traffic.path.at(flight.seconds(at)).position

    def place(at):
        return points + moving[:, None] * (convoy(at) - convoy(stamps))

    agrees = np.abs(doppler - change_of_distance(flight, flight.lidar.mount, stamps, place)) < 1e-3
    assert agrees[moving].all() and agrees.mean() > 0.999  # the rest are where a lorry meets the road
    assert np.abs(doppler[moving]).max() < 1.2
    on_lorries = (points - convoy(stamps))[moving].astype(np.float32)
    assert flight.world.traffic.built[0].compute_distance(on_lorries).numpy().max() < 1e-3


def test_bright_returns_are_the_mapped_markers_and_each_scan_sees_many():
    flight = flight_of("velocimeter")
    markers = np.loadtxt(flight.settings["landmarks.path"], delimiter=",", skiprows=1)[:, 1:]
    errors, returns = [], []
    for scan in records(flight, Scan):
        assert not ((scan.intensity > 60) & (scan.intensity < 130)).any()
        bright = placed(flight, scan)[scan.intensity > 100]
        distances = np.linalg.norm(bright[:, None] - markers, axis=2)
        assert distances.min(axis=1).max() < MARKER_RADIUS + 0.05
        nearest = distances.argmin(axis=1)
        assert len(set(nearest)) >= 9
        errors += [bright[nearest == k].mean(axis=0) - markers[k] for k in set(nearest)]
        returns += [np.count_nonzero(nearest == k) for k in set(nearest)]
    assert 4 <= np.median(returns) <= 10
    assert np.abs(np.mean(errors, axis=0)).max() < 0.005 and np.std(errors, axis=0).max() < 0.035
    assert build("velocimeter", 2).world is flight.world


def test_the_rays_strike_the_markers_differently_in_every_run():
    flights = (replace(build("velocimeter", seed), duration=0.1) for seed in range(4))
    assert len({(records(flight, Scan)[0].intensity > 100).tobytes() for flight in flights}) == 4


def test_diffuse_ground_is_dimmer_at_a_slant():
    flight = replace(flight_of("plain"), duration=0.1)
    (scan,) = records(flight, Scan)
    rays = placed(flight, scan) - in_world(flight, np.zeros(3), flight.lidar.mount, point_stamps(scan))
    share = scan.intensity / (40 * -rays[:, 2] / np.linalg.norm(rays, axis=1))
    assert (share.mean(), share.std()) == pytest.approx((1.0, 0.08), abs=0.003)


def test_beams_end_on_the_ground_and_have_the_noise_of_the_paper():
    flight = flight_of("lander")
    exact = replace(flight, beams=replace(flight.beams, range_noise=0.0, doppler_noise=0.0))
    noisy, clean, mount = records(flight, Beams), records(exact, Beams), flight.beams.mount
    stamps = np.repeat([beams.stamp for beams in clean], 3)
    spots = in_world(flight, np.vstack([b.directions * b.ranges[:, None] for b in clean]), mount, stamps)
    assert np.abs(spots[:, 2]).max() < 1e-3
    expected = change_of_distance(flight, mount, stamps, lambda _: spots)
    np.testing.assert_allclose(np.concatenate([b.range_rates for b in clean]), expected, atol=1e-5)

    in_body = clean[0].directions @ mount.R.T
    assert np.degrees(np.arccos(-in_body[:, 2])) == pytest.approx([22.5] * 3)
    assert in_body[:, :2].sum(axis=0) == pytest.approx([0, 0])
    noise = [(a.ranges - b.ranges, a.range_rates - b.range_rates) for a, b in zip(noisy, clean, strict=True)]
    assert np.std(noise, axis=(0, 2)) == pytest.approx([0.1, 0.1], rel=0.05)
    assert all(beams.range_valid.all() and beams.rate_valid.all() for beams in noisy)


def test_a_beam_that_meets_nothing_is_invalid():
    flight = replace(flight_of("lander"), duration=0.1)
    down_and_up = replace(flight.beams, directions=np.array([[0.0, 0.0, -1.0], [0.0, 0.0, 1.0]]))
    beams = records(replace(flight, beams=down_and_up), Beams)[0]
    assert beams.range_valid.tolist() == beams.rate_valid.tolist() == [True, False]
    assert beams.ranges[0] > 337 and beams.ranges[1] == 0


def test_the_lander_flies_the_descent_of_the_paper():
    flight = flight_of("lander")
    motion = flight.motion(flight.ticks(1.0))
    thrust = motion.in_own_axes(motion.acceleration + np.array([0, 0, 1.625]))
    assert np.abs(thrust - [0, 0, 0.98 * 1.625]).max() < 1e-6
    assert np.abs(motion.in_own_axes(motion.angular_rate) - [0, 0.002443, 0]).max() < 1e-9
    angles = Rotation.from_matrix(motion.attitude[[0, -1]]).as_euler("xyz", degrees=True)
    np.testing.assert_allclose(angles, [[0, -14, 45], [0, 0, 45]], atol=0.01)
    assert (motion.position[0, 2], np.linalg.norm(motion.velocity[0])) == pytest.approx((337, 20.3))


@pytest.mark.parametrize("planet", [MOON, Planet(3.986e14, 6.371e6, 7.292e-5, -52.0)])
def test_flying_the_increments_among_the_stars_lands_on_the_truth(planet):
    """Newton's law in the inertial frame, with no Coriolis or centrifugal term anywhere."""
    flight = flight_of("lander")
    flight = replace(flight, world=replace(flight.world, gravity=planet), beams=None)
    stamps, angles, velocities = imu_table(flight, Grade())
    times, mount, spin = flight.seconds(stamps), flight.imu.mount, np.array([0, 0, planet.rate])
    gained = np.hstack((angles, velocities)).cumsum(axis=0)
    sensed = CubicSpline(times, gained).derivative()

    latitude = np.radians(planet.latitude)
    up, east = np.array([np.cos(latitude), 0, np.sin(latitude)]), np.array([0, 1, 0])
    site = Rotation.from_matrix(np.column_stack((east, np.cross(up, east), up)))

    def among_the_stars(stamp):
        turned = Rotation.from_rotvec(spin * flight.seconds(stamp)) * site
        place = in_world(flight, np.zeros(3), mount, stamp)[0] + [0, 0, planet.radius]
        body = Rotation.from_quat(flight.truth(stamp).orientation[0])
        return turned.apply(place), (turned * body).as_matrix() @ mount.R

    def newton(t, state):
        position, attitude, (rate, force) = state[:3], state[6:].reshape(3, 3), sensed(t).reshape(2, 3)
        pull = -planet.mu * position / np.linalg.norm(position) ** 3
        return np.concatenate((state[3:6], attitude @ force + pull, np.cross(attitude, rate).ravel()))

    (position, attitude), step = among_the_stars(flight.start), SECOND // 100
    velocity = (among_the_stars(flight.start + step)[0] - among_the_stars(flight.start - step)[0]) / 0.02
    start = np.concatenate((position, velocity, attitude.ravel()))
    end = solve_ivp(newton, (0, 100), start, method="DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    position, attitude = among_the_stars(flight.end)
    assert np.abs(end[:3] - position).max() < 1e-3  # Without the Moon's turning it would be decimetres.
    assert np.abs(end[6:] - attitude.ravel()).max() < 1e-8


def test_increments_begin_with_a_whole_period_and_have_the_noise_of_the_paper():
    flight = replace(flight_of("lander"), beams=None)
    clean = np.array(imu_table(flight, Grade())[1:])
    assert np.abs(clean[:, 0] - clean[:, 1]).max() < 1e-6
    errors = (np.array(imu_table(flight, flight.imu.grade)[1:]) - clean) / 0.1
    assert np.diff(errors, axis=1).std(axis=(1, 2)) / 2**0.5 == pytest.approx([1e-6, 1e-3], rel=0.06)
