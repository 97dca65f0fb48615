"""`trn-nav replay`."""

import signal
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
    from trn_nav.config.loading import load_config
    from trn_nav.reports.wording import closing_lines

    parameters = load_config(config, overrides or ())
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from trn_nav.replay import replay as run

        with compile_notice(), progress_bar("Replaying") as progress:
            summary = run(bag, out, parameters, progress)
    except KeyboardInterrupt:
        say(f"Interrupted. Nothing was written, and {out} is as it was.", error=True)
        raise typer.Exit(130) from None
    say("\n".join(closing_lines(summary, out)))
