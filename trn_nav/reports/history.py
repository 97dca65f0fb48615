"""A run's numbers, spooled to disk while it lasts so that memory stays flat."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from trn_nav.bags.source import TruthSample
from trn_nav.geometry.rotations import Array
from trn_nav.pipeline.restart import JUMP
from trn_nav.records import SECOND, Inflation, Keyframe, NavState, Update

TUM_POSE = " ".join(["%.6f"] * 3 + ["%.9f"] * 4)  # how a line of a TUM file is spelt, after its time

# Columns. Truth has those up to VELOCITY, keyframes those up to POSITION, and states all.
TIME = 0
POSITION, QUATERNION, VELOCITY = slice(1, 4), slice(4, 8), slice(8, 11)
GYRO_BIAS, ACCEL_BIAS = slice(11, 14), slice(14, 17)
POSITION_SIGMA, VELOCITY_SIGMA, ATTITUDE_SIGMA = slice(17, 20), slice(20, 23), slice(23, 26)
XY_COVARIANCE = 26  # of the position. It is not in the files.
STATE_COLUMNS = (
    "t,px,py,pz,qx,qy,qz,qw,vx,vy,vz,bgx,bgy,bgz,bax,bay,baz,"
    "sigma_px,sigma_py,sigma_pz,sigma_vx,sigma_vy,sigma_vz,sigma_rx,sigma_ry,sigma_rz"
)
_SIGMA_ORDER = np.array([0, 1, 2, 6, 7, 8, 3, 4, 5])

# The columns of an update, after TIME.
DOF, NIS, GATE, FUSED = range(1, 5)


def state_row(state: NavState) -> Array:
    sigmas = np.sqrt(np.maximum(state.covariance.diagonal()[_SIGMA_ORDER], 0.0))
    motion = (state.pose.to_vector(), state.velocity, state.gyro_bias, state.accel_bias)
    return np.concatenate(((state.stamp / SECOND,), *motion, sigmas, state.covariance[0, 1:2]))


class RecordedRun(NamedTuple):
    """From a start until the clock jumps, in a world frame of its own."""

    states: Array
    truth: Array
    keyframes: Array
    shift: float  # s, from its own clock to that of the RunHistory


@dataclass(frozen=True, slots=True, eq=False)
class RunHistory:
    """Its times never jump: the runs are laid end to end. The times within a run are its own."""

    runs: list[RecordedRun]
    states: Array
    blind: Array  # after TIME, the six shares of `blind.Blindness`
    updates: dict[str, Array]  # by source
    innovations: dict[str, Array]  # by source: every fused component over its predicted sigma
    inflations: dict[str, Array]  # by source: after TIME, the sigmas of position, attitude and velocity


class Spool:
    """Takes rows as they come, and gives the RunHistory at the end."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._pending: dict[str, bytearray] = {}
        self._sources: dict[str, int] = {}
        self._inflators: dict[str, int] = {}
        self._states = self._keyframes = 0
        self._starts = [(0, 0)]  # each run's first state and keyframe
        self._shifts = [0.0]

    def begin_run(self, shift: int) -> None:
        self._starts.append((self._states, self._keyframes))
        self._shifts.append(shift / SECOND)

    def add_state(self, row: Array) -> None:
        self._add("states", row)
        self._states += 1

    def add_truth(self, truth: TruthSample) -> None:
        self._add("truth", np.concatenate(((truth.stamp / SECOND,), truth.pose.to_vector(), truth.velocity)))

    def add_keyframe(self, keyframe: Keyframe) -> None:
        self._add("keyframes", np.concatenate(((keyframe.stamp / SECOND,), keyframe.pose.p)))
        self._keyframes += 1

    def add_blindness(self, stamp: int, shares: Array) -> None:
        self._add("blind", np.concatenate(((stamp / SECOND + self._shifts[-1],), shares)))

    def add_update(self, update: Update) -> None:
        number = self._sources.setdefault(update.source, len(self._sources))
        time = update.stamp / SECOND + self._shifts[-1]
        row = (time, len(update.innovation), update.nis, update.gate, update.fused)
        self._add(f"updates{number}", np.array(row, float))
        if update.fused:
            self._add(f"innovations{number}", np.asarray(update.innovation / np.sqrt(update.variance), float))

    def add_inflation(self, inflation: Inflation) -> None:
        number = self._inflators.setdefault(inflation.source, len(self._inflators))
        time = inflation.stamp / SECOND + self._shifts[-1]
        row = (time, inflation.position, inflation.attitude, inflation.velocity)
        self._add(f"inflations{number}", np.array(row, float))

    def history(self) -> RunHistory:
        states, at = self._read("states").reshape(-1, XY_COVARIANCE + 1), np.array(self._starts)[1:]
        parts = np.split(states, at[:, 0])
        keyframes = np.split(self._read("keyframes").reshape(-1, POSITION.stop), at[:, 1])
        truths = _truth_by_run(self._read("truth").reshape(-1, VELOCITY.stop), self._shifts)
        if len(parts) > 1:
            states = states.copy()
            states[:, TIME] += np.repeat(self._shifts, [len(part) for part in parts])
        return RunHistory(
            [RecordedRun(*run) for run in zip(parts, truths, keyframes, self._shifts, strict=True)],
            states,
            self._read("blind").reshape(-1, 7),
            {source: self._read(f"updates{n}").reshape(-1, FUSED + 1) for source, n in self._sources.items()},
            {source: self._read(f"innovations{n}") for source, n in self._sources.items()},
            {source: self._read(f"inflations{n}").reshape(-1, 4) for source, n in self._inflators.items()},
        )

    def _add(self, name: str, row: Array) -> None:
        pending = self._pending.setdefault(name, bytearray())
        pending += row.tobytes()
        if len(pending) > 1 << 18:
            self._flush(name)

    def _flush(self, name: str) -> None:
        with (self._folder / name).open("ab") as file:
            file.write(self._pending.pop(name, b""))

    def _read(self, name: str) -> Array:
        self._flush(name)
        return np.fromfile(self._folder / name)


def _truth_by_run(truth: Array, shifts: list[float]) -> list[Array]:
    """If truth's clock goes back as often as the IMU's, each pass has its own. Else all share the whole."""
    passes = np.split(truth, 1 + np.flatnonzero(np.diff(truth[:, TIME]) < -JUMP / SECOND))
    numbers = np.cumsum(np.diff(shifts, prepend=0.0) > 0)
    return [passes[number] if len(passes) == numbers[-1] + 1 else truth for number in numbers]


def tum_time(stamp: int) -> str:
    """Every nanosecond, which a float would not keep."""
    seconds, nanoseconds = divmod(abs(stamp), SECOND)
    return f"{'-' * (stamp < 0)}{seconds}.{nanoseconds:09d}"
