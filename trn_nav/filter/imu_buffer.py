"""IMU samples in time order, in arrays that the compiled propagator reads."""

import numpy as np

from trn_nav.geometry.rotations import Array
from trn_nav.records import ImuSample


class ImuBuffer:
    """A row is angular rate, specific force, both noise densities since the row before, and `averaged`."""

    def __init__(self) -> None:
        self._stamps = np.zeros(256, np.int64)
        self._rows = np.zeros((256, 9))
        self._count = 0
        self.newest = -(2**62)

    @property
    def stamps(self) -> Array:
        return self._stamps[: self._count]

    @property
    def rows(self) -> Array:
        return self._rows[: self._count]

    def before(self, stamp: int) -> int:
        """The stamp of the last sample before this one, or of the first if there is none."""
        return int(self._stamps[max(int(self.stamps.searchsorted(stamp)) - 1, 0)])

    def add(self, sample: ImuSample) -> bool:
        """False, and no change, if a sample with this stamp is held already."""
        at = count = self._count
        if count == len(self._stamps):
            self._stamps = np.concatenate((self._stamps, self._stamps))
            self._rows = np.concatenate((self._rows, self._rows))
        if sample.stamp > self.newest:
            self.newest = sample.stamp
        else:
            at = int(self.stamps.searchsorted(sample.stamp))
            if self._stamps[at] == sample.stamp:
                return False
            self._stamps[at + 1 : count + 1] = self._stamps[at:count]
            self._rows[at + 1 : count + 1] = self._rows[at:count]
        self._stamps[at] = sample.stamp
        row = self._rows[at]
        row[:3], row[3:6] = sample.angular_rate, sample.specific_force
        row[6], row[7], row[8] = sample.gyro_noise, sample.accel_noise, sample.averaged
        self._count += 1
        return True

    def forget(self, stamp: int) -> None:
        """Drop what is not needed to interpolate from this stamp on."""
        first = int(self.stamps.searchsorted(stamp)) - 1
        if first > 0:
            kept = self._count - first
            self._stamps[:kept] = self._stamps[first : self._count]
            self._rows[:kept] = self._rows[first : self._count]
            self._count = kept
