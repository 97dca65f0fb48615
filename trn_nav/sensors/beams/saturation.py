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


def within_speed(
    beams: Beams, mount: Pose, config: Parameters, estimate: Estimate
) -> tuple[Estimate, Beams, list[Notice]]:
    """A checked record, with the range rates that have saturated marked invalid, and a warning if most have."""
    sigma, chance = config.beams.rate_sigma, config.filter.gate
    rates, valid, nowhere = beams.range_rates, beams.rate_valid, np.full(len(beams.ranges), np.nan)
    memory = estimate.notes.get(_NOTE) or _Memory(nowhere)
    clearance = memory.clearance.after(beams, config.beams.range_sigma, chance)
    approach, fit = clearance.approach(beams.stamp), _fitted(beams, config)

    velocity, by_state, gyro_noise = sensor_velocity(estimate, mount)
    covariance = by_state @ estimate.covariance @ by_state.T + gyro_noise
    predicted = -beams.directions @ velocity
    variance = (beams.directions @ covariance * beams.directions).sum(axis=1)
    missed = valid & (
        (rates - predicted) ** 2 > gate_limit(1, chance) * (variance + _noise(config, velocity))
    )
    shortfall = (predicted - rates) * np.sign(predicted)
    behind = valid & (np.abs(predicted) > _FAST) & (shortfall > 0.0)
    stuck = memory.stuck if len(memory.stuck) == len(rates) else nowhere
    unmoved = valid & (np.abs(rates - stuck) < _STILL * sigma)

    saturated = np.zeros_like(valid)
    inertial = not config.motion_model and (memory.agreed >= _PROVEN or config.initial.velocity is not None)
    live = bool(
        rates[valid].all() and (beams.range_valid >= valid).all()
    )  # A zero is a beam that has dropped out.
    if live and approach and fit and _side_together(approach, fit, velocity, covariance, chance):
        behind, memory = (
            np.zeros_like(valid),
            memory._replace(edges=(0.0, 0.0)),
        )  # It is the filter that errs.
        unmoved = behind
    elif inertial:
        saturated = behind & (unmoved | (missed & (shortfall > _GROSS * np.abs(predicted))))
    if approach and fit and (not inertial or missed.any()) and _outrun(approach, fit, chance):
        saturated = valid if not inertial else saturated | missed
    edges, shown = memory.edges, 2 * saturated.sum() > valid.sum()
    if shown:
        edges = max(edges[0], -rates[saturated].min()), max(edges[1], rates[saturated].max())
    edge = np.where(rates < 0.0, *edges)
    at_edge = (
        (edge > _FAST) & (np.abs(rates) > (1.0 - _EDGE) * edge) & (np.abs(rates) < edge + _STILL * sigma)
    )
    saturated = saturated | (valid & at_edge & ((variance > sigma**2) | (np.abs(predicted) > edge)))

    agreed = memory.agreed
    if config.motion_model and (2 * missed.sum() > valid.sum() or variance.max() > (_WIDE * sigma) ** 2):
        agreed = 0
    elif agreed < _PROVEN and valid.any():
        agreed = 0 if (missed | saturated).any() else agreed + 1
    # With no IMU, any three readings would pass for a velocity, and then vouch for more of their kind.
    if config.motion_model and agreed < _PROVEN and (saturated.any() or (fit and not fit.consistent)):
        saturated, agreed = valid, 0
    stuck = np.where(unmoved, stuck, np.where(behind & missed, rates, np.nan))
    estimate = estimate.noted(_NOTE, _Memory(stuck, clearance, edges, agreed))
    lost = (saturated == valid).all() or (not rates.any() and velocity @ velocity > _FAST**2)
    if config.motion_model and lost and valid.any():
        estimate = adapted(estimate, estimate, rejected=True)  # The speed may be doing anything meanwhile.
        clear = approach and abs(approach.speed) > max(_FAST, _STILL * approach.variance**0.5)
        if not (clear and beams.range_valid.all()):  # Nothing else could refuse an echo of the vehicle.
            beams = replace(beams, range_valid=np.zeros_like(valid))
    notices = [Notice(beams.stamp, "beams saturated", _WARNING)] if shown else []
    return estimate, replace(beams, rate_valid=valid & ~saturated), notices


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
    approach: Approach, fit: _RateFit, velocity: Array, covariance: Array, chance: float
) -> bool:
    """Whether the ranges and the range rates agree, against the predicted velocity."""
    agree = fit.consistent and not approach.contradicts(fit.velocity, fit.covariance, chance)
    return agree and approach.contradicts(velocity, covariance, chance)


def _outrun(approach: Approach, fit: _RateFit, chance: float) -> bool:
    """Whether the ground comes or goes faster than the range rates have it."""
    shortfall = (approach.speed - fit.velocity @ approach.down) * np.sign(approach.speed)
    fast = abs(approach.speed) > _FAST and shortfall > 0.0
    return fast and approach.contradicts(fit.velocity, fit.covariance, chance)
