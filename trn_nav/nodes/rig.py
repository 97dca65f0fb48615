"""A rig's two hosts, as their launch files describe them. It imports no ROS.

Where `ros2 launch` is absent: python -m trn_nav.nodes.rig simulator|flight_computer [NAME:=VALUE ...]
"""

import os
import signal
import sys
import time
from collections.abc import Sequence
from typing import Any

from trn_nav.errors import InputError
from trn_nav.nodes.processes import NodeProcesses, stop_with_parent

SIMULATOR, FLIGHT_COMPUTER = "simulator", "flight_computer"
# Each with its default and its meaning.
SIMULATOR_PARAMETERS: dict[str, tuple[Any, str]] = {
    "scenario": ("descent", "One of those of `trn-nav simulate`."),
    "seed": (0, "It sets the scene and the sensors' errors."),
    "duration": (0.0, "Seconds to fly; 0 for the whole scenario."),
    "wait": (True, "Whether to start only once the flight computer's nodes listen."),
}
_ARGUMENTS = {
    SIMULATOR: (*SIMULATOR_PARAMETERS, "config", "namespace"),
    FLIGHT_COMPUTER: ("config", "namespace"),
}


def main(words: Sequence[str]) -> int:
    stop_with_parent()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from trn_nav.nodes.environment import link_settings  # It loads the sensors, which may be refused.

        host, given = _parse(words)
        os.environ.update(link_settings(os.environ))
        namespace = given.pop("namespace", "").strip("/")
        arguments = ["-r", f"__ns:=/{namespace}"]
        if host == SIMULATOR:
            arguments += [word for name, value in given.items() for word in ("-p", f"{name}:={value}")]
            command = [sys.executable, "-m", "trn_nav.nodes", SIMULATOR, "--ros-args", *arguments]
            os.execv(sys.executable, command)
        _run_nodes(given.get("config"), arguments)
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        pass
    return 0


def _parse(words: Sequence[str]) -> tuple[str, dict[str, str]]:
    if not words or words[0] not in _ARGUMENTS:
        raise InputError(f"Name this host: {' or '.join(_ARGUMENTS)}.")
    host, pairs = words[0], [word.partition(":=") for word in words[1:]]
    for name, sign, _ in pairs:
        if not sign or name not in _ARGUMENTS[host]:
            raise InputError(f"{host} takes NAME:=VALUE for {', '.join(_ARGUMENTS[host])}, and not '{name}'.")
    return host, {name: value for name, _, value in pairs if value}


def _run_nodes(source: str | None, arguments: list[str]) -> None:
    from trn_nav.config.loading import load_config
    from trn_nav.nodes.environment import ESTIMATORS, config_file, guests_of, node_names

    config = load_config(source, ())
    with config_file(config) as path:
        arguments = [*arguments, "-p", f"config:={path}", "-p", "use_sim_time:=true"]
        with NodeProcesses(node_names(config), arguments, ESTIMATORS, guests=guests_of(config)) as nodes:
            print(f"Started {', '.join(node_names(config))}. Ctrl-C stops them.", flush=True)
            while True:
                nodes.check()
                time.sleep(0.2)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
