"""An altimeter: the nearest point of level ground within a cone about the sensor's x axis.

A wide sonar so reads its height, as in Koch's section 6.2.2, and a laser its slant range. The ground's height
is a state, which the first reading sets and a step sets again, so neither moves the vehicle.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from trn_nav.filter.recovery import Blame, Dispute, Patience, recover
from trn_nav.filter.state import Constants, Estimate
from trn_nav.filter.update import Measurement, update
from trn_nav.filter.world import world_pose
from trn_nav.geometry import Array, Pose
from trn_nav.parameters import Parameters, Section, parameter
from trn_nav.records import Altitude, Update
from trn_nav.sensors.contract import Input, Model, Sensor, counting
from trn_nav.sensors.ground.footprints import Footprints, along
from trn_nav.sensors.ground.mapped import MapOnDemand, on_map
from trn_nav.sensors.messages import frame_name, header_stamp

SOURCE, RANGE = "altimeter", "sensor_msgs/msg/Range"
GROUND, _NOTE = "ground", "altimeter dispute"
ASLANT, STEP = "does not look down", "step in the ground"
ADVICE = {ASLANT: "The altimeter does not look down. It looks along its frame's x: check mounts.altimeter."}

_STEEPEST = math.radians(60.0)  # from the vertical, of the nearest ray
_FURTHEST = 1e7  # m
_ULTRASOUND = 0
_PATIENCE = Patience(misses=2, references=2)
_UP = np.array([0.0, 0.0, 1.0])


class AltimeterParameters(Section):
    sigma: float = parameter(
        0.03, "The sigma of a range whose message states no variance, in m.", gt=0, le=100
    )
    roughness: float = parameter(
        0.02, "How the ground's height wanders along the way, in m/sqrt(m).", ge=0, le=10
    )


@dataclass(frozen=True, slots=True, eq=False)
class GroundNote:
    stamp: int  # of the last reading
    dispute: Dispute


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


def ground_seen(record: Altitude, mount: Pose, estimate: Estimate) -> tuple[float, Array, float]:
    """The ground's height by this reading, its Jacobian, and the nearest ray's angle from the vertical."""
    sensor, by_state = estimate.mounted(mount)
    x, y, z = sensor.R[:, 0].tolist()
    across = math.hypot(x, y)
    slant = max(math.atan2(across, -z) - record.field_of_view / 2, 0.0)
    swing = record.range * math.sin(slant) / max(across, 1e-12)
    jacobian = np.array([[0.0, 0.0, 1.0, swing * y, -swing * x, 0.0]]) @ by_state
    return sensor.p[2] - record.range * math.cos(slant), jacobian, slant


def footprint(record: Altitude, mount: Pose, config: Parameters, estimate: Estimate) -> Footprints:
    """Of the ray within the cone that is nearest to straight down."""
    down = -world_pose(estimate, mount)[0].R[2]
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
    estimate, records = _over_unknown(record, mount, config, estimate)
    return estimate, [*records, *mapped]


def _over_unknown(
    record: Altitude, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    height, by_state, slant = ground_seen(record, mount, estimate)
    if slant > _STEEPEST:
        return estimate, [Update.bare(estimate.stamp, SOURCE, ASLANT)]
    stamp, note = estimate.stamp, estimate.notes.get(_NOTE)
    # A tilt error shortens the height by its square, which matters from high up while the tilt is unknown.
    bend = record.range * (estimate.covariance[3, 3] + estimate.covariance[4, 4]) * (slant > 0.0)
    noise = np.array([[(record.variance or config.altimeter.sigma**2) * math.cos(slant) ** 2 + bend**2]])

    def on_new_ground(estimate: Estimate, dispute: Dispute) -> Estimate:
        estimate = estimate.with_block(GROUND, Constants(np.array([height])), by_state, noise)
        return estimate.noted(_NOTE, GroundNote(stamp, dispute))

    if note is None:
        return on_new_ground(estimate, Dispute(stamp)), [Update.bare(estimate.stamp, SOURCE)]
    span, way = estimate.span(GROUND), math.hypot(*estimate.velocity[:2]) * (stamp - note.stamp) * 1e-9
    estimate = estimate.inflated(span, np.array([[config.altimeter.roughness**2 * way]]))
    miss = estimate.constants(GROUND) - height
    measurement = Measurement(miss, by_state - estimate.select(span), noise)
    estimate, result = update(estimate, measurement, SOURCE, config.filter.gate)
    dispute = note.dispute.fused(stamp) if result.fused else note.dispute.rejected(miss)
    if result.fused or (blame := dispute.blame(_PATIENCE)) is Blame.OUTLIER:
        return estimate.noted(_NOTE, GroundNote(stamp, dispute)), [result]
    records: list[Any] = [replace(result, reason=STEP)]
    if blame is Blame.FILTER:
        estimate, inflation = recover(estimate, SOURCE, dispute.agreed, shift=miss * _UP, axes=_UP)
        records.append(inflation)
    return on_new_ground(estimate, dispute.renewed(stamp)), records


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
    states=(GROUND,),
)
