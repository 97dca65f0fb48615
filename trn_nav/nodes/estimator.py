"""The node that runs an estimator: odometry at its input's rate, its health, and the ways to reset it."""

import math
from importlib import import_module
from typing import Any, cast

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import about_z, heading, to_quaternion
from trn_nav.nodes.coasting import Coasting
from trn_nav.nodes.diagnostics import HealthPublisher, Silence
from trn_nav.nodes.keyframes import KeyframeStore
from trn_nav.nodes.odometry import OdometryPublisher
from trn_nav.nodes.settings import watch_settings
from trn_nav.nodes.stage_node import StageNode
from trn_nav.nodes.topics import MAP_CORRECTION, queued
from trn_nav.nodes.transforms import JointListener, TfTopic
from trn_nav.outputs.pictures import KeyframePicture, PathPicture
from trn_nav.parameters import Initial
from trn_nav.pipeline.monitor import Monitor
from trn_nav.pipeline.restart import NewRun
from trn_nav.records import (
    ROW_SPACING,
    BulkVelocity,
    ImuSample,
    Keyframe,
    MapCorrection,
    NavState,
    Origin,
    PredictionRequest,
    Restart,
    StaticTransform,
)
from trn_nav.sensors.contract import Estimator, StageSpec
from trn_nav.sensors.messages import frame_name, header_stamp, pose_of
from trn_nav.sensors.registry import INPUTS

_TILT_SIGMA = 0.05  # rad, the least doubt of a tilt that is carried over
_NO_IMU = "Clouds come, but no IMU does. Check topics.imu; if there is no IMU, set imu.enabled=false."


class EstimatorNode(StageNode):
    _coasting: Coasting | None = None  # rclpy also destroys a node that has refused its parameters.

    def __init__(self, spec: StageSpec) -> None:
        super().__init__(spec)
        tf = TfTopic(self)
        self._odometry, self._joints = OdometryPublisher(self, tf), JointListener(self, tf, self.runs)
        self._health = HealthPublisher(self, lambda: cast(Monitor, self.runs.monitor))
        self._reviewed = 0  # the stamp of the odometry at which the health was last looked at
        self.show(PathPicture(), period=0.5)
        self._keyframes = KeyframeStore(self, self.links)
        for clear in (self._odometry.clear, self._health.publish, self._keyframes.clear):
            self.each_run(clear)
        if Keyframe in spec.gives:
            self.outlets[Keyframe].append(self._keyframes.add)
            self.show(KeyframePicture(), period=1.0)
            topic = MAP_CORRECTION
            self.create_subscription(topic.message, topic.name, self._hear_correction, topic.qos)
        self._tie_to_planet()
        self._starting = True  # as the stage last said
        if self.config.map.path and self.config.imu.enabled and ImuSample in self.stage.takes:
            self._coasting = Coasting(self, lambda: self.stage.coast(), self._publish)
            self.each_run(self._coasting.clear)
        # A new run begins with `map` where the world is, unless that frame is another source's.
        world = self.viewpoint.frame
        self._pose_frames = {world, self.config.frames.map if self.config.publish.map_tf else world}
        self._awaits_imu = INPUTS["imu"].required(self.config) and not self.config.needs_imu
        self._clouds_alone: Silence | None = None
        watch_settings(self)
        self.serve("trn_nav/reset", lambda: self._restart(""))
        self.create_service(import_module("trn_nav.srv").SetPose, "trn_nav/set_pose", self._serve_pose)
        self.create_subscription(PoseWithCovarianceStamped, "initialpose", self._hear_pose, queued(1))

    @property
    def stage(self) -> Estimator:
        return cast(Estimator, self.runs.stage)

    def take_transform(self, link: StaticTransform, static: bool) -> None:
        if static:
            self._joints.fixed.add_static(link)
        self._odometry.transforms.add_static(link)
        self.process(link)

    def process(self, record: Any) -> None:
        """Odometry goes out before all else.

        A late measurement brings no newer state, but asking for one replays it now, between two IMU samples.
        """
        if self._awaits_imu:
            self._await_imu(record)
        records = self.feed(record)
        between_runs = NewRun in map(type, records)
        stage = self.stage
        try:
            state = None if between_runs else stage.latest(relative=self._odometry.look())
            if state:
                self._starting = stage.starting()
                self._publish(state)
                if self._coasting:
                    self._coasting.follow(state.stamp)
        finally:
            self.give(records)
        if abs((now := self._odometry.last_stamp or 0) - self._reviewed) >= ROW_SPACING:
            self._reviewed = now
            self._health.review()
        if isinstance(record, ImuSample) and (monitor := self.runs.monitor):
            monitor.pace()

    def destroy_node(self) -> None:
        if self._coasting:
            self._coasting.close()
            self._coasting = None
        super().destroy_node()

    def _publish(self, state: NavState) -> None:
        if self._odometry.publish(state, self._starting):
            self._health.advanced()

    def _tie_to_planet(self) -> None:
        """A given origin is published as a first fix's is, with the stamp zero."""
        if Origin not in self.outlets:
            self.outlets[Origin] = [self.links.record_sender(Origin)]
        self.outlets[Origin].append(self._odometry.tie)
        if site := self.config.site:
            self.give([Origin(0, site.latitude, site.longitude, site.height)])

    def _await_imu(self, record: Any) -> None:
        """Until the first sample: say what to do once the front ends have had clouds for a while."""
        if isinstance(record, ImuSample):
            self._awaits_imu, self.diagnostics.hint = False, ""
        elif isinstance(record, PredictionRequest | BulkVelocity):
            self._clouds_alone = self._clouds_alone or Silence(self)
            if self._clouds_alone.lasts():
                self.diagnostics.hint = _NO_IMU
                self.tally.warn("no imu", _NO_IMU)

    def _restart(self, initial: str) -> str:
        """This node hears it as the others do."""
        stamp = self._odometry.last_stamp or 0
        for send in self.outlets[Restart]:
            send(Restart(stamp, stamp, initial))
        return "The estimate begins again."

    def _hear_correction(self, message: PoseWithCovarianceStamped) -> None:
        """The pose graph may still be at work on an earlier run."""
        began, now = self._keyframes.first_stamp, self._odometry.last_stamp
        stamp, pose = (
            header_stamp(message),
            pose_of(message.pose.pose.position, message.pose.pose.orientation),
        )
        if pose and began is not None and now is not None and began <= stamp <= now:
            covariance = np.array(message.pose.covariance).reshape(6, 6)
            correction = MapCorrection(stamp, pose, 0, covariance if covariance.any() else None)
            self._odometry.frames.correct(correction, self._keyframes.as_of(stamp))

    def _hear_pose(self, message: PoseWithCovarianceStamped) -> None:
        """One in a `map` that is another source's is meant for that source, as for AMCL."""
        frame = frame_name(message.header.frame_id)
        if frame != self.config.frames.map or frame in self._pose_frames:
            self._set_pose(message)

    def _serve_pose(self, request: Any, response: Any) -> Any:
        response.message = self._set_pose(request.pose)
        response.success = not response.message
        return response

    def _set_pose(self, message: PoseWithCovarianceStamped) -> str:
        """Returns why the pose was refused; empty if it was set."""
        try:
            initial = start_at(message, self.stage.latest(), self._pose_frames)
        except InputError as error:
            self.tally.warn("pose refused", str(error))
            self.get_logger().error(str(error))
            return str(error)
        self.get_logger().info(self._restart(initial.model_dump_json(exclude_unset=True)))
        return ""


def start_at(message: PoseWithCovarianceStamped, now: NavState | None, frames: set[str]) -> Initial:
    """With no variance for height, roll and pitch, as from RViz, those stay as they are `now`."""
    pose = pose_of(message.pose.pose.position, message.pose.pose.orientation)
    variances = np.reshape(message.pose.covariance, (6, 6)).diagonal()
    if pose is None or not (np.isfinite(variances).all() and variances.min() >= 0.0):
        raise InputError(
            "The pose was not set: it needs finite values, a unit quaternion and variances >= 0."
        )
    if (frame := frame_name(message.header.frame_id)) not in ("", *frames):
        allowed = "' or '".join(sorted(frames))
        raise InputError(f"The pose was not set: it is in '{frame}', and must be in '{allowed}'.")
    R, p, tilt = pose.R, pose.p, math.sqrt(variances[3:5].max())
    if not variances[2:5].any():
        tilt = _TILT_SIGMA
        if now is not None and np.isfinite(now.pose.to_vector()).all():
            R = about_z(heading(R) - heading(now.pose.R)) @ now.pose.R
            p = np.array([*p[:2], now.pose.p[2]])
    return Initial(
        position=tuple(p.tolist()),
        orientation=tuple(to_quaternion(np.ascontiguousarray(R)).tolist()),
        position_sigma=min(max(math.sqrt(variances[:3].max()), 1e-3), 1e6),
        orientation_sigma=min(max(tilt, 1e-3), math.pi),
        heading_sigma=min(math.sqrt(variances[5]), math.pi),
    )
