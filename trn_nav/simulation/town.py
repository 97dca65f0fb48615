"""A car drives once round a block of houses, in traffic, and passes its start."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree

from trn_nav.geometry.rotations import Array
from trn_nav.simulation import shapes, terrain
from trn_nav.simulation.flight import Flight, ordinary_flight, random_stream
from trn_nav.simulation.gnss import Receiver, ReceiverVelocity
from trn_nav.simulation.motion import Trajectory, mount
from trn_nav.simulation.paths import ease, wave
from trn_nav.simulation.roads import Curve, Road, roof_lidar, spaced
from trn_nav.simulation.world import Mesh, Vehicle

SPAN, _LONGER = 33.0, 50.0  # s
LAP, BEND = 188.0, 28.0  # m: round the block, and through a corner
CORNERS = (15.0, 51.0, 109.0, 145.0)  # m along the lap, where each begins
ONCOMING = 3.2  # m to the left, the other lane
MIDDLE, KERB = ONCOMING / 2, 5.4  # m: the street's middle, and from there to each kerb


def town(seed: int, roof: bool = True) -> Flight:
    """`roof` puts the car's own roof in view."""
    return _drive(seed, roof, SPAN, 0.0)


def town_gnss(seed: int, outage: tuple[float, float] = (14.0, 44.0), bearing: float = 2.4) -> Flight:
    """A longer drive with an RTK receiver, which sets off `bearing` rad left of east. `outage` is in s."""
    flight = _drive(seed, True, _LONGER, bearing)
    receiver = Receiver(mount((-0.3, 0.2, 1.25), (0.0, 0.0, 0.0)), outages=(outage,))
    aids = receiver, ReceiverVelocity(receiver, receiver.mount)
    world = replace(flight.world, gravity=receiver.earth)
    return replace(flight, world=world, aids=aids, settings=aids[0].settings() | aids[1].settings())


def _drive(seed: int, roof: bool, span: float, bearing: float) -> Flight:
    road = _road(bearing)
    traffic = _traffic(road, span, random_stream(seed, "traffic"))
    return ordinary_flight(seed, _path(road, span), roof_lidar(roof), partial(_scene, road), traffic)


def _heading(along: Array) -> Array:
    laps, rest = np.divmod(along, LAP)
    return np.pi / 2 * (4 * laps + sum(ease(rest, corner, corner + BEND, smooth=2) for corner in CORNERS))


def _height(x: Array, y: Array) -> Array:
    return wave(x, 0.5, 130.0) + wave(y, 0.35, 90.0) + wave(x + y, 0.04, 23.0)


@cache
def _road(bearing: float) -> Road:
    return Road(lambda along: bearing + _heading(along), (-2 * LAP, 2 * LAP), _height)


@cache
def _progress(span: float) -> Curve:
    """Distance against time: a second at rest, then 8.5 m/s on the long sides and 5.5 m/s on the short."""

    def speed(t: float, along: Array) -> Array:
        return ease(np.asarray(t), 1.0, 6.5, smooth=2) * (7.0 + 1.5 * np.cos(4 * np.pi * along / LAP))

    solution = solve_ivp(speed, (0.0, span), [0.0], "DOP853", dense_output=True, rtol=1e-11, atol=1e-11).sol
    return lambda t: solution(t)[0]


@cache
def _path(road: Road, span: float) -> Trajectory:
    return Trajectory(lambda t: road.driven(t, _progress(span)(t)), span)


def _traffic(road: Road, span: float, rng: np.random.Generator) -> tuple[Vehicle, ...]:
    """A car ahead and one behind that keep pace, and three that come the other way."""

    def in_queue(gap: float) -> Vehicle:
        def distance(t: Array) -> Array:
            ours = _progress(span)(t)
            return ours + gap * (1.0 + 0.6 * np.sin(ours / 45.0) ** 2)

        return road.traffic(shapes.car(rng), distance, 0.0, span)

    def oncoming(first: float) -> Vehicle:
        return road.traffic(shapes.car(rng), lambda t: first - 6.5 * t, ONCOMING, span)

    firsts = LAP / 3 * (np.arange(3) + rng.uniform(0.2, 0.8, 3))
    return in_queue(rng.uniform(8.0, 12.0)), in_queue(-rng.uniform(8.0, 12.0)), *map(oncoming, firsts)


def _scene(road: Road, rng: np.random.Generator) -> list[Mesh]:
    lap = np.linspace(0.0, LAP, 189)
    middle = KDTree(road.point(lap, MIDDLE)[:, :2])

    def ground(x: Array, y: Array) -> Array:
        gardens = (middle.query(np.stack((x, y), axis=-1))[0] - KERB - 2.0).clip(0.0, 1.0)
        return _height(x, y) + gardens * terrain.roughness(x, y, rng)

    meshes = [terrain.uneven(middle.data.mean(axis=0), 150.0, 0.8, ground)]

    def put(thing: list[Mesh], along: float, left: float, clearance: float, yaw: float = 0.0) -> None:
        """Unless it would come within `clearance` of the street's middle."""
        thing = road.put(thing, along, MIDDLE + left, yaw)
        if middle.query(thing[0].vertices[:, :2])[0].min() > clearance:
            meshes.extend(thing)

    for side in (-1.0, 1.0):
        pavement = [(KERB, -0.1), (KERB, 0.12), (KERB + 2.0, 0.12), (KERB + 2.0, -0.1)]
        meshes.append(road.strip([(MIDDLE + side * out, up) for out, up in pavement], lap))
        for along in spaced((0.0, LAP), (9.0, 15.0), rng):
            length, depth, eaves = rng.uniform((7.0, 7.0, 3.0), (12.0, 10.0, 9.0))
            setback = KERB + rng.uniform(4.0, 8.0) + depth / 2
            put(shapes.house(length, depth, eaves), along, side * setback, KERB + 2.5, rng.normal(0.0, 0.05))
        for along in spaced((0.0, LAP), (5.5, 20.0), rng):
            if abs(np.sin(2 * _heading(np.asarray(along)))) < 0.5:  # none parks in a corner
                put(shapes.car(rng), along, side * (KERB - 1.05), 2.9, np.pi * (side > 0))
        for along in spaced((0.0, LAP), (20.0, 30.0), rng):
            put(shapes.lamp(6.5), along, side * (KERB + 0.4), KERB, np.pi * (side > 0))
        for along in spaced((0.0, LAP), (7.0, 22.0), rng):
            put(shapes.tree(rng), along, side * (KERB + rng.uniform(1.2, 3.5)), KERB)
        for along in spaced((0.0, LAP), (1.5, 9.0), rng):
            put(shapes.bush(rng), along, side * (KERB + rng.uniform(2.8, 4.5)), KERB)
    for along in spaced((0.0, LAP), (5.0, 12.0), rng):  # the neighbourhood, seen between the houses
        far = shapes.tree(rng) if rng.random() < 0.5 else shapes.house(11.0, 9.0, rng.uniform(3.0, 9.0))
        put(far, along, -rng.uniform(30.0, 60.0), KERB, rng.uniform(0.0, np.pi))
    return meshes
