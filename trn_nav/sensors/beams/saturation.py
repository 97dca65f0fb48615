"""Range rates from a head that is past its speed, and does not say so.

A real head then stays at the edge of its band, jumps to the other edge, or reads zero. Such readings agree
with each other for minutes, so the gate alone would in the end let them overrule the filter. All of them read
slower than the truth, or the wrong way. Two witnesses show that: the IMU's prediction, and the ranges.
What they show also gives the edges of the band, for when the head is only just past one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trn_nav.filter.motion_model import adapted
from trn_nav.filter.state import Estimate
from trn_nav.filter.update import gate_limit
from trn_nav.filter.world import sensor_velocity
from trn_nav.geometry import Array, Pose
from trn_nav.parameters import Parameters
from trn_nav.records import Beams, Notice
from trn_nav.sensors.beams.clearance import Approach, Clearance

_NOTE = "beam saturation"
_WARNING = (
    "The beams' range rates saturated or dropped out at speed, and are left out while they do. If the "
    "vehicle was not that fast, check initial.velocity."
)
_FAST = 20.0  # m/s. No head is taken to saturate below it.
_GROSS = 0.2  # of the predicted rate: no inertial solution is out by as much, at that speed
_EDGE = 0.15  # of an edge of the band: a saturated reading falls short of it by up to this
_STILL = 4.0  # sigmas of noise, within which a reading has not moved
_PROVEN = 5  # records that must agree with a velocity which the beams themselves gave
_WIDE = 10.0  # sigmas of noise: a prediction that is no better cannot say which beam is wrong


class _Memory(NamedTuple):
    stuck: Array  # for each beam, the reading at which it fell behind the prediction; NaN while it keeps up
    clearance: Clearance = Clearance()
    edges: tuple[float, float] = (0.0, 0.0)  # the fastest closing and receding that it read while saturated
    agreed: int = 0  # how many records in a row have with the prediction, up to _PROVEN


class _RateFit(NamedTuple):
    """What the range rates alone give."""

    velocity: Array
    covariance: Array
    consistent: bool


class _ExpectedRates(NamedTuple):
    velocity: Array  # of the head, in its own axes
    covariance: Array
    rates: Array
    variances: Array
    missed: Array  # which valid readings lie outside the gate
    behind: Array  # which read slower than a fast prediction, or the wrong way


def within_speed(
    beams: Beams, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, Beams, list[Notice]]:
    """A checked record, with the range rates that have saturated marked invalid. Warns if most have."""
    valid, nowhere = beams.rate_valid, np.full(len(beams.ranges), np.nan)
    memory = estimate.notes.get(_NOTE) or _Memory(nowhere)
    memory = memory._replace(
        stuck=memory.stuck if len(memory.stuck) == len(valid) else nowhere,
        clearance=memory.clearance.after(beams, config.beams.range_sigma, config.filter.gate),
    )
    approach, fit = memory.clearance.approach(beams.stamp), _fitted(beams, config)
    predicted = _predicted(beams, mount, config, estimate)
    if approach and fit and _side_together(beams, approach, fit, predicted, config.filter.gate):
        saturated, memory = np.zeros_like(valid), memory._replace(stuck=nowhere, edges=(0.0, 0.0))
    else:
        outrun = bool(approach and fit and _outrun(approach, fit, config.filter.gate))
        saturated, memory = _witnessed(beams, predicted, outrun, memory, config)
    shown = 2 * saturated.sum() > valid.sum()
    if shown:
        read, (closing, receding) = beams.range_rates[saturated], memory.edges
        memory = memory._replace(edges=(max(closing, -read.min()), max(receding, read.max())))
    saturated = saturated | _at_an_edge(beams, predicted, memory.edges, config.beams.rate_sigma)
    agreed = _agreed(memory.agreed, valid, saturated, predicted, config)

    if config.motion_model and valid.any():
        # With no IMU, any three readings would pass for a velocity, and then vouch for more of their kind.
        if agreed < _PROVEN and (saturated.any() or (fit and not fit.consistent)):
            saturated, agreed = valid, 0
        blank = not beams.range_rates.any() and np.linalg.norm(predicted.velocity) > _FAST
        if blank or (saturated == valid).all():
            estimate = adapted(estimate, estimate, rejected=True)  # The speed may do anything meanwhile.
            beams = _without_echoes(beams, approach)
    notices = [Notice(beams.stamp, "beams saturated", _WARNING)] if shown else []
    estimate = estimate.noted(_NOTE, memory._replace(agreed=agreed))
    return estimate, replace(beams, rate_valid=valid & ~saturated), notices


def _predicted(beams: Beams, mount: Pose, config: Parameters, estimate: Estimate) -> _ExpectedRates:
    velocity, by_state, gyro_noise = sensor_velocity(estimate, mount)
    D, covariance = beams.directions, by_state @ estimate.covariance @ by_state.T + gyro_noise
    rates, variances = -D @ velocity, (D @ covariance * D).sum(axis=1)
    miss, limit = rates - beams.range_rates, gate_limit(1, config.filter.gate)
    missed = beams.rate_valid & (miss**2 > limit * (variances + _noise(config, velocity)))
    behind = beams.rate_valid & (np.abs(rates) > _FAST) & (miss * rates > 0.0)
    return _ExpectedRates(velocity, covariance, rates, variances, missed, behind)


def _witnessed(
    beams: Beams, predicted: _ExpectedRates, outrun: bool, memory: _Memory, config: Parameters
) -> tuple[Array, _Memory]:
    """The readings that a witness shows up. Only an IMU with a sound start makes the prediction one."""
    if config.motion_model or (memory.agreed < _PROVEN and config.initial.velocity is None):
        return beams.rate_valid & outrun, memory
    rates, missed, behind = beams.range_rates, predicted.missed, predicted.behind
    unmoved = np.abs(rates - memory.stuck) < _STILL * config.beams.rate_sigma
    gross = missed & (np.abs(predicted.rates - rates) > _GROSS * np.abs(predicted.rates))
    stuck = np.where(unmoved, memory.stuck, np.where(behind & missed, rates, np.nan))
    return (behind & (unmoved | gross)) | (missed & outrun), memory._replace(stuck=stuck)


def _at_an_edge(beams: Beams, predicted: _ExpectedRates, edges: tuple[float, float], sigma: float) -> Array:
    """The readings at an edge of the band, unless a sharp prediction puts the truth inside it."""
    speeds, edge = np.abs(beams.range_rates), np.where(beams.range_rates < 0.0, *edges)
    near = (edge > _FAST) & (speeds > (1.0 - _EDGE) * edge) & (speeds < edge + _STILL * sigma)
    return beams.rate_valid & near & ((predicted.variances > sigma**2) | (np.abs(predicted.rates) > edge))


def _agreed(
    before: int, valid: Array, saturated: Array, predicted: _ExpectedRates, config: Parameters
) -> int:
    """An IMU keeps a velocity that has been proved. A motion model soon loses it."""
    wide = predicted.variances.max() > (_WIDE * config.beams.rate_sigma) ** 2
    if config.motion_model and (wide or 2 * predicted.missed.sum() > valid.sum()):
        return 0
    if before >= _PROVEN or not valid.any():
        return before
    return 0 if (predicted.missed | saturated).any() else before + 1


def _without_echoes(beams: Beams, approach: Approach | None) -> Beams:
    """With no IMU and no rates, only a fast approach tells the ground from an echo of the vehicle."""
    clear = approach and abs(approach.speed) > max(_FAST, _STILL * approach.variance**0.5)
    return (
        beams
        if clear and beams.range_valid.all()
        else replace(beams, range_valid=np.zeros_like(beams.range_valid))
    )


def _noise(config: Parameters, velocity: Array) -> float:
    """The variance of a range rate, with the errors that grow with speed."""
    beams = config.beams
    return float(
        beams.rate_sigma**2 + (beams.alignment_sigma**2 + beams.rate_scale_sigma**2) * velocity @ velocity
    )


def _fitted(beams: Beams, config: Parameters) -> _RateFit | None:
    D, rates = beams.directions[beams.rate_valid], beams.range_rates[beams.rate_valid]
    if np.linalg.eigvalsh(D.T @ D)[0] < 1e-4:
        return None
    inverse = np.linalg.inv(D.T @ D)
    velocity = -inverse @ (rates @ D)
    residual, noise = rates + D @ velocity, _noise(config, velocity)
    consistent = len(D) == 3 or residual @ residual <= noise * gate_limit(len(D) - 3, config.filter.gate)
    return _RateFit(velocity, noise * inverse, bool(consistent))


def _side_together(
    beams: Beams, approach: Approach, fit: _RateFit, predicted: _ExpectedRates, chance: float
) -> bool:
    """Whether the ranges and the range rates agree, against the prediction. A zero is a beam that is out."""
    live = beams.range_rates[beams.rate_valid].all() and beams.range_valid[beams.rate_valid].all()
    agree = live and fit.consistent and not approach.contradicts(fit.velocity, fit.covariance, chance)
    return bool(agree) and approach.contradicts(predicted.velocity, predicted.covariance, chance)


def _outrun(approach: Approach, fit: _RateFit, chance: float) -> bool:
    """Whether the ground comes or goes faster than the range rates have it."""
    shortfall = (approach.speed - fit.velocity @ approach.down) * np.sign(approach.speed)
    fast = abs(approach.speed) > _FAST and shortfall > 0.0
    return fast and approach.contradicts(fit.velocity, fit.covariance, chance)
