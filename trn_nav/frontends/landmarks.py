"""Find retro-reflective markers in a cloud by their intensity."""

import numpy as np

from trn_nav.geometry.rotations import Array

_CONTRAST = 3.0  # a marker outshines three quarters of the scene by this factor


def bright(intensity: Array) -> Array:
    """Which returns come from markers. Drivers scale intensity as they like, so only contrast counts."""
    sample = intensity[:: len(intensity) // 1024 | 1]
    sample = np.sort(sample[np.isfinite(sample)])
    if not len(sample):
        return np.zeros(len(intensity), bool)
    return intensity > _CONTRAST * max(float(sample[len(sample) * 3 // 4]), 1e-3 * float(sample[-1]))
