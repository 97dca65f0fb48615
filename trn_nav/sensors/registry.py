"""The one list of sensors, and the tables that follow from it."""

from collections.abc import Iterable
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from trn_nav.errors import InputError
from trn_nav.parameters import NUMBERS, Parameters, Section
from trn_nav.sensors import (
    altimeter,
    attitude,
    barometer,
    beams,
    doppler,
    drag,
    fix,
    gnss,
    imu,
    known_map,
    landmarks,
    laser,
    lidar,
    magnetometer,
    odometry,
    pose,
    twist,
)
from trn_nav.sensors.contract import Channel, Input, Model, Sensor, StageSpec
from trn_nav.sensors.further import described
from trn_nav.sensors.instances import Instance, is_repeatable

_HOMES = (
    imu,
    drag,
    lidar,
    doppler,
    landmarks,
    beams,
    odometry,
    altimeter,
    laser,
    known_map,
    fix,
    gnss,
    twist,
    pose,
    attitude,
    barometer,
    magnetometer,
)
_ENTRY_POINTS = "trn_nav.sensors"


def _load(entry: EntryPoint) -> Sensor:
    try:
        sensor = entry.load()
        if not isinstance(sensor, Sensor):
            raise TypeError("it is not a trn_nav.sensors.contract.Sensor")
    except Exception as error:
        package = entry.dist.name if entry.dist else entry.module
        raise InputError(
            f"The sensor '{entry.name}' cannot be loaded from {entry.value}: {error}. Mend or uninstall the "
            f"package {package}."
        ) from error
    return sensor


_INSTALLED = tuple(map(_load, sorted(entry_points(group=_ENTRY_POINTS), key=lambda entry: entry.name)))
# The manual's example of an installed sensor is a barometer. One of that name takes the place of ours.
_REPLACED = {barometer.SENSOR.name} & {sensor.name for sensor in _INSTALLED}
_FIRSTS: tuple[Sensor, ...] = (
    *(home.SENSOR for home in _HOMES if home.SENSOR.name not in _REPLACED),
    *_INSTALLED,
)
INSTANCES = tuple(Instance(sensor, n) for sensor in _FIRSTS if is_repeatable(sensor) for n in NUMBERS)
SENSORS = (*_FIRSTS, *map(described, INSTANCES))


def _table(what: str, rows: Iterable[tuple[Sensor, Any, Any]], taken: Iterable[str] = ()) -> dict[Any, Any]:
    """From each sensor's keys and values. No two may share a key."""
    table, owners = {}, dict.fromkeys(taken, "trn_nav")
    for sensor, key, value in rows:
        if key in owners:
            raise InputError(
                f"The sensor '{sensor.name}' declares the {what} {getattr(key, '__name__', key)}, as "
                f"'{owners[key]}' does. Rename it, or uninstall its package."
            )
        table[key], owners[key] = value, sensor.name
    return table


GROUPS: dict[str, type[Section]] = _table(
    "group of parameters",
    ((s, *item) for s in SENSORS for item in s.parameters.items()),
    (*Parameters.model_fields, "topics", "mounts"),
)
EXTRINSICS: dict[str, str] = _table(
    "extrinsic", ((s, *item) for s in SENSORS for item in s.extrinsics.items())
)
INPUTS: dict[str, Input] = _table("input", ((s, each.name, each) for s in SENSORS for each in s.inputs))
FRONTENDS: dict[str, StageSpec] = _table("stage", ((s, f.name, f) for s in SENSORS for f in s.frontends))
CHANNELS: dict[type, Channel] = _table("channel of", ((s, c.record, c) for s in SENSORS for c in s.channels))
MODELS: dict[type, Model] = _table("model of", ((s, m.record, m) for s in SENSORS for m in s.models))
