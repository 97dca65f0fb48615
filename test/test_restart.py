"""A clock that jumps for good begins the run again. One stray stamp does not."""

from dataclasses import replace
from itertools import takewhile

import numpy as np
import pytest

from trn_nav.config.schema import Config
from trn_nav.estimators import mekf
from trn_nav.estimators.mekf.navigator import Navigator
from trn_nav.parameters import Initial
from trn_nav.pipeline.restart import JumpDetector, Restartable
from trn_nav.pipeline.stages import STAGES
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import SECOND, ImuReading, Keyframe, NavState, PredictionRequest, Restart, Scan
from trn_nav.sensors.lidar.registration.stage import ScanRegistration
from trn_nav.simulation.scenarios import build
from trn_nav.tally import Tally

START, STEP = 1000 * SECOND, SECOND // 100


@pytest.fixture(scope="module")
def flight():
    flight = build("handheld_moving")
    return [row[1] for row in takewhile(lambda row: row[0] <= flight.start + 5 * SECOND, flight.records())]


def states(records):
    pipeline = Pipeline(Config())
    outputs = [output for record in records for output in pipeline.push(record)] + pipeline.finish()
    rows = [(state.stamp, *state.pose.to_vector()) for state in outputs if type(state) is NavState]
    return np.array(rows), pipeline.tally


def readings(steps):
    return [
        ImuReading(START + step * STEP, "base_link", np.zeros(3), np.array([0, 0, 9.8])) for step in steps
    ]


def detect(steps):
    detector = JumpDetector(tally := Tally(), "imu")
    passed = [record for reading in readings(steps) for record in detector.add(reading)] + detector.finish()
    return ["restart" if type(r) is Restart else (r.stamp - START) // STEP for r in passed], tally


def test_the_second_pass_of_a_looped_bag_equals_the_first(flight):
    once, _ = states(flight)
    twice, tally = states(2 * flight)
    (seam,) = np.flatnonzero(np.diff(twice[:, 0]) < 0) + 1
    np.testing.assert_array_equal(twice[seam:], once)
    np.testing.assert_array_equal(twice[: seam - 5], once[: seam - 5])
    assert tally.reasons["imu"]["clock jumped"] == 1


@pytest.mark.parametrize("shift", [0, 10**6 * SECOND])
def test_the_pose_graph_begins_again_once_it_has_all_of_the_old_run(flight, shift):
    """The runs are so short that all their keyframes settle only as they end."""
    short = flight[: len(flight) // 2]
    again = [replace(each, stamp=each.stamp + shift) for each in short if hasattr(each, "stamp")]
    pipeline = Pipeline(Config(), graph=True)
    outputs = [output for record in short + again for output in pipeline.push(record)] + pipeline.finish()
    keyframes = [each for each in outputs if type(each) is Keyframe]
    _, seam = (at for at, keyframe in enumerate(keyframes) if keyframe.index == 0)
    assert pipeline.graph.graph.chain.keyframes == keyframes[seam:]
    assert pipeline.tally.counts["keyframes"] == {"read": len(keyframes), "fused": len(keyframes)}


@pytest.mark.parametrize("kind", [ImuReading, Scan])
@pytest.mark.parametrize("shift", [-3.0, -1e6, 30.0, 1e8])
def test_one_late_or_wild_message_changes_nothing(flight, kind, shift):
    at = max(i for i, record in enumerate(flight[: len(flight) * 9 // 10]) if type(record) is kind)
    stray = replace(flight[at], stamp=flight[at].stamp + round(shift * SECOND))
    harmed, tally = states([*flight[: at + 1], stray, *flight[at + 1 :]])
    clean, _ = states(flight)
    assert "clock jump" not in tally.warnings
    assert tally.counts["imu" if kind is ImuReading else "points"]["dropped"] >= 1
    np.testing.assert_allclose(harmed[-1], clean[-1], atol=1e-6, rtol=0)
    assert len(harmed) == len(clean)


def test_a_wild_first_stamp_is_not_taken_for_the_clock():
    passed, tally = detect([10**9, *range(50)])
    assert passed == list(range(50))
    assert tally.reasons["imu"] == {"wild stamp": 1}


def test_a_gap_loses_nothing_and_a_clock_that_is_set_forward_restarts():
    assert detect([*range(50), *range(900, 950)])[0] == [*range(50), *range(900, 950)]
    later = range(10**8, 10**8 + 50)
    assert detect([*range(50), *later])[0] == [*range(50), "restart", *later]


def test_late_messages_among_punctual_ones_reset_nothing():
    steps = [*range(300), *(step + lag for step in range(300, 600) for lag in (0, -250))]
    assert sorted(detect(steps)[0]) == sorted(steps)


@pytest.mark.parametrize("lead", [-20, 0, 20])
def test_a_restart_may_come_before_the_old_runs_end_or_after_the_new_ones_start(lead):
    ingest = STAGES[0].build(Config(), Tally())
    samples = [sample for reading in readings(range(500)) for sample in ingest.process(reading)]
    stream = 2 * samples
    stream.insert(len(samples) + lead, Restart(START, samples[-1].stamp))
    stage = Restartable(mekf.STAGE, Config(), Tally())
    outputs = [output for record in stream for output in stage.process(record)] + stage.finish()
    stamps = [state.stamp for state in outputs if type(state) is NavState]
    (seam,) = np.flatnonzero(np.diff(stamps) < 0) + 1
    assert (stamps[seam], stamps[-1]) == (START, samples[-1].stamp)
    assert stamps[: seam - 1] == stamps[seam : 2 * seam - 1]


@pytest.mark.parametrize("past", ["a reset", "none"])
def test_a_restart_that_is_heard_late_does_not_take_the_new_run_for_the_old(past):
    ingest = STAGES[0].build(Config(), Tally())
    samples = [sample for reading in readings(range(500)) for sample in ingest.process(reading)]
    end, stage = samples[-1].stamp, Restartable(mekf.STAGE, Config(), Tally())
    before = [*samples, Restart(end, end)] if past == "a reset" else []
    for record in [*before, *samples[:150], Restart(START, end), *samples[150:]]:
        stage.process(record)
    stamps = [state.stamp for state in stage.finish() if type(state) is NavState]
    assert stamps[-1] == end


def test_a_restart_can_name_the_new_start():
    stage = Restartable(mekf.STAGE, Config(), Tally())
    stage.process(Restart(0, 0, Initial(position=(1.0, 2.0, 3.0)).model_dump_json(exclude_unset=True)))
    ingest = STAGES[0].build(Config(), Tally())
    for reading in readings(range(50)):
        for sample in ingest.process(reading):
            stage.process(sample)
    np.testing.assert_allclose(stage.stage.latest().pose.p, [1, 2, 3], atol=0.01)


def test_a_registration_that_is_too_slow_drops_old_scans_and_lags_no_further():
    """Each answer to a request takes as long as three scans do."""
    flight, tally = build("handheld_moving"), Tally()
    ingest, registration, navigator = (
        stage(Config(), tally) for stage in (STAGES[0].build, ScanRegistration, Navigator)
    )
    answers, lags, scans = [], [], 0

    def to_filter(records):
        for record in records:
            if isinstance(record, navigator.takes):
                answers.extend(a for a in navigator.process(record) if isinstance(a, registration.takes))

    for _, record in takewhile(lambda row: row[0] < flight.start + 12 * SECOND, flight.records()):
        if type(record) is not Scan:
            to_filter([record, *ingest.process(record)])
            continue
        scans += 1
        given = registration.process(record)
        registration.shed(SECOND // 3)
        while answers and (scans < 35 or scans % 3 == 0):
            given += registration.process(answers.pop())
            lags += [record.stamp - r.stamp for r in given if type(r) is PredictionRequest and scans > 45]
        to_filter(given)
    assert len(lags) > 20
    assert max(lags) <= SECOND // 2
    assert tally.reasons["points"]["overload"] > 40
    assert tally.counts["points"]["dropped"] == tally.reasons["points"]["overload"]
