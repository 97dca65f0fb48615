"""The health state, from the real stages' records."""

from dataclasses import replace
from itertools import groupby, takewhile

from trn_nav.config.loading import config_from_flat
from trn_nav.pipeline.health import Health, State
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import SECOND, NavState, Scan, Update
from trn_nav.simulation.scenarios import build


def fly(name, seconds, change=lambda scan, t: scan, **settings):
    """The states in the order in which they came, and the Health."""
    flight = build(name)
    config = config_from_flat({**flight.settings, **settings})
    pipeline = Pipeline(config)
    health = Health(config, pipeline.tally)
    verdicts = [health.verdict()[0]]
    for arrival, record in takewhile(lambda row: row[0] < flight.start + seconds * SECOND, flight.records()):
        given = change(record, (arrival - flight.start) / SECOND) if type(record) is Scan else record
        for output in pipeline.push(given) if given else ():
            if type(output) in (NavState, Update):
                health.add(output)
                verdicts.append(health.verdict()[0])
    return [state for state, _ in groupby(verdicts)], health


def test_a_lidar_that_goes_blind_and_comes_back():
    states, health = fly("descent", 13, lambda scan, t: None if 4 < t < 10.5 else scan)
    assert states == [State.INITIALISING, State.TRACKING, State.DEGRADED, State.LOST, State.TRACKING]
    assert health.verdict(stalled=True)[0] == State.LOST


def test_clouds_on_another_clock_are_never_tracking():
    states, _ = fly("descent", 7, lambda scan, _: replace(scan, stamp=scan.stamp + 37 * SECOND))
    assert states == [State.INITIALISING, State.LOST]


def test_another_sensor_does_not_hide_that_no_cloud_is_fused():
    states, health = fly("lander", 6, **{"registration.enabled": True})
    assert states == [State.INITIALISING, State.DEGRADED]
    assert health.verdict()[1] == "Not being fused: points."


def test_a_tunnel_is_degraded_without_doppler():
    assert fly("tunnel", 4)[0][-1] == State.TRACKING
    assert "every direction" in fly("tunnel", 4, **{"bulk_velocity.enabled": False})[1].verdict()[1]
