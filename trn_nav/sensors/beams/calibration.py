"""The errors of a head of fixed beams that last, as filter states.

The head has one scale for its range rates and one for its ranges. Each beam has an alignment, which is two
angles across it, and an offset in each of its readings. A beam is known by its stated direction, so a driver
may leave out or reorder beams.
"""

from typing import NamedTuple

import numpy as np

from trn_nav.filter.state import Estimate
from trn_nav.geometry import Array
from trn_nav.parameters import Parameters

SCALES = "beam scales"
_KNOWN = "beam directions"
_SAME = 0.9999  # the cosine of the angle within which two directions are one beam's: 0.8 deg
_MOST_BEAMS = 8  # the errors of further ones count as noise


class Errors(NamedTuple):
    """For each of a record's n beams."""

    directions: Array  # (n, 3) where it really points
    by_angles: Array  # (n, 3, 2) the Jacobian of that
    offsets: Array  # (n, 2) of range rate and of range
    select: Array  # (n, 4, size) picks its angles and offsets from the error state; zero if it has no states
    numbers: Array  # (n,) in the order in which the beams were first seen; -1 if it has no states


def beam_sigmas(config: Parameters) -> Array:
    beams = config.beams
    return np.array([beams.alignment_sigma] * 2 + [beams.rate_bias_sigma, beams.range_bias_sigma])


def with_errors(estimate: Estimate, directions: Array, config: Parameters) -> Estimate:
    """Add the states that these unit directions still lack."""
    estimate = estimate.with_constants(
        SCALES, np.array([config.beams.rate_scale_sigma, config.beams.range_scale_sigma])
    )
    for direction in directions:
        known = estimate.notes.get(_KNOWN, np.zeros((0, 3)))
        if len(known) < _MOST_BEAMS and not (known @ direction > _SAME).any():
            estimate = estimate.with_constants(f"beam {len(known)}", beam_sigmas(config))
            estimate = estimate.noted(_KNOWN, np.vstack((known, direction)))
    return estimate


def errors_of(estimate: Estimate, directions: Array) -> Errors:
    count, known = len(directions), estimate.notes[_KNOWN]
    values, select, stated = np.zeros((count, 4)), np.zeros((count, 4, estimate.size)), directions.copy()
    numbers = np.full(count, -1)
    for row, cosines in enumerate(directions @ known.T):
        if cosines[k := int(cosines.argmax())] > _SAME:
            name, stated[row], numbers[row] = f"beam {k}", known[k], k
            values[row], select[row] = estimate.constants(name), estimate.select(estimate.span(name))
    across = np.linalg.svd(stated[:, :, None])[0][:, :, 1:]
    turned = directions + (across @ values[:, :2, None])[:, :, 0]
    lengths = np.linalg.norm(turned, axis=1, keepdims=True)
    turned = turned / lengths
    by_angles = (across - turned[:, :, None] * (turned[:, None] @ across)) / lengths[:, :, None]
    return Errors(turned, by_angles, values[:, 2:], select, numbers)
