"""Where each sensor sits: the one resolver of extrinsics, which parameters and messages call mounts."""

from collections import defaultdict
from functools import lru_cache
from itertools import pairwise

import numpy as np

from trn_nav.geometry.pose import Pose
from trn_nav.parameters import Parameters
from trn_nav.records import ImuSample, StaticTransform
from trn_nav.tally import Tally

_SAME = 1e-3  # m and rad: what rounding may do to a mount


def differ(one: Pose, other: Pose) -> bool:
    return bool(np.abs(one.to_rows() - other.to_rows()).max() > _SAME)


@lru_cache(maxsize=32)
def _from_place(mount: Pose, imu: Pose) -> Pose:
    return Pose(mount.R, mount.p - imu.p)


class FrameTree:
    """As in tf2, a leading slash means nothing, and the latest word on a link stands."""

    def __init__(self) -> None:
        self._links: defaultdict[str, dict[str, Pose]] = defaultdict(dict)

    def add(self, link: StaticTransform) -> None:
        parent, child = link.parent.lstrip("/"), link.child.lstrip("/")
        self._links[parent][child] = link.pose
        self._links[child][parent] = link.pose.inverse()

    def find(self, parent: str, child: str) -> Pose | None:
        """T_parent_child, or None if nothing joins them."""
        path, pose = self.path(parent, child), Pose.identity()
        for frame, neighbour in pairwise(path):
            pose = pose @ self._links[frame][neighbour]
        return pose if path else None

    def path(self, parent: str, child: str) -> list[str]:
        """The frames from one to the other, both included; none if nothing joins them."""
        parent, child = parent.lstrip("/"), child.lstrip("/")
        reached, frontier = {parent: [parent]}, [parent]
        while frontier and child not in reached:
            frame = frontier.pop()
            for neighbour in self._links.get(frame, {}):
                if neighbour not in reached:
                    reached[neighbour] = [*reached[frame], neighbour]
                    frontier.append(neighbour)
        return reached.get(child, [])


def at_body(config: Parameters) -> ImuSample:
    """Extrinsics are looked up from the IMU. Until one is heard, this stands in at the body's origin."""
    body, still = config.frames.body, np.zeros(3)
    return ImuSample(0, body, body, Pose.identity(), still, still, 0.0, 0.0)


class Extrinsics:
    """The parameter mounts.NAME comes first, then the transforms from the body, then those from the IMU.

    Failing all three, the sensor is put where the IMU is.
    """

    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._config, self._tally = config, tally
        self._tree = FrameTree()
        self._found: dict[tuple[str, str, str], Pose] = {}

    def add(self, link: StaticTransform) -> None:
        self._tree.add(link)
        self._found.clear()

    def find(self, name: str, frame: str, imu: ImuSample | None = None) -> Pose | None:
        """T_body_sensor, or None if it can only be guessed. The IMU's own is found without `imu`."""
        if given := getattr(self._config.mounts, name, None):
            return Pose.from_vector(given)
        in_body = self._tree.find(imu.body_frame if imu else self._config.frames.body, frame)
        if in_body or imu is None:
            return in_body
        in_imu = self._tree.find(imu.frame, frame)
        return in_imu and imu.mount @ in_imu

    def in_body(self, name: str, frame: str, imu: ImuSample) -> Pose:
        """T_body_sensor. A guess is warned of."""
        if (key := (name, frame, imu.body_frame)) not in self._found:
            self._found[key] = self.find(name, frame, imu) or self._guess(name, frame, imu)
        return self._found[key]

    def from_imu(self, name: str, frame: str, imu: ImuSample) -> Pose:
        """The same as the filter needs it: from the IMU's place, in the body's axes."""
        return _from_place(self.in_body(name, frame, imu), imu.mount)

    def as_body(self, name: str, sensor: str, frame: str) -> str:
        """The body's frame, where the sensor that gives the run its clock has no known extrinsic."""
        body = self._config.frames.body
        if frame:
            self._tally.warn(
                f"{name} mount",
                f"Nothing ties the {sensor}'s frame '{frame}' to '{body}', so the {sensor} is the body. "
                f"To change that, publish /tf_static or set mounts.{name}.",
            )
        return frame.lstrip("/") if frame else body

    def _guess(self, name: str, frame: str, imu: ImuSample) -> Pose:
        other = "body" if self._config.estimator == "planar" else "IMU"
        host = self._config.timekeeper.sensor if self._config.motion_model else other
        self._tally.warn(
            f"{name} mount",
            f"Nothing ties the frame '{frame}' to '{imu.body_frame}', so that sensor is taken to sit "
            f"where the {host} does, with its axes. If not, publish /tf_static or set mounts.{name}.",
        )
        return imu.mount
