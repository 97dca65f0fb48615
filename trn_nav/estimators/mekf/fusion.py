"""A measurement as an event on the timeline: its model's update, and what follows any update."""

import math
from typing import Any

from trn_nav.estimators.mekf.calibration import with_extrinsic
from trn_nav.estimators.mekf.levelling import late_start
from trn_nav.filter.heading_search import followed
from trn_nav.filter.motion_model import adapted, with_skew
from trn_nav.filter.state import Estimate
from trn_nav.filter.update import OUTSIDE_GATE
from trn_nav.filter.world import keep_odom_smooth, world_from_node
from trn_nav.geometry.pose import Pose
from trn_nav.geometry.rotations import heading
from trn_nav.parameters import Parameters
from trn_nav.records import Keyframe, Registration, Update
from trn_nav.sensors.contract import Model
from trn_nav.sensors.instances import kind_of, stored_name
from trn_nav.sensors.lidar import scan_pose

_LARGEST_STEP = 0.1  # m: a larger correction moves the odom frame, and not the body in it
_LARGEST_TURN = 0.005  # rad, likewise, with a compass
_LARGEST_MODEL_STEP = 1.0  # m: the same with no IMU, where every scan corrects the prediction by much


class Fusion:
    def __init__(self, config: Parameters) -> None:
        self._config, self._motion_model = config, config.motion_model
        self._largest_step = _LARGEST_MODEL_STEP if config.motion_model else _LARGEST_STEP
        self._compass = bool(config.topics.magnetometer and config.faces_north)

    def fuse(
        self, model: Model, record: Any, mount: Pose, sweep: float, before: Estimate
    ) -> tuple[Estimate, list[Any]]:
        """`sweep` is how many seconds a scan takes."""
        config, registered = self._config, kind_of(model.record) is Registration
        before, mount = with_extrinsic(before, model.extrinsic, mount, config)
        after, records = model.fuse(record, mount, config, before)
        if (aligned := followed(after)) is not after:
            after = keep_odom_smooth(after, aligned)
        if self._motion_model:
            rejected = any(isinstance(each, Update) and each.reason == OUTSIDE_GATE for each in records)
            after = adapted(before, after, rejected)
            if registered and record.inserted:
                seconds = sweep * float(record.share.trace()) / 6.0
                anchor = stored_name(scan_pose.ANCHOR, model.number)
                after = with_skew(before, after, anchor, seconds, record.information)
        if registered:
            after = late_start(config, before, after)
        # After a blind stretch, the speed that is found mends all the way travelled. That is no motion.
        if after.odom is before.odom and _hindsight(before, after, records) > self._largest_step:
            after = keep_odom_smooth(before, after)
        # A compass's north rests on the tilt, so whatever mends the tilt turns the world.
        if self._compass and after.odom is before.odom and _turn(before, after) > _LARGEST_TURN:
            after = keep_odom_smooth(before, after)
        return after, records


def _turn(before: Estimate, after: Estimate) -> float:
    old, new = (world_from_node(estimate).R @ estimate.pose.R for estimate in (before, after))
    return abs(heading(new @ old.T))


def _hindsight(before: Estimate, after: Estimate, records: list[Any]) -> float:
    """How far an event has moved the body over the ground, by mending the way to the last keyframe."""
    place = (world_from_node(before) @ before.pose).p if Keyframe in map(type, records) else before.origin
    return math.dist(place.tolist()[:2], after.origin.tolist()[:2])
