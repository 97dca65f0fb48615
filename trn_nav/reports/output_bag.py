"""output.mcap: what the nodes would have published, for RViz and Foxglove."""

from collections import deque
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from trn_nav.backend.stage import PoseGraphStage
from trn_nav.bags.messages import Odometry
from trn_nav.bags.published import MOST_POSES, evenly, in_odom, odometry_covariances, world_frame
from trn_nav.bags.writer import BagWriter
from trn_nav.config.schema import Config
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.pipeline.restart import Restart
from trn_nav.records import SECOND, Keyframe, NavState, RegisteredScan, StaticTransform, Update
from trn_nav.reports.loops import Correction
from trn_nav.reports.thinned_map import ThinnedMap

OUTPUT_BAG = "output.mcap"
_LATCHED = ("keyframe", "keyframe_poses", "map", "path", "optimized_map", "optimized_path")
_PERIOD = SECOND  # between two pictures of the whole flight
_GROWTH = 0.1  # by which the map must have changed to be written again


class OutputBag(ExitStack):
    """Takes records in step with the states, and logs each at the newest state's time."""

    def __init__(self, folder: Path, config: Config, thinned: ThinnedMap) -> None:
        super().__init__()
        self._folder, self._map = folder, thinned
        self._frames, self._world = config.frames, world_frame(config)
        self._bag = self.enter_context(BagWriter(folder / "output", "mcap"))
        self._make = self._bag.messages
        self._logged = 0
        self._begin()

    def add(self, record: Any, shift: int) -> None:
        """`shift` takes the record's stamp to a clock that never jumps, as a player needs."""
        match record:
            case NavState():
                self._logged = max(self._logged, record.stamp + shift)
                self._add_state(record)
            case Update():
                self._write("update", self._make.own(record, self._world))
            case Keyframe():
                self._write("keyframe", self._make.own(record, self._world))
                self._keyframes.append(record.pose)
            case RegisteredScan():
                points = (self._from_world @ record.pose).apply(record.points)
                self._write("scan", self._cloud(record.stamp, self._world, points))
            case Restart():
                self._begin()

    def finish(self, correction: Correction | None, graph: PoseGraphStage | None) -> None:
        """The last pictures, and the pose graph's as it ended. The bag is then a single file."""
        assert self._state is not None
        stamp, frame = self._state.stamp, self._frames.map
        self._pictures(stamp, growth=0.0)
        if correction and graph:
            poses = [self._stamped(at, frame, pose) for at, pose in evenly(graph.path())]
            self._write("optimized_path", self._path(stamp, frame, poses))
            self._write("optimized_map", self._cloud(stamp, frame, correction.points))
            if self._world != frame:
                self._transform(stamp, frame, self._frames.odom, graph.graph.correction() @ self._state.odom)
        self.close()
        next((self._folder / "output").glob("*.mcap")).rename(self._folder / OUTPUT_BAG)

    def _begin(self) -> None:
        self._state: NavState | None = None
        self._from_world = Pose.identity()  # to the pictures' frame
        self._poses: list[tuple[int, Pose]] = []
        self._keyframes: deque[Pose] = deque(maxlen=MOST_POSES)
        self._states, self._stride, self._map_size = 0, 2, 0
        self._due: int | None = None

    def _add_state(self, state: NavState) -> None:
        self._state, stamp, odom, smooth = state, state.stamp, self._frames.odom, in_odom(state)
        twist = np.concatenate((smooth.velocity @ smooth.pose.R, state.angular_rate))
        pose, covariances = smooth.pose.to_vector(), odometry_covariances(smooth)
        self._transform(stamp, odom, state.body_frame, smooth.pose)
        if self._world != odom:
            self._transform(stamp, self._world, odom, state.odom)
        elif (from_world := state.odom.inverse()).p.tolist() != self._from_world.p.tolist():
            self._from_world, self._map_size = from_world, 0
        odometry = Odometry(stamp, odom, state.body_frame, pose, twist, covariances)
        self._write("odometry", self._make.of(odometry, stamp))
        self._write("state", self._make.own(state, self._world))
        if self._states % self._stride == 0:
            if len(self._poses) == MOST_POSES:
                self._poses, self._stride = self._poses[::2], 2 * self._stride
            self._poses.append((stamp, state.pose))
        self._states += 1
        if self._due is None or stamp >= self._due:
            self._due = stamp + _PERIOD
            self._pictures(stamp, _GROWTH)

    def _pictures(self, stamp: int, growth: float) -> None:
        view = self._from_world
        path = [self._stamped(at, self._world, view @ pose) for at, pose in self._poses]
        self._write("path", self._path(stamp, self._world, path))
        if self._keyframes:
            header = self._make.header(stamp, self._world)
            poses = [self._make.pose((view @ pose).to_vector()) for pose in self._keyframes]
            self._write("keyframe_poses", self._make.new("geometry_msgs/PoseArray", header, poses))
        if abs(len(self._map) - self._map_size) > growth * self._map_size:
            self._map_size = len(self._map)
            self._write("map", self._cloud(stamp, self._world, view.apply(self._map.points())))

    def _stamped(self, stamp: int, frame: str, pose: Pose) -> Any:
        make = self._make
        return make.new("geometry_msgs/PoseStamped", make.header(stamp, frame), make.pose(pose.to_vector()))

    def _path(self, stamp: int, frame: str, poses: list[Any]) -> Any:
        return self._make.new("nav_msgs/Path", self._make.header(stamp, frame), poses)

    def _cloud(self, stamp: int, frame: str, points: Array) -> Any:
        return self._make.cloud(self._make.header(stamp, frame), dict(zip("xyz", points.T, strict=True)))

    def _transform(self, stamp: int, parent: str, child: str, pose: Pose) -> None:
        self._bag.write(self._logged, "/tf", self._make.of([StaticTransform(parent, child, pose)], stamp))

    def _write(self, name: str, message: Any) -> None:
        self._bag.write(self._logged, f"/trn_nav/{name}", message, latched=name in _LATCHED)
