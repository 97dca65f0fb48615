"""A summary in words, for the terminal and the top of the report."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from trn_nav.pipeline.monitor import on_motion_model, verdict
from trn_nav.tally import passed_on
from trn_nav.text import figure

_SHOWN = 0.25  # of `calibration.clock_sigma`: below this sigma, the motion has shown the clock's offset


def is_level(parameters: dict[str, Any]) -> bool:
    """Whether the world's z is up. With no IMU, only a given attitude, landmarks or a map show that."""
    told = ("initial.orientation", "landmarks.path", "map.path")
    return not on_motion_model(parameters) or any(parameters[key] is not None for key in told)


def model_remark(parameters: dict[str, Any]) -> str:
    """What a run on the motion model says of itself; empty for any other."""
    if not on_motion_model(parameters):
        return ""
    world = "" if is_level(parameters) else " The world is the body's first pose, and is not level."
    alone = parameters["topics.beams"] and not (
        parameters["topics.points"] or parameters["registration.enabled"]
    )
    return f"{'Beams' if alone else 'Lidar odometry'} on a motion model (imu.enabled=false).{world}"


def reasons(counts: dict[str, Any]) -> str:
    return "; ".join(f"{reason}: {count:,}" for reason, count in counts["reasons"].items())


def _input_line(name: str, counts: dict[str, Any]) -> str:
    outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in counts.items() if outcome != "reasons")
    return f"{name}: {outcomes}" + (f" ({reasons(counts)})" if counts["reasons"] else "")


def input_lines(inputs: dict[str, Any]) -> list[str]:
    lines = []
    for name, counts in inputs.items():
        if users := passed_on(name, inputs):
            shown = {key: counts[key] for key in ("read", "dropped", "reasons")}
            lines.append(f"{_input_line(name, shown)}; passed on to {users}")
        else:
            lines.append(_input_line(name, counts))
    return lines


def alarm_lines(summary: dict[str, Any]) -> list[str]:
    """Older summaries have none."""
    return [f"At {one['first']:.3f} s, {one['evidence']}." for one in summary.get("alarms", ())]


def calibrated(summary: dict[str, Any]) -> list[list[str]]:
    """Each key, with its value and its sigma as --set spells them. The clock's only once it has shown."""
    found, clock = dict(summary["calibration"]), "clock.points_offset"
    if clock in found and found[clock]["sigma"] > _SHOWN * summary["parameters"]["calibration.clock_sigma"]:
        del found[clock]

    def spelt(numbers: Any) -> str:
        return json.dumps(np.round(numbers, 5).tolist(), separators=(",", ":"))

    return [[key, spelt(one["value"]), spelt(one["sigma"])] for key, one in found.items()]


def origin_words(origin: dict[str, Any]) -> str:
    """Of the `origin` in a summary."""
    place = "latitude {latitude:.8f}, longitude {longitude:.8f}, height {height:.3f} m".format(**origin)
    return place if origin["planet"] == "earth" else f"{place}, planet {origin['planet']}"


def closing_lines(summary: dict[str, Any], out: str | Path) -> list[str]:
    """What the terminal shows at the end of a run."""
    path, errors, timings = summary["trajectory"], summary["errors"], summary["timings"]
    pace = f", {figure(timings['ms_per_scan'])} ms per scan" if timings["ms_per_scan"] else ""
    sigmas = ", ".join(map(figure, path["final_position_sigma"] or ()))
    sure = f"final sigma ({sigmas}) m" if sigmas else "no covariance"
    lines = [
        verdict(summary).text,
        *filter(None, [model_remark(summary["parameters"])]),
        *input_lines(summary["inputs"]),
        f"path: {figure(path['length'])} m in {figure(path['duration'])} s, {sure}{pace}",
    ]
    if origin := summary.get("origin"):
        lines.append(f"origin: {origin_words(origin)}")
    if errors:
        start = "the given start" if errors["frame"] == "given" else "the first state"
        lines += [
            f"error: {figure(errors['aligned_rms'])} m RMS after rigid alignment; from {start}, "
            f"{figure(errors['position_rms'])} m RMS and {figure(errors['position_final'])} m at the end",
        ]
        if within := errors["within_3_sigma"]:
            lines.append(f"within 3 sigma: {min(within.values()):.1%} of states on the worst axis")
    if smoothed := summary.get("smoothed"):
        largest = ", ".join(map(figure, smoothed["largest_position_sigma"]))
        error = f", {figure(smoothed['errors']['position_rms'])} m RMS" if smoothed["errors"] else ""
        lines.append(f"smoothed: largest sigma ({largest}) m{error}")
    if graph := summary["pose_graph"]:
        error = graph["aligned_rms"]
        off = "" if error is None else f", {figure(error)} m RMS after rigid alignment"
        lines.append(f"corrected path: {graph['loops']:,} loop{'s' * (graph['loops'] != 1)} closed{off}")
    for key, value, sigma in calibrated(summary):
        lines.append(f"calibrated: {key}={value}, with sigma {sigma}")
    lines += [f"alarm: {line}" for line in alarm_lines(summary)]
    lines += [f"warning: {warning}" for warning in summary["warnings"]]
    return [*lines, f"Results are in {out}. Open {Path(out) / 'report.html'}"]
