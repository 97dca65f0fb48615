"""A GNSS receiver: fixes of its antenna's position, and its velocity where the driver gives that."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, GnssFix, GnssVelocity
from trn_nav.sensors.contract import Decode, Decoder, Input, Model, Sensor, counting
from trn_nav.sensors.gnss import messages, position, velocity
from trn_nav.sensors.gnss.parameters import GnssParameters
from trn_nav.tally import Tally


def _decoder(source: str, decode: Callable[[Any], Any]) -> Decoder:
    """It takes the known latency off the stamps."""

    def decoder(config: Parameters, tally: Tally) -> Decode:
        latency = round(config.gnss.latency * SECOND)

        def timed(msg: Any) -> Any:
            record = decode(msg)
            return record if isinstance(record, str) else replace(record, stamp=record.stamp - latency)

        return counting(source, timed)(config, tally)

    return decoder


SENSOR = Sensor(
    "gnss",
    parameters={"gnss": GnssParameters},
    extrinsics={"gnss": "The GNSS antenna's pose in the body, as `[x,y,z,0,0,0,1]`. Unset: from tf."},
    inputs=(
        Input(
            "gnss",
            "The `sensor_msgs/NavSatFix` topic that the filter fuses. Unset: none.",
            (messages.FIX,),
            GnssFix,
            _decoder(position.SOURCE, messages.decode_fix),
            sound=lambda fix: not messages.fault_of_fix(fix),
            encode=messages.encode_fix,
        ),
        Input(
            "gnss_velocity",
            "The receiver's velocity, east, north and up, as a `TwistWithCovarianceStamped` or a "
            "`TwistStamped`. Unset: none.",
            messages.TWISTS,
            GnssVelocity,
            _decoder(velocity.SOURCE, messages.decode_velocity),
            sound=lambda record: not messages.fault_of_velocity(record),
            encode=messages.encode_velocity,
        ),
    ),
    models=(
        Model(position.SOURCE, GnssFix, "gnss", position.fuse, position.ADVICE),
        Model(velocity.SOURCE, GnssVelocity, "gnss", velocity.fuse, velocity.ADVICE),
    ),
)
