"""Runs of IMU records as tables, so that what is done for each can be done for all in one call.

A block stands for its records, one after another. Its stamps rise strictly, by at most LONGEST_STEP.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from trn_nav.geometry import Array, Pose
from trn_nav.records import SECOND, ImuReading, ImuSample

LONGEST_STEP = SECOND


@dataclass(slots=True, eq=False)
class ReadingBlock:
    kind: ClassVar[type] = ImuReading
    stamps: Array  # (n,) int64
    rows: Array  # (n, 6) angular rate and specific force
    frame: str

    def __iter__(self) -> Iterator[ImuReading]:
        for stamp, row in zip(self.stamps.tolist(), self.rows, strict=True):
            yield ImuReading(stamp, self.frame, row[:3], row[3:])

    def rest(self) -> ReadingBlock:
        """All but the first."""
        return ReadingBlock(self.stamps[1:], self.rows[1:], self.frame)


@dataclass(slots=True, eq=False)
class ImuBlock:
    kind: ClassVar[type] = ImuSample
    stamps: Array  # (n,) int64
    rows: Array  # (n, 8) angular rate, specific force, and the noise density of each
    frame: str
    body_frame: str
    mount: Pose
    averaged: bool

    @staticmethod
    def of(*samples: ImuSample) -> ImuBlock:
        stamps, last = np.array([each.stamp for each in samples], np.int64), samples[-1]
        rows = [
            (*each.angular_rate.tolist(), *each.specific_force.tolist(), each.gyro_noise, each.accel_noise)
            for each in samples
        ]
        return ImuBlock(stamps, np.array(rows, float), last.frame, last.body_frame, last.mount, last.averaged)

    def __iter__(self) -> Iterator[ImuSample]:
        return map(self.sample, range(len(self.stamps)))

    def sample(self, n: int) -> ImuSample:
        stamp, rows = self.stamps.item(n), self.rows
        values = rows[n, :3], rows[n, 3:6], rows.item(n, 6), rows.item(n, 7)
        return ImuSample(stamp, self.frame, self.body_frame, self.mount, *values, self.averaged)

    def rest(self) -> ImuBlock:
        """All but the first."""
        stamps, rows = self.stamps[1:], self.rows[1:]
        return ImuBlock(stamps, rows, self.frame, self.body_frame, self.mount, self.averaged)


RecordBlock = ReadingBlock | ImuBlock
