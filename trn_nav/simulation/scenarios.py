"""The named scenarios. The seed sets the scene and the sensors' errors, and never the path."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from trn_nav.errors import InputError
from trn_nav.simulation import paths, structures, terrain
from trn_nav.simulation.aids import PoseTracker, StarTracker, VelocityLog
from trn_nav.simulation.ambient import sortie
from trn_nav.simulation.beacons import beacons, beacons_aided, beacons_sparse
from trn_nav.simulation.building import building
from trn_nav.simulation.flaws import MOST_FLAWS, ORDINARY
from trn_nav.simulation.flight import Flight, lidar_flight, random_stream
from trn_nav.simulation.forest import forest
from trn_nav.simulation.highway import highway
from trn_nav.simulation.imu import TACTICAL, Grade, Imu
from trn_nav.simulation.laboratory import AmongMarkers, laboratory, marker_file
from trn_nav.simulation.lidar import BeamLidar, Lidar, cone, raster, spinning
from trn_nav.simulation.mission.loading import is_mission, load_mission, shipped
from trn_nav.simulation.mission.mission import Mission
from trn_nav.simulation.motion import mount
from trn_nav.simulation.multirotor import multirotor
from trn_nav.simulation.planet import EARTH_GRAVITY, Planet
from trn_nav.simulation.rendezvous import rendezvous
from trn_nav.simulation.returning import returning
from trn_nav.simulation.rover import rover
from trn_nav.simulation.town import town, town_gnss
from trn_nav.simulation.world import Scenery, World

MOON_GRAVITY = 1.625
MOON = Planet(mu=4.9028e12, radius=1_737_400.0, rate=2.6617e-6, latitude=26.0)
DOPPLER_NOISE = 0.03  # m/s


def descent(seed: int) -> Flight:
    world = World(MOON_GRAVITY, Scenery(lambda: terrain.craters(random_stream(seed, "scene"))))
    imu = Imu(mount((0.3, -0.2, 0.4), (2.0, -3.0, 120.0)), TACTICAL)
    lidar = Lidar(mount((0.8, 0.1, -0.6), (4.0, 84.0, 10.0)), raster(), 1000.0, doppler_noise=DOPPLER_NOISE)
    flight = Flight.along(paths.descent(), world, seed, imu, lidar=lidar)
    known = {"world.gravity": MOON_GRAVITY, "initial.orientation_sigma": 0.0005}
    return flight.with_known_start(known | TACTICAL.parameters())


def plain(seed: int) -> Flight:
    return replace(descent(seed), world=World(MOON_GRAVITY, Scenery(terrain.plain)))


def tunnel(seed: int, section: structures.Section = "box") -> Flight:
    lidar = Lidar(mount((0.6, 0.05, 0.8), (1.0, 3.0, 20.0)), spinning(), doppler_noise=DOPPLER_NOISE)
    world = World(EARTH_GRAVITY, Scenery(partial(structures.tunnel, section)))
    return lidar_flight(seed, world, paths.tunnel(), lidar).with_known_start({"world.gravity": EARTH_GRAVITY})


def tunnel_traffic(seed: int) -> Flight:
    flight = tunnel(seed)
    return replace(flight, world=replace(flight.world, traffic=Scenery(structures.lorries, paths.convoy())))


def velocimeter(seed: int) -> Flight:
    """After Adams, Peck and Majji. The biases are as wide as their filter's first sigmas."""
    grade = Grade(6e-5, 1.4e-3, 0.25, 0.5, 1e-5, 1e-4)
    # Dithered over the gap between rays, which would otherwise strike the markers alike in every run.
    pattern, head = raster(beams=45, firings=45, field=50.0), mount((0.25, -0.1, -0.15), (3.0, 82.0, 5.0))
    imu = Imu(mount((-0.05, 0.03, 0.1), (1.0, -2.0, 90.0)), grade, rate=50.0)
    lidar = Lidar(head, pattern, doppler_noise=DOPPLER_NOISE, dither=25.0 / 44)
    flight = AmongMarkers.along(paths.traverse(), laboratory(), seed, imu, lidar=lidar)
    known = {
        "world.gravity": EARTH_GRAVITY,
        "initial.position_sigma": 1.0,
        "initial.orientation_sigma": 0.4363,  # 25 deg
        "initial.velocity_sigma": 0.75,
        "landmarks.path": marker_file(),
        "registration.enabled": False,
    }
    return flight.with_known_start(known | grade.parameters())


def lander(seed: int) -> Flight:
    """After Aitken, whose noises are per sample at 10 Hz: the densities here are those over sqrt(10)."""
    grade = Grade(3.162e-7, 3.162e-4, 4.848e-6, 0.01, 3.162e-9, 3.162e-6)
    beams = BeamLidar(mount((0.6, -0.2, -0.8), (0.0, 0.0, 30.0)), cone())
    imu = Imu(mount((0.2, 0.1, 0.3), (0.0, 0.0, 90.0)), grade, rate=10.0, increments=True)
    flight = Flight.along(paths.braking(), World(MOON, Scenery(terrain.plain)), seed, imu, beams=beams)
    known = {
        "world.planet": "moon",
        "world.latitude": MOON.latitude,
        "initial.position_sigma": 100.0,
        "initial.orientation_sigma": 0.08727,  # 5 deg
        "initial.heading_sigma": 0.05236,  # 3 deg
        "initial.velocity_sigma": 5.0,
        "imu.increments": True,
        "beams.range_sigma": beams.range_noise,
        "beams.rate_sigma": beams.doppler_noise,
        "beams.ground_height": 0.0,
        "beams.ground_sigma": 0.0,
    }
    return flight.with_known_start(known | grade.parameters())


def lander_craters(seed: int) -> Flight:
    """The same from a known start, with four beams, over craters of which the filter is told nothing."""
    flight = lander(seed)
    world = World(MOON, Scenery(lambda: terrain.craters(random_stream(seed, "scene"))))
    known = {
        key: value for key, value in flight.settings.items() if not key.startswith(("beams.", "initial."))
    }
    beams = BeamLidar(mount((0.6, -0.2, -0.8), (0.0, 0.0, 30.0)), cone(4))
    return replace(flight, world=world, beams=beams).with_known_start(known)


def lander_aided(seed: int) -> Flight:
    """With a star tracker, a camera's fixes in a map and a Doppler log, in place of the beams."""
    flight, tracker = lander(seed), StarTracker(mount((-0.4, 0.3, 0.9), (35.0, 0.0, 60.0)))
    camera = PoseTracker(
        mount((0.5, 0.4, -0.7), (180.0, 0.0, 90.0)), 2.0, 0.01, rate=1.0, delay=0.6, frame="camera"
    )
    log = VelocityLog(mount((0.6, -0.2, -0.8), (0.0, 0.0, 30.0)), noise=0.1)
    known = {key: value for key, value in flight.settings.items() if not key.startswith("beams.")}
    known |= tracker.settings(flight) | {"topics.pose": camera.topic, "topics.twist": log.topic}
    return replace(flight, beams=None, aids=(tracker, camera, log), settings=known)


def handheld(seed: int, rest: float | None = 2.0) -> Flight:
    path = paths.handheld(rest)
    world = World(EARTH_GRAVITY, Scenery(lambda: structures.yard(path.track(), random_stream(seed, "scene"))))
    return lidar_flight(seed, world, path, Lidar(mount((0.05, 0.02, 0.15), (3.0, 10.0, -30.0)), spinning()))


def drive(seed: int) -> Flight:
    path = paths.drive()
    world = World(
        EARTH_GRAVITY, Scenery(lambda: structures.street(path.track(), random_stream(seed, "scene")))
    )
    lidar = Lidar(mount((0.9, -0.1, 1.4), (0.5, -1.0, 90.0)), spinning(elevations=(-25.0, 10.0)))
    return lidar_flight(seed, world, path, lidar)


SCENARIOS: dict[str, Callable[..., Flight]] = {
    "descent": descent,
    "plain": plain,
    "tunnel": tunnel,
    "tunnel_traffic": tunnel_traffic,
    "velocimeter": velocimeter,
    "lander": lander,
    "lander_craters": lander_craters,
    "lander_aided": lander_aided,
    "handheld": handheld,
    "handheld_moving": partial(handheld, rest=None),
    "drive": drive,
    "town": town,
    "town_gnss": town_gnss,
    "forest": forest,
    "highway": highway,
    "building": building,
    "multirotor": multirotor,
    "multirotor_keyframes": partial(multirotor, keyframes=True),
    "sortie": sortie,
    "rover": rover,
    "returning": returning,
    "rendezvous": rendezvous,
    "beacons": beacons,
    "beacons_sparse": beacons_sparse,
    "beacons_aided": beacons_aided,
}


def mission_named(name: str) -> Mission | None:
    """That of a scenario file, or None for one of `SCENARIOS`."""
    if name in SCENARIOS:
        return None
    if not is_mission(name):
        names = ", ".join([*SCENARIOS, *shipped()])
        raise InputError(f"There is no scenario {name!r}. Choose one of: {names}. Or give a YAML file.")
    return load_mission(name)


def build(name: str | Mission, seed: int = 0, *, flaws: float | None = None, **options: Any) -> Flight:
    """The scenario of this name or file. Options go to a builder, as in build("tunnel", 0, section="round").

    `flaws` scales the sensors' flaws: 0 is none, 1 ordinary, 2 twice that. None keeps the scenario's own.
    """
    mission = mission_named(name) if isinstance(name, str) else name
    if seed < 0:
        raise InputError(f"The seed is {seed}. Choose one that is 0 or more.")
    if flaws is not None and not 0 <= flaws <= MOST_FLAWS:
        raise InputError(f"Cannot scale the flaws by {flaws:g}. Choose from 0 to {MOST_FLAWS:g}.")
    if mission is not None:
        return mission.flight(seed, flaws, **options)
    flight = SCENARIOS[str(name)](seed, **options)
    return flight if flaws is None else replace(flight, flaws=ORDINARY.scaled(flaws))
