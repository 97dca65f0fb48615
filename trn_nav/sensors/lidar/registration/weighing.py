"""A fit's covariance, and whether it may join the map, by the filter's own gate and recovery policy."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter.anchor import fit_noise
from trn_nav.filter.recovery import Blame, Dispute, Patience
from trn_nav.filter.update import OUTSIDE_GATE, gate
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.eigen import cholesky
from trn_nav.geometry.matrices import dense, identity, inverse, product, projected
from trn_nav.parameters import Parameters
from trn_nav.records import Prediction
from trn_nav.sensors.lidar.registration.degeneracy import DegenerateTranslations
from trn_nav.sensors.lidar.registration.downsampling import Sweep
from trn_nav.sensors.lidar.registration.icp import Fit
from trn_nav.sensors.lidar.registration.local_map import is_wide
from trn_nav.sensors.lidar.scan_pose import ADVICE, SOURCE
from trn_nav.tally import Tally

YOUNG = 8  # a map of fewer scans takes every scan
_PATIENCE = Patience(misses=3, alike=False)
_LOST_OVERLAP, _LONG_LOST = 0.15, 8  # scans in a row that fit too little even to fail the gate
_FIRST, _LEAST, _MOST = 0.04, 1e-4, 0.5  # cells, as sigmas of the jitter
_RATE = 0.15  # of learning, for each scan
_UNIT = np.eye(6)
_MOST_SURPRISE = 6.0  # one wild scan counts for little


class Gating(Enum):
    AGREED = auto()
    REJECTED = auto()
    OVERRULES = auto()  # outside the gate, and believed. Joining the map tells the filter so.


class Weighed(NamedTuple):
    fit: Fit | None
    root: Array  # (seen, 6) whose square is the information that the filter is given
    seen: Array  # (6, 6) takes the degenerate translations out of a pose error
    jitter: Array  # (6,) the variances by which the fit's covariance was inflated
    pose: Pose  # at which the filter will arrive
    gating: Gating

    def gained(self, share: Array, drift: Array) -> tuple[Array, Array]:
        """A scan's share of the map and the covariance it adds, with the jitter and what is not seen."""
        share = _UNIT - (_UNIT - share).dot(self.seen)
        return share, drift + _UNIT * (self.jitter * np.minimum(np.maximum(share.diagonal(), 0.0), 1.0))


class Weigher:
    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._tally, self._gate = tally, config.filter.gate
        self._has_imu = not config.motion_model
        self._jitter, self._degenerate = Jitter(), DegenerateTranslations()
        self.misses = 0  # scans in a row that fitted nothing
        self._dispute, self._lost = Dispute(0), 0

    def restart(self) -> None:
        self.misses, self._dispute = 0, Dispute(0)

    def weigh(
        self, sweep: Sweep, fit: Fit | None, prediction: Prediction, scans: int, by_doppler: bool
    ) -> Weighed:
        """`scans` are in the map. `by_doppler`: that bears the prediction out, whatever is left to fit."""
        excused = by_doppler or not scans
        self.misses = 0 if fit or excused else self.misses + 1
        self._lost = self._lost + 1 if not excused and (fit is None or fit.overlap < _LOST_OVERLAP) else 0
        if self._lost == _LONG_LOST and self._has_imu:
            self._tally.warn(f"{SOURCE} {OUTSIDE_GATE}", ADVICE[OUTSIDE_GATE])
        jitter = self._jitter.variances(sweep)
        if fit:
            seen = self._degenerate.projector(fit.root, sweep.reach, is_wide(prediction.covariance, sweep))
            young = 1.0 + YOUNG / scans**2  # The shapes of a few scans are poor ones.
            root = _inflated_root(dense(fit.root), seen, young, jitter)
        else:
            seen, root = _UNIT, np.zeros((0, 6))
        if len(root) < 6 and scans:
            self._tally.note(SOURCE, "partly blind" if len(root) else "blind")
        return Weighed(fit, root, seen, jitter, *self._combine(fit, root, seen, prediction))

    def _combine(
        self, fit: Fit | None, root: Array, seen: Array, prediction: Prediction
    ) -> tuple[Pose, Gating]:
        if fit is None or not len(root):
            return prediction.pose, Gating.AGREED
        cross, innovation = root.dot(prediction.covariance), root.dot(fit.measured.minus(prediction.pose))
        predicted = cross.dot(root.T)
        weight, _, fault = gate(innovation, predicted + fit_noise(root, prediction.covariance), self._gate)
        self._jitter.learn(root, weight, innovation)
        if fit.reacquired:
            self._tally.note(SOURCE, "reacquired")
        before, self._dispute = self._dispute, Dispute(prediction.stamp)
        if not fault:
            # What leaks from a degenerate direction unsettles the filter, but the scan joins as it fits.
            if len(root) < 6:
                weight = np.linalg.inv(predicted + np.eye(len(root)))
            step = innovation.dot(weight).dot(cross)
            return prediction.pose.plus(seen.dot(step)), Gating.AGREED
        dispute = before.rejected(innovation)
        # A scan knows better than a motion model, and one that was searched for knows better than the IMU.
        if self._has_imu and not fit.reacquired and dispute.blame(_PATIENCE) is Blame.OUTLIER:
            self._dispute = dispute
            return prediction.pose, Gating.REJECTED
        return fit.pose, Gating.OVERRULES


class Jitter:
    """Covariance inflation for the error that moves a whole scan at once, measured from the innovations.

    Skew that is left, a lidar's calibration and a trembling mount do not average out over the points. So they
    are added to a fit's covariance. A factor on it would let the error of the best-known direction, which is
    nearly all of this kind, take the little that is known of the worst.

    There is one variance for shifts and one for turns, both as they move a point at the median range.
    """

    def __init__(self) -> None:
        self._variances = np.full(2, _FIRST**2)

    def variances(self, sweep: Sweep) -> Array:
        """Of a pose's six errors."""
        shifts, turns = self._variances.tolist()
        return np.array([shifts * sweep.cell**2] * 3 + [turns * (sweep.cell / sweep.reach) ** 2] * 3)

    def learn(self, root: Array, weight: Array, innovation: Array) -> None:
        """Climb the likelihood of an innovation: `root` times a pose error, of information `weight`."""
        _learn(self._variances, root, weight, innovation)


@kernel
def _learn(variances: Array, root: Array, weight: Array, innovation: Array) -> None:
    weighted = product(weight, root)
    for kind in range(2):
        seen = expected = 0.0
        for i in range(3 * kind, 3 * kind + 3):
            pull = 0.0
            for k in range(len(root)):
                pull, expected = pull + innovation[k] * weighted[k, i], expected + root[k, i] * weighted[k, i]
            seen += pull * pull
        surprise = min(seen / (expected + 1e-300), _MOST_SURPRISE)
        variances[kind] = min(max(variances[kind] * (1.0 + _RATE * (surprise - 1.0)), _LEAST**2), _MOST**2)


@kernel
def _inflated_root(root: Array, seen: Array, factor: float, variances: Array) -> Array:
    """The root of what is `seen` of an information, once its covariance has been multiplied by a factor and
    errors of these variances have been added."""
    root, added = product(root, seen), identity(6)
    for i in range(6):
        added[i, i] = variances[i]
    spread = projected(root, added)
    for k in range(len(root)):
        spread[k, k] += factor
    return product(inverse(cholesky(spread)), root)
