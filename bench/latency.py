"""Feed the nodes scans of 127,000 points at 10 Hz and an IMU at 400 Hz, and time IMU in to odometry out.

A bare rclpy relay answers the same IMU messages, and is the yardstick of latency. With --release, another
version's nodes then take the same flight, and are the yardstick of processor time:

    mkdir release && git archive 44ba2ee | tar -x -C release && python bench/latency.py --release release

It runs on loopback, and wants a quiet machine. The exit status is 1 if anything is lost or a target missed.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import psutil
import relay
from harness import run_command
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.serialization import deserialize_message

import trn_nav
from trn_nav.config.schema import Config
from trn_nav.errors import InputError
from trn_nav.nodes.conductor import Conductor
from trn_nav.nodes.convert import read_time
from trn_nav.nodes.environment import OWN_TRANSPORT, guests_of, node_names, private_domain, transport_settings
from trn_nav.nodes.links import Links
from trn_nav.nodes.processes import NodeProcesses, tie_to_parent
from trn_nav.nodes.runtime import Runtime
from trn_nav.nodes.simulator import CLOCK, Broadcast
from trn_nav.nodes.topics import queued
from trn_nav.outputs.odometry import world_frame
from trn_nav.records import SECOND
from trn_nav.reports.wording import input_lines
from trn_nav.simulation.flight import Flight
from trn_nav.simulation.lidar import spinning
from trn_nav.simulation.scenarios import DOPPLER_NOISE, build
from trn_nav.tally import Tally

MOST_HOPS = 3.0  # times the relay's latency, at the 99th percentile
MOST_SHARE = 0.6  # of the release's processor time
POINTS = 120_000
OURS = Path(trn_nav.__file__).parents[1]
START = 4  # seconds in which the nodes gather their first samples and scans, and catch up


class Stopwatch:
    """DDS notes when each odometry message comes, so nothing here has to wake up for it."""

    def __init__(self, node: Node, topic: str) -> None:
        """The node is never spun."""
        self._odometry = node.create_subscription(Odometry, topic, print, queued(2000))
        self._taken: list[tuple[bytes, Any]] = []

    def connected(self) -> bool:
        return self._odometry.get_publisher_count() > 0

    def collect(self) -> None:
        with self._odometry.handle:
            while taken := self._odometry.handle.take_message(Odometry, True):
                self._taken.append(taken)

    def received(self) -> dict[int, int]:
        """The wall's time for each stamp, since the last call."""
        self.collect()
        taken, self._taken = self._taken, []
        return {
            read_time(deserialize_message(data, Odometry).header.stamp): info["received_timestamp"]
            for data, info in taken
        }


class Result(NamedTuple):
    sent: dict[int, int]  # the wall's time for each IMU stamp
    received: dict[int, int]  # for its odometry
    relayed: dict[int, int]  # and for the relay's answer
    scans: int
    cloud_bytes: int
    tally: Tally
    busy: dict[str, float]  # each of the nodes' processes' share of a core
    beside: dict[str, float]  # and the others'


def heavy_drive(seconds: float, doppler: bool) -> Flight:
    """A 64-beam head, with enough rays that POINTS of them return."""
    flight = build("drive")
    pattern = spinning(64, 2000, (-24.8, 2.0))
    lidar = replace(flight.lidar, pattern=pattern, doppler_noise=DOPPLER_NOISE if doppler else None)
    duration = min(seconds, flight.duration)
    return replace(flight, duration=duration, imu=replace(flight.imu, rate=400.0), lidar=lidar)


def cpu_seconds(pids: dict[str, int]) -> dict[str, float]:
    """So far. On a virtual machine, the time for which its host held the cores back shows up as latency."""
    used = {name: sum(psutil.Process(pid).cpu_times()[:2]) for name, pid in pids.items()}
    return used | {"withheld by the host": psutil.cpu_times().steal}


@contextmanager
def relaying() -> Iterator[int]:
    with subprocess.Popen([sys.executable, relay.__file__], env=os.environ | tie_to_parent()) as process:
        try:
            yield process.pid
        finally:
            process.terminate()


@contextmanager
def nodes_of(source: Path, names: list[str], guests: dict[str, list[str]]) -> Iterator[NodeProcesses]:
    """From that folder's code, which Python puts first when it is the current one."""
    before = Path.cwd()
    os.chdir(source)
    try:
        warming = "from trn_nav.pipeline.warmup import warm_up; warm_up()"
        subprocess.run([sys.executable, "-c", warming], check=True)
        with NodeProcesses(names, [], vital=names, guests=guests) as nodes:
            yield nodes
    finally:
        os.chdir(before)


def fly(flight: Flight, sources: list[Path]) -> Iterator[Result]:
    """The same messages for each version's nodes in turn."""
    config = Config()
    names = node_names(config)
    with relaying() as relay_pid, Runtime() as runtime:
        node, idle = Node("drivers"), Node("stopwatch", start_parameter_services=False)
        runtime.add(node)
        watches = Stopwatch(idle, "trn_nav/odometry"), Stopwatch(idle, relay.TOPIC)
        links, others = Links(node, world_frame(config)), {"the relay": relay_pid, "this script": os.getpid()}
        with Broadcast(flight, config, links) as broadcast:
            broadcast.render(lambda: runtime.interrupted, without=(CLOCK, "ground_truth"))
            for source in sources:
                # The release has a process for each node.
                with nodes_of(source, names, guests_of(config) if source == OURS else {}) as nodes:
                    conductor = Conductor(runtime, node, links, names, nodes.check)
                    conductor.connect()
                    conductor.wait(lambda: all(watch.connected() for watch in watches))
                    pids = {name: child.pid for name, child in nodes.children.items()}
                    before = cpu_seconds(pids | others)
                    sent, sizes = send(flight, broadcast, runtime, watches)
                    after = cpu_seconds(pids | others)
                    conductor.finish()
                beside = {name: (after[name] - before[name]) / flight.duration for name in after}
                busy = {name: beside.pop(name) for name in pids}
                odometry, relayed = (watch.received() for watch in watches)
                tally = conductor.tally(Tally())
                yield Result(sent, odometry, relayed, len(sizes), sum(sizes), tally, busy, beside)


def send(
    flight: Flight, broadcast: Broadcast, runtime: Runtime, watches: tuple[Stopwatch, ...]
) -> tuple[dict[int, int], list[int]]:
    """Returns the wall's time for each IMU stamp, and each cloud's bytes."""
    sent, sizes, broadcast.slipped = {}, [], 0.0
    for row in broadcast.paced():
        if runtime.interrupted:
            raise KeyboardInterrupt
        if row.topic == "imu/data":
            sent[row.arrival] = time.time_ns()
        broadcast.send(row)
        if row.topic == "points":
            sizes.append(len(row.data))
        elif (row.arrival - flight.start) % (SECOND // 50) == SECOND // 100:
            for watch in watches:
                watch.collect()
    if broadcast.slipped:
        print(f"The machine was too busy to keep the pace, and lost {broadcast.slipped:.1f} s.")
    return sent, sizes


def percentiles(values: np.ndarray) -> str:
    return "median {:.2f}, 90 % {:.2f}, 99 % {:.2f}, worst {:.1f} ms".format(
        *np.percentile(values, (50, 90, 99, 100))
    )


def report(flight: Flight, result: Result) -> float:
    """Returns the 99th percentile in hops of the relay; infinity if anything was lost."""
    sent, counts = result.sent, result.tally.inputs()
    points = result.cloud_bytes / result.scans / (20 if flight.lidar.doppler_noise is None else 24)
    print(f"Sent {len(sent):,} IMU samples, and {result.scans} scans of {points:,.0f} points on average.")
    print(*input_lines(counts), *result.tally.warnings.values(), sep="\n")
    for title, shares in (("Share of a core:", result.busy), ("Beside them:", result.beside)):
        print(title, ", ".join(f"{name} {share:.0%}" for name, share in shares.items()))

    due = [stamp for stamp in sent if stamp >= flight.start + START * SECOND]
    ours, bare = (
        np.array([answers[stamp] - sent[stamp] for stamp in due if stamp in answers]) * 1e-6
        for answers in (result.received, result.relayed)
    )
    lost = {
        "IMU samples": len(sent) - counts["imu"]["fused"],
        "scans": result.scans - counts["points"]["read"] + counts["points"]["dropped"],
        "odometry messages": len(due) - len(ours),
    }
    print("Lost or dropped:", ", ".join(f"{count} {what}" for what, count in lost.items()))
    if not len(ours) or not len(bare):
        return np.inf
    offsets = np.array([sent[stamp] - stamp for stamp in due])
    print(f"IMU to odometry, {len(ours):,} samples after the first {START} s: {percentiles(ours)}")
    print("The same through the relay:", percentiles(bare))
    print("This script's own delay in sending, not counted:", percentiles((offsets - offsets.min()) * 1e-6))
    whole = points >= POINTS and not any(lost.values())
    return float(np.percentile(ours, 99) / np.percentile(bare, 99)) if whole else np.inf


def judge(what: str, ratio: float, most: float) -> bool:
    print(f"{what}: {ratio:.2f}, against at most {most:g}: {'met' if ratio <= most else 'MISSED'}")
    return ratio <= most


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=20.0, help="of flight")
    parser.add_argument("--doppler", action="store_true", help="keep the bulk_velocity node busy as well")
    parser.add_argument("--release", type=Path, help="the folder that holds that version's source")
    given = parser.parse_args()
    if not given.seconds > START:
        parser.error(f"--seconds must be over {START}")
    sources = [OURS, *([given.release.absolute()] if given.release else [])]
    if not (sources[-1] / "trn_nav" / "nodes").is_dir():
        raise InputError(f"{given.release} holds no trn_nav/nodes. Unpack `git archive` of a release there.")
    for name in (*OWN_TRANSPORT, "RMW_IMPLEMENTATION"):
        os.environ.pop(name, None)
    with private_domain() as domain:
        os.environ.update(transport_settings({}, loopback=True), ROS_DOMAIN_ID=domain)
        flight, hops, cores = heavy_drive(given.seconds, given.doppler), [], []
        for result, source in zip(fly(flight, sources), sources, strict=True):
            print(f"The nodes of {source}")
            hops.append(report(flight, result))
            cores.append(sum(result.busy.values()))
            print(f"All nodes together took {cores[-1]:.0%} of a core.\n")
    met = judge("The 99th percentile with nothing lost, in the relay's", hops[0], MOST_HOPS)
    if given.release:
        met &= judge("Processor time, in the release's", cores[0] / cores[1], MOST_SHARE)
    return 0 if met else 1


if __name__ == "__main__":
    run_command(main)
