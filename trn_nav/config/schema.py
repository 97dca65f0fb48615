"""All parameters, the sensors' among them, and the same as dotted keys: which exist, and what each allows."""

import difflib
from collections.abc import Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, Field, TypeAdapter, create_model, model_validator
from pydantic.fields import FieldInfo

from trn_nav.parameters import Mount, Parameters, Section
from trn_nav.sensors.registry import EXTRINSICS, GROUPS, INPUTS, INSTANCES


def _group(name: str, kind: Any, meanings: Mapping[str, str]) -> Any:
    fields: dict[str, Any] = {key: (kind | None, Field(None, description=t)) for key, t in meanings.items()}
    return create_model(name, __base__=Section, __module__=__name__, **fields)


Topics = _group("Topics", str, {name: each.meaning for name, each in INPUTS.items()})
Mounts = _group("Mounts", Mount, EXTRINSICS)
_GROUPS: dict[str, Any] = {
    n: (g, g.model_construct()) for n, g in {"topics": Topics, "mounts": Mounts, **GROUPS}.items()
}

if TYPE_CHECKING:
    _WithSensors = Parameters
else:
    _WithSensors = create_model("_WithSensors", __base__=Parameters, **_GROUPS)


class Config(_WithSensors):
    @model_validator(mode="after")
    def _has_what_it_needs(self) -> "Config":
        if self.motion_model and self.needs_imu:
            raise ValueError("drag.enabled and rendezvous.altitude need an IMU, and imu.enabled is false")
        return self

    @model_validator(mode="after")
    def _reads_each_topic_once(self) -> "Config":
        """Two sensors of one kind on one topic would count every measurement twice."""
        keys: dict[tuple[str, str], str] = {}
        for instance in INSTANCES:
            firsts = {i.name: getattr(self.topics, i.name) or i.default or "" for i in instance.sensor.inputs}
            for first, its_topic in firsts.items():
                if not (topic := getattr(self.topics, name := instance.name(first))):
                    continue
                if not any(firsts.values()):
                    raise ValueError(f"topics.{name} is for a further sensor. Set topics.{first} first")
                keys[first, its_topic.strip("/")] = first
                if (other := keys.setdefault((first, topic.strip("/")), name)) != name:
                    raise ValueError(
                        f"topics.{other} and topics.{name} are both {topic}, which would be fused twice. "
                        "Give each sensor its own topic"
                    )
        return self


def _walk(model: type[BaseModel], prefix: str) -> Iterator[tuple[str, FieldInfo]]:
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from _walk(type(field.default), f"{prefix}{name}.")
        else:
            yield prefix + name, field


# A further sensor's keys, such as odometry_2.wheeled, each with the first's that it repeats.
REPEATS = {key: first for instance in INSTANCES for first, key in instance.keys.items()}
ALL_KEYS = dict(_walk(Config, ""))
KEYS = {key: field for key, field in ALL_KEYS.items() if key not in REPEATS}
SECTIONS, ALL_SECTIONS = ({key.rpartition(".")[0] for key in keys} - {""} for keys in (KEYS, ALL_KEYS))


def similar_keys(key: str) -> list[str]:
    """The keys that a misspelt or misplaced one may stand for."""
    key = key.lower()
    close = difflib.get_close_matches(key, ALL_KEYS if any(map(str.isdigit, key)) else KEYS, n=1, cutoff=0.75)
    return close or [known for known in KEYS if known.rpartition(".")[2] == key.rpartition(".")[2]]


@cache
def default_config() -> Config:
    """It needs no checks, which take long to build."""
    return Config.model_construct()


@cache
def value_schema(key: str) -> dict[str, Any]:
    """The JSON schema of a key's value, when it is set."""
    field: Any = ALL_KEYS[key]
    schema = TypeAdapter(Annotated[field.annotation, field]).json_schema()
    return schema.get("anyOf", [schema])[0]


def is_path(key: str) -> bool:
    return key in ALL_KEYS and value_schema(key).get("format") == "path"


def allowed(key: str) -> str:
    """What a key accepts, in words."""
    schema = value_schema(key)
    if choices := schema.get("enum", [schema["const"]] if "const" in schema else []):
        return " or ".join(choices)
    if key == "map.path":
        return "a name, or a list of names"
    if schema["type"] == "array":
        return f"a list of {schema['minItems']} numbers"
    kinds = {"boolean": "true or false", "string": "a name", "integer": "a whole number"}
    limits = {"exclusiveMinimum": "above", "minimum": "at least", "maximum": "at most"}
    bounds = " and ".join(f"{words} {schema[name]:g}" for name, words in limits.items() if name in schema)
    return kinds.get(schema["type"], "a number") + (f", {bounds}" if bounds else "")
