"""One cloud's velocity and its information, or the reason why it has none."""

import math
from dataclasses import dataclass, replace

import numpy as np

from trn_nav.filter.state import symmetric
from trn_nav.filter.update import loosened
from trn_nav.frontends.doppler.consensus import Noise, find_consensus, quantum
from trn_nav.frontends.doppler.equations import (
    CHANGE,
    COLUMNS,
    MOTION,
    ONE,
    RESIDUAL,
    VELOCITY,
    loose_prior,
    sum_equations,
    write_equations,
)
from trn_nav.geometry.rotations import Array
from trn_nav.measurements.velocity_trust import STANDSTILL
from trn_nav.reasons import TOO_FEW_POINTS
from trn_nav.records import SECOND, Scan

NOT_RIGID = "fits no rigid motion"

_FEWEST = 6
# Places in a cloud, in steps of the golden ratio so that no scan pattern's period can alias with them.
_SAMPLE = np.sort(np.arange(1, 321) * (math.sqrt(5.0) - 1.0) / 2.0 % 1.0)
_MOST_LEVERAGE = 0.9  # above this no other return checks a return
_LEAST_SPREAD = 0.02  # rad. Directions that spread less than this about a plane may be its noise alone.
_MOST_PARTS, _FEWEST_PARTS, _SMALLEST_PART = 32, 12, 16
_UNSEEN_STEP = 0.25  # m/s, taken for a sensor that has given nothing but zeros


class NoVelocity(Exception):
    """The message is the reason, from a fixed set."""


@dataclass(frozen=True, slots=True, eq=False)
class CloudFit:
    stamp: int
    motion: Array  # (6,) at the stamp
    information: Array  # (3, 3) of the velocity, whatever its change
    motion_information: Array  # (6, 6) from the returns' own noise alone
    seen: Array  # (3, 1 to 3) the axes along which the velocity is seen
    noise: Noise  # of this cloud's returns
    returns: int
    inliers: int


def fit_cloud(scan: Scan, rates: Array, skip: Array, guess: Array, noise: Noise, floor: float) -> CloudFit:
    """Fit the returns that are not to be skipped. `floor` is the sigma, in m/s, that none can average out."""
    picks = _sample(skip)
    if len(picks) < _FEWEST:
        raise NoVelocity(TOO_FEW_POINTS)
    middle, equations = float(scan.offsets[picks].mean(dtype=float)), np.empty((COLUMNS, len(picks)))
    write_equations(scan.points[picks], scan.offsets[picks], rates[picks], middle, np.zeros(6), equations)
    if (
        scan.intensity is not None
        and rates[picks].any()
        and (abs(rates[picks]) == scan.intensity[picks]).all()
    ):
        raise NoVelocity(NOT_RIGID)
    steps = [step for step in (noise.step, quantum(equations[RESIDUAL])) if step]
    noise = replace(noise, step=min(steps, default=0.0))
    start = find_consensus(equations, guess, noise)

    returns = len(skip) - int(np.count_nonzero(skip))
    if returns == len(picks):
        skip = skip.copy()
        skip[picks[start.leverage > _MOST_LEVERAGE]] = True
    count = min(max(returns // _SMALLEST_PART, 1), _MOST_PARTS)
    parts = sum_equations(scan.points, scan.offsets, rates, skip, middle, start.motion, start.gate, count)
    sums = parts.sum(axis=0)
    inliers = round(sums[ONE, ONE])
    if inliers < max(_FEWEST, 0.4 * returns):
        raise NoVelocity(TOO_FEW_POINTS if 2 * inliers > returns else NOT_RIGID)

    products = sums[MOTION, MOTION]
    prior = loose_prior(
        start.motion[VELOCITY], noise.variance(sums[RESIDUAL, RESIDUAL], inliers - 3), inliers
    )
    inverse = np.linalg.inv(products + prior)
    shift = inverse @ (sums[MOTION, RESIDUAL] - prior[:, CHANGE] @ start.motion[CHANGE])
    motion, to_residual = start.motion + shift, np.concatenate((-shift, [0.0, 1.0]))
    squares = max(float(to_residual @ sums @ to_residual), 0.0)
    freedom = max(inliers - float(np.sum(inverse * products)), 1.0)
    variance = noise.variance(squares, freedom)

    spreads, axes = np.linalg.eigh(sums[VELOCITY, VELOCITY] / inliers)
    seen = axes[:, spreads > _LEAST_SPREAD**2]
    motion[VELOCITY] = seen @ (motion[VELOCITY] @ seen)
    speed = math.hypot(*motion[VELOCITY])
    if variance > min(0.25 + 0.05 * speed, 1.0) ** 2 or _is_offset(
        sums, inverse, motion, to_residual, variance
    ):
        raise NoVelocity(NOT_RIGID)

    pooled = max(freedom + noise.freedom, 3.0)
    variance *= pooled / (pooled - 2.0) * _clumping(parts, to_residual, variance)
    rounding = _shared_rounding(speed, noise.step)
    covariance = variance * inverse[VELOCITY, VELOCITY] + (floor**2 + rounding) * np.eye(3)
    across = np.kron(np.eye(2), seen @ seen.T)
    return CloudFit(
        stamp=scan.stamp + round(middle * SECOND),
        motion=motion,
        information=seen @ symmetric(np.linalg.inv(seen.T @ covariance @ seen)) @ seen.T,
        motion_information=loosened(across @ products @ across / variance, np.diag([rounding] * 3 + [0] * 3)),
        seen=seen,
        noise=Noise(squares, freedom, noise.step),
        returns=returns,
        inliers=inliers,
    )


def _sample(skip: Array) -> Array:
    picks = (_SAMPLE * len(skip)).astype(np.intp)
    if len(skip) > 4 * len(_SAMPLE) and 2 * np.count_nonzero(skip[picks]) < len(picks):
        return picks[~skip[picks]]
    usable = np.flatnonzero(~skip)
    return usable if len(usable) <= 2 * len(_SAMPLE) else usable[(_SAMPLE * len(usable)).astype(np.intp)]


def _is_offset(sums: Array, inverse: Array, motion: Array, to_residual: Array, variance: float) -> bool:
    """Whether the field is mostly an offset that is the same in every direction, as a brightness is."""
    column = sums[MOTION, ONE]
    weight = sums[ONE, ONE] - column @ inverse @ column
    if weight < 1e-6 * sums[ONE, ONE]:  # on a cone of directions an offset is a velocity along its axis
        return False
    offset = abs(sums[ONE] @ to_residual) / weight
    field = math.sqrt(max(motion @ sums[MOTION, MOTION] @ motion, 0.0) / sums[ONE, ONE])
    return bool(offset > max(0.5 * field, 0.1, 5.0 * math.sqrt(variance / weight)))


def _clumping(parts: Array, to_residual: Array, variance: float) -> float:
    """How much more the mean residuals of the cloud's parts scatter than independent noise explains."""
    parts = parts[parts[:, ONE, ONE] > 0]
    if len(parts) < _FEWEST_PARTS:
        return 1.0
    scatter = np.mean((parts[:, ONE] @ to_residual) ** 2 / parts[:, ONE, ONE]) / variance
    return max(float(scatter) - math.sqrt(2.0 / len(parts)), 1.0)


def _shared_rounding(speed: float, step: float) -> float:
    """A variance: below a step or so of speed, a quantised sensor rounds all of its returns the same way."""
    if not step:
        return _UNSEEN_STEP**2 / 12.0 * (speed < STANDSTILL)
    return step**2 / 12.0 / (1.0 + (speed / step) ** 4)
