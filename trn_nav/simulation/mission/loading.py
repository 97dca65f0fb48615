"""From a scenario file, or the name of a shipped one, to a checked mission."""

from collections.abc import Mapping
from os.path import expanduser, isfile
from pathlib import Path
from typing import Any

from trn_nav.config.files import MAX_BYTES, dotted_values, parse_yaml
from trn_nav.config.loading import config_from_flat
from trn_nav.config.resources import config_dir
from trn_nav.config.schema import Config, is_path
from trn_nav.errors import InputError
from trn_nav.simulation.mission.course import through_samples, through_waypoints
from trn_nav.simulation.mission.datum import Datum
from trn_nav.simulation.mission.mission import Mission
from trn_nav.simulation.mission.path_file import read_path
from trn_nav.simulation.mission.refusals import checked
from trn_nav.simulation.mission.schema import MissionSpec
from trn_nav.simulation.planet import Planet
from trn_nav.text import read_text

# What the simulator and the filter must agree on, and the scenario's key for it.
_STATED_ELSEWHERE = {
    "world.planet": "planet",
    "world.origin": "origin",
    "world.latitude": "origin",
    **dict.fromkeys(("initial.position", "initial.orientation", "initial.velocity"), "start"),
}


def shipped() -> dict[str, Path]:
    """The scenario files that come with the package, by name."""
    return {path.stem: path for path in sorted((config_dir() / "scenarios").glob("*.yaml"))}


def is_mission(source: str | Path) -> bool:
    """Whether this names a scenario file, even one that is missing."""
    name = str(source)
    return name in shipped() or name.lower().endswith((".yaml", ".yml")) or isfile(expanduser(name))


def load_mission(source: str | Path) -> Mission:
    path = shipped().get(str(source)) or Path(expanduser(source))
    document = parse_yaml(read_text(path, MAX_BYTES).replace("\xa0", " "), str(path))
    try:
        mission = _mission(path.stem, checked(document), path.absolute().parent)
        mission.check()
        _config(mission.flight().settings)
    except InputError as error:
        raise InputError(f"In the scenario {path}, {error}") from None
    return mission


def _mission(name: str, spec: MissionSpec, folder: Path) -> Mission:
    def found(path: Any) -> Any:
        if isinstance(path, list):
            return [found(each) if isinstance(each, str) else each for each in path]
        return str(folder / expanduser(path)) if path and isinstance(path, str) else path

    parameters = {key: found(v) if is_path(key) else v for key, v in dotted_values(spec.filter).items()}
    for key, own in _STATED_ELSEWHERE.items():
        if key in parameters and (key, parameters[key]) != ("initial.velocity", None):
            raise InputError(f"filter cannot set {key}, which the simulator must know too. Use `{own}`.")
    if spec.ground.maps and "map.path" in parameters:
        raise InputError("filter sets map.path, but ground.maps makes the map. Remove one.")
    models = tuple(map(found, spec.ground.model))
    spec = spec.model_copy(update={"ground": spec.ground.model_copy(update={"model": models})})
    reading = _config({key: parameters[key] for key in ("map.units", "map.band") if key in parameters}).map
    latitude, longitude, height = spec.origin or (0.0, 0.0, 0.0)
    if models and not spec.origin:
        from trn_nav.simulation.mission.real_ground import centre_of  # GDAL is slow to import

        latitude, longitude, height = centre_of(models, spec.planet, reading)
    if abs(latitude) > 90.0 or abs(longitude) > 360.0 or abs(height) > 1e5:
        raise InputError("origin is not on the planet. Give [latitude, longitude, height], in deg and m.")
    datum, path = Datum(Planet.named(spec.planet, latitude, height), longitude), spec.trajectory
    if path.file:
        course = through_samples(read_path(Path(found(path.file)), datum), path, datum)
    else:
        course = through_waypoints(path, datum)
    return Mission(name, spec, datum, course, parameters, reading)


def _config(values: Mapping[str, Any]) -> Config:
    try:
        return config_from_flat(values)
    except InputError as error:
        raise InputError(f"filter: {error}") from None
