"""The nodes as child processes that never outlive this one, and their priorities."""

from __future__ import annotations

import ctypes
import gc
import os
import platform
import re
import signal
import struct
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from trn_nav.errors import InputError

GRACE = 5.0  # seconds that the nodes get to stop before they are killed
MOST_DEATHS, WITHIN = 5, 120.0  # of one node in so many seconds, after which it is not started again
_REFUSED = 2  # the exit status of a node that cannot use its input, and never will
_PARENT = "TRN_NAV_PARENT"
_PR_SET_PDEATHSIG = 1


def tie_to_parent() -> dict[str, str]:
    """What to add to the environment of a node that must not outlive this process."""
    return {_PARENT: str(os.getpid())}


def stop_with_parent() -> None:
    """In a child that is so tied: have the kernel stop it even if the parent is killed outright."""
    if sys.platform == "linux" and (parent := os.environ.get(_PARENT)):
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        if os.getppid() != int(parent):
            sys.exit(0)


def _shared_memory(pid: int) -> list[Path]:
    """A process's own Fast DDS segment, and the lock file by which it holds it; none until it has one."""
    with suppress(OSError):
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            if lock := re.fullmatch(r"(/dev/shm/fast(?:dds|rtps)_[0-9a-f]+)_el", os.readlink(descriptor)):
                return [Path(lock[1]), Path(lock[0])]
    return []


def commands(names: Iterable[str], guests: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """The nodes of each process, by the first one's name."""
    hosted = {guest for some in guests.values() for guest in some}
    return {name: [name, *guests.get(name, ())] for name in names if name not in hosted}


class Deaths:
    """Which deaths a run survives: not that of a `vital` node, a refusal, or too many of one node."""

    def __init__(self, vital: Collection[str]) -> None:
        self.vital = vital
        self.times: defaultdict[str, list[float]] = defaultdict(list)

    def add(self, name: str, status: int) -> str:
        """What to say as the node is started again. Raises InputError if the run must end."""
        how = f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"
        now = time.monotonic()
        self.times[name].append(now)
        if sum(now - death < WITHIN for death in self.times[name]) >= MOST_DEATHS:
            raise InputError(f"The node {name} keeps dying. It last {how}, so the others were stopped.")
        if name in self.vital or status == _REFUSED:
            raise InputError(f"The node {name} {how}, so the others were stopped.")
        return f"The node {name} {how}, and is being started again."


class NodeProcesses:
    """Use it from the main thread. `check` starts a dead node again and says so, unless it is `vital`.

    `guests` are those of the nodes that run in another's process, by that one's name.
    """

    def __init__(
        self,
        names: Iterable[str],
        ros_arguments: Sequence[str],
        vital: Collection[str] = (),
        say: Callable[[str], None] = print,
        guests: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._commands = commands(names, guests or {})
        self._arguments, self._say = ros_arguments, say
        self.children: dict[str, subprocess.Popen[bytes]] = {}
        self.segments: dict[str, list[Path]] = {}  # which a killed node would leave behind, at 64 MiB each
        self._rules = Deaths(vital)
        self.deaths = self._rules.times

    def __enter__(self) -> NodeProcesses:
        for name in self._commands:
            self._start(name)
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def check(self) -> None:
        for name, child in self.children.items():
            if (status := child.poll()) is None:
                self.segments[name] = self.segments.get(name) or _shared_memory(child.pid)
                continue
            for path in self.segments.pop(name, ()):
                path.unlink(missing_ok=True)
            self._say(self._rules.add(name, status))
            self._start(name)

    def stop(self) -> None:
        for child in self.children.values():
            child.terminate()
        deadline = time.monotonic() + GRACE
        for child in self.children.values():
            try:
                child.wait(max(0.0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()

    def _start(self, name: str) -> None:
        # In a group of their own, they miss the terminal's Ctrl-C and can still be drained after it.
        # They stay in one session, since Linux weighs niceness only within one (see autogroups in sched(7)).
        self.children[name] = subprocess.Popen(
            [sys.executable, "-m", "trn_nav.nodes", *self._commands[name], "--ros-args", *self._arguments],
            stdin=subprocess.DEVNULL,
            preexec_fn=os.setpgrp,
            env=os.environ | tie_to_parent(),
        )


_NICENESS = 5  # at 10, two busy programs on two cores starve the front ends
_SLICE = 100_000  # ns, the shortest that Linux grants
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}  # Python has no wrapper, and glibc none before 2.41


def set_priority(urgent: bool) -> None:
    """Keeps the odometry punctual when the cores are few, with no privileges.

    Call it before DDS starts its threads, which inherit it.
    """
    if urgent:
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
    gc.enable()


_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _KEPT = -1, -3, 32 << 20


def keep_freed_memory() -> None:
    """Each cloud is copied a few times on its way in, and glibc would get fresh pages for every copy."""
    if platform.libc_ver()[0] == "glibc":
        for setting in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(setting, _KEPT)
