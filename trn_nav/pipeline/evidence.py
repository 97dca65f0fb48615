"""Signs that an estimate is worse than its covariance says. None of them needs the truth."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

from trn_nav.config.schema import Config
from trn_nav.filter.update import OUTSIDE_GATE
from trn_nav.pipeline.suspects import Suspect
from trn_nav.records import SECOND, Inflation, NavState, Update
from trn_nav.sensors.gnss.position import SOURCE as GNSS
from trn_nav.sensors.imu.conversion import SENSORS
from trn_nav.sensors.imu.grades import errors_of
from trn_nav.sensors.registry import MODELS

_WINDOW, _FEWEST = 3 * SECOND, 10  # of innovations. The window of a slow sensor is longer.
_RECEIVERS_WINDOW = 10 * SECOND  # A receiver's errors come in bursts of seconds, which its model allows for.
_REJECTED, _NIS = 0.3, 3.5  # the share, and the mean per degree of freedom with each held to its gate
_SIGMAS, _JUMP = 5.0, 0.3  # m
_UNPLACED = 500.0  # m: so wide a sigma says that the place is unknown, and a first fix may be anywhere
_SLIGHT = (0.05, math.radians(0.5), 0.25)  # an inflation under this in m, rad and m/s raises no alarm
_FASTEST = 150.0  # m/s
_SPEEDOMETERS = {model.source for model in MODELS.values() if model.gives_speed}
_LEAST_BIASES = (1e-3, 0.05)  # rad/s and m/s^2
_UNEXPLAINED = 0.05
_CHECK = "Check mounts.imu, mounts.points, the IMU's units and axes, and the clouds' stamps and point times."

# How far a cause is believed. Of an alarm's causes, and of a run's, the highest is told.
NO_CAUSE, GENERAL, FITTED, SEEN = range(4)


class Alarm(NamedTuple):
    kind: str  # from a fixed set
    stamp: int
    evidence: str  # a clause
    severe: bool  # whether the filter is contradicted, and has not allowed for it
    cause: str = ""  # with its cure
    rank: float = NO_CAUSE
    lasting: bool = False  # whether the fault outlives its evidence, as a wrong mount does


def disagreement(stamp: int, suspect: Suspect, left: float) -> Alarm:
    """A suspect is named only if little is `left` unexplained."""
    alarm = Alarm("scans and imu", stamp, "the scans and the IMU disagree", True, _CHECK, GENERAL + 0.5, True)
    if left > _UNEXPLAINED:
        return alarm
    clarity = 1.0 - left / _UNEXPLAINED + suspect.score / (1.0 + suspect.score)
    return alarm._replace(cause=f"{suspect.text} {suspect.cure}", rank=FITTED + clarity / 2)


def overruled(inflation: Inflation) -> Iterator[Alarm]:
    position, attitude, velocity = sizes = inflation.position, inflation.attitude, inflation.velocity
    if any(size > slight for size, slight in zip(sizes, _SLIGHT, strict=True)):
        added = f"{position:.2g} m, {math.degrees(attitude):.2g} deg and {velocity:.2g} m/s"
        evidence = f"the {inflation.source} input overruled the filter, which added {added} to its sigmas"
        yield Alarm(f"{inflation.source} inflation", inflation.stamp, evidence, False)


class Innovations:
    """Each sensor's, over a window."""

    def __init__(self, config: Config) -> None:
        self._windows: defaultdict[str, deque[Update]] = defaultdict(deque)
        self._due: dict[str, int] = {}
        self._advice = {
            model.source: {**model.advice, **(model.advice_without_imu if config.motion_model else {})}
            for model in MODELS.values()
        }

    def add(self, update: Update) -> Iterator[Alarm]:
        if not len(update.innovation):
            return
        source, window = update.source, self._windows[update.source]
        window.append(update)
        span = _RECEIVERS_WINDOW if source.startswith(GNSS) else _WINDOW
        while len(window) > _FEWEST and update.stamp - window[0].stamp > span:
            window.popleft()
        if len(window) < _FEWEST or update.stamp < self._due.setdefault(source, window[0].stamp + SECOND):
            return
        self._due[source] = update.stamp + SECOND // 4
        if all(each.fused and each.nis <= _NIS * len(each.innovation) for each in window):
            return
        reasons = Counter(each.reason for each in window if not each.fused)
        # What a model has recognised, such as a slip, is allowed for, and tells only if it goes on.
        gated = [each for each in window if each.reason in ("", OUTSIDE_GATE)]
        nis = sum(min(each.gate, each.nis) / len(each.innovation) for each in gated) / len(window)
        if (reasons.total() + reasons[OUTSIDE_GATE]) / 2 > _REJECTED * len(window):
            evidence = f"{reasons.total()} of {len(window)} recent {source} updates were rejected"
        elif nis > _NIS:
            evidence = f"the {source} innovations were {math.sqrt(nis):.1f} times their sigma"
        else:
            return
        if others := self._agreeing(update):
            evidence += f", while {' and '.join(others)} agreed with the filter"
        advice = self._advice.get(source, {})
        cause = next((advice[reason] for reason, _ in reasons.most_common() if reason in advice), "")
        severe = nis > _NIS or 2 * reasons[OUTSIDE_GATE] >= reasons.total()
        rank = GENERAL if cause else NO_CAUSE
        yield Alarm(f"{source} innovations", update.stamp, evidence, severe, cause, rank)

    def _agreeing(self, update: Update) -> list[str]:
        return [
            source
            for source, window in self._windows.items()
            if source != update.source
            and update.stamp - window[-1].stamp < _WINDOW
            and sum(each.fused for each in window) > (1.0 - _REJECTED / 2) * len(window)
        ]


class Plausibility:
    """Of the states."""

    def __init__(self, config: Config) -> None:
        imu, errors = config.imu, errors_of(config.imu)
        starts = (
            math.hypot(imu.gyro_bias_sigma, errors.gyro_instability),
            math.hypot(imu.accel_bias_sigma, errors.accel_instability),
        )
        self._biases = list(
            zip(starts, (imu.gyro_bias_walk, imu.accel_bias_walk), _LEAST_BIASES, strict=True)
        )
        world = config.world
        given = config.initial.velocity or world.planet or world.origin or config.rendezvous.altitude
        self._any_speed = bool(given) or "position" in config.absolute
        self._measured: int | None = None  # when a sensor last gave the whole velocity

    def fused(self, update: Update) -> None:
        if update.source in _SPEEDOMETERS and len(update.innovation) >= 3:
            self._measured = update.stamp

    def judge(self, before: NavState, state: NavState, seconds: float) -> Iterator[Alarm]:
        """`seconds` have passed since the start."""
        for (name, unit), bias, (start, walk, least) in zip(
            SENSORS, (state.gyro_bias, state.accel_bias), self._biases, strict=True
        ):
            size = max(map(abs, bias.tolist()))
            if size > least and size > _SIGMAS * math.hypot(start, walk * math.sqrt(seconds)):
                cause = f"Check the {name}'s unit, scale and mount."
                cause += f" If its bias is that large, raise imu.{name[:5]}_bias_sigma."
                evidence = f"the {name}'s bias came out at an implausible {size:.2g} {unit}"
                yield Alarm(f"{name} bias", state.stamp, evidence, True, cause, GENERAL)
        measured = self._measured is not None and state.stamp - self._measured < _WINDOW
        velocity = state.velocity.tolist()
        if not (self._any_speed or measured) and (speed := math.hypot(*velocity)) > _FASTEST:
            yield Alarm("speed", state.stamp, f"the speed came out at an implausible {speed:.0f} m/s", True)
        step = (state.stamp - before.stamp) / SECOND
        ends = state.pose.p.tolist(), before.pose.p.tolist(), velocity, before.velocity.tolist()
        jump = [p - q - 0.5 * step * (u + v) for p, q, v, u in zip(*ends, strict=True)]
        if step < 0.25 and (size := math.hypot(*jump)) > _JUMP:
            stated = before.covariance[:3, :3] + step**2 * before.covariance[6:, 6:]
            if (sigma := math.sqrt(max(jump @ stated @ jump, 0.0)) / size) < min(size / _SIGMAS, _UNPLACED):
                evidence = f"the position jumped by {size:.2g} m at a sigma of {sigma:.2g}"
                yield Alarm("jump", state.stamp, evidence, True)
