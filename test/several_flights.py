"""Flights with two sensors of one kind, and ordinary flaws."""

from dataclasses import dataclass, replace

import numpy as np
from gnss_flights import drive, road

from trn_nav.records import NavState
from trn_nav.simulation.flaws import ORDINARY
from trn_nav.simulation.flight import lidar_flight
from trn_nav.simulation.gnss import SINGLE, Receiver
from trn_nav.simulation.instances import Further
from trn_nav.simulation.lidar import Lidar, raster
from trn_nav.simulation.motion import Trajectory, mount
from trn_nav.simulation.multirotor import Odometer
from trn_nav.simulation.planet import EARTH_GRAVITY
from trn_nav.simulation.scenarios import build
from trn_nav.simulation.shapes import box
from trn_nav.simulation.world import Scenery, World


def _sway(t):
    """Through a hall, facing the same way to within 6 degrees."""
    return [
        1.0 * t + 0.8 * np.sin(0.9 * t),
        1.5 * np.sin(0.6 * t),
        1.5 + 0.2 * np.sin(1.1 * t),
        0.04 * np.sin(1.3 * t),
        0.04 * np.sin(1.7 * t),
        0.1 * np.sin(0.8 * t),
    ]


def _bare_hall():
    """A floor, and two long walls whose corner neither lidar sees."""
    wide = (-60.0, 60.0)
    return [
        box(wide, wide, (-1.0, 0.0)),
        box((26.0, 27.0), wide, (0.0, 20.0)),
        box(wide, (8.0, 9.0), (0.0, 20.0)),
    ]


def _hall_flight(seed, seconds, lidar, aids, known):
    world = World(EARTH_GRAVITY, Scenery(_bare_hall))
    flight = lidar_flight(seed, world, Trajectory(_sway, 15.0), lidar)
    flight = replace(flight, duration=seconds, aids=aids, flaws=ORDINARY)
    return flight.with_known_start({"world.gravity": EARTH_GRAVITY, **flight.quality(), **known})


def two_lidars(seed, seconds=12.0):
    """One looks ahead, and is blind to sideways motion. The other looks left, and is blind to the travel."""
    pattern = raster(beams=48, firings=60, field=24.0)
    ahead = Lidar(mount((0.5, 0.0, 0.2), (2.0, 6.0, -8.0)), pattern)
    left = Lidar(mount((-0.3, 0.4, 0.1), (-3.0, 10.0, 95.0)), pattern, rate=8.0, frame="left", topic="/left")
    return _hall_flight(seed, seconds, ahead, (Further(left),), {"topics.points_2": left.topic})


def two_odometers(seed, seconds=12.0):
    """Their scales are drawn as `scale_sigma` says: 1 % for the first and 5 % for the second."""
    first, second = 1.0 + np.random.default_rng([seed, 1]).normal(size=2) * (0.01, 0.05)
    drifts = {"position_drift": 0.02, "orientation_drift": 0.003}
    front = Odometer(mount((0.4, 0.1, 0.0), (-95.0, 1.0, -88.0)), scale=first, **drifts)
    rear = Odometer(
        mount((-0.6, -0.3, 0.3), (10.0, 20.0, 170.0)),
        scale=second,
        delay=0.3,
        frame="rear",
        topic="/rear",
        **drifts,
    )
    known = {
        "topics.odometry": front.topic,
        "topics.odometry_2": rear.topic,
        "odometry.scale_sigma": 0.01,
        "odometry_2.scale_sigma": 0.05,
    }
    return _hall_flight(seed, seconds, None, (front, Further(rear)), known | {"registration.enabled": False})


def silenced(flight, records, frame, after=0.0, until=np.inf):
    """Without one sensor's records for a while, in seconds."""
    return [
        (arrival, record)
        for arrival, record in records
        if getattr(record, "frame", "") != frame or not after <= (arrival - flight.start) * 1e-9 < until
    ]


def narrow_in_town(seed, seconds=12.0):
    """The town drive from an unknown start, with lidars of 70 degrees: ahead, and to the rear right."""
    pattern = raster(beams=48, firings=120, field=70.0)
    ahead = Lidar(mount((1.8, 0.0, 1.2), (0.5, 3.0, 2.0)), pattern)
    rear = Lidar(mount((-1.2, -0.6, 1.4), (-1.0, 4.0, -140.0)), pattern, frame="rear", topic="/rear")
    flight = replace(build("town", seed), duration=seconds, lidar=ahead, aids=(Further(rear),))
    return replace(flight, settings={**flight.settings, **flight.quality(), "topics.points_2": rear.topic})


def nees(result):
    """The mean over a run, for each of the nine degrees of freedom."""
    pairs = list(zip(result.errors, result.of(NavState), strict=True))[5:]
    return np.mean([error @ np.linalg.solve(state.covariance, error) for error, state in pairs]) / 9


@dataclass(frozen=True, eq=False)
class UnderOneSky(Receiver):
    """All such receivers of one flight have the same errors, as those of the satellites and the air are."""

    def records(self, ride, rng):
        return super().records(ride, np.random.default_rng([ride.seed, 2]))


def two_receivers(seed, seconds=30.0, solution=SINGLE, kind=Receiver, **second):
    """On a drive whose heading is unknown, with antennas 2 m apart, and other latencies."""
    flight = drive(seed, road(seconds, bearing=1.0 + seed, rest=None))
    front = kind(flight.aids[0].mount, ((0.0, solution),))
    rear = replace(front, mount=mount((1.3, -0.4, 0.9), (0.0, 0.0, 0.0)), frame="rear", topic="/rear")
    rear = replace(rear, **{"latency": 0.06, "delay": 0.2} | second)
    return replace(
        flight, aids=(front, Further(rear)), settings={**flight.settings, "topics.gnss_2": "/rear"}
    )
