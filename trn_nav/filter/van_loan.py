"""Van Loan's exact discretisation of a linear model: Aghili's eq. 24."""

import numpy as np
from scipy.linalg import expm

from trn_nav.filter.state import symmetric
from trn_nav.geometry.rotations import Array


def discretise(dynamics: Array, density: Array, dt: float) -> tuple[Array, Array]:
    """The transition matrix and process noise of dx/dt = dynamics @ x + white noise of this density."""
    size = len(dynamics)
    blocks = expm(dt * np.block([[-dynamics, density], [np.zeros((size, size)), dynamics.T]]))
    transition = blocks[size:, size:].T
    return transition, symmetric(transition @ blocks[:size, size:])
