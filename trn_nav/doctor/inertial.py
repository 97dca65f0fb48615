"""What the IMU alone says of the motion, at any time that it covers."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from trn_nav.geometry.rotations import Array
from trn_nav.records import SECOND, ImuSample

_GAP_PERIODS = 4.0


class Inertial:
    """Times are seconds after the first sample. Attitudes take the body's axes into its first ones."""

    def __init__(self, samples: list[ImuSample]) -> None:
        self._origin = samples[0].stamp
        self._times = self.seconds([sample.stamp for sample in samples])
        steps, rates = np.diff(self._times), np.array([sample.angular_rate for sample in samples])
        self._rates = rates[1:] if samples[0].averaged else (rates[1:] + rates[:-1]) / 2
        self._gaps = np.r_[0, np.cumsum(steps > _GAP_PERIODS * np.percentile(steps, 90))]
        self._attitudes = np.tile(np.eye(3), (len(samples), 1, 1))
        for n, turn in enumerate(Rotation.from_rotvec(self._rates * steps[:, None]).as_matrix()):
            self._attitudes[n + 1] = self._attitudes[n] @ turn
        forces = np.einsum("nij,nj->ni", self._attitudes, [sample.specific_force for sample in samples])
        self._gains = cumulative_trapezoid(forces, self._times, axis=0, initial=0)

    def seconds(self, stamps: list[int]) -> Array:
        return np.array([(stamp - self._origin) / SECOND for stamp in stamps])

    def _before(self, times: Array) -> Array:
        return np.clip(np.searchsorted(self._times, times) - 1, 0, len(self._times) - 2)

    def covers(self, starts: Array, ends: Array) -> Array:
        unbroken = self._gaps[self._before(starts)] == self._gaps[self._before(ends) + 1]
        return unbroken & (starts >= 0) & (ends <= self._times[-1])

    def rate(self, times: Array) -> Array:
        return self._rates[self._before(times)]

    def attitude(self, times: Array) -> Array:
        n = self._before(times)
        since = Rotation.from_rotvec(self._rates[n] * (times - self._times[n])[:, None])
        return self._attitudes[n] @ since.as_matrix()

    def turns(self, starts: Array, ends: Array) -> Array:
        """Rotation vectors, each in the body's axes."""
        return Rotation.from_matrix(self.attitude(starts).swapaxes(1, 2) @ self.attitude(ends)).as_rotvec()

    def gain(self, times: Array) -> Array:
        """The integral of specific force: the velocity, but for its first value and for gravity."""
        return np.column_stack([np.interp(times, self._times, gain) for gain in self._gains.T])
