"""Two network namespaces and a veth pair between them, to pull, remove and make again.

They have no route out. Unlike on a `noisy_lan`, neighbours must be asked for.
"""

import contextlib
import ctypes
import os
import socket
import subprocess
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from rig.daemons import in_host
from rig.waiting import PATIENCE

_CLONE_NEWNET = 0x40000000


def configure(host: str, *commands: str, tool: str = "ip") -> None:
    _run(tool, "-n", host, "-b", "-", script="\n".join(commands))


def _run(*command: str, script: str = "") -> None:
    subprocess.run(command, input=script, text=True, check=True, timeout=PATIENCE)


class Cable(NamedTuple):
    near: str
    far: str

    def make(self, name: str = "eth0", net: int = 77) -> None:
        """The near end gets 10.NET.0.1, fdNET::1 and fe80::1, and the far end the same with 2."""
        configure(self.near, f"link add {name} type veth peer name {name} netns {self.far}")
        for number, host in ((2, self.far), (1, self.near)):
            configure(
                host,
                f"link set {name} up",
                f"addr add 10.{net}.0.{number}/24 dev {name}",
                f"addr add fd{net}::{number}/64 dev {name}",
                f"addr add fe80::{number}/64 dev {name}",
                f"route add 224.0.0.0/4 dev {name} metric {net}",
            )

    def remove(self, name: str = "eth0") -> None:
        configure(self.near, f"link del {name}")

    def set_far_end(self, state: str, name: str = "eth0") -> None:
        """`down` takes the near end's carrier away."""
        configure(self.far, f"link set {name} {state}")


@contextlib.contextmanager
def new_host(role: str) -> Iterator[str]:
    """It forwards IPv4. Its IPv6 addresses are usable at once, and outlast a link's being down."""
    host = f"cable{os.getpid()}{role}"
    settings = (
        "cd /proc/sys/net && echo 1 >ipv4/ip_forward && cd ipv6/conf/default && "
        "echo 0 >accept_dad && echo 1 >keep_addr_on_down"
    )
    _run("ip", "netns", "add", host)
    try:
        _run(*in_host(host), "sh", "-c", settings)
        configure(host, "link set lo up")
        yield host
    finally:
        _run("ip", "netns", "del", host)


def udp_socket_in(host: str) -> socket.socket:
    """A thread of its own opens the socket, so that the caller stays in its namespace."""

    def enter_and_open() -> socket.socket:
        with open(f"/run/netns/{host}") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "cannot enter the network namespace")
        return socket.socket(type=socket.SOCK_DGRAM)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(enter_and_open).result()


@contextlib.contextmanager
def two_hosts() -> Iterator[Cable]:
    """Not joined yet."""
    with new_host("near") as near, new_host("far") as far:
        yield Cable(near, far)
