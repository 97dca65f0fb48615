"""Find a scan's degenerate directions, let each match speak as far as it is sure, and choose points.

Noisy normals give a flat wall a Hessian of full rank, and thousands of them outweigh the few matches on a
door frame or a trunk that really hold the weak direction. So each match is judged against its own noise.
"""

import math
from typing import NamedTuple

import numpy as np

from trn_nav.compiled import element_kernel, kernel, out_of_line, summing_kernel
from trn_nav.geometry.triples import Array, Triple, add, cross, dot, part
from trn_nav.sensors.lidar.registration.evidence import LEAST_SLOPE, hessian_of, noise_of, principal, trust_of
from trn_nav.sensors.lidar.registration.hashing import unsigned
from trn_nav.sensors.lidar.registration.matching import ARM, JACOBIAN, POINT, TILTS, VARIANCE, column

_SURE = 3.5  # standard errors of a match's axis, at which it half counts as facing a direction
_STRONG = 12.0  # A direction with this many times the information that noise gives needs no such test.
# What chance makes seem to face a direction, in points: each match's squared error of axis up to a limit,
# since a rough shape is a real one; and a few more, however good the rest are.
_ROUGH, _FEW = 0.02, 2.0
# Clearnesses: a direction's unsure matches begin to count at the first, and count in full at the second.
_PLAIN, _CLEAR = 1.0, 20.0

_TOLERANCE, _WIDE_TOLERANCE = 0.02, 0.15  # rad
_TURNING = 0.3  # A degenerate motion that moves the points less than this much by turning is a translation.
_ALL_SEEN = np.eye(6)


Motion = tuple[Triple, Triple]  # a pose error: its shift and its turn


class Directions(NamedTuple):
    """The six motions in which a scan's information and its noise are both diagonal, weakest first."""

    motions: Array  # (6, 6) rows of pose errors
    duals: Array  # (6, 6) rows whose products with those are the identity
    clearness: Array  # (6,) the points that surely face each, over those that chance would make seem to
    fade: Array  # (6,) from 1 where that is large, to 0 for a direction that is degenerate


ALL_CLEAR = Directions(np.eye(6), np.eye(6), np.full(6, _CLEAR), np.ones(6))


def analyse(matches: Array, sigma: float, faint: Array, count: int) -> tuple[Directions, Array]:
    """The directions, and the numbers of about `count` points that show them. The matches are discounted.

    `faint` is the clearness at which each direction has faded out.
    """
    directions, chosen = _analyse(matches, sigma, faint, count)
    return Directions(*directions), chosen


@kernel
def _analyse(matches: Array, sigma: float, faint: Array, count: int) -> tuple[tuple[Array, ...], Array]:
    """Points are counted and not weighed: the most precise, on the road and the walls, say least here."""
    trust, weights = trust_of(matches, sigma)
    for n in range(len(weights)):
        weights[n] = trust[n] / matches[VARIANCE, n]
    ratios, motions, duals = principal(hessian_of(matches, weights), noise_of(matches, weights))
    clearness, fade = np.empty(6), np.empty(6)
    for k in range(6):
        clearness[k] = _CLEAR if ratios[k] > _STRONG else _clearness(matches, trust, motion_of(motions, k))
        fade[k] = 1.0 - min(faint[k] / clearness[k], 1.0)
    discount(matches, Directions(motions, duals, clearness, fade))
    return (motions, duals, clearness, fade), _choose(matches, motions, count)


@kernel
def motion_of(motions: Array, k: int) -> Motion:
    return part(motions[k], 0), part(motions[k], 3)


@element_kernel
def _along(matches: Array, n: int, motion: Motion) -> float:
    """How far a motion moves a match's residual."""
    return dot(column(matches, JACOBIAN, n), motion[0]) + dot(column(matches, JACOBIAN + 3, n), motion[1])


@element_kernel
def _noise_along(matches: Array, n: int, motion: Motion) -> tuple[float, float]:
    """The variance of that, and the square of the point's shift."""
    shift = add(motion[0], cross(motion[1], column(matches, ARM, n)))
    first, second = dot(column(matches, TILTS, n), shift), dot(column(matches, TILTS + 3, n), shift)
    moved = dot(shift, shift)
    return first * first + second * second + LEAST_SLOPE**2 * moved + 1e-300, moved


@kernel
def _unsure(signal: float, noise: float) -> float:
    """From 1 where a squared signal is below the noise, steeply to 0 where it is above."""
    return 1.0 / (1.0 + (signal / noise) ** 4)


@summing_kernel
def _clearness(matches: Array, trust: Array, motion: Motion) -> float:
    facing = chance = all_moved = 1e-300
    for n in range(len(trust)):
        along, (noise, moved) = _along(matches, n, motion), _noise_along(matches, n, motion)
        facing += trust[n] * (along * (1.0 - _unsure(along * along, _SURE**2 * noise))) ** 2
        chance += trust[n] * (noise if noise < _ROUGH * moved else _ROUGH * moved)
        all_moved += moved
    return min(max(facing / (chance + _FEW * all_moved / max(len(trust), 1)), 1e-9), _CLEAR)


@out_of_line
@kernel
def discount(matches: Array, directions: Directions) -> None:
    """Take out of each Jacobian what its own noise may have put along a weak direction.

    Along a degenerate one, nothing is left.
    """
    unsure = np.empty(matches.shape[1])
    for k in range(6):
        if directions.clearness[k] >= _CLEAR and directions.fade[k] > 0.0:
            continue
        scale = (1.0 + (directions.clearness[k] / _PLAIN) ** 2) / _SURE**2 * (directions.fade[k] > 0.0)
        motion = motion_of(directions.motions, k)
        for n in range(len(unsure)):
            along, noise = _along(matches, n, motion), _noise_along(matches, n, motion)[0]
            unsure[n] = along * _unsure(scale * along * along, noise)
        for i in range(6):
            dual = directions.duals[k, i]
            for n in range(len(unsure)):
                matches[JACOBIAN + i, n] -= unsure[n] * dual


@summing_kernel
def _shown(matches: Array, weights: Array, motion: Motion, parts: Array) -> float:
    """What each match shows of a motion goes into `parts`. Gives their sum."""
    total = 1e-4
    for n in range(len(parts)):
        parts[n] = shown = weights[n] * _along(matches, n, motion) ** 2
        total += shown
    return total


@kernel
def _leverages(matches: Array, motions: Array) -> Array:
    """Each match's share of what all show of a direction, summed over the directions."""
    size = matches.shape[1]
    leverages, weights, parts = np.empty(size), np.empty(size), np.empty(size)
    for n in range(size):
        leverages[n], weights[n] = 0.0, 1.0 / math.sqrt(matches[VARIANCE, n])
    for k in range(6):
        share = 1.0 / _shown(matches, weights, motion_of(motions, k), parts)
        for n in range(size):
            leverages[n] += parts[n] * share
    return leverages


@summing_kernel
def _chances(leverages: Array, count: int) -> Array:
    """In place. What a match has beyond certainty goes to the others."""
    scale = count / 6.0
    for _ in range(3):
        expected = 1e-9
        for n in range(len(leverages)):
            expected += scale * leverages[n] if scale * leverages[n] < 1.0 else 1.0
        scale *= count / expected
    for n in range(len(leverages)):
        leverages[n] = scale * leverages[n] if scale * leverages[n] < 1.0 else 1.0
    return leverages


@kernel
def _choose(matches: Array, motions: Array, count: int) -> Array:
    """Every direction gets the same number of points, unless it has fewer that show it."""
    chances = _chances(_leverages(matches, motions), count)
    chosen, taken, due = np.empty(len(chances) + 1, np.int64), 0, 0.5
    for n in range(len(chances)):
        due += chances[n]
        chosen[unsigned(taken)] = matches[POINT, n]
        taken = min(int(due), n + 1) if due > 0.0 else 0
    points = min(taken, 1)
    for k in range(1, taken):  # Both matches of a line may have been drawn.
        chosen[points] = chosen[k]
        points += chosen[k] != chosen[points - 1]
    return chosen[:points]


def _degenerate_translations(root: Array, reach: float) -> Array:
    """As rows. Noise adds a little turn to each, through which the gyro would seem to show it."""
    if not len(root):
        return np.eye(3)
    unseen = np.linalg.svd(root / np.repeat([1.0, reach], 3))[2][len(root) :]
    shares, axes = np.linalg.eigh(unseen[:, :3].T @ unseen[:, :3])
    return axes.T[shares > 1.0 - _TURNING**2]


class DegenerateTranslations:
    """Each fit finds a tunnel's axis with a little noise. To the filter, an axis that wavers is a winding
    tunnel, whose bends betray the speed. So the first estimate stands until the scene clearly differs."""

    def __init__(self) -> None:
        self._projector = _ALL_SEEN

    def projector(self, root: Array, reach: float, wide: bool) -> Array:
        """Takes them out of a pose error. `root` is a fit's. `wide`: the speed along them is unknown."""
        if len(root) == 6:
            self._projector = _ALL_SEEN
            return _ALL_SEEN
        degenerate, projector = _degenerate_translations(root, reach), np.eye(6)
        projector[:3, :3] -= degenerate.T @ degenerate
        if np.abs(projector - self._projector).max() > (_WIDE_TOLERANCE if wide else _TOLERANCE):
            self._projector = projector
        return self._projector
