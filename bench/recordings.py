"""The bags that benchmarks run on, and the scoring of a path against their truth."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trn_nav.bags.reader import Bag
from trn_nav.bags.source import BagSource
from trn_nav.bags.truth import Truth
from trn_nav.bags.writer import write_bag
from trn_nav.config.schema import Config
from trn_nav.errors import InputError
from trn_nav.frontends.frames import FrameTree
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import Array
from trn_nav.records import SECOND, ImuReading, Scan, StaticTransform
from trn_nav.reports import history as col
from trn_nav.reports.scoring import compare
from trn_nav.simulation.recording import bag_rows
from trn_nav.simulation.scenarios import SCENARIOS, build
from trn_nav.tally import Tally


@dataclass(frozen=True)
class Recording:
    bag: Path
    preset: str | None
    truth: Array  # rows of a TUM file; none if the truth is unknown
    sweep_ends: Array  # s, one for each scan
    lidar: Pose  # T_body_lidar

    def error(self, path: Array) -> float | None:
        """RMS distance of the body's TUM rows from the truth, after rigid alignment."""
        states = _widened(path, col.ATTITUDE_SIGMA.stop)
        comparison = compare(states, _widened(self.truth, col.VELOCITY.stop), start_given=True)
        return comparison.scores()["aligned_rms"] if comparison else None


def prepare(name: str, data: Path | None, seed: int, scratch: Path) -> Recording:
    """`name` is "kitti", a scenario, or the path of a bag."""
    if name == "kitti":
        if data is None or not (data / "unpack.py").is_file():
            raise InputError("kitti needs --data, the folder that holds unpack.py and kitti_0005.zip.")
        subprocess.run([sys.executable, data / "unpack.py", scratch], check=True)
        return survey(scratch / "kitti_0005", None)
    if name in SCENARIOS:
        flight = build(name, seed)
        write_bag(scratch / name, bag_rows(flight))
        return survey(scratch / name, name if flight.settings else None)
    return survey(Path(name).resolve(), None)


def survey(bag: Path, preset: str | None) -> Recording:
    """Truth is BAG.truth.tum beside the bag, or else the bag's /ground_truth."""
    config, frames, truth, ends = Config(), FrameTree(), [], []
    imu_frame = lidar_frame = ""
    with Bag(bag) as opened:
        for record in BagSource(opened, config).records(Tally()):
            match record:
                case StaticTransform():
                    frames.add(record)
                case ImuReading():
                    imu_frame = record.frame
                case Scan():
                    lidar_frame = record.frame
                    ends.append(record.stamp / SECOND + float(record.offsets.max()))
                case Truth():
                    truth.append([record.stamp / SECOND, *record.pose.to_vector()])
    lidar = frames.find(config.frames.body, lidar_frame) or frames.find(imu_frame, lidar_frame)
    if lidar is None:
        raise InputError(f"{bag} has no /tf_static that places {lidar_frame!r}. The peers need one.")
    beside = bag.with_name(f"{bag.name}.truth.tum")
    rows = np.loadtxt(beside, ndmin=2) if beside.is_file() else np.reshape(truth, (-1, 8))
    return Recording(bag, preset, rows, np.array(ends), lidar)


def _widened(rows: Array, width: int) -> Array:
    return np.pad(rows, ((0, 0), (0, width - rows.shape[1])))
