"""The commands of `trn-nav`. Each imports what is heavy only when it runs, so that `--help` is quick."""

import os
import shlex
from collections.abc import Iterator
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from trn_nav.cli.terminal import compile_notice, interruptible, progress_bar, say
from trn_nav.errors import InputError

BagArgument = Annotated[
    str, typer.Argument(metavar="BAG", help="A rosbag2 folder, or a .mcap, .db3 or .bag file.")
]
ConfigOption = Annotated[
    str | None, typer.Option("--config", metavar="FILE_OR_PRESET", help="A YAML file, or a preset's name.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="One parameter, over the config. Repeatable."),
]
ScenarioArgument = Annotated[
    str,
    typer.Argument(
        help="A scenario file (YAML), or a name: "
        "descent, plain, tunnel, tunnel_traffic, velocimeter, lander, handheld, handheld_moving, drive, "
        "town, town_gnss, forest, highway, building, multirotor, rover, returning, rendezvous, "
        "lander_aided, lander_craters, multirotor_keyframes, "
        "landing, powered_descent, sortie, beacons, beacons_sparse or beacons_aided."
    ),
]
FlawsOption = Annotated[
    float | None,
    typer.Option(
        metavar="SCALE",
        help="The sensors' flaws of calibration, timing and vibration: 0 is none, 1 ordinary, 2 twice that. "
        "Default: 1 in town, forest, highway and building, a scenario file's own, and 0 elsewhere.",
    ),
]
StrictOption = Annotated[
    bool, typer.Option("--strict", help="Exit with status 3 unless the verdict is good.")
]
_MOST_NAMED = 10
_NOT_GOOD = 3


def user_path(text: str) -> Path:
    """A shell leaves the `~` of `--out=~/x` as it is."""
    return Path(os.path.expanduser(text))


def replay(
    bag: BagArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", parser=user_path, help="The folder for the results.")],
    config: ConfigOption = None,
    overrides: SetOption = None,
    mcap: Annotated[
        bool, typer.Option("--mcap", help="Also write the output topics to DIR/output.mcap.")
    ] = False,
    strict: StrictOption = False,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Also write the states given the whole run, with their sigmas.")
    ] = False,
) -> None:
    """Estimate the path in a bag, and write a map and a report."""
    with interruptible(out / "summary.json"):
        from trn_nav.config.loading import load_config

        parameters = load_config(config, overrides or ())
        from trn_nav.replay import replay as run

        with compile_notice(), progress_bar("Replaying") as progress:
            summary = run(bag, out, parameters, progress, mcap, smooth)
    _close(summary, out, strict)


def _close(summary: dict[str, Any], out: Path, strict: bool) -> None:
    from trn_nav.reports.wording import closing_lines

    say("\n".join(closing_lines(summary, out)))
    if strict and summary["verdict"]["level"] != "good":
        raise typer.Exit(_NOT_GOOD)


def doctor(bag: BagArgument, config: ConfigOption = None, overrides: SetOption = None) -> None:
    """Check a bag, and print a config for it.

    The findings are its comments, so `trn-nav doctor BAG > robot.yaml` saves both.
    """
    from trn_nav.config.loading import load_config

    parameters = load_config(config, overrides or ())
    from trn_nav.doctor.examination import examine

    with compile_notice():
        diagnosis = examine(bag, parameters)
    say(diagnosis.as_yaml())


def simulate(
    scenario: ScenarioArgument,
    out: Annotated[
        Path, typer.Option(metavar="BAG", parser=user_path, help="The folder of the new ROS 2 bag.")
    ],
    seed: Annotated[int, typer.Option(metavar="N", help="Sets the scene and the sensors' errors.")] = 0,
    flaws: FlawsOption = None,
) -> None:
    """Write a simulated flight as a bag, with its ground truth.

    A scenario file also gives a config and any surveyed maps, beside the bag.
    """
    from trn_nav.bags.writer import write_bag
    from trn_nav.campaign.kit import config_beside, kit_beside
    from trn_nav.campaign.plan import make_plan
    from trn_nav.simulation.recording import bag_rows
    from trn_nav.simulation.scenarios import SCENARIOS, build

    plan = None if scenario in SCENARIOS else make_plan(scenario, flaws=flaws)
    flight = plan.flight(seed) if plan else build(scenario, seed, flaws=flaws)

    def rows() -> Iterator[tuple[int, str, Any]]:
        for row in bag_rows(flight):
            if progress:
                progress(row[0] - flight.start, flight.end - flight.start)
            yield row

    kit = kit_beside(out, plan, seed) if plan else nullcontext()
    with interruptible(out / "metadata.yaml"), progress_bar("Simulating") as progress, kit:
        write_bag(out, rows())

    preset = ["--config", scenario] if flight.settings else []
    preset += (
        ["--set", "imu.grade=consumer"] if preset and flight.flaws else []
    )  # A preset's IMU is a fine one.
    if plan:
        preset = ["--config", str(config_beside(out))]
    say(f"Wrote {flight.duration:.1f} s of {scenario} (seed {seed}) to {out}. To navigate through it:")
    say("  " + shlex.join(["trn-nav", "replay", str(out), *preset, "--out", f"{out}_result"]))


def montecarlo(
    scenario: ScenarioArgument,
    runs: Annotated[int, typer.Option(metavar="N", help="How many flights.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", parser=user_path, help="The folder for the summary and the report.")
    ],
    seed: Annotated[int, typer.Option(metavar="N", help="The first run's seed. The others count up.")] = 0,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Processes. Default: one a core.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Fly on the workers of this Dask scheduler instead.")
    ] = None,
    overrides: SetOption = None,
    flaws: FlawsOption = None,
) -> None:
    """Fly a scenario many times, and test the filter's covariance against its errors."""
    with interruptible(out / "summary.json"):
        from trn_nav.campaign.montecarlo import montecarlo as run
        from trn_nav.campaign.page import closing_lines
        from trn_nav.campaign.plan import make_plan

        plan = make_plan(scenario, overrides or (), flaws=flaws)
        with compile_notice(), progress_bar(f"Flying {runs:,} runs") as progress:
            summary = run(plan, runs, out, seed, workers, progress, scheduler)
    say("\n".join(closing_lines(summary, out)))


def optimize(
    graph: Annotated[
        Path, typer.Argument(metavar="GRAPH.g2o", parser=user_path, help="A 2D or 3D pose graph.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.g2o", parser=user_path, help="The optimised graph.")],
) -> None:
    """Optimise a stored pose graph, leaving out its false loops."""
    from trn_nav.backend import batch
    from trn_nav.backend.g2o import g2o_text, read_g2o
    from trn_nav.reports.graph_files import replacing_g2o

    given = read_g2o(graph)
    with replacing_g2o(out, graph) as draft:
        result = batch.optimize(given)
        draft.write_text(g2o_text(result.graph))
    before, after = result.errors
    say(f"{len(given.ids):,} poses and {len(given.ends):,} edges, of which {result.loops:,} are loops.")
    if false := [f"{given.ids[a]}-{given.ids[b]}" for a, b in given.ends[~result.believed]]:
        more = ", ..." if len(false) > _MOST_NAMED else "."
        say(f"Left out {len(false):,} as false: {', '.join(false[:_MOST_NAMED])}{more}")
    say(f"The error went from {before:.6g} to {after:.6g}. Wrote {out}.")


def up(
    config: ConfigOption = None,
    overrides: SetOption = None,
    bag: Annotated[
        str | None, typer.Option("--bag", metavar="BAG", help="Play this at its real rate, and then stop.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", parser=user_path, help="The folder for the results.")
    ] = None,
    strict: StrictOption = False,
) -> None:
    """Run the ROS 2 nodes, each in a process of its own, until Ctrl-C or the end of a bag."""
    from trn_nav.config.loading import load_config
    from trn_nav.reports.wording import input_lines

    if strict and out is None:
        raise InputError("--strict needs a verdict, which only a recorded run has. Add --out DIR.")
    parameters = load_config(config, overrides or ())
    if not all(map(find_spec, ("rclpy", "tf2_msgs", "trn_nav.msg"))):
        raise InputError(
            "`trn-nav up` needs ROS 2 and this package's messages. Source the workspace after "
            "`colcon build`, or run `make` in a checkout and use its .venv/bin/trn-nav. "
            "`trn-nav replay` needs no ROS."
        )
    try:
        from trn_nav.nodes.bringup import bring_up
        from trn_nav.pipeline.warmup import warm_up

        with compile_notice():
            warm_up()  # here once, and not in every node at the same time
        with progress_bar("Playing" if bag else "Running") as progress:
            tally, summary = bring_up(parameters, bag, out, lambda text: say(text, error=True), progress)
    except KeyboardInterrupt:
        say(
            "Interrupted. The nodes have stopped" + (f", and {out} is as it was." if out else "."), error=True
        )
        raise typer.Exit(130) from None
    if summary is not None and out is not None:
        _close(summary, out, strict)
    else:
        alarms = [f"alarm: {one['evidence']}. {one['cause']}".rstrip() for one in tally.alarms.values()]
        say("\n".join([*input_lines(tally.inputs()), *alarms, *tally.warnings.values()]))
