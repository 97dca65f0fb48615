"""A magnetometer, for heading alone: no reading moves the tilt, or the biases that would.

    reading = (I + soft iron) R' (field + disturbance) + hard iron

The field is learnt, in level axes that are cloned at the first reading and turn with every correction of the
world's heading. So the model is linear in the hard iron, and holds the heading wherever north is. Where the
world faces north, `sensors/north.py` ties the field's azimuth to the declination.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from trn_nav.filter.recovery import Blame, Patience
from trn_nav.filter.state import (
    ACCEL_BIAS,
    ATTITUDE,
    GYRO_BIAS,
    ORIGIN,
    POSE,
    VELOCITY,
    Clone,
    Constants,
    Estimate,
)
from trn_nav.filter.update import Measurement
from trn_nav.filter.world import keep_odom_smooth
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.rotations import about_z, heading, skew
from trn_nav.parameters import Parameters, Section, parameter
from trn_nav.records import SECOND, MagneticField, Notice, Update
from trn_nav.sensors.ambient import NO_VERTICAL, NO_VERTICAL_CURE, Screen, has_vertical
from trn_nav.sensors.contract import Input, Model, Sensor
from trn_nav.sensors.messages import frame_name, header_stamp
from trn_nav.sensors.north import NorthTie, tied, untied
from trn_nav.sensors.stated import thinning

SOURCE, MAGNETIC = "magnetometer", "sensor_msgs/msg/MagneticField"
FIELD, AXES, LOCAL, IRON = (f"{SOURCE} {name}" for name in ("field", "axes", "disturbance", "iron"))
DISTURBED, TILTED, NO_FIELD = "disturbed field", "tilt not known", "no field of the Earth's strength"
SETTLING, _WAITING = "tilt still settling", f"{SOURCE} waiting"  # at the start; a note of since when
ADVICE = {
    NO_VERTICAL: NO_VERTICAL_CURE,
    TILTED: "A compass needs the tilt, which is not known. Add an aid that measures position or velocity.",
    DISTURBED: "Many magnetometer readings were disturbed, and left out. If no steel was near, check "
    "mounts.magnetometer, and calibrate the sensor or raise magnetometer.hard_iron_sigma.",
}
_ROUGH = (
    "The magnetic field varies far more than was allowed for, so the heading may be worse than its sigma. "
    "Calibrate the magnetometer, or raise magnetometer.hard_iron_sigma or magnetometer.disturbance_sigma."
)
_CURES = {NO_FIELD: "A magnetometer reading is not the Earth's field in any unit. Check magnetometer.unit."}
MICRO = 1e-6  # The states are in microtesla.

_UNITS = {"tesla": 1.0, "gauss": 1e-4, "microtesla": MICRO}
_WEAKEST, _STRONGEST, _SATURATED = 5e-6, 2e-4, 5e-3  # T. The Earth's is from 22 to 67 uT.
_FIRST_NOISE = 1.0  # uT
_LOCAL_WAY, _LOCAL_TURN, _LOCAL_TIME = 10.0, 6.0, 60.0  # m, rad and s, over which a disturbance changes
_MOST_TILT = 0.05  # rad, a sigma. The square of a wider error would be learnt as iron.
_PATIENCE = Patience(misses=3, alike=False, references=2**31)  # Only north can overrule the filter.
# A disturbance that lasts so long, and for so many m or rad, is no passing one.
_LASTING, _FAR, _TURNED = 5 * SECOND, 20.0, 1.5
_UNCALIBRATED, _WILDEST = 50.0, 50.0  # uT, of hard iron and of disturbances
_WIDER = 4.0  # their variance, after a field has been given up


class MagnetometerParameters(Section):
    unit: Literal["auto", "tesla", "gauss", "microtesla"] = parameter(
        "auto", "The unit of the readings. `auto` takes the one that puts them between 5 and 200 uT."
    )
    declination: float | None = parameter(
        None, "How far east of the world's y magnetic north lies, in deg. Unset: not known.", ge=-180, le=180
    )
    declination_sigma: float | None = parameter(
        None, "Its sigma, in deg. Unset: 1 if it is given, and otherwise 10 about zero.", ge=0, le=45
    )
    hard_iron_sigma: float = parameter(
        5.0, "The sigma of the offset on each axis, in uT. Set about 50 if never calibrated.", ge=0, le=1000
    )
    soft_iron_sigma: float = parameter(
        0.02, "The sigma of each entry of the gain matrix: soft iron, scales and axes.", ge=0, le=0.2
    )
    disturbance_sigma: float = parameter(
        1.0, "The least sigma of the field's changes over 10 m or 60 s, in uT. More is learnt.", ge=0, le=50
    )


@dataclass(frozen=True, slots=True, eq=False)
class FieldNote:
    stamp: int  # of the last reading
    screen: Screen
    tie: NorthTie
    local: float  # uT^2, the variance of the disturbances hereabouts
    way: float = 0.0  # m travelled since one was fused
    turn: float = 0.0  # rad, likewise


def decode(msg: Any, unit: str = "auto") -> MagneticField | str:
    """The stated covariance is not read: drivers leave it in another unit than the field's."""
    field = np.array([msg.magnetic_field.x, msg.magnetic_field.y, msg.magnetic_field.z], float)
    if not math.isfinite(size := math.hypot(*field)):
        return "not finite"
    fitting = (factor for factor in _UNITS.values() if _WEAKEST <= factor * size <= _STRONGEST)
    factor = _UNITS.get(unit) or next(fitting, 0.0)
    record = MagneticField(header_stamp(msg), frame_name(msg.header.frame_id), factor * field)
    return record if sound(record) else NO_FIELD


def _decode(msg: Any, config: Parameters) -> MagneticField | str:
    return decode(msg, config.magnetometer.unit)


def sound(record: MagneticField) -> bool:
    return np.shape(record.field) == (3,) and 0.1 * MICRO < math.hypot(*record.field) < _SATURATED


def _encode(record: MagneticField, make: Any) -> Any:
    header, field = make.header(record.stamp, record.frame), make.geometry("Vector3", record.field)
    return make.store.types[MAGNETIC](header, field, np.zeros(9))


def predict(estimate: Estimate, mount: Pose) -> tuple[Array, Array]:
    """The reading in uT, and its Jacobian."""
    (sensor, by_pose), iron, axes = estimate.mounted(mount), estimate.constants(IRON), _axes(estimate)
    field = axes @ (estimate.constants(FIELD) + estimate.constants(LOCAL))
    by_field = (np.eye(3) + iron[3:].reshape(3, 3)) @ sensor.R.T
    by_turn = by_field @ skew(field)
    jacobian = by_turn @ by_pose[3:]
    jacobian[:, estimate.span(AXES).stop - 1] = -by_turn[:, 2]
    jacobian[:, estimate.span(FIELD)] = jacobian[:, estimate.span(LOCAL)] = by_field @ axes
    jacobian[:, estimate.span(IRON)] = np.hstack((np.eye(3), np.kron(np.eye(3), field @ sensor.R)))
    return by_field @ field + iron[:3], jacobian


def _axes(estimate: Estimate) -> Array:
    clone = estimate.clone(AXES)
    assert clone is not None
    return about_z(heading(clone.pose.R))


def level_field(estimate: Estimate) -> tuple[Array, Array, Array]:
    """The field along the world's x and y, its Jacobian, and its covariance but for the heading's."""
    R = about_z(estimate.origin[2]) @ _axes(estimate)
    x, y, _ = R @ estimate.constants(FIELD)
    jacobian = R[:2] @ estimate.select(estimate.span(FIELD))
    covariance = jacobian @ estimate.covariance @ jacobian.T
    jacobian[:, ORIGIN.stop - 1] = jacobian[:, estimate.span(AXES).stop - 1] = (-y, x)
    return np.array([x, y]), jacobian, covariance


def _tilt(estimate: Estimate) -> Array:
    """The Jacobian of the tilt, and of the biases that change it or stand in for it. None is exact."""
    rows = np.zeros((7, estimate.size))
    rows[:2, ATTITUDE], rows[2:4, GYRO_BIAS] = np.eye(2, 3), estimate.pose.R[:2]
    rows[4:, ACCEL_BIAS] = np.eye(3)
    return rows[((rows @ estimate.covariance) * rows).sum(axis=1) > 1e-20]


def _tilt_variance(estimate: Estimate) -> float:
    return float(estimate.covariance[ATTITUDE, ATTITUDE].diagonal()[:2].max())


def _speed(estimate: Estimate) -> float:
    """Its RMS, since the field changes along the true way."""
    return math.sqrt(estimate.velocity @ estimate.velocity + estimate.covariance[VELOCITY, VELOCITY].trace())


def _referenced(
    estimate: Estimate, mount: Pose, given: MagnetometerParameters, reading: Array, variance: float
) -> Estimate:
    """With the field that fits this reading exactly, and with nothing known of the iron."""
    sigmas = np.repeat([given.hard_iron_sigma, given.soft_iron_sigma], [3, 9])
    for name, each in ((IRON, sigmas), (LOCAL, np.full(3, given.disturbance_sigma)), (FIELD, np.zeros(3))):
        unrelated = np.zeros((len(each), estimate.size))
        estimate = estimate.with_block(name, Constants(0.0 * each), unrelated, np.diag(each**2))
    level = estimate.select(POSE) * np.array([[1.0], [1.0], [1.0], [0.0], [0.0], [1.0]])
    estimate = estimate.with_block(AXES, Clone(Pose(np.eye(3), estimate.pose.p)), level)
    R = estimate.mounted(mount)[0].R
    field = Constants(R @ reading)
    by_state = predict(estimate.changed(blocks={**estimate.blocks, FIELD: field}), mount)[1]
    by_state[:, estimate.span(FIELD)] = 0.0
    bend = _tilt_variance(estimate) ** 2 * (reading @ reading)  # what the square of a tilt error does
    return estimate.with_block(FIELD, field, -R @ by_state, (variance + bend) * np.eye(3))


def _local(estimate: Estimate, variance: float, kept: float, given: MagnetometerParameters) -> float:
    """The disturbances' variance follows what is seen of them, quickly upwards, as on going indoors."""
    span, local = estimate.span(LOCAL), estimate.constants(LOCAL)
    seen = (local @ local + estimate.covariance[span, span].trace()) / 3.0
    share = 1.0 - kept ** (4.0 if seen > variance else 0.25)
    return max(variance + share * (seen - variance), given.disturbance_sigma**2)


def fuse(
    record: MagneticField, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    """The event for one reading. Its Update is in uT along the sensor's axes."""
    after, records = _take(record, mount, config, estimate)
    # Whatever is learnt of the iron turns the world, once that has been tied to north.
    turned = after.pose is not estimate.pose or after.size != estimate.size
    if not _is_rough(estimate, config.magnetometer) and _is_rough(after, config.magnetometer):
        records.append(Notice(after.stamp, f"{SOURCE} iron", _ROUGH))
    return keep_odom_smooth(estimate, after) if turned and config.faces_north else after, records


def _is_rough(estimate: Estimate, given: MagnetometerParameters) -> bool:
    """Whether far more hard iron or disturbance has been seen than the first heading allowed for."""
    if (note := estimate.notes.get(SOURCE)) is None:
        return False
    iron, local = float(np.abs(estimate.constants(IRON)[:3]).max()), math.sqrt(note.local)
    return iron > 4.0 * given.hard_iron_sigma or local > 2.0 * given.disturbance_sigma


def _take(
    record: MagneticField, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    stamp, note, given = estimate.stamp, estimate.notes.get(SOURCE), config.magnetometer
    if not has_vertical(config):
        return estimate, [Update.bare(stamp, SOURCE, NO_VERTICAL)]
    if _tilt_variance(estimate) > _MOST_TILT**2:
        since = estimate.notes.get(_WAITING, stamp)
        reason = SETTLING if note is None and stamp - since < _LASTING else TILTED
        return estimate.noted(_WAITING, since), [Update.bare(stamp, SOURCE, reason)]
    reading = record.field / MICRO
    if note is None:
        note = FieldNote(stamp, Screen.first(stamp, _FIRST_NOISE), NorthTie(), given.disturbance_sigma**2)
        estimate = _referenced(estimate, mount, given, reading, note.screen.variance)
        return estimate.noted(SOURCE, note), [Update.bare(stamp, SOURCE)]
    seconds = (stamp - note.stamp) * 1e-9
    way, turn = seconds * _speed(estimate), seconds * math.hypot(*(estimate.gyro - estimate.gyro_bias))
    kept = math.exp(-way / _LOCAL_WAY - turn / _LOCAL_TURN - seconds / _LOCAL_TIME)
    estimate = estimate.faded(LOCAL, kept, note.local * (1.0 - kept**2))
    predicted, jacobian = predict(estimate, mount)
    seen = Measurement(reading - predicted, jacobian, note.screen.variance * np.eye(3))
    estimate, result, screen = note.screen.update(estimate, seen, SOURCE, config.filter.gate, _tilt(estimate))
    if result.fused:
        estimate, tie, records = tied(
            estimate,
            level_field,
            note.tie.after(way, _axes(estimate).T @ estimate.pose.R),
            _tilt,
            config,
            SOURCE,
        )
        return estimate.noted(
            SOURCE, FieldNote(stamp, screen, tie, _local(estimate, note.local, kept, given))
        ), [result, *records]
    note, dispute = (
        FieldNote(stamp, screen, note.tie, note.local, note.way + way, note.turn + turn),
        screen.dispute,
    )
    lasting = stamp - dispute.agreed > _LASTING and (note.way > _FAR or note.turn > _TURNED)
    wild_start = not dispute.support and not dispute.failures
    records = []
    if dispute.blame(_PATIENCE) is Blame.REFERENCE and (lasting or wild_start):
        # The place may be to blame, or after a turn the vehicle's own iron.
        hard = max(given.hard_iron_sigma, _UNCALIBRATED * (note.turn > _TURNED))
        estimate, tie, records = untied(estimate, note.tie, max(note.way, _FAR), config, SOURCE)
        note = FieldNote(stamp, screen.renewed(stamp), tie, min(_WIDER * note.local, _WILDEST**2))
        wider = given.model_copy(update={"hard_iron_sigma": hard, "disturbance_sigma": note.local**0.5})
        estimate = _referenced(estimate, mount, wider, reading, screen.variance)
    return estimate.noted(SOURCE, note), [replace(result, reason=DISTURBED), *records]


_TOPIC = "The `sensor_msgs/MagneticField` topic of a magnetometer. Unset: none is fused."
SENSOR = Sensor(
    "magnetometer",
    parameters={"magnetometer": MagnetometerParameters},
    extrinsics={
        "magnetometer": "The magnetometer's extrinsic in the body, as `[x,y,z,qx,qy,qz,qw]`. Unset: from tf."
    },
    inputs=(
        Input(
            SOURCE,
            _TOPIC,
            (MAGNETIC,),
            MagneticField,
            thinning(SOURCE, _decode, _CURES),
            sound=sound,
            encode=_encode,
        ),
    ),
    models=(Model(SOURCE, MagneticField, "magnetometer", fuse, ADVICE),),
)
