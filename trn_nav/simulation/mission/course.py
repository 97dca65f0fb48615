"""The true path of a mission, from waypoints or from the samples of a file."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BPoly, PchipInterpolator, make_interp_spline, make_lsq_spline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from trn_nav.errors import InputError
from trn_nav.geometry.rotations import Array
from trn_nav.simulation.mission.datum import UP, Datum, leaning
from trn_nav.simulation.mission.schema import TrajectorySpec, Waypoint
from trn_nav.simulation.motion import Motion, Trajectory

SHORTEST, LONGEST = 1.0, 20_000.0  # s
_KNOTS = 0.1  # s apart, at most
_SLEW = 1.0  # s, over which an attitude that follows the thrust is smoothed
_UPRIGHT = 0.05  # of gravity, added to the thrust so that a body in free fall has an attitude
_SWAY = np.array([0.9, 1.2, 0.5])  # rad/s, about x, y and z
_WIDEST = 0.7  # rad about the planet's centre, from the origin
Curve = Callable[[Array], Array]


class PathSamples(NamedTuple):
    times: Array  # s from the first, rising
    positions: Array  # (n, 3) in the world
    attitudes: Rotation | None


class Course(Trajectory):
    """A quintic spline of position and quaternion, so that a lander may pitch through the vertical."""

    def __init__(self, times: Array, positions: Array, attitudes: Rotation) -> None:
        self.span = float(times[-1])
        self._spline = make_interp_spline(times, np.hstack((positions, _unbroken(attitudes))), k=5)

    def at(self, times: Array) -> Motion:
        value, rate, change = (self._spline(times, order) for order in range(3))
        q = value[:, 3:]
        squared = np.sum(q * q, axis=1, keepdims=True)

        def turning(d: Array) -> Array:
            """The vector part of 2 d / q."""
            return 2 * (q[:, 3:] * d[:, :3] - d[:, 3:] * q[:, :3] + np.cross(q[:, :3], d[:, :3])) / squared

        spin, growth = turning(rate[:, 3:]), 2 * np.sum(q * rate[:, 3:], axis=1, keepdims=True) / squared
        attitude = Rotation.from_quat(q).as_matrix()
        return Motion(
            value[:, :3], rate[:, :3], change[:, :3], attitude, spin, turning(change[:, 3:]) - growth * spin
        )


def through_waypoints(spec: TrajectorySpec, datum: Datum) -> Course:
    points = spec.waypoints
    if len(points) < 2:
        raise InputError("trajectory.waypoints has one waypoint. Give two or more.")
    stated = np.array([point.time for point in points]) - points[0].time
    if (early := np.flatnonzero(np.diff(stated) < _KNOTS)).size:
        raise InputError(
            f"trajectory.waypoints[{early[0] + 1}].time is not {_KNOTS:g} s or more after the one before. "
            "List them in the order flown."
        )
    times = _knots(stated[-1], np.diff(stated).min() / 4)
    _check_reach(np.array([point.over or point.position for point in points]), datum)
    curved = any(point.over for point in points)
    places, rates = np.array([_in_chart(point, datum, curved) for point in points]).swapaxes(0, 1)
    positions = _curve(stated, places, rates)(times)
    positions = datum.rolled(positions) if curved else positions
    attitudes = None
    if turned := [k for k, point in enumerate(points) if point.attitude]:
        angles = np.unwrap([points[k].attitude or () for k in turned], period=360.0, axis=0)
        if len(turned) > 1:
            rests = np.full(angles.shape, np.nan)  # It is held before the first and after the last.
            rests[[0, -1]] = np.where([[turned[0] > 0], [turned[-1] < len(points) - 1]], 0.0, np.nan)
            angles = _curve(stated[turned], angles, rests)(times.clip(*stated[turned][[0, -1]]))
        attitudes = Rotation.from_euler("xyz", np.broadcast_to(angles, positions.shape).copy(), degrees=True)
        if curved:  # The axes are level at each `over`, and the world's at each `position`.
            level = np.array([float(bool(points[k].over)) for k in turned])
            share = np.full(len(times), level[0])
            if len(turned) > 1:
                blend = _curve(stated[turned], level[:, None], np.zeros((len(turned), 1)))
                share = blend(times.clip(*stated[turned][[0, -1]]))[:, 0]
            attitudes = Rotation.from_rotvec(share[:, None] * datum.level(positions).as_rotvec()) * attitudes
    return _flown(times, positions, attitudes, spec.sway, datum)


def through_samples(samples: PathSamples, spec: TrajectorySpec, datum: Datum) -> Course:
    """By least squares, since an IMU would feel the rounding of closely spaced rows."""
    _check_reach(samples.positions, datum)
    chosen = [0]
    for k, time in enumerate(samples.times[1:-1].tolist(), 1):
        if min(time - samples.times[chosen[-1]], samples.times[-1] - time) >= spec.smoothing - 1e-6:
            chosen.append(k)
    knots = samples.times[[*chosen, -1]]
    degree, times = min(3, len(knots) - 1), _knots(samples.times[-1], np.diff(knots).min() / 2)
    vector = make_interp_spline(knots, knots, k=degree).t

    def fitted(values: Array) -> Array:
        return make_lsq_spline(samples.times, values, vector, k=degree)(times)

    turns = None if samples.attitudes is None else Rotation.from_quat(fitted(_unbroken(samples.attitudes)))
    return _flown(times, fitted(samples.positions), turns, spec.sway, datum)


def _knots(span: float, finest: float) -> Array:
    if not SHORTEST <= span <= LONGEST:
        raise InputError(
            f"trajectory lasts {span:g} s. Give one of {SHORTEST:g} to {LONGEST:,.0f} s, "
            "with times in seconds."
        )
    return np.linspace(0.0, span, round(span / np.clip(finest, 0.02, _KNOTS)) + 1)


def _check_reach(positions: Array, datum: Datum) -> None:
    radius = datum.planet.radius
    if (reach := np.hypot(*positions[:, :2].T).max()) > _WIDEST * radius or positions[
        :, 2
    ].min() < -radius / 4:
        raise InputError(
            f"trajectory goes {max(reach, -positions[:, 2].min()) / 1e3:,.0f} km from the origin, and the "
            f"ground ends at {_WIDEST * radius / 1e3:,.0f} km. Give metres east, north and up from `origin`."
        )


def _in_chart(point: Waypoint, datum: Datum, curved: bool) -> Array:
    """Its place and that place's rate, NaN if it is free, in the coordinates in which the path is drawn."""
    velocity = np.array(point.velocity or np.full(3, np.nan))
    if not curved:
        return np.array([point.position, velocity])
    position = datum.rolled(np.array([point.over])) if point.over else np.array([point.position])
    if point.over:
        velocity = datum.level(position).as_matrix()[0] @ velocity
    before, after = datum.unrolled(position + np.outer([-0.01, 0.01], velocity))
    return np.array([datum.unrolled(position)[0], (after - before) / 0.02])


def _curve(times: Array, values: Array, rates: Array) -> Curve:
    """Quintic pieces, with no jump in the acceleration. A rate that is NaN is chosen not to overshoot."""
    rates = np.where(np.isnan(rates), PchipInterpolator(times, values)(times, 1), rates)
    spans = np.diff(times)[:, None]
    mean = np.diff(values, axis=0) / spans
    # Each waypoint takes the accelerations of the cubics on its two sides, weighted by their durations.
    leaving, arriving = 6 * mean - 4 * rates[:-1] - 2 * rates[1:], 2 * rates[:-1] + 4 * rates[1:] - 6 * mean
    changes = _at_both_ends(leaving, arriving) / _at_both_ends(spans, spans)
    first, second = spans * rates[:-1] / 5, spans**2 * changes[:-1] / 20
    last, before = spans * rates[1:] / 5, spans**2 * changes[1:] / 20
    a, b = values[:-1], values[1:]
    return BPoly([a, a + first, a + 2 * first + second, b - 2 * last + before, b - last, b], times)


def _at_both_ends(leaving: Array, arriving: Array) -> Array:
    return np.pad(leaving, ((0, 1), (0, 0))) + np.pad(arriving, ((1, 0), (0, 0)))


def _flown(times: Array, positions: Array, attitudes: Rotation | None, sway: float, datum: Datum) -> Course:
    if attitudes is None:
        centred = positions + datum.planet.centre_to_origin
        weight = datum.planet.mu * centred / np.linalg.norm(centred, axis=1, keepdims=True) ** 3
        thrust = make_interp_spline(times, positions, k=5)(times, 2) + (1.0 + _UPRIGHT) * weight
        thrust = gaussian_filter1d(thrust, _SLEW / times[1], axis=0, mode="nearest") + 1e-9 * UP
        attitudes = leaning(thrust / np.linalg.norm(thrust, axis=1, keepdims=True))
    rocking = Rotation.from_rotvec(sway * np.sin(np.outer(times, _SWAY)), degrees=True)
    return Course(times, positions, attitudes * rocking)


def _unbroken(attitudes: Rotation) -> Array:
    """Quaternions whose signs do not flip from one to the next."""
    q = attitudes.as_quat()
    flips = np.cumprod(np.where(np.sum(q[1:] * q[:-1], axis=1) < 0.0, -1.0, 1.0))
    return q * np.r_[1.0, flips][:, None]
