"""`trn-nav doctor`."""

from typing import Annotated

import typer

from trn_nav.cli.terminal import ConfigOption, SetOption, compile_notice, say


def doctor(
    bag: Annotated[
        str, typer.Argument(metavar="BAG", help="A rosbag2 folder, or a .mcap, .db3 or .bag file.")
    ],
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Check a bag, and print a config for it.

    The findings are its comments, so `trn-nav doctor BAG > robot.yaml` saves both.
    """
    from trn_nav.config.loading import load_config

    parameters = load_config(config, overrides or ())
    from trn_nav.doctor.examination import examine

    with compile_notice():
        diagnosis = examine(bag, parameters)
    say(diagnosis.as_yaml())
