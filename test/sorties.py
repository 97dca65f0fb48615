"""Short flights with a barometer or a magnetometer, at low rates."""

from dataclasses import replace

import numpy as np
from flights import fly

from trn_nav.records import Update
from trn_nav.simulation.ambient import sortie
from trn_nav.simulation.flaws import ORDINARY


def light(seed, seconds, barometer=None, magnetometer=None, flaws=ORDINARY):
    """With odometry, and with each sensor for which changes are given."""
    flight = sortie(seed)
    odometer, *others = flight.aids
    asked = zip(others, (barometer, magnetometer), strict=True)
    aids = [replace(aid, **{"rate": 5.0} | changes) for aid, changes in asked if changes is not None]
    settings = {"topics.odometry": odometer.topic, "imu.grade": "consumer"}
    settings |= {f"topics.{aid.frame}": aid.topic for aid in aids}
    settings |= {"magnetometer.declination": 7.0} if magnetometer is not None else {}
    aids, imu = (replace(odometer, rate=2.5), *aids), replace(flight.imu, rate=20.0)
    return replace(flight, duration=seconds, imu=imu, aids=aids, flaws=flaws, settings=settings)


def flown(flight, settings=None, change=lambda record: record, anchor=False):
    """The world's origin is put at the true start."""
    start = {"initial.position": flight.true_start()["initial.position"]}
    rows = [(arrival, change(record)) for arrival, record in flight.records()]
    return fly(flight, rows, start | (settings or {}), anchor)


def nis(result, source):
    fused = [u for u in result.of(Update) if u.source == source and u.fused and len(u.innovation)]
    return np.mean([u.nis / len(u.innovation) for u in fused])
