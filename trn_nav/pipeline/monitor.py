"""The one judge of how far an estimate can be relied on: its live health, and the verdict on a whole run.

Both go by what has been fused, and by the alarms that `evidence`, `imu_signs` and `window` raise. They are
kept in the tally, which takes them to the diagnostics, to summary.json and so to `verdict`.
"""

from collections.abc import Iterable
from enum import IntEnum
from typing import Any, Literal, NamedTuple

import numpy as np

from trn_nav.config.schema import Config
from trn_nav.imu_blocks import ImuBlock
from trn_nav.pipeline import evidence
from trn_nav.pipeline.evidence import Alarm
from trn_nav.pipeline.imu_signs import ImuSigns
from trn_nav.pipeline.slices import at_once
from trn_nav.pipeline.suspects import IN_DEGREES
from trn_nav.pipeline.window import Check, Disagreement, ScanWindow
from trn_nav.records import SECOND, ImuSample, Inflation, NavState, Registration, StaticTransform, Update
from trn_nav.sensors.registry import MODELS
from trn_nav.tally import INFLATED, SPARE, TOO_FEW_POINTS, Tally, passed_on
from trn_nav.text import figure

RECENT = 3 * SECOND // 2  # a sensor that has not been fused for longer is missing
COAST = 5 * SECOND  # with nothing fused for longer, the estimate is lost
HOLD, LONG_HOLD = 5 * SECOND, 60 * SECOND  # for which an alarm outlasts its evidence; one of a lasting fault
ENOUGH = 0.9  # of an input that is fused, and of states within 3 sigma on an axis
LONG_COAST = 2.0  # s
FULL_DOF = {"points": 6}  # of the sources that a scene can partly blind
VAGUE = 0.05  # of the path's length: a larger sigma of position is remarked on, if it is over a metre
UNKNOWN_SPEED = 3.0  # m/s: with a larger sigma at the end, the run has not tracked
_MOST_GATHERED = 20
_SPEED_SHARE = 0.005  # of the mean speed: at orbital speed, a mount's tolerance alone leaves half of this
_NOT_DESKEWED = "registration.deskew=never"  # as registration's warning has it
_DESKEW_CAUSE = f"If the driver has deskewed them already, set {_NOT_DESKEWED}; if not, mend its point times."
_SENSOR = {model.source: model.stands_for or model.source for model in MODELS.values()}


class Verdict(NamedTuple):
    level: Literal["good", "doubtful", "bad"]
    text: str


class State(IntEnum):
    INITIALISING = 0
    TRACKING = 1
    DEGRADED = 2
    LOST = 3


class Monitor:
    """Give it what an estimator takes and gives in one run. Its times are theirs, not the wall's."""

    def __init__(self, config: Config, tally: Tally) -> None:
        self._tally = tally
        mekf = config.estimator == "mekf"
        self._expected = {
            model.source
            for model in MODELS.values()
            if (
                model.expected(config)
                if model.expected
                else mekf and getattr(config.topics, model.source, None)
            )
        }
        self._occasional = {model.source for model in MODELS.values() if mekf and model.occasional}
        self._counts = {source: counts["fused"] for source, counts in tally.counts.items()}
        self._fused: dict[str, int] = {}  # when each source last was
        self._seen: dict[tuple[type, str], int] = {}  # the stamp of each source's last record of a type
        self._first: int | None = None
        self._state: NavState | None = None
        self._partly_blind = False
        self._map_id: int | None = None
        self._innovations, self._plausibility = evidence.Innovations(config), evidence.Plausibility(config)
        self._imu = None if config.motion_model else ImuSigns(config)
        checkable = mekf and not config.motion_model and not config.rendezvous.altitude
        self._window = ScanWindow(config, tally) if checkable and config.registration.enabled else None
        self._check: Check | None = None  # the cross-check under way
        self._paced = False
        self._gathered: list[ImuSample] = []  # if paced: those in a row, which are examined together
        self._sampled = -(2**62)  # the newest sample's stamp
        self._alarms: dict[str, Alarm] = {}  # the last of each kind, with the best cause so far

    def add(self, record: Any) -> None:
        """A record that comes again, after a preview, changes nothing."""
        if self._paced and self._imu and type(record) is ImuSample and record.stamp > self._sampled:
            self._sampled = record.stamp
            self._gathered.append(record)
            if len(self._gathered) == _MOST_GATHERED:
                self._examine_gathered()
            return
        if self._gathered:
            self._examine_gathered()
        match record:
            case ImuSample() | ImuBlock():
                self._examine(record if isinstance(record, ImuBlock) else ImuBlock.of(record))
            case NavState() if self._state is None or record.stamp > self._state.stamp:
                self._add_state(record)
            case Update() if self._is_new(record):
                self._raise(self._innovations.add(record))
                if record.fused:
                    self._fused[record.source] = record.stamp
                    self._plausibility.fused(record)
                    if record.source in FULL_DOF:
                        self._partly_blind = len(record.innovation) < FULL_DOF[record.source]
            case Inflation() if self._is_new(record):
                self._tally.note(record.source, INFLATED)
                self._raise(evidence.overruled(record))
            case Registration() if self._window:
                if self._map_id not in (None, record.map_id):
                    self._raise([Alarm("map lost", record.stamp, "the scans lost their map", False)])
                self._map_id = record.map_id
                self._begin(self._window.add_scan(record))
            case StaticTransform() if self._window:
                self._window.extrinsics.add(record)

    def pace(self) -> None:
        """Do a slice of the cross-check. Once this has been called, `add` leaves that work to it.

        A whole check takes as long as several IMU samples, so a node calls this after each one's odometry.
        """
        self._paced = True
        if check := self._check:
            try:
                next(check)
            except StopIteration as done:
                self._check = None
                self._examine_gathered()
                self._disagree(done.value)

    def finish(self) -> None:
        """Judge the last seconds too."""
        self._examine_gathered()
        if self._window:
            self._begin(self._window.check())
            self._complete()

    def _examine(self, block: ImuBlock) -> None:
        if self._imu:
            self._sampled = max(self._sampled, block.stamps.item(-1))
            self._raise(self._imu.add(block))
        if self._window:
            self._window.add_samples(block)

    def _examine_gathered(self) -> None:
        samples, self._gathered = self._gathered, []
        if samples:
            self._examine(ImuBlock.of(*samples))

    def _begin(self, check: Check | None) -> None:
        if check:
            self._complete()
            self._check = check
            if not self._paced:
                self._complete()

    def _complete(self) -> None:
        check, self._check = self._check, None
        self._disagree(at_once(check) if check else None)

    def _is_new(self, record: Update | Inflation) -> bool:
        key = type(record), record.source
        if new := record.stamp > self._seen.get(key, record.stamp - 1):
            self._seen[key] = record.stamp
        return new

    def _disagree(self, found: Disagreement | None) -> None:
        if found and self._window:
            self._raise([evidence.disagreement(self._window.newest, *found)])

    def _raise(self, alarms: Iterable[Alarm]) -> None:
        for alarm in alarms:
            if self._imu and self._imu.spinning and alarm.rank < evidence.SEEN:
                cause = (
                    f"The gyro reads faster turns than most vehicles make, as if in deg/s. {IN_DEGREES[1]}"
                )
                alarm = alarm._replace(cause=cause, rank=evidence.SEEN)
            if (before := self._alarms.get(alarm.kind)) and before.rank >= alarm.rank:
                alarm = alarm._replace(cause=before.cause, rank=before.rank)
            self._alarms[alarm.kind], time = alarm, alarm.stamp / SECOND
            first = {"kind": alarm.kind, "evidence": alarm.evidence, "severe": alarm.severe, "first": time}
            kept = self._tally.alarms.setdefault(alarm.kind, first | {"cause": "", "rank": 0.0})
            kept["last"] = time
            if alarm.rank > kept["rank"]:
                kept.update(cause=alarm.cause, rank=float(alarm.rank))

    def _add_state(self, record: NavState) -> None:
        if self._state is not None and self._first is not None:
            self._raise(self._plausibility.judge(self._state, record, (record.stamp - self._first) / SECOND))
        self._state, self._first = record, record.stamp if self._first is None else self._first
        for source, counts in self._tally.counts.items():  # for an estimator that gives no Updates
            if source in _SENSOR and (counts["fused"] or counts["rejected"] or counts["dropped"]):
                self._expected.add(_SENSOR.get(source, source))
                if counts["fused"] > self._counts.get(source, 0):
                    self._counts[source], self._fused[source] = counts["fused"], record.stamp

    def health(self, stalled: bool = False) -> tuple[State, str]:
        """The state and its reason. `stalled` says that the estimate has stopped advancing."""
        state = self._state
        if state is None or self._first is None:
            return State.INITIALISING, "No state has settled yet."
        if stalled:
            return State.LOST, "The estimator's input is silent."
        if not np.isfinite(state.pose.p).all():
            return State.LOST, "The estimate is not finite."
        alarm = self._standing(state.stamp)
        if state.stamp - max(self._fused.values(), default=self._first) > COAST:
            return State.LOST, f"Nothing has been fused for over {COAST // SECOND} s. {alarm}".rstrip()
        if alarm:
            return State.DEGRADED, alarm
        if not self._fused:
            return State.INITIALISING, "Nothing has been fused yet."
        recent = {source for source, stamp in self._fused.items() if state.stamp - stamp <= RECENT}
        served = {_SENSOR.get(source, source) for source in recent} | (self._fused.keys() & self._occasional)
        if missing := self._expected - served if recent else self._expected:
            return State.DEGRADED, f"Not being fused: {', '.join(sorted(missing))}."
        if self._partly_blind and recent == {"points"}:
            return State.DEGRADED, "The scans do not show every direction, and no other sensor helps."
        return State.TRACKING, ""

    def _standing(self, now: int) -> str:
        """The alarms that still hold, in words that stay the same while they do."""
        held = [
            one for one in self._alarms.values() if now - one.stamp < (LONG_HOLD if one.lasting else HOLD)
        ]
        if not held:
            return ""
        cause = max(held, key=lambda one: one.rank).cause
        return f"Alarm: {', '.join(one.kind for one in held)}. {cause}".rstrip()


def on_motion_model(parameters: dict[str, Any]) -> bool:
    return parameters.get("estimator") == "mekf" and not parameters.get("imu.enabled", True)


def verdict(summary: dict[str, Any]) -> Verdict:
    """On the run that a summary.json describes."""
    path, errors = summary["trajectory"], summary["errors"]
    if path["final_position_sigma"] is None:
        end = f" It ended {figure(errors['position_final'])} m from the truth." if errors else ""
        return Verdict("doubtful", f"This estimator has no covariance, so it cannot say how sure it is.{end}")
    aids = _aids(summary)
    fault, unknown = _fault(summary, aids), _speed_remark(summary)
    if fault:
        return Verdict(fault.level, " ".join(filter(None, (fault.text, _cause(summary), unknown))))
    blind, vague = _blind_remark(summary), _vague_remark(path)
    checked = errors and errors["within_3_sigma"]
    text = "Tracked, with " + ("errors inside their bounds." if checked else "no truth to check against.")
    doubtful = unknown or vague or summary["warnings"] or (blind and aids <= FULL_DOF.keys())
    text = (unknown or text) + blind + vague + (" See the warnings." if summary["warnings"] else "")
    return Verdict("doubtful" if doubtful else "good", text)


def first_fault(summary: dict[str, Any], start: float) -> float | None:
    """The seconds from `start` to the first fault whose cause is worth a search; None if there is none."""
    times = [
        one["first"] - start for one in summary["alarms"] if one["severe"] or one["rank"] < evidence.SEEN
    ]
    if times:
        return max(min(times), 0.0)
    unfused = "points" in summary["inputs"] and not _aids(summary)
    return 0.0 if unfused or (_outside(summary) and not summary["alarms"]) else None


def _aids(summary: dict[str, Any]) -> set[str]:
    return {name for name, updates in summary["updates"].items() if updates["nis_per_dof"] is not None}


def _outside(summary: dict[str, Any]) -> list[str]:
    within = summary["errors"]["within_3_sigma"] if summary["errors"] else {}
    return [axis for axis, share in within.items() if share < ENOUGH]


def _fault(summary: dict[str, Any], aids: set[str]) -> Verdict | None:
    path, modelled = summary["trajectory"], on_motion_model(summary["parameters"])
    if not aids and modelled:
        return Verdict("bad", "No motion was measured: nothing was fused.")
    if not aids:
        return Verdict("bad", "Dead reckoning only: nothing but the IMU was fused.")
    if outside := _outside(summary):
        return Verdict("bad", f"Overconfident: the error often leaves 3 sigma on {', '.join(outside)}.")
    if alarms := summary.get("alarms"):  # Older summaries have none.
        told = max(alarms, key=lambda one: (one["rank"] >= evidence.SEEN, one["severe"], one["rank"]))
        if any(one["severe"] for one in alarms):
            return Verdict("bad", f"Unreliable: {told['evidence']}.")
        return Verdict("doubtful", f"Degraded: {told['evidence']}.")
    if any(_NOT_DESKEWED in warning for warning in summary["warnings"]):
        return Verdict("doubtful", f"Degraded: the clouds' point times do not fit. {_DESKEW_CAUSE}")
    for name, counts in summary["inputs"].items():
        if _lost(name, counts, aids) > (1 - ENOUGH) * counts["read"]:
            outcome = "dropped" if passed_on(name, summary["inputs"]) else "fused"
            text = f"Degraded: {counts[outcome]:,} of {counts['read']:,} {name} messages {outcome}."
            return Verdict("doubtful", text)
    if path["longest_coast"] > LONG_COAST:
        means = "motion model" if modelled else "IMU"
        return Verdict(
            "doubtful", f"Degraded: coasted on the {means} alone for {figure(path['longest_coast'])} s."
        )
    return None


def _cause(summary: dict[str, Any]) -> str:
    """What `doctor` has measured outranks what the monitor suspects."""
    if found := summary.get("diagnosis"):
        return "Cause: " + " ".join(f"{one['text']} {one['cure']}" for one in found)
    best = max(summary.get("alarms", ()), key=lambda one: one["rank"], default=None)
    if best is None:
        return ""
    return "Likely cause: " * (evidence.FITTED <= best["rank"] < evidence.SEEN) + best["cause"]


def _speed_remark(summary: dict[str, Any]) -> str:
    path = summary["trajectory"]
    sigmas = path.get("final_velocity_sigma")  # Older summaries lack it.
    most = max(UNKNOWN_SPEED, _SPEED_SHARE * path["length"] / max(path["duration"], 1.0))
    if not sigmas or max(sigmas) <= most:
        return ""
    axes = " and ".join(axis for axis, sigma in zip("xyz", sigmas, strict=True) if sigma > most)
    cure = "Add" if summary["parameters"].get("initial.velocity") else "Give initial.velocity, or add"
    return f"The speed is unknown along {axes}: its sigma ends at {figure(max(sigmas))} m/s. {cure} Doppler."


def _lost(name: str, counts: dict[str, Any], aids: set[str]) -> int:
    """Loops and fixes on a map are tries, most of which may fail. A radar's clouds serve by Doppler alone."""
    if name == "loops" or (name == "map" and counts["fused"]):
        return 0
    spare = (*SPARE, TOO_FEW_POINTS) if name == "points" and "doppler" in aids else SPARE
    return counts["rejected"] + counts["dropped"] - sum(counts["reasons"].get(reason, 0) for reason in spare)


def _blind_remark(summary: dict[str, Any]) -> str:
    named = [(name, share) for name, share in summary["blind_directions"].items() if share > 1 - ENOUGH]
    if named:
        return f" The scene hid {'; '.join(f'{name} from {share:.0%} of scans' for name, share in named)}."
    for name, full in FULL_DOF.items():
        if by_dof := summary["updates"].get(name, {}).get("by_dof"):
            seen = by_dof.get(str(full), 0) / sum(by_dof.values())
            if seen < ENOUGH:
                return f" The scene hid some directions from {1 - seen:.0%} of the {name} updates."
    return ""


def _vague_remark(path: dict[str, Any]) -> str:
    sigmas, least = path["final_position_sigma"], max(VAGUE * path["length"], 1.0)
    axes = " and ".join(axis for axis, sigma in zip("xyz", sigmas, strict=True) if sigma > least)
    return f" Position is known only to {figure(max(sigmas))} m along {axes}." if axes else ""
