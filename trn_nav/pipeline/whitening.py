"""Scaling the rows of a linear model so that their errors are independent, with a sigma of one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from trn_nav.compiled import summing_kernel
from trn_nav.geometry import Array


@summing_kernel
def whiten(root: Array, rows: Array) -> None:
    """Solve with a lower Cholesky factor, in place. Its zeros, and those that end the rows, cost nothing."""
    widths = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        row, width = rows[i], rows.shape[1]
        while width > (widths[i - 1] if i else 0) and row[width - 1] == 0.0:
            width -= 1
        widths[i] = width
        for j in range(i):
            above, factor = rows[j], root[i, j]
            if factor != 0.0:
                for column in range(widths[j]):
                    row[column] -= factor * above[column]
        factor = 1.0 / root[i, i]
        for column in range(width):
            row[column] *= factor


class Marginalisation(NamedTuple):
    """Whitens rows that are white but for a few errors which they share."""

    basis: Array  # the shared errors as orthogonal columns, each divided by its sigma below
    sigmas: Array  # of the rows along each, with their own noise

    @staticmethod
    def of(shared: Array) -> Marginalisation:
        """Each column is what one sigma of an error adds to the rows."""
        squares, directions = np.linalg.eigh(shared.T @ shared)
        if not np.isfinite(squares).all():
            raise np.linalg.LinAlgError
        sigmas = np.sqrt(1.0 + np.abs(squares))
        return Marginalisation(shared @ (directions / sigmas), sigmas)

    def whitened(self, columns: Array) -> Array:
        return columns - self.basis @ (columns.T @ self.basis * (self.sigmas / (1.0 + self.sigmas))).T

    def squares(self, columns: Array) -> Array:
        """The products of the whitened columns with each other, for each of a stack of tables."""
        beside = columns.swapaxes(0, 1).reshape(len(self.basis), -1)  # for one large product
        shared = (self.basis.T @ beside).reshape(len(self.sigmas), len(columns), -1).swapaxes(0, 1)
        return columns.swapaxes(1, 2) @ columns - shared.swapaxes(1, 2) @ shared
