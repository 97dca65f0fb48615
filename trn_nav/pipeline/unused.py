"""Settings that the user has changed and that nothing in this run reads, each with the cause and the cure."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase
from functools import cache
from typing import Any

from trn_nav.config.loading import flatten, load_config
from trn_nav.config.resources import presets
from trn_nav.config.schema import Config
from trn_nav.estimators.needs import NEEDS, NOT_THE_MEKFS, OF_NO_SENSOR, READ_BY, READ_FOR_MARKERS
from trn_nav.sensors.contract import Sensor
from trn_nav.sensors.registry import GROUPS, INPUTS, INSTANCES, SENSORS
from trn_nav.tally import Tally

_KEY = "unused "  # and then the group
_FURTHER = {key: (instance, first) for instance in INSTANCES for first, key in instance.keys.items()}

Reason = tuple[str, str]  # the cause and the cure


def warn_unused(config: Config, tally: Tally, inputs: Collection[str] | None = None) -> None:
    """One warning for each group, in place of those from a call that knew less of the inputs."""
    groups: defaultdict[str, defaultdict[Reason, list[str]]] = defaultdict(lambda: defaultdict(list))
    for key, reason in unused_settings(config, inputs).items():
        groups[_KEY + key.partition(".")[0]][reason].append(key)
    for stale in [key for key in tally.warnings if key.startswith(_KEY) and key not in groups]:
        del tally.warnings[stale]
    for group, reasons in groups.items():
        tally.warnings[group] = " ".join(_sentence(keys, *reason) for reason, keys in reasons.items())


def unused_settings(config: Config, inputs: Collection[str] | None = None) -> dict[str, Reason]:
    """`inputs` names those that the run has. Unset: any may come that is not switched off."""
    found = _unused(config, inputs)
    values = flatten(config) if found else {}
    for spare in _spare_in_presets() if found else ():
        same = {key for key, value in spare.items() if values[key] == value}
        if 2 * len(same) > len(spare):  # The user began from that preset, and did not choose these.
            found = {key: reason for key, reason in found.items() if key not in same}
    return found


def _unused(config: Config, inputs: Collection[str] | None) -> dict[str, Reason]:
    if inputs is None:
        inputs = [name for name, each in INPUTS.items() if each.number == 1 or each.topic(config)]
    present = {name for name in inputs if INPUTS[name].enabled(config)}
    return {key: reason for key in config.changes() if (reason := why_unused(key, config, present))}


@cache
def _spare_in_presets() -> list[dict[str, Any]]:
    """A preset may hold settings for another estimator, so that one --set changes over to it."""
    configs = [config for path in presets().values() if (config := load_config(path)).estimator != "mekf"]
    return [{key: flatten(c)[key] for key in _unused(c, INPUTS.keys() - {"points"})} for c in configs]


def why_unused(key: str, config: Config, inputs: set[str]) -> Reason | None:
    readers = ["mekf"] * (not _among(key, NOT_THE_MEKFS))
    readers += [name for name, keys in READ_BY.items() if _among(key, keys)]
    if config.estimator not in readers:
        return (
            f"the {config.estimator} estimator has no use for that",
            f"Set estimator={' or '.join(readers)}",
        )
    if (feeds := _feeds(key)) and not inputs.intersection(feeds):
        cures = [f"{name}.enabled=true" for name in feeds if not INPUTS[name].enabled(config)]
        cure = f"Give it one, with {' and '.join([*cures, f'topics.{feeds[0]}'])}"
        return f"the run has no {' or '.join(feeds)} input", cure
    if key in _FURTHER:
        return _further_unused(key, config, inputs)
    unmet = (need for need in NEEDS if _among(key, need.keys) and not need.met(config, inputs))
    return _switched_off(key, config) or next(((need.cause, need.cure) for need in unmet), None)


def _further_unused(key: str, config: Config, inputs: set[str]) -> Reason | None:
    """A further sensor's setting needs a front end that runs, and what the first's would need."""
    instance, first = _FURTHER[key]
    own, stages = {each.name for each in instance.sensor.inputs}, instance.sensor.further
    view = instance.config(config)
    inputs = (inputs - own) | {name for name in own if instance.name(name) in inputs}
    if reason := why_unused(first, view, inputs):
        return instance.text(reason[0]), instance.text(reason[1])
    if stages and not any(stage.enabled(view) for stage in stages):
        return f"{instance.name(stages[0].name)} does not run", f"Make this {instance.sensor.name} the first"
    return None


def _feeds(key: str) -> list[str]:
    """The inputs of which a setting needs one: those of its sensor, or those that its sensor rides on."""
    group, _, name = key.partition(".")
    if group == "topics":
        return [name]
    if group == "mounts":
        users = [sensor for sensor in SENSORS if name in (*sensor.extrinsics, *_carriers(sensor))]
        return list(dict.fromkeys(each.name for sensor in users for each in sensor.inputs))
    owners = [sensor for sensor in SENSORS if group in sensor.parameters and not _among(key, OF_NO_SENSOR)]
    owners += [sensor for sensor in SENSORS if group in sensor.reads and sensor.number == 1]
    names = [name for sensor in owners for name in (*(i.name for i in sensor.inputs), *_carriers(sensor))]
    return [name for name in dict.fromkeys(names) if name in INPUTS]


def _carriers(sensor: Sensor) -> list[str]:
    """A model that uses another sensor's extrinsic may be made from that sensor's input."""
    from_inputs = {each.record for each in sensor.inputs}
    given = {kind for stage in sensor.frontends for kind in stage.gives}
    return [
        model.extrinsic for model in sensor.models if model.record in given or model.record not in from_inputs
    ]


def _switched_off(key: str, config: Config) -> Reason | None:
    """A sensor's group that has an `enabled` or a `path` does nothing without it."""
    group = key.partition(".")[0]
    if group not in GROUPS or (key in READ_FOR_MARKERS and config.landmarks.path):
        return None
    values = vars(getattr(config, group))
    if values.get("enabled") is False:
        return f"{group}.enabled is false", "Set that to true"
    return (f"{group}.path is not set", "Set that") if values.get("path", "") is None else None


def _among(key: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(key, pattern) for pattern in patterns)


def _sentence(keys: list[str], cause: str, cure: str) -> str:
    *others, last = keys
    named, it = (f"{', '.join(others)} and {last} have", "them") if others else (f"{last} has", "it")
    return f"{named} no effect: {cause}. {cure}, or leave {it} out."
