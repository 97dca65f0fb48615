"""Localisation of the lidar's scans in a known map: of the ground, or of a target in orbit."""

from trn_nav.maps.parameters import MapParameters
from trn_nav.parameters import Parameters
from trn_nav.sensors.contract import Channel, Model, Sensor, Stage, StageSpec
from trn_nav.sensors.known_map.map_fix import SOURCE, MapFix, first_note, fuse
from trn_nav.tally import Tally


def _localiser(config: Parameters, tally: Tally) -> Stage:
    """Its parts of SciPy take long to import, and most runs have no map."""
    from trn_nav.sensors.known_map.stage import MapLocaliser
    from trn_nav.sensors.known_map.target import along_rays, seeds_on_target

    parts = (seeds_on_target, along_rays) if config.rendezvous.altitude else ()
    return MapLocaliser(config, tally, *parts)


def _mapped(config: Parameters) -> bool:
    return config.estimator == "mekf" and bool(config.map.path)


SENSOR = Sensor(
    "known_map",
    parameters={"map": MapParameters},
    frontends=(StageSpec("localisation", _localiser, (MapFix,), _mapped, predicted=True),),
    channels=(Channel(MapFix, "trn_nav/internal/map_fix", "trn_nav/msg/MapFix"),),
    models=(Model(SOURCE, MapFix, "points", fuse, load=first_note, expected=_mapped, occasional=True),),
)
