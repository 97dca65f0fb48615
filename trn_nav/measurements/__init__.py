"""Measurement models, one file each: residual, Jacobian and noise, and the event that fuses them."""

from collections.abc import Callable
from typing import Any

from trn_nav.config.schema import Config
from trn_nav.filter.state import Estimate
from trn_nav.geometry.pose import Pose

# From a record and its sensor's T_imu_sensor, to the estimate after it and the records that it leaves.
Fuse = Callable[[Any, Pose, Config, Estimate], tuple[Estimate, list[Any]]]
