"""The state of a filter that is still searching for its heading. `filter/heading_search.py` does that.

The filter then runs in a provisional world, which is off by any angle D about a pivot. A vector of the true
world is seen there turned by -D, which is linear in cos D - 1 and sin D. Those two are a block of the state,
so all that depends on the heading is carried exactly, however large D is.
"""

from dataclasses import dataclass, replace

import numpy as np

from trn_nav.filter.state import ATTITUDE, ORIGIN, VELOCITY, Constants, Estimate
from trn_nav.geometry.rotations import Array, about_z

TURN = "world turn"  # the block, and the note that goes with it
# D itself, for the smoother. The heading's drift enters the turn as if D were small, which is near enough for
# the search, but would leave a smoothed heading drifting while the vehicle waits.
ANGLE = "world angle"
ANY_HEADING = 1.8  # rad, the sigma of an angle that may be anything
_BEND = 0.01  # rad of tilt: hindsight crosses the search on a straight line, and is no better than this


@dataclass(frozen=True, slots=True, eq=False)
class HeadingEvidence:
    """The evidence so far: u = (cos D, sin D) has the chi-square u' information u - 2 pull' u."""

    stamp: int
    pivot: Array  # (2,) in the world
    information: Array  # (2, 2)
    pull: Array  # (2,)
    vectors: frozenset[str] = frozenset()  # the blocks that begin with a vector along the world's x and y


def by_turn(vector: Array) -> Array:
    """(2, 2) the Jacobian of a horizontal vector of the world by the block."""
    return np.array([[-vector[0], -vector[1]], [-vector[1], vector[0]]])


def is_searching(estimate: Estimate) -> bool:
    block = estimate.blocks.get(TURN)
    return isinstance(block, Constants) and block.considered


def given_turn(estimate: Estimate) -> Array:
    """The covariance as it would be if the heading were known. Every gain goes by this during a search.

    A gain that allowed for any heading would trade what the sensors know of the body for their noise.
    """
    P = estimate.covariance
    if not is_searching(estimate):
        return P
    span = estimate.span(TURN)
    return P - P[:, span] @ np.linalg.solve(P[span, span], P[span])


def weighed(
    estimate: Estimate, residual: Array, jacobian: Array, noise: Array
) -> tuple[HeadingEvidence, float]:
    """The evidence with one more measurement, and the part of its chi-square that no heading changes."""
    search, span, P = estimate.notes[TURN], estimate.span(TURN), estimate.covariance
    slope = np.linalg.solve(P[span, span], P[span] @ jacobian.T).T
    weight, miss = np.linalg.inv(jacobian @ given_turn(estimate) @ jacobian.T + noise), residual + slope[:, 0]
    information, pull = search.information + slope.T @ weight @ slope, search.pull + slope.T @ weight @ miss
    return replace(search, information=information, pull=pull), float(miss @ weight @ miss)


def couple_field(transition: Array, estimate: Estimate, field: Array, seconds: float) -> None:
    """Fill in the block's columns for a short step: the planet's axis and gravity turn with the world."""
    span, radius = estimate.span(TURN), estimate.pose.p - field[1]
    transition[ATTITUDE.start : ATTITUDE.start + 2, span] = seconds * by_turn(field[2])
    if field[3, 0]:
        pull = by_turn(radius) * field[3, 0] / (radius @ radius) ** 1.5
        transition[VELOCITY.start : VELOCITY.start + 2, span] = seconds * pull


def turned(estimate: Estimate) -> Estimate:
    """The same state, in the provisional world in which the block's mean is no turn."""
    if TURN not in estimate.blocks or not (values := estimate.constants(TURN)).any():
        return estimate
    search, angle = estimate.notes[TURN], float(np.arctan2(values[1], 1.0 + values[0]))
    R, jacobian, blocks = about_z(angle)[:2, :2], np.eye(estimate.size), dict(estimate.blocks)
    place, span = slice(ORIGIN.start, ORIGIN.start + 2), estimate.span(TURN)
    jacobian[place, place], jacobian[span, span] = R, R.T
    blocks[TURN] = Constants(np.zeros(2), considered=True)
    for name in [name for name in blocks if name.startswith(tuple(search.vectors))]:
        at, block = estimate.span(name).start, blocks[name]
        assert isinstance(block, Constants)
        jacobian[at : at + 2, at : at + 2] = R
        blocks[name] = replace(block, values=np.append(R @ block.values[:2], block.values[2:]))
    origin = np.append(search.pivot + R @ (estimate.origin[:2] - search.pivot), estimate.origin[2] + angle)
    search = replace(search, information=R.T @ search.information @ R, pull=R.T @ search.pull)
    return estimate.transformed(jacobian, origin=origin, blocks=blocks).noted(TURN, search)


def in_true_world(smoothed: Estimate) -> Estimate:
    """A smoothed state from the time of the search, with its turn and its angle taken out."""
    (less_one, sine), angle = smoothed.constants(TURN), smoothed.constants(ANGLE)[0]
    unturn, pivot = (
        np.linalg.pinv([[1.0 + less_one, sine], [-sine, 1.0 + less_one]]),
        smoothed.notes[TURN].pivot,
    )
    way, at = unturn @ (smoothed.origin[:2] - pivot), smoothed.span(ANGLE).start
    place, jacobian = slice(ORIGIN.start, ORIGIN.start + 2), np.eye(smoothed.size)
    jacobian[place, place], jacobian[place, smoothed.span(TURN)] = unturn, unturn @ by_turn(way)
    jacobian[ORIGIN.stop - 1, at] = ANY_HEADING / np.sqrt(max(smoothed.covariance[at, at], ANY_HEADING**2))
    smoothed = smoothed.inflated(slice(ATTITUDE.start, ATTITUDE.start + 2), _BEND**2 * np.eye(2))
    origin = np.append(pivot + way, smoothed.origin[2] + angle)
    return without(without(smoothed.transformed(jacobian, origin=origin), TURN), ANGLE)


def without(estimate: Estimate, block: str) -> Estimate:
    blocks = {name: each for name, each in estimate.blocks.items() if name != block}
    return estimate.transformed(np.delete(np.eye(estimate.size), estimate.span(block), 0), blocks=blocks)
