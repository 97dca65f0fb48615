"""The localisation stage: search the map, follow it, and coast through faults until it is found again."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from trn_nav.errors import InputError
from trn_nav.filter.update import gate_limit
from trn_nav.geometry.pose import Pose, lever_jacobian
from trn_nav.geometry.rotations import Array
from trn_nav.maps.loading import check_start, load_map, map_of
from trn_nav.maps.surface import Surface
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, RegisteredScan
from trn_nav.sensors.contract import Stage
from trn_nav.sensors.known_map.fitting import Fault, ScanView, SurfaceFit, fit
from trn_nav.sensors.known_map.layers import (
    POSTS_TO_FOLLOW,
    POSTS_TO_SEARCH,
    by_merit,
    coarse_shift,
    posts_in,
)
from trn_nav.sensors.known_map.map_fix import SOURCE, MapFix
from trn_nav.sensors.known_map.search import SIGMAS, basin, search
from trn_nav.sensors.known_map.uncertainty import FitErrors, Travel, errors_of, patch_of, worst_fit
from trn_nav.tally import Tally

_GATHERED = 24  # scans
_FEWEST_POINTS = 30
_PATIENCE = 4  # faults in a row, after which the prediction is distrusted and the map is searched
_MISSES_TO_WARN = 3
_FIRST_PAUSE, _LONGEST_PAUSE = SECOND, 8 * SECOND  # between searches that fail
_LOST_TURN = 0.05  # rad, the least sigma of heading in a search after faults
_UNRELATED = 10.0  # of travel
_KILOMETRES = 10.0  # a model this many times smaller than one scan's radius is not in metres

# From the view as predicted, to the views to fit. Each after the first is tried only if the last did not fit.
Seeds = Callable[[ScanView], Iterable[ScanView]]
# From a fit that has passed its checks, to a better pose, the root of its information, and the covariance
# of the lidar's own lasting errors.
Polish = Callable[[Surface, ScanView, SurfaceFit], tuple[Pose, Array, Array] | None]


class MapLocaliser(Stage):
    """A search gives no fix, since its scan may be stale by then. What it found seeds the next scan."""

    takes = (RegisteredScan,)

    def __init__(
        self,
        config: Parameters,
        tally: Tally,
        seeds: Seeds = lambda view: [view],
        polish: Polish | None = None,
    ) -> None:
        self._config, self._tally, self._seeds, self._polish = config, tally, seeds, polish
        self._map = self._surface = map_of(config)  # all of it, and the model in use
        self._switches = 0  # between models, whose posts' errors have nothing in common
        check_start(self._map, config.initial)
        for subject, text in self._surface.warnings.items():
            tally.warn(subject, text)
        self._units_known = config.map.units != "auto"
        self._period = round(0.9 * SECOND / config.map.rate)  # with room for jitter
        self._gathered: deque[RegisteredScan] = deque(maxlen=_GATHERED)
        self._travel = Travel()
        self._last: RegisteredScan | None = None
        self._correction: Pose | None = None  # from the world as the filter has it to the map, once searched
        self._faults = self._misses = 0  # since the last fix: bad fits, and scans with no fix for any cause
        self._next_search, self._pause, self._ever_fixed = 0, _FIRST_PAUSE, False

    def process(self, scan: RegisteredScan) -> list[Any]:
        last = self._last
        if last is not None and 0 <= scan.stamp - last.stamp < self._period and not self._just_found():
            return []
        scan = replace(scan, points=scan.points[np.isfinite(scan.points).all(axis=1)])
        if len(scan.points) < _FEWEST_POINTS or not np.isfinite([*scan.pose.p, *scan.covariance.flat]).all():
            return []
        if last is not None and _has_jumped(last, scan):
            self._gathered.clear()
            self._correction, self._next_search = None, 0
        self._last = scan
        self._gathered.append(scan)
        self._tally.count(SOURCE, "read")
        try:
            outcome = self._locate(scan)
        except InputError as error:  # a window of the file is damaged: the rest of it may not be
            self._tally.warn("map damaged", str(error))
            outcome = "the map is damaged"
        if isinstance(outcome, MapFix):
            self._gathered.clear()
            self._faults, self._misses, self._pause, self._ever_fixed = 0, 0, _FIRST_PAUSE, True
            return [outcome]
        self._report(outcome)
        return []

    def _report(self, outcome: Fault | str) -> None:
        """Every landing ends with too few posts in view, so after a fix that is no cause for a warning."""
        self._misses += 1
        self._tally.count(SOURCE, "dropped", outcome.reason if isinstance(outcome, Fault) else outcome)
        expected = outcome is Fault.FEW_POSTS and self._ever_fixed
        if isinstance(outcome, Fault) and self._misses >= _MISSES_TO_WARN and not expected:
            self._tally.warn(f"map: {outcome.reason}", f"Scans got no fix from the map: {outcome.advice}")

    def _just_found(self) -> bool:
        return self._correction is not None and len(self._gathered) > 0

    def _locate(self, scan: RegisteredScan) -> MapFix | Fault | str:
        view = ScanView.of([scan])
        self._settle_units(view)
        if self._correction is None:
            self._use(by_merit(self._map, view)[0])
        if posts_in(view, self._surface) < POSTS_TO_FOLLOW:
            view = ScanView.of(self._gathered)
        if posts_in(view, self._surface) < POSTS_TO_FOLLOW:
            self._correction = None
            return Fault.FEW_POSTS
        # The map's shift is part of the filter's uncertainty, but does not move the scan on the map.
        close = view.point_sigma(view.covariance) <= basin(self._surface, view) + self._sigma()
        # Scans still come in the old world until the filter has fused a fix, and that one may be lost.
        seeds: list[Pose | None] = [None] if close else []
        if self._correction is not None:
            seeds.append(self._correction)
        if not seeds:
            return self._search(scan)
        self._correction = None
        for correction in seeds:
            outcome = self._follow(scan, view, correction)
            if isinstance(outcome, MapFix):
                return outcome
        self._faults += outcome is not Fault.OFF_MAP
        lost = self._faults >= _PATIENCE and scan.stamp >= self._next_search
        return self._search(scan) if lost else outcome

    def _follow(self, scan: RegisteredScan, view: ScanView, correction: Pose | None) -> MapFix | Fault:
        for seeded in self._seeds(view) if correction is None else [view]:
            if (outcome := self._register(scan, seeded, correction)) is not Fault.MISFIT:
                return outcome
        return Fault.MISFIT

    def _register(self, scan: RegisteredScan, view: ScanView, correction: Pose | None) -> MapFix | Fault:
        """Aghili's loop: the prediction seeds ICP, and a large fit error or innovation marks a fault."""
        surface, near = self._surface, basin(self._surface, view)
        seed = view.pose if correction is None else correction @ view.pose
        sigma = 2.0 * min(view.point_sigma(view.covariance), near) if correction is None else near
        found = fit(surface, view, seed, sigma)
        if found is None:
            return Fault.OFF_MAP
        if found.error > worst_fit(found, view, surface, self._sigma()):
            return Fault.MISFIT
        errors = errors_of(found, view, surface.spacing, self._sigma(), surface.warped)
        if not len(errors.root):
            return Fault.FLAT
        if correction is None and self._surprising(found, errors, view):
            return Fault.SURPRISE
        if correction is not None:
            if view.moved(found.pose.minus(seed)) > 3.0 * near:
                return Fault.AMBIGUOUS
            self._correction = found.pose @ view.pose.inverse()
        return self._fix(scan, view, found, errors, searched=correction is not None)

    def _surprising(self, found: SurfaceFit, errors: FitErrors, view: ScanView) -> bool:
        """Only a fit that is also far off counts: the filter gates the rest, with the noise it has learnt."""
        miss = found.pose.minus(view.pose)
        innovation = errors.root @ miss
        spread = errors.spread(view.covariance + np.diag(np.repeat([self._sigma() ** 2, 0.0], 3)))
        limit = gate_limit(len(spread), self._config.filter.gate)
        outside = innovation @ np.linalg.solve(spread, innovation) > limit
        return bool(outside and view.moved(miss) > max(3.0 * found.distance, basin(self._surface, view)))

    def _fix(
        self, scan: RegisteredScan, view: ScanView, found: SurfaceFit, errors: FitErrors, searched: bool
    ) -> MapFix:
        own = 0.0
        if self._polish and (polished := self._polish(self._surface, view, found)):
            pose, root, by_lidar = polished
            lasting = errors.patch @ errors.patch.T + by_lidar
            own = np.trace(root @ by_lidar @ root.T) / max(np.trace(root @ lasting @ root.T), 1e-12)
            found, errors = replace(found, pose=pose), FitErrors(root, patch_of(lasting, view))
        pose = found.pose @ view.sensor
        arm = pose.p - found.pose.p
        root = errors.root @ lever_jacobian(-arm)
        size = max(self._surface.spacing, view.radius / 6.0)
        travel = (
            self._travel.to(found.pose.apply(view.points), size, pose.R, own) + _UNRELATED * self._switches
        )
        patch = lever_jacobian(arm) @ errors.patch
        return MapFix(scan.stamp, scan.frame, pose, root.T @ root, patch, travel, self._sigma(), searched)

    def _search(self, scan: RegisteredScan) -> Fault | str:
        if scan.stamp < self._next_search:
            return "gathering scans"
        # After faults, the scans since may be what is wrong.
        view = ScanView.of([scan] if self._faults else self._gathered)
        self._next_search, self._pause = scan.stamp + self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        faults = []
        for layer in by_merit(self._map, view):
            self._use(layer)
            if not isinstance(found := self._search_layer(view), Fault):
                self._correction = found.pose @ view.pose.inverse()
                return "found by search"
            faults.append(found)
        return faults[0]

    def _search_layer(self, view: ScanView) -> SurfaceFit | Fault:
        if posts_in(view, self._surface) < POSTS_TO_SEARCH:
            return Fault.FEW_POSTS
        covariance = view.covariance + np.diag(np.repeat([self._sigma() ** 2, 0.0], 3))
        if self._faults >= _PATIENCE:
            covariance += np.diag([*[(2.0 * view.radius / SIGMAS) ** 2] * 3, 0.0, 0.0, _LOST_TURN**2])
        return search(self._surface, view, covariance, self._sigma())

    def _sigma(self) -> float:
        finest = self._map.sigma if self._config.map.sigma is None else self._config.map.sigma
        return finest + coarse_shift(self._map, self._surface.spacing)

    def _use(self, layer: Surface) -> None:
        self._switches += layer is not self._surface
        self._surface = layer

    def _settle_units(self, view: ScanView) -> None:
        """A mesh does not say what its units are, but the first scan shows how large it must be."""
        if self._units_known:
            return
        self._units_known, size = True, float(np.linalg.norm(np.diff(self._surface.bounds, axis=0)))
        if _KILOMETRES * size < view.radius:
            self._map = self._surface = load_map(self._config.map.model_copy(update={"units": "km"}))
            self._tally.warn(
                "map units",
                f"The map is {size:.3g} across and one scan spans {2 * view.radius:.0f} m, so the map "
                "is taken to be in kilometres. If it is not, set map.units.",
            )


def _has_jumped(last: RegisteredScan, scan: RegisteredScan) -> bool:
    """Whether a fix came between two scans, so that their poses are in two frames, or time went back."""
    before, now = (np.trace(s.covariance[:3, :3]) for s in (last, scan))
    return bool(now < 0.25 * before or scan.stamp < last.stamp)
