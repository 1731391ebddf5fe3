"""The clients' end of a tunnel takes their datagrams at a port of its own."""

import os
from typing import Any

import numpy as np

from fecd.daemons.keys import Keys
from fecd.daemons.listener import Listener
from fecd.daemons.packet_size import packet_size_for
from fecd.daemons.tunnel.flows import Flows
from fecd.daemons.tunnel.side import SideContext
from fecd.engine.send.coding import TransferIdentity
from fecd.engine.tunnel.client import Client
from fecd.engine.tunnel.end import Change, Changed, Delivered
from fecd.errors import FecdError
from fecd.journal import Priority
from fecd.net.address import Address
from fecd.net.sockets import find_route, reply_address
from fecd.net.udp import UdpSocket
from fecd.wire.window_control import MIN_TUNNEL_PACKET
from fecd.wire.window_record import FLOWS

_NO_FLOW = -1
"""This stands for the flow of a client for which the table has no room."""
_ADVICE = "check --to, the firewall, and that both ends have the same --key-file"


class AcceptingSide:
    """This side makes a flow of each address that sends to it, and sends replies back there."""

    def __init__(self, context: SideContext) -> None:
        self._context = context
        self._console = context.console
        self._at, self._to = context.settings.addresses
        self._clients: dict[int, Address] = {}
        self.flows: Flows[Address, int] = Flows(self._clients.pop, context.console)
        self._last_flow = 0
        self._key = context.keys.shared

    def link_address(self) -> Address:
        settings = self._context.settings
        self._to = self._context.destination.address
        route = find_route(self._to, settings.interface)
        self._packet_size = packet_size_for(
            settings.packet_size, {self._to: route}, MIN_TUNNEL_PACKET
        )
        return reply_address(self._to)

    def bind(self, link: Listener) -> None:
        self._link = link
        self._entrance = Listener(self._at, self._context.network, self._console)
        self._entrance_limit = self._context.limit_queue(self._entrance.socket)

    def make_engine(self) -> Client:
        context, clock = self._context, self._context.clock
        identity = TransferIdentity.draw(context.keys.shared, clock.time_ns(), os.urandom)
        options = context.engine_options(self._packet_size, like=self._to)
        server = self._to.rescoped()
        self._engine = Client(identity, server, options, context.counters, clock.monotonic())
        return self._engine

    def describe(self) -> tuple[str, dict[str, Any]]:
        at, to = str(self._entrance.socket.address), str(self._to)
        return f"accepting datagrams at {at}, for the tunnel to {to}", {"listen": at, "to": to}

    def start_taking(self) -> None:
        if not self._at.is_loopback:
            at = self._entrance.socket.address
            self._console.say(f"anyone who can reach {at} can use the tunnel")
        self._entrance.read_with(self._take)
        self._context.network.follow(self._follow_name)

    def stop_taking(self) -> None:
        self._entrance.read_with(None)

    def change_keys(self, keys: Keys) -> None:
        if keys.shared != self._key:
            self._key, clock = keys.shared, self._context.clock
            identity = TransferIdentity.draw(self._key, clock.time_ns(), os.urandom)
            self._engine.change_key(identity, clock.monotonic())

    def _take(self) -> None:
        context, entrance = self._context, self._entrance.socket
        now = context.clock.monotonic()
        stale = self._entrance_limit.next_is_stale(now)
        batch = entrance.receive()
        if stale or not len(batch.starts):
            context.counters.datagrams_dropped += len(batch.starts)
            return
        runs = entrance.by_origin(batch)
        numbers = [self._flow_of(origin, now) for origin, _ in runs]
        flows = np.array(numbers).repeat([len(run.starts) for _, run in runs])
        if _NO_FLOW in numbers:
            taken = flows != _NO_FLOW
            context.counters.datagrams_dropped += int(np.count_nonzero(~taken))
            batch, flows = batch.select(taken), flows[taken]
        self._engine.handle_datagrams(self._engine.connection, batch, flows, now)
        context.transmit()
        if len(flows) > 1:  # A lone datagram cannot have come from a full buffer.
            context.counters.datagrams_dropped += entrance.new_drops()

    def _flow_of(self, client: Address, now: float) -> int:
        if (flow := self.flows.use(client, now)) is not None:
            return flow
        if not self.flows.make_room(now):
            return _NO_FLOW
        flow = self._last_flow % (FLOWS - 1) + 1
        while flow in self._clients:
            flow = flow % (FLOWS - 1) + 1
        self._last_flow = flow
        self._clients[flow] = client
        self.flows.add(client, flow, now)
        return flow

    def route(self, event: Delivered, now: float) -> tuple[UdpSocket, Address] | None:
        if (client := self._clients.get(event.flow)) is None:
            return None
        self.flows.use(client, now)
        return self._entrance.replies.for_host(client), client

    def _follow_name(self) -> None:
        """Dials the name's new address, unless the connection to the old one still works."""
        if self._context.destination.address != self._to and not self._engine.connections:
            self._redial()
            self._context.transmit()

    def _redial(self) -> None:
        """Tries the latest address, from a new port, which a middlebox may be willing to pass."""
        latest = self._context.destination.address
        try:
            self._link.move_to(reply_address(latest))
        except FecdError as error:
            self._console.warn("socket", str(error))
            return
        self._to = latest
        self._engine.redirect(latest.rescoped())

    def handle_change(self, event: Changed) -> None:
        if event.change == Change.STILL_SILENT:
            self._redial()
            self._console.warn("port", f"still no answer from {self._to}; trying from a new port")
            return
        silence = event.connection.timer.silence
        or_key = ", or has dropped this key" if self._key else ""
        text = {
            Change.CONNECTED: f"connected to {self._to}",
            Change.NEW_KEY: f"connected to {self._to} with the new key",
            Change.KEY_REMOVED: f"giving up the old key, though {self._to} does not answer the new",
            Change.SILENT: f"no answer from {self._to} for {silence:.0f} s; {_ADVICE}",
            Change.HEARD_AGAIN: f"{self._to} answers again",
            Change.CLOSED: f"{self._to} has stopped{or_key}; waiting for it",
        }[event.change]
        routine = event.change in (Change.CONNECTED, Change.NEW_KEY)
        priority = Priority.INFO if routine else Priority.WARNING
        self._console.warn("connection", text, varies=True, priority=priority)

    def describe_silence(self) -> str | None:
        return None if self._engine.connections else f"no answer from {self._to}; {_ADVICE}"

    def why_dropping(self) -> str | None:
        return None if self._engine.connections else f"{self._to} does not answer"
