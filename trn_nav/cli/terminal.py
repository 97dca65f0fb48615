"""How the commands talk to the terminal, even to one that is closed or full, and Ctrl-C."""

import io
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Timer
from time import monotonic
from typing import Any

import typer

_BETWEEN_COUNTS = 2.0  # s
_signals: list[int] = []  # those that have come


def say(text: str, error: bool = False) -> None:
    """Print plain text. Control characters, which a name in a bag may hold, are spelt out."""
    shown = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@contextmanager
def compile_notice() -> Iterator[None]:
    """Say so, once, if a kernel has to be compiled rather than loaded, and then how many have been."""
    from numba.core import event

    from trn_nav.compiled import store

    class Notice(event.Listener):
        began: float | None = None

        def on_start(self, _event: Any) -> None:
            if self.began is None:
                self.began = self.shown = monotonic()
                self.earlier = store.files()
                say("Compiling kernels. This can take half a minute, and later runs reuse them.", error=True)
            elif monotonic() > self.shown + _BETWEEN_COUNTS:
                self.shown, done = monotonic(), len(store.files() - self.earlier)
                say(f"  {done} compiled in {self.shown - self.began:.0f} s", error=True)

        def on_end(self, _event: Any) -> None:
            """Numba requires it."""

    with event.install_listener("numba:compile", Notice()):
        yield


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None] | None]:
    """Gives a function of the steps done and their total, or None if there is no terminal to draw on."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=5) as bar:
        task, shown = bar.add_task(label, total=None), 0

        def advance(done: int, total: int) -> None:
            nonlocal shown
            if done - shown >= total / 500:
                shown = done
                bar.update(task, completed=done, total=total)

        yield advance


def interrupt(number: int, _frame: object) -> None:
    """The handler of Ctrl-C and SIGTERM alike, so that either lets a command clean up."""
    _signals.append(number)
    raise KeyboardInterrupt


@contextmanager
def interruptible(result: Path) -> Iterator[None]:
    """An interrupt ends the command, and says whether the folder that this file vouches for was written."""
    earlier = _identity(result)
    try:
        with insistent_interrupts():
            yield
    except (KeyboardInterrupt, Exception) as error:
        # Inside a kernel's call, the interrupt becomes a SystemError.
        if not _signals and not isinstance(error, KeyboardInterrupt):
            raise
        outcome = "Nothing was written to" if _identity(result) == earlier else "The whole result is in"
        say(f"Interrupted. {outcome} {result.parent}.", error=True)
        raise typer.Exit(130) from None


def _identity(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except OSError:
        return None


@contextmanager
def insistent_interrupts() -> Iterator[None]:
    """Send Ctrl-C again if it lands where Python must discard it, as it can while kernels load."""
    usual = sys.unraisablehook

    def hook(unraisable: Any) -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            again = Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
            again.daemon = True
            again.start()
        else:
            usual(unraisable)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual


class _Forgiving(io.FileIO):
    """A failed write is noted and not raised, so that a run is never lost for want of a place to print."""

    fault: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.fault = error
            return len(data)


@contextmanager
def forgiving_streams() -> Iterator[None]:
    """Standard output and error may be closed, full, or a pipe whose reader has gone.

    If standard output was lost, a command that has otherwise succeeded ends with status 1.
    """
    # The next file opened would take the number of a closed stream, and with it whatever a library prints.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(spare, True)
    os.close(spare)
    output, errors = (_Forgiving(number, "w", closefd=False) for number in (1, 2))
    encoding = getattr(sys.stdout or sys.stderr, "encoding", "utf-8")
    sys.stdout, sys.stderr = (
        io.TextIOWrapper(io.BufferedWriter(raw), encoding, "backslashreplace", line_buffering=True)
        for raw in (output, errors)
    )
    try:
        yield
    except SystemExit as end:
        sys.stdout.flush()
        if end.code or output.fault is None:
            raise
        if not isinstance(output.fault, BrokenPipeError):
            print(f"Error: Cannot write to standard output: {output.fault.strerror}.", file=sys.stderr)
        sys.exit(1)
