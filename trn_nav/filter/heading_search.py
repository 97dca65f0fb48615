"""Find the heading from fixes of position and velocity, whatever its error, with no forward axis assumed.

Each fix is fused as if the heading were known, while its chi-square is summed for every heading at once (see
`filter/unaligned.py`), and the estimate follows the best. That is a bank of filters over the whole circle for
the price of one. Once a single heading stands out, the linear filter takes over.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from trn_nav.filter.correction import recentred, with_guess
from trn_nav.filter.recovery import turning
from trn_nav.filter.reset import move_node
from trn_nav.filter.state import ATTITUDE, GYRO_BIAS, ORIGIN, VELOCITY, Constants, Estimate
from trn_nav.filter.unaligned import (
    ANGLE,
    ANY_HEADING,
    TURN,
    HeadingEvidence,
    by_turn,
    given_turn,
    turned,
    weighed,
    without,
)
from trn_nav.filter.update import OUTSIDE_GATE, Measurement, gate_limit, update, with_gain
from trn_nav.filter.world import world_pose, world_velocity
from trn_nav.geometry import Array
from trn_nav.records import Update

_HEADING, _CLIMB = ORIGIN.stop - 1, VELOCITY.stop - 1
_ANY_ANGLE = 100.0  # rad: a sigma that lets the angle go round many times
FOUND = 0.2  # rad RMS: a heading that is known so well is left to the linear filter
_VAGUE, _BETTER = 0.5, 12.0  # A heading less sure, in rad, is taken only for such a fall in chi-square.
_SAME = 1e-3  # a fall in chi-square that is worth no turn
_SLIGHT = 0.05  # rad of tilt
_STEEP = 0.3  # rad: evidence against a heading whose tilt is further off than this is not to be trusted
_SAG = 5.0  # m/s^2 for each rad^2 of tilt: half of gravity
_WIDEST = 8.0  # the trace of the block's covariance, beyond which drift adds nothing to what is unknown
_MEMORY, _AGE = 120.0, 5.0  # s: after which evidence is forgotten, and its usual age
_ANGLES = np.linspace(-np.pi, np.pi, 360, endpoint=False)
_CIRCLE = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
_AHEAD = np.array([1.0, 0.0])


def searching(estimate: Estimate, sigma: float = np.inf, vectors: frozenset[str] = frozenset()) -> Estimate:
    """Begin a search for the heading, which is believed to within `sigma`, unless one is under way."""
    if TURN in estimate.blocks:
        return estimate
    pivot = world_pose(estimate, estimate.body)[0].p[:2]
    search = HeadingEvidence(estimate.stamp, pivot, np.zeros((2, 2)), _AHEAD / sigma**2, vectors)
    estimate = estimate.with_constants(ANGLE, np.array([_ANY_ANGLE]), considered=True)
    return estimate.with_constants(TURN, np.full(2, ANY_HEADING), considered=True).noted(TURN, search)


def fuse_in_world(
    estimate: Estimate, model: Callable[[Estimate], Measurement], source: str, chance: float
) -> tuple[Estimate, Update]:
    """The update for a model whose first two rows lie along the world's x and y."""
    if TURN not in estimate.blocks:
        return _plain_update(estimate, model(estimate), source, chance)
    prior = _drifted(estimate)
    seen = model(prior)
    evidence, constant = weighed(prior, seen.residual, seen.jacobian, seen.noise)
    nis = max(_best(evidence)[1] + constant - _best(prior.notes[TURN])[1], 0.0)
    limit, P = gate_limit(len(seen.residual), chance), given_turn(prior)
    variance = (seen.jacobian @ P @ seen.jacobian.T + seen.noise).diagonal().copy()
    if not nis <= limit:
        return estimate, Update(prior.stamp, source, seen.residual, variance, nis, limit, False, OUTSIDE_GATE)
    prior = _towards_best(prior, evidence)
    fused, record = _plain_update(prior, model(prior), source, 0.0)
    return followed(fused), replace(record, variance=variance, nis=nis, gate=limit)


def followed(estimate: Estimate) -> Estimate:
    """After any update during a search: take the best heading, and end the search if that stands out."""
    if TURN not in estimate.blocks or not (search := estimate.notes[TURN]).information.any():
        return estimate
    estimate, sigma = _towards_best(estimate, search), _best(search)[2]
    sigma *= np.hypot(1.0, (_tilt_by(estimate, np.pi) / _STEEP) ** 2)
    return found(estimate, sigma) if sigma < FOUND else estimate


def _plain_update(
    estimate: Estimate, seen: Measurement, source: str, chance: float
) -> tuple[Estimate, Update]:
    """What is measured in the world's axes must not turn with a correction of the attitude."""
    fused, record = update(estimate.changed(form="global"), seen, source, chance)
    return fused.changed(form=estimate.form), record


def _towards_best(estimate: Estimate, evidence: HeadingEvidence) -> Estimate:
    """At rest the best heading is noise. But the filter stays linear only near a tilt that could be right."""
    angle, _, sigma, gain = _best(evidence)
    tilt = _tilt_by(estimate, angle)
    better = (sigma < _VAGUE and gain > _SAME) or gain > (_BETTER if tilt < _SLIGHT else 1.0)
    if not better:
        return estimate
    # The way from the old tilt to the new was taken for straight, and so was all the evidence on that way.
    estimate, bend = turned_by(estimate, angle), 0.5 * tilt**2
    estimate = estimate.inflated(ATTITUDE, bend**2 * np.eye(3))
    estimate = estimate.inflated(VELOCITY, (2.0 * _SAG * bend) ** 2 * np.eye(3))
    return estimate.noted(TURN, _faded(estimate.notes[TURN], tilt**2))


def _tilt_by(estimate: Estimate, angle: float) -> float:
    """How far the tilt would move with this turn: far, if a bend's force has been taken for gravity."""
    return float(np.linalg.norm(_following(estimate, TURN, _turn(angle))[ATTITUDE][:2]))


def _faded(search: HeadingEvidence, variance: float, forgotten: float = 0.0) -> HeadingEvidence:
    """Once the heading has gained this variance."""
    kept = 1.0 / (1.0 + np.linalg.norm(search.pull) * variance + forgotten)
    return replace(search, information=kept * search.information, pull=kept * search.pull)


def _best(search: HeadingEvidence) -> tuple[float, float, float, float]:
    """The likeliest turn, its chi-square, the RMS angle from it, and by how much it betters no turn."""

    def cost(u: Array) -> Array:
        return (u * (search.information @ u)).sum(axis=0) - 2.0 * search.pull @ u

    costs, step = cost(_CIRCLE), _ANGLES[1] - _ANGLES[0]
    at = int(costs.argmin())
    left, right = costs[at - 1] - costs[at], costs[(at + 1) % len(costs)] - costs[at]
    angle = float(_ANGLES[at] + 0.5 * step * (left - right) / max(left + right, 1e-12))
    least, odds = float(cost(np.array([np.cos(angle), np.sin(angle)]))), np.exp(0.5 * (costs[at] - costs))
    apart = (_ANGLES - angle + np.pi) % (2 * np.pi) - np.pi
    sigma = float(np.sqrt(odds @ apart**2 / odds.sum() + step**2 / 12.0))
    return angle, least, sigma, float(cost(_AHEAD)) - least


def _drifted(estimate: Estimate) -> Estimate:
    """The heading's drift becomes part of the turn, as it too may grow to any size. Old evidence fades."""
    estimate = move_node(estimate, 0.0)[0]  # That leaves all of the drift in the node frame's heading.
    search, span, P = estimate.notes[TURN], estimate.span(TURN), estimate.covariance
    drift, jacobian = np.zeros(estimate.size), np.eye(estimate.size)
    drift[_HEADING], drift[span] = 1.0, -np.linalg.solve(P[span, span], P[span, _HEADING])  # given the turn
    jacobian[ORIGIN] -= np.outer(_by_turn_of_origin(estimate)[:, 1], drift)
    # What hangs on the turn goes back to the attitude, where it swings no velocity that the turn moves.
    jacobian[:, span] -= np.outer(turning(estimate)[:, 2] - np.eye(estimate.size)[_HEADING], drift[span])
    jacobian[span.start + 1] += drift * (P[span, span].trace() < _WIDEST)
    jacobian[estimate.span(ANGLE)] += drift
    seconds, up = (estimate.stamp - search.stamp) * 1e-9, estimate.pose.R[2]
    growth = drift @ P @ drift + 2.0 * _AGE * seconds * (up @ given_turn(estimate)[GYRO_BIAS, GYRO_BIAS] @ up)
    search = replace(_faded(search, growth, seconds / _MEMORY), stamp=estimate.stamp)
    # A tilt that hangs on the heading may be large, and its square then shows as a lasting vertical force.
    noise = np.zeros_like(P)
    noise[_CLIMB, _CLIMB] = (_SAG * P[ATTITUDE, ATTITUDE].trace()) ** 2 * min(seconds, 1.0)
    return estimate.transformed(jacobian, noise).noted(TURN, search)


def _by_turn_of_origin(estimate: Estimate) -> Array:
    return np.vstack((by_turn(estimate.origin[:2] - estimate.notes[TURN].pivot), [0.0, 1.0]))


def _turn(angle: float) -> Array:
    return np.array([np.cos(angle) - 1.0, np.sin(angle)])


def turned_by(estimate: Estimate, angle: float) -> Estimate:
    guessed = with_guess(estimate, _following(estimate, ANGLE, np.array([angle])))
    return turned(shifted_by(guessed, TURN, _turn(angle)))


def found(estimate: Estimate, sigma: float) -> Estimate:
    """End the search, with this sigma of the heading.

    Its error goes to the node frame if the velocity is known best in the body, as with a lidar, and else to
    the attitude. Either way a later correction leaves alone what is known, which keeps the filter linear.
    """
    estimate = move_node(estimate, 0.0)[0]
    same = estimate.select(estimate.span(ANGLE)) - estimate.select(estimate.span(TURN))[1]
    tie = Measurement(np.zeros(1), same, np.zeros((1, 1)))  # It is for the smoother, and moves nothing.
    estimate = without(with_gain(estimate, tie, np.zeros((estimate.size, 1))), ANGLE)
    span, sigmas = estimate.span(TURN), np.array([0.0, sigma])
    told = np.isfinite(sigmas)
    evidence = Measurement(np.zeros(told.sum()), estimate.select(span)[told], np.diag(sigmas[told] ** 2))
    estimated = estimate.changed(blocks={**estimate.blocks, TURN: Constants(np.zeros(2))})
    estimate = update(estimated, evidence, TURN, 0.0)[0]
    if told.all():  # The tilt's tie to the heading holds only to first order in what is left of the turn.
        tilt, bend = slice(ATTITUDE.start, ATTITUDE.start + 2), 0.5 * sigma**2
        estimate = estimate.inflated(tilt, bend**2 * np.eye(2))
    jacobian = np.eye(estimate.size)
    jacobian[ORIGIN, span] = _by_turn_of_origin(estimate)
    estimate = without(estimate.transformed(jacobian), TURN)
    by_state, P = world_velocity(estimate, np.zeros(3))[1], estimate.covariance
    if P[VELOCITY, VELOCITY].trace() <= (by_state @ P @ by_state.T).trace():
        return estimate
    jacobian = np.eye(estimate.size)
    jacobian[:, _HEADING] = turning(estimate)[:, 2]
    return estimate.transformed(jacobian)


def shifted_by(estimate: Estimate, block: str, change: Array) -> Estimate:
    """Move a block's mean, and all that depends on it. That is linear, so nothing turns with the attitude."""
    moved = recentred(estimate.changed(form="global"), _following(estimate, block, change))
    return moved.changed(form=estimate.form)


def _following(estimate: Estimate, block: str, change: Array) -> Array:
    span, P = estimate.span(block), estimate.covariance
    return P[:, span] @ np.linalg.solve(P[span, span], change)
