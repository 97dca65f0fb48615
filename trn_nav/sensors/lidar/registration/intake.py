"""From the clouds as they come to the downsampled sweeps that wait for a prediction."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from trn_nav.parameters import Parameters
from trn_nav.records import SECOND, Scan
from trn_nav.sensors.lidar.clouds import bright
from trn_nav.sensors.lidar.registration.downsampling import Sweep
from trn_nav.sensors.lidar.scan_pose import SOURCE
from trn_nav.tally import TOO_FEW_POINTS, Tally

OFTEN = SECOND // 22  # Clouds closer than this are joined. A lidar that spins at 20 Hz is left alone.
_SWEEP = SECOND // 10
_MOST_JOINED = 1000  # clouds, however little their stamps advance
_FEWEST_POINTS = 150  # cells. Sparser clouds, such as a radar's, have no surfaces to speak of.
JOINED = "joined to another cloud"


class ScanIntake:
    def __init__(self, config: Parameters, tally: Tally, downsample: Callable[[Scan], Sweep | None]) -> None:
        self._tally, self._downsample, self._joiner = tally, downsample, Joiner()
        self._has_markers = config.landmarks.path is not None
        self._instantaneous = config.registration.deskew == "never"

    def downsample(self, scan: Scan) -> Iterator[Sweep]:
        """The sweeps that this cloud completes."""
        if self._has_markers and scan.intensity is not None:  # their returns are fused as landmarks
            plain = ~bright(scan.intensity)
            scan = Scan(scan.stamp, scan.frame, scan.points[plain], scan.offsets[plain])
        if self._instantaneous:
            scan = replace(scan, offsets=np.zeros_like(scan.offsets))
        return self._sweeps(self._joiner.add(scan))

    def flush(self) -> Iterator[Sweep]:
        return self._sweeps(self._joiner.flush())

    def _sweeps(self, runs: list[list[Scan]]) -> Iterator[Sweep]:
        for clouds in runs:
            sweep = self._downsample(joined(clouds))
            if sweep is None or len(sweep.cells) < _FEWEST_POINTS:
                for _ in clouds:
                    self._tally.count(SOURCE, "dropped", TOO_FEW_POINTS)
                continue
            for _ in clouds[1:]:
                self._tally.count(SOURCE, "fused", JOINED)
            yield sweep


class Joiner:
    """Joins clouds that come many times a sweep, as a Livox's may, into scans that show the whole view."""

    def __init__(self) -> None:
        self._held: list[Scan] = []
        self._last: int | None = None

    def add(self, cloud: Scan) -> list[list[Scan]]:
        """The runs of clouds that this one completes. The very first waits for the next to show the rate."""
        last, self._last = self._last, cloud.stamp
        if last is None:
            self._held.append(cloud)
            return []
        step = abs(cloud.stamp - last)
        if step >= OFTEN or step == 0 or (self._held and cloud.frame != self._held[0].frame):
            return [*self.flush(), [cloud]]
        self._held.append(cloud)
        whole = abs(cloud.stamp - self._held[0].stamp) + 1.5 * step >= _SWEEP
        return self.flush() if whole or len(self._held) >= _MOST_JOINED else []

    def flush(self) -> list[list[Scan]]:
        held, self._held = self._held, []
        return [held] if held else []


def joined(clouds: list[Scan]) -> Scan:
    first = clouds[0]
    if len(clouds) == 1:
        return first
    offsets = [cloud.offsets + np.float32((cloud.stamp - first.stamp) * 1e-9) for cloud in clouds]
    points = np.concatenate([cloud.points for cloud in clouds])
    rates = [cloud.doppler for cloud in clouds if cloud.doppler is not None]
    doppler = np.concatenate(rates) if len(rates) == len(clouds) else None
    return Scan(first.stamp, first.frame, points, np.concatenate(offsets), doppler)
