"""What keeps the odometry punctual when the cores are few. None of it needs privileges."""

import ctypes
import gc
import os
import platform
import struct

_URGENT = ("imu", "filter")  # the jobs between an IMU message and its odometry
_NICENESS = 5  # at 10, two busy programs on two cores starve the front ends
_SLICE = 100_000  # ns, the shortest that Linux grants
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}  # Python has no wrapper, and glibc none before 2.41


def set_priority(job: str) -> None:
    """Call it before DDS starts its threads, which inherit it."""
    if job in _URGENT:
        _ask_for_short_slices()
    else:
        os.nice(_NICENESS)


def _ask_for_short_slices() -> None:
    """From Linux 6.12 on, a thread that wakes takes the core from one with a longer slice.

    Its share of the core stays the same. An older kernel ignores the request, and a refusal does no harm.
    """
    call = _SCHED_SETATTR.get(platform.machine())
    if call and platform.system() == "Linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
        # struct sched_attr: size, policy, flags, nice, priority, runtime, deadline, period
        attributes = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 0, os.nice(0), 0, _SLICE, 0, 0)
        ctypes.CDLL(None).syscall(call, 0, attributes, 0)


def freeze_heap() -> None:
    """Once the node is built. A full collection would otherwise walk all of Numba inside a callback."""
    gc.collect()
    gc.freeze()
