"""Fixed beams that measure range and range rate, as a lander's Doppler lidar has."""

from typing import Any

import numpy as np
from pydantic import model_validator

from trn_nav.parameters import Section, parameter
from trn_nav.records import Beams
from trn_nav.sensors.beams import model
from trn_nav.sensors.contract import Input, Model, Sensor, counting
from trn_nav.sensors.ground.mapped import MapOnDemand
from trn_nav.sensors.messages import frame_name, header_stamp

BEAMS = "trn_nav/msg/Beams"


class BeamsParameters(Section):
    range_sigma: float = parameter(0.1, "The sigma of one beam's range, in m.", gt=0, le=1000)
    rate_sigma: float = parameter(0.1, "The sigma of one beam's range rate, in m/s.", gt=0, le=100)
    alignment_sigma: float = parameter(
        0.001, "The sigma of each beam's direction in the head, on each axis across it, in rad.", ge=0, le=0.2
    )
    rate_scale_sigma: float = parameter(
        0.001, "The sigma of the range rates' scale error, as a share of the reading.", ge=0, le=0.5
    )
    rate_bias_sigma: float = parameter(
        0.01, "The sigma of each beam's range rate offset, in m/s.", ge=0, le=10
    )
    range_scale_sigma: float = parameter(
        0.0005, "The sigma of the ranges' scale error, as a share of the reading.", ge=0, le=0.5
    )
    range_bias_sigma: float = parameter(0.02, "The sigma of each beam's range offset, in m.", ge=0, le=100)
    ground_height: float | None = parameter(
        None, "The ground's height at the world's origin, in m. Unset: ranges show only changes of height."
    )
    ground_sigma: float = parameter(
        10.0,
        "The sigma of `beams.ground_height`, in m. 0: the ground is exactly the level plane at that height.",
        ge=0,
        le=1e6,
    )
    slope_sigma: float = parameter(0.1, "The sigma of the ground's slope, as rise over run.", gt=0, le=2)

    @model_validator(mode="after")
    def _plane_has_a_height(self) -> "BeamsParameters":
        if self.ground_sigma == 0.0 and self.ground_height is None:
            raise ValueError("ground_sigma=0 states an exact plane, so set ground_height to its height")
        return self


def decode(msg: Any) -> Beams:
    """From a trn_nav/Beams. The measurement model checks the values."""
    return Beams(
        header_stamp(msg),
        frame_name(msg.header.frame_id),
        np.array([(d.x, d.y, d.z) for d in msg.directions], float).reshape(-1, 3),
        *(np.array(values, float) for values in (msg.ranges, msg.range_rates)),
        *(np.array(flags, bool) for flags in (msg.range_valid, msg.rate_valid)),
    )


def _encode(beams: Beams, make: Any) -> Any:
    header, directions = make.header(beams.stamp, beams.frame), beams.directions
    readings = beams.ranges, beams.range_rates, beams.range_valid, beams.rate_valid
    return make.new("trn_nav/Beams", header, [make.geometry("Vector3", d) for d in directions], *readings)


SENSOR = Sensor(
    "beams",
    parameters={"beams": BeamsParameters},
    extrinsics={"beams": "The beam head's extrinsic in the body, as `[x,y,z,qx,qy,qz,qw]`. Unset: from tf."},
    inputs=(
        Input(
            "beams",
            "The `trn_nav/Beams` topic of a Doppler lidar. Unset: the bag's only one, or `beams` live.",
            (BEAMS,),
            Beams,
            counting(model.SOURCE, decode),
            default="beams",
            definition="std_msgs/Header header\ngeometry_msgs/Vector3[] directions\nfloat64[] ranges\n"
            "float64[] range_rates\nbool[] range_valid\nbool[] rate_valid",
            encode=_encode,
        ),
    ),
    models=(Model(model.SOURCE, Beams, "beams", model.fuse, load=MapOnDemand, gives_speed=True),),
    reads=("map",),
    states=("beam ",),
)
