"""`trn-nav replay`."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from trn_nav.cli.terminal import ConfigOption, SetOption, compile_notice, progress_bar, say


def replay(
    bag: Annotated[
        str, typer.Argument(metavar="BAG", help="A rosbag2 folder, or a .mcap, .db3 or .bag file.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Estimate the path in a bag, and write a map and a report."""
    earlier = _result_id(out)
    try:
        with _interruptible():
            from trn_nav.config.loading import load_config
            from trn_nav.reports.wording import closing_lines

            parameters = load_config(config, overrides or ())
            from trn_nav.replay import replay as run

            with compile_notice(), progress_bar("Replaying") as progress:
                summary = run(bag, out, parameters, progress)
    except KeyboardInterrupt:
        outcome = "Nothing was written to" if _result_id(out) == earlier else "The whole result is in"
        say(f"Interrupted. {outcome} {out}.", error=True)
        raise typer.Exit(130) from None
    say("\n".join(closing_lines(summary, out)))


def _result_id(out: Path) -> int | None:
    try:
        return (out / "summary.json").stat().st_ino
    except OSError:
        return None


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C and SIGTERM end in KeyboardInterrupt, though inside a kernel's call it becomes a SystemError."""
    caught = []

    def interrupt(number: int, _frame: object) -> None:
        caught.append(number)
        raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)
    try:
        yield
    except Exception:
        if caught:
            raise KeyboardInterrupt from None
        raise
