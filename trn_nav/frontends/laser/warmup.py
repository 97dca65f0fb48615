"""Compile or load the laser's kernels, so that no scan waits for them."""

import numpy as np

from trn_nav.frontends.laser.lines import fit_lines, thin
from trn_nav.frontends.laser.matcher import Walls
from trn_nav.frontends.laser.search import search


def warm_up() -> None:
    angles = np.linspace(0.0, 6.0, 100)
    lines = fit_lines(thin(np.column_stack((2.0 * np.cos(angles), np.sin(angles)))))
    search(Walls(lines), lines, np.zeros(3), np.full(3, 0.1))
