"""An altimeter: the nearest point of the ground within a cone about the sensor's x axis.

A wide sonar so reads its height, as in Koch's section 6.2.2, and a laser its slant range. The reading goes to
a map if there is one, and otherwise to the model of unknown ground.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from trn_nav.filter.state import Estimate
from trn_nav.filter.world import world_pose
from trn_nav.geometry import Pose
from trn_nav.parameters import Parameters, Section, parameter
from trn_nav.records import Altitude, Update
from trn_nav.sensors.contract import Input, Model, Sensor, counting
from trn_nav.sensors.ground.datum import above_datum, curvature_of, dips
from trn_nav.sensors.ground.footprints import Footprints, along
from trn_nav.sensors.ground.mapped import MapOnDemand, on_map
from trn_nav.sensors.ground.plane import watched
from trn_nav.sensors.ground.relief import Terrain
from trn_nav.sensors.ground.unknown import over_unknown
from trn_nav.sensors.messages import frame_name, header_stamp

SOURCE, RANGE = "altimeter", "sensor_msgs/msg/Range"
ASLANT = "does not look down"
ADVICE = {ASLANT: "The altimeter does not look down. It looks along its frame's x: check mounts.altimeter."}

_STEEPEST = math.radians(60.0)  # from the vertical, of the nearest ray
_FURTHEST = 1e7  # m
_ULTRASOUND = 0
_NOT_LEVEL = (
    "The altimeter's ranges do not fit level ground, which altimeter.slope_sigma=0 states, so the height may "
    "be wrong. Leave altimeter.slope_sigma at its default, or check altimeter.sigma."
)


class AltimeterParameters(Section):
    sigma: float = parameter(
        0.03, "The sigma of a range whose message states no variance, in m.", gt=0, le=100
    )
    roughness: float = parameter(
        0.02, "How the ground's height wanders along the way, in m/sqrt(m).", ge=0, le=10
    )
    slope_sigma: float = parameter(
        0.1, "The sigma of the ground's slope, as rise over run. 0: it is level, but for steps.", ge=0, le=2
    )


def decode(msg: Any) -> Altitude | str:
    """By REP 117. Old drivers report the limit itself for what lies beyond. Some leave both limits zero."""
    distance = float(msg.range)
    if math.isnan(distance):
        return "bad reading"
    if distance <= 0.0 or distance <= msg.min_range:
        return "too close"
    if distance >= _FURTHEST or 0.0 < msg.max_range <= distance:
        return "no return"
    cone, variance = float(msg.field_of_view), float(getattr(msg, "variance", 0.0))  # Humble has no variance.
    return Altitude(
        header_stamp(msg),
        frame_name(msg.header.frame_id),
        distance,
        cone if 0.0 < cone <= math.pi else 0.0,
        variance if 0.0 < variance < math.inf else 0.0,
    )


def _sound(record: Altitude) -> bool:
    in_range = 0.0 < record.range < _FURTHEST
    return in_range and 0.0 <= record.field_of_view <= math.pi and record.variance >= 0.0


def _encode(record: Altitude, make: Any) -> Any:
    fields = (_ULTRASOUND, record.field_of_view, 0.0, np.inf, record.range)
    newer = [record.variance] if "variance" in dict(make.store.fielddefs[RANGE][1]) else []
    return make.store.types[RANGE](make.header(record.stamp, record.frame), *fields, *newer)


def footprint(record: Altitude, mount: Pose, config: Parameters, estimate: Estimate) -> Footprints:
    """Of the ray within the cone that is nearest to straight down."""
    sensor = world_pose(estimate, mount)[0]
    down = -above_datum(sensor.p[None], curvature_of(estimate, config))[1][0] @ sensor.R
    across = math.hypot(down[1], down[2])
    off_axis = min(math.atan2(across, down[0]), record.field_of_view / 2)
    ray = np.array([[math.cos(off_axis), *(math.sin(off_axis) * down[1:] / max(across, 1e-12))]])
    variance = record.variance or config.altimeter.sigma**2
    return along(estimate, mount, np.zeros(1, int), ray, np.array([record.range]), np.array([variance]))


def fuse(record: Altitude, mount: Pose, config: Parameters, estimate: Estimate) -> tuple[Estimate, list[Any]]:
    """The event for one reading. Its Update is in metres of height."""
    estimate, taken, mapped = on_map(SOURCE, partial(footprint, record, mount, config), config, estimate)
    if taken is not None and taken.all():
        return estimate, [Update.bare(estimate.stamp, SOURCE), *mapped]
    feet, settings = footprint(record, mount, config, estimate), config.altimeter
    if dips(feet, estimate, config)[0] < math.cos(_STEEPEST):
        return estimate, [Update.bare(estimate.stamp, SOURCE, ASLANT), *mapped]
    terrain = Terrain(settings.slope_sigma, settings.roughness)
    estimate, records = over_unknown(SOURCE, feet, terrain, config, estimate)
    if not settings.slope_sigma:
        estimate, notices = watched(estimate, SOURCE, not records[0].fused, _NOT_LEVEL)
        records += notices
    return estimate, [*records, *mapped]


_TOPIC = "The `sensor_msgs/Range` topic of an altimeter, which looks along its x. Unset: none is fused."
SENSOR = Sensor(
    "altimeter",
    parameters={"altimeter": AltimeterParameters},
    extrinsics={
        "altimeter": "The altimeter's extrinsic in the body, as `[x,y,z,qx,qy,qz,qw]`. Unset: from tf."
    },
    inputs=(
        Input(
            "altimeter", _TOPIC, (RANGE,), Altitude, counting(SOURCE, decode), sound=_sound, encode=_encode
        ),
    ),
    models=(Model(SOURCE, Altitude, "altimeter", fuse, ADVICE, load=MapOnDemand),),
    reads=("map",),
)
