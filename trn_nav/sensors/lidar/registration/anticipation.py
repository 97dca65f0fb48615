"""Downsampling ahead of the stage, as a replay does on its second thread. No result depends on it."""

from dataclasses import replace
from threading import Event
from typing import NamedTuple

from trn_nav.parameters import Parameters
from trn_nav.records import Scan
from trn_nav.sensors.lidar.registration.downsampling import Downsampler, Sweep
from trn_nav.sensors.lidar.registration.intake import OFTEN


class _Downsampled(NamedTuple):
    cell: float  # that the downsampler began from
    sweep: Sweep | None
    next_cell: float
    wasted: Event


class Anticipation:
    """Give it the scans that a stage with these parameters will get, in their order."""

    def __init__(self, config: Parameters) -> None:
        self._downsampler = Downsampler(config.registration.points, config.registration.min_range)
        self._wasted, self._last = Event(), -OFTEN
        if config.landmarks.path or config.registration.deskew == "never" or config.rendezvous.altitude:
            self._wasted.set()  # The stage changes each scan first, or picks its points otherwise.

    def downsampled(self, scan: Scan) -> Scan:
        """The scan with its sweep, until the stage has had no use for one, as after a restart."""
        if 0 < abs(scan.stamp - self._last) < OFTEN:  # The stage joins such clouds.
            self._wasted.set()
        self._last = scan.stamp
        if self._wasted.is_set():
            return scan
        done = _Downsampled(self._downsampler.cell, *self._downsampler.attempt(scan), self._wasted)
        self._downsampler.follow(scan, done.sweep, done.next_cell)
        return replace(scan, ahead=done)


def downsample(downsampler: Downsampler, scan: Scan) -> Sweep | None:
    """The sweep that came with the scan, if it is the one that this downsampler would make."""
    done: _Downsampled | None = scan.ahead
    if done is not None and done.cell == downsampler.cell:
        return downsampler.follow(scan, done.sweep, done.next_cell)
    if done is not None:
        done.wasted.set()
    return downsampler.downsample(scan)
