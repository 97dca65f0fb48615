"""trn-nav simulate"""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer


def simulate(
    scenario: Annotated[
        str, typer.Argument(help="descent, plain, tunnel, handheld, handheld_moving or drive.")
    ],
    out: Annotated[Path, typer.Option(metavar="BAG", help="The folder of the new ROS 2 bag.")],
    seed: Annotated[int, typer.Option(help="Sets the scene and the sensors' errors.")] = 0,
) -> None:
    """Write a simulated flight as a bag, with its ground truth."""
    from rich.console import Console
    from rich.progress import Progress

    from trn_nav.bags.writer import write_bag
    from trn_nav.simulation.recording import bag_rows
    from trn_nav.simulation.scenarios import build

    flight = build(scenario, seed)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(f"Simulating {scenario}", total=flight.end - flight.start)

        def rows() -> Iterator[tuple[int, str, Any]]:
            for row in bag_rows(flight):
                progress.update(task, completed=row[0] - flight.start)
                yield row

        write_bag(out, rows())

    preset = ["--config", scenario] if flight.settings else []
    print(f"Wrote {flight.duration:.1f} s of {scenario} (seed {seed}) to {out}. To navigate through it:")
    print("  " + shlex.join(["trn-nav", "replay", str(out), *preset, "--out", f"{out}_result"]))
