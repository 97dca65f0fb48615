"""The monitor's cross-check of the IMU and the scans, on scans that were registered without the IMU.

A gross fault spoils the filter's predictions, and with them the poses that the monitor is given. These are
rougher, but no fault of the IMU touches them.
"""

import numpy as np

from trn_nav.doctor.diagnosis import Diagnosis
from trn_nav.doctor.survey import Survey
from trn_nav.doctor.turns import Step, chain
from trn_nav.geometry import Pose
from trn_nav.pipeline.crosscheck import Tolerances, cross_check
from trn_nav.pipeline.slices import at_once
from trn_nav.pipeline.suspects import suspect
from trn_nav.pipeline.window import FEWEST_POSES, expected_gravity, path_of, readings_of
from trn_nav.records import SECOND, ImuSample

# What `motion` measures and cures is left to it, so the mount's position and the clock are given room.
_TOLERANCES = Tolerances(gain=0.01, turn=0.02, arm=0.05, clock=0.1, noise=(2e-3, 0.05))
_LEAST, _CLEAR = 4.0, 100.0  # times the sizes that the monitor takes for faults; the least score
_UNEXPLAINED = 0.1
_SKEW = 0.02  # s of motion, by which a scan that is not deskewed may be misplaced
_SURE_OF, _BLIND = np.repeat([0.005, 5e-4], 3), 10.0  # m and rad; m


def check_agreement(
    survey: Survey, steps: list[Step], samples: list[ImuSample], mount: Pose, diagnosis: Diagnosis
) -> bool:
    """Whether a fault was found that no mount and no clock offset can cure. `mount` is T_body_lidar."""
    run = [
        step
        for step in chain(survey, steps)
        if samples[0].stamp < step.first.stamp and step.second.stamp < samples[-1].stamp - SECOND // 50
    ]
    if len(run) < 2 * FEWEST_POSES:
        return False
    poses, sigmas = [Pose.identity()], []
    for step in run:
        poses.append(poses[-1] @ step.pose)
        turning = np.linalg.norm(step.turn) / step.seconds
        sigmas.append(_SURE_OF + _SKEW * turning * np.repeat([0.5, 0.1], 3))
        sigmas[-1][:3] += _BLIND * (not step.moves)
    times = np.array([run[0].first.stamp, *(step.second.stamp for step in run)]) / SECOND
    covariances = np.square([sigmas[0], *sigmas])[:, :, None] * np.eye(6)
    track = path_of(times[::2], poses[::2], covariances[::2], samples[0].mount.inverse() @ mount)
    try:
        check = at_once(
            cross_check(track, readings_of(samples), _TOLERANCES, expected_gravity(diagnosis.config))
        )
        found = at_once(suspect(check, _LEAST))
    except np.linalg.LinAlgError:
        return False
    if found is None or not found.gross or found.score < _CLEAR or check.left(found.change) > _UNEXPLAINED:
        return False
    diagnosis.add("check", found.subject, found.text, found.cure)
    return True
