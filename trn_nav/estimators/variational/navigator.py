"""The variational estimator's stage, which stands in for the MEKF's: samples and sightings in, states out."""

from bisect import bisect_right
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from trn_nav.errors import InputError
from trn_nav.estimators.variational.doppler import FASTEST
from trn_nav.estimators.variational.estimator import Observation, VariationalEstimator, order, usable
from trn_nav.estimators.variational.state import VariationalState
from trn_nav.parameters import Parameters
from trn_nav.records import (
    ROW_SPACING,
    SECOND,
    BulkVelocity,
    ImuSample,
    MagneticField,
    NavState,
    Sightings,
    StaticTransform,
)
from trn_nav.sensors import magnetometer
from trn_nav.sensors.contract import Estimator
from trn_nav.sensors.doppler import velocity
from trn_nav.sensors.extrinsics import Extrinsics, at_body
from trn_nav.sensors.landmarks import model as landmarks
from trn_nav.tally import Tally

_SOURCES = {
    ImuSample: "imu",
    BulkVelocity: velocity.SOURCE,
    Sightings: landmarks.SOURCE,
    MagneticField: magnetometer.SOURCE,
}
_BAD_RATE = "range rate left out"
_IMU_WAIT = 3 * SECOND // 2  # longer than IMU ingestion holds its first samples
_MOST_EARLY = 1000
_FURTHEST_AHEAD = 3 * SECOND  # data further ahead of the rest is on another clock,
_RESUMED = SECOND // 2  # unless nothing else comes for this long: then all sensors had paused
_BLIND = 2 * SECOND
_ASKEW, _SETTLING = 0.05, 10 * SECOND  # rad from the landmarks' attitude, for longer than any start takes


class ObservationHistory:
    """Inputs in time order with their states, so that out-of-sequence data gives the punctual answer.

    States are worked out on demand, so offline each input costs one step however late it is.
    """

    def __init__(
        self,
        first: VariationalState,
        step: Callable[[VariationalState, Observation], tuple[VariationalState, str]],
    ) -> None:
        self.settled, self._step = first, step
        self._inputs: list[Observation] = []
        self._results: list[tuple[VariationalState, str]] = []  # of the first so many inputs

    def add(self, record: Observation) -> None:
        """The record must be no older than `settled`."""
        place = bisect_right(self._inputs, order(record), key=order)
        self._inputs.insert(place, record)
        del self._results[place:]

    def newest(self) -> VariationalState:
        return self._after(len(self._inputs))

    def settle(self, stamp: int) -> list[tuple[Observation, VariationalState, str]]:
        """Give up the inputs until this stamp, each with its state and the reason why it was of no use."""
        count = bisect_right(self._inputs, stamp, key=attrgetter("stamp"))
        self.settled = self._after(count)
        done = [(self._inputs[k], *self._results[k]) for k in range(count)]
        del self._inputs[:count], self._results[:count]
        return done

    def _after(self, count: int) -> VariationalState:
        states = self._results
        for record in self._inputs[len(states) : count]:
            states.append(self._step(states[-1][0] if states else self.settled, record))
        return states[count - 1][0] if count else self.settled


class VariationalNavigator(Estimator):
    """States come out once late data can no longer change them. It runs with or without an IMU."""

    takes = (ImuSample, StaticTransform, Sightings, BulkVelocity, MagneticField)

    def __init__(self, config: Parameters, tally: Tally) -> None:
        surveyed = landmarks.load(config)
        if surveyed is None:
            raise InputError(
                "The variational estimator navigates by landmarks or beacons, and none are given. "
                "Set landmarks.path to a CSV of id,x,y,z, or set estimator=mekf."
            )
        tally.warn(
            "no covariance",
            "The variational estimator has no covariance and estimates no biases, so every sigma is NaN. "
            "For uncertainties, set estimator=mekf.",
        )
        self._tally, self._extrinsics = tally, Extrinsics(config, tally)
        self._landmarks, self._estimator = surveyed, VariationalEstimator(config, surveyed)
        self._buffer = round(config.filter.buffer * SECOND)
        self._early: list[Observation] = []
        self._history: ObservationHistory | None = None
        self._imu = at_body(config)  # until one is heard
        self._newest = self._last_row = self._last_seen = self._last_agreed = self._rates_used = 0
        self._ahead_since: int | None = None

    def process(self, record: Observation | StaticTransform) -> list[Any]:
        if isinstance(record, StaticTransform):
            self._extrinsics.add(record)
        elif not _sound(record):
            self._tally.count(_SOURCES[type(record)], "dropped", "empty, not finite or out of range")
        elif self._history is not None:
            self._add(self._history, record)
            return self._settle(self._history, self._newest - self._buffer)
        else:
            self._early.append(record)
            if isinstance(record, ImuSample):
                self._imu = record
                self._begin(record.stamp)
            elif record.stamp - self._early[0].stamp >= _IMU_WAIT or len(self._early) >= _MOST_EARLY:
                self._begin(min(self._early, key=order).stamp)
        return []

    def finish(self) -> list[Any]:
        if self._early:
            self._begin(min(self._early, key=order).stamp)
        if self._history is None:
            return []
        rows, last = self._settle(self._history, self._newest), self._history.settled
        return rows + (self._row(last) if last.stamp > self._last_row else [])

    def latest(self, relative: bool = True) -> NavState | None:
        """The state at the newest input, given all that has arrived."""
        state = self._history.newest() if self._history else None
        return state.nav_state(self._imu.body_frame) if state and state.start else None

    def _begin(self, stamp: int) -> None:
        self._newest = self._last_seen = self._last_agreed = stamp
        self._last_row = stamp - SECOND
        self._history = ObservationHistory(self._estimator.first(stamp), self._step)
        early, self._early = sorted(self._early, key=order), []
        for record in early:
            self._add(self._history, record)

    def _step(self, state: VariationalState, record: Observation) -> tuple[VariationalState, str]:
        mount = self._imu.mount
        if not isinstance(record, ImuSample):
            sensor = "magnetometer" if isinstance(record, MagneticField) else "points"
            mount = self._extrinsics.in_body(sensor, record.frame, self._imu)
        return self._estimator.step(state, record, mount)

    def _add(self, history: ObservationHistory, record: Observation) -> None:
        source = _SOURCES[type(record)]
        if fault := self._untimely(history, record.stamp):
            self._tally.count(source, "dropped", fault)
            if abs(record.stamp - self._newest) > max(_FURTHEST_AHEAD, 2 * self._buffer):
                self._tally.warn(
                    f"{source} clock",
                    f"The {source} input is stamped {record.stamp * 1e-9:.3f} s while the estimator is at "
                    f"{self._newest * 1e-9:.3f} s. Put all sensors on one clock (for clouds, clock.points).",
                )
            return
        self._newest, self._ahead_since = max(self._newest, record.stamp), None
        history.add(record)

    def _untimely(self, history: ObservationHistory, stamp: int) -> str:
        if stamp < history.settled.stamp:
            return "before the start, or older than the buffer"
        if stamp <= self._newest + _FURTHEST_AHEAD:
            return ""
        if self._ahead_since is None or abs(stamp - self._ahead_since) > _FURTHEST_AHEAD:
            self._ahead_since = stamp
        return "" if stamp - self._ahead_since >= _RESUMED else "ahead of the other inputs"

    def _settle(self, history: ObservationHistory, stamp: int) -> list[NavState]:
        rows = []
        for record, state, reason in history.settle(stamp):
            self._tally.count(_SOURCES[type(record)], "rejected" if reason else "fused", reason)
            if isinstance(record, Sightings) and not reason:
                self._last_seen = state.stamp if state.start else self._last_seen
                self._count_rates(*state.rates)
            if state.stamp - self._last_row >= ROW_SPACING:
                rows += self._row(state)
        return rows

    def _count_rates(self, used: int, refused: int) -> None:
        self._rates_used += used
        for _ in range(refused):
            self._tally.note(landmarks.SOURCE, _BAD_RATE)
        if refused and self._tally.reasons[landmarks.SOURCE][_BAD_RATE] > max(50, 0.2 * self._rates_used):
            self._tally.warn(
                "beacon doppler",
                "Many of the beacons' range rates do not fit their motion. They must be in m/s and positive "
                "receding. To leave them out, set landmarks.doppler=false.",
            )

    def _row(self, state: VariationalState) -> list[NavState]:
        blind = state.stamp - self._last_seen > _BLIND
        if state.start is None:
            if blind:
                self._tally.warn(
                    "no start",
                    "The variational estimator has no pose yet. It needs three landmarks in view, not "
                    "in a line, or two and an IMU, or one with an IMU, a magnetometer and "
                    "magnetometer.declination, or else initial.orientation and initial.position.",
                )
            return []
        if blind:
            self._tally.warn(
                "no landmarks",
                f"No landmark was seen for a while after {self._last_seen * 1e-9:.3f} s. Without them the "
                "variational estimator only dead-reckons, and it cannot say how far it drifts.",
            )
        self._check_agreement(state)
        for key, text in state.audit.warnings(self._landmarks).items():
            self._tally.warn(key, text)
        self._last_row = state.stamp
        return [state.nav_state(self._imu.body_frame)]

    def _check_agreement(self, state: VariationalState) -> None:
        """A gyro's bias holds the estimate off the landmarks for good, and no sigma would show it."""
        angle = state.misalignment()
        if angle < _ASKEW:
            self._last_agreed = state.stamp
        elif state.stamp - self._last_agreed > _SETTLING:
            self._tally.warn(
                "attitude askew",
                f"The variational estimate stays {np.degrees(angle):.0f} deg from the attitude that the "
                "landmarks give. Check the gyro's unit and mount. If biased, set variational.gyro=false.",
            )


def _sound(record: Observation) -> bool:
    """IMU samples were checked when they were ingested."""
    if isinstance(record, BulkVelocity):
        return bool(np.abs(record.velocity).max() < FASTEST and np.isfinite(record.information).all())
    if isinstance(record, MagneticField):
        return magnetometer.sound(record)
    return isinstance(record, ImuSample) or usable(record)
