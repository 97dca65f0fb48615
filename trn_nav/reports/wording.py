"""A summary in words, for the terminal and the top of the report."""

import json
import math
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

ENOUGH = 0.9  # of an input that is fused, and of states within 3 sigma on an axis
LONG_COAST = 2.0  # s
FULL_DOF = {"points": 6}  # of the sources that a scene can partly blind


class Verdict(NamedTuple):
    level: Literal["good", "doubtful", "bad"]
    text: str


def figure(value: float) -> str:
    """Three significant digits, with no exponent."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:,.{min(max(2 - math.floor(math.log10(abs(value))), 0), 6)}f}"


def verdict(summary: dict[str, Any]) -> Verdict:
    if summary["trajectory"]["final_position_sigma"] is None:
        return Verdict("doubtful", "This estimator has no covariance, so it cannot say how sure it is.")
    if all(updates["nis_per_dof"] is None for updates in summary["updates"].values()):
        return Verdict("bad", "Dead reckoning only: nothing but the IMU was fused.")
    within = summary["errors"]["within_3_sigma"] if summary["errors"] else {}
    if outside := [axis for axis, share in within.items() if share < ENOUGH]:
        return Verdict("bad", f"Overconfident: the error often leaves 3 sigma on {', '.join(outside)}.")
    for name, counts in summary["inputs"].items():
        if counts["rejected"] + counts["dropped"] > (1 - ENOUGH) * counts["read"]:
            return Verdict(
                "doubtful", f"Degraded: {counts['fused']:,} of {counts['read']:,} {name} messages fused."
            )
    if (coast := summary["trajectory"]["longest_coast"]) > LONG_COAST:
        return Verdict("doubtful", f"Degraded: coasted on the IMU alone for {figure(coast)} s.")
    text = (
        "Tracked, with errors inside their bounds." if within else "Tracked, with no truth to check against."
    )
    remarks = [" See the warnings."] if summary["warnings"] else []
    for name, updates in summary["updates"].items():
        if name in FULL_DOF:
            seen = updates["by_dof"].get(str(FULL_DOF[name]), 0) / sum(updates["by_dof"].values())
            if seen < ENOUGH:
                remarks.insert(
                    0, f" The scene hid some directions from {1 - seen:.0%} of the {name} updates."
                )
    return Verdict("doubtful" if remarks else "good", text + "".join(remarks))


def reasons(counts: dict[str, Any]) -> str:
    return "; ".join(f"{reason}: {count:,}" for reason, count in counts["reasons"].items())


def input_line(name: str, counts: dict[str, Any]) -> str:
    outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in counts.items() if outcome != "reasons")
    return f"{name}: {outcomes}" + (f" ({reasons(counts)})" if counts["reasons"] else "")


def calibrated(found: dict[str, Any]) -> list[list[str]]:
    """Each key, with its value and its sigma as --set spells them."""

    def spelt(numbers: Any) -> str:
        return json.dumps(np.round(numbers, 5).tolist(), separators=(",", ":"))

    return [[key, spelt(one["value"]), spelt(one["sigma"])] for key, one in found.items()]


def closing_lines(summary: dict[str, Any], out: str | Path) -> list[str]:
    """What the terminal shows at the end of a run."""
    path, errors, timings = summary["trajectory"], summary["errors"], summary["timings"]
    pace = f", {figure(timings['ms_per_scan'])} ms per scan" if timings["ms_per_scan"] else ""
    sigmas = ", ".join(map(figure, path["final_position_sigma"] or ()))
    sure = f"final sigma ({sigmas}) m" if sigmas else "no covariance"
    lines = [
        verdict(summary).text,
        *(input_line(name, counts) for name, counts in summary["inputs"].items()),
        f"path: {figure(path['length'])} m in {figure(path['duration'])} s, {sure}{pace}",
    ]
    if errors:
        start = "the given start" if errors["frame"] == "given" else "the first state"
        lines += [
            f"error: {figure(errors['aligned_rms'])} m RMS after rigid alignment; from {start}, "
            f"{figure(errors['position_rms'])} m RMS and {figure(errors['position_final'])} m at the end",
        ]
        if within := errors["within_3_sigma"]:
            lines.append(f"within 3 sigma: {min(within.values()):.1%} of states on the worst axis")
    if graph := summary["pose_graph"]:
        error = graph["aligned_rms"]
        off = "" if error is None else f", {figure(error)} m RMS after rigid alignment"
        lines.append(f"corrected path: {graph['loops']:,} loops closed{off}")
    for key, value, sigma in calibrated(summary["calibration"]):
        lines.append(f"calibrated: {key}={value}, with sigma {sigma}")
    lines += [f"warning: {warning}" for warning in summary["warnings"]]
    return [*lines, f"Results are in {out}. Open {Path(out) / 'report.html'}"]
