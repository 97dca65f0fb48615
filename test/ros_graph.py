"""What the tests of running nodes share: a private loopback network, a probe on it, and `trn-nav up`."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from itertools import takewhile

import pytest

from trn_nav.bags.writer import write_bag
from trn_nav.nodes import environment
from trn_nav.simulation.recording import bag_rows
from trn_nav.simulation.scenarios import build

rclpy = pytest.importorskip("rclpy", reason="ROS 2 is not installed; `make test` installs it")

PATIENCE = 120.0  # seconds: only a failing test waits this long
TRN_NAV = [sys.executable, "-c", "from trn_nav.cli.main import main; main()"]


@contextmanager
def loopback():
    """Confine this process and its children to this host and to a domain of their own."""
    with pytest.MonkeyPatch.context() as patch, environment.private_domain() as domain:
        for name in (*environment.OWN_TRANSPORT, "RMW_IMPLEMENTATION"):
            patch.delenv(name, raising=False)
        for name, value in environment.transport_settings({}, loopback=True).items():
            patch.setenv(name, value)
        patch.setenv("ROS_DOMAIN_ID", domain)
        yield


class Probe:
    """A user's node."""

    def __init__(self, context, namespace):
        self.node = rclpy.create_node("probe", namespace=namespace, context=context)
        self._executor = rclpy.executors.SingleThreadedExecutor(context=context)
        self._executor.add_node(self.node)
        self._clients = {}
        self.check = lambda: None  # called while it waits

    def collect(self, message, topic, qos=5000):
        messages = []
        self.node.create_subscription(message, topic, messages.append, qos)
        return messages

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            self.spin(0.01)

    def catch_up(self, *collected):
        """Take what has come already. A busy probe is behind when its publishers end."""
        before = None
        while before != (before := sum(map(len, collected))):
            for _ in range(10):
                self.spin(0.01)

    def spin(self, seconds):
        self.check()
        self._executor.spin_once(timeout_sec=seconds)

    def call(self, service, name, **fields):
        """It asks again if no answer comes, as when the server has not yet discovered this client."""
        if name not in self._clients:
            self._clients[name] = self.node.create_client(service, name)
        client, answers, asked = self._clients[name], [], [-PATIENCE]

        def answered():
            if time.monotonic() > asked[-1] + 5.0 and client.service_is_ready():
                answers.append(client.call_async(service.Request(**fields)))
                asked.append(time.monotonic())
            return answers and answers[-1].done()

        self.until(answered)
        return answers[-1].result()

    def report(self, node):
        from std_srvs.srv import Trigger

        return json.loads(self.call(Trigger, f"{node}/_report").message)


@contextmanager
def probing(namespace=""):
    context = rclpy.Context()
    context.init()
    probe = Probe(context, namespace)
    try:
        yield probe
    finally:
        probe.node.destroy_node()
        context.shutdown()


@contextmanager
def up(*arguments):
    """`trn-nav up` in a process group of its own, as a shell starts it."""
    command = [*TRN_NAV, "up", *map(os.fspath, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def short_flight(seconds, flight=None):
    """The first rows of a flight's bag. By default a lidar is swung by hand from the start."""
    flight = flight or build("handheld_moving")
    return takewhile(lambda row: row[0] <= flight.start + seconds * 10**9, bag_rows(flight))


def short_bag(path, seconds, storage, flight=None):
    write_bag(path, short_flight(seconds, flight), storage)
    return path
