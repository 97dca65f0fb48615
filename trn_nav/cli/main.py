"""The entry point, and the list of commands."""

import atexit
import gc
import os
import signal
import sys
from typing import Annotated

import typer

from trn_nav import __version__
from trn_nav.cli.commands import doctor, montecarlo, optimize, replay, simulate, up
from trn_nav.cli.terminal import forgiving_streams, interrupt, say
from trn_nav.errors import InputError

COMMANDS = (replay, doctor, simulate, montecarlo, optimize, up)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"trn-nav {__version__}")
        raise typer.Exit


def _options(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Those that come before a command."""


def main() -> None:
    # Importing Numba makes objects by the million, and few are garbage. To walk them at exit takes longest.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # Our matrices are small, so BLAS threads would only spin. It reads these when NumPy is first imported.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Pydantic would search every installed package for plug-ins, and Numba would import coverage.py.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    sys.modules.setdefault("coverage", None)  # type: ignore[arg-type]
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)
    app = typer.Typer(
        help="Navigation without GPS: IMU and lidar in, pose and an honest covariance out.",
        context_settings={"help_option_names": ["-h", "--help"]},
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    for command in COMMANDS:
        app.command()(command)
    with forgiving_streams():
        try:
            app(prog_name="trn-nav")
        except InputError as error:
            say(f"Error: {error}", error=True)
            sys.exit(2)
