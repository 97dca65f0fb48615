"""Hold the blind translations still from scan to scan."""

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.measurements.scan_pose import blind_translations

_TOLERANCE = 0.02  # rad


class BlindTranslations:
    """Each fit finds a tunnel's axis with a little noise. To the filter, an axis that wavers is a winding
    tunnel, whose bends betray the speed. So the first estimate stands until the scene clearly differs."""

    def __init__(self) -> None:
        self._seen = np.eye(3)

    def projector(self, root: Array) -> Array:
        """Takes the blind translations out of a pose error, given the root of a fit's information."""
        seen = np.eye(3)
        if len(root) < 6:
            blind = blind_translations(root)
            seen -= blind @ blind.T
        if np.abs(seen - self._seen).max() > _TOLERANCE:
            self._seen = seen
        projector = np.eye(6)
        projector[:3, :3] = self._seen
        return projector
