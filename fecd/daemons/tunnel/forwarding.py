"""The server's end of a tunnel passes its clients' datagrams to one address."""

import asyncio
import os
import resource
from typing import Any, TypeAlias, cast

import numpy as np

from fecd.daemons.keys import Keys
from fecd.daemons.listener import Listener
from fecd.daemons.tunnel.flows import MAX_FLOWS, Flows
from fecd.daemons.tunnel.side import SideContext
from fecd.engine.send.defaults import DEFAULT_PACKET
from fecd.engine.tunnel.connection import Peer
from fecd.engine.tunnel.end import ENDINGS, Change, Changed, Delivered
from fecd.engine.tunnel.server import Server
from fecd.errors import FecdError
from fecd.journal import Priority
from fecd.net import sockets, udp
from fecd.net.address import Address
from fecd.net.kernel_queues import ReceiveQueueLimit

_OTHER_FILES = 64
"""This many descriptors are kept for the loop and for scrapes of the metrics."""
_FEWEST_LINK_SOCKETS = 16
"""However low the limit on open files is, this many connections may have a socket of their own."""
_CHANGES = {
    Change.CONNECTED: "{} has connected",
    Change.MOVED: "a connection has moved to {}",
    Change.SILENT: "{} has fallen silent",
    Change.HEARD_AGAIN: "{} is heard again",
    Change.CLOSED: "{} has disconnected",
    Change.EXPIRED: "forgetting {}, which has stayed silent",
    Change.NEW_KEY: "{} has moved to another key",
    Change.KEY_REMOVED: "disconnecting {}, whose key has been removed",
}

_Flow: TypeAlias = tuple[Peer, int]


class ForwardingSide:
    """This side gives each flow a socket of its own, so that the server can tell clients apart."""

    def __init__(self, context: SideContext) -> None:
        self._context = context
        self._console = context.console
        self._loop = asyncio.get_running_loop()
        self._at, self._to = context.settings.addresses
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        most = max(min(MAX_FLOWS, files - _OTHER_FILES), 1)
        if most < MAX_FLOWS:
            self._console.say(
                f"the limit of {files} open files leaves room for only {most} clients"
            )
        self.flows: Flows[_Flow, udp.UdpSocket] = Flows(self._close, context.console, most)
        self._link_sockets = max(files - _OTHER_FILES - most, _FEWEST_LINK_SOCKETS)
        self._taking = False

    def link_address(self) -> Address:
        return self._at

    def bind(self, link: Listener) -> None:
        self._link = link
        link.replies.most = min(link.replies.most, self._link_sockets)

    def make_engine(self) -> Server:
        context = self._context
        self._follow_name()
        options = context.engine_options(context.settings.packet_size or DEFAULT_PACKET, self._to)
        self._engine = Server(options, context.counters, os.urandom)
        self.change_keys(context.keys)
        return self._engine

    def describe(self) -> tuple[str, dict[str, Any]]:
        at, to = str(self._link.socket.address), str(self._to)
        return f"listening at {at}, and forwarding to {to}", {"listen": at, "forward": to}

    def start_taking(self) -> None:
        if self._context.keys.shared is None and not self._at.is_loopback:
            at, to = self._link.socket.address, self._to
            self._console.say(f"without --key-file, anyone who can reach {at} can talk to {to}")
        self._taking = True
        self._context.network.follow(self._follow_name)

    def stop_taking(self) -> None:
        self._taking = False

    def change_keys(self, keys: Keys) -> None:
        if keys.ring.keys:
            self._engine.change_keys(keys.ring.keys, self._context.clock.monotonic())

    def _follow_name(self) -> None:
        if (latest := self._context.destination.address) != self._to:
            self._to = latest
            self.flows.remove_if(lambda _: True)  # Their sockets were made for the old address.

    def route(self, event: Delivered, now: float) -> tuple[udp.UdpSocket, Address] | None:
        flow = event.connection.peer, event.flow
        sock = self.flows.use(flow, now) or self._open(flow, now)
        return None if sock is None else (sock, self._to)

    def _open(self, flow: _Flow, now: float) -> udp.UdpSocket | None:
        if not self.flows.make_room(now):
            return None
        try:
            at = sockets.reply_address(self._to)
            sock = udp.wrap(sockets.open_listener(at, buffer=sockets.ENOUGH_BUFFER))
        except FecdError as error:
            self._console.warn("socket", str(error))
            return None
        self._loop.add_reader(sock.fd, self._take, sock, self._context.limit_queue(sock), flow)
        self.flows.add(flow, sock, now)
        return sock

    def _close(self, sock: udp.UdpSocket) -> None:
        self._loop.remove_reader(sock.fd)
        sock.close()

    def _take(self, sock: udp.UdpSocket, limit: ReceiveQueueLimit, flow: _Flow) -> None:
        """Passes the server's replies to the engine, and ignores datagrams from anyone else.

        A connected socket would filter them, but the loop stops watching one that has had an error.
        """
        context = self._context
        peer, number = flow
        now = context.clock.monotonic()
        stale = limit.next_is_stale(now)
        for origin, batch in sock.by_origin(sock.receive()):
            if origin[:2] != self._to[:2]:
                text = f"ignoring datagrams from {origin}: replies must come from {self._to}"
                self._console.warn("stranger", text)
            elif stale or not self._taking:
                context.counters.datagrams_dropped += len(batch.starts)
            elif len(batch.starts):
                self.flows.use(flow, now)
                flows = np.full(len(batch.starts), number)
                self._engine.handle_datagrams(peer.connection, batch, flows, now)
                context.counters.datagrams_dropped += sock.new_drops() if len(flows) > 1 else 0
        context.transmit()

    def handle_change(self, event: Changed) -> None:
        connection, change = event
        if change in ENDINGS:
            self.flows.remove_if(lambda flow: flow[0] is connection.peer)
        routine = change in (Change.CONNECTED, Change.NEW_KEY, Change.CLOSED)
        priority = Priority.INFO if routine else Priority.WARNING
        address = cast(Address, connection.address)
        text = _CHANGES[change].format(address._replace(host=address.plain_host))
        self._console.warn("connection", text, varies=True, priority=priority)

    def describe_silence(self) -> str | None:
        return "a client has fallen silent" if self._engine.any_silent else None

    def why_dropping(self) -> str | None:
        return "their client has fallen silent" if self._engine.any_silent else None
