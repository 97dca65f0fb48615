"""The keyframes' scans, within a budget, and the earlier places that the vehicle may have come back to."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from trn_nav.backend.chain import Chain, Rows
from trn_nav.backend.shelf import Shelf, Shelved
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.pose import rotate_errors
from trn_nav.records import RegisteredScan

_FEWEST_POINTS = 20
_LEAN_SCAN = 2000  # points: below this, it is better to keep fewer scans than sparser ones
_SMALLEST_ROOM = 2.0  # m: a 2D laser sees far along a corridor, however near its walls are
_LARGEST_ROOM = 6.0  # m: outdoors it sees further still, but what is near hides it and changes with each step
_MOST_BLUR = 0.01  # of the median range
_MOUNTS = 51
_SUBMAP_SCANS = {False: 7, True: 30}  # by whether they are planar


@dataclass(frozen=True, slots=True, eq=False)
class Place:
    mount: Pose  # T_body_sensor by this scan alone: see `Places.mount`
    rank: int | None  # among the scans that agree on their mount
    points: Shelved  # (n, 3) float32, in the sensor's frame
    count: int  # of those
    reach: float  # m, the median range
    planar: bool

    @property
    def radius(self) -> float:
        """m: a scan from this near sees much the same."""
        return min(max(self.reach, _SMALLEST_ROOM), _LARGEST_ROOM) if self.planar else 0.5 * self.reach


@dataclass(frozen=True, slots=True, eq=False)
class Submap:
    """The scans of neighbouring keyframes, in the frame of the first of them."""

    poses: list[Pose]  # T_submap_sensor; the first is the identity
    scans: list[Array]  # (n, 3) each, in its sensor's frame
    reach: float  # m, the first scan's median range
    blur: Array = field(
        default_factory=lambda: np.zeros((6, 6))
    )  # the mean drift from the first to the others

    def points(self) -> Array:
        """(n, 3) all of them, in the submap's frame."""
        return np.vstack([pose.apply(scan) for pose, scan in zip(self.poses, self.scans, strict=True)])


@dataclass(frozen=True, slots=True, eq=False)
class Closure:
    """The answer of a loop's verifier: `verify(source, target, guess, covariance) -> Closure | None`.

    `source` is the submap where the vehicle is, and `target` the earlier one. `guess` is T_target_source, and
    `covariance` (6, 6) is that of its error in the target's axes, already inflated, and ordered as in
    `geometry.pose`. The answer is None unless exactly one pose within that uncertainty fits. A 2D laser's
    submaps are level, and only x, y and the turn about z count.
    """

    pose: Pose  # T_target_source
    information: Array  # (6, 6) in the target's axes, zero along what the scans do not show


class Places:
    def __init__(self, chain: Chain, budget: int) -> None:
        self._chain, self._budget, self._points = chain, budget, 0
        self.at: dict[int, Place] = {}
        self._shelf = Shelf()
        self._mounts: list[Pose] = []  # by rank
        self._agreed: dict[int, Pose] = {}  # by the last rank that had a say
        self._planar, self._left = Rows(), Rows()  # by node; the first is NaN where there is no scan

    def add(self, node: int, scan: RegisteredScan) -> bool:
        """Returns whether the scan was kept."""
        points = np.ascontiguousarray(scan.points, np.float32)
        if not (finite := np.isfinite(points)).all():
            points = points[finite.all(axis=1)]
        if node in self.at or len(points) < _FEWEST_POINTS:
            return False
        ranges = np.sort(np.linalg.norm(points[:: 1 + len(points) // 500], axis=1))
        reach = float((ranges[len(ranges) // 2] + ranges[(len(ranges) - 1) // 2]) / 2)
        if reach == 0.0:
            return False
        mount, rank = self._chain.keyframes[node].pose.inverse() @ scan.pose, None
        planar = not (points[0, 2] or points[:, 2].any())
        if not planar and node > 0:
            rank = len(self._mounts)
            self._mounts.append(mount)
        self.at[node] = Place(mount, rank, self._shelf.put(points), len(points), reach, planar)
        while len(self._planar.all) < len(self._chain):
            self._planar.append(np.nan)
            self._left.append(False)
        self._planar.all[node] = planar
        self._points += len(points)
        while self._points > self._budget:
            self._downsample(node)
        return True

    def mount(self, node: int) -> Pose:
        """T_body_sensor. A scan's pose lacks the filter's update by that scan, which after coasting is
        centimetres, and the levelling of the first keyframes. So the median of the last few is taken, and
        the first places share one."""
        place = self.at[node]
        if place.rank is None:
            return place.mount
        last = max(place.rank, min(len(self._mounts), _MOUNTS) - 1)
        if last not in self._agreed:
            mounts = self._mounts[max(last + 1 - _MOUNTS, 0) : last + 1]
            self._agreed[last] = mounts[-1].plus(np.median([m.minus(mounts[-1]) for m in mounts], axis=0))
        return self._agreed[last]

    def revisited(self, node: int, positions: Array, uncertainty: Callable[[], float]) -> Array:
        """The nodes with a scan of the same kind that the vehicle has left, and is now near, nearest first.

        `uncertainty` gives how far off the positions may be. A hover or a swing on the spot leaves no place,
        and a straight path comes back to none however uncertain it is.
        """
        place, travelled = self.at[node], self._chain.travelled.all
        axes = 2 if place.planar else 3  # A 2D laser does not hold the height, which may have drifted far.
        distances = np.linalg.norm(positions[:node, :axes] - positions[node, :axes], axis=1)
        left = self._left.all[:node]
        left[distances > 2.0 * place.radius] = True
        found = np.flatnonzero((distances < 0.4 * (travelled[node] - travelled[:node])) & (left > 0))
        if len(found):
            alike = self._planar.all[found] == place.planar
            found = found[alike & (distances[found] < place.radius + uncertainty())]
        return found[np.argsort(distances[found])]

    def submap(self, node: int, first: int, last: int) -> Submap:
        """A node's scan and those of its neighbours, from among the nodes `first` to `last`."""
        place, travelled = self.at[node], self._chain.travelled.all
        near = np.flatnonzero(np.abs(travelled[first : last + 1] - travelled[node]) < 2.0 * place.radius)
        if not place.planar:  # across a blind stretch, scans would blur the submap
            drift = self._chain.drift(node, first + near, np.zeros(3))
            near = near[np.einsum("nii->n", drift[:, :3, :3]) < (_MOST_BLUR * place.reach) ** 2]
        others = [n for n in (first + near).tolist() if n != node and self._planar_at(n) == place.planar]
        nodes = [node, *others[:: 1 + len(others) // _SUBMAP_SCANS[place.planar]]]
        mount = self.mount(node)
        poses = [mount.inverse() @ self._chain.between(node, n) @ self.mount(n) for n in nodes]
        turn, drift = rotate_errors(mount.R.T), self._chain.drift(node, np.array(nodes), mount.p)
        scans = [self.at[n].points().astype(float) for n in nodes]
        return Submap(poses, scans, place.reach, turn @ drift.mean(axis=0) @ turn.T)

    def _planar_at(self, node: int) -> bool | None:
        return self.at[node].planar if node in self.at else None

    def _downsample(self, newest: int) -> None:
        """Halve the points of each scan, or else the number of scans, evenly along the path."""
        lean = self._points <= _LEAN_SCAN * len(self.at)
        if lean:
            older = np.array(sorted(set(self.at) - {newest}))
            gaps = np.diff(self._chain.travelled.all[older])
            crowded = np.flatnonzero(gaps <= np.median(gaps))[::2] + 1
            for node in older[crowded].tolist():
                del self.at[node]
                self._planar.all[node] = np.nan
        self._shelf = Shelf()
        for node, place in self.at.items():
            points = place.points()[:: 1 if lean or place.count <= _LEAN_SCAN else 2]
            self.at[node] = replace(place, points=self._shelf.put(points), count=len(points))
        self._points = sum(place.count for place in self.at.values())
