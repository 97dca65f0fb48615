"""The barometer: its messages, its model, and flights in the weather."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from filtering import numeric_jacobian, random_estimate, random_pose
from flights import fly
from sorties import flown, light, nis

from trn_nav.config.loading import config_from_flat
from trn_nav.filter.state import Constants
from trn_nav.records import SECOND, AirPressure, ImuReading, Inflation, NavState
from trn_nav.sensors import barometer
from trn_nav.simulation.flaws import Flaws

HEADER = SimpleNamespace(stamp=SimpleNamespace(sec=1, nanosec=0), frame_id="/air")


@pytest.mark.parametrize(
    ("value", "result"),
    [
        *[(value, 97_000.0) for value in (97_000.0, 970.0)],
        *[(value, "not finite") for value in (np.nan, np.inf)],
        *[(value, barometer.NOT_AIR) for value in (0.0, -970.0, 97.0, 0.97, 2e5, 1.7e308)],
    ],
)
def test_a_message_is_in_pascals_or_hectopascals(value, result):
    record = barometer.decode(SimpleNamespace(header=HEADER, fluid_pressure=value))
    assert getattr(record, "pressure", record) == result


def test_the_standard_atmosphere_has_its_tabled_pressures():
    altitudes = [barometer.pressure_altitude(pascals) for pascals in (101_325.0, 89_874.6, 22_632.1)]
    assert altitudes == pytest.approx([0.0, 1000.0, 11_000.0], abs=0.1)


@pytest.mark.parametrize("settings", [{}, {"world.planet": "earth"}])
def test_the_jacobian(settings):
    estimate, mount = random_estimate(1), random_pose(np.random.default_rng(2))
    estimate, config = replace(estimate, origin=np.array([8e3, -6e3, 1.0])), config_from_flat(settings)
    for name, values in ((barometer.AIR, [0.03, 0.1, 0.4, 0.01]), (barometer.BASE, [-70.0])):
        estimate = estimate.with_block(
            name, Constants(np.array(values)), np.zeros((len(values), estimate.size))
        )
    numeric = numeric_jacobian(lambda e: barometer.predict(e, mount, config, 3.0)[0], estimate)
    np.testing.assert_allclose(barometer.predict(estimate, mount, config, 3.0)[1], numeric[0], atol=1e-6)
    rise = barometer.height_of(estimate, mount, config)[0] - estimate.mounted(mount)[0].p[2]
    assert rise == pytest.approx(7.85 if settings else 0.0, abs=0.02)  # 10 km from the origin


def test_the_height_is_consistent_in_a_climb_through_weather_gusts_and_a_step():
    results = [flown(light(seed, 20.0, barometer={"steps": (13.0,)}), anchor=True) for seed in range(6)]
    assert 0.4 < np.mean([(r.errors[100:, 2] / r.sigmas[100:, 2]) ** 2 for r in results]) < 1.8
    assert 0.4 < np.mean([nis(r, "barometer") for r in results]) < 1.5
    assert [r.tally.reasons["barometer"][barometer.STEP] for r in results] == [1] * 6
    assert not any(r.of(Inflation) for r in results)


def alone(seconds, **changes):
    """With the IMU only, and no flaw."""
    flight = light(0, seconds, barometer={"steps": (), "rate": 10.0} | changes, flaws=Flaws())
    return replace(flight, aids=flight.aids[1:], settings={"topics.barometer": "/pressure"})


def test_it_measures_its_noise():
    result = flown(alone(15.0, noise=25.0), anchor=True)
    assert 0.7 < nis(result, "barometer") < 1.5 and result.tally.counts["barometer"]["rejected"] < 3


def test_late_readings_give_the_punctual_answer_and_bad_ones_are_counted():
    flight = alone(4.0)
    rows = list(flight.records())
    late = [(when + SECOND // 2 * isinstance(record, AirPressure), record) for when, record in rows]
    when = flight.start + 2 * SECOND + 1
    late += [(when, AirPressure(when, "barometer", pascals)) for pascals in (np.nan, 970.0)]
    punctual, spoilt = fly(flight, rows), fly(flight, sorted(late, key=lambda row: row[0]))
    assert spoilt.tally.reasons["barometer"] == {"not finite, or out of range": 2}
    np.testing.assert_allclose(spoilt.errors[-1], punctual.errors[-1], atol=1e-9)


def test_neither_the_first_reading_nor_a_wild_one_moves_the_vehicle():
    estimate = before = random_estimate(0)
    for pascals, reason in ((97_000.0, ""), (96_000.0, "outside the gate")):
        record = AirPressure(before.stamp, "air", pascals)
        estimate, [result] = barometer.fuse(record, before.body, config_from_flat({}), estimate)
        assert result.reason == reason and estimate.pose is before.pose
        np.testing.assert_allclose(estimate.covariance[:18, :18], before.covariance[:18, :18])


def test_a_wild_first_reading_is_a_step():
    flight = alone(6.0)

    def wild(record):
        first = isinstance(record, AirPressure) and record.stamp == flight.start
        return replace(record, pressure=50_000.0) if first else record

    result = flown(flight, {"initial.velocity": [0, 0, 0]}, wild, anchor=True)
    assert result.tally.reasons["barometer"][barometer.STEP] == 1
    assert abs(result.errors[-1, 2]) < 0.8


def test_it_overrules_a_filter_whose_speed_is_wrong():
    flight = alone(20.0)

    def knocked(record):
        felt = isinstance(record, ImuReading) and record.stamp == flight.start + 10 * SECOND
        return replace(record, specific_force=np.array([0.0, 0.0, -120.0])) if felt else record

    result = flown(flight, {"imu.accel_noise": 0.002}, knocked, anchor=True)
    assert [each.source for each in result.of(Inflation)] == ["barometer"]
    assert (
        abs(result.errors[-1, 8]) < 0.5
        and (np.abs(result.errors[250:, 2]) < 2.0 * result.sigmas[250:, 2]).all()
    )


def test_on_mars_it_is_refused_with_the_cure():
    result = flown(alone(2.0), {"world.planet": "mars"})
    assert result.tally.counts["barometer"] == {"rejected": 21} and result.of(NavState)
    assert "Unset topics.barometer" in result.tally.warnings[f"barometer {barometer.NO_AIR}"]
