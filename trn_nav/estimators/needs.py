"""What a parameter needs in order to have an effect, beyond what follows from its sensor's description.

Keys are shell patterns. `pipeline.unused` tells the user of a setting whose need is not met.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from trn_nav.parameters import Parameters

_EVERYWHERE = ("estimator", "frames.*", "publish.*")
# The MEKF reads all but these. The others read only theirs, so that a new parameter is the MEKF's alone.
NOT_THE_MEKFS = ("variational.*", "laser.wheel_noise")
READ_BY = {
    "variational": (
        *_EVERYWHERE,
        *("variational.*", "landmarks.*", "clock.*", "filter.buffer"),
        *("initial.position", "initial.orientation", "initial.orientation_sigma", "initial.heading_sigma"),
        *("initial.velocity", "initial.velocity_sigma", "world.gravity", "registration.min_range"),
        *("topics.imu", "topics.points", "topics.sightings", "mounts.imu", "mounts.points"),
        *("imu.accel_unit", "imu.gyro_unit", "imu.increments"),
        *("bulk_velocity.positive", "bulk_velocity.floor", "bulk_velocity.frames"),
        *("topics.magnetometer", "mounts.magnetometer", "magnetometer.unit", "magnetometer.declination"),
        *("magnetometer.hard_iron_sigma", "magnetometer.disturbance_sigma"),
    ),
    "planar": (
        *_EVERYWHERE,
        *("initial.*", "laser.*", "pose_graph.*", "filter.gate", "odometry.wheeled"),
        *("calibration.position_tolerance", "calibration.rotation_tolerance"),
        *("topics.laser", "topics.odometry", "topics.fix", "mounts.laser", "mounts.odometry"),
    ),
}
# These hold for every sensor, whichever declares them.
OF_NO_SENSOR = ("calibration.*",)
# Markers are found and fused with these, even where their own group is switched off.
READ_FOR_MARKERS = (
    "registration.min_range",
    "bulk_velocity.positive",
    "bulk_velocity.scale_sigma",
    "bulk_velocity.bias_sigma",
)


class Need(NamedTuple):
    keys: tuple[str, ...]
    met: Callable[[Parameters, Collection[str]], object]  # given the names of the run's inputs
    cause: str
    cure: str


def _registers(config: Parameters, inputs: Collection[str]) -> bool:
    return config.estimator == "mekf" and config.registration.enabled and "points" in inputs


NEEDS = (
    Need(
        ("world.*", "calibration.mount", "calibration.clock*", "calibration.*_sigma"),
        lambda c, _: not c.motion_model,
        "the run has no IMU",
        "Give it one, with imu.enabled=true and topics.imu",
    ),
    Need(("world.latitude",), lambda c, _: c.world.planet, "the world is flat", "Set world.planet"),
    Need(
        ("rendezvous.*",), lambda c, _: c.rendezvous.altitude, "there is no orbit", "Set rendezvous.altitude"
    ),
    Need(
        ("initial.*_sigma",),
        lambda c, inputs: c.estimator != "variational" or ("points" in inputs and c.bulk_velocity.enabled),
        "the variational estimator has no covariance",
        "Set estimator=mekf",
    ),
    Need(
        ("initial.position", "initial.velocity"),
        lambda c, _: c.estimator != "variational" or c.initial.orientation,
        "the start is found from the landmarks",
        "Set initial.orientation too",
    ),
    Need(
        ("initial.orientation_sigma",),
        lambda c, _: c.initial.orientation or c.estimator == "planar",
        "no first attitude is given",
        "Set initial.orientation, or initial.heading_sigma for the heading alone",
    ),
    Need(
        ("initial.velocity_sigma",),
        lambda c, _: c.initial.velocity,
        "no first velocity is given",
        "Set initial.velocity",
    ),
    Need(
        ("calibration.position_sigma", "calibration.rotation_sigma"),
        lambda c, _: c.calibration.mount,
        "the extrinsics are taken as given",
        "Set calibration.mount=true, or use calibration.position_tolerance and rotation_tolerance",
    ),
    Need(
        ("calibration.position_tolerance", "calibration.rotation_tolerance"),
        lambda c, _: not c.calibration.mount or c.estimator == "planar",
        "the extrinsics are refined",
        "Use calibration.position_sigma and rotation_sigma",
    ),
    Need(
        ("calibration.clock_sigma",),
        lambda c, inputs: c.calibration.clock and _registers(c, inputs) and not c.rendezvous.altitude,
        "no clock's offset is estimated",
        "That takes calibration.clock=true and registered clouds; otherwise use calibration.clock_tolerance",
    ),
    Need(
        ("registration.drift", "pose_graph.loops", "pose_graph.points"),
        lambda c, _: not c.rendezvous.altitude,
        "a rendezvous makes no map of its own",
        "Unset rendezvous.altitude",
    ),
    Need(
        ("map.*",),
        lambda c, inputs: _registers(c, inputs) or "beams" in inputs or "altimeter" in inputs,
        "a map gives no fix without registered scans, beams or an altimeter",
        "Set registration.enabled=true",
    ),
    Need(("map.rate",), _registers, "no scans are fitted to the map", "Give it clouds, with registration on"),
    Need(
        ("topics.points", "clock.*"),
        lambda c, inputs: (
            _registers(c, inputs) or c.bulk_velocity.enabled or c.landmarks.path or c.motion_model
        ),
        "nothing reads the clouds",
        "Set registration.enabled=true or bulk_velocity.enabled=true",
    ),
    Need(
        ("topics.sightings",), lambda c, _: c.landmarks.path, "no landmarks are given", "Set landmarks.path"
    ),
    Need(
        ("pose_graph.loops", "pose_graph.points"),
        lambda c, inputs: _registers(c, inputs) or "laser" in inputs,
        "the run has no scans to close loops with",
        "Give it a laser, or clouds with registration.enabled=true",
    ),
    Need(
        ("pose_graph.fix_sigma", "pose_graph.antenna"),
        lambda _, inputs: "fix" in inputs,
        "the run has no absolute fixes",
        "Set topics.fix",
    ),
    Need(
        ("attitude.meridian", "attitude.epoch", "attitude.pole"),
        lambda c, _: c.attitude.reference == "stars",
        "attitudes are given against the world",
        "Set attitude.reference=stars",
    ),
    Need(
        ("gnss.velocity_sigma",),
        lambda _, inputs: "gnss_velocity" in inputs,
        "the run has no velocity from a receiver",
        "Set topics.gnss_velocity",
    ),
    Need(
        ("laser.wheel_noise",),
        lambda _, inputs: "odometry" in inputs,
        "the run has no odometry",
        "Set topics.odometry",
    ),
    Need(
        ("beams.ground_sigma",),
        lambda c, _: c.beams.ground_height is not None,
        "no height of the ground is given",
        "Set beams.ground_height",
    ),
    Need(
        ("beams.slope_sigma",),
        lambda c, _: c.beams.ground_sigma > 0.0,
        "the ground is stated to be an exact plane",
        "Leave beams.ground_sigma unset",
    ),
)
