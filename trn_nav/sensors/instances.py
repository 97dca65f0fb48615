"""Several sensors of one kind: the second is the first's description, with `_2` after each of its names.

Its decoders, front ends and models are the first's too. They run on views of the parameters, the tally and
the estimate in which the second's names stand for the first's, and so are written for one sensor.
"""

import re
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import fields, is_dataclass, make_dataclass, replace
from functools import cache, cached_property
from typing import Any

from trn_nav.filter.state import Estimate
from trn_nav.parameters import NUMBERS, Parameters, Same
from trn_nav.records import Inflation, Notice, Update
from trn_nav.sensors.contract import Sensor
from trn_nav.tally import Tally

_TYPES: dict[tuple[type, int], type] = {}
_KINDS: dict[type, type] = {}  # the first instance's record, by a further one's


def numbered_type(kind: type, number: int) -> type:
    """Records are routed by their types. This is no subclass, so nothing takes it for the first sensor's."""
    if (kind, number) not in _TYPES:
        pickled = {"__reduce__": lambda record: (numbered, (plain(record), number))}
        made = type(f"{kind.__name__}_{number}", (_with_fields_of(kind),), pickled)
        _TYPES[kind, number], _KINDS[made] = made, kind
    return _TYPES[kind, number]


@cache
def _with_fields_of(kind: type) -> type:
    return make_dataclass(f"{kind.__name__}_n", [field.name for field in fields(kind)], eq=False)


def numbered(record: Any, number: int) -> Any:
    """The same record, as coming from the sensor of its kind that has this number."""
    if number == 1:
        return record
    if number not in NUMBERS:
        raise ValueError(f"sensors of one kind are numbered from 1 to {NUMBERS[-1]}, and not {number}")
    return numbered_type(type(record), number)(*(getattr(record, f.name) for f in fields(record)))


def kind_of(record_type: type) -> type:
    """The first instance's type of record, from any instance's."""
    return _KINDS.get(record_type, record_type)


def plain(record: Any) -> Any:
    """A record of any instance, in the first's type."""
    kind = _KINDS.get(type(record))
    return kind(**vars(record)) if kind else record


def stored_name(name: str, number: int) -> str:
    """Under which an instance's own block or note lies in the estimate."""
    return name if number == 1 else f"{name}#{number}"


def _records(sensor: Sensor) -> set[type]:
    return {part.record for parts in (sensor.inputs, sensor.channels, sensor.models) for part in parts}


def is_repeatable(sensor: Sensor) -> bool:
    """Any that the MEKF fuses directly, and any other that names the front ends of its further instances."""
    fused = sensor.inputs and sensor.models and (sensor.further or not sensor.frontends)
    return bool(fused) and all(map(is_dataclass, _records(sensor)))


class Instance:
    """The names of one further sensor, and the views in which they are the first's."""

    def __init__(self, sensor: Sensor, number: int) -> None:
        self.sensor, self.number = sensor, number
        self._records = _records(sensor)
        self._own = (sensor.name, *(model.source for model in sensor.models), *sensor.states)
        self._mark = stored_name("", number)

    def name(self, first: str) -> str:
        return f"{first}_{self.number}"

    @cached_property
    def keys(self) -> dict[str, str]:
        """Its parameters, by the first's."""
        sensor = self.sensor
        listed = [*(f"topics.{i.name}" for i in sensor.inputs), *(f"mounts.{m}" for m in sensor.extrinsics)]
        return {key: self.name(key) for key in listed} | {
            f"{group}.{field}": f"{self.name(group)}.{field}"
            for group, section in sensor.parameters.items()
            for field in section.model_fields
        }

    def is_named(self, config: Parameters) -> bool:
        return any(getattr(config.topics, self.name(each.name)) for each in self.sensor.inputs)

    def config(self, config: Same) -> Same:
        def own(section: Any, names: Any) -> dict[str, Any]:
            return {name: getattr(section, self.name(name)) for name in names}

        config = config.changed("topics", **own(config.topics, (each.name for each in self.sensor.inputs)))
        config = config.changed("mounts", **own(config.mounts, self.sensor.extrinsics))
        return config.model_copy(update=own(config, self.sensor.parameters))

    def tally(self, tally: Tally) -> Tally:
        view: Any = Tally()
        view.counts, view.reasons = _Renamed(tally.counts, self.name), _Renamed(tally.reasons, self.name)
        view.warnings = _Renamed(tally.warnings, self.name, self.warning)
        return view

    def swapped(self, estimate: Estimate) -> Estimate:
        """With this instance's blocks and notes under the first's names, and the reverse. No state moves."""

        def other(name: str) -> str:
            if not name.startswith(self._own):
                return name
            return name.removesuffix(self._mark) if name.endswith(self._mark) else name + self._mark

        blocks, notes = ({other(k): v for k, v in each.items()} for each in (estimate.blocks, estimate.notes))
        return estimate.changed(blocks=blocks, notes=notes)

    def kind(self, kind: type) -> type:
        """A record's type, as the rest of the pipeline has it."""
        return numbered_type(kind, self.number) if kind in self._records else kind

    def given(self, record: Any) -> Any:
        """What the first's code has returned, as the rest of the pipeline takes it."""
        if isinstance(record, Update | Inflation) and record.source not in self.sensor.reads:
            return replace(record, source=self.name(record.source))
        if isinstance(record, Notice):
            return replace(record, key=self.name(record.key), text=self.warning(record.text))
        return numbered(record, self.number) if type(record) in self._records else record

    def text(self, text: str) -> str:
        """With its own parameters named in place of the first's."""
        return re.sub(r"\w+\.\w+", lambda key: self.keys.get(key[0], key[0]), text)

    def warning(self, text: str) -> str:
        return f"{self.name(self.sensor.inputs[0].name)}: {self.text(text)}"


class _Renamed(MutableMapping[str, Any]):
    """The entries of a mapping that are one instance's, under the first's keys."""

    def __init__(
        self, whole: Any, key: Callable[[str], str], value: Callable[[Any], Any] = lambda v: v
    ) -> None:
        self._whole, self._key, self._value = whole, key, value

    def __getitem__(self, key: str) -> Any:
        return self._whole[self._key(key)]

    def __setitem__(self, key: str, value: Any) -> None:
        self._whole[self._key(key)] = self._value(value)

    def __delitem__(self, key: str) -> None:
        del self._whole[self._key(key)]

    def __iter__(self) -> Iterator[str]:
        suffix = self._key("")
        return (key.removesuffix(suffix) for key in self._whole if key.endswith(suffix))

    def __len__(self) -> int:
        return sum(1 for _ in self)
