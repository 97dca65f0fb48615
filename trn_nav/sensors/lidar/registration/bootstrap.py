"""Find the velocity and the vertical from the first scans, when the start is not known.

Dead reckoning from a wrong start differs from the truth by dv t + dg t^2 / 2. A search over pairs of scans
finds dv roughly. Then the first scans are registered to each other, and those six numbers are fitted to where
they land.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from trn_nav.filter.anchor import fit_noise
from trn_nav.geometry import Array, Pose
from trn_nav.records import SECOND, Prediction, StartHint
from trn_nav.sensors.lidar.registration.degeneracy import DegenerateTranslations
from trn_nav.sensors.lidar.registration.deskew import DeskewedSweep, deskew
from trn_nav.sensors.lidar.registration.downsampling import Sweep
from trn_nav.sensors.lidar.registration.dynamic_points import LEAST_BASELINE, DepthView, static_points
from trn_nav.sensors.lidar.registration.icp import BASIN, FAINT, Fit, register
from trn_nav.sensors.lidar.registration.local_map import LocalMap, is_wide
from trn_nav.sensors.lidar.registration.search import Found

_TURN_SIGMA, _FREE_TURN = 0.01, 0.1  # rad: of the turn between two scans, by the gyro and with none
_PLACE_SIGMA = 0.02  # m: added to each fit, for the skew that is left
_KNOT = SECOND // 200
_MOVING, _UNKNOWN = 0.3, 5.0  # m/s: a speed that is not rest, and a sigma that says nothing
# how much fainter a direction may be on trial, and the clearness that it must reach
_TRIAL, _SHARP = 0.3, 0.8

Place = Callable[[DeskewedSweep, Pose, Array], Fit | None]  # a scan, its seed and the seed's covariance


@dataclass(frozen=True, slots=True, eq=False)
class _Errors:
    values: Array  # (6,) dv and dg
    covariance: Array
    clearness: float = 0.0  # of the weakest direction, in the last fit


def find_start(
    local: LocalMap, sweeps: list[Sweep], reckoning: Prediction, has_gyro: bool
) -> tuple[StartHint, list[Sweep]]:
    """Also gives the sweeps again, less what has moved in them. They must be in time order.

    The map is used as scratch, and left empty but for what the search found.
    """
    head = reckoning.stamp + round(reckoning.offsets[0] * SECOND)
    sweeps = [sweep for sweep in sweeps if sweep.stamp >= head - _KNOT]  # The path does not reach the others.
    start = _Start(local, reckoning, _TURN_SIGMA if has_gyro else _FREE_TURN)
    found, errors = start.search(sweeps)
    if found and has_gyro and not len(found.undecided):
        sweeps = start.without_dynamic_points(sweeps, errors, 3.0 * found.sigma)
    if found and has_gyro and len(found.undecided) and (slow := start.try_slow(sweeps, errors, found)):
        found, errors = replace(found, undecided=np.zeros((0, 3))), slow
    else:
        # Scans 0, 1, 2, 4 and so on. With no gyro, the path is known only from one scan to the next.
        spaced = [sweep for n, sweep in enumerate(sweeps) if not n & (n - 1) or sweep is sweeps[-1]]
        errors = start.fit(spaced if has_gyro else spaced[:2], errors, found)
    # What the scans have not shown stays at zero, whatever has leaked into it.
    variances, axes = np.linalg.eigh(errors.covariance[:3, :3])
    unknown = axes[:, variances > _UNKNOWN**2]
    if found and len(sweeps) > 1:  # A pair of sparse scans knows less than they all do together.
        step = (
            3e-9
            * (sweeps[1].stamp - sweeps[0].stamp)
            * math.sqrt(variances[: 3 - unknown.shape[1]].max(initial=0.0))
        )
        found = replace(found, sigma=min(max(step, 0.3 * sweeps[0].cell), found.sigma))
    local.clear(found)
    velocity, gravity = errors.values.reshape(2, 3) @ (np.eye(3) - unknown @ unknown.T)
    return StartHint(reckoning.stamp, velocity, gravity), sweeps


def _confirms(found: Found, before: Found) -> bool:
    """Among bushes, one pair of scans alone can agree on a false velocity."""
    decided = not len(found.undecided) and not len(before.undecided)
    return decided and math.dist(found.shift, before.shift) < 2.0 * found.sigma


def _lever(seconds: float) -> Array:
    return np.kron([seconds, 0.5 * seconds**2], np.eye(3))


@dataclass(frozen=True, slots=True, eq=False)
class _Start:
    local: LocalMap
    reckoning: Prediction
    turn: float  # rad: the sigma of the turn between two scans

    def search(self, sweeps: list[Sweep]) -> tuple[Found | None, _Errors]:
        """Pair after pair, until the votes decide. There is no search where ICP alone can find the way."""
        local, errors = self.local, _Errors(np.zeros(6), self.reckoning.covariance)
        found, seconds, last = None, 0.0, 0.0
        local.clear()
        for cloud, pose, time in self._reckoned(sweeps, errors):
            if local.voxels.scans:
                seeds = self._covariance(_lever(time) - _lever(last), errors.covariance)
                if time <= last or not is_wide(seeds, cloud.sweep):
                    break
                before, turned = found, local.turned(cloud, pose, seeds)
                found = local.search(cloud, *turned, final=before is not None)
                if before and _confirms(found, before):
                    found = before
                    break
                seconds = time - last
                if before and not len(found.undecided):
                    break
            local.voxels.clear()
            local.insert(cloud, pose)
            last = time
        if found is None:
            return None, errors
        covariance, unsure = errors.covariance.copy(), found.undecided.T @ found.undecided
        covariance[:3, :3] = (found.sigma / seconds) ** 2 * np.eye(3) + unsure @ covariance[:3, :3] @ unsure
        values = np.concatenate((found.shift / seconds, np.zeros(3)))
        return replace(found, shift=np.zeros(3)), _Errors(values, covariance)

    def without_dynamic_points(self, sweeps: list[Sweep], errors: _Errors, margin: float) -> list[Sweep]:
        """The first scans have none before them, so the later ones show what has moved."""
        placed = [(cloud, pose) for cloud, pose, _ in self._reckoned(sweeps, errors)]
        if math.dist(placed[0][1].p, placed[-1][1].p) < LEAST_BASELINE:
            return sweeps
        witnesses = placed[0], placed[len(placed) // 2], placed[-1]
        views = [DepthView(0, cloud.points, pose) for cloud, pose in witnesses]
        return [
            replace(cloud.sweep, cells=cloud.sweep.cells[static_points(cloud.points, pose, views, margin)])
            for cloud, pose in placed
        ]

    def try_slow(self, sweeps: list[Sweep], errors: _Errors, found: Found) -> _Errors | None:
        """Door frames are too shallow for the votes. So follow whatever ICP finds, however faint, and believe
        it if the map comes out sharp. The lidar's own pattern does that only at rest."""
        if found.contested:
            return None

        def place(cloud: DeskewedSweep, seed: Pose, covariance: Array) -> Fit | None:
            seeds = np.diag(covariance.diagonal().clip(max=(0.9 * BASIN * cloud.sweep.cell) ** 2))
            return register(self.local.voxels, cloud.points, cloud.sweep, seed, seeds, faint=_TRIAL * FAINT)

        tried = self._fit(sweeps, errors, place, np.zeros((0, 3)))
        moving = np.linalg.norm(found.undecided @ tried.values[:3]) > _MOVING
        return tried if moving and tried.clearness > _SHARP else None

    def fit(self, sweeps: list[Sweep], errors: _Errors, found: Found | None) -> _Errors:
        def place(cloud: DeskewedSweep, seed: Pose, covariance: Array) -> Fit | None:
            if found:
                return self.local.fit_found(cloud, seed, covariance, found)
            return register(self.local.voxels, cloud.points, cloud.sweep, seed, covariance)

        return self._fit(sweeps, errors, place, found.undecided if found else np.zeros((0, 3)))

    def _fit(self, sweeps: list[Sweep], errors: _Errors, place: Place, undecided: Array) -> _Errors:
        """Register the scans, deskewed with these errors, and fit the errors anew to where they land."""
        local, values, covariance, clearness = self.local, errors.values, errors.covariance, 0.0
        correction, degenerate = Pose.identity(), DegenerateTranslations()
        first = last = np.zeros((3, 6))
        local.clear()
        for cloud, reckoned, time in self._reckoned(sweeps, errors):
            lever = _lever(time)
            if not local.voxels.scans:
                first = last = lever
                local.insert(cloud, reckoned)
                continue
            seed = correction @ reckoned
            seed = Pose(seed.R, seed.p + (lever - last) @ (values - errors.values))
            fit = place(cloud, seed, self._covariance(lever - last, covariance))
            if fit is None:
                continue
            root = fit.root @ degenerate.projector(fit.root, cloud.sweep.reach, True)
            if len(root) < 6:
                root[:, :3] -= root[:, :3] @ undecided.T @ undecided
            by_place, by_turn = root[:, :3], root[:, 3:]
            H = by_place @ (lever - first)
            noise = fit_noise(root, self._covariance(lever - first, covariance))
            noise += _PLACE_SIGMA**2 * by_place @ by_place.T + self.turn**2 * by_turn @ by_turn.T
            gain = np.linalg.solve(H @ covariance @ H.T + noise, H @ covariance).T
            values = values + gain @ (root @ fit.measured.minus(reckoned) + H @ (errors.values - values))
            covariance, clearness = covariance - gain @ H @ covariance, float(fit.directions.clearness.min())
            local.insert(cloud, fit.pose)
            correction, last = fit.pose @ reckoned.inverse(), lever
        return _Errors(values, covariance, clearness)

    def _reckoned(self, sweeps: list[Sweep], errors: _Errors) -> Iterator[tuple[DeskewedSweep, Pose, float]]:
        """Each sweep deskewed, with its pose and its time, on the path that these errors correct."""
        reckoning, (velocity, gravity) = self.reckoning, errors.values.reshape(2, 3)
        times, path = reckoning.offsets - reckoning.offsets[0], reckoning.path.copy()
        path[:, :3] += np.outer(times, velocity) + np.outer(0.5 * times**2, gravity)
        for sweep in sweeps:
            offsets = reckoning.offsets - (sweep.stamp - reckoning.stamp) * 1e-9
            knot = int(np.abs(offsets).argmin())
            pose = Pose.from_vector(path[knot])
            yield DeskewedSweep(sweep, deskew(sweep.cells, offsets, path, pose.R, pose.p)), pose, times[knot]

    def _covariance(self, lever: Array, covariance: Array) -> Array:
        """Of a pose that is dead reckoned from another."""
        step = self.turn**2 * np.eye(6)
        step[:3, :3] += lever @ covariance @ lever.T
        return step
