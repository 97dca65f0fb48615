"""`trn-nav montecarlo`."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Timer
from typing import Annotated, Any

import typer

from trn_nav.cli.replay import _interruptible, _result_id
from trn_nav.cli.simulate import ScenarioArgument
from trn_nav.cli.terminal import SetOption, compile_notice, progress_bar, say


def montecarlo(
    scenario: ScenarioArgument,
    runs: Annotated[int, typer.Option(metavar="N", help="How many flights.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the summary and the report.")],
    seed: Annotated[int, typer.Option(metavar="N", help="The first run's seed. The others count up.")] = 0,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Processes. Default: one a core.")] = None,
    overrides: SetOption = None,
) -> None:
    """Fly a scenario many times, and test the filter's covariance against its errors."""
    earlier = _result_id(out)
    try:
        with _interruptible(), insistent_interrupts():
            from trn_nav.campaign.montecarlo import montecarlo as run
            from trn_nav.campaign.plan import make_plan
            from trn_nav.campaign.wording import closing_lines

            plan = make_plan(scenario, overrides or ())
            with compile_notice(), progress_bar(f"Flying {runs:,} runs") as progress:
                summary = run(plan, runs, out, seed, workers, progress)
    except KeyboardInterrupt:
        whole = _result_id(out) != earlier
        say(f"Interrupted. {out} {'holds the whole result' if whole else 'is as it was'}.", error=True)
        raise typer.Exit(130) from None
    say("\n".join(closing_lines(summary, out)))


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
