"""The nodes as child processes that never outlive this one."""

from __future__ import annotations

import ctypes
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence

from trn_nav.errors import InputError

GRACE = 5.0  # seconds that the nodes get to stop before they are killed
_PR_SET_PDEATHSIG = 1


def _stop_with_parent() -> None:
    """Have the kernel stop this child even if its parent is killed outright."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


class NodeProcesses:
    """Enter this before any thread is started: Python runs in each child between fork and exec."""

    def __init__(self, names: Iterable[str], ros_arguments: Sequence[str]) -> None:
        self._commands = {
            name: [sys.executable, "-m", "trn_nav.nodes", name, "--ros-args", *ros_arguments]
            for name in names
        }
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> NodeProcesses:
        for name, command in self._commands.items():
            # In a group of their own, they miss the terminal's Ctrl-C and can still be drained after it.
            self._children[name] = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, start_new_session=True, preexec_fn=_stop_with_parent
            )
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def check(self) -> None:
        for name, child in self._children.items():
            if (status := child.poll()) is not None:
                how = f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"
                raise InputError(f"The node {name} {how}, so the others were stopped.")

    def stop(self) -> None:
        for child in self._children.values():
            child.terminate()
        deadline = time.monotonic() + GRACE
        for child in self._children.values():
            try:
                child.wait(max(0.0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()
