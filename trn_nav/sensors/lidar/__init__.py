"""The 3D lidar: its clouds, which other sensors read too, and their registration to a local map."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Literal

from trn_nav.filter.update import OUTSIDE_GATE
from trn_nav.parameters import Parameters, Section, parameter
from trn_nav.records import (
    ImuSample,
    Prediction,
    PredictionRequest,
    RegisteredScan,
    Registration,
    Scan,
    StartHint,
)
from trn_nav.sensors.contract import Channel, Input, Model, Sensor, Stage, StageSpec, Tracking
from trn_nav.sensors.lidar import clouds, scan_pose
from trn_nav.sensors.lidar.cloud_clock import CloudClock
from trn_nav.sensors.lidar.registration import stage
from trn_nav.sensors.lidar.registration.target import TargetScans
from trn_nav.tally import Tally

POINT_CLOUD = "sensor_msgs/msg/PointCloud2"
LIVOX = tuple(
    f"{package}/msg/CustomMsg" for package in ("livox_ros_driver2", "livox_ros_driver", "livox_interfaces")
)
_OFF_THE_MODEL = (
    "The scans keep landing far from where the motion so far would put them. Check the clouds' stamps and "
    "point times; the motion may also be too abrupt for their rate."
)


class ClockParameters(Section):
    points: Literal["header", "arrival"] = parameter(
        "header",
        "A cloud's stamp: its `header`, or the IMU's time at its `arrival`. "
        "With no IMU, that is when it was recorded or received.",
    )
    points_offset: float = parameter(
        0.0, "The time added to each cloud's stamp to put it on the IMU's clock, in s.", ge=-4e9, le=4e9
    )


class RegistrationParameters(Section):
    enabled: bool = parameter(True, "Whether clouds are registered.")
    points: int = parameter(6000, "About how many points a scan is downsampled to.", ge=500, le=200_000)
    min_range: float = parameter(
        0.3, "The range within which returns are dropped as the vehicle itself, in m.", ge=0
    )
    deskew: Literal["auto", "always", "never"] = parameter(
        "auto",
        "Whether points are moved by their times. `auto` stops if the scans fit better without, "
        "as when the driver has deskewed them. With `never`, a cloud is taken as seen at its stamp.",
    )
    drift: float = parameter(
        1.0,
        "The drift that the lidar's own calibration causes, as a multiple of an ordinary one's.",
        ge=0,
        le=100,
    )


def _encode(scan: Scan, make: Any) -> Any:
    columns = dict(zip("xyz", scan.points.T, strict=True)) | {"time": scan.offsets}
    extras = {"intensity": scan.intensity, "velocity": scan.doppler}
    columns |= {name: values for name, values in extras.items() if values is not None}
    return make.cloud(make.header(scan.stamp, scan.frame), columns)


def _registers(config: Parameters) -> bool:
    return config.estimator == "mekf" and config.registration.enabled


def _keeps_time(config: Parameters) -> bool:
    return config.timekeeper.source == "points"


def _sought(config: Parameters, _found: Collection[str]) -> bool:
    wanted = config.registration.enabled or config.bulk_velocity.enabled or config.landmarks.path
    return bool(wanted or _keeps_time(config)) and config.estimator != "planar"


def _suit(config: Parameters, topics: Mapping[str, str]) -> Parameters:
    """A bag may do without clouds if it has another aid, and without an IMU if it has clouds."""
    if "points" not in topics and (topics.keys() - {"imu"} or config.drag.enabled):
        return config.changed("registration", enabled=False).changed("bulk_velocity", enabled=False)
    alone = "points" in topics and "imu" not in topics and config.estimator == "mekf" and not config.needs_imu
    return config.changed("imu", enabled=False) if alone else config


def _counter(config: Parameters) -> str:
    readers = {
        "registration": _registers(config),
        "landmarks": config.landmarks.path,
        "bulk_velocity": config.bulk_velocity.enabled,
    }
    return next((name for name, runs in readers.items() if runs), "cloud_clock")


def _registration(config: Parameters, tally: Tally) -> Stage:
    return (TargetScans if config.rendezvous.altitude else stage.ScanRegistration)(config, tally)


def _maps(config: Parameters) -> bool:
    return _registers(config) and not config.rendezvous.altitude


_REGISTRATION = StageSpec(
    "registration",
    _registration,
    (PredictionRequest, StartHint, Registration, RegisteredScan),
    _registers,
    stage.warm_up,
    predicted=True,
)
SENSOR = Sensor(
    "lidar",
    parameters={
        "clock": ClockParameters,
        "registration": RegistrationParameters,
    },
    extrinsics={"points": "The lidar's extrinsic in the body, as `[x,y,z,qx,qy,qz,qw]`. Unset: from tf."},
    inputs=(
        Input(
            "points",
            "The topic of the lidar's or radar's clouds. Unset: the bag's only one, or `points` live.",
            (POINT_CLOUD, *LIVOX),
            Scan,
            lambda config, tally: clouds.CloudDecoder(config, tally).decode,
            default="points",
            required=_keeps_time,
            awaited=lambda config: _registers(config) or _keeps_time(config),
            sought=_sought,
            suit=_suit,
            depth=30,
            counter=_counter,
            encode=_encode,
            warm_up=clouds.warm_up,
        ),
    ),
    frontends=(
        StageSpec(
            "cloud_clock",
            CloudClock,
            (ImuSample,),
            _keeps_time,
            job="clock",
            clock=(Scan, "points"),
        ),
        _REGISTRATION,
    ),
    further=(
        replace(
            _REGISTRATION,
            # A known map takes every registered scan for the first lidar's.
            build=lambda config, tally: stage.ScanRegistration(config, tally, shown=not config.map.path),
            enabled=_maps,
        ),
    ),
    states=(scan_pose.ANCHOR,),
    channels=(
        Channel(PredictionRequest, "trn_nav/internal/request", "trn_nav/msg/PredictionRequest"),
        Channel(Prediction, "trn_nav/internal/prediction", "trn_nav/msg/Prediction"),
        Channel(StartHint, "trn_nav/internal/start_hint", "trn_nav/msg/StartHint"),
        Channel(Registration, "trn_nav/internal/registration", "trn_nav/msg/Registration"),
    ),
    models=(
        Model(
            scan_pose.SOURCE,
            Registration,
            "points",
            scan_pose.fuse,
            scan_pose.ADVICE,
            {OUTSIDE_GATE: _OFF_THE_MODEL},
            expected=_maps,
            tracking=Tracking(PredictionRequest, Prediction, scan_pose.locate, StartHint),
        ),
    ),
)
