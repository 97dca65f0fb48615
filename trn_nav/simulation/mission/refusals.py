"""Check a scenario against its schema, and word the first fault with its key, its cause and its cure."""

import difflib
import reprlib
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from trn_nav.errors import InputError
from trn_nav.simulation.mission.schema import FORMAT_VERSION, MissionSpec

_BRIEF = reprlib.Repr()
_BRIEF.maxlevel, _BRIEF.maxlist, _BRIEF.maxdict, _BRIEF.maxstring = 2, 6, 3, 60
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most", "max_length": "no more than"}


def checked(document: Any) -> MissionSpec:
    if not isinstance(document, dict):
        raise InputError(f"it holds no keys. Begin it with `format_version: {FORMAT_VERSION}`.")
    if not {"trajectory", "sensors"} & document.keys():
        raise InputError(
            "it has neither `trajectory` nor `sensors`, so it is no scenario. docs/missions.md shows one."
        )
    if (version := document.get("format_version")) and version != str(FORMAT_VERSION):
        raise InputError(
            f"format_version is {_shown(version)}, and this trn_nav reads {FORMAT_VERSION}. Upgrade trn_nav."
        )
    try:
        # A heading with nothing under it asks for nothing.
        return MissionSpec.model_validate({key: keys for key, keys in document.items() if keys is not None})
    except ValidationError as error:
        faults = error.errors()
        # A misspelt key is also a missing one, and the spelling is the cause.
        fault = next((each for each in faults if each["type"] == "extra_forbidden"), faults[0])
        raise InputError(_worded(fault, document)) from None


def _worded(fault: Any, value: Any) -> str:
    section: Any = MissionSpec
    key, field = "", None
    for part in fault["loc"]:
        if section is None:
            break
        if isinstance(part, int):
            if isinstance(value, list):
                key, value = f"{key}[{part}]", value[part]
        elif part not in section.model_fields:
            guess = difflib.get_close_matches(part, section.model_fields, n=1)
            cure = (
                f"Did you mean {guess[0]}?" if guess else f"The keys are: {', '.join(section.model_fields)}."
            )
            return f"{f'{key}.{part}'.lstrip('.')} is not a key. {cure}"
        else:
            field, bare = section.model_fields[part], not isinstance(value, dict)
            key, value = (key, value) if bare else (f"{key}.{part}".lstrip("."), value.get(part))
            section = _section_in(field.annotation)
    if field is None:
        return f"{_shown(fault['input'])} is not a key. The keys are: {', '.join(MissionSpec.model_fields)}."
    if fault["type"] == "missing":
        return f"{key} is missing. Give {field.description}."
    if fault["type"] == "value_error":
        return f"{key}: {fault['ctx']['error']}."
    limits = [
        f"{words} {getattr(limit, name):g}"
        for name, words in _BOUNDS.items()
        for limit in field.metadata
        if getattr(limit, name, None) is not None
    ]
    bounds = f" ({' and '.join(limits)})" if limits else ""
    return f"{key} cannot be {_shown(value)}. Give {field.description}{bounds}."


def _section_in(annotation: Any) -> Any:
    if isinstance(annotation, type) and not get_args(annotation):
        return annotation if issubclass(annotation, BaseModel) else None
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _shown(value: Any) -> str:
    return "empty" if value is None else _BRIEF.repr(value).replace("'", "")
