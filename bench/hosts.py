"""Two hosts of our own on this machine: network namespaces, joined only to each other by a faulty link."""

import ctypes
import json
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from trn_nav.errors import InputError

_DEVICE = "link0"
_CLONE_NEWNET = 0x40000000
# At the device's ingress, each Ethernet frame meets its own fate, IP fragments and ARP included.
_RULES = """
table netdev link {{
    counter offered {{}}
    counter passed {{}}
    chain cut {{}}
    chain wire {{
        type filter hook ingress device {device} priority 0;
        jump cut
        counter name offered
        numgen random mod 10000 < {loss} drop
        counter name passed
    }}
}}
"""


def _run(*command: str, text: str = "") -> str:
    # In a session of its own, so that a Ctrl-C cannot leave it half done.
    done = subprocess.run(command, input=text, text=True, capture_output=True, start_new_session=True)
    if done.returncode:
        raise InputError(f"`{' '.join(command)}` failed: {done.stderr.strip()}")
    return done.stdout


class Host:
    def __init__(self, role: str) -> None:
        self.name = f"trn_nav_{os.getpid()}_{role}"
        self.prefix = ("ip", "netns", "exec", self.name)  # of a command that is to run there

    def enter(self) -> None:
        """Move this thread there, and so all threads and processes that it starts."""
        with open(f"/var/run/netns/{self.name}") as handle:
            if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), _CLONE_NEWNET):
                raise InputError(f"Cannot enter {self.name}: {os.strerror(ctypes.get_errno())}.")

    def await_link(self) -> None:
        """A new link takes up to a second to come up, and DDS uses only those that were up at its start."""
        for _ in range(100):
            if json.loads(_run("ip", "-n", self.name, "-j", "link", "show", _DEVICE))[0]["operstate"] == "UP":
                return
            time.sleep(0.1)
        raise InputError(f"The link of {self.name} did not come up in 10 s.")

    def nft(self, rules: str) -> None:
        _run(*self.prefix, "nft", "-f", "-", text=rules)

    def deafen(self, deaf: bool) -> None:
        self.nft("add rule netdev link cut drop" if deaf else "flush chain netdev link cut")

    def counters(self) -> dict[str, dict[str, int]]:
        """The `packets` and `bytes` `offered` to this host while it could hear, and that `passed`."""
        listed = json.loads(_run(*self.prefix, "nft", "-j", "list", "counters"))["nftables"]
        return {entry["counter"]["name"]: entry["counter"] for entry in listed if "counter" in entry}

    def remove(self) -> None:
        """The link and the rules go with it."""
        if os.path.exists(f"/var/run/netns/{self.name}"):
            _run("ip", "netns", "delete", self.name)


@contextmanager
def linked(first: str, second: str, loss: float) -> Iterator[tuple[Host, Host]]:
    """`loss` is the share of packets that each direction drops. The machine's own network is not touched."""
    if os.geteuid() or not (shutil.which("ip") and shutil.which("nft")):
        raise InputError("This needs root, `ip` and `nft`: apt-get install iproute2 nftables.")
    near, far = hosts = Host(first), Host(second)
    with ExitStack() as stack:
        for host in hosts:
            stack.callback(host.remove)
            _run("ip", "netns", "add", host.name)
        _run(
            "ip", "-n", near.name, "link", "add", _DEVICE, "type", "veth", "peer", _DEVICE, "netns", far.name
        )
        for number, host in enumerate(hosts, 1):
            _run("ip", "-n", host.name, "address", "add", f"192.0.2.{number}/24", "dev", _DEVICE)
            for device in ("lo", _DEVICE):
                _run("ip", "-n", host.name, "link", "set", device, "up")
            host.nft(_RULES.format(device=_DEVICE, loss=round(loss * 10000)))
        for host in hosts:
            host.await_link()
        yield hosts
