"""What the pose graph did, read from its files: it may have run in another process."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from trn_nav.backend.g2o import read_g2o
from trn_nav.backend.stage import PoseGraphStage
from trn_nav.geometry.rotations import Array
from trn_nav.reports import history as col
from trn_nav.reports.graph_files import GRAPH, MAP, TRAJECTORY
from trn_nav.reports.history import Run
from trn_nav.reports.scoring import aligned_rms, truth_at
from trn_nav.reports.thinned_map import read_ply


@dataclass(frozen=True, slots=True, eq=False)
class Correction:
    """All in the map frame."""

    poses: Array  # the corrected trajectory, with the columns of `history` up to QUATERNION
    points: Array  # (n, 3)
    loops: Array  # (m, 2, 3) the two ends of each

    def scores(self, run: Run) -> dict[str, Any]:
        """The `pose_graph` of summary.json."""
        true, covered = truth_at(run.truth, self.poses[:, col.TIME])
        positions = self.poses[covered, col.POSITION]
        return {
            "loops": len(self.loops),
            "aligned_rms": aligned_rms(positions, true[:, col.POSITION]) if len(true) else None,
        }


def read_correction(folder: Path, stage: PoseGraphStage | None) -> Correction | None:
    """None if neither a loop nor a fix has changed anything."""
    if not all((folder / name).exists() for name in (GRAPH, MAP, TRAJECTORY)):
        return None
    loops = np.zeros((0, 2, 3))
    if "EDGE" in (folder / GRAPH).read_text():
        graph = read_g2o(folder / GRAPH)
        # Loops come last. In the file alone, a bridge to the very last keyframe looks like one.
        after_chain = np.flatnonzero(np.diff(graph.ends)[:, 0] == 1)[-1] + 1
        loops = graph.poses[graph.ends[len(stage.graph.chain.edges) if stage else after_chain :], :3]
    return Correction(np.loadtxt(folder / TRAJECTORY, ndmin=2), read_ply(folder / MAP), loops)
