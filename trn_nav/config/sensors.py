"""The files of trn_nav/sensors. Each line here also declares topics.NAME and mounts.NAME."""

from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import Field, create_model

from trn_nav.config.fields import Section

SENSORS = {
    "altimeter": "A `sensor_msgs/Range`, which looks along its frame's x.",
}

Group = TypeVar("Group", bound=type[Section])


def with_sensors(kind: Any, description: str) -> Callable[[Group], Group]:
    """Gives a group a parameter for each sensor. The description may use its {name} and its {text}."""

    def extend(group: Any) -> Any:
        fields: dict[str, Any] = {
            name: (kind | None, Field(default=None, description=description.format(name=name, text=text)))
            for name, text in SENSORS.items()
        }
        return create_model(group.__name__, __base__=group, __module__=group.__module__, **fields)

    return extend
