"""Smooth trajectories whose derivatives are exact."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from trn_nav.geometry import Array, Pose


def mount(position: tuple[float, float, float], roll_pitch_yaw_deg: tuple[float, float, float]) -> Pose:
    """T_body_sensor, as a drawing would give it."""
    turn = Rotation.from_euler("xyz", roll_pitch_yaw_deg, degrees=True)
    return Pose(turn.as_matrix(), np.array(position, dtype=float))


def cross(a: Array, b: Array) -> Array:
    """Row by row. NumPy's own spends most of its time on arranging axes."""
    (ax, ay, az), (bx, by, bz) = a.T, b.T
    return np.array((ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx)).T


def _attitudes(angles: Array) -> Array:
    """(n, 3, 3) from rolls, pitches and yaws, as `mount` takes them but in radians. SciPy is far slower."""
    (sr, sp, sy), (cr, cp, cy) = np.sin(angles.T), np.cos(angles.T)
    rows = (
        (cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr),
        (sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr),
        (-sp, cp * sr, cp * cr),
    )
    return np.ascontiguousarray(np.array(rows).transpose(2, 0, 1))


@dataclass(frozen=True, eq=False)
class Motion:
    """A moving frame at n instants. Every vector is (n, 3), in the world's axes."""

    position: Array
    velocity: Array
    acceleration: Array
    attitude: Array  # (n, 3, 3) R_world_frame
    angular_rate: Array
    angular_acceleration: Array

    def of(self, fixed: Pose) -> Motion:
        """The motion of a frame that is bolted to this one."""
        arm = self.attitude @ fixed.p
        swing = cross(self.angular_rate, arm)
        return Motion(
            self.position + arm,
            self.velocity + swing,
            self.acceleration + cross(self.angular_acceleration, arm) + cross(self.angular_rate, swing),
            self.attitude @ fixed.R,
            self.angular_rate,
            self.angular_acceleration,
        )

    def in_own_axes(self, vectors: Array) -> Array:
        return np.einsum("nji,nj->ni", self.attitude, vectors)


class Trajectory:
    """A quintic spline through a sketch of x, y, z, roll, pitch and yaw against time.

    The spline is the truth, not an approximation of the sketch, so a sketch needs no derivatives of its own.
    Its knots are `spacing` seconds apart.
    """

    def __init__(self, sketch: Callable[[Array], list[Array]], span: float, spacing: float = 0.02) -> None:
        self.span = span
        times = np.linspace(0.0, span, round(span / spacing) + 1)
        self._spline = make_interp_spline(times, np.column_stack(sketch(times)), k=5)

    def at(self, times: Array) -> Motion:
        """The body's motion at these seconds after the start."""
        value, rate, change = (self._spline(times, order) for order in range(3))
        attitude = _attitudes(value[:, 3:])

        # A gimbal: each ring turns about an axis that the rings outside it carry along.
        yaw, zero = value[:, 5], np.zeros(len(times))
        axes = {
            5: np.column_stack((zero, zero, zero + 1.0)),
            4: np.column_stack((-np.sin(yaw), np.cos(yaw), zero)),
            3: attitude[:, :, 0],
        }
        spin, spin_change = np.zeros((2, len(times), 3))
        for angle, axis in axes.items():
            ring = axis * rate[:, angle, None]
            spin_change = spin_change + axis * change[:, angle, None] + cross(spin, ring)
            spin = spin + ring
        return Motion(value[:, :3], rate[:, :3], change[:, :3], attitude, spin, spin_change)

    def position(self, times: Array) -> Array:
        """(n, 3) the position alone, which costs far less than the whole motion."""
        return self._spline(times)[:, :3]

    def track(self) -> Array:
        """(n, 2) closely spaced points of the ground track."""
        return self._spline(np.arange(0.0, self.span, 0.05))[:, :2]
