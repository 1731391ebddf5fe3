"""One place that a sender's packets go to, and what this host's kernel does with them."""

import errno
import math

from fecd.daemons.console import Console
from fecd.engine.send.counters import SendCounters
from fecd.errors import FecdError
from fecd.kernels.batch import Batch
from fecd.net.address import Address
from fecd.net.udp import UdpSocket
from fecd.text import reason
from fecd.wire.header import AT_KIND, SEALED, Kind

_STUCK = 1.0
"""Seconds for which a queue that takes nothing may hold up the other destinations."""
_FIREWALL_TRIES = 16
"""After this many drops in a row a batch gets one try, since a try for each packet is slow."""


class Destination:
    """An address with a socket of its own, so that its full queue is no other's."""

    def __init__(
        self, to: Address, sock: UdpSocket, console: Console, counters: SendCounters, *, alone: bool
    ) -> None:
        self.to, self.socket = to, sock
        self._console, self._counters, self._alone = console, counters, alone
        self.unsent: Batch | None = None
        self.link_up = True
        self.sent = self.firewall_drops = 0
        self.skipped = 0
        """Packets of data that went only to the others, while this link was down."""
        self._drops_in_a_row = 0
        self._full_since = math.inf

    @property
    def holds_data(self) -> bool:
        """Whether packets of data wait for a link that is down."""
        if self.link_up or (batch := self.unsent) is None:
            return False
        return int(batch.data[batch.starts[0] + AT_KIND]) & ~SEALED < Kind.NOTICE

    def send(self, now: float) -> bool:
        """Send some of `unsent`. False if the rest must wait."""
        if (batch := self.unsent) is None:
            return True
        try:
            sent = self.socket.send(batch, self.to)
        except OSError as error:
            return self._handle_refusal(batch, error, now)
        self._advance(batch, sent)
        self.sent += sent
        self._drops_in_a_row, self._full_since = 0, math.inf
        if not self.link_up:
            self.link_up = True
            self._console.warn(f"link up {self.to}", f"sending to {self.to} again")
        return True

    def skip(self) -> None:
        if self.unsent is not None and self.holds_data:
            self.skipped += len(self.unsent.starts)
        self.unsent = None

    def _advance(self, batch: Batch, packets: int) -> None:
        self.unsent = batch.part(packets) if packets < len(batch.starts) else None

    def _handle_refusal(self, batch: Batch, error: OSError, now: float) -> bool:
        why = reason(error)
        if error.errno in (errno.EAGAIN, errno.ENOBUFS):
            self._full_since, why = min(self._full_since, now), "its queue does not move"
            if self._alone or now - self._full_since < _STUCK:
                return False
        self._counters.send_errors += 1
        if error.errno == errno.EMSGSIZE:
            raise FecdError(f"the path to {self.to} has shrunk; lower --packet-size")
        if error.errno == errno.EPERM:
            text = f"this host's firewall drops packets to {self.to}"
            self._console.warn(f"firewall {self.to}", text)
            self._drops_in_a_row += 1
            dropped = len(batch.starts) if self._drops_in_a_row > _FIREWALL_TRIES else 1
            self.firewall_drops += dropped
            self._advance(batch, dropped)
            return True
        if self.link_up:
            self.link_up = False
            then = (
                "waiting for the link"
                if self._alone
                else "it misses any packets that the others get"
            )
            self._console.warn(f"link down {self.to}", f"cannot send to {self.to}: {why}; {then}")
        return False
