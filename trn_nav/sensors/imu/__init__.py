"""The IMU, whose samples carry the estimate from one measurement to the next."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pydantic import model_validator

from trn_nav.geometry.rotations import Array
from trn_nav.parameters import Parameters, Section, parameter
from trn_nav.records import Beams, ImuReading, ImuSample
from trn_nav.sensors.contract import Channel, Input, Sensor, StageSpec, untimed
from trn_nav.sensors.imu.grades import GRADES
from trn_nav.sensors.imu.ingest import ImuIngest
from trn_nav.sensors.messages import frame_name, header_stamp
from trn_nav.sensors.stand_in import BeamClock

IMU = "sensor_msgs/msg/Imu"
_DEPTH = 2000  # five seconds at 400 Hz


class ImuParameters(Section):
    enabled: bool = parameter(
        True,
        "Whether an IMU is used. If not, a motion model predicts. A bag with clouds or beams and no "
        "IMU turns it off by itself.",
    )
    accel_unit: Literal["auto", "m/s^2", "g"] = parameter("auto", "The accelerometer's unit.")
    gyro_unit: Literal["rad/s", "deg/s"] = parameter("rad/s", "The gyro's unit.")
    increments: bool = parameter(
        False, "Whether the IMU reports the angle (rad) and velocity (m/s) gained between messages."
    )
    gyro_noise: float | None = parameter(
        None, "The gyro's noise density, in rad/s/sqrt(Hz). Unset: measured from the samples.", gt=0, le=10
    )
    accel_noise: float | None = parameter(
        None,
        "The accelerometer's noise density, in m/s^2/sqrt(Hz). Unset: measured from the samples.",
        gt=0,
        le=100,
    )
    gyro_bias_sigma: float = parameter(
        0.01, "The sigma of the gyro's bias at the start, in rad/s.", ge=0, le=10
    )
    accel_bias_sigma: float = parameter(
        0.1, "The sigma of the accelerometer's bias at the start, in m/s^2.", ge=0, le=100
    )
    gyro_bias_walk: float = parameter(
        5e-5, "The random walk of the gyro's bias, in rad/s/sqrt(s).", ge=0, le=1
    )
    accel_bias_walk: float = parameter(
        1e-3, "The random walk of the accelerometer's bias, in m/s^2/sqrt(s).", ge=0, le=10
    )
    grade: Literal["consumer", "industrial", "tactical", "navigation"] | None = parameter(
        None,
        "Fills in those figures of the biases and the other lasting errors that are not given. Unset: the "
        "biases keep their defaults, and the rest are those of the grade nearest to `imu.gyro_bias_sigma`.",
    )
    gyro_instability: float | None = parameter(
        None, "The gyro's in-run bias instability, in deg/h. Unset: the grade's.", ge=0, le=1e5
    )
    accel_instability: float | None = parameter(
        None, "The accelerometer's in-run bias instability, in micro-g. Unset: the grade's.", ge=0, le=1e6
    )
    correlation_time: float = parameter(60.0, "The correlation time of both, in s.", ge=1, le=1e6)
    scale_error: float | None = parameter(
        None, "The sigma of each axis's scale factor, in ppm. Unset: the grade's.", ge=0, le=2e5
    )
    misalignment: float | None = parameter(
        None, "The sigma of each axis's angle to each other, in mrad. Unset: the grade's.", ge=0, le=200
    )

    @model_validator(mode="before")
    @classmethod
    def _graded(cls, given: Any) -> Any:
        sheet = GRADES.get(str(given.get("grade"))) if isinstance(given, dict) else None
        return sheet.biases() | given if sheet else given


def imu_reading(msg: Any) -> ImuReading:
    """From a sensor_msgs/Imu."""
    return ImuReading(
        header_stamp(msg),
        frame_name(msg.header.frame_id),
        _measured(msg.angular_velocity, msg.angular_velocity_covariance),
        _measured(msg.linear_acceleration, msg.linear_acceleration_covariance),
    )


def _measured(vector: Any, covariance: Any) -> Array:
    if covariance[0] == -1.0:
        return np.full(3, np.nan)
    return np.array((vector.x, vector.y, vector.z))


def _encode(reading: ImuReading, make: Any) -> Any:
    unknown, absent = np.zeros(9), np.array([-1.0] + 8 * [0.0])
    return make.new(
        "sensor_msgs/Imu",
        make.header(reading.stamp, reading.frame),
        *(make.new("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0), absent),
        *(make.geometry("Vector3", reading.angular_rate), unknown),
        *(make.geometry("Vector3", reading.specific_force), unknown),
    )


def _suit(config: Parameters, topics: Mapping[str, str]) -> Parameters:
    """A bag with neither an IMU nor clouds runs on its beams' clock."""
    if "beams" not in topics or topics.keys() & {"imu", "points"}:
        return config
    if config.estimator != "mekf" or config.needs_imu:
        return config
    return config.changed("imu", enabled=False).changed("topics", beams=topics["beams"])


SENSOR = Sensor(
    "imu",
    parameters={"imu": ImuParameters},
    extrinsics={"imu": "The IMU's extrinsic in the body, as `[x,y,z,qx,qy,qz,qw]`. Unset: from tf."},
    inputs=(
        Input(
            "imu",
            "The `sensor_msgs/Imu` topic. Unset: the bag's only one, or `imu/data` live.",
            (IMU,),
            ImuReading,
            lambda *_: untimed(imu_reading),
            default="imu/data",
            enabled=lambda config: config.imu.enabled,
            required=lambda config: config.estimator == "mekf" and config.imu.enabled,
            awaited=lambda _: True,
            suit=_suit,
            depth=_DEPTH,
            encode=_encode,
        ),
    ),
    frontends=(
        StageSpec(
            "imu_ingest",
            ImuIngest,
            (ImuSample,),
            lambda config: config.imu.enabled and config.estimator != "planar",
            job="imu",
            clock=(ImuReading, "imu"),
            urgent=True,
        ),
        StageSpec(
            "beam_clock",
            BeamClock,
            (ImuSample,),
            lambda config: config.timekeeper.source == "beams",
            job="clock",
            clock=(Beams, "beams"),
        ),
    ),
    channels=(Channel(ImuSample, "trn_nav/internal/imu", "trn_nav/msg/ImuSample", _DEPTH),),
)
