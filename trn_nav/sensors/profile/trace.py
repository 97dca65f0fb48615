"""Ranges traced against the map: each must end on its surface.

The map is linearised over the whole of a footprint's uncertainty, by five sigma points. Each beam has two
errors of its own, as unit states: the relief that the map lacks or has wrong, which lasts while the footprint
stays on the same posts, and an undulation, which is how the warp at that footprint differs from the shared.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from trn_nav.filter.state import Estimate
from trn_nav.filter.update import Measurement
from trn_nav.geometry import Array
from trn_nav.sensors.ground.footprints import Footprints
from trn_nav.sensors.profile.map_errors import WARP_LENGTH, KnownMap, faded, resolution, significant

_STENCIL = math.sqrt(3.0) * np.array([[0.0, 0.0], [1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]])
_WEIGHTS = np.array([2.0, 1.0, 1.0, 1.0, 1.0]) / 6.0
_STAYING = 0.25  # of the posts' spacing: a footprint that has moved less is on the same relief
_GRAZING = 0.1  # the sine of the shallowest angle at which a beam may meet the ground


class Traces(NamedTuple):
    """How each of n footprints lies to the map."""

    distance: Array  # (n,) NaN where the map has nothing, or the beam grazes it
    normal: Array  # (n, 3)
    noise: Array  # (n,) the map's own
    bend: Array  # (n,) the sigma of what the linearisation leaves out
    spacing: Array  # (n,)
    sigma: Array  # (n,) the footprint's, along its most uncertain level axis
    blur: Array  # (n,) that, over the size of the relief that it resolves

    def only(self, rows: Array) -> "Traces":
        return Traces(*(column[rows] for column in self))


def trace(
    feet: Footprints, spacings: Array, known_map: KnownMap, estimate: Estimate, widest: float
) -> Traces:
    """Of footprints `in_map`. One whose blur is over `widest` is not traced."""
    count, level = len(feet.points), feet.jacobian[:, :2]
    values, axes = np.linalg.eigh(level @ estimate.covariance @ level.swapaxes(1, 2))
    sigmas = np.sqrt(np.maximum(values, 0.0))
    blur = sigmas[:, 1] / resolution(np.fmax(spacings, known_map.surface.spacing), feet.ranges)
    if not (sharp := (blur <= widest) & (feet.beams >= 0) & np.isfinite(spacings)).any():
        nothing = np.full(count, np.nan)
        return Traces(nothing, np.zeros((count, 3)), nothing, nothing, spacings, sigmas[:, 1], blur)
    offsets = np.zeros((count, len(_STENCIL), 3))
    offsets[sharp, :, :2] = _STENCIL @ (axes * sigmas[:, None]).swapaxes(1, 2)[sharp]
    contact = known_map.touch((feet.points[:, None] + offsets).reshape(-1, 3))
    distances, noise, slope = (
        column.reshape(count, -1) for column in (contact.distance, contact.noise, contact.slope)
    )
    normals = contact.normal.reshape(count, -1, 3)
    normal, distance = significant(_WEIGHTS @ normals, slope @ _WEIGHTS), distances @ _WEIGHTS
    left = distances - distance[:, None] - np.einsum("nkj,nj->nk", offsets, normal)
    facing = np.abs(np.sum(normal * feet.directions, axis=1)) > _GRAZING
    distance = np.where(sharp & facing, distance, np.nan)
    return Traces(
        distance, normal, noise.max(axis=1), np.sqrt(left**2 @ _WEIGHTS), spacings, sigmas[:, 1], blur
    )


def relief_name(source: str, beam: int) -> str:
    return f"{source} relief {beam}"


def with_relief(
    estimate: Estimate, source: str, feet: Footprints, traces: Traces, places: Mapping[int, Array]
) -> tuple[Estimate, dict[int, Array], Array]:
    """Let each beam's errors fade by the way from its last place.

    Also gives the new places, and for each beam the share of its relief's variance that a move too small to
    count has renewed. The noise of a range so does not pass for travel.
    """
    moved, renewed = dict(places), np.zeros(len(feet.beams))
    for row, (beam, point) in enumerate(zip(feet.beams.tolist(), feet.points, strict=True)):
        name = relief_name(source, beam)
        if beam not in moved:
            estimate, moved[beam] = estimate.with_constants(name, np.ones(2)), point
            continue
        way = math.dist(point[:2], moved[beam][:2]) / traces.spacing[row]
        if way < _STAYING:
            renewed[row] = 2.0 * way
            continue
        lengths = np.array([max(1.0, traces.blur[row]), WARP_LENGTH])
        estimate, moved[beam] = faded(estimate, name, np.exp(-way / lengths)), point
    return estimate, moved, renewed


def measure(
    estimate: Estimate,
    source: str,
    feet: Footprints,
    traces: Traces,
    known_map: KnownMap,
    factor: float,
    renewed: Array,
) -> Measurement:
    """In metres from the surface. `factor` is how many times the map's stated variance its errors are."""
    relief = np.sqrt(factor * traces.noise**2 + traces.bend**2)
    effects = np.column_stack((relief, known_map.warp(traces.spacing)))
    residual, jacobian = -traces.distance, np.zeros((len(relief), estimate.size))
    jacobian[:, : feet.jacobian.shape[2]] = np.einsum("nj,njs->ns", traces.normal, feet.jacobian)
    for row, beam in enumerate(feet.beams.tolist()):
        name = relief_name(source, beam)
        jacobian[row, estimate.span(name)] = effects[row]
        residual[row] -= effects[row] @ estimate.constants(name)
    facing = np.sum(traces.normal * feet.directions, axis=1)
    white = feet.variances * facing**2 + renewed * relief**2 + traces.bend**2
    return Measurement(residual, jacobian, np.diag(white))
