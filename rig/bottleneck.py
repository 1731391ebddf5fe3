"""Two hosts with a router between them, whose link towards the far host is narrow.

All three are network namespaces with no route out. Segmentation offloads are off, so the router
queues and drops single packets, as a real one would.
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
_BUCKET = 3 * 1514
"""The router's token bucket holds this many bytes, so that a late timer costs no throughput."""


class Bottleneck(NamedTuple):
    near: str
    router: str
    far: str

    def narrow(self, rate: float, queue: float) -> None:
        """Limits the link to `rate` bits a second, behind a queue of `queue` seconds."""
        shape = f"rate {rate:.0f}bit burst {_BUCKET} limit {rate * queue / 8:.0f}"
        configure(self.router, f"qdisc replace dev far root tbf {shape}", tool="tc")

    def lose(self, share: float) -> None:
        """Drops this share of the packets at random, after they have crossed the narrow link."""
        rule = f"numgen random mod 10000 < {round(10000 * share)} drop"
        chain = f"chain input {{ type filter hook input priority 0; {rule}; }}"
        _in(self.far, "nft", f"flush ruleset; table ip lossy {{ {chain}; }}")

    def count(self, *ports: int) -> None:
        """Begins to count the bytes that cross the narrow link to each of these ports."""
        rules = "".join(f"th dport {port} counter; " for port in ports)
        chain = f"chain arrivals {{ type filter hook prerouting priority 0; {rules}}}"
        _in(self.far, "nft", f"table ip counts {{ {chain}; }}")

    def counted(self) -> list[int]:
        """Returns the bytes so far for each port, with the Ethernet headers that tbf counts."""
        listing = json.loads(_in(self.far, "nft", "-j", "list", "table", "ip", "counts"))
        rules = (each["rule"] for each in listing["nftables"] if "rule" in each)
        counters = (rule["expr"][-1]["counter"] for rule in rules)
        return [counter["bytes"] + 14 * counter["packets"] for counter in counters]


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
            for host in cable:
                _in(host, "ethtool", "-K", name, *(w for each in _OFFLOADS for w in (each, "off")))
        configure(near, "route add 10.72.0.0/24 via 10.71.0.2")
        configure(far, "route add 10.71.0.0/24 via 10.72.0.1")
        yield Bottleneck(near, router, far)
