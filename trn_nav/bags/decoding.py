"""The two inputs that take the time: IMU messages, gathered into blocks, and clouds, for a second thread."""

from collections.abc import Callable
from functools import partial
from threading import get_ident
from time import thread_time
from typing import Any, NamedTuple

import numpy as np

from trn_nav.bags.ahead import Job
from trn_nav.bags.layouts import ImuFields
from trn_nav.bags.storage import Bytes
from trn_nav.bags.topics import Inputs
from trn_nav.imu_blocks import LONGEST_STEP, ReadingBlock
from trn_nav.pipeline.stages import stages_for
from trn_nav.records import Scan
from trn_nav.sensors.lidar.registration.anticipation import Anticipation
from trn_nav.sensors.registry import INPUTS
from trn_nav.tally import Tally, work_clock

_REGISTRATION = "registration"
_LARGE = 1 << 19  # bytes. For a smaller cloud, handing the GIL to and fro costs what a thread would gain.


class ImuGatherer:
    """Gathers IMU messages into blocks of at most `longest`."""

    def __init__(self, ros1: bool, longest: int) -> None:
        self._fields, self._longest = ImuFields(ros1), longest
        self._stamps: list[int] = []
        self._values: list[float] = []
        self._frame = ""
        self.newest: int | None = None  # the stamp of the last

    @property
    def full(self) -> bool:
        return len(self._stamps) == self._longest

    def add(self, data: Bytes) -> ReadingBlock | None:
        """Returns the block before, if this message cannot join it."""
        stamp, frame, values = self._fields.read(data)
        stamps, block = self._stamps, None
        if stamps and (self.full or frame != self._frame or not 0 < stamp - stamps[-1] <= LONGEST_STEP):
            block = self.take()
        self._stamps.append(stamp)
        self._values += values
        self.newest, self._frame = stamp, frame
        return block

    def take(self) -> ReadingBlock | None:
        if not self._stamps:
            return None
        stamps, rows = np.array(self._stamps, np.int64), np.array(self._values).reshape(-1, 6)
        self._stamps, self._values = [], []
        return ReadingBlock(stamps, rows, self._frame)


class DecodedCloud(NamedTuple):
    scan: Any  # None if it was dropped
    tally: Tally  # of this cloud alone
    seconds_here: float  # that it took on the thread that asked for it


class Clouds:
    """Its jobs share nothing with the thread that makes them, so that they may run on another."""

    def __init__(self, inputs: Inputs, downsampling: bool = False) -> None:
        """With `downsampling`, they also do that for registration, and count its time there."""
        self._tally, self._thread = Tally(), get_ident()
        bulky = [name for name in inputs.sensors if INPUTS[name].counter]
        self._decoders = {name: INPUTS[name].decoder(inputs.config, self._tally) for name in bulky}
        registered = any(spec.name == _REGISTRATION for spec in stages_for(inputs.config))
        self._anticipation = Anticipation(inputs.config) if downsampling and registered else None

    def job(self, name: str, msg: Any, arrival: int | None, size: int) -> Job:
        return Job(partial(self._decode, name, msg, arrival), long=size > _LARGE)

    def _decode(self, name: str, msg: Any, arrival: int | None) -> DecodedCloud:
        began = work_clock()
        scan = self._timed("decoding", self._decoders[name], msg, arrival)
        if self._anticipation and type(scan) is Scan and get_ident() != self._thread:
            scan = self._timed(_REGISTRATION, self._anticipation.downsampled, scan)
        here = work_clock() - began if get_ident() == self._thread else 0.0
        return DecodedCloud(scan, self._tally.emptied(), here)

    def _timed(self, job: str, step: Callable[..., Any], *arguments: Any) -> Any:
        """Waiting for the GIL is no work, so the time is at most the processor's."""
        began, used = work_clock(), thread_time()
        result = step(*arguments)
        self._tally.seconds[job] += min(work_clock() - began, thread_time() - used)
        return result
