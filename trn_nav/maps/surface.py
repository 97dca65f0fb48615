"""What every kind of map answers. All is in metres, in the world frame."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from trn_nav.geometry.rotations import Array

LEAST_NOISE = 0.002  # m: no map is believed to be better
MISPLACEMENT = 0.25  # of an elevation model's spacing


class Contact(NamedTuple):
    """How each of n points lies to the surface."""

    distance: Array  # (n,) along the normal; NaN where the map has nothing
    normal: Array  # (n, 3)
    noise: Array  # (n,) the surface's own error there
    slope: Array  # (n,) rad, the normal's
    spacing: Array  # (n,) between the posts there: a coarse model and a fine one differ

    def put(self, where: Array, other: "Contact") -> None:
        for part, new in zip(self, other, strict=True):
            part[where] = new


class Surface(Protocol):
    bounds: Array  # (2, 3) the least and the greatest corner; an elevation model's heights are infinite
    spacing: float  # between places whose errors are their own; the finest, of several models
    sigma: float  # how far such a map is likely to be misplaced as a whole
    warped: bool  # whether parts of it are misplaced by a share of its spacing, as an elevation model's are
    ground: bool  # whether it is land, as against a body that is seen from all sides
    in_degrees: bool  # whether its file is, so that `map.origin` places the world on it
    warnings: dict[str, str]  # what was guessed in reading it, by subject

    @property
    def layers(self) -> Sequence["Surface"]:
        """The models that it is made of, finest first. Each is misplaced by itself."""

    def touch(self, points: Array) -> Contact: ...

    def heights(self, corner: Array, shape: tuple[int, int], cell: float) -> Array:
        """The mean z in square cells, indexed by x and then y from a corner. NaN where there is none."""

    def samples(self) -> Array | None:
        """Points all over the surface. None if `heights` tells all."""


def mean_heights(points: Array, corner: Array, shape: tuple[int, int], cell: float) -> Array:
    """`Surface.heights` of a set of points."""
    index = np.floor((points[:, :2] - corner) / cell).astype(np.int64)
    inside = ((index >= 0) & (index < shape)).all(axis=1)
    flat, size = np.ravel_multi_index(index[inside].T, shape), shape[0] * shape[1]
    with np.errstate(invalid="ignore"):
        return (np.bincount(flat, points[inside, 2], size) / np.bincount(flat, minlength=size)).reshape(shape)


def local_planes(groups: Array) -> tuple[Array, Array, Array]:
    """For (n, k, 3) neighbours: each group's centre, its normal, and its three RMS sizes, thinnest first."""
    centres = groups.mean(axis=1)
    offsets = groups - centres[:, None]
    values, axes = np.linalg.eigh(offsets.swapaxes(1, 2) @ offsets / (groups.shape[1] - 3))
    return centres, axes[:, :, 0], np.sqrt(np.abs(values))
