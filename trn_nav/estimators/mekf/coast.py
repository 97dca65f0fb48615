"""Dead reckoning beside the filter, for as long as that is busy."""

from collections.abc import Callable
from copy import deepcopy

from trn_nav.filter.propagation import Propagator
from trn_nav.filter.state import Estimate
from trn_nav.records import ImuSample, NavState


class DeadReckoning:
    """It works on a copy of the samples, so the filter does not notice it."""

    def __init__(
        self, propagator: Propagator, start: Estimate, state: Callable[[Estimate], NavState]
    ) -> None:
        self._propagator, self._estimate, self._state = deepcopy(propagator), start, state

    @property
    def newest(self) -> int:
        return self._estimate.stamp

    def add(self, sample: ImuSample) -> NavState:
        self._propagator.imu.add(sample)
        self._estimate = self._propagator.propagate(self._estimate, sample.stamp)
        return self._state(self._estimate)
