"""Odometry from a camera or wheels, as nav_msgs/Odometry."""

from collections import deque
from typing import Any

import numpy as np

from trn_nav.filter.state import Estimate
from trn_nav.geometry.pose import Pose
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, OdometryPose
from trn_nav.sensors.contract import Input, Model, Sensor, untimed
from trn_nav.sensors.messages import frame_name, header_stamp, pose_of
from trn_nav.sensors.odometry import model, wheels
from trn_nav.sensors.odometry.keyframes import Keyframing
from trn_nav.sensors.odometry.model import JUMP, SOURCE
from trn_nav.sensors.odometry.noise import HUGE, OdometryParameters, is_planar
from trn_nav.tally import THINNED, Tally

ODOMETRY = "nav_msgs/msg/Odometry"
_OFF_THE_LIDAR = (
    "The odometry keeps disagreeing with the lidar. Check mounts.odometry, and that they share a clock."
)
_SLOT = SECOND // 50  # one pose is kept from each; more would cost time and tell little
_FURTHEST = 1e9  # m
_LARGEST_VARIANCE = 1e30  # so that sums of them stay finite
_PLANAR_FOR = 1.0  # m, after which a run of level poses is no chance


class OdometryDecoder:
    """Counts "odometry" read and dropped. The twist is not used: it comes from the same data as the pose."""

    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._config, self._tally = config, tally
        self._slots: deque[int] = deque(maxlen=100)
        self._level_since: Pose | None = None
        changed = config.odometry.model_dump(exclude_defaults=True)
        self._for_wheels = [f"odometry.{key}" for key in ("track_sigma", "curvature_sigma") if key in changed]

    def decode(self, msg: Any) -> OdometryPose | None:
        self._tally.count(SOURCE, "read")
        stamp, pose = header_stamp(msg), pose_of(msg.pose.pose.position, msg.pose.pose.orientation)
        variances = np.array(msg.pose.covariance, dtype=float)[::7]
        if pose is None or np.abs(pose.p).max() > _FURTHEST:
            return self._drop("no valid pose")
        if variances[0] == -1.0:
            text = "The odometry's covariance starts with -1, which marks its pose as absent."
            self._tally.warn("odometry absent", f"{text} For an unknown covariance, publish zeros.")
            return self._drop("marked absent")
        # Any frame may become a keyframe, so relative poses are all kept.
        if stamp // _SLOT in self._slots and self._config.odometry.relative_to in (None, "origin"):
            return self._drop(THINNED)
        self._slots.append(stamp // _SLOT)
        stated = variances >= 0.0
        if not stated.all():
            self._tally.note(SOURCE, "negative or NaN variance, taken as unknown")
        self._watch_height(pose)
        frame = frame_name(msg.child_frame_id) or self._config.frames.body
        return OdometryPose(stamp, frame, pose, np.where(stated, variances, 0.0).clip(max=_LARGEST_VARIANCE))

    def _drop(self, reason: str) -> OdometryPose | None:
        self._tally.count(SOURCE, "dropped", reason)
        return None

    def _watch_height(self, pose: Pose) -> None:
        first = self._level_since
        if first is None or not is_planar(pose, first):
            self._level_since = pose
            if first is not None and self._for_wheels:
                text = f"{' and '.join(self._for_wheels)} can have no effect: the odometry is not planar."
                self._tally.warn("odometry not planar", f"{text} Use the wheels' own topic, or the defaults.")
        elif np.linalg.norm(pose.p - first.p) > _PLANAR_FOR and not self._config.odometry.wheeled:
            self._tally.warn(
                "odometry planar",
                "The odometry is planar, so height drifts unless another sensor holds it. "
                "If the vehicle rolls on the ground, set odometry.wheeled=true.",
            )


def fuse(
    record: OdometryPose, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, list[Any]]:
    """Planar poses are taken for wheels', but not the identity that a camera gives while it is lost."""
    note = estimate.notes.get(SOURCE)
    planar = note is not None and note.last.frame == record.frame and is_planar(record.pose, note.last.pose)
    lost = isinstance(note, model.OdometryNote) and (record.variances >= HUGE).all()
    history = note.history if isinstance(note, model.OdometryNote) else Keyframing()
    relative = history.is_relative(config.odometry)
    return (wheels.fuse if planar and not lost and not relative else model.fuse)(
        record, mount, config, estimate
    )


def _encode(record: OdometryPose, make: Any) -> Any:
    covariances = np.array([np.diag(record.variances), np.diag([-1.0] + 5 * [0.0])])  # -1: there is no twist
    pose = record.pose.to_vector()
    return make.odometry(record.stamp, "odometry_origin", record.frame, pose, np.zeros(6), covariances)


SENSOR = Sensor(
    "odometry",
    parameters={"odometry": OdometryParameters},
    extrinsics={
        "odometry": "The odometry sensor's extrinsic in the body, as `[x,y,z,qx,qy,qz,qw]`. Unset: from tf."
    },
    inputs=(
        Input(
            "odometry",
            "The `nav_msgs/Odometry` topic of a camera or wheels. Unset: none is fused.",
            (ODOMETRY,),
            OdometryPose,
            lambda config, tally: untimed(OdometryDecoder(config, tally).decode),
            sound=lambda record: bool(
                np.isfinite(record.pose.to_rows()).all() and (record.variances >= 0.0).all()
            ),
            encode=_encode,
        ),
    ),
    models=(
        Model(SOURCE, OdometryPose, "odometry", fuse, model.ADVICE | wheels.ADVICE, {JUMP: _OFF_THE_LIDAR}),
    ),
)
