"""The drift of a local map that does not average out from scan to scan.

A lidar's rings are each a little off, and grazing returns read long. That biases every fit alike, in the
sensor's axes, as far as the viewpoint has moved from the map's. Along a direction that only a few things
show, such as the poles by a road, the motion also has a scale error: their visible sides turn as they pass.

These are seven considered errors: six for the bias, and one for the scale. Their sizes follow the fits of the
last seconds. If they followed each fit, the filter would take the differences for evidence.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.geometry.eigen import eigen
from trn_nav.geometry.matrices import copied, dense, zeros
from trn_nav.geometry.pose import in_other_axes, rotate_rows, stacked
from trn_nav.geometry.triples import Array, apply, as_array, dot, matrix, row, times, transposed
from trn_nav.records import Registration, Update

DRIFT, ERRORS = "lidar drift", 7  # the block, and the note that holds the RecentFits
_LASTING = 0.9  # of a fit's sigma, for each time that the lidar moves by the range of the points
_SCALE = 1.5e-5  # times the ratio of the best translation's information to this one's
_MOST_SCALE = 0.005
_RANDOM = 0.35  # of the variance that the fits give the map, the share that does average out
_MEMORY = 30  # scans
_LEAST_MISFIT, _MOST_MISFIT = 0.2, 9.0
_DEGENERATE = 1e-6  # of the best direction's information


@kernel
def _towards(mean: Array, information: Array, R_map_sensor: Array, rate: float) -> Array:
    """The running mean in the sensor's axes, with one more fit's information in the map's."""
    moved = in_other_axes(transposed(matrix(R_map_sensor, 0)), information)
    for i in range(6):
        for j in range(6):
            moved[i, j] = mean[i, j] + rate * (moved[i, j] - mean[i, j])
    return moved


@kernel
def _add_bias(effect: Array, information: Array, size: float) -> None:
    """The first six columns: a root of the fits' covariance, for each time the range of the points."""
    by_place = information[0, 0] + information[1, 1] + information[2, 2] + 1e-12
    by_turn = information[3, 3] + information[4, 4] + information[5, 5] + 1e-12
    scale, balanced = (
        (1.0, math.sqrt(by_place / by_turn)),
        copied(information),
    )  # Turns count as they move points.
    for i in range(6):
        for j in range(6):
            balanced[i, j] *= scale[i // 3] * scale[j // 3]
    values, axes = eigen(balanced)
    for n in range(6):
        if values[n] > _DEGENERATE * values[-1]:
            sigma = size * scale[1] / math.sqrt(values[n])
            for i in range(6):
                for j in range(6):
                    effect[i, j] += scale[i // 3] * sigma * axes[n, i] * axes[n, j]


@kernel
def _drift(information: Array, misfit: float, rows: Array) -> Array:
    """`rows` are R_node_map, R_map_sensor and the step."""
    effect, R_map_sensor, step = zeros(6, ERRORS), matrix(rows, 3), row(rows, 6)
    _add_bias(effect, information, _LASTING * math.sqrt(misfit * dot(step, step)))
    (values, axes), way = eigen(as_array(matrix(information, 0))), apply(transposed(R_map_sensor), step)
    for n in range(3):
        if values[n] > _DEGENERATE * values[-1]:
            along = min(_SCALE * values[-1] / values[n], _MOST_SCALE) * dot(way, row(axes, n))
            for i in range(3):
                effect[i, 6] += along * axes[n, i]
    rotate_rows(times(matrix(rows, 0), R_map_sensor), effect)
    return effect


class RecentFits(NamedTuple):
    """Running means."""

    fits: int = 0
    information: Array = np.zeros((6, 6))  # in the sensor's axes
    misfit: float = 1.0  # NIS for each degree of freedom. A fit's own covariance errs on the safe side.
    random: float = 1.0  # the factor on the covariance that a scan gives the map

    def after(self, scan: Registration, record: Update, has_imu: bool) -> RecentFits:
        """With no IMU, the innovations show the motion model's errors and not the fits'."""
        if not record.fused or not len(record.innovation):
            return self
        rate = 1.0 / min(self.fits + 1, _MEMORY)
        information = _towards(self.information, dense(scan.information), dense(scan.pose.R), rate)
        if not has_imu:
            return RecentFits(self.fits + 1, information)
        misfit = min(record.nis / len(record.innovation), _MOST_MISFIT)
        misfit = max(self.misfit + (misfit - self.misfit) / min(self.fits + 4, _MEMORY), _LEAST_MISFIT)
        return RecentFits(self.fits + 1, information, misfit, _RANDOM * misfit)

    def drift(self, R_node_map: Array, R_map_sensor: Array, step: Array) -> Array:
        """(6, 7) what each unit error adds to the map's, as a scan joins it `step` from the last one.

        The step is in the map's axes, and the result in the node frame's.
        """
        return _drift(self.information, self.misfit, stacked(R_node_map, R_map_sensor, step))
