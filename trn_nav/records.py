"""The typed, stamped records that stages take and return.

Stamps are integer nanoseconds on the IMU's clock. Arrays are float64 unless said otherwise, and belong
to nobody: no stage changes one in place. Pose errors are ordered as in `geometry.pose`.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from trn_nav.geometry import Array, Pose

SECOND = 1_000_000_000
ROW_SPACING = SECOND // 20 - SECOND // 500  # between settled states: 20 Hz, with room for jitter
UNSENT = {"sent": False}  # the metadata of a field that its record's message does not carry


# What sensors give


@dataclass(frozen=True, slots=True, eq=False)
class StaticTransform:
    parent: str
    child: str
    pose: Pose  # T_parent_child


@dataclass(frozen=True, slots=True, eq=False)
class ImuReading:
    """As the driver gave it, in the IMU's axes. A quantity marked absent is NaN."""

    stamp: int
    frame: str
    angular_rate: Array
    specific_force: Array


@dataclass(frozen=True, slots=True, eq=False)
class Scan:
    """A decoded cloud of valid points in the sensor's frame. Its arrays are contiguous float32."""

    stamp: int
    frame: str
    points: Array  # (n, 3)
    offsets: Array  # (n,) seconds after the stamp; may be negative; zeros if the cloud has no times
    doppler: Array | None = None  # (n,) range rate, positive receding
    intensity: Array | None = None  # (n,)
    ahead: Any = field(default=None, metadata=UNSENT, repr=False)  # what a replay has downsampled it to


@dataclass(frozen=True, slots=True, eq=False)
class Beams:
    """Range and range rate along fixed beams that leave the frame's origin."""

    stamp: int
    frame: str
    directions: Array  # (n, 3) unit vectors
    ranges: Array  # (n,)
    range_rates: Array  # (n,) positive receding
    range_valid: Array  # (n,) bool
    rate_valid: Array  # (n,) bool


@dataclass(frozen=True, slots=True, eq=False)
class OdometryPose:
    """A pose in the odometry's own frame, which may drift, jump or start again."""

    stamp: int
    frame: str  # the child frame, whose pose this is
    pose: Pose
    variances: Array = field(default_factory=lambda: np.zeros(6))  # as stated, finite; zero where unknown


@dataclass(frozen=True, slots=True, eq=False)
class TwistReading:
    """A frame's motion in its own axes. A variance is zero if unknown, and infinite if not measured."""

    stamp: int
    frame: str
    twist: Array  # (6,) velocity, then angular rate
    covariance: Array = field(default_factory=lambda: np.zeros((6, 6)))


@dataclass(frozen=True, slots=True, eq=False)
class PoseFix:
    """A frame in the world, for the filter. A variance is zero if unknown, and infinite if not measured."""

    stamp: int
    frame: str
    pose: Pose  # T_world_frame
    covariance: Array = field(default_factory=lambda: np.zeros((6, 6)))


@dataclass(frozen=True, slots=True, eq=False)
class AttitudeFix:
    """A frame's attitude against `attitude.reference`. Its variances are as a PoseFix's."""

    stamp: int
    frame: str
    R: Array  # R_reference_frame
    covariance: Array = field(default_factory=lambda: np.zeros((3, 3)))
    own_axes: bool = False  # whether that is about the frame's axes, and not the reference's


@dataclass(frozen=True, slots=True, eq=False)
class Altitude:
    """A valid reading of a range finder."""

    stamp: int
    frame: str
    range: float  # m, along the frame's x
    field_of_view: float = 0.0  # rad, the cone's whole angle
    variance: float = 0.0  # m^2; zero if unknown


@dataclass(frozen=True, slots=True, eq=False)
class AirPressure:
    stamp: int
    frame: str
    pressure: float  # Pa


@dataclass(frozen=True, slots=True, eq=False)
class MagneticField:
    stamp: int
    frame: str
    field: Array  # (3,) tesla, in the frame's axes


@dataclass(frozen=True, slots=True, eq=False)
class LaserScan:
    """One sweep about the frame's z axis, as the driver gave it. The stamp is the first beam's."""

    stamp: int
    frame: str
    angle_min: float
    angle_increment: float
    time_increment: float  # s from one beam to the next
    range_min: float
    range_max: float
    ranges: Array  # (n,)


@dataclass(frozen=True, slots=True, eq=False)
class AbsoluteFix:
    """Where a point of the body was in the map frame, and perhaps how the body was turned."""

    stamp: int
    pose: Pose  # the point's position and the body's attitude
    information: Array  # (6, 6), zero for what the fix does not tell
    arm: Array = field(default_factory=lambda: np.zeros(3))  # the point in the body


@dataclass(frozen=True, slots=True, eq=False)
class GnssFix:
    stamp: int
    frame: str  # the antenna's
    latitude: float  # deg
    longitude: float  # deg
    height: float  # m above the ellipsoid; NaN if the fix has none
    covariance: Array  # (3, 3) east, north and up; zero where none is stated
    status: int = 0  # as in NavSatStatus


@dataclass(frozen=True, slots=True, eq=False)
class GnssVelocity:
    stamp: int
    frame: str
    velocity: Array  # (3,) the antenna's, east, north and up; the last is NaN if the receiver gives none
    covariance: Array  # (3, 3); zero where none is stated


# What stages tell each other


@dataclass(frozen=True, slots=True)
class Restart:
    """Every stage ends its run and begins another."""

    stamp: int  # where the new run begins
    until: int  # where the old one ended
    initial: str = ""  # the `initial` parameters of the new run, as JSON; empty for the configured ones


@dataclass(frozen=True, slots=True, eq=False)
class ImuSample:
    """A checked reading in SI units and the body's axes, still measured at the IMU's own place."""

    stamp: int
    frame: str  # the IMU's own
    body_frame: str
    mount: Pose  # T_body_imu
    angular_rate: Array  # (3,)
    specific_force: Array  # (3,)
    gyro_noise: float  # density since the sample before, rad/s/sqrt(Hz); larger across a gap
    accel_noise: float  # likewise, m/s^2/sqrt(Hz)
    averaged: bool = False  # whether rate and force are means since the sample before, as increments give


@dataclass(frozen=True, slots=True, eq=False)
class PredictionRequest:
    """Registration asks the filter how a sensor moved from `start` to `end`."""

    stamp: int  # the instant whose pose will be measured
    frame: str
    start: int
    end: int
    map_id: int
    after: int  # answer once the Registration or StartHint with this stamp is in; 0 for at once
    inertial: bool  # dead reckoning from the filter's oldest state, for finding the start


@dataclass(frozen=True, slots=True, eq=False)
class Prediction:
    """The sensor's path in the frame of the registration's map; the world's until that is anchored."""

    stamp: int  # the request's
    refusal: str  # why there is no prediction; empty if there is one
    inertial: bool  # the request's
    anchored: bool  # whether the filter holds a keyframe of this map
    pose: Pose  # T_map_sensor at the stamp
    covariance: Array  # (6, 6) of that pose; if inertial, of the oldest velocity and of gravity
    world_from_map: Pose
    world_covariance: Array  # (6, 6) of the sensor's pose in the world
    offsets: Array  # (n,) seconds after the stamp, increasing
    path: Array  # (n, 7) T_map_sensor at those times, as [x, y, z, qx, qy, qz, qw]


@dataclass(frozen=True, slots=True, eq=False)
class StartHint:
    """What the first scans say is wrong with an inertial Prediction, in its axes."""

    stamp: int  # the prediction's
    velocity_error: Array  # (3,) to add to the velocity at the head of its path
    gravity_error: Array  # (3,) to add to gravity


@dataclass(frozen=True, slots=True, eq=False)
class Registration:
    """Where a scan fits in the local map. The filter fuses it relative to the map's cloned keyframe."""

    stamp: int
    frame: str
    map_id: int
    pose: Pose  # T_map_sensor
    information: Array  # (6, 6), zero along the directions that the scene does not show
    inserted: bool  # whether the scan joined the map, and the next three fields apply
    inserted_pose: Pose  # T_map_sensor at which it did
    share: Array  # (6, 6) how much of the map in view now comes from this scan
    drift: Array  # (6, 6) covariance that the map gained by it
    keyframe: bool  # whether to reset the filter's node frame here


@dataclass(frozen=True, slots=True, eq=False)
class BulkVelocity:
    """A Doppler sensor's own velocity, from the returns of one cloud that agree on a rigid motion."""

    stamp: int  # the mean time of those returns
    frame: str
    velocity: Array  # (3,) in the sensor's axes, from this cloud's returns alone, so each is fused once
    information: Array  # (3, 3), zero along a direction that no return shows
    window_velocity: Array  # (3,) from the whole window. This and the rest are for users, and are not fused.
    angular_rate: Array  # (3,) as far as the window shows it
    window_information: Array  # (6, 6) of those two, rank-deficient where they are not seen
    condition: float  # the condition number of the window's fit
    returns: int
    inliers: int


@dataclass(frozen=True, slots=True, eq=False)
class Sightings:
    """The markers or beacons seen in one sweep. The filter matches those without an id to its map."""

    stamp: int
    frame: str
    positions: Array  # (n, 3) in the sensor's frame, each at its own time
    offsets: Array  # (n,) those times, in seconds after the stamp
    range_rates: Array  # (n,) positive receding; NaN where the cloud has no Doppler
    rate_sigmas: Array  # (n,) of those
    ids: Array  # (n,) int64: the landmark's id where the sensor knows it, and else -1


# What users get


@dataclass(frozen=True, slots=True, eq=False)
class RegisteredScan:
    """A thinned, deskewed scan and where it was taken."""

    stamp: int
    frame: str
    pose: Pose  # T_world_sensor
    points: Array  # (n, 3) in the sensor's frame
    keyframe: bool
    covariance: Array = field(default_factory=lambda: np.zeros((6, 6)))  # of the pose, before this scan


@dataclass(frozen=True, slots=True, eq=False)
class RelativePose:
    """The body in a level frame that has the place and the heading of the last keyframe."""

    keyframe: int  # its index
    pose: Pose
    covariance: Array  # (6, 6)


@dataclass(frozen=True, slots=True, eq=False)
class NavState:
    """The body in the world frame, with the uncertainty of past keyframes included."""

    stamp: int
    body_frame: str
    pose: Pose  # T_world_body
    velocity: Array  # (3,) of the body's origin, in the world's axes
    angular_rate: Array  # (3,) in the body's axes
    gyro_bias: Array  # (3,) in the body's axes
    accel_bias: Array  # (3,) in the body's axes
    covariance: Array  # (9, 9) position, attitude, velocity, all in the world's axes
    angular_rate_covariance: Array  # (3, 3)
    odom: Pose = field(default_factory=Pose.identity)  # T_world_odom, which takes up absolute fixes
    # (6, 6) of the pose in odom, which those fixes do not correct; None where it is the world's
    odom_covariance: Array | None = field(default=None, metadata=UNSENT)
    relative: RelativePose | None = field(default=None, metadata=UNSENT)


@dataclass(frozen=True, slots=True, eq=False)
class Keyframe:
    """A keyframe reset that late data can no longer change. Keyframe 0 is the start, with no edge."""

    stamp: int
    index: int
    pose: Pose  # T_world_body
    covariance: Array  # (6, 6)
    edge: Pose  # this keyframe's body in the body of keyframe index - 1
    edge_covariance: Array  # (6, 6)


@dataclass(frozen=True, slots=True, eq=False)
class Update:
    """What every measurement leaves behind, fused or not."""

    stamp: int
    source: str
    innovation: Array  # (dof,) fewer rows than usual where the sensor was partly blind
    variance: Array  # (dof,) the diagonal of the innovation's covariance
    nis: float  # the normalised innovation squared
    gate: float  # the largest NIS that is fused
    fused: bool
    reason: str  # why not; empty if fused

    @staticmethod
    def bare(stamp: int, source: str, reason: str = "") -> "Update":
        """For a measurement that only sets a reference, or is refused, with a reason, before any gate."""
        return Update(stamp, source, np.zeros(0), np.zeros(0), 0.0, 0.0, not reason, reason)


@dataclass(frozen=True, slots=True, eq=False)
class Inflation:
    """A sensor has overruled the filter, which has added these sigmas to its covariance."""

    stamp: int
    source: str
    position: float  # m
    attitude: float  # rad
    velocity: float  # m/s


@dataclass(frozen=True, slots=True)
class Origin:
    """The first good GNSS fix has become the world's origin. Degrees, and metres above WGS 84."""

    stamp: int
    latitude: float
    longitude: float
    height: float


@dataclass(frozen=True, slots=True)
class Notice:
    """A model's warning to the user. The MEKF puts it in its tally, once it has settled."""

    stamp: int
    key: str
    text: str


@dataclass(frozen=True, slots=True, eq=False)
class Consulted:
    """A model has turned to a source that no decoder counts, such as a map. The MEKF counts that as read."""

    stamp: int
    source: str


@dataclass(frozen=True, slots=True, eq=False)
class MapCorrection:
    """A shift and a turn about the vertical, as of the newest keyframe or fix."""

    stamp: int
    pose: Pose  # T_map_world
    revision: int  # changes whenever past keyframes have moved, so that a path or a map is out of date
    covariance: Array | None = None  # (6, 6) of that pose; None until a loop or a fix has moved the graph
