"""The schema's keys as ROS parameters, on top of a `config` file or preset."""

import json
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from trn_nav.config.files import ROS_OWN
from trn_nav.config.loading import flatten, load_config
from trn_nav.config.schema import Config


class ConfiguredNode(Node):
    """A node with a `config`. Every key shows in `ros2 param list`, and is read once, at the start.

    `own` names the parameters that this node has beside the schema's.
    """

    def __init__(self, name: str, own: tuple[str, ...] = ()) -> None:
        super().__init__(name, automatically_declare_parameters_from_overrides=True)
        given = {
            key: parameter.value
            for key, parameter in self.get_parameters_by_prefix("").items()
            if key.split(".")[0] not in (*ROS_OWN, *own)
        }
        source = str(given.pop("config", None) or "") or None
        self.config: Config = load_config(source, [f"{key}={_text(value)}" for key, value in given.items()])
        for key, value in flatten(self.config).items():
            if self.has_parameter(key):
                self.undeclare_parameter(key)
            descriptor = ParameterDescriptor(read_only=True, dynamic_typing=True)
            self.declare_parameter(key, value, descriptor, ignore_override=True)


def _text(value: Any) -> str:
    """As it would follow --set, so that both are read and refused alike."""
    return json.dumps(value, default=list, ensure_ascii=False)
