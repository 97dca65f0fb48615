"""What an odometry's errors are: which axes it measures, the white noise on each pose, and its drift.

A stated covariance may be the white noise, a guess, or all the drift since the start, and nothing says which.
So its size only gives a first guess of the white noise, which is then learnt, and its growth counts as drift.
Innovations that are too large mean more white noise; those that repeat their sign mean more drift.
All variances are along the axes of the odometry's own frame, translation first.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from trn_nav.geometry import Array, Pose
from trn_nav.parameters import Section, parameter
from trn_nav.records import Update

HUGE = 999.0  # m^2 or rad^2. From here on a variance is a driver's mark for an axis that is not measured.
_GRADUAL = 1.5  # A variance that has crept up there, by less than this factor a message, is no such mark.
_PARTS = np.repeat([0, 1], 3)
_FIRST_GUESS = np.array([0.05, 0.02]) ** 2, np.array([0.5, 0.1]) ** 2  # its least and most
_FLOOR = np.array([0.002, 0.001]) ** 2
_LEARNING, _CLIP = 0.04, 3.0  # per message, and the most sigmas that one counts for
_USUAL_ECHO, _MOST_INFLATION = 0.1, 100.0  # of the product of successive normalised innovations; of drift
_CREEP = 0.01  # m/s: drift goes on at rest as if at this speed


def is_planar(pose: Pose, before: Pose) -> bool:
    """Exactly level, and exactly as high as before: no sensor that measures these gives that."""
    return bool(pose.p[2] == before.p[2] and pose.R[2, 0] == 0.0 and pose.R[2, 1] == 0.0)


def marked_axes(stated: Array, before: Array, marked: Array) -> Array:
    """Which axes these variances mark as not measured, given the last message's variances and marks."""
    gradual = (stated / _GRADUAL < before) & (~marked | (stated > before))
    return (stated >= HUGE) & ~gradual


@dataclass(frozen=True, slots=True, eq=False)
class OdometryNoise:
    """As it stands after a message."""

    white: Array  # (2,) the variance of translation and of rotation
    stated: Array  # (6,) zero where unknown
    marked: Array  # (6,) bool: stated as not measured
    inflation: Array = field(default_factory=lambda: np.ones(2))  # of the drift's variance, likewise
    surprise: Array = field(default_factory=lambda: np.zeros(6))  # the last innovations, over their sigmas

    @staticmethod
    def first(stated: Array, settings: OdometryParameters) -> OdometryNoise:
        marked = stated >= HUGE
        white = np.where(marked, 0.0, stated).reshape(2, 3).max(axis=1).clip(*_FIRST_GUESS)
        return OdometryNoise(_unless_given(white, settings), stated, marked)

    @property
    def per_axis(self) -> Array:
        return self.white[_PARTS]

    def told(self, stated: Array) -> tuple[OdometryNoise, Array]:
        """After the next message's variances, and the drift that they admit."""
        marked = marked_axes(stated, self.stated, self.marked)
        growth = np.where(marked | (self.stated == 0.0), 0.0, stated - self.stated).clip(0.0, HUGE)
        return replace(self, stated=stated, marked=marked), growth

    def learnt(self, result: Update, seen: Array, settings: OdometryParameters) -> OdometryNoise:
        """One small step towards innovations that are white and as large as they should be."""
        surprise = np.zeros(6)
        surprise[seen] = np.nan_to_num(result.innovation / np.sqrt(result.variance)).clip(-_CLIP, _CLIP)
        errors = seen * np.array([surprise**2 - 1.0, surprise * self.surprise - _USUAL_ECHO])
        size, echo = np.exp(_LEARNING * errors.reshape(2, 2, 3).mean(axis=2))
        white = _unless_given((self.white * size).clip(_FLOOR, 4.0 * _FIRST_GUESS[1]), settings)
        inflation = (self.inflation * echo).clip(1.0, _MOST_INFLATION)
        known = np.array([settings.position_sigma, settings.orientation_sigma], dtype=bool)
        return replace(self, white=white, inflation=np.where(known, 1.0, inflation), surprise=surprise)

    def drift(self, step: Array, seconds: float, settings: OdometryParameters) -> Array:
        """The variances gained over a step, given as a difference of poses."""
        way, turn = np.linalg.norm(step.reshape(2, 3), axis=1) + np.array([_CREEP * seconds, 0.0])
        angle = settings.orientation_drift**2 * way + settings.turn_drift**2 * turn
        return (self.inflation * (settings.position_drift**2 * way, angle))[_PARTS]


def _unless_given(white: Array, settings: OdometryParameters) -> Array:
    given = settings.position_sigma, settings.orientation_sigma
    return np.array([sigma**2 if sigma else own for sigma, own in zip(given, white, strict=True)])


class OdometryParameters(Section):
    relative_to: Literal["origin", "keyframe", "previous"] | None = parameter(
        None,
        "What each pose is relative to: a fixed `origin`, the odometry's own `keyframe`, or the `previous` "
        "frame. Unset: an origin, unless the poses keep returning to the identity.",
    )
    position_sigma: float | None = parameter(
        None,
        "The white noise on each position, in m. Unset: it is learnt, as is any extra drift.",
        gt=0,
        le=100,
    )
    orientation_sigma: float | None = parameter(
        None,
        "The white noise on each attitude, in rad. Unset: it is learnt, as is any extra drift.",
        gt=0,
        le=1,
    )
    position_drift: float = parameter(0.02, "The drift of position with distance, in m/sqrt(m).", ge=0, le=10)
    orientation_drift: float = parameter(
        0.003, "The drift of attitude with distance, in rad/sqrt(m).", ge=0, le=1
    )
    turn_drift: float = parameter(0.02, "The drift of attitude with turning, in rad/sqrt(rad).", ge=0, le=1)
    scale_sigma: float = parameter(0.02, "The sigma of the odometry's scale, as a fraction.", ge=0, le=0.2)
    track_sigma: float = parameter(
        0.5,
        "The sigma of planar odometry's turns, as a fraction: a wrong track width, or skid steering.",
        ge=0,
        le=2,
    )
    curvature_sigma: float = parameter(
        0.01,
        "The sigma of the turn that planar odometry reports on a straight, from unequal wheels, in rad/m.",
        ge=0,
        le=1,
    )
    wheeled: bool = parameter(
        False, "Whether planar odometry is non-holonomic: the vehicle never moves along its own z."
    )
    keyframe_distance: float = parameter(
        0.2, "The travel after which a new keyframe begins, in m.", gt=0, le=1000
    )
    keyframe_angle: float = parameter(
        20.0, "The turn after which a new keyframe begins, in deg.", gt=0, le=90
    )
