"""`trn-nav up`: start the nodes, play a bag into them or let them run, record, and stop them."""

import json
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from rclpy.node import Node

from trn_nav.bags.reader import Bag
from trn_nav.bags.topics import find_inputs
from trn_nav.config.loading import flatten
from trn_nav.config.schema import Config
from trn_nav.errors import InputError
from trn_nav.nodes import environment
from trn_nav.nodes.conductor import Conductor
from trn_nav.nodes.links import Links
from trn_nav.nodes.parameters import ConfiguredNode
from trn_nav.nodes.playback import Playback
from trn_nav.nodes.pose_graph import DRAFT, TO_CORRECT
from trn_nav.nodes.processes import NodeProcesses
from trn_nav.nodes.runtime import Runtime
from trn_nav.nodes.topics import sensor_topic
from trn_nav.outputs.odometry import world_frame
from trn_nav.pipeline.wiring import OUTPUTS
from trn_nav.reports.recorder import Recorder
from trn_nav.reports.wording import model_remark
from trn_nav.sensors.registry import INPUTS
from trn_nav.tally import Tally


def bring_up(
    config: Config,
    bag_path: str | None,
    out: Path | None,
    say: Callable[[str], None],
    progress: Callable[[int, int], None] | None,
) -> tuple[Tally, dict[str, Any] | None]:
    """The nodes' counts, and the summary if there is an `out`.

    Without a bag, a signal is how the run ends. With one, it raises KeyboardInterrupt and nothing is written.
    """
    with ExitStack() as stack:
        bag = stack.enter_context(Bag(bag_path)) if bag_path is not None else None
        if bag:
            config = find_inputs(bag, config).config
        names = environment.node_names(config)
        sensors = ", ".join(sensor_topic(each, config) for each in INPUTS.values() if each.topic(config))
        recorder = Recorder(out, config, bag_path or sensors, bag=bag) if out else None
        if recorder:
            stack.enter_context(recorder)
        _choose_network(stack, private=bag is not None)
        arguments = ["-p", f"config:={stack.enter_context(environment.config_file(config))}"]
        if recorder:  # The pose graph is in another process, and writes its files straight into the draft.
            draft = json.dumps(str(recorder.draft.absolute()), ensure_ascii=False)
            arguments += ["-p", f"{environment.GRAPH}:{DRAFT}:={draft}"]
        guests = environment.guests_of(config)
        processes = stack.enter_context(NodeProcesses(names, arguments, environment.ESTIMATORS, say, guests))

        with Runtime() as runtime:
            node = Node("up", start_parameter_services=False)
            runtime.add(node)
            links = Links(node, world_frame(config))
            if recorder:
                for kind in OUTPUTS:
                    links.receive_records(kind, recorder.add)
            playback = Playback(bag, config, links) if bag else None
            conductor = Conductor(runtime, node, links, names, processes.check)
            conductor.connect()
            doing = f"playing {bag_path}" if bag else f"listening to {sensors}. Ctrl-C stops them"
            say(f"The nodes are up on ROS domain {os.environ.get('ROS_DOMAIN_ID') or 0}, {doing}.")
            if remark := model_remark(flatten(config)):
                say(remark)
            if playback:
                conductor.play(playback, progress)
            else:
                with suppress(KeyboardInterrupt):
                    conductor.wait(lambda: False)
                conductor.end_input()
            conductor.finish()
            tally = conductor.tally(playback.tally if playback else Tally(), processes.deaths.keys())
            if recorder:
                recorder.copy_last_run(TO_CORRECT)
                conductor.write_graph()
        processes.stop()

        if recorder is None:
            return tally, None
        for truth in playback.truth if playback else ():
            recorder.add(truth)
        return tally, recorder.finish(tally)


def _choose_network(stack: ExitStack, private: bool) -> None:
    """A bag's data must not reach a real robot, nor another bag's nodes, unless the user says so."""
    os.environ.update(environment.transport_settings(os.environ, loopback=private))
    if private and not os.environ.get("ROS_DOMAIN_ID"):
        os.environ["ROS_DOMAIN_ID"] = stack.enter_context(environment.private_domain())


def play(runtime: Runtime) -> None:
    """The node with which bag.launch.py plays its `bag` parameter into the others."""
    node = ConfiguredNode(environment.PLAYER, own=("bag",))
    runtime.add(node)
    if not node.has_parameter("bag"):
        raise InputError("Name the bag to play, with the parameter `bag`.")
    links = Links(node, world_frame(node.config))
    conductor = Conductor(runtime, node, links, environment.node_names(node.config), check=lambda: None)
    with Bag(str(node.get_parameter("bag").value)) as bag, suppress(KeyboardInterrupt):
        playback = Playback(bag, node.config, links)
        conductor.connect()
        conductor.play(playback)
        conductor.finish()
        for warning in conductor.tally(playback.tally).warnings.values():
            node.get_logger().warning(warning)
        node.get_logger().info("The bag has ended.")
