"""The filter's state, and the one owner of its covariance.

The filter follows the IMU's place with the body's axes, in a level node frame that is moved at each
keyframe. The error state is the 15 core states, then the node frame's x, y and heading in the world,
then the optional blocks in the order in which they were added.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter.blocks import Block as Block
from trn_nav.filter.blocks import BlockLayout, layout_of, mount_rows
from trn_nav.filter.blocks import Clone as Clone
from trn_nav.filter.blocks import Constants as Constants
from trn_nav.filter.blocks import Extrinsic as Extrinsic
from trn_nav.filter.mean import (
    ACCEL_BIAS_ROW,
    GYRO_BIAS_ROW,
    GYRO_ROW,
    MEAN_ROWS,
    ORIGIN_ROW,
    P_ROW,
    V_ROW,
    mounted_pose,
    replace_with_noise,
)
from trn_nav.filter.mean import FIXED_SIZE as FIXED_SIZE
from trn_nav.geometry.matrices import dense, projected, zeros
from trn_nav.geometry.pose import Pose, put_pose, stacked
from trn_nav.geometry.rotations import Array, left_jacobian

POSITION, ATTITUDE, POSE = slice(0, 3), slice(3, 6), slice(0, 6)
VELOCITY, GYRO_BIAS, ACCEL_BIAS = slice(6, 9), slice(9, 12), slice(12, 15)
ORIGIN = slice(15, 18)
_IDENTITY = np.eye(3)
_IN_MEAN = frozenset(("pose", "velocity", "gyro_bias", "accel_bias", "origin", "gyro"))

Form = Literal["inertial", "body", "global"]  # see filter.correction and filter.reset


class Innovation(NamedTuple):
    """An update, as the smoother needs it. H is its Jacobian, and S the covariance of its residual r."""

    pull: Array  # H' S^-1 r
    root: Array  # of H' S^-1 H
    cross: Array  # the prior covariance times root'


ErrorStep = Innovation | Array  # An array is the Jacobian from old errors to new ones. Noise leaves no step.


@kernel
def _mounted(mean: Array, mount: Array, at: int, jacobian: Array) -> Array:
    rows = zeros(4, 3)
    put_pose(rows, 0, mounted_pose(mean, mount, at, jacobian))
    return rows


@dataclass(frozen=True, eq=False)
class Estimate:
    """A mean and its covariance at one instant. It never changes, so keeping one is a checkpoint."""

    stamp: int
    pose: Pose  # T_node_imu
    velocity: Array  # in the node frame's axes
    gyro_bias: Array
    accel_bias: Array
    origin: Array  # the node frame's x, y and heading in the world
    covariance: Array
    gyro: Array  # the gyro's reading at this instant
    gyro_variance: float  # of that reading, on each axis
    body: Pose = field(default_factory=Pose.identity)  # T_imu_body
    odom: Pose = field(default_factory=Pose.identity)  # T_world_odom: the jumps that absolute fixes have made
    blocks: Mapping[str, Block] = field(default_factory=dict)
    notes: Mapping[str, Any] = field(default_factory=dict)  # what models remember; rewound with the rest
    form: Form = "inertial"
    steps: tuple[ErrorStep, ...] | None = None  # since the last checkpoint, if the run is to be smoothed

    @property
    def size(self) -> int:
        return len(self.covariance)

    @cached_property
    def mean(self) -> Array:
        """The fixed states and the gyro's reading, in the rows that `filter.mean` names."""
        vectors = self.velocity, self.gyro_bias, self.accel_bias, self.origin, self.gyro
        return stacked(self.pose.R, self.pose.p, *vectors)

    @cached_property
    def layout(self) -> BlockLayout:
        return layout_of(self.blocks)

    def changed(self, **fields: Any) -> Estimate:
        """As `dataclasses.replace`, in a tenth of its time. `mean` and `layout` may be given, if known."""
        new = object.__new__(Estimate)
        values = new.__dict__
        values.update(self.__dict__)
        if not _IN_MEAN.isdisjoint(fields):
            values.pop("mean", None)
        if "blocks" in fields:
            values.pop("layout", None)
        values.update(fields)
        return new

    def with_clones(self) -> Array:
        """The `mean`, and then the pose of each clone."""
        parts = [self.mean]
        for name in self.layout.clones:
            pose = self.blocks[name].pose  # type: ignore[union-attr]
            parts += pose.R, pose.p
        return stacked(*parts)

    def moved_to(self, rows: Array, blocks: Mapping[str, Block] | None = None, **fields: Any) -> Estimate:
        """With the `mean` in these rows, and the clones if they follow. `blocks` renews any others."""
        if blocks or len(rows) > MEAN_ROWS:
            moved = fields["blocks"] = {**self.blocks, **(blocks or {})}
            for name, first in zip(self.layout.clones, range(MEAN_ROWS, len(rows), 4), strict=False):
                moved[name] = Clone(Pose.from_rows(rows, first), moved[name].note)
            rows = rows[:MEAN_ROWS]
        new = object.__new__(Estimate)
        new.__dict__.update(
            self.__dict__,
            mean=rows,
            pose=Pose(rows[:P_ROW], rows[P_ROW]),
            velocity=rows[V_ROW],
            gyro_bias=rows[GYRO_BIAS_ROW],
            accel_bias=rows[ACCEL_BIAS_ROW],
            origin=rows[ORIGIN_ROW],
            gyro=rows[GYRO_ROW],
        )
        new.__dict__.update(fields)
        return new

    def span(self, name: str) -> slice:
        """Where a block lies in the error state."""
        return self.layout.spans[name]

    def start(self, name: str) -> int:
        """Where it begins, for a kernel: 0 if there is no such block."""
        return self.layout.spans[name].start if name in self.blocks else 0

    def clone(self, name: str) -> Clone | None:
        block = self.blocks.get(name)
        return block if isinstance(block, Clone) else None

    def constants(self, name: str) -> Array:
        block = self.blocks[name]
        assert isinstance(block, Constants)
        return block.values

    def select(self, span: slice) -> Array:
        """The Jacobian that picks part of the error state."""
        return np.eye(span.stop - span.start, self.size, span.start)

    def extrinsic(self, mount: Pose) -> tuple[Pose, slice | None, Array]:
        """A mount as now known, the span of its error if it has one, and its rotation's Jacobian by that."""
        if not isinstance(mount, Extrinsic) or (block := self.blocks.get(mount.block)) is None:
            return mount, None, _IDENTITY
        assert isinstance(block, Constants)
        if not np.count_nonzero(block.values):
            return mount.given, self.span(mount.block), _IDENTITY
        return mount.given.plus(block.values), self.span(mount.block), left_jacobian(block.values[3:])

    def mounting(self, mount: Pose) -> tuple[Array, int]:
        """The same for a kernel: the mount above that Jacobian, and where the span begins, or 0."""
        mount, span, by_turn = self.extrinsic(mount)
        rows = mount_rows(mount) if by_turn is _IDENTITY else stacked(mount.R, mount.p, by_turn)
        return rows, span.start if span else 0

    def mounted(self, mount: Pose) -> tuple[Pose, Array]:
        """The pose in the node frame of something with the extrinsic T_imu_thing, and its Jacobian."""
        jacobian = np.zeros((6, self.size))
        return Pose.from_rows(_mounted(self.mean, *self.mounting(mount), jacobian)), jacobian

    def covariance_of(self, jacobian: Array) -> Array:
        """Of the error that is `jacobian` times the error state."""
        return projected(dense(jacobian), dense(self.covariance))

    def with_block(self, name: str, block: Block, jacobian: Array, noise: Array | float = 0.0) -> Estimate:
        """Add or replace a block whose error is `jacobian` times the present error state, plus noise."""
        size, added = self.size, block.size
        if first := self.start(name):
            covariance = self.covariance.copy()
        else:
            first, covariance = size, np.zeros((size + added, size + added))
            covariance[:size, :size] = self.covariance
        replace_with_noise(covariance, first, dense(jacobian), np.zeros((added, added)) + noise)

        def whole() -> Array:
            rows = np.eye(len(covariance), size)
            rows[first : first + added] = jacobian
            return rows

        blocks = {**self.blocks, name: block}
        layout = self.layout if self.clone(name) and isinstance(block, Clone) else layout_of(blocks)
        return self.changed(covariance=covariance, steps=self.steps_with(whole), blocks=blocks, layout=layout)

    def with_constant(self, name: str, value: float, sigma: float) -> Estimate:
        """Add or replace a number of which the other states know nothing."""
        return self.with_block(name, Constants(np.array([value])), np.zeros((1, self.size)), sigma**2)

    def with_constants(self, name: str, sigmas: Array, considered: bool = False) -> Estimate:
        """Add errors that are independent of all else, unless they are there already."""
        if name in self.blocks:
            return self
        block, unrelated = Constants(np.zeros(len(sigmas)), considered), np.zeros((len(sigmas), self.size))
        return self.with_block(name, block, unrelated, np.diag(np.square(sigmas)))

    def faded(self, name: str, kept: Array | float, variances: Array | float) -> Estimate:
        """A Gauss-Markov step: each of a block's constants keeps a share of itself, and gains a variance."""
        values = self.constants(name)
        kept, variances = np.broadcast_arrays(kept, variances, values)[:2]
        jacobian = kept[:, None] * self.select(self.span(name))
        return self.with_block(name, Constants(kept * values), jacobian, np.diag(variances))

    def noted(self, name: str, note: Any) -> Estimate:
        return self.changed(notes={**self.notes, name: note})

    def inflated(self, span: slice, noise: Array) -> Estimate:
        """Covariance inflation: admit an error that the process model knew nothing of."""
        covariance = self.covariance.copy()
        covariance[span, span] += noise
        return self.changed(covariance=covariance)

    def transformed(self, jacobian: Array, noise: Array | None = None, **fields: Any) -> Estimate:
        """With new `fields` for the mean, whose error is `jacobian` times the present one, plus noise."""
        covariance = self.covariance_of(jacobian)
        if noise is not None:
            covariance += symmetric(noise)
        return self.changed(covariance=covariance, steps=self.steps_with(lambda: jacobian), **fields)

    def steps_with(self, jacobian: Callable[[], Array]) -> tuple[ErrorStep, ...] | None:
        """The `steps` and one more. Only smoothing asks for its Jacobian."""
        return None if self.steps is None else (*self.steps, jacobian())


def symmetric(matrix: Array) -> Array:
    return 0.5 * (matrix + matrix.T)
