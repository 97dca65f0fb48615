"""The node with which bag.launch.py plays its `bag` parameter into the others."""

from contextlib import suppress

from trn_nav.bags.published import world_frame
from trn_nav.bags.reader import Bag
from trn_nav.errors import InputError
from trn_nav.nodes.conductor import Conductor
from trn_nav.nodes.graph import PLAYER, node_names
from trn_nav.nodes.links import Links
from trn_nav.nodes.parameters import ConfiguredNode
from trn_nav.nodes.playback import Playback
from trn_nav.nodes.runtime import Runtime


def play(runtime: Runtime) -> None:
    node = ConfiguredNode(PLAYER, own=("bag",))
    runtime.add(node)
    if not node.has_parameter("bag"):
        raise InputError("Name the bag to play, with the parameter `bag`.")
    links = Links(node, world_frame(node.config))
    conductor = Conductor(runtime, node, links, node_names(node.config), check=lambda: None)
    with Bag(str(node.get_parameter("bag").value)) as bag, suppress(KeyboardInterrupt):
        playback = Playback(bag, node.config, links)
        conductor.connect()
        conductor.play(playback)
        conductor.finish()
        for warning in conductor.tally(playback.tally).warnings.values():
            node.get_logger().warning(warning)
        node.get_logger().info("The bag has ended.")
