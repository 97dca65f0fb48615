"""How wrong a fit may be: by the sensor's noise, new in each scan, and by the map's, which lasts."""

import math
from typing import NamedTuple

import numpy as np

from trn_nav.geometry.rotations import Array, log
from trn_nav.maps.surface import Surface, local_planes
from trn_nav.sensors.known_map.fitting import WORST_FIT, ScanView, SurfaceFit, cells
from trn_nav.sensors.lidar.registration.matching import ARM, JACOBIAN, RESIDUAL, VARIANCE

_POSTS_ALIKE = 2.0  # errors are taken to be the same over this many spacings
_TILES = 12.0  # and over no less than this part of the view's radius: a survey's errors come in swathes
_WHITE_SHARE = 0.5  # of the map's error, counted again as white: each scan samples the posts differently
_WARP = 0.5  # of the map's noise
_WARP_SHARE, _USUAL_WARP, _MOST_WARP = 0.6, 0.15, 0.4  # of the misplacement; of the spacing, twice
_WARP_LENGTH = 50.0  # posts
_UNSEEN = 2.0  # the warp that moves a whole view, over that which bends it
_UNEXPLAINED = 1.0 / 3.0  # of a view's relief
_RENEWAL = 0.5
_NEW_ASPECT = 0.3  # rad by which the lidar turns against a target, for other rings to fall on each part of it


class FitErrors(NamedTuple):
    """A fit's errors are `root @ (its pose's error)`, one for each direction that it sees."""

    root: Array  # (seen, 6) scaled so that their white part has unit covariance
    patch: Array  # (6, 6) the pose's error for each of six unit errors of the posts in view

    def spread(self, covariance: Array) -> Array:
        """The covariance of the fit less a prediction that has this covariance."""
        return self.root @ (covariance + self.patch @ self.patch.T) @ self.root.T + np.eye(len(self.root))

    def narrowed(self, covariance: Array) -> Array:
        """What that prediction's covariance becomes with the fit."""
        cross = covariance @ self.root.T
        return covariance - cross @ np.linalg.solve(self.spread(covariance), cross.T)


def errors_of(
    fit: SurfaceFit, view: ScanView, spacing: float, sigma: float = 0.0, warped: bool = False
) -> FitErrors:
    """Points on the same posts err together, so their pulls are summed before they are squared.

    A map that is misplaced by `sigma` is warped too, which moves the whole view and leaves no residual.
    An elevation model, which is `warped`, is so by a share of its spacing, or as much as the view shows.
    """
    matches, root, inverse = fit.matches, fit.evidence.root, fit.evidence.inverse
    if not len(root):
        return FitErrors(root, np.zeros((6, 6)))
    pulls = matches[:, JACOBIAN : JACOBIAN + 6] @ inverse / matches[:, VARIANCE, None]
    size = max(_POSTS_ALIKE * spacing, view.radius / _TILES)
    _, tile, counts = np.unique(
        cells(matches[:, ARM : ARM + 3], size), return_inverse=True, return_counts=True
    )
    # The map is as wrong as it says it is, or as the residuals that the sensor's noise does not explain.
    limit = 3.0 * max(fit.error, 1.0) * np.sqrt(matches[:, VARIANCE])
    means = np.bincount(tile, np.clip(matches[:, RESIDUAL], -limit, limit)) / counts
    shown = math.sqrt(max(np.average(means**2 - view.scatter**2 / counts, weights=counts), 0.0))
    stated = fit.noise * _POSTS_ALIKE * spacing / size
    sums = np.zeros((len(counts), len(root)))
    np.add.at(sums, tile, pulls * np.maximum(stated, shown)[:, None])
    by_map = sums.T @ sums
    white = max(fit.error, 1.0) ** 2 * view.scatter**2 * pulls.T @ pulls + _WHITE_SHARE * by_map
    warp = _WARP * min(sigma, float(np.median(fit.noise)))
    if warped:
        warp = max(warp, min(_WARP_SHARE * sigma, max(_USUAL_WARP * spacing, _UNSEEN * shown)))
        bend = min(max(warp * (view.radius / (_WARP_LENGTH * spacing)) ** 2, shown), warp)
        by_bend = bend * _bends(matches[:, ARM : ARM + 2] / view.radius).T @ pulls
        by_map = by_map + by_bend.T @ by_bend
    by_warp = np.diag((warp / np.repeat([1.0, view.radius], 3)) ** 2)
    patch = patch_of(inverse @ by_map @ inverse.T + by_warp, view)
    return FitErrors(np.linalg.solve(np.linalg.cholesky(white), root), patch)


def _bends(places: Array) -> Array:
    """(n, 3) a bowl and two saddles, each about 1 RMS. On gentle ground they pass for a large shift."""
    x, y = places.T
    return math.sqrt(1.5) * np.column_stack(
        (math.sqrt(2.0) * (x * x + y * y - 1.0), x * x - y * y, 2 * x * y)
    )


def worst_fit(fit: SurfaceFit, view: ScanView, surface: Surface, sigma: float) -> float:
    """The fit error that marks a fault. A warp bends the map within a view, which no pose undoes.

    That is allowed for only while the fit explains most of the relief, which a wrong place does not.
    """
    if not surface.warped:
        return WORST_FIT
    noise = math.sqrt(np.median(fit.matches[:, VARIANCE]))
    warp = min(_WARP_SHARE * sigma, _MOST_WARP * surface.spacing)
    bend = warp * min(view.radius / (_WARP_LENGTH * surface.spacing), 1.0)
    relief = float(local_planes(view.points[None])[2][0, 0])
    return max(WORST_FIT, min(WORST_FIT * math.hypot(noise, bend), _UNEXPLAINED * relief) / noise)


def patch_of(covariance: Array, view: ScanView) -> Array:
    """A symmetric root keeps the meaning of the six unit errors from one fit to the next."""
    scale = np.repeat([1.0, view.radius], 3)[:, None]
    values, axes = np.linalg.eigh(scale * covariance * scale.T)
    return (axes * np.sqrt(np.maximum(values, 0.0))) @ axes.T / scale


class Travel:
    """How far the view has moved on to other posts, as minus the logarithm of a correlation.

    Fits on sets of posts A and B are correlated by |A and B| / sqrt(|A| |B|). That is taken against a view
    kept for reference, and only its new lows count, so rocking over the same ground gains nothing.
    The lidar's own errors are renewed as it turns instead.
    """

    def __init__(self) -> None:
        self._reference = np.zeros(0, dtype=np.int64)
        self._size = self._before = 0.0
        self._lowest, self._posts, self._total = 1.0, 0.0, 0.0
        self._attitude: Array | None = None

    def to(self, points: Array, size: float, attitude: Array | None = None, own: float = 0.0) -> float:
        """The total so far, given the points now in view and a cell size at which they leave no gaps.

        `attitude` is the lidar's in the map, and `own` its share of the variance that lasts.
        """
        posts, turn = self._over(points, size), 0.0
        if attitude is not None and self._attitude is not None:
            turn = float(np.linalg.norm(log(attitude @ self._attitude.T)))
        self._total += own * turn / _NEW_ASPECT + (1.0 - own) * (posts - self._posts)
        self._posts, self._attitude = posts, attitude
        return self._total

    def _over(self, points: Array, size: float) -> float:
        if len(self._reference):
            seen = np.unique(cells(points, self._size))
            shared = np.isin(seen, self._reference, assume_unique=True).sum()
            self._lowest = min(self._lowest, max(shared / math.sqrt(len(seen) * len(self._reference)), 1e-3))
        if self._lowest < _RENEWAL or not len(self._reference):
            self._before, self._lowest = self._before - math.log(self._lowest), 1.0
            self._reference, self._size = np.unique(cells(points, size)), size
        return self._before - math.log(self._lowest)
