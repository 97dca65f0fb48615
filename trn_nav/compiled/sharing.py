"""Several processes compile the kernels that some jobs call, and none compiles what another does.

There is no list of kernels. Each process runs every job, and leaves one for later when it comes to a
kernel that another process is compiling.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core import event

from trn_nav.compiled import store
from trn_nav.compiled.dispatcher import SOURCES, WAITS
from trn_nav.compiled.fingerprint import fingerprint, platform

Job = Callable[[], Any]  # it is quick but for compiling, and can be begun again
_PRELUDE = "import gc, sys; gc.set_threshold(100_000)"
_MOST_HELPERS = 3  # The kernels of one job are compiled one after another, so more would only wait.


def run_jobs(jobs: Iterable[Job]) -> None:
    pending = list(jobs)
    while pending:
        claimed = [(job, key) for job in pending if (key := _attempt(job))]
        if len(claimed) == len(pending):
            with store.claim(claimed[0][1]):
                pass  # All that is left is in others' hands.
        pending = [job for job, _ in claimed]


def _attempt(job: Job) -> store.Key | None:
    """The kernel at which it stopped, if it did."""
    token = WAITS.set(False)
    try:
        job()
    except store.Claimed as claimed:
        return claimed.args[0]
    finally:
        WAITS.reset(token)
    return None


class _Helpers(event.Listener):
    def __init__(self, program: str) -> None:
        self._command = [sys.executable, "-c", f"{_PRELUDE}; sys.path[:] = {sys.path!r}; {program}"]
        self._wanted = min(_cores() - 1, _MOST_HELPERS) if sys.executable else 0
        self.started: list[subprocess.Popen[bytes]] = []

    def on_start(self, _event: Any) -> None:
        wanted, self._wanted, null = self._wanted, 0, subprocess.DEVNULL
        with suppress(OSError):
            for _ in range(wanted if store.writable_folder() else 0):
                self.started.append(subprocess.Popen(self._command, stdin=null, stdout=null, stderr=null))

    def on_end(self, _event: Any) -> None:
        """Numba requires it."""


@contextmanager
def helpers(program: str) -> Iterator[None]:
    """Once a kernel has to be compiled, the other cores run this line of Python. Nothing depends on them."""
    listener = _Helpers(program)
    try:
        with event.install_listener("numba:compile", listener):
            yield
    finally:
        for process in listener.started:
            process.kill()
            process.wait()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_done(job: str) -> bool:
    """Whether the job has run since a file of kernels last changed.

    This only saves time: a kernel that is missing all the same is compiled when it is called.
    """
    try:
        return all(_changed(source) == then for source, then in json.loads(_note(job).read_text()).items())
    except (OSError, ValueError, AttributeError):
        return False


def note_done(job: str) -> None:
    with suppress(OSError):
        _note(job).write_text(json.dumps({source: _changed(source) for source in SOURCES}))


def _note(job: str) -> Path:
    if not (folder := store.writable_folder()):
        raise FileNotFoundError
    return folder / f"{job}-{fingerprint((__file__, platform()))}.done"


def _changed(source: str) -> int | None:
    return os.stat(source).st_mtime_ns if os.path.exists(source) else None
