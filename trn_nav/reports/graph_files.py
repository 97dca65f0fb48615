"""The pose graph's files: the graph itself, and the trajectory and the map that it corrects."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np

from trn_nav.backend.g2o import StoredGraph, g2o_text
from trn_nav.backend.stage import PoseGraphStage
from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array
from trn_nav.records import SECOND
from trn_nav.reports.folder import ResultFolder
from trn_nav.reports.thinned_map import ThinnedMap, write_ply
from trn_nav.reports.tum import TUM_POSE, tum_time

GRAPH_FILES = TRAJECTORY, MAP, GRAPH = ("trajectory_optimized.tum", "map_optimized.ply", "graph.g2o")
_BATCH = 20_000  # lines of a trajectory


def write_graph_files(stage: PoseGraphStage, folder: Path, trajectory: Path | None = None) -> list[str]:
    """Write straight into a folder, such as a draft, and return the names written.

    `trajectory` is the run's own TUM file, whose every line is then corrected. Without it the corrected
    trajectory has the keyframes alone.
    """
    (folder / GRAPH).write_text(g2o_text(stage.graph.stored()))
    if not stage.corrected:
        return [GRAPH]
    with (folder / TRAJECTORY).open("w") as file:
        for times, rows in _corrected(stage, trajectory):
            for time, row in zip(times, rows.tolist(), strict=True):
                print(time, TUM_POSE % tuple(row), file=file)
    write_ply(folder / MAP, corrected_map(stage))
    return list(GRAPH_FILES)


def save_graph(stage: PoseGraphStage, out: Path) -> list[str]:
    """As `write_graph_files`, but `out` changes only once all is written. For a running node."""
    if not len(stage.graph.chain):
        raise InputError("There is no keyframe yet, so there is no graph to save.")
    with _published(out, GRAPH_FILES if stage.corrected else (GRAPH,), out) as draft:
        names = write_graph_files(stage, draft)
    for stale in set(GRAPH_FILES) - set(names):
        if (out / stale).is_file():
            (out / stale).unlink()
    return names


def save_g2o(path: Path, graph: StoredGraph) -> None:
    """An earlier file is replaced only by a whole one."""
    with _published(path.parent, (path.name,), path) as draft:
        (draft / path.name).write_text(g2o_text(graph))


def corrected_map(stage: PoseGraphStage) -> Array:
    """(n, 3) in the map frame."""
    thinned = ThinnedMap()
    for scan in stage.scans():
        thinned.add(scan)
    return thinned.points()


@contextmanager
def _published(out: Path, names: tuple[str, ...], shown: Path) -> Iterator[Path]:
    try:
        folder = ResultFolder(out, names)
        try:
            yield folder.draft
            folder.publish()
        finally:
            folder.clean_up()
    except OSError as error:
        raise InputError(
            f"Cannot write {shown}: {error.strerror or error}. Put that right, or choose another place."
        ) from None


def _corrected(stage: PoseGraphStage, trajectory: Path | None) -> Iterator[tuple[list[str], Array]]:
    """Batches of times and poses. A pose between two keyframes gets a blend of their corrections."""
    from scipy.spatial.transform import Rotation  # slow to import, and only loops and fixes need it

    stamps, poses = zip(*stage.path(), strict=True)
    if trajectory is None:
        times = [tum_time(stamp) for stamp in stamps]
        yield times, np.array([pose.to_vector() for pose in poses])
        return
    keyframes = stage.graph.chain.keyframes
    moves = np.array([(p @ k.pose.inverse()).to_vector() for p, k in zip(poses, keyframes, strict=True)])
    with trajectory.open() as file:
        while lines := [line.split() for line in islice(file, _BATCH)]:
            rows = np.array(lines, float)
            place = np.interp(rows[:, 0], np.array(stamps) / SECOND, np.arange(len(stamps)))
            before, after, part = (
                np.floor(place).astype(int),
                np.ceil(place).astype(int),
                place[:, None] % 1.0,
            )
            first, second = (Rotation.from_quat(moves[nodes, 3:]) for nodes in (before, after))
            positions = (1.0 - part) * (first.apply(rows[:, 1:4]) + moves[before, :3])
            positions += part * (second.apply(rows[:, 1:4]) + moves[after, :3])
            turns = first * Rotation.from_rotvec(part * (first.inv() * second).as_rotvec())
            attitudes = (turns * Rotation.from_quat(rows[:, 4:])).as_quat()
            yield [line[0] for line in lines], np.hstack((positions, attitudes))
