"""output.mcap: what the nodes would have published, for RViz and Foxglove."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from trn_nav.backend.stage import PoseGraphStage
from trn_nav.bags.writer import BagWriter
from trn_nav.config.schema import Config
from trn_nav.outputs import pictures
from trn_nav.outputs.frames import OtherFrames
from trn_nav.outputs.globe import origin_fix, site_of
from trn_nav.outputs.odometry import OwnLinks, RateLimit, in_odom, smooth_odometry
from trn_nav.outputs.thinned_map import ThinnedMap
from trn_nav.records import (
    SECOND,
    Inflation,
    Keyframe,
    MapCorrection,
    NavState,
    Origin,
    RegisteredScan,
    Restart,
    StaticTransform,
    Update,
)
from trn_nav.reports.graph_files import Correction

_LATCHED = ("keyframe", "keyframe_poses", "map", "path", "optimized_map", "optimized_path", "origin")
_PERIOD = SECOND  # between two pictures of the whole flight
_GROWTH = 0.1  # by which the map must have changed to be written again


class OutputBag(ExitStack):
    """Takes records in step with the states, and logs each at the newest state's time."""

    def __init__(self, path: Path, config: Config, thinned: ThinnedMap) -> None:
        super().__init__()
        self._file, self._folder, self._config, self._map = path, path.parent, config, thinned
        self._links = OwnLinks(config)
        # Without our odom -> base_link, map -> odom would depend on a transform that is not known here.
        self._with_map = self._links.with_odom and self._links.with_map
        self._root: str | None = None
        self._bag = self.enter_context(BagWriter(self._folder / "output", "mcap"))
        self._make = self._bag.messages
        self._logged = 0
        self._newest: Keyframe | None = None
        self._begin()

    def add(self, record: Any, shift: int) -> None:
        """`shift` takes the record's stamp to a clock that never jumps, as a player needs."""
        match record:
            case NavState():
                self._logged = max(self._logged, record.stamp + shift)
                self._add_state(record)
            case Update():
                self._write("update", self._make.own(record, self._viewpoint.frame))
            case Inflation():
                self._write("inflation", self._make.own(record, self._viewpoint.frame))
            case Keyframe():
                self._write("keyframe", self._make.own(record, self._viewpoint.frame))
                self._keyframes.add(record)
                if record.index == 0 and self._newest:  # a reset, at which the clock has not jumped
                    self._frames, self._tied = OtherFrames(self._config), False
                self._newest = record
            case MapCorrection() if not self._config.placed:
                self._frames.correct(record, self._newest)
            case Origin():
                self._frames.site = self._frames.site or site_of(record)
            case RegisteredScan():
                self._scan.add(record)
                self._draw(self._scan, record.stamp, self._viewpoint)
            case Restart():
                self._begin()

    def add_static(self, link: StaticTransform) -> None:
        self._links.add_static(link)

    def finish(self, correction: Correction | None, graph: PoseGraphStage | None) -> None:
        """The last pictures, and the pose graph's as it ended. The bag is then a single file."""
        assert self._state is not None
        stamp, in_map = self._state.stamp, pictures.Viewpoint(self._config.frames.map)
        self._pictures(stamp, growth=0.0)
        if correction and graph:
            self._draw(
                pictures.GraphPicture("path", pictures.PATH, lambda: pictures.optimized_path(graph)),
                stamp,
                in_map,
            )
            self._draw(pictures.GraphPicture("map", pictures.CLOUD, lambda: correction.points), stamp, in_map)
            if self._with_map and not self._config.placed:  # tf2 ignores a second transform of one stamp.
                link = self._links.to_odom(graph.graph.correction() @ self._state.odom)
                self._bag.write(self._logged, "/tf", self._make.of([link], stamp + 1))
        self.close()
        next((self._folder / "output").glob("*.mcap")).rename(self._file)

    def _begin(self) -> None:
        self._state: NavState | None = None
        self._viewpoint = pictures.Viewpoint.of_world(self._config)
        self._scan, self._path, self._keyframes = (
            pictures.ScanPicture(),
            pictures.PathPicture(),
            pictures.KeyframePicture(),
        )
        self._frames = OtherFrames(self._config)
        self._tied = False  # whether the origin has been written
        self._newest = None
        self._map_size = 0
        self._due: int | None = None
        self._limit = RateLimit(self._config.publish.max_rate)

    def _add_state(self, state: NavState) -> None:
        self._state, stamp = state, state.stamp
        if self._limit.passes(stamp):
            self._add_odometry(state)
        if self._viewpoint.follow(state.odom):
            self._map_size = 0
        self._write("state", self._make.own(state, self._viewpoint.frame))
        self._path.add(state)
        if self._due is None or stamp >= self._due:
            self._due = stamp + _PERIOD
            self._pictures(stamp, _GROWTH)

    def _add_odometry(self, state: NavState) -> None:
        stamp, smooth, ours = state.stamp, in_odom(state), self._links
        self._write("odometry", self._make.of(smooth_odometry(smooth, self._config.frames.odom), stamp))
        if (site := self._frames.site) and not self._tied:
            self._write("origin", self._make.of(origin_fix(site, stamp, self._viewpoint.frame), stamp))
            self._tied = True
        for name, view in self._frames.views(state):
            self._write(name, self._make.of(view, stamp))
        if not ours.with_odom:
            return
        ours.find_root(state.body_frame)
        if ours.body_from_root and ours.root != self._root:  # for a whole tree without the input bag
            self._root, link = ours.root, StaticTransform(ours.root, ours.body, ours.body_from_root.inverse())
            self._bag.write(self._logged, "/tf_static", self._make.of([link], stamp), latched=True)
        links = [ours.to_root(smooth.pose)]
        if self._with_map:
            links.append(ours.to_odom(self._frames.map_from_world @ state.odom))
        self._bag.write(self._logged, "/tf", self._make.of(links, stamp))

    def _pictures(self, stamp: int, growth: float) -> None:
        self._draw(self._path, stamp, self._viewpoint)
        if self._keyframes.poses:
            self._draw(self._keyframes, stamp, self._viewpoint)
        if abs(len(self._map) - self._map_size) > growth * self._map_size:
            self._map_size = len(self._map)
            self._draw(pictures.MapPicture(self._map), stamp, self._viewpoint)

    def _draw(self, picture: pictures.Picture, stamp: int, viewpoint: pictures.Viewpoint) -> None:
        make, frame, drawn = self._make, viewpoint.frame, picture.draw(viewpoint.from_world)
        header = make.header(stamp, frame)
        if picture.msgtype == pictures.CLOUD:
            message = make.cloud(header, dict(zip("xyz", drawn.T, strict=True)))
        elif picture.msgtype == pictures.POSES:
            message = make.store.types[pictures.POSES](
                header, [make.pose(pose.to_vector()) for pose in drawn]
            )
        else:
            parts = ((make.header(at, frame), make.pose(pose.to_vector())) for at, pose in drawn)
            message = make.store.types[pictures.PATH](
                header, [make.new("geometry_msgs/PoseStamped", *p) for p in parts]
            )
        self._write(picture.name, message)

    def _write(self, name: str, message: Any) -> None:
        self._bag.write(self._logged, f"/trn_nav/{name}", message, latched=name in _LATCHED)
