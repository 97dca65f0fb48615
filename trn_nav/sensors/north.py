"""The tie between a magnetic field that the filter has learnt and the world's north.

The field's azimuth is the declination, whose error is a state. That is exact, so its only noise is that of
linearising an azimuth. It is fused when the field first has one, and again whenever that noise has fallen.
Nothing here moves the odom frame.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trn_nav.filter import alignment
from trn_nav.filter.heading_search import ANY_HEADING, searching
from trn_nav.filter.state import Estimate
from trn_nav.filter.unaligned import TURN
from trn_nav.filter.update import Measurement, gate, update
from trn_nav.geometry import Array
from trn_nav.geometry.rotations import heading
from trn_nav.parameters import Parameters
from trn_nav.records import Inflation, Notice

DECLINATION = "world declination"  # the block of its error, which all magnetometers share

_UNCHARTED, _CHARTED = 10.0, 1.0  # deg
_VAGUEST = 0.6  # the level field's sigma over its strength, beyond which it has no azimuth
_USUAL = 25.0  # uT: a level field that seems stronger may owe that to hard iron
_SWING = 1.5  # rad: what a smaller turn seems to show of a large hard iron may be a disturbance
_BETTER, _FINEST = 4.0, 1e-3  # the fall in variance that is worth another tie; rad
_LEAST_WAY, _MOST_WAY = 20.0, 200.0  # m, over which a new field must hold before it overrules the heading

# The field along the world's x and y, its Jacobian, and its covariance but for the heading's.
Level = Callable[[Estimate], tuple[Array, Array, Array]]


@dataclass(frozen=True, slots=True, eq=False)
class NorthTie:
    variance: float = math.inf  # of the noise with which the present field was last tied
    way: float = 0.0  # m, over which its readings have been fused
    earned: float = 0.0  # m, the same for the fields before it that were tied
    warned: bool = False
    first: Array | None = None  # the attitude at the first of those readings
    swing: float = 0.0  # rad, the furthest turn from it
    vague: bool = False  # whether hard iron may once have hidden the whole level field

    def after(self, way: float, R: Array) -> NorthTie:
        first = R if self.first is None else self.first
        return replace(
            self, way=self.way + way, first=first, swing=max(self.swing, abs(heading(R @ first.T)))
        )


def azimuth(estimate: Estimate, level: Level, declination: float) -> Measurement | None:
    """Magnetic north less the field's direction, anticlockwise. None while the field is too vague."""
    field, by_state, covariance = level(estimate)
    square = float(field @ field)
    if covariance.trace() >= _VAGUEST**2 * min(square, _USUAL**2):
        return None
    across = np.array([-field[1], field[0]]) @ by_state / square
    east = declination + estimate.constants(DECLINATION)[0]
    miss = math.remainder(math.atan2(*field) - east, 2.0 * math.pi)
    noise = max(0.5 * (covariance.trace() / min(square, _USUAL**2)) ** 2, _FINEST**2)  # of second order
    return Measurement(
        np.array([miss]), across + estimate.select(estimate.span(DECLINATION)), np.array([[noise]])
    )


def tied(
    before: Estimate,
    level: Level,
    tie: NorthTie,
    spared: Callable[[Estimate], Array],
    config: Parameters,
    source: str,
) -> tuple[Estimate, NorthTie, list[Any]]:
    """Fuse the tie if it is due. It gives the heading where that is unknown."""
    if not config.faces_north or tie.variance <= _BETTER * _FINEST**2:
        return before, tie, []
    given, chance = config.magnetometer, config.filter.gate
    sigma = given.declination_sigma
    if sigma is None:
        sigma = _UNCHARTED if given.declination is None else _CHARTED
    estimate, east = (
        before.with_constants(DECLINATION, np.radians([sigma])),
        math.radians(given.declination or 0),
    )
    seen = azimuth(estimate, level, east)
    if seen is None:
        return estimate, replace(tie, vague=tie.vague or level(estimate)[2].trace() > _USUAL**2), []
    if _BETTER * seen.noise.item() > tie.variance or (tie.vague and tie.swing < _SWING):
        return estimate, tie, []
    miss, records = seen.residual.item(), list[Any]()
    spread = seen.jacobian @ estimate.covariance @ seen.jacobian.T + seen.noise
    if not alignment.is_unknown(estimate, "heading") and gate(seen.residual, spread, chance)[2]:
        if tie.way < min(max(tie.earned, _LEAST_WAY), _MOST_WAY):
            return estimate, tie, []
        if not _alone(config):
            text = (
                f"The {source} puts north {abs(math.degrees(miss)):.0f} deg from where the filter has it, so "
                "it only steadies the heading. Check its mount, declination and hard_iron_sigma."
            )
            notices = [] if tie.warned else [Notice(before.stamp, f"{source} north", text)]
            return estimate, replace(tie, warned=True), notices
        estimate, records = (
            _unheaded(estimate, config),
            [Inflation(before.stamp, source, 0.0, abs(miss), 0.0)],
        )
    if alignment.is_unknown(estimate, "heading"):
        estimate = alignment.with_heading(estimate, miss)
        seen = azimuth(estimate, level, east) or seen
    after = update(estimate, seen, source, 0.0, spared(estimate))[0]
    return after, replace(tie, variance=seen.noise.item()), records


def untied(
    estimate: Estimate, tie: NorthTie, astray: float, config: Parameters, source: str
) -> tuple[Estimate, NorthTie, list[Any]]:
    """For a new field. If the old ones held for less than the way `astray`, their north is given up."""
    earned = tie.earned + tie.way * math.isfinite(tie.variance)
    if earned >= astray or not _alone(config) or alignment.is_unknown(estimate, "heading"):
        return estimate, NorthTie(earned=earned, warned=tie.warned), []
    inflation = Inflation(estimate.stamp, source, 0.0, ANY_HEADING, 0.0)
    return _unheaded(estimate, config), NorthTie(), [inflation]


def _alone(config: Parameters) -> bool:
    """Whether the heading in the world is only the compass's word."""
    return config.faces_north and not (config.surveyed or config.initial.orientation)


def _unheaded(estimate: Estimate, config: Parameters) -> Estimate:
    """A heading that was wrong from the start has swung the whole way about it."""
    estimate = searching(estimate)
    return estimate.noted(TURN, replace(estimate.notes[TURN], pivot=np.array(config.initial.position[:2])))
