"""One place that a sender's packets go to, and what this host's kernel does with them."""

import asyncio
import errno
import math
import socket
import time
from collections.abc import Callable
from functools import partial

from fecd.daemons.console import Console
from fecd.daemons.send.omissions import Omissions
from fecd.engine.send.counters import SendCounters
from fecd.errors import FecdError
from fecd.kernels.batch import Batch
from fecd.net.address import Address
from fecd.net.kernel_queues import SendQueueLimit
from fecd.net.udp import UdpSocket
from fecd.text import reason
from fecd.wire.header import AT_KIND, SEALED, VERSION, Kind
from fecd.wire.inner import first_byte_at

_STUCK = 1.0
"""Seconds for which a queue that takes nothing may hold up the other destinations."""
_ARP_PATIENCE = 0.4
"""Seconds for which the next hop may take to answer. Linux holds few packets meanwhile."""
_FIREWALL_TRIES = 16
"""After this many drops in a row a batch gets one try, since a try for each packet is slow."""


def is_data(batch: Batch) -> bool:
    start = first_byte_at(batch)
    is_short = batch.data[start] != VERSION
    return bool(is_short or int(batch.data[start + AT_KIND]) & ~SEALED < Kind.NOTICE)


class Destination:
    """An address with a socket of its own, so that its full queue is no other's."""

    def __init__(
        self, to: Address, sock: UdpSocket, console: Console, counters: SendCounters, *, alone: bool
    ) -> None:
        self.to, self.socket = to, sock
        self._console, self._counters, self._alone = console, counters, alone
        self.unsent: Batch | None = None
        self.link_up = True
        self.blocked: str | None = None
        """Why nothing may be sent, where the kernel would take it all the same."""
        self.interrupted = False
        """The link has gone down, perhaps with packets that the kernel took. The pump clears it."""
        self.sent = self.firewall_drops = 0
        self.skipped = 0
        """Packets of data that went only to the others while this link was down, or grew stale."""
        self.full_at = self.back_at = -math.inf
        """When the kernel last had no room, and when the link last came up."""
        self.cut_off = False
        """It was interrupted in the midst of data, and the others carried on."""
        self.omissions: Omissions | None = None
        """Where the transfer under way counts the packets that do not get out, if it does."""
        self._drops_in_a_row = 0
        self._full_since = self._silent_since = math.inf
        self._reader: Callable[[], None] | None = None
        self.router: Callable[[Destination], None] | None = None
        """Reads the socket in the reader's place, where destinations share a port."""
        self._queue_limit: SendQueueLimit | None = None

    def limit_queue(self, seconds: float) -> None:
        """Give the kernel no more than the link sends in this time."""
        self._queue_limit = SendQueueLimit(self.socket, seconds)

    @property
    def holds_data(self) -> bool:
        """Whether packets of data wait for a link that is down."""
        return not self.link_up and self.unsent is not None and is_data(self.unsent)

    @property
    def takes_packets(self) -> bool:
        """Whether the latest packet got out."""
        return self.link_up and not self._drops_in_a_row and self._silent_since == math.inf

    def read_with(self, reader: Callable[..., None], *arguments: object) -> None:
        """Have it called whenever something has come back."""
        self._reader = partial(reader, *arguments)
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
        """For an interface that has been made again, or a name that has a new address."""
        asyncio.get_running_loop().remove_reader(self.socket.fd)
        self.socket.replace(sock)
        self.to = to.rescoped()
        self._watch()

    def send(self, now: float) -> bool:
        """Send some of `unsent`. False if the rest must wait."""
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
        self._drops_in_a_row, self._full_since = 0, math.inf
        if not self.link_up:
            self.come_up()
        return True

    def skip(self) -> None:
        if self.unsent is not None and self.holds_data:
            self.skipped += len(self.unsent.starts)
        self.omit_unsent()

    def omit_unsent(self) -> None:
        if self.unsent is not None:
            self._omit(self.unsent)
        self.unsent = None

    def _omit(self, batch: Batch) -> None:
        if self.omissions is not None:
            self.omissions.note(str(self.to), batch)

    def spoil_pass(self) -> None:
        """Note that an unknown share of the latest packets has not got out."""
        if self.omissions is not None:
            self.omissions.spoil_pass(str(self.to))

    def note_next_hop(self, *, silent: bool) -> None:
        """The kernel takes packets for a next hop that does not answer, and then discards them."""
        now = time.monotonic()
        self._silent_since = min(self._silent_since, now) if silent else math.inf
        if now - self._silent_since > _ARP_PATIENCE:
            self.spoil_pass_if_unanswered()

    def spoil_pass_if_unanswered(self) -> None:
        if self._silent_since < math.inf and self.omissions is not None:
            self.spoil_pass()
            text = (
                f"the next hop to {self.to} does not answer ARP, so packets do not leave this host"
            )
            self._console.warn(f"next hop {self.to}", text)

    def go_down(self, why: str, *, with_losses: bool = True) -> None:
        """Until a send works again."""
        if self.link_up:
            self.link_up, self.interrupted = False, with_losses
            alone, among_others = (
                "waiting for the link",
                "it misses any packets that the others get",
            )
            self._say(f"cannot send to {self.to}: {why}; {alone if self._alone else among_others}")

    def come_up(self) -> None:
        self.link_up, self.back_at = True, time.monotonic()
        self._say(f"sending to {self.to} again")

    def _say(self, text: str) -> None:
        self._console.warn(f"link {self.to}", text, varies=True)

    def _advance(self, batch: Batch, packets: int) -> None:
        self.unsent = batch.part(packets) if packets < len(batch.starts) else None

    def _handle_refusal(self, batch: Batch, error: OSError, now: float) -> bool:
        full = error.errno in (errno.EAGAIN, errno.ENOBUFS)
        if full:
            self._full_since, self.full_at = min(self._full_since, now), now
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
            if not self.link_up:  # only a packet that has a route reaches the firewall
                self.come_up()
            text = f"this host's firewall drops packets to {self.to}"
            self._console.warn(f"firewall {self.to}", text)
            self._drops_in_a_row += 1
            dropped = len(batch.starts) if self._drops_in_a_row > _FIREWALL_TRIES else 1
            self.firewall_drops += dropped
            self._omit(batch.part(0, dropped))
            self._advance(batch, dropped)
            return True
        self.go_down("its queue does not move" if full else reason(error), with_losses=not full)
        return False
