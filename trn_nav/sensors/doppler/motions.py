"""The rigid motions in a cloud: the still world's, and those of traffic and of the vehicle's own body.

Each is the sensor's velocity against one group of returns. They are found on a fixed sample, one after
another, each among the returns that those before it left.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.records import SECOND, Scan
from trn_nav.sensors.doppler.consensus import Consensus, Noise, find_consensus, joined, quantum
from trn_nav.sensors.doppler.equations import COLUMNS, MOTION, RESIDUAL, VELOCITY, write_equations
from trn_nav.sensors.doppler.velocity_track import Predicted
from trn_nav.tally import TOO_FEW_POINTS

_MOST_MOTIONS = 5
_FEWEST, _LEAST_SHARE = 8, 0.025  # of the sample, for any motion but the first
_MOST_NOISE_RATIO = 3.0  # of a later motion's noise to the first's, which is the sensor's own
_QUIET = 0.05  # m/s. Noise up to this is any sensor's, even where a driver gives the body's returns none.
_POINTING = 0.002  # rad, by which a ray may be off. At orbital speed that outweighs the noise.
_LEAST_WINDOW = 1.0  # m/s, about the predicted range rates
_FAR_SHARE, _FEWEST_FAR, _FAR_GATE = 0.1, 24, 16.0  # the last in chi-square, of three components
NOT_RIGID = "fits no rigid motion"
FEWEST = 6  # returns
# Places in a cloud, in steps of the golden ratio so that no scan pattern's period can alias with them.
_PLACES = np.sort(np.arange(1, 321) * (math.sqrt(5.0) - 1.0) / 2.0 % 1.0)


class NoVelocity(Exception):
    """The message is the reason, from a fixed set."""


@dataclass(frozen=True, slots=True, eq=False)
class Sample:
    stamp: int  # the mean time of the returns
    middle: float  # the same, in seconds after the cloud's stamp
    picks: Array  # their indices in the cloud
    points: Array  # (n, 3)
    equations: Array  # (COLUMNS, n), about zero motion
    noise: Noise  # as earlier clouds show it, with the step that this one shows


def sample_cloud(scan: Scan, rates: Array, skip: Array, noise: Noise) -> Sample:
    """Of the returns that are not to be skipped."""
    picks = _picks(skip)
    if len(picks) < FEWEST:
        raise NoVelocity(TOO_FEW_POINTS)
    points, offsets, rates = scan.points[picks], scan.offsets[picks], rates[picks]
    if scan.intensity is not None and rates.any() and (abs(rates) == scan.intensity[picks]).all():
        raise NoVelocity(NOT_RIGID)
    middle, equations = float(offsets.mean(dtype=float)), np.empty((COLUMNS, len(picks)))
    write_equations(points, offsets, rates, middle, np.zeros(6), equations)
    steps = [step for step in (noise.step, quantum(equations[RESIDUAL])) if step]
    noise = replace(noise, step=min(steps, default=0.0))
    return Sample(scan.stamp + round(middle * SECOND), middle, picks, points.astype(float), equations, noise)


def _picks(skip: Array) -> Array:
    picks = (_PLACES * len(skip)).astype(np.intp)
    if len(skip) > 4 * len(_PLACES) and 2 * np.count_nonzero(skip[picks]) < len(picks):
        return picks[~skip[picks]]
    usable = np.flatnonzero(~skip)
    return usable if len(usable) <= 2 * len(_PLACES) else usable[(_PLACES * len(usable)).astype(np.intp)]


@dataclass(frozen=True, slots=True, eq=False)
class Motions:
    found: list[Consensus]  # with members over the whole sample. No return is a member of two.
    unexplained: Array  # whether each return of the sample fits none


def too_noisy(variance: float, speed: float) -> bool:
    """Whether residuals are too large for a rigid motion at this speed."""
    return variance > max(min(0.25 + 0.05 * speed, 1.0), _POINTING * speed) ** 2


def find_motions(sample: Sample, guess: Array, predicted: Predicted | None) -> Motions:
    """`guess` is a velocity to try. With a prediction, the returns near it are searched by themselves too."""
    guesses = np.array([guess, np.zeros(3), *([predicted.velocity] if predicted else [])])
    found: list[Consensus] = []
    left = np.ones(len(sample.picks), bool)

    def search(among: Array, widest_gate: float = math.inf) -> bool:
        fewest = max(_FEWEST, _LEAST_SHARE * len(left)) if found else 0
        if among.sum() < max(fewest, 6):
            return False
        motion = _consensus_among(sample, among, guesses)
        if motion.members.sum() < fewest or motion.gate > widest_gate or not _is_rigid(motion, found):
            return False
        left[motion.members] = False
        if not any(_is_same(sample, motion, other) for other in found):
            _add(sample, _unmixed(sample, motion, guesses), found)
        return True

    for _ in range(_MOST_MOTIONS):
        if not search(left.copy()):
            break
    if predicted and not any(predicted.admits(each.motion[VELOCITY], each.covariance) for each in found):
        misses = np.abs(sample.equations[RESIDUAL] - predicted.velocity @ sample.equations[VELOCITY])
        window = max(4.0 * predicted.sigma, _LEAST_WINDOW)
        # Clutter fills any window, and a fit to it would only echo the prediction.
        search(left & (misses < window), widest_gate=0.4 * window)
    if not found:
        raise NoVelocity(NOT_RIGID)
    return Motions(found, left)


def _add(sample: Sample, motion: Consensus, found: list[Consensus]) -> None:
    for index, earlier in enumerate(found):
        if not (earlier.nearest or motion.nearest) and (both := joined(sample.equations, earlier, motion)):
            found[index] = both
            return
    found.append(motion)


def _consensus_among(sample: Sample, among: Array, guesses: Array) -> Consensus:
    consensus = find_consensus(sample.equations[:, among], guesses, sample.noise)
    members, leverage = np.zeros(len(among), bool), np.zeros(len(among))
    members[among], leverage[among] = consensus.members, consensus.leverage
    return replace(consensus, members=members, leverage=leverage)


def _unmixed(sample: Sample, motion: Consensus, guesses: Array) -> Consensus:
    """The motion of its most distant returns, if they disagree with the rest by more than their noise.

    Near rest, the vehicle's body and the traffic about it pass the still world's gate, and they are near.
    """
    size = int(motion.members.sum())
    count = max(round(_FAR_SHARE * size), _FEWEST_FAR)
    if size < 2 * count:
        return motion
    ranges = np.linalg.norm(sample.points, axis=1) * motion.members
    nearest = float(np.sort(ranges)[-count])
    equations = sample.equations[:, ranges >= nearest]
    rows, residuals = equations[VELOCITY], equations[RESIDUAL] - motion.motion @ equations[MOTION]
    shift = np.linalg.solve(rows @ rows.T + np.eye(3), rows @ residuals)
    variance = sample.noise.variance(float(np.sum((residuals - shift @ rows) ** 2)), len(residuals) - 3)
    if shift @ rows @ residuals < _FAR_GATE * variance:
        return motion
    far, bias = _consensus_among(sample, ranges >= nearest, guesses), 0.5 * math.hypot(*shift)
    return replace(far, covariance=far.covariance + bias**2 * np.eye(3), nearest=nearest, bias=bias)


def _is_rigid(motion: Consensus, earlier: list[Consensus]) -> bool:
    if too_noisy(motion.variance, math.hypot(*motion.motion[VELOCITY])):
        return False
    return not earlier or motion.variance < _MOST_NOISE_RATIO**2 * max(earlier[0].variance, _QUIET**2)


def _is_same(sample: Sample, motion: Consensus, earlier: Consensus) -> bool:
    """Whether these returns are only the tails of an earlier motion's noise."""
    apart = (motion.motion - earlier.motion) @ sample.equations[MOTION][:, motion.members]
    return bool(np.mean(apart**2) < max(earlier.gate**2, motion.variance))
