"""What keeps the odometry punctual when the cores are few. None of it needs privileges."""

import gc
import os

_URGENT = ("imu", "filter")  # the jobs between an IMU message and its odometry
_NICENESS = 10


def set_priority(job: str) -> None:
    """Call it before DDS starts its threads, which inherit it."""
    if job not in _URGENT:
        os.nice(_NICENESS)


def freeze_heap() -> None:
    """Once the node is built. A full collection would otherwise walk all of Numba inside a callback."""
    gc.collect()
    gc.freeze()
