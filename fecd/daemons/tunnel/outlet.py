"""The outlet hands a tunnel's packets to the kernel no faster than the link takes them."""

import errno
import math
from collections.abc import Iterable

from fecd.daemons.console import Console
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.kernels.batch import Batch
from fecd.net import netlink
from fecd.net.address import Address
from fecd.net.kernel_queues import SendQueueLimit
from fecd.net.replies import ReplySockets
from fecd.net.udp import UdpSocket
from fecd.text import reason

_SHARE_OF_BUDGET = 0.25
"""A packet may wait here for this share of the latency budget, and as long again in the kernel."""
_FULL = errno.EAGAIN, errno.ENOBUFS


class Outlet:
    """An outlet gives each connected end a *lane*: a queue in the kernel, and one waiting batch.

    While a batch waits, that end's further datagrams stay in the engine, which drops them by age.
    The other lanes go on meanwhile.
    """

    def __init__(
        self,
        sockets: ReplySockets[UdpSocket],
        latency: float,
        counters: TunnelCounters,
        console: Console,
    ) -> None:
        self._sockets = sockets
        self._counters = counters
        self._console = console
        self._patience = _SHARE_OF_BUDGET * latency
        self._lanes: dict[Address, SendQueueLimit | None] = {}
        self.held: dict[Address, tuple[Batch, float]] = {}
        """This holds the batch that waits for each address, and the time at which it is dropped."""
        self.full_at = -math.inf
        """The link last refused a packet for want of room at this time."""
        self._interfaces: dict[Address, int] = {}
        """This holds the index of the interface that leads to each address."""
        self.cut_off: set[Address] = set()
        """The interfaces that lead to these addresses have no carrier."""

    def keep_lanes(self, connected: Iterable[Address]) -> None:
        lanes = {to: self._lanes.get(to) for to in connected}
        for to in self._lanes.keys() - lanes.keys():
            self._sockets.release(to)
            if held := self.held.pop(to, None):
                self._counters.send_errors += len(held[0].starts)
        self._lanes = lanes

    def check_carriers(self, destinations: Iterable[Address]) -> None:
        """Notes which destinations lie behind an interface without a carrier.

        Nothing is sent to those, since the kernel would keep the packets for seconds while it asks
        for the neighbour's address.
        """
        indexes = set(self._interfaces.values())
        up = {index for index in indexes if (link := netlink.link_at(index)) and link.has_carrier}
        known, self._interfaces = self._interfaces, {}
        self.cut_off = set()
        for to in destinations:
            if known.get(to) in up:
                self._interfaces[to] = known[to]
            elif link := netlink.link_towards(to._replace(host=to.plain_host), source=to.local):
                self._interfaces[to] = link.number
                if not link.has_carrier:
                    self.cut_off.add(to)
                    self._console.warn(
                        "carrier", f"cannot send to {to}: {link.name} has no carrier"
                    )

    def send(self, batch: Batch, to: Address, now: float) -> None:
        """Sends what the link has room for. The rest is `held`, and leaves through `retry`."""
        if to in self.cut_off or to in self.held:
            self._counters.send_errors += len(batch.starts)
        elif to in self._lanes:
            self._drain(batch, to, now + self._patience, now)
        else:  # This is a challenge, a query, or a status that tries to connect.
            for error in self._sockets.for_host(to).send_all(batch, to).values():
                self._give_up(1, to, error)

    def retry(self, now: float) -> None:
        for to in list(self.held):
            batch, until = self.held.pop(to)
            self._drain(batch, to, until, now)

    def _drain(self, batch: Batch, to: Address, until: float, now: float) -> None:
        sock = self._sockets.for_client(to)
        limit = self._lanes[to]
        if limit is None or limit.socket is not sock:
            limit = self._lanes[to] = SendQueueLimit(sock, self._patience)
        try:
            while admitted := limit.admit(batch, now):
                sent = sock.send(admitted, to)
                limit.note_sent(sent, now)
                if sent == len(batch.starts):
                    return
                batch = batch.part(sent)
        except OSError as error:
            if error.errno not in _FULL:
                self._give_up(len(batch.starts), to, error)
                return
        self.full_at = now
        if now < until:
            self.held[to] = batch, until
        else:
            self._counters.send_errors += len(batch.starts)

    def _give_up(self, packets: int, to: Address, error: OSError) -> None:
        """Counts packets that cannot be sent. The other end treats them like any other loss."""
        self._counters.send_errors += packets
        if error.errno not in (*_FULL, errno.EBADF):  # The listener reports a lost interface.
            self._console.warn(f"send {error.errno}", f"cannot send to {to}: {reason(error)}")
