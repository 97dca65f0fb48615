"""A barometer: changes of height, from air pressure. It never says how high the world's origin is.

    pressure altitude - that of the datum = (1 + scale) (height - base) + port * head + gust

The base is the height at which the air now has the datum's pressure, and the weather moves it at a trend.
The datum is the first reading, or the first after a step. The scale is from the air's temperature.
The port takes in a share of the dynamic pressure, whose head is speed^2 / 2 g.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trn_nav.filter.recovery import Blame, Patience, recover
from trn_nav.filter.state import VELOCITY, Constants, Estimate
from trn_nav.filter.update import Measurement
from trn_nav.filter.world import world_pose
from trn_nav.geometry import Array, Pose
from trn_nav.parameters import Parameters, Section, parameter
from trn_nav.records import SECOND, AirPressure, Update
from trn_nav.sensors.ambient import NO_VERTICAL, NO_VERTICAL_CURE, Screen, has_vertical
from trn_nav.sensors.contract import Input, Model, Sensor
from trn_nav.sensors.messages import frame_name, header_stamp
from trn_nav.sensors.stated import thinning

SOURCE, PRESSURE = "barometer", "sensor_msgs/msg/FluidPressure"
AIR, BASE = "barometer air", "barometer base"  # blocks: scale, port, gust and trend; the base
STEP, NO_AIR, NOT_AIR = "step in the pressure", "not in the Earth's air", "not air pressure in Pa or hPa"
ADVICE = {
    NO_VERTICAL: NO_VERTICAL_CURE,
    NO_AIR: "The barometer's model is the Earth's atmosphere. Unset topics.barometer, or world.planet.",
    STEP: "The pressure keeps jumping. Shield the barometer from wind, or raise barometer.gust_sigma.",
}
_CURES = {NOT_AIR: "A barometer reading is outside 150 to 1,150 hPa. Publish air pressure in Pa or hPa."}

_LOWEST, _HIGHEST = 15_000.0, 115_000.0  # Pa: from 13.6 km up to a deep mine
_SCALE, _PORT, _GUST, _TREND = range(4)
_GUST_TIME, _TREND_TIME = 2.0, 1800.0  # s
_WALK = 4.0  # sqrt(s): the base's random walk, over the sigma of its trend
_FIRST_NOISE = 1.0  # m
_PATIENCE = Patience(misses=3)
_LONGEST_GUST = SECOND  # a miss that lasts longer is a step
# A step stays as it came. Where the miss and the height's variance grow by these factors instead, nothing
# else holds the height, and the filter's rate of climb is wrong.
_SLIDING = np.array([2.0, 1.5])
_GRAVITY, _RADIUS = 9.80665, 6_371_000.0
_UP = np.array([0.0, 0.0, 1.0])


class BarometerParameters(Section):
    drift_sigma: float = parameter(
        0.005, "The sigma of the rate at which weather and warming move the altitude, in m/s.", ge=0, le=1
    )
    scale_sigma: float = parameter(
        0.04, "The sigma of the altitude's scale, which is 0.01 for 3 K off the standard air.", ge=0, le=0.3
    )
    gust_sigma: float = parameter(
        0.3, "The sigma of errors of altitude that last about 2 s, in m.", ge=0, le=100
    )
    port_sigma: float = parameter(
        0.1, "The sigma of the share of the dynamic pressure that reaches the barometer.", ge=0, le=2
    )


@dataclass(frozen=True, slots=True, eq=False)
class AirNote:
    stamp: int  # of the last reading
    datum: float  # its pressure altitude
    screen: Screen
    onset: Array  # at the first of a run of misses: its size, and the height's variance


def decode(msg: Any) -> AirPressure | str:
    """The ranges of the two units do not overlap, so each message shows its own."""
    pressure = float(msg.fluid_pressure)
    if not math.isfinite(pressure):
        return "not finite"
    pascals = pressure if pressure >= _LOWEST else 100.0 * pressure
    record = AirPressure(header_stamp(msg), frame_name(msg.header.frame_id), pascals)
    return record if _sound(record) else NOT_AIR


def _sound(record: AirPressure) -> bool:
    return _LOWEST <= record.pressure <= _HIGHEST


def _encode(record: AirPressure, make: Any) -> Any:
    return make.store.types[PRESSURE](make.header(record.stamp, record.frame), record.pressure, 0.0)


def pressure_altitude(pascals: float) -> float:
    """In the troposphere of the International Standard Atmosphere."""
    return 44_330.8 * (1.0 - math.pow(pascals / 101_325.0, 0.190263))


def height_of(estimate: Estimate, mount: Pose, config: Parameters) -> tuple[float, Array]:
    """The sensor's height and its Jacobian. On the globe, the air curves away below the plane z = 0."""
    pose, jacobian = world_pose(estimate, mount)
    on_globe = config.world.planet or config.world.origin or getattr(config.topics, "gnss", None)
    slope = pose.p[:2] / _RADIUS * bool(on_globe)
    return pose.p[2] + 0.5 * slope @ pose.p[:2], jacobian[2] + slope @ jacobian[:2]


def predict(estimate: Estimate, mount: Pose, config: Parameters, head: float) -> tuple[float, Array]:
    """The pressure altitude above the datum's, and its Jacobian."""
    (height, by_state), air = height_of(estimate, mount, config), estimate.constants(AIR)
    above, gain = height - estimate.constants(BASE)[0], 1.0 + air[_SCALE]
    jacobian = gain * by_state
    jacobian[estimate.span(BASE)], jacobian[estimate.span(AIR)] = -gain, (above, head, 1.0, 0.0)
    return gain * above + air[_PORT] * head + air[_GUST], jacobian


def _head(estimate: Estimate) -> float:
    """Of the speed over the ground, as far as that is known. It is given: pressure never measures speed."""
    unsure = 9.0 * estimate.covariance[VELOCITY, VELOCITY].trace()
    return max(float(estimate.velocity @ estimate.velocity - unsure), 0.0) / (2.0 * _GRAVITY)


def _rebased(estimate: Estimate, mount: Pose, config: Parameters, variance: float) -> Estimate:
    """With the present reading as the datum. It fits exactly, and so says nothing of the vehicle."""
    (height, by_state), air, head = (
        height_of(estimate, mount, config),
        estimate.constants(AIR),
        _head(estimate),
    )
    gain = 1.0 + air[_SCALE]
    above = -(air[_PORT] * head + air[_GUST]) / gain
    by_state[estimate.span(AIR)] = np.array([above, head, 1.0, 0.0]) / gain
    return estimate.with_block(
        BASE, Constants(np.array([height - above])), by_state[None], variance / gain**2
    )


def _weathered(estimate: Estimate, given: BarometerParameters, seconds: float) -> Estimate:
    kept, variances = np.ones(4), np.zeros(4)
    kept[_GUST:] = np.exp(-seconds / np.array([_GUST_TIME, _TREND_TIME]))
    variances[_GUST:] = np.square([given.gust_sigma, given.drift_sigma]) * (1.0 - kept[_GUST:] ** 2)
    base = estimate.constants(BASE) + seconds * estimate.constants(AIR)[_TREND]
    by_state = estimate.select(estimate.span(BASE))
    by_state[0, estimate.span(AIR).start + _TREND] = seconds
    estimate = estimate.with_block(
        BASE, Constants(base), by_state, (_WALK * given.drift_sigma) ** 2 * seconds
    )
    return estimate.faded(AIR, kept, variances)


def fuse(
    record: AirPressure, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    """The event for one reading. Its Update is in metres of pressure altitude."""
    stamp, note, given = estimate.stamp, estimate.notes.get(SOURCE), config.barometer
    if config.world.planet not in (None, "earth") or config.rendezvous.altitude:
        return estimate, [Update.bare(stamp, SOURCE, NO_AIR)]
    if not has_vertical(config):
        return estimate, [Update.bare(stamp, SOURCE, NO_VERTICAL)]
    altitude = pressure_altitude(record.pressure)
    if note is None:
        note = AirNote(stamp, altitude, Screen.first(stamp, _FIRST_NOISE), np.zeros(2))
        sigmas = np.array([given.scale_sigma, given.port_sigma, given.gust_sigma, given.drift_sigma])
        estimate = _rebased(estimate.with_constants(AIR, sigmas), mount, config, note.screen.variance)
        return estimate.noted(SOURCE, note), [Update.bare(stamp, SOURCE)]
    estimate, rise = _weathered(estimate, given, (stamp - note.stamp) * 1e-9), altitude - note.datum
    predicted, jacobian = predict(estimate, mount, config, _head(estimate))
    seen = Measurement(np.array([rise - predicted]), jacobian[None], np.array([[note.screen.variance]]))
    estimate, result, screen = note.screen.update(estimate, seen, SOURCE, config.filter.gate)
    dispute, now = screen.dispute, np.array([abs(seen.residual[0]), _spread(estimate)])
    note = AirNote(stamp, note.datum, screen, now if dispute.misses == 1 else note.onset)
    if dispute.blame(_PATIENCE) is Blame.OUTLIER or stamp - dispute.agreed < _LONGEST_GUST:
        return estimate.noted(SOURCE, note), [result]
    if (now > _SLIDING * note.onset).all():
        estimate, inflation = recover(estimate, SOURCE, dispute.agreed, shift=seen.residual * _UP, axes=_UP)
        return estimate.noted(SOURCE, replace(note, screen=screen.renewed(stamp))), [result, inflation]
    estimate = _rebased(estimate, mount, config, screen.variance)
    note = replace(note, datum=altitude, screen=screen.renewed(stamp))
    return estimate.noted(SOURCE, note), [replace(result, reason=STEP)]


def _spread(estimate: Estimate) -> float:
    """The variance of the height above the base."""
    row = estimate.select(slice(2, 3)) - estimate.select(estimate.span(BASE))
    return float((row @ estimate.covariance @ row.T).item())


_TOPIC = "The `sensor_msgs/FluidPressure` topic of a barometer, in Pa or hPa. Unset: none is fused."
SENSOR = Sensor(
    "barometer",
    parameters={"barometer": BarometerParameters},
    extrinsics={
        "barometer": "The barometer's extrinsic in the body, as `[x,y,z,qx,qy,qz,qw]`. Unset: from tf."
    },
    inputs=(
        Input(
            SOURCE,
            _TOPIC,
            (PRESSURE,),
            AirPressure,
            thinning(SOURCE, lambda msg, _: decode(msg), _CURES),
            sound=_sound,
            encode=_encode,
        ),
    ),
    models=(Model(SOURCE, AirPressure, "barometer", fuse, ADVICE),),
)
