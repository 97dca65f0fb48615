"""From files, presets, flags and dotted keys to a checked Config, and back."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from os.path import exists, expanduser
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from trn_nav.config.files import parse_yaml, read_parameters, typed
from trn_nav.config.resources import presets
from trn_nav.config.schema import (
    ALL_KEYS,
    KEYS,
    Config,
    allowed,
    default_config,
    is_path,
    similar_keys,
    value_schema,
)
from trn_nav.errors import InputError
from trn_nav.sensors.registry import INSTANCES

_BRIEF = reprlib.Repr()
_BRIEF.maxlevel, _BRIEF.maxlist, _BRIEF.maxstring = 2, 10, 80


def load_config(source: str | Path | None = None, overrides: Sequence[str] = ()) -> Config:
    """The defaults, then a file or a preset's name, then each KEY=VALUE."""
    values = {} if source is None else _read(_locate(source))
    values.update(map(parse_override, overrides))
    return config_from_flat(values)


def config_from_flat(values: Mapping[str, Any]) -> Config:
    """The defaults, changed by values with dotted keys."""
    if not values:
        return default_config()
    tree: dict[str, Any] = {}
    for key, value in values.items():
        _check_key(key)
        if _has_flag_for_number(key, value):
            raise _bad_value(key, value)
        *sections, name = key.split(".")
        reduce(lambda node, section: node.setdefault(section, {}), sections, tree)[name] = value
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        key = ".".join(part for part in fault["loc"] if isinstance(part, str))
        key = next((known for known in values if is_path(known) and key.startswith(f"{known}.")), key)
        cause = str(fault["ctx"]["error"]) if fault["type"] == "value_error" else ""
        if key not in values:
            raise InputError(f"Bad parameters in {key or 'the config'}: {cause or fault['msg']}.") from None
        raise _bad_value(key, values[key], cause) from None


def flatten(config: Config) -> dict[str, Any]:
    """Every value by dotted key, with those of each further sensor that has any setting.

    Vectors are lists, and what is unset is None.
    """

    def read(source: Config, keys: Iterable[str]) -> dict[str, Any]:
        return {key: reduce(getattr, key.split("."), source) for key in keys}

    values, defaults = read(config, KEYS), default_config()
    for keys in (instance.keys.values() for instance in INSTANCES):
        if (own := read(config, keys)) != read(defaults, keys):
            values |= own
    return {key: list(value) if isinstance(value, tuple) else value for key, value in values.items()}


def named_files(config: Config) -> list[str]:
    """The files that the parameters name, such as a map."""
    values, defaults = flatten(config), flatten(default_config())
    named = [value for key, value in values.items() if value and value != defaults.get(key) and is_path(key)]
    return [path for value in named for path in (value if isinstance(value, list) else [value])]


def _read(path: Path, is_base: bool = False) -> dict[str, Any]:
    """A file's values on top of its `config`, with the files that it names found from its own folder."""
    values, folder = read_parameters(path), path.absolute().parent
    for key, value in values.items():
        if value and isinstance(value, str) and is_path(key):
            values[key] = str(folder / expanduser(value))
        elif isinstance(value, list) and is_path(key):
            values[key] = [str(folder / expanduser(v)) if v and isinstance(v, str) else v for v in value]
    base = values.pop("config", None)
    if not base:
        return values
    if is_base or not isinstance(base, str):
        raise InputError(f"{path}: `config` must name a preset, or a file that has no `config` itself.")
    return _read(_locate(base, folder), is_base=True) | values


def _locate(source: str | Path, folder: Path = Path()) -> Path:
    if exists(path := folder / expanduser(source)) and not path.is_dir():
        return path
    shipped = presets()
    if str(source) in shipped:
        return shipped[str(source)]
    names = ", ".join(shipped) or "none"
    raise InputError(f"The config '{source}' is neither a file nor a preset. The presets are: {names}.")


def parse_override(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.replace(":=", "=", 1).partition("="))
    if not equals:
        raise InputError(f"--set needs KEY=VALUE, such as world.gravity=1.62, but got '{text}'.")
    _check_key(key)
    kind = value_schema(key).get("type")
    several = is_path(key) and value.startswith("[") and value.endswith("]")
    if kind == "string" and not several and value not in ("", "null"):
        return key, value.strip("'\"")
    if kind == "array" and "," in value:
        value = f"[{value.strip('[]()')}]"
    return key, typed(key, parse_yaml(value, f"The value '{value}' of {key}"))


def _check_key(key: str) -> None:
    if key in ALL_KEYS:
        return
    inside = [known for known in ALL_KEYS if known.startswith(f"{key}.")]
    if guesses := inside or similar_keys(key):
        raise InputError(f"Unknown parameter '{key}'. Did you mean {' or '.join(guesses)}?")
    raise InputError(f"Unknown parameter '{key}'. docs/parameters.md lists them all.")


def _has_flag_for_number(key: str, value: Any) -> bool:
    """`yes` and `off` are read as booleans, which pydantic would take for 1 and 0."""
    items = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(item, bool) for item in items) and value_schema(key).get("type") != "boolean"


def _bad_value(key: str, value: Any, cause: str = "") -> InputError:
    shown = "(nothing)" if value is None else _BRIEF.repr(value)
    return InputError(f"Bad value {shown} for {key}: {cause or 'it must be ' + allowed(key)}.")
