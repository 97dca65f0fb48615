"""The variational estimator with a magnetometer, and with each beacon's Doppler."""

from dataclasses import replace

import numpy as np
import pytest
from filtering import random_pose
from test_variational import UNKNOWN, changed, inputs, run, worst

from trn_nav.config.loading import config_from_flat, load_config
from trn_nav.estimators.variational.doppler import along_rays
from trn_nav.geometry.rotations import exp
from trn_nav.records import SECOND, MagneticField, Sightings
from trn_nav.simulation import paths
from trn_nav.simulation.beacons import beacons_aided
from trn_nav.simulation.flaws import Flaws

AIDED = beacons_aided(0)
CAMERAS = replace(AIDED.cameras, half_angle=180.0, rate=20.0)
ROOM = replace(AIDED, duration=6.0, cameras=CAMERAS, aids=(replace(AIDED.aids[0], rate=20.0),))


def one_beacon(flight, after):
    """Its records, with a single beacon in view `after` so many seconds."""

    def thinned(seen):
        kept = slice(1 if seen.stamp >= flight.start + after * SECOND else None)
        arrays = ("positions", "offsets", "range_rates", "rate_sigmas", "ids")
        return replace(seen, **{name: getattr(seen, name)[kept] for name in arrays})

    fields = [record for _, record in flight.records() if isinstance(record, MagneticField)]
    return sorted(changed(inputs(flight), thinned) + fields, key=lambda record: getattr(record, "stamp", 0))


def test_the_scenario_has_a_preset():
    assert load_config("beacons_aided") == config_from_flat(dict(AIDED.settings))


def test_the_range_rates_are_the_change_of_the_ranges():
    rng = np.random.default_rng(0)
    seen, place, (rate, velocity) = rng.normal(size=(5, 3)), random_pose(rng).p, rng.normal(size=(2, 3))
    ahead, behind = (
        np.linalg.norm(seen - t * velocity - exp(t * rate) @ place, axis=1) for t in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(
        along_rays(seen, place) @ [*rate, *velocity], (ahead - behind) / 2e-6, atol=1e-7
    )


def test_doppler_takes_the_lag_out_of_a_hand_held_swing_and_a_wild_rate_is_left_out():
    flight = replace(ROOM, trajectory=paths.handheld(None), duration=4.0, imu=replace(ROOM.imu, rate=100.0))
    records = changed(inputs(flight), lambda s: replace(s, range_rates=s.range_rates + 3.0 * (s.ids == 2)))
    (with_rates, tally), (without, _) = (
        run(flight, records, UNKNOWN | {"landmarks.doppler": on}) for on in (1, 0)
    )
    assert (worst(flight, with_rates[30:]) < [0.2, 1.1, 0.4] * worst(flight, without[30:])).all()
    assert tally.reasons["landmarks"] == {"range rate left out": 81}


def test_rates_that_fit_no_motion_are_warned_of():
    flight = replace(ROOM, duration=1.0)
    records = changed(inputs(flight), lambda s: replace(s, range_rates=np.where(s.ids > 4, np.inf, 90.0)))
    states, tally = run(flight, records, UNKNOWN)
    assert "landmarks.doppler=false" in tally.warnings["beacon doppler"]
    assert worst(flight, states[-1:])[0] < 0.05


def test_one_beacon_the_vertical_and_the_field_fix_a_pose():
    flight = replace(ROOM, duration=2.0)
    records = one_beacon(flight, 0.0)
    states, _ = run(flight, records, UNKNOWN | {"magnetometer.declination": 5.9})
    assert (worst(flight, states[-10:])[:2] < (0.2, 1.0)).all()
    assert run(flight, records, UNKNOWN)[0] == []


@pytest.mark.parametrize("declination", [5.9, 140.0])
def test_the_learnt_field_holds_the_heading_against_a_gyros_bias_and_steel_is_refused(declination):
    compass = replace(ROOM.aids[0], declination=declination)
    flight = replace(ROOM, duration=9.0, aids=(compass,), flaws=Flaws(hard_iron=2.0))
    up = flight.motion(flight.ticks(flight.imu.rate)).attitude[:, 2]

    def spoilt(record):
        seconds = (getattr(record, "stamp", 0) - flight.start) / SECOND
        if isinstance(record, MagneticField):
            return replace(record, field=1.5 * record.field[::-1]) if 6.0 <= seconds < 6.5 else record
        if seconds < 4.0 or isinstance(record, Sightings):
            return record
        return replace(record, angular_rate=record.angular_rate + 0.04 * up[round(seconds * flight.imu.rate)])

    records = list(map(spoilt, one_beacon(flight, 4.0)))
    states, tally = run(flight, records, UNKNOWN)
    blind, _ = run(flight, [record for record in records if not isinstance(record, MagneticField)], UNKNOWN)
    assert worst(flight, states[-1:])[1] < 0.4 * worst(flight, blind[-1:])[1]
    assert tally.reasons["magnetometer"] == {"disturbed field": 10}
