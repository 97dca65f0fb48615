"""The blocks that models add to the filter's state, and where each lies in the error state."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from trn_nav.filter.mean import FIXED_SIZE
from trn_nav.geometry import Array
from trn_nav.geometry.pose import Pose, stacked


@dataclass(frozen=True, slots=True, eq=False)
class Clone:
    """A past pose in the node frame. `note` is for the model that made it, and is not estimated."""

    pose: Pose
    note: Any = None

    @property
    def size(self) -> int:
        return 6


@dataclass(frozen=True, slots=True, eq=False)
class Constants:
    """Numbers that neither time nor a keyframe reset changes, such as a lever arm.

    Those that are `considered`, as in Schmidt's filter, count in every covariance, and no update moves them.
    """

    values: Array
    considered: bool = False

    @property
    def size(self) -> int:
        return len(self.values)


Block = Clone | Constants


@dataclass(frozen=True, slots=True, eq=False)
class Extrinsic(Pose):
    """T_imu_sensor as the filter has it: the `given` one, plus the error in a block of six constants."""

    given: Pose
    block: str


@lru_cache(maxsize=32)
def mount_rows(mount: Pose) -> Array:
    """`Estimate.mounting`'s rows for a mount that is as given. The same few are asked for again and again."""
    return stacked(mount.R, mount.p, np.eye(3))


class BlockLayout(NamedTuple):
    """Estimates with the same kinds of blocks share one."""

    spans: Mapping[str, slice]
    clones: tuple[str, ...]
    clone_starts: Array  # int64
    estimated: Array  # for each error: 1.0, or 0.0 if it is only considered


def layout_of(blocks: Mapping[str, Block]) -> BlockLayout:
    kinds = (
        (name, each.size, None if isinstance(each, Clone) else each.considered)
        for name, each in blocks.items()
    )
    return _layout(tuple(kinds))


@lru_cache(maxsize=64)
def _layout(kinds: tuple[tuple[str, int, bool | None], ...]) -> BlockLayout:
    spans, estimated = {}, [1.0] * FIXED_SIZE
    for name, size, considered in kinds:
        spans[name] = slice(len(estimated), len(estimated) + size)
        estimated += [float(not considered)] * size
    clones = tuple(name for name, _, considered in kinds if considered is None)
    return BlockLayout(
        spans, clones, np.array([spans[name].start for name in clones], np.int64), np.array(estimated)
    )
