"""Blocks of readings and the second thread change the time that a replay takes, and nothing else."""

import threading
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pytest

from trn_nav.bags import decoding
from trn_nav.bags.ahead import Job, ahead
from trn_nav.bags.reader import Bag
from trn_nav.bags.source import BagSource, TruthSample
from trn_nav.bags.writer import write_bag
from trn_nav.config.schema import Config
from trn_nav.estimators.mekf.navigator import Navigator
from trn_nav.imu_blocks import ImuBlock
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import SECOND, ImuReading, NavState, Scan, StaticTransform
from trn_nav.replay import replay
from trn_nav.sensors.lidar.registration import stage
from trn_nav.simulation.scenarios import build

TOPICS = {ImuReading: "/imu", Scan: "/points"}


@pytest.fixture(scope="module")
def flawed_bag(tmp_path_factory):
    """Its IMU has each fault in turn, and at last its clock goes back."""
    flight = build("handheld_moving")
    records = [row[1] for row in takewhile(lambda row: row[0] <= flight.start + 4 * SECOND, flight.records())]
    mounts = [each for each in records if type(each) is StaticTransform]
    records = [each for each in records if type(each) in TOPICS]
    at = [n for n, each in enumerate(records) if type(each) is ImuReading]
    records[at[303]] = replace(records[at[303]], angular_rate=np.full(3, np.nan))
    records[at[347]] = replace(records[at[347]], stamp=flight.start + 10**15)
    records[at[391]], records[at[412]] = records[at[390]], records[at[405]]
    for n in at[450:490]:
        records[n] = replace(records[n], angular_rate=records[at[450]].angular_rate)
    del records[at[610] : at[616]]
    records += records[: at[150]]
    rows = [(n + 1, TOPICS[type(each)], each) for n, each in enumerate(records)]
    write_bag(path := tmp_path_factory.mktemp("flawed") / "bag", [(0, "/tf_static", mounts), *rows])
    return path


def fly(path, stream):
    pipeline = Pipeline(Config())
    with Bag(path) as bag:
        records = stream(BagSource(bag, Config()), pipeline.tally)
        outputs = [out for each in records if type(each) is not TruthSample for out in pipeline.push(each)]
    states = [each for each in outputs + pipeline.finish() if type(each) is NavState]
    tally = pipeline.tally
    rows = [(state.stamp, *state.pose.to_vector(), *state.covariance.ravel()) for state in states]
    return rows, tally.inputs(), tally.warnings, tally.alarms


def test_blocks_and_a_thread_give_what_single_readings_give(flawed_bag, monkeypatch):
    taken, process = [], Navigator.process
    monkeypatch.setattr(Navigator, "process", lambda self, one: taken.append(one) or process(self, one))
    singly = fly(flawed_bag, BagSource.records)
    monkeypatch.setattr(decoding, "_LARGE", 0)
    reused, again = [], stage.downsample
    monkeypatch.setattr(stage, "downsample", lambda own, scan: reused.append(scan.ahead) or again(own, scan))
    assert fly(flawed_bag, BagSource.blocks) == singly
    assert sum(map(bool, reused)) > 30
    assert {"gyro frozen", "gap", "out of order", "wild stamp", "clock jumped"} <= {
        *singly[1]["imu"]["reasons"]
    }
    assert sum(len(each.stamps) for each in taken if type(each) is ImuBlock) > 500


def test_work_that_is_done_ahead_stays_bounded_and_fails_in_its_place():
    begun, threads = [], threading.active_count()
    jobs = (Job(lambda n=n: begun.append(n) or 60 // (5 - n), long=n == 1) for n in range(100))
    results = ahead(jobs, 2)
    assert [next(results) for _ in range(5)] == [12, 15, 20, 30, 60]
    with pytest.raises(ZeroDivisionError):
        next(results)
    assert len(begun) < 10 and threading.active_count() == threads


def test_an_interrupted_replay_leaves_no_thread(flawed_bag, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_LARGE", 0)
    threads, during = threading.active_count(), []

    def interrupt(done, _total):
        if done > 300:
            during.append(threading.active_count())
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as _traceback:
        replay(flawed_bag, tmp_path / "out", progress=interrupt)
    assert threading.active_count() == threads < during[0]
