"""Gaps, freezing and clipping, read from the samples: live, ingestion and its findings are elsewhere."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from trn_nav.compiled import kernel
from trn_nav.config.schema import Config
from trn_nav.geometry import Array
from trn_nav.imu_blocks import ImuBlock
from trn_nav.pipeline.evidence import SEEN, Alarm
from trn_nav.records import SECOND
from trn_nav.sensors.imu.conversion import CLIPPED, FINDINGS, FROZEN, SENSORS, STEP
from trn_nav.sensors.imu.freezing import FREEZING, frozen_seconds

_SPINNING = 4.0  # rad/s, kept up for a second
_LONG_GAP = 3 * SECOND // 10
_CLIPPED_NOISES = (0.02, 1.0)  # less than the densities that ingestion gives to a clipped reading

_SIGNS = np.dtype(
    [
        ("axes", "f8", (3, 3)),  # R_body_imu
        ("last", "f8", (6,)),  # rate and force
        ("newest", "i8"),
        ("seen", "i8"),
        ("period", "i8"),
        ("rate", "f8"),
        ("clipped", "i8", (2,)),  # samples in a row
    ]
)


@kernel
def _held(signs: Any, rows: Array, n: int, column: int) -> float:
    """The size of a sensor's largest axis, if it has stayed as it was while another has not."""
    largest, stayed, changed = 0.0, False, False
    for axis in range(3):
        now = before = 0.0
        for i in range(3):
            now += rows[n, column + i] * signs.axes[i, axis]
            before += signs.last[column + i] * signs.axes[i, axis]
        same = abs(now - before) < 1e-9
        changed |= not same
        if abs(now) > largest:
            largest, stayed = abs(now), same
    return largest if stayed and changed else 0.0


@kernel
def _examine(stamps: Array, rows: Array, kept: Array, freezings: Array, findings: Array) -> bool:
    """Fill in `findings`, as ingestion has them, and say whether there are any."""
    signs, found = kept[0], False
    for n in range(len(stamps)):
        step = stamps[n] - signs.newest
        if signs.seen and step <= 0:
            continue
        if signs.seen:
            if signs.period and step > _LONG_GAP and step > 5 * signs.period:
                findings[n, STEP], found = step / SECOND, True
            signs.period = max(step, int(0.9 * signs.period))
            rate = math.sqrt(rows[n, 0] * rows[n, 0] + rows[n, 1] * rows[n, 1] + rows[n, 2] * rows[n, 2])
            signs.rate += min(step / SECOND, 0.1) * (rate - signs.rate)
            for k in range(2):
                x, y, z = rows[n, 3 * k], rows[n, 3 * k + 1], rows[n, 3 * k + 2]
                findings[n, FROZEN + k] = frozen_seconds(freezings[k], stamps[n], x, y, z)
                found |= findings[n, FROZEN + k] > 0.0
                limit = _held(signs, rows, n, 3 * k) if rows[n, 6 + k] > _CLIPPED_NOISES[k] else 0.0
                signs.clipped[k] = signs.clipped[k] + 1 if limit else 0
                if signs.clipped[k] > 1:
                    findings[n, CLIPPED + k], found = limit, True
        signs.newest, signs.seen = stamps[n], signs.seen + 1
        for i in range(6):
            signs.last[i] = rows[n, i]
    return found


class ImuSigns:
    """Of one run, in which the mount stays as it is."""

    def __init__(self, config: Config) -> None:
        self._kept, self._freezings = np.zeros(1, _SIGNS), np.zeros(2, FREEZING)
        self._radians, self._begun = config.imu.gyro_unit == "rad/s", False

    @property
    def spinning(self) -> bool:
        """As few vehicles do, and any seems to whose gyro is in degrees."""
        return self._radians and bool(self._kept["rate"][0] > _SPINNING)

    def add(self, block: ImuBlock) -> Iterable[Alarm]:
        if not self._begun:
            self._kept["axes"], self._begun = block.mount.R, True
        findings = np.zeros((len(block.stamps), FINDINGS))
        if not _examine(block.stamps, block.rows, self._kept, self._freezings, findings):
            return ()
        rows = zip(block.stamps.tolist(), findings.tolist(), strict=True)
        return [alarm for stamp, row in rows for alarm in _alarms(stamp, row)]


def _alarms(stamp: int, findings: list[float]) -> Iterator[Alarm]:
    if step := findings[STEP]:
        cause = "Samples are missing. Check the IMU's cable and driver, and record reliably."
        yield Alarm("imu gap", stamp, f"the IMU fell silent for {step:.2f} s", False, cause, SEEN)
    for k, (name, unit) in enumerate(SENSORS):
        if findings[FROZEN + k]:
            cause = "Its driver repeats a reading. Check the IMU's cable and power."
            yield Alarm(f"{name} frozen", stamp, f"the {name} was frozen", False, cause, SEEN)
        if limit := findings[CLIPPED + k]:
            cause = f"The motion exceeded the {name}'s range. If its driver offers a wider one, choose that."
            evidence = f"the {name} was clipped at {limit:.3g} {unit}"
            yield Alarm(f"{name} clipped", stamp, evidence, False, cause, SEEN)
