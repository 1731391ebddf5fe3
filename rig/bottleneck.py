"""Two hosts with a router between them, whose link towards the far host is narrow.

All three are network namespaces with no route out. Segmentation offloads are off, so the router
queues and drops single packets, as a real one would. The links carry neither ARP nor IPv6.
"""

import contextlib
import json
import subprocess
from collections.abc import Iterator
from typing import NamedTuple

from rig.cable import Cable, configure, new_host
from rig.daemons import in_host
from rig.waiting import PATIENCE

NEAR, FAR = "10.71.0.1", "10.72.0.2"
_OFFLOADS = ("tso", "gso", "gro", "tx-udp-segmentation")
FRAME = 1514
"""A full Ethernet frame has this many bytes, as tbf counts them."""
_BUCKET = 3 * FRAME
"""The router's token bucket holds this many bytes, so that a late timer costs no throughput."""


class Bottleneck(NamedTuple):
    near: str
    router: str
    far: str

    def narrow(self, rate: float, queue: float) -> None:
        """Limits the link to `rate` bits a second, behind a queue of `queue` seconds."""
        shape(self.router, "far", rate, queue)

    def lose(self, share: float) -> None:
        """Drops this share of the packets at random, after they have crossed the narrow link."""
        rule = f"numgen random mod 10000 < {round(10000 * share)} drop"
        chain = f"chain input {{ type filter hook input priority 0; {rule}; }}"
        _in(self.far, "nft", f"table ip lossy {{ {chain}; }}")

    def count(self, *ports: int) -> None:
        """Begins to count the bytes that cross the narrow link to each of these ports."""
        count_arrivals(self.far, *ports)

    def counted(self) -> list[int]:
        return arrivals(self.far)


def shape(host: str, device: str, rate: float, queue: float, bucket: int = _BUCKET) -> None:
    """Limits what leaves a device to `rate` bits a second, behind a queue of `queue` seconds."""
    tbf = f"rate {rate:.0f}bit burst {bucket} limit {rate * queue / 8:.0f}"
    configure(host, f"qdisc replace dev {device} root tbf {tbf}", tool="tc")


def count_arrivals(host: str, *ports: int) -> None:
    """Begins to count the bytes for each of these ports that reach a host or a router."""
    rules = "".join(f"th dport {port} counter; " for port in ports)
    chain = f"chain arrivals {{ type filter hook prerouting priority 0; {rules}}}"
    _in(host, "nft", f"table ip counts {{ {chain}; }}")


def arrivals(host: str) -> list[int]:
    """Returns the bytes so far for each port, with the Ethernet headers that tbf counts."""
    listing = json.loads(_in(host, "nft", "-j", "list", "table", "ip", "counts"))
    rules = (each["rule"] for each in listing["nftables"] if "rule" in each)
    counters = (rule["expr"][-1]["counter"] for rule in rules)
    return [counter["bytes"] + 14 * counter["packets"] for counter in counters]


def switch_offloads_off(host: str, device: str) -> None:
    _in(host, "ethtool", "-K", device, *(word for each in _OFFLOADS for word in (each, "off")))


def _introduce(host: str, neighbour: str, device: str, address: str) -> None:
    """Spares a host ARP, whose requests would time out in the queue of a very slow link."""
    (link,) = json.loads(_in(neighbour, "ip", "-j", "link", "show", device))
    configure(host, f"neigh replace {address} lladdr {link['address']} dev {device}")


def _in(host: str, *command: str) -> str:
    words = [*in_host(host), *command]
    return subprocess.run(
        words, check=True, timeout=PATIENCE, capture_output=True, text=True
    ).stdout


@contextlib.contextmanager
def bottleneck() -> Iterator[Bottleneck]:
    """The near host has the address `NEAR`, and the far one `FAR`."""
    with new_host("near") as near, new_host("router") as router, new_host("far") as far:
        for cable, name, net in (
            (Cable(near, router), "near", 71),
            (Cable(router, far), "far", 72),
        ):
            cable.make(name, net)
            for host, neighbour, number in ((cable.near, cable.far, 2), (cable.far, cable.near, 1)):
                switch_offloads_off(host, name)
                _introduce(host, neighbour, name, f"10.{net}.0.{number}")
                _in(host, "sh", "-c", f"echo 1 >/proc/sys/net/ipv6/conf/{name}/disable_ipv6")
        configure(near, "route add 10.72.0.0/24 via 10.71.0.2")
        configure(far, "route add 10.71.0.0/24 via 10.72.0.1")
        yield Bottleneck(near, router, far)
