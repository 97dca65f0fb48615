"""Sensors whose messages go straight to the filter, a file each. `config/sensors.py` lists them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from trn_nav.config.sensors import SENSORS
from trn_nav.measurements import Fuse


@dataclass(frozen=True, slots=True)
class Sensor:
    """What each file holds as SENSOR. The file's name is the sensor's, in parameters and in counts."""

    message: str  # its type, such as sensor_msgs/msg/Range
    record: type  # which has a `stamp` and a `frame`
    decode: Callable[[Any], Any]  # from a message, of rosbags or rclpy, to a record or to why it is dropped
    fuse: Fuse
    advice: Mapping[str, str] = field(default_factory=dict)  # the warning for a reason that keeps coming


def listed() -> dict[str, Sensor]:
    return {name: import_module(f"{__name__}.{name}").SENSOR for name in SENSORS}
