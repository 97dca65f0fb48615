"""The IMU's samples in time order."""

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.filter import strapdown
from trn_nav.geometry.triples import Array, Triple
from trn_nav.imu_blocks import ImuBlock
from trn_nav.records import ImuSample

_JITTER = 9  # a column of the buffer
_JITTER_MEMORY = 0.25  # s


@kernel
def _measure_jitter(stamps: Array, rows: Array, first: int, count: int) -> None:
    for k in range(first, count):
        rows[k, _JITTER] = 0.0
        if k > 1:
            square = 0.0
            for i in range(3):
                square += (rows[k, i] - 2.0 * rows[k - 1, i] + rows[k - 2, i]) ** 2 / 18.0
            before, weight = (
                rows[k - 1, _JITTER],
                min((stamps[k] - stamps[k - 1]) * 1e-9 / _JITTER_MEMORY, 1.0),
            )
            rows[k, _JITTER] = before + weight * (square - before)


@kernel
def _forget(stamps: Array, rows: Array, stamp: int) -> int:
    """Move up the samples that are kept, and say how many they are."""
    first = max(strapdown.index_of(stamps, stamp) - 2, 0)
    for k in range(len(stamps) - first):
        stamps[k] = stamps[first + k]
        for j in range(_JITTER + 1):
            rows[k, j] = rows[first + k, j]
    return len(stamps) - first


@kernel
def gyro_at(stamps: Array, rows: Array, stamp: int) -> tuple[Triple, float]:
    """The reading, and its variance. Vibration integrates to nothing, so a stated density leaves it out."""
    after = min(max(strapdown.index_of(stamps, stamp), 1), len(stamps) - 1)
    period = max(stamps[after] - stamps[after - 1], 1000) * 1e-9
    return strapdown.reading(stamps, rows, stamp)[0], max(rows[after, 6] ** 2 / period, rows[after, _JITTER])


class ImuBuffer:
    """A row is angular rate, specific force, both noise densities since the row before, and `averaged`.

    Its last column is the gyro's jitter: the variance that second differences show, vibration included.
    """

    def __init__(self) -> None:
        self._stamps = np.zeros(256, np.int64)
        self._rows = np.zeros((256, 10))
        self._count = 0
        self._measured = 0  # the rows that have their jitter. The rest get it when they are next read.
        self.newest = -(2**62)

    @property
    def stamps(self) -> Array:
        return self._stamps[: self._count]

    @property
    def rows(self) -> Array:
        self._measure()
        return self._rows[: self._count]

    def before(self, stamp: int) -> int:
        """The stamp of the last sample before this one, or of the first if there is none."""
        return int(self._stamps[max(int(self.stamps.searchsorted(stamp)) - 1, 0)])

    def add(self, sample: ImuSample) -> bool:
        """False, and no change, if a sample with this stamp is held already."""
        at = count = self._count
        self._make_room(count + 1)
        if sample.stamp > self.newest:
            self.newest = sample.stamp
        else:
            at = int(self.stamps.searchsorted(sample.stamp))
            if self._stamps[at] == sample.stamp:
                return False
            self._stamps[at + 1 : count + 1] = self._stamps[at:count]
            self._rows[at + 1 : count + 1] = self._rows[at:count]
            self._measured = min(self._measured, at)
        self._stamps[at] = sample.stamp
        rate, force = sample.angular_rate.tolist(), sample.specific_force.tolist()
        self._rows[at] = (*rate, *force, sample.gyro_noise, sample.accel_noise, float(sample.averaged), 0.0)
        self._count += 1
        return True

    def extend(self, block: ImuBlock) -> None:
        """With samples that are all newer than those held."""
        start, self._count = self._count, self._count + len(block.stamps)
        self._make_room(end := self._count)
        self._stamps[start:end], self.newest = block.stamps, block.stamps.item(-1)
        self._rows[start:end, :8], self._rows[start:end, 8] = block.rows, block.averaged

    def forget(self, stamp: int) -> None:
        """Drop what is not needed to interpolate, and to measure jitter, from this stamp on."""
        self._measure()
        self._count = self._measured = _forget(self.stamps, self._rows, stamp)

    def _make_room(self, count: int) -> None:
        while count > len(self._stamps):
            self._stamps = np.concatenate((self._stamps, self._stamps))
            self._rows = np.concatenate((self._rows, self._rows))

    def _measure(self) -> None:
        if self._measured < self._count:
            _measure_jitter(self._stamps, self._rows, self._measured, self._count)
            self._measured = self._count
