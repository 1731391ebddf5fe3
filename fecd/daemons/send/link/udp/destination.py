"""This destination sends packets to one address, and deals with what this host's kernel refuses."""

import asyncio
import errno
import math
import socket
from collections.abc import Callable
from functools import partial

from fecd.daemons.console import Console
from fecd.daemons.send.link.destination import Destination, is_data
from fecd.daemons.send.link.missed_packets import MissedPackets
from fecd.engine.send.counters import SendCounters
from fecd.errors import FecdError
from fecd.kernels.batch import Batch
from fecd.net.address import Address
from fecd.net.kernel_queues import SendQueueLimit
from fecd.net.udp import UdpSocket
from fecd.text import reason

_STUCK = 1.0
"""A queue that takes nothing may hold up the other destinations for this many seconds."""
_ARP_PATIENCE = 0.4
"""The next hop may take this many seconds to answer, since Linux holds few packets meanwhile."""
_FIREWALL_TRIES = 16
"""After this many drops in a row a batch gets one try, since a try for each packet is slow."""


class UdpDestination:
    """Each destination has a socket of its own, so that a full queue concerns only that one."""

    def __init__(
        self, to: Address, sock: UdpSocket, console: Console, counters: SendCounters, *, alone: bool
    ) -> None:
        self.to = to
        self.socket = sock
        self._console = console
        self._counters = counters
        self._alone = alone
        self.unsent: Batch | None = None
        """The kernel has yet to take these packets of the current batch."""
        self.link_up = True
        self.interface: str | None = None
        """The packets leave through this interface, if that is known."""
        self.blocked: str | None = None
        """This says why nothing may be sent, although the kernel would take the packets."""
        self.interrupted = False
        """The link has gone down, perhaps with packets in the kernel. The driver resets this."""
        self.sent = self.firewall_drops = 0
        self.skipped = 0
        """So many packets of data grew stale, or went only to others while this link was down."""
        self.full_at = self.back_at = -math.inf
        """At these times the kernel last had no room, and the link last came up."""
        self.cut_off = False
        """The link went down in the midst of data, and the other destinations carried on."""
        self.missed: MissedPackets | None = None
        """While a one-way transfer is being sent, this counts its packets that do not get out."""
        self._drops_in_a_row = 0
        self._call_firewalled = False
        self._full_since = self._silent_since = math.inf
        self._reader: Callable[[], object] | None = None
        self.router: Callable[[UdpDestination], None] | None = None
        """If destinations share a port, this is called in place of the reader."""
        self._queue_limit: SendQueueLimit | None = None

    def limit_queue(self, seconds: float) -> None:
        """Gives the kernel no more than the link sends in this time."""
        self._queue_limit = SendQueueLimit(self.socket, seconds)

    @property
    def holds_data(self) -> bool:
        """Says whether packets of data wait for a link that is down."""
        return not self.link_up and self.unsent is not None and is_data(self.unsent)

    @property
    def firewalled(self) -> bool:
        """Says whether this host's firewall dropped the latest packet, or the latest call."""
        return self._drops_in_a_row > 0 or self._call_firewalled

    @property
    def takes_packets(self) -> bool:
        """Says whether the latest packet got out."""
        return self.link_up and not self._drops_in_a_row and self._silent_since == math.inf

    def read_with(self, reader: Callable[[Destination, Batch], bool]) -> None:
        self._reader = lambda: reader(self, self.socket.receive())
        self._watch()

    def hand_in(self, reports: Batch) -> None:
        """Gives the reader what came back for this destination to any socket at its port."""
        assert self._reader is not None
        self.socket.handed_in = reports
        self._reader()

    def _watch(self) -> None:
        if self._reader is not None:
            reader = self._reader if self.router is None else partial(self.router, self)
            asyncio.get_running_loop().add_reader(self.socket.fd, reader)

    def replace_socket(self, sock: socket.socket, to: Address) -> None:
        """Takes a new socket, after the interface was made again or the name got a new address."""
        asyncio.get_running_loop().remove_reader(self.socket.fd)
        self.socket.replace(sock)
        self.to = to.rescoped()
        self._watch()

    def send(self, now: float) -> bool:
        """Sends some of `unsent`. Returns False if the rest must wait."""
        if (batch := self.unsent) is None:
            return True
        if self.blocked:
            return False
        limit = self._queue_limit
        if (admitted := batch if limit is None else limit.admit(batch, now)) is None:
            return self._handle_refusal(batch, OSError(errno.ENOBUFS, "no room"), now)
        try:
            sent = self.socket.send(admitted, self.to)
        except OSError as error:
            return self._handle_refusal(batch, error, now)
        if limit is not None:
            limit.note_sent(sent, now)
        self._advance(batch, sent)
        self.sent += sent
        self._drops_in_a_row = 0
        self._full_since = math.inf
        if not self.link_up:
            self.come_up(now)
        return True

    def send_call(self, batch: Batch) -> None:
        if not self.blocked:
            error = self.socket.send_all(batch, self.to).get(0)
            self._call_firewalled = error is not None and error.errno == errno.EPERM

    def skip(self) -> None:
        """Gives up the unsent packets, since the other destinations carry on without this one."""
        if self.unsent is not None and self.holds_data:
            self.skipped += len(self.unsent.starts)
        self.miss_unsent()

    def miss_unsent(self) -> None:
        if self.unsent is not None:
            self._miss(self.unsent)
        self.unsent = None

    def _miss(self, batch: Batch) -> None:
        if self.missed is not None:
            self.missed.add(str(self.to), batch)

    def lose_pass(self) -> None:
        """Records that an unknown share of the latest packets has not got out."""
        if self.missed is not None:
            self.missed.lose_pass(str(self.to))

    def note_next_hop(self, now: float, *, silent: bool) -> None:
        """The kernel takes packets for a next hop that does not answer, and then discards them."""
        self._silent_since = min(self._silent_since, now) if silent else math.inf
        if now - self._silent_since > _ARP_PATIENCE:
            self.lose_pass_if_unanswered()

    def lose_pass_if_unanswered(self) -> None:
        if self._silent_since < math.inf and self.missed is not None:
            self.lose_pass()
            text = (
                f"the next hop to {self.to} does not answer ARP, so packets do not leave this host"
            )
            self._console.warn(f"next hop {self.to}", text)

    def go_down(self, why: str, *, with_losses: bool = True) -> None:
        """Counts the link as down until a send works again."""
        if self.link_up:
            self.link_up = False
            self.interrupted = with_losses
            among_others = "it misses any packets that the others get"
            then = "waiting for the link" if self._alone else among_others
            self._say(f"cannot send to {self.to}: {why}; {then}")

    def come_up(self, now: float) -> None:
        self.link_up = True
        self.back_at = now
        self._say(f"sending to {self.to} again")
        self._console.clear(f"link {self.to}")

    def _say(self, text: str) -> None:
        self._console.warn(f"link {self.to}", text, varies=True)

    def _advance(self, batch: Batch, packets: int) -> None:
        self.unsent = batch.part(packets) if packets < len(batch.starts) else None

    def _handle_refusal(self, batch: Batch, error: OSError, now: float) -> bool:
        full = error.errno in (errno.EAGAIN, errno.ENOBUFS)
        if full:
            self._full_since = min(self._full_since, now)
            self.full_at = now
            if now - self._full_since < _STUCK:
                return False
            if self._alone:
                text = f"this host has taken no packet for {self.to} for {_STUCK:g} s; waiting"
                self._console.warn(f"queue {self.to}", text)
                return False
        self._counters.send_errors += 1
        if error.errno == errno.EMSGSIZE:
            raise FecdError(f"the path to {self.to} has shrunk; lower --packet-size")
        if error.errno == errno.EPERM:
            if not self.link_up:  # Only a packet that has a route reaches the firewall.
                self.come_up(now)
            text = f"this host's firewall drops packets to {self.to}"
            self._console.warn(f"firewall {self.to}", text)
            self._drops_in_a_row += 1
            dropped = len(batch.starts) if self._drops_in_a_row > _FIREWALL_TRIES else 1
            self.firewall_drops += dropped
            self._miss(batch.part(0, dropped))
            self._advance(batch, dropped)
            return True
        self.go_down("its queue does not move" if full else reason(error), with_losses=not full)
        return False
