"""The live health and the verdict, from the real stages' records."""

import json
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from itertools import groupby, takewhile

import numpy as np
import pytest
import typer
from flights import fly as fly_records

from trn_nav.bags.writer import write_bag
from trn_nav.cli import commands
from trn_nav.config.loading import config_from_flat
from trn_nav.config.schema import Config
from trn_nav.geometry import Pose
from trn_nav.geometry.rotations import exp
from trn_nav.pipeline.monitor import HOLD, Monitor, State
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import SECOND, ImuReading, ImuSample, Inflation, NavState, Scan, StaticTransform, Update
from trn_nav.replay import replay
from trn_nav.sensors.imu.freezing import FREEZING, frozen_seconds
from trn_nav.sensors.imu.ingest import ImuIngest
from trn_nav.simulation.lidar import spinning
from trn_nav.simulation.scenarios import build
from trn_nav.tally import INFLATED, Tally


def fly(name, seconds, change=lambda scan, t: scan, **settings):
    """The states in the order in which they came, and the Monitor."""
    flight = build(name)
    config = config_from_flat({**flight.settings, **settings})
    pipeline = Pipeline(config)
    health = Monitor(config, pipeline.tally)
    verdicts = [health.health()[0]]
    for arrival, record in takewhile(lambda row: row[0] < flight.start + seconds * SECOND, flight.records()):
        given = change(record, (arrival - flight.start) / SECOND) if type(record) is Scan else record
        for output in pipeline.push(given) if given else ():
            if type(output) in (NavState, Update):
                health.add(output)
                verdicts.append(health.health()[0])
    return [state for state, _ in groupby(verdicts)], health


def test_a_lidar_that_goes_blind_and_comes_back():
    states, health = fly("descent", 13, lambda scan, t: None if 4 < t < 10.5 else scan)
    assert states == [State.INITIALISING, State.TRACKING, State.DEGRADED, State.LOST, State.TRACKING]
    assert health.health(stalled=True)[0] == State.LOST


def test_clouds_on_another_clock_are_never_tracking():
    states, _ = fly("descent", 7, lambda scan, _: replace(scan, stamp=scan.stamp + 37 * SECOND))
    assert states == [State.INITIALISING, State.LOST]


def test_another_sensor_does_not_hide_that_no_cloud_is_fused():
    states, health = fly("lander", 6, **{"registration.enabled": True})
    assert states == [State.INITIALISING, State.DEGRADED]
    assert health.health()[1] == "Not being fused: points."


def test_a_tunnel_is_degraded_without_doppler():
    assert fly("tunnel", 4)[0][-1] == State.TRACKING
    assert "every direction" in fly("tunnel", 4, **{"bulk_velocity.enabled": False})[1].health()[1]


@cache
def walk():
    flight = build("handheld_moving", flaws=1.0)
    flight = replace(flight, duration=4.0, lidar=replace(flight.lidar, pattern=spinning(16, 240)))
    return flight, tuple(flight.records())


def changed(kind, field, change, since=0.0, until=np.inf):
    flight, rows = walk()

    def one(record):
        during = (
            kind is StaticTransform or since <= (getattr(record, "stamp", 0) - flight.start) / SECOND < until
        )
        if type(record) is not kind or not during or getattr(record, "child", "lidar") != "lidar":
            return record
        return replace(record, **{field: change(getattr(record, field))})

    return [(arrival, one(record)) for arrival, record in rows]


def best_cause(tally):
    return max(tally.alarms.values(), key=lambda alarm: alarm["rank"])["cause"]


GYRO, FORCE = (ImuReading, "angular_rate"), (ImuReading, "specific_force")
TURN = Pose(exp(np.radians([3.0, 0.0, 4.0])), np.zeros(3))


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ((*GYRO, np.degrees), "imu.gyro_unit=deg/s"),
        ((*GYRO, lambda rate: 1.15 * rate), "gyro reads 1.1"),
        ((*GYRO, lambda rate: rate + 0.05, 2.0), "gyro's bias stepped by about 0.08"),
        ((*FORCE, lambda force: 1.5 * force), "accelerometer reads 1."),
        ((*FORCE, lambda force: force * [1, -1, 1]), "its (x, -y, z) fits"),
        ((*FORCE, lambda force: force + 0.6, 2.0), "accelerometer's bias stepped by about 1"),
        ((Scan, "points", lambda points: np.float32(1.2) * points), "scale of the lidar's ranges"),
        ((Scan, "points", lambda points: points @ TURN.R.astype(np.float32), 2.0), "turned on its mount"),
        ((Scan, "stamp", lambda stamp: stamp + SECOND // 40, 2.0), "clock stepped by about 0.02"),
        ((Scan, "stamp", lambda stamp: stamp + (stamp - walk()[0].start) // 100), "clock drifts"),
        ((StaticTransform, "pose", lambda pose: pose @ TURN), "is turned about"),
        ((StaticTransform, "pose", lambda pose: Pose(pose.R, pose.p + 0.2)), "sits about 0.3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_monitor_names_the_fault(fault, words):
    assert words in best_cause(fly_records(walk()[0], changed(*fault)).tally)


def test_a_paced_cross_check_finds_the_same_in_slices():
    config = config_from_flat(walk()[0].true_start())
    pipeline, taken = Pipeline(config), []
    whole = pipeline._stages["filter"].monitor
    whole.add = lambda record, add=whole.add: (taken.append(record), add(record))
    for _, record in changed(*GYRO, lambda rate: 1.15 * rate):
        pipeline.push(record)
    paced = Monitor(config, tally := Tally())
    tally.calibration = pipeline.tally.calibration
    for record in taken:
        paced.add(record)
        if isinstance(record, ImuSample):
            paced.pace()
    at_once, in_slices = (each.alarms["scans and imu"] for each in (pipeline.tally, tally))
    assert "gyro reads 1.1" in in_slices["cause"] and 0.05 < in_slices["first"] - at_once["first"] < 0.3


def test_a_frozen_gyro_is_named_and_counts_as_noise():
    flight, rows = walk()
    held = next(r for _, r in rows if type(r) is ImuReading and r.stamp >= flight.start + 2 * SECOND)
    rows = changed(*GYRO, lambda _: held.angular_rate, 2.0, 2.8)
    tally, ingest = fly_records(flight, rows).tally, ImuIngest(Config(), Tally())
    assert "gyro frozen" in tally.alarms and "accelerometer frozen" not in tally.alarms
    assert "froze at 1700000002.000 s" in tally.warnings["imu gyro frozen"]
    samples = [s for _, r in rows if isinstance(r, ingest.takes) for s in ingest.process(r)]
    before, during = samples[390], samples[550]
    assert during.gyro_noise > 50 * before.gyro_noise and during.accel_noise < 2 * before.accel_noise


@pytest.mark.parametrize(
    ("before", "held", "repeats", "frozen"),
    [
        (np.random.default_rng(0).normal(size=(40, 3)), np.ones(3), 1, True),
        (np.random.default_rng(0).normal(size=(40, 3)), np.zeros(3), 1, False),
        (np.random.default_rng(0).normal(size=(40, 3)), np.ones(3), 25, False),
        (np.sin(np.arange(120).reshape(40, 3) / 100), np.sin(np.arange(120, 123) / 100), 1, False),
    ],
    ids=["noisy", "rest rounded to zero", "a driver that repeats", "no noise"],
)
def test_only_a_noisy_sensor_that_stops_is_frozen(before, held, repeats, frozen):
    sensor, readings = np.zeros(1, FREEZING)[0], [*np.repeat(before, repeats, axis=0), *[held] * 50]
    assert any(frozen_seconds(sensor, n * SECOND // 200, *each) for n, each in enumerate(readings)) == frozen


def watch(records):
    """Ten seconds of steady states and of sound scans, with what `records` makes of each step."""
    monitor, healths = Monitor(Config(), tally := Tally()), []
    for n in range(200):
        stamp, zero = n * SECOND // 20, np.zeros(3)
        state = NavState(stamp, "", Pose.identity(), zero, zero, zero, zero, 1e-4 * np.eye(9), np.eye(3))
        scan = Update(stamp, "points", np.ones(6), np.ones(6), 6.0, 30.0, True, "")
        for record in records(n, scan, state):
            monitor.add(record)
        healths.append(monitor.health())
    return tally, healths


def doppler(scan, fused, reason="outside the gate"):
    return replace(scan, source="doppler", fused=fused, reason="" if fused else reason)


@pytest.mark.parametrize(
    ("records", "words"),
    [
        (lambda n, u, s: [u, doppler(u, fused=n % 20 > 0), s], None),
        (lambda n, u, s: [u, doppler(u, fused=n % 2 > 0), s], "were rejected, while points agreed"),
        (lambda n, u, s: [u, doppler(u, n % 2 > 0, "slip"), s], None),
        (lambda n, u, s: [u, doppler(u, n % 4 == 0, "slip"), s], "were rejected"),
        (lambda n, u, s: [replace(u, nis=24.0), s], "points innovations were 2.0 times their sigma"),
        (lambda n, u, s: [u, replace(s, gyro_bias=np.full(3, 0.04))], None),
        (lambda n, u, s: [u, replace(s, gyro_bias=np.full(3, 0.06))], "gyro's bias"),
        (lambda n, u, s: [u, replace(s, accel_bias=np.full(3, 0.6))], "accelerometer's bias"),
        (lambda n, u, s: [u, replace(s, velocity=np.full(3, 100.0), covariance=np.eye(9) * 1e4)], "173 m/s"),
        (lambda n, u, s: [u, replace(s, pose=Pose(np.eye(3), np.eye(3)[0] * (n > 50)))], "jumped by 1 m"),
        (
            lambda n, u, s: [
                u,
                replace(s, pose=Pose(np.eye(3), np.eye(3)[0] * (n > 50)), covariance=np.eye(9)),
            ],
            None,
        ),
    ],
)
def test_each_kind_of_evidence(records, words):
    found = [alarm["evidence"] for alarm in watch(records)[0].alarms.values()]
    assert len(found) == bool(words) and all(words in evidence for evidence in found)


def test_an_inflation_is_counted_once_and_degrades_the_health_for_a_while():
    tally, healths = watch(
        lambda n, u, s: [u, *[Inflation(u.stamp, "points", 1.0, 0.0, 2.0)] * 2 * (n == 40), s]
    )
    assert tally.reasons["points"][INFLATED] == 1
    assert [state for state, _ in groupby(healths)][1] == (State.DEGRADED, "Alarm: points inflation.")
    assert sum(state == State.DEGRADED for state, _ in healths) == 20 * HOLD // SECOND


def bag_of(folder, rows):
    topics = {ImuReading: "/imu", Scan: "/points"}
    mounts = (walk()[0].start, "/tf_static", [r for _, r in rows if type(r) is StaticTransform])
    write_bag(folder / "bag", [mounts, *((at, topics[type(r)], r) for at, r in rows if type(r) in topics)])
    return folder / "bag"


def first_scan_after(seconds):
    return next(r for _, r in walk()[1] if type(r) is Scan and r.stamp > walk()[0].start + seconds * SECOND)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ((*GYRO, lambda rate: rate[[2, 1, 0]]), "The gyro has axes negated or swapped: its (z, y, x)"),
        ((*GYRO, lambda rate: rate.clip(-0.6, 0.6)), "The gyro is clipped at a reading of 0.6."),
        ((Scan, "stamp", lambda stamp: stamp + SECOND // 2, 2.0), "clock steps from the IMU's by +0.50 s"),
        ((Scan, "stamp", lambda stamp: stamp - SECOND // 2), "Set clock.points_offset=0."),
    ],
    ids=["swapped", "clipped", "clock step", "clock offset"],
)
def test_replay_asks_the_doctor(tmp_path, fault, words):
    summary = replay(bag_of(tmp_path, changed(*fault)), tmp_path / "out")
    assert summary["verdict"]["level"] == "bad" and summary["diagnosis"]
    assert words in summary["verdict"]["text"].partition("Cause: ")[2]


def test_clouds_that_repeat_are_named(tmp_path):
    held, start = first_scan_after(2.0), walk()[0].start
    rows = [
        (at, replace(held, stamp=r.stamp) if type(r) is Scan and 2 < (r.stamp - start) / SECOND < 3 else r)
        for at, r in walk()[1]
    ]
    assert "repeat the one before" in replay(bag_of(tmp_path, rows), tmp_path / "out")["verdict"]["text"]


@pytest.mark.parametrize(("scale", "good"), [(1.0, True), (1.1, False)])
def test_strict_fails_unless_the_verdict_is_good(tmp_path, capsys, scale, good):
    bag, out = bag_of(tmp_path, changed(*GYRO, lambda rate: scale * rate)), tmp_path / "out"
    with nullcontext() if good else pytest.raises(typer.Exit) as ended:
        commands.replay(str(bag), out, strict=True)
    assert good or ended.value.exit_code == 3
    said = capsys.readouterr().out
    assert said.startswith(json.loads((out / "summary.json").read_text())["verdict"]["text"])
    assert ("alarm: " not in said) == said.startswith("Tracked") == good


def test_the_recorded_gyro_in_degrees_is_named(shared_data, tmp_path):
    summary = replay(shared_data / "hard" / "gyro_in_degrees", tmp_path)
    assert summary["verdict"]["text"].count("Set imu.gyro_unit=deg/s.") == len(summary["diagnosis"]) == 1
    assert "imu.gyro_unit=deg/s" in max(summary["alarms"], key=lambda alarm: alarm["rank"])["cause"]
