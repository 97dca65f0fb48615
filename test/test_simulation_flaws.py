"""Each flaw, recovered from the records alone, and the scale that sets them all."""

import json
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import typer
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

from trn_nav.campaign.montecarlo import montecarlo
from trn_nav.campaign.plan import make_plan
from trn_nav.cli.commands import montecarlo as montecarlo_command
from trn_nav.cli.commands import simulate
from trn_nav.errors import InputError
from trn_nav.geometry.pose import Pose
from trn_nav.records import Beams, ImuReading, Scan
from trn_nav.simulation import scenarios, terrain
from trn_nav.simulation.flaws import ORDINARY, Flaws
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.imu import Grade, Imu
from trn_nav.simulation.lidar import Lidar, spinning
from trn_nav.simulation.motion import Trajectory
from trn_nav.simulation.scenarios import SCENARIOS, build
from trn_nav.simulation.world import Scenery, World

FLAWED = {"town", "town_gnss", "forest", "highway", "building"}
PLAIN = World(9.8, Scenery(terrain.plain))
HEIGHT = 2.0


def only(*names):
    return Flaws(**{name: getattr(ORDINARY, name) for name in names})


def ground_scan(flaws, seed=0, beams=8, climb=0.0):
    """(firings, beams, 3) points from a level lidar with no noise above flat ground."""
    path = Trajectory(lambda t: [0 * t, 0 * t, HEIGHT + climb * t, 0 * t, 0 * t, 0 * t], 0.2)
    lidar = Lidar(Pose.identity(), spinning(beams, 12, (-80.0, -3.0)), range_noise=0.0)
    imu = Imu(Pose.identity(), Grade(), rate=1.0)
    flight = Flight(world=PLAIN, trajectory=path, duration=0.1, seed=seed, imu=imu, lidar=lidar, flaws=flaws)
    (scan,) = [record for _, record in flight.records() if isinstance(record, Scan)]
    return scan.points.astype(float).reshape(12, beams, 3)


def ranges(points):
    return np.linalg.norm(points, axis=-1)


@cache
def swung():
    return replace(build("handheld_moving"), lidar=None, imu=Imu(Pose.identity(), Grade()))


def imu_readings(flaws, seed=0, duration=20.0, rate=200.0):
    flight = replace(swung(), flaws=flaws, seed=seed, duration=duration, imu=replace(swung().imu, rate=rate))
    return np.array(
        [[r.angular_rate, r.specific_force] for _, r in flight.records() if isinstance(r, ImuReading)]
    )


def by_frame(flight):
    found = {}
    for _, record in replace(flight, duration=0.5).records():
        found.setdefault(getattr(record, "frame", "mounts"), []).append(pickle.dumps(record))
    return found


def test_each_ring_has_its_own_steady_range_offset():
    errors = ranges(ground_scan(only("ring_range"), beams=600)) - ranges(ground_scan(Flaws(), beams=600))
    assert np.ptp(errors, axis=0).max() < 1e-4
    assert errors[0].std() == pytest.approx(0.01, rel=0.1)


def test_each_ring_points_off_the_direction_that_it_reports():
    points = ground_scan(only("ring_angle"), beams=600)
    errors = np.degrees(np.arcsin(-HEIGHT / ranges(points)) - np.arcsin(points[..., 2] / ranges(points)))
    assert np.ptp(errors, axis=0).max() < 1e-3
    assert errors[0].std() == pytest.approx(0.03, rel=0.1)


def test_grazing_returns_are_long_by_up_to_three_centimetres():
    errors = (ranges(ground_scan(only("grazing"))) - ranges(ground_scan(Flaws())))[0]
    assert abs(errors[0]) < 1e-4 and (np.diff(errors) > 0).all() and 0.025 < errors[-1] < 0.03


def test_a_wrong_mount_tilts_the_ground():
    tilts = []
    for seed in range(100):
        points = ground_scan(only("mount_angle"), seed).reshape(-1, 3)
        normal = np.linalg.lstsq(points, np.full(len(points), -HEIGHT), rcond=None)[0]
        assert np.abs(points @ normal + HEIGHT).max() < 1e-4
        tilts.append(np.degrees(normal[:2]))
    assert np.std(tilts) == pytest.approx(0.1, rel=0.15)


def test_a_wrong_clock_shows_the_ground_of_another_instant():
    punctual = ground_scan(Flaws(), climb=10.0)[..., 2]
    late = (
        np.array([punctual - ground_scan(only("clock"), seed, climb=10.0)[..., 2] for seed in range(150)])
        / 10
    )
    assert np.ptp(late, axis=(1, 2)).max() < 1e-6
    assert late.std() == pytest.approx(0.002, rel=0.15)


def test_a_clouds_doppler_has_one_scale_and_one_offset():
    def rates(flaws, seed):
        path = Trajectory(lambda t: [0 * t, 0 * t, HEIGHT + 10 * t, 0 * t, 0 * t, 0 * t], 0.2)
        lidar = Lidar(Pose.identity(), spinning(4, 3, (-80.0, -10.0)), doppler_noise=0.0)
        imu = Imu(Pose.identity(), Grade(), rate=1.0)
        flight = Flight(
            world=PLAIN, trajectory=path, duration=0.1, seed=seed, imu=imu, lidar=lidar, flaws=flaws
        )
        return next(record.doppler for _, record in flight.records() if isinstance(record, Scan))

    true, flaws = rates(Flaws(), 0), only("doppler_scale", "doppler_bias")
    errors = np.array([rates(flaws, seed) - true for seed in range(100)]).T
    lines, misfits, *_ = np.polyfit(true, errors, 1, full=True)
    assert misfits.max() < 1e-9
    np.testing.assert_allclose(lines.std(axis=1), [0.001, 0.01], rtol=0.2)


def test_fixed_beams_have_their_own_alignments_and_offsets_and_share_their_scales():
    flight = build("lander")
    head = replace(flight.beams, directions=np.tile([0.0, 0.0, -1.0], (200, 1)))
    flight = replace(flight, duration=0.1, beams=replace(head, range_noise=0.0, doppler_noise=0.0))

    def read(*names, seed=0):
        records = replace(flight, flaws=only(*names), seed=seed).records()
        return next(np.array([r.ranges, r.range_rates]) for _, r in records if isinstance(r, Beams))

    true = read()
    across = np.sqrt(20.3**2 - true[1, 0] ** 2)  # m/s
    assert np.degrees((read("beam_angle") - true)[1].std() / across) == pytest.approx(0.05, rel=0.15)
    assert (read("doppler_bias") - true)[1].std() == pytest.approx(0.01, rel=0.15)
    scales = np.array([read("beam_scale", "doppler_scale", seed=seed) / true - 1 for seed in range(60)])
    assert np.ptp(scales, axis=2).max() < 1e-9
    np.testing.assert_allclose(scales[..., 0].std(axis=0), [0.0005, 0.001], rtol=0.25)


def test_the_imus_scale_and_axes_are_a_constant_matrix():
    true, errors = imu_readings(Flaws(), duration=2.0, rate=10.0), []
    for seed in range(60):
        read = imu_readings(only("imu_scale", "imu_axes"), seed, duration=2.0, rate=10.0)
        for sensor in range(2):
            gain, misfit, *_ = np.linalg.lstsq(true[:, sensor], read[:, sensor], rcond=None)
            assert misfit.max() < 1e-20
            errors.append(gain - np.eye(3))
    np.testing.assert_allclose(np.std(errors, axis=0), 0.001 + 0.001 * np.eye(3), rtol=0.2)


def test_biases_wander_slowly_and_settle_at_their_sigma():
    flaws, still = only("gyro_wander", "accel_wander"), np.zeros((200_000, 2, 3))
    wander = flaws.inertial(still, 2.0, np.random.default_rng(0))
    np.testing.assert_allclose(wander.std(axis=(0, 2)), [2e-4, 5e-3], rtol=0.05)
    kept = (wander[60:] * wander[:-60]).mean(axis=(0, 2)) / wander.var(axis=(0, 2))
    np.testing.assert_allclose(kept, np.exp(-1.0), atol=0.04)


def test_vibration_is_in_its_band_and_a_slow_imu_averages_it_away():
    def shaking(rate):
        flaws = only("gyro_vibration", "accel_vibration")
        return imu_readings(flaws, duration=5.0, rate=rate) - imu_readings(Flaws(), duration=5.0, rate=rate)

    fast = shaking(1000.0)
    np.testing.assert_allclose(fast.std(axis=(0, 2)), [0.01, 0.3], rtol=0.05)
    power, hertz = np.abs(np.fft.rfft(fast, axis=0)) ** 2, np.fft.rfftfreq(len(fast), 1e-3)
    assert power[(hertz > 18) & (hertz < 92)].sum() > 0.99 * power.sum()
    assert shaking(10.0).std() < 0.1 * fast.std()


def test_twice_the_scale_is_the_same_flaws_twice_as_large():
    none, once, twice = (ground_scan(ORDINARY.scaled(k), 4)[:, :-1] for k in (0.0, 1.0, 2.0))
    np.testing.assert_allclose(twice - none, 2 * (once - none), atol=2e-3)
    assert np.abs(once - none).max() > 0.02
    none, once, twice = (imu_readings(ORDINARY.scaled(k), 4, duration=1.0) for k in (0.0, 1.0, 2.0))
    np.testing.assert_allclose(twice - none, 2 * (once - none), atol=0.01)
    assert np.abs(once - none).max() > 0.3


@pytest.mark.parametrize("name", SCENARIOS)
def test_flaws_are_on_by_default_in_four_scenarios_only(name):
    assert build(name).flaws == ORDINARY.scaled(name in FLAWED)
    assert build(name, flaws=2.0).flaws.clock == 0.004 and not build(name, flaws=0).flaws


@pytest.mark.parametrize("name", ["velocimeter", "lander", "multirotor", "rendezvous", "beacons", "building"])
def test_flaws_reach_every_sensor_repeatably_and_the_published_mounts_hide_them(name):
    flight = build(name, 2, flaws=1.0)
    clean, flawed = by_frame(build(name, 2, flaws=0.0)), by_frame(flight)
    assert flawed == by_frame(flight) and len(clean) == len(flight.sensors) + 1
    assert [frame for frame in clean if clean[frame] == flawed[frame]] == ["mounts"]


def test_a_mount_turns_about_its_own_place():
    drawn = build("drive").lidar.mount
    true, _ = ORDINARY.installed(drawn, np.random.default_rng(0))
    assert (true.p == drawn.p).all()
    assert 0.01 < np.degrees(Rotation.from_matrix(true.R.T @ drawn.R).magnitude()) < 0.4


def test_a_shorter_flawed_flight_is_the_beginning_of_a_longer_one():
    short, long = (imu_readings(ORDINARY, duration=duration) for duration in (0.5, 1.0))
    np.testing.assert_array_equal(short, long[: len(short)])


@pytest.mark.parametrize("scale", [-1.0, np.nan, np.inf, 101.0])
def test_an_impossible_scale_is_refused(scale):
    with pytest.raises(InputError, match="from 0 to 100"):
        build("drive", flaws=scale)


def run(function, *words):
    app = typer.Typer()
    app.command()(function)
    return CliRunner().invoke(app, words, catch_exceptions=False)


def test_simulate_takes_the_scale(tmp_path, monkeypatch):
    whole = SCENARIOS["building"]
    monkeypatch.setitem(scenarios.SCENARIOS, "building", lambda seed: replace(whole(seed), duration=0.1))
    bags = []
    for flag in ([], ["--flaws", "1"], ["--flaws", "0"]):
        run(simulate, "building", "--out", str(tmp_path / "bag"), *flag)
        bags.append(next((tmp_path / "bag").glob("*.mcap")).read_bytes())
    assert bags[0] == bags[1] != bags[2]


def test_a_campaign_flies_the_scale_and_records_it(tmp_path):
    plan = make_plan("multirotor", duration=0.5, flaws=2.0)
    assert plan.flight(3).flaws == ORDINARY.scaled(2.0)
    montecarlo(plan, 1, tmp_path, workers=1)
    assert json.loads((tmp_path / "summary.json").read_text())["flaws"] == 2.0
    assert "flaws at a scale of 2" in (tmp_path / "report.html").read_text()
    with pytest.raises(InputError, match="flaws by -1"):
        run(montecarlo_command, "drive", "--runs", "1", "--out", str(tmp_path), "--flaws", "-1")
