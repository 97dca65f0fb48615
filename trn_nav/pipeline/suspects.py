"""The faults that make an IMU and its scans disagree: which one explains a cross-check best, and its cure."""

import math
from collections.abc import Iterator
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from trn_nav.geometry.rotations import Array, exp, log
from trn_nav.pipeline.crosscheck import ACCEL_GAIN, ARM, CLOCK, DRIFT, GYRO_GAIN, SIZE, TURN_GAINS, CrossCheck
from trn_nav.pipeline.slices import Sliced

# A fault's score is how much of the residual's square it explains, less a price for its freedom to do so.
_CLEAR = 28.0
_PRICE, _SEARCH = 4.0, 8.0  # of each number fitted or axis changed; of choosing the time of a step
_RIDGE = 0.1
_LIKELY = 14.0  # is added for a small error, which only lively motion shows, or one that gravity bears out
_STEP_ODDS = 0.95  # Steps can mimic a lasting fault that shows only in one turn, and are rarer.
_MOUNT_ODDS = 1.002  # A half turn can look just like negated axes, and is commoner.
# The least sizes that are faults, however clearly they show. Sound sensors have smaller ones.
_IMU_SCALE, _RANGE_SCALE, _TURN, _ARM = 0.03, 0.012, math.radians(0.7), 0.06
_OFFSET, _DRIFT, _GYRO_STEP, _ACCEL_STEP = 0.015, 1e-3, 0.01, 0.3  # s, s/s, rad/s, m/s^2
_LITTLE = 5.0  # times those
_WANDER = 0.3  # of the least step of a bias: so much comes of its wander, or of the map's tilt
_STILL = 0.25  # Scans that show less of the motion are more likely misled than scaled.
_BORNE_OUT = 0.1  # of a gyro's excess, which the plain ratio of the turns must show too
_EYE, _UNIT = np.eye(3), np.eye(SIZE)
_AXES = np.array([np.diag(s)[[*at]] for at in permutations(range(3)) for s in product((1.0, -1.0), repeat=3)])
_TURNS, _MIRRORS = _AXES[np.linalg.det(_AXES) > 0], _AXES[np.linalg.det(_AXES) < 0]
_SPELT = {1: "x", 2: "y", 3: "z", -1: "-x", -2: "-y", -3: "-z"}
ONE_CLOCK = "Put the lidar and the IMU on one clock, as with PTP, or set clock.points=arrival."
IN_DEGREES = "The gyro reads about 57 times the turns that the scans show.", "Set imu.gyro_unit=deg/s."


class Suspect(NamedTuple):
    score: float
    change: Array  # what it adds to the residual
    subject: str  # as `doctor` has them
    text: str  # empty for what is no fault, which a fault must then fit better than
    cure: str
    gross: bool = False  # whether it is one of axes or scale, which rough poses show too


def suspect(check: CrossCheck, least: float = 1.0) -> Sliced[Suspect | None]:
    """The likeliest, if the two disagree. `least` scales the least sizes."""
    if check.residual @ check.residual < _CLEAR - _LIKELY:
        return None
    kinds = _scales(check, least), _offsets(check, least), _steps(check, least), _mount(check, least)
    suspects: list[Suspect] = []
    for kind in (*kinds, _axes(check)):
        yield
        suspects += kind
    best = max(suspects, key=lambda one: one.score)
    return best if best.text and best.score >= _CLEAR else None


def _solved(squares: Array, pull: Array) -> tuple[Array, Array]:
    """From normal equations, the sizes that fit best and their score. Leading axes are of separate fits."""
    count = pull.shape[-1]
    sizes: Array
    if count == 1:
        sizes = pull / (squares[..., 0] + _RIDGE)
    else:
        sizes = np.linalg.solve(squares + _RIDGE * _EYE[:count, :count], pull[..., None])[..., 0]
    return sizes, (sizes * pull).sum(axis=-1) - _PRICE * count


def _fitted(check: CrossCheck, shapes: Array) -> tuple[Array, float, Array]:
    """The sizes of these rows of the model's parameters, their score and their change."""
    columns = check.columns @ shapes.T
    sizes, score = _solved(columns.T @ columns, check.residual @ columns)
    return sizes, float(score), columns @ sizes


def _gains(gyro: Array = _EYE, accel: Array = _EYE) -> Array:
    """The model's parameters, if these matrices take the readings to the truth."""
    gains = np.zeros((max(gyro.size, accel.size) // 9, SIZE))
    gains[:, GYRO_GAIN], gains[:, ACCEL_GAIN] = (gyro - _EYE).reshape(-1, 9), (accel - _EYE).reshape(-1, 9)
    return gains


def _changed(choices: Array) -> Array:
    return np.count_nonzero(np.diagonal(choices, axis1=1, axis2=2) != 1.0, axis=1)


_SCALES = _gains(gyro=2 * _EYE), _gains(accel=2 * _EYE)
_SWAPS = (  # whose axes, the choices, their gains and their prices
    ("gyro", _AXES[1:], _gains(gyro=_AXES[1:]), _PRICE * _changed(_AXES[1:])),
    ("accelerometer", _AXES[1:], _gains(accel=_AXES[1:]), _PRICE * _changed(_AXES[1:])),
    ("IMU", _MIRRORS, _gains(_MIRRORS, _MIRRORS), _PRICE * _changed(_MIRRORS)),
)
_QUARTER_TURNS = _gains(_TURNS, _TURNS), _PRICE * (3.0 - np.trace(_TURNS, axis1=1, axis2=2))


def _best(check: CrossCheck, choices: Array, prices: Array | float) -> tuple[int, float, Array]:
    """Of rows of the model's parameters: its index, its score and its change."""
    columns = check.columns
    scores = ((2.0 * check.residual @ columns - choices @ (columns.T @ columns)) * choices).sum(
        axis=1
    ) - prices
    return (at := int(scores.argmax())), float(scores[at]), columns @ choices[at]


def _borne_out(size: float, ratio: float) -> bool:
    """In a steady turn a bias can stand in for the rate, and a negative gain then fits the gyro's noise."""
    return size > 0.0 or ratio - 1.0 > _BORNE_OUT * -size


def _scales(check: CrossCheck, least: float) -> Iterator[Suspect]:
    (size,), score, change = _fitted(check, _SCALES[0])
    if 0.5 < math.radians(check.turn_ratio) < 2.0:
        yield Suspect(score, change, "imu", *IN_DEGREES, gross=True)
    elif abs(size) > least * _IMU_SCALE and size > _STILL / 2 - 1.0 and _borne_out(size, check.turn_ratio):
        text = f"The gyro reads {1 / (1 + size):.2f} times the turns that the scans show."
        yield Suspect(score, change, "imu", text, "Check its range and scale in the driver.", gross=True)
    (size,), score, change = _fitted(check, _SCALES[1])
    if size < _STILL - 1.0 and check.gravity_ratio < 2.0:
        text = "The scans do not show the accelerations that the IMU feels."
        cure = "Things that move with the vehicle may fill the view, or the ranges are not in metres."
        yield Suspect(score if size > -1.1 else 0.0, change, "clouds", text, cure)
    elif abs(check.gravity_ratio * (1.0 + size) - 1.0) < 0.5 * abs(check.gravity_ratio - 1.0):
        if abs(size) > least * _IMU_SCALE:
            text = f"The accelerometer reads {1 / (1 + size):.2f} times the motion that the scans show."
            cure = "Check its range and scale in the driver, and imu.accel_unit."
            score += _LIKELY * (abs(check.gravity_ratio - 1.0) > _LITTLE * _IMU_SCALE)
            yield Suspect(score, change, "imu", text, cure, gross=True)
    elif abs(size) > least * _RANGE_SCALE and size > -1.0:
        text = f"The scans show {1 + size:.2f} times the accelerations that the IMU feels."
        cure = "Check the scale of the lidar's ranges, which must be in metres, and then the accelerometer's."
        score += _LIKELY * (abs(size) < _LITTLE * _RANGE_SCALE)
        yield Suspect(score, change, "clouds", text, cure, gross=True)


def _offsets(check: CrossCheck, least: float) -> Iterator[Suspect]:
    sizes, score, change = _fitted(check, _UNIT[ARM])
    if (size := np.linalg.norm(sizes)) > least * _ARM:
        text = f"The lidar sits about {size:.2f} m from where its mount puts it, seen from the IMU."
        cure = "Measure the positions in mounts.points and mounts.imu again."
        yield Suspect(score, change, "mounts", text, cure)
    (size,), score, change = _fitted(check, _UNIT[[CLOCK]])
    if abs(size) > least * _OFFSET:
        text = f"The clouds were measured about {abs(size) * 1e3:.0f} ms {'after' if size > 0 else 'before'}"
        cure = "Set clock.points_offset, which `trn-nav doctor` measures."
        yield Suspect(score, change, "clocks", f"{text} the time that they get.", cure)
    (_, size), score, change = _fitted(check, _UNIT[[CLOCK, DRIFT]])
    if abs(size) > least * _DRIFT:
        text = f"The lidar's clock drifts from the IMU's by about {abs(size) * 1e3:.0f} ms a second."
        yield Suspect(score, change, "clocks", text, ONE_CLOCK)


def _steps(check: CrossCheck, least: float) -> Iterator[Suspect]:
    shock = "Look for a shock, a change of temperature, or a driver that calibrates while it runs."
    squares, pulls = (
        check.ordinary.squares(check.steps),
        check.ordinary.whitened(check.residual) @ check.steps,
    )
    for span, smallest, subject, text, cure in (
        (slice(0, 3), _GYRO_STEP, "imu", "The gyro's bias stepped by about {:.2g} rad/s", shock),
        (slice(3, 6), _ACCEL_STEP, "imu", "The accelerometer's bias stepped by about {:.2g} m/s^2", shock),
        (slice(6, 7), _OFFSET, "clocks", "The lidar's clock stepped by about {:.2g} s", ONE_CLOCK),
        (slice(7, 10), _TURN, "mounts", "The lidar turned on its mount by about {:.2g} rad", "Fasten it."),
    ):
        sizes, scores = _solved(squares[:, span, span], pulls[:, span])
        at = int(scores.argmax())
        score, change = float(scores[at]), check.ordinary.whitened(check.steps[at, :, span] @ sizes[at])
        if (size := np.linalg.norm(sizes[at])) > least * smallest:
            when = f"{text.format(size)} near {check.times[at + 1]:.1f} s."
            yield Suspect(_STEP_ODDS * score - _SEARCH, change, subject, when, cure)
        elif subject == "imu" and size < _WANDER * smallest:
            yield Suspect(score, change, subject, "", "")


def _axes(check: CrossCheck) -> Iterator[Suspect]:
    """Where the motion leaves an axis out, the fewest changes are believed."""
    for name, choices, gains, prices in _SWAPS:
        at, score, change = _best(check, gains, prices)
        spelt = ", ".join(_SPELT[round(code)] for code in (choices[at] @ (1.0, 2.0, 3.0)).tolist())
        text = f"The {name} has axes negated or swapped: its ({spelt}) fits the scans as (x, y, z)."
        yield Suspect(score, change, "imu", text, "Mend that in the IMU's driver.", gross=True)
    flips = _EYE - 2.0 * check.lidar.T[:, :, None] * check.lidar.T[:, None, :]
    at, score, change = _best(check, _gains(-flips, flips), _PRICE)
    text = f"The clouds are mirrored, as if their {'xyz'[at]} were negated."
    yield Suspect(
        score, change, "clouds", text, "Make the lidar's driver give right-handed axes.", gross=True
    )


def _mount(check: CrossCheck, least: float) -> Iterator[Suspect]:
    """Gauss-Newton, from the best of the quarter turns."""
    R = _TURNS[_best(check, *_QUARTER_TURNS)[0]]
    generators = TURN_GAINS[GYRO_GAIN].T.reshape(3, 3, 3)
    both = check.columns[:, GYRO_GAIN] + check.columns[:, ACCEL_GAIN]
    for _ in range(3):
        columns, left = both @ (generators @ R).reshape(3, 9).T, check.residual - both @ (R - _EYE).ravel()
        R = exp(_solved(columns.T @ columns, left @ columns)[0]) @ R
    if (angle := float(np.linalg.norm(log(R)))) > least * _TURN:
        _, score, change = _best(check, _gains(R, R), 3 * _PRICE)
        text = f"The lidar is turned about {math.degrees(angle):.1f} deg from its mount, seen from the IMU."
        cure = (
            "Check mounts.points and mounts.imu. `trn-nav doctor` measures it; calibration.mount refines it."
        )
        yield Suspect(_MOUNT_ODDS * score + _LIKELY * (angle < _LITTLE * _TURN), change, "mounts", text, cure)
