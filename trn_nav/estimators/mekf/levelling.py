"""Level the first seconds of a run in hindsight.

Unless the start is given, its tilt and its speed are found from the first seconds of motion. While they
settle, the filter swings the whole way travelled about the start, by decimetres at a car's speed. The scans
know that way far better, in their map. So the first states wait, and are then moved to where the map has come
to lie.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from trn_nav.estimators.mekf.start import unmeasured
from trn_nav.filter.clock import offset_of
from trn_nav.filter.state import Estimate
from trn_nav.filter.world import world_from_node, world_pose
from trn_nav.geometry import Array, Pose
from trn_nav.geometry.rotations import about_z, heading
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, Keyframe, NavState, Update
from trn_nav.sensors.lidar.scan_pose import ANCHOR, SOURCE

_SETTLING = 3 * SECOND
_TIED = "odom tied to the map until"  # a note in the estimate
_LONG_COAST = 4.0  # m, the sigma of the way coasted: a quarter of a second of an unknown start


def _map_of(estimate: Estimate) -> tuple[int, Pose] | None:
    """The local map's id, and T_world_map."""
    anchor = estimate.clone(ANCHOR)
    if anchor is None:
        return None
    return anchor.note.map_id, world_from_node(estimate) @ anchor.pose @ anchor.note.pose.inverse()


def _sees_all(record: Any) -> bool:
    return isinstance(record, Update) and record.source == SOURCE and len(record.innovation) == 6


def late_start(config: Parameters, before: Estimate, after: Estimate) -> Estimate:
    """Where the first scan comes late, tie the odom frame to its map. Call with what each scan has done.

    Odometry has stood at the start until then. The way coasted is guesswork, which the next scans mend by
    decimetres as they show the tilt and the biases. That moves the map in the world, and not the body in it.
    """
    if _TIED not in before.notes:
        variance = before.covariance[2, 2] - config.initial.position_sigma**2
        known = config.initial.velocity is not None or "height" in config.absolute
        if known or variance < _LONG_COAST**2 or not unmeasured(before):
            return after.noted(_TIED, 0)
        coasted = world_pose(after, after.body)[0].p - config.initial.position
        return after.changed(odom=Pose(np.eye(3), coasted)).noted(_TIED, after.stamp + _SETTLING)
    if before.stamp < before.notes[_TIED] and (old := _map_of(before)) and (new := _map_of(after)):
        place = world_pose(before, before.body)[0].p
        shift = (new[1] @ old[1].inverse()).apply(place) - place if old[0] == new[0] else 0.0
        return after.changed(odom=Pose(before.odom.R, before.odom.p + shift))
    return after


class Levelling:
    def __init__(self, start: Estimate, gravity: float, wanted: bool) -> None:
        self._gravity = gravity
        self._start, self._until = start.stamp, start.stamp + _SETTLING
        self._pivot = world_pose(start, start.body)[0].p
        self._held: list[tuple[Estimate, list[Any]]] | None = [] if wanted else None
        self._shown = 0  # of those, by `preview`

    def add(self, estimate: Estimate, records: list[Any]) -> list[Any]:
        """Take the settled records that go with an estimate, and return those that may go on."""
        if self._held is None:
            return records
        if ANCHOR in estimate.blocks and not (self._held and ANCHOR in self._held[-1][0].blocks):
            self._until = estimate.stamp + _SETTLING  # Nothing settles before the first scan.
        self._held.append((estimate, records))
        return self.finish() if estimate.stamp >= self._until else []

    def preview(self) -> list[Any]:
        """The records that have come to wait since the last call, not yet levelled."""
        held = self._held or []
        new, self._shown = held[self._shown :], len(held)
        return [record for _, records in new for record in records]

    def finish(self) -> list[Any]:
        held, self._held = self._held or [], None
        maps: list[tuple[int, Pose] | None] = []
        for n, (estimate, _) in enumerate(
            held
        ):  # Propagation leaves the blocks, and so the map, as they are.
            maps.append(maps[-1] if n and estimate.blocks is held[n - 1][0].blocks else _map_of(estimate))
        last = maps[-1] if maps else None
        # Before the first scan, the map lies as it did then, and the clock acts through the motion then.
        first = next((n for n, found in enumerate(maps) if found), 0)
        lay = maps[first] if maps else None
        # Until the scans show every direction, the way is dead reckoned, and its error grows with time.
        tied = next(
            (estimate.stamp for estimate, records in held if any(map(_sees_all, records))), self._until
        )
        if last is None:
            return [record for _, records in held for record in records]
        levelled: list[Any] = []
        now, first_turn = held[-1][0], _motion(held[first][0])[5]
        place = world_pose(now, now.body)[0].p
        for n, (estimate, records) in enumerate(held):
            lay = maps[n] or lay
            if records and lay and lay[0] == last[0]:
                learnt = offset_of(now) - offset_of(estimate)
                middle = 0.5 * (world_pose(estimate, estimate.body)[0].p + place)
                moved = _without_drift(last[1] @ lay[1].inverse(), middle, learnt * first_turn)
                about_start = self._pivot - moved.R @ self._pivot
                share = min((estimate.stamp - self._start) / max(tied - self._start, 1), 1.0)
                moved = Pose(moved.R, about_start + share * (moved.p - about_start))
                ahead = learnt * _motion(held[max(n, first)][0])
                ahead[:3] *= share  # The map's turn is taken whole, so the clock's part in it is too.
                if n < first:  # A wrong tilt has bowed the dead reckoning between its two ends.
                    seconds = (estimate.stamp - self._start) * (held[first][0].stamp - estimate.stamp) * 1e-18
                    ahead[:3] += 0.5 * self._gravity * seconds * (moved.R[:, 2] - [0.0, 0.0, 1.0])
                odom = now.odom if now.notes.get(_TIED) else estimate.odom
                records = [_moved(record, moved, ahead, odom) for record in records]
            levelled += records
        return levelled


def _without_drift(moved: Pose, middle: Array, turn: float) -> Pose:
    """The heading at the start is known, so a turn about the vertical is the map's own drift on the way.

    That is, but for the first scan's `turn` by what has been learnt of the clock. `middle` is the way's.
    """
    back = about_z(turn - heading(moved.R))
    return Pose(back, middle - back @ middle) @ moved


def _motion(estimate: Estimate) -> Array:
    """Velocity and angular rate, in the world's axes."""
    rate = estimate.pose.R.dot(estimate.gyro - estimate.gyro_bias)
    return np.array([estimate.velocity, rate]).dot(about_z(estimate.origin[2]).T).ravel()


def _moved(record: Any, by: Pose, ahead: Array, odom: Pose) -> Any:
    """`ahead` is how far the pose was ahead, by what has since been learnt of the lidar's clock.

    The covariance stays as the filter had it then, which is on the safe side.
    """
    if isinstance(record, NavState):
        return replace(record, pose=by @ record.pose.plus(-ahead), velocity=by.R @ record.velocity, odom=odom)
    return replace(record, pose=by @ record.pose.plus(-ahead)) if isinstance(record, Keyframe) else record
