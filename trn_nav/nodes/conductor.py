"""Waits for the nodes, plays a bag into them, drains them, and adds up their counts."""

import json
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rclpy.node import Node
from std_srvs.srv import Trigger

from trn_nav.errors import InputError
from trn_nav.nodes.environment import GRAPH
from trn_nav.nodes.links import END_INPUT, FINISH, REPORT, WRITE, Links, Report, connected, traffic
from trn_nav.nodes.playback import Playback
from trn_nav.nodes.runtime import Runtime
from trn_nav.tally import Tally

ASK_AGAIN = 2.0  # seconds. An answer is lost if the node has not yet discovered who asked.
PATIENCE = 60.0  # seconds for a node to answer, or for the nodes to find each other
LOST_AFTER = 5.0  # seconds in which nothing moves, after which the messages still under way count as lost
_LOOK = 0.005


class Conductor:
    """`check` is called while it waits, and raises if a node has died. A signal raises KeyboardInterrupt."""

    def __init__(
        self, runtime: Runtime, node: Node, links: Links, names: Sequence[str], check: Callable[[], None]
    ) -> None:
        self._names = names
        self._lost: dict[tuple[str, str], int] = {}  # messages that are no longer waited for
        self._early: dict[tuple[str, str], int] = {}  # those sent before their receiver was up
        self._runtime, self._node, self._links, self._check = runtime, node, links, check
        self._reports: dict[str, Report] = {}
        self._clients: dict[tuple[str, str], Any] = {
            (name, service): node.create_client(Trigger, f"{name}/{service}")
            for name in self._names
            for service in (REPORT, END_INPUT, FINISH)
        }
        self._clients[GRAPH, WRITE] = node.create_client(Trigger, f"{GRAPH}/{WRITE}")

    def wait(self, condition: Callable[[], bool], period: float = 0.1) -> None:
        def over() -> bool:
            self._check()
            return self._runtime.interrupted or condition()

        self._runtime.spin_until(over, period)
        if self._runtime.interrupted:
            self._runtime.interrupted = False  # so that a second signal can cut the draining short
            raise KeyboardInterrupt

    def connect(self) -> None:
        # No limit here: on their first run the nodes compile their kernels.
        self.wait(lambda: all(self._clients[name, REPORT].service_is_ready() for name in self._names))
        deadline = time.monotonic() + PATIENCE
        while not connected(self._poll()):
            if time.monotonic() > deadline:
                raise InputError("The nodes run, but have not found each other. Check the DDS settings.")
        # Drivers may be running already, so the counts move on while they are being asked for.
        before, after = traffic(self._reports), traffic(self._poll())
        self._lost = self._early = {link: after[link][0] - before[link][1] for link in before.keys() & after}

    def play(self, playback: Playback, progress: Callable[[int, int], None] | None = None) -> None:
        playback.send_mounts()
        self._drain()
        with ThreadPoolExecutor(1) as pool:
            playing = pool.submit(playback.play)

            def ended() -> bool:
                if progress:
                    progress(playback.played, playback.total)
                return playing.done()

            try:
                self.wait(ended)
            finally:
                playback.stop()
            playing.result()

    def end_input(self) -> None:
        """Have the nodes pass over their sensors. They cannot be drained while drivers keep feeding them."""
        self._ask(self._names, END_INPUT)

    def finish(self) -> None:
        """End the input. As in `Pipeline.finish`, a stage's last records may wake an earlier one."""
        self._drain()
        while any(self._ask([name], FINISH)[name]["gave"] for name in self._names):
            self._drain()
        self._drain()

    def write_graph(self) -> None:
        """Have the pose graph add its files to the draft that it was told of."""
        if GRAPH in self._names:
            self._call(GRAPH, WRITE)

    def tally(self, own: Tally, restarted: Collection[str] = ()) -> Tally:
        """The nodes' counts as last reported, together with these."""
        total = Tally()
        for part in (vars(own), *(self._reports[name]["tally"] for name in self._names)):
            for source, counts in part["counts"].items():
                total.counts[source].update(counts)
            for source, reasons in part["reasons"].items():
                total.reasons[source].update(reasons)
            for job, seconds in part["seconds"].items():
                total.seconds[job] += seconds
            total.calibration |= part["calibration"]
            total.alarms |= part.get("alarms", {})  # Earlier releases report none.
            total.warnings = part["warnings"] | total.warnings
        for name in restarted:
            total.warn(
                f"restarted {name}", f"The node {name} died and was started again. Its counts are since then."
            )
        for (topic, receiver), (sent, received) in traffic(self._reports).items():
            sent -= self._early.get((topic, receiver), 0)
            if received < sent and receiver not in restarted:
                total.warn(
                    f"lost {topic} {receiver}",
                    f"{sent - received} of {sent} messages on {topic} never reached the node {receiver}. "
                    "The machine may be too busy, or the DDS settings unfit for large clouds.",
                )
        return total

    def _drain(self) -> None:
        """Wait until two polls in a row show the same counts, and nothing under way."""
        before, since = None, time.monotonic()
        while True:
            now = traffic(self._poll())
            if now != before:
                before, since = now, time.monotonic()
                continue
            missing = {link: sent - got for link, (sent, got) in now.items()}
            under_way = any(count > self._lost.get(link, 0) for link, count in missing.items())
            if not under_way or time.monotonic() - since > LOST_AFTER:
                self._lost = missing
                return

    def _poll(self) -> dict[str, Report]:
        self._reports = self._ask(self._names, REPORT) | {self._node.get_name(): self._links.report()}
        return self._reports

    def _ask(self, names: Iterable[str], service: str) -> dict[str, Report]:
        return {name: json.loads(self._call(name, service)) for name in names}

    def _call(self, name: str, service: str) -> str:
        """Only what is harmless to repeat is asked for again: finishing twice is not finishing once."""
        client, began = self._clients[name, service], time.monotonic()
        while time.monotonic() < began + PATIENCE:
            if not client.service_is_ready():
                self.wait(lambda: client.service_is_ready() or time.monotonic() > began + PATIENCE, _LOOK)
            answer = client.call_async(Trigger.Request())
            limit = time.monotonic() + (ASK_AGAIN if service in (REPORT, END_INPUT) else PATIENCE)
            self.wait(lambda: answer.done() or time.monotonic() > limit, _LOOK)  # noqa: B023
            if answer.done() and not answer.result().success:
                raise InputError(f"The node {name} failed: {answer.result().message}")
            if answer.done():
                return answer.result().message
        raise InputError(f"The node {name} has not answered for {PATIENCE:.0f} s.")
