"""The rotation that best takes one set of vectors to another."""

import numpy as np

from trn_nav.geometry.rotations import Array


def best_rotation(moments: Array) -> Array:
    """The R that brings each R given nearest to its wanted, from the sum of their products wanted given'.

    `moments` is (3, 3), or a stack of such.
    """
    U, _, Vt = np.linalg.svd(moments)
    U[..., 2] *= np.sign(np.linalg.det(U @ Vt))[..., None]
    return U @ Vt
