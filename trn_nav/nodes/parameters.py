"""The schema's keys as ROS parameters, on top of a `config` file or preset."""

import json
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from trn_nav.config.files import outside_schema
from trn_nav.config.loading import flatten, load_config
from trn_nav.config.schema import ALL_KEYS, Config, value_schema
from trn_nav.errors import InputError
from trn_nav.nodes.environment import TEMPORARY


class ConfiguredNode(Node):
    """A node with a `config`. Every key shows in `ros2 param list`, and is read once, at the start.

    `own` names the parameters that this node has beside the schema's.
    """

    def __init__(self, name: str, own: tuple[str, ...] = ()) -> None:
        try:
            super().__init__(name, automatically_declare_parameters_from_overrides=True)
        except ValueError:
            if empty := [key for key, given in self._parameter_overrides.items() if given.value is None]:
                raise InputError(
                    f"{empty[0]} is an empty list, which ROS cannot pass. Leave it out."
                ) from None
            raise
        given = {
            key: parameter.value
            for key, parameter in self.get_parameters_by_prefix("").items()
            if not outside_schema(key) and key.split(".")[0] not in (*own, "format_version")
        }
        for key in given:
            self.undeclare_parameter(key)
        source = str(given.pop("config", None) or "") or None
        self.config: Config = load_config(source, [_override(*item) for item in given.items()])
        lasting = source and not Path(source).name.startswith(TEMPORARY)  # A dump would outlive any other.
        for key, value in {"config": source if lasting else "", **flatten(self.config)}.items():
            descriptor = ParameterDescriptor(read_only=True, dynamic_typing=True)
            self.declare_parameter(key, value, descriptor, ignore_override=True)


def _override(key: str, value: Any) -> str:
    """As it would follow --set, so that both are read and refused alike. ROS passes `null` on as text."""
    if isinstance(value, bool | float) and key in ALL_KEYS and value_schema(key).get("type") == "string":
        raise InputError(f"ROS read the value of {key} as {value}, and it must be a name. Put it in quotes.")
    return f"{key}={value if isinstance(value, str) else json.dumps(value, default=list)}"
