"""IMU ingestion: checks, units, mount, gaps, frozen readings."""

import math
from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np

from trn_nav.geometry import Array, Pose
from trn_nav.imu_blocks import ImuBlock, ReadingBlock, RecordBlock
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, ImuReading, StaticTransform
from trn_nav.sensors.contract import Stage
from trn_nav.sensors.extrinsics import Extrinsics, differ
from trn_nav.sensors.imu.clipping import new_clippings
from trn_nav.sensors.imu.conversion import (
    CLIPPED,
    FINDINGS,
    FROZEN,
    SENSORS,
    SLOW_PERIOD,
    STEP,
    STREAM,
    convert,
)
from trn_nav.sensors.imu.freezing import FREEZING
from trn_nav.sensors.imu.noise import new_meters
from trn_nav.tally import Tally

STANDARD_GRAVITY = 9.80665
_UNIT_WINDOW = SECOND // 5  # of readings, to tell their unit
_MOUNT_WAIT = SECOND  # for /tf_static, which may be heard after the first readings
_MOST_HELD = 10_000
_MAX_RATE, _MAX_FORCE = 200.0, 5000.0  # rad/s and m/s^2: beyond any navigation IMU's range


class ImuIngest(Stage):
    """Turns readings into samples. The first are held until their unit and mount are known."""

    takes = (ImuReading, StaticTransform)

    def __init__(self, config: Parameters, tally: Tally) -> None:
        self._config, self._tally = config, tally
        self._extrinsics = Extrinsics(config, tally)
        self._held: list[ImuReading] = []
        self._frame, self._body_frame, self._mount = "", "", Pose.identity()
        self._increments, degrees = config.imu.increments, config.imu.gyro_unit == "deg/s"
        self._gyro_scale = math.pi / 180.0 if degrees else 1.0
        self._max_rate = _MAX_RATE / self._gyro_scale
        self._surely_sound = np.repeat([self._max_rate / 2, _MAX_FORCE / 2], 3)  # on each axis
        self._freezings = np.zeros(2, FREEZING)
        self._kept: tuple[Array, ...] = ()  # by `convert`, once unit and mount are settled

    def process(self, record: ImuReading | ReadingBlock | StaticTransform) -> list[Any]:
        if isinstance(record, ReadingBlock):
            self._tally.counts["imu"]["read"] += len(record.stamps)
            return [self._convert(record.stamps, record.rows, record.frame)]
        if isinstance(record, StaticTransform):
            self._extrinsics.add(record)
            self._follow_mount()
            return []
        self._tally.count("imu", "read")
        if fault := self._fault(record):
            self._tally.count("imu", "dropped", fault)
            return []
        if self._kept:
            row = np.concatenate((record.angular_rate, record.specific_force), dtype=float)
            return [self._convert(np.array((record.stamp,), np.int64), row[None], record.frame).sample(0)]
        self._held.append(record)
        wait = _MOUNT_WAIT if self._extrinsics.find("imu", record.frame) is None else _UNIT_WINDOW
        ready = record.stamp - self._held[0].stamp >= wait or len(self._held) >= _MOST_HELD
        return self.finish() if ready else []

    def admits(self, block: RecordBlock) -> bool:
        return bool(self._kept and (np.abs(block.rows) < self._surely_sound).all())

    def finish(self) -> list[Any]:
        held, self._held = sorted(self._held, key=lambda reading: reading.stamp), []
        if not held:
            return []
        self._settle_mount(held[0].frame)
        stamps = np.array([reading.stamp for reading in held], np.int64)
        rows = np.array([(reading.angular_rate, reading.specific_force) for reading in held], float)
        period, scales = self._period(stamps), (self._gyro_scale, self._accel_scale(held))
        to_body, imu = np.multiply.outer(scales, self._mount.R), self._config.imu
        first = to_body @ rows[0, :, :, None] / (period if imu.increments else 1.0)
        self._kept = (
            np.array([(to_body, imu.increments, stamps[0], period)], STREAM),
            new_meters(first, (imu.gyro_noise, imu.accel_noise)),
            new_clippings(scales),
        )
        samples = self._convert(stamps, rows.reshape(-1, 6), held[0].frame)
        return [replace(sample, frame=reading.frame) for sample, reading in zip(samples, held, strict=True)]

    def _fault(self, reading: ImuReading) -> str:
        rate, force = math.hypot(*reading.angular_rate.tolist()), math.hypot(*reading.specific_force.tolist())
        if not math.isfinite(rate + force):
            return "not finite, or marked absent"
        return "out of range" if rate > self._max_rate or force > _MAX_FORCE else ""

    def _follow_mount(self) -> None:
        """A mount that comes late or changes is settled anew. The estimator then begins again."""
        mount = self._extrinsics.find("imu", self._frame) if self._kept else None
        if mount and (self._body_frame != self._config.frames.body or differ(mount, self._mount)):
            self._kept = ()

    def _settle_mount(self, frame: str) -> None:
        self._frame = frame
        mount, self._body_frame = self._extrinsics.find("imu", frame), self._config.frames.body
        if mount is not None:
            self._mount = mount
            self._tally.warnings.pop("imu mount", None)
        else:
            self._body_frame = self._extrinsics.as_body("imu", "IMU", frame)

    def _accel_scale(self, held: list[ImuReading]) -> float:
        unit, world = self._config.imu.accel_unit, self._config.world
        on_earth = world.planet in (None, "earth") and (world.gravity is None or world.gravity > 5.0)
        if unit != "auto":
            return STANDARD_GRAVITY if unit == "g" else 1.0
        if self._config.imu.increments:
            return 1.0
        size = median(math.hypot(*reading.specific_force.tolist()) for reading in held)
        # The Moon's 1.62 m/s^2 and free fall lie outside this band. A thrust in orbit may lie in it.
        if not 0.6 < size < 1.35 or not on_earth or self._config.rendezvous.altitude:
            return 1.0
        self._tally.warn(
            "imu unit",
            f"The accelerometer reads {size:.2f}, so it is taken to be in g. "
            "If it is not, set imu.accel_unit=m/s^2.",
        )
        return STANDARD_GRAVITY

    def _period(self, stamps: Array) -> float:
        steps = np.diff(stamps) * 1e-9
        period = median(steps[steps > 0].tolist()) if steps.any() else 0.01
        if period > SLOW_PERIOD and not self._increments:
            self._tally.warn(
                "imu rate",
                f"The IMU runs at only {1 / period:.0f} Hz. Motion between samples counts as noise, "
                "so the covariance is wider than a faster IMU would give.",
            )
        return float(period)

    def _convert(self, stamps: Array, readings: Array, frame: str) -> ImuBlock:
        (stream, meters, clippings), count = self._kept, len(stamps)
        samples, findings = np.empty((count, 8)), np.empty((count, FINDINGS))
        if convert(stamps, readings, stream, meters, clippings, self._freezings, samples, findings):
            for stamp, row in zip(stamps.tolist(), findings.tolist(), strict=True):
                self._report(stamp * 1e-9, row)
        return ImuBlock(stamps, samples, frame, self._body_frame, self._mount, self._increments)

    def _report(self, time: float, findings: list[float]) -> None:
        tally = self._tally
        if (step := findings[STEP]) > 0:
            tally.note("imu", "gap")
            tally.warn("imu gap", f"The IMU fell silent for {step:.2f} s at {time - step:.3f} s.")
        elif step < 0:
            tally.note("imu", "out of order")
        for k, (name, unit) in enumerate(SENSORS):
            if seconds := findings[FROZEN + k]:
                tally.note("imu", f"{name} frozen")
                tally.warn(
                    f"imu {name} frozen",
                    f"The {name} froze at {time - seconds:.3f} s, and repeated one reading, "
                    "so the IMU missed part of the motion. Check its driver, cable and power.",
                )
            if limit := findings[CLIPPED + k]:
                tally.note("imu", f"{name} clipped")
                tally.warn(
                    f"imu {name} clipped",
                    f"The {name} was clipped at {limit:.3g} {unit}, first at {time:.3f} s, so the IMU missed "
                    "part of the motion. If its driver offers a wider range, choose that.",
                )
