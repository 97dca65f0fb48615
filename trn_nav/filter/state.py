"""The filter's state, and the one owner of its covariance.

The filter follows the IMU's place with the body's axes, in a level node frame that is moved at each
keyframe. The error state is the 15 core states, then the node frame's x, y and heading in the world,
then the optional blocks in the order in which they were added.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from trn_nav.geometry.pose import Pose, lever_jacobian
from trn_nav.geometry.rotations import Array, left_jacobian

POSITION, ATTITUDE, POSE = slice(0, 3), slice(3, 6), slice(0, 6)
VELOCITY, GYRO_BIAS, ACCEL_BIAS = slice(6, 9), slice(9, 12), slice(12, 15)
ORIGIN = slice(15, 18)
FIXED_SIZE = 18
_IDENTITY = np.eye(3)

Form = Literal["inertial", "body", "global"]  # see filter.correction and filter.reset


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


class Innovation(NamedTuple):
    """An update, as the smoother needs it. H is its Jacobian, and S the covariance of its residual r."""

    pull: Array  # H' S^-1 r
    root: Array  # of H' S^-1 H
    cross: Array  # the prior covariance times root'


ErrorStep = Innovation | Array  # An array is the Jacobian from old errors to new ones. Noise leaves no step.


@dataclass(frozen=True, slots=True, eq=False)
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

    def span(self, name: str) -> slice:
        """Where a block lies in the error state."""
        start = FIXED_SIZE
        for other, block in self.blocks.items():
            if other == name:
                return slice(start, start + block.size)
            start += block.size
        raise KeyError(name)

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
        if not block.values.any():
            return mount.given, self.span(mount.block), _IDENTITY
        return mount.given.plus(block.values), self.span(mount.block), left_jacobian(block.values[3:])

    def mounted(self, mount: Pose) -> tuple[Pose, Array]:
        """The pose in the node frame of something with the extrinsic T_imu_thing, and its Jacobian."""
        mount, span, by_turn = self.extrinsic(mount)
        pose = self.pose @ mount
        jacobian = np.zeros((6, self.size))
        jacobian[:, POSE] = lever_jacobian(pose.p - self.pose.p)
        if span:
            columns = jacobian[:, span]
            columns[:3, :3], columns[3:, 3:] = self.pose.R, self.pose.R @ by_turn
        return pose, jacobian

    def with_block(self, name: str, block: Block, jacobian: Array, noise: Array | float = 0.0) -> Estimate:
        """Add or replace a block whose error is `jacobian` times the present error state, plus noise."""
        span = self.span(name) if name in self.blocks else slice(self.size, self.size + block.size)
        cross = jacobian @ self.covariance
        covariance = np.zeros((max(self.size, span.stop),) * 2)
        covariance[: self.size, : self.size] = self.covariance
        covariance[span, : self.size] = cross
        covariance[: self.size, span] = cross.T
        covariance[span, span] = symmetric(cross @ jacobian.T + noise)

        def whole() -> Array:
            rows = np.eye(len(covariance), self.size)
            rows[span] = jacobian
            return rows

        return self.stepped(covariance, whole, blocks={**self.blocks, name: block})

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
        return replace(self, notes={**self.notes, name: note})

    def inflated(self, span: slice, noise: Array) -> Estimate:
        """Covariance inflation: admit an error that the process model knew nothing of."""
        covariance = self.covariance.copy()
        covariance[span, span] += noise
        return replace(self, covariance=covariance)

    def transformed(self, jacobian: Array, noise: Array | float = 0.0, **mean: Any) -> Estimate:
        """With new fields for the `mean`, whose error is `jacobian` times the present one, plus noise."""
        return self.stepped(
            symmetric(jacobian @ self.covariance @ jacobian.T + noise), lambda: jacobian, **mean
        )

    def stepped(self, covariance: Array, jacobian: Callable[[], Array], **mean: Any) -> Estimate:
        """The same, where the caller has a quicker way to the covariance. Only smoothing asks `jacobian`."""
        steps = None if self.steps is None else (*self.steps, jacobian())
        return replace(self, covariance=covariance, steps=steps, **mean)


def symmetric(matrix: Array) -> Array:
    return 0.5 * (matrix + matrix.T)
