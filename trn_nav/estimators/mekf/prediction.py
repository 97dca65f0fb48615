"""The filter's answer to a front end that fits scans: how its sensor moved during one."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from trn_nav.estimators.mekf.advice import Advice
from trn_nav.estimators.mekf.calibration import findings, is_calibrated, with_extrinsic
from trn_nav.estimators.mekf.run import Run
from trn_nav.estimators.mekf.start import hint_prior
from trn_nav.filter.state import Estimate
from trn_nav.filter.world import world_from_node, world_pose
from trn_nav.geometry.pose import Pose
from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, Prediction, PredictionRequest
from trn_nav.sensors.contract import Tracking
from trn_nav.sensors.extrinsics import Extrinsics
from trn_nav.sensors.instances import plain
from trn_nav.sensors.registry import MODELS
from trn_nav.tally import Tally

_KNOT_SPACING = SECOND // 200
_MOST_KNOTS = 2000
_CLIENTS = {model.tracking.request: (model, model.tracking) for model in MODELS.values() if model.tracking}
_HINTS = {tracking.hint: model.source for model, tracking in _CLIENTS.values() if tracking.hint}

# From a prediction, the estimate that it was made from and the extrinsic, to the one that is sent.
Refine = Callable[[Prediction, Estimate, Pose], Prediction]


class PredictionServer:
    """Each front end has one request open at a time. It is answered once the IMU has covered the scan."""

    takes = (*_CLIENTS, *_HINTS)

    def __init__(
        self, config: Parameters, tally: Tally, extrinsics: Extrinsics, advice: Advice, refine: Refine | None
    ) -> None:
        self._config, self._tally, self._extrinsics = config, tally, extrinsics
        self._advice, self._refine = advice, refine
        self._open: dict[type, PredictionRequest] = {}
        self.heard: defaultdict[str, int] = defaultdict(int)  # by source, the stamp of its last word
        self.sweeps: defaultdict[str, float] = defaultdict(float)  # s, of the scan that each last asked about

    @property
    def registered(self) -> int:
        """The stamp of the last word of any lidar."""
        return max(map(self.heard.__getitem__, _HINTS.values()))

    @property
    def idle(self) -> bool:
        return not self._open

    def add(self, record: Any, run: Run | None) -> None:
        """Take a request, or a hint at the start."""
        if source := _HINTS.get(type(record)):
            self.heard[source] = record.stamp
            if run is not None:
                run.take_hint(plain(record))
        else:
            self._open[type(record)] = record
            self.sweeps[_CLIENTS[type(record)][0].source] = (record.end - record.start) * 1e-9

    def answer(self, run: Run, wait: bool) -> list[Any]:
        """Without `wait`, from the samples there are."""
        if not self._open:
            return []
        answers = (self._answer(request, run, wait) for request in list(self._open.values()))
        return [answer for answer in answers if answer]

    def refuse_all(self, reason: str) -> list[Any]:
        return [self._refuse(request, reason) for request in list(self._open.values())]

    def _answer(self, request: PredictionRequest, run: Run, wait: bool) -> Prediction | None:
        (model, tracking), timeline, clock = _CLIENTS[type(request)], run.timeline, run.calibration
        refusal = self._advice.untimely(run, model, clock.stamp(model, request.stamp), request.end)
        needed = max(request.end, request.stamp + clock.lookahead(model)) + clock.offset(model)
        early = needed > timeline.newest or request.after not in (0, self.heard[model.source])
        if wait and early and not refusal:
            return None
        if not refusal and request.stamp > timeline.newest + SECOND // 10:
            refusal = f"after the last {self._advice.tick}"
        if refusal:
            return self._refuse(request, refusal)
        del self._open[type(request)]
        if request.inertial:
            run.await_hint()
        given = self._extrinsics.from_imu(model.extrinsic, request.frame, run.first)
        estimate = timeline.base if request.inertial else clock.estimate_at(model, request.stamp)
        estimate, mount = with_extrinsic(estimate, model.extrinsic, given, self._config)
        if is_calibrated(model):
            self._tally.calibration |= findings(estimate, mount, self._config)
        prediction = _predict(run, estimate, request, tracking, mount, clock.offset(model))
        return self._refine(prediction, estimate, mount) if self._refine else prediction

    def _refuse(self, request: PredictionRequest, reason: str) -> Prediction:
        del self._open[type(request)]
        nowhere, nothing, no_path = Pose.identity(), np.zeros((6, 6)), (np.zeros(0), np.zeros((0, 7)))
        answer = _CLIENTS[type(request)][1].answer
        return answer(
            request.stamp, reason, request.inertial, False, nowhere, nothing, nowhere, nothing, *no_path
        )


def _predict(
    run: Run,
    estimate: Estimate,
    request: PredictionRequest,
    tracking: Tracking,
    mount: Pose,
    shift: int,
) -> Prediction:
    """`estimate` is at the scan's instant, or the oldest if the request is inertial.

    `shift` takes the sensor's stamps to the IMU's clock.
    """
    located = None if request.inertial else tracking.locate(estimate, request.map_id, mount)
    map_from_node = node = world_from_node(estimate)
    covariance = hint_prior(estimate, run.gravity) if request.inertial else np.zeros((6, 6))
    if located:
        map_from_node, jacobian = located
        covariance = estimate.covariance_of(jacobian)

    # An inertial path starts at the estimate itself, to which the hint will apply.
    start = estimate.stamp - shift if request.inertial else min(request.start, request.end - 1000)
    knots = min((request.end - start) // _KNOT_SPACING + 2, _MOST_KNOTS)
    stamps = start + np.arange(knots) * (request.end - start) // (knots - 1)
    _, to_world = world_pose(estimate, mount)
    return tracking.answer(
        stamp=request.stamp,
        refusal="",
        inertial=request.inertial,
        anchored=located is not None,
        pose=map_from_node @ estimate.pose @ mount,
        covariance=covariance,
        world_from_map=node @ map_from_node.inverse(),
        world_covariance=estimate.covariance_of(to_world),
        offsets=(stamps - request.stamp) * 1e-9,
        path=run.timeline.propagator.path(estimate, stamps + shift, map_from_node, mount),
    )
