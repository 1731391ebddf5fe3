"""The server's end of a tunnel, which passes datagrams to one address."""

import os
import resource
import time

import numpy as np

from fecd.daemons.console import Console
from fecd.daemons.settings import TunnelSettings
from fecd.daemons.tunnel.daemon import TunnelDaemon
from fecd.daemons.tunnel.flows import MAX_FLOWS, Flows
from fecd.engine.send.defaults import DEFAULT_PACKET
from fecd.engine.tunnel.connection import Connection
from fecd.engine.tunnel.end import Change, Changed, Delivered
from fecd.engine.tunnel.server import Server
from fecd.errors import FecdError
from fecd.net import sockets, udp
from fecd.net.address import Address
from fecd.net.kernel_queues import ReceiveQueueLimit

_OTHER_FILES = 64
"""Descriptors that are kept for the loop and for scrapes of the metrics."""
_FEWEST_LINK_SOCKETS = 16
"""Under a low limit, this many of those may give connections a queue of their own."""
_CHANGES = {
    Change.CONNECTED: "{} has connected",
    Change.MOVED: "a connection has moved to {}",
    Change.SILENT: "{} has fallen silent",
    Change.HEARD_AGAIN: "{} is heard again",
    Change.CLOSED: "{} has disconnected",
    Change.EXPIRED: "forgetting {}, which has stayed silent",
}


class ForwardingDaemon(TunnelDaemon):
    """Each flow has a socket of its own, so that the server tells the clients apart."""

    engine: Server

    def __init__(
        self, settings: TunnelSettings, console: Console, at: Address, to: Address
    ) -> None:
        super().__init__(settings, console)
        self._at, self._to = at, to
        self._name = self.follow_name(to, settings.check_destination)
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        most = max(min(MAX_FLOWS, files - _OTHER_FILES), 1)
        if most < MAX_FLOWS:
            console.say(f"the limit of {files} open files leaves room for only {most} clients")
        self.flows: Flows[tuple[Connection, int], udp.UdpSocket] = Flows(self._close, most)
        self._link_sockets = max(files - _OTHER_FILES - most, _FEWEST_LINK_SOCKETS)
        self._taking = True

    def bind(self) -> None:
        self.open_link(self._at)
        self.link.replies.most = min(self.link.replies.most, self._link_sockets)

    def start(self) -> None:
        self._follow_name()
        self.network.follow(self._follow_name)
        options = self.options(self.settings.packet_size or DEFAULT_PACKET, self._to)
        self.engine = Server(options, self.counters, os.urandom)
        at, to = str(self.link.socket.address), str(self._to)
        text = f"listening at {at}, and forwarding to {to}"
        self.announce_ready(text, self.gauges(), listen=at, forward=to)
        if self.key is None and not self._at.is_loopback:
            self.console.say(f"without --key-file, anyone who can reach {at} can talk to {to}")

    def _follow_name(self) -> None:
        if self._name.address != self._to:
            self._to = self._name.address
            self.flows.remove_if(lambda _: True)  # their sockets suit the old address

    def stop_taking(self) -> None:
        self._taking = False

    def deliver(self, event: Delivered, now: float) -> None:
        flow = event.connection, event.flow
        if sock := self.flows.use(flow, now) or self._open(flow, now):
            self.pass_on(sock, event.datagrams, self._to)
        else:
            self.counters.datagrams_lost += len(event.datagrams.starts)

    def _open(self, flow: tuple[Connection, int], now: float) -> udp.UdpSocket | None:
        if not self.has_room_for_flow(now):
            return None
        try:
            sock = udp.wrap(
                sockets.open_listener(sockets.reply_address(self._to), buffer=sockets.ENOUGH_BUFFER)
            )
        except FecdError as error:
            self.console.warn("socket", str(error))
            return None
        self.loop.add_reader(
            sock.fd, self._take, sock, ReceiveQueueLimit(sock, self.longest_stall), flow
        )
        self.flows.add(flow, sock, now)
        return sock

    def _close(self, sock: udp.UdpSocket) -> None:
        self.loop.remove_reader(sock.fd)
        sock.close()

    def _take(
        self, sock: udp.UdpSocket, limit: ReceiveQueueLimit, flow: tuple[Connection, int]
    ) -> None:
        """The socket is not connected, since the loop stops watching one that has had an error."""
        now, (connection, number) = time.monotonic(), flow
        stale = limit.next_is_stale(now)
        for origin, batch in sock.by_origin(sock.receive()):
            if origin[:2] != self._to[:2]:
                text = f"ignoring datagrams from {origin}: replies must come from {self._to}"
                self.console.warn("stranger", text)
            elif stale or not self._taking:
                self.counters.datagrams_dropped += len(batch.starts)
            elif len(batch.starts):
                self.flows.use(flow, now)
                flows = np.full(len(batch.starts), number)
                self.engine.handle_datagrams(connection, batch, flows, now)
                self.counters.datagrams_dropped += sock.new_drops() if len(flows) > 1 else 0
        self.transmit()

    def report(self, event: Changed) -> None:
        connection, change = event
        if change in (Change.CLOSED, Change.EXPIRED):
            self.flows.remove_if(lambda flow: flow[0] is connection)
        self.console.warn("connection", _CHANGES[change].format(connection.address), varies=True)

    def why_dropping(self) -> str:
        return (
            "their client has fallen silent" if self.engine.any_silent else super().why_dropping()
        )
