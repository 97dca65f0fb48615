"""The static transforms heard so far, as a tree that can be walked either way."""

from collections import defaultdict

from trn_nav.geometry.pose import Pose
from trn_nav.records import StaticTransform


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
        parent, child = parent.lstrip("/"), child.lstrip("/")
        reached, frontier = {parent: Pose.identity()}, [parent]
        while frontier and child not in reached:
            frame = frontier.pop()
            for neighbour, pose in self._links.get(frame, {}).items():
                if neighbour not in reached:
                    reached[neighbour] = reached[frame] @ pose
                    frontier.append(neighbour)
        return reached.get(child)
