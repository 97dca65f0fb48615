"""The node that closes loops and takes fixes. No other node waits for it."""

from os.path import expanduser
from pathlib import Path
from typing import Any, cast

from trn_nav.backend.stage import SOURCE, PoseGraphStage
from trn_nav.config.loading import named_files
from trn_nav.nodes.convert import write_pose, write_time
from trn_nav.nodes.keyframes import KeyframeOrder
from trn_nav.nodes.links import WRITE
from trn_nav.nodes.stage_node import StageNode
from trn_nav.nodes.topics import MAP_CORRECTION
from trn_nav.nodes.views import MOST_MAP_POINTS
from trn_nav.outputs.pictures import CLOUD, PATH, GraphPicture, Viewpoint, optimized_map, optimized_path
from trn_nav.outputs.thinned_map import ThinnedMap
from trn_nav.records import Keyframe, MapCorrection
from trn_nav.reports.graph_files import save_graph, write_graph_files
from trn_nav.sensors.contract import StageSpec

FOLDER, DRAFT = "graph_folder", "_draft"  # its own parameters: for the user's service, and for `up --out`
TO_CORRECT = "to_correct.tum"  # in that draft


class PoseGraphNode(StageNode):
    def __init__(self, spec: StageSpec) -> None:
        super().__init__(spec, own=(FOLDER, DRAFT))
        if not self.has_parameter(FOLDER):
            self.declare_parameter(FOLDER, "trn_nav_graph")
        self._folder = Path(expanduser(str(self.get_parameter(FOLDER).value))).absolute()
        self._order = KeyframeOrder(self, self.links, lambda one: self.survive(SOURCE, self.process, one))
        if not self.config.placed:  # Landmarks or a known map have the last word on where `map` lies.
            topic = MAP_CORRECTION
            self._corrections: Any = self.create_publisher(topic.message, topic.name, topic.qos)
            self.outlets[MapCorrection].append(self._correct)
        self.each_run(self._order.clear)
        in_map = Viewpoint(self.config.frames.map)
        self.show(GraphPicture("path", PATH, lambda: optimized_path(self.stage)), 1.0, in_map)
        points = GraphPicture("map", CLOUD, lambda: optimized_map(self.stage, ThinnedMap(MOST_MAP_POINTS)))
        self.show(points, 3.0, in_map)
        self.serve("trn_nav/save_graph", self._save)
        if self.has_parameter(DRAFT):
            self.serve(f"~/{WRITE}", self._write_draft)

    @property
    def stage(self) -> PoseGraphStage:
        return cast(PoseGraphStage, super().stage)

    def receive(self, record: Any) -> None:
        if isinstance(record, Keyframe):
            self._order.add(record)
        else:
            super().receive(record)

    def _correct(self, correction: MapCorrection) -> None:
        """The estimator publishes `map -> odom`, so that it lasts while this node is busy or away."""
        message = MAP_CORRECTION.message()
        write_time(message.header.stamp, correction.stamp)
        write_pose(message.pose.pose, correction.pose)
        if correction.covariance is not None:
            message.pose.covariance[:] = correction.covariance.ravel()
        self._corrections.publish(message)

    def _save(self) -> str:
        names = save_graph(self.stage, self._folder, named_files(self.config))
        return f"Wrote {', '.join(names)} to {self._folder}."

    def _write_draft(self) -> str:
        draft, stage = Path(str(self.get_parameter(DRAFT).value)), self.stage
        return " ".join(write_graph_files(stage, draft, draft / TO_CORRECT) if stage.graph.chain else ())
