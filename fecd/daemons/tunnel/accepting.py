"""The clients' end of a tunnel, which takes datagrams at a port of its own."""

import os
import time

import numpy as np

from fecd.daemons.console import Console
from fecd.daemons.listener import Listener
from fecd.daemons.packet_size import packet_size_for
from fecd.daemons.settings import TunnelSettings
from fecd.daemons.tunnel.daemon import TunnelDaemon
from fecd.daemons.tunnel.flows import Flows
from fecd.engine.send.coding import TransferIdentity
from fecd.engine.tunnel.client import Client
from fecd.engine.tunnel.connection import SILENCE
from fecd.engine.tunnel.end import Change, Changed, Delivered
from fecd.errors import FecdError
from fecd.net.address import Address
from fecd.net.kernel_queues import ReceiveQueueLimit
from fecd.net.sockets import find_route, reply_address
from fecd.wire.window_record import FLOWS

_NO_FLOW = -1


class AcceptingDaemon(TunnelDaemon):
    """Each address that sends to it is a flow, whose replies go back to that address."""

    engine: Client

    def __init__(
        self, settings: TunnelSettings, console: Console, at: Address, to: Address
    ) -> None:
        super().__init__(settings, console)
        self._at, self._to = at, to
        self._name = self.follow_name(to, settings.check_destination)
        self._clients: dict[int, Address] = {}
        self.flows: Flows[Address, int] = Flows(self._clients.pop)
        self._last_flow = 0
        self.try_network(self._fit_path)  # so that a mistake shows before the compiling

    def _fit_path(self) -> None:
        self._to = self._name.address
        route = find_route(self._to, self.settings.interface)
        self._packet_size = packet_size_for(self.settings.packet_size, {self._to: route})

    def bind(self) -> None:
        self._fit_path()
        self.open_link(reply_address(self._to))
        self._entrance = Listener(self._at, self.network, self.console)
        self._entrance_limit = ReceiveQueueLimit(self._entrance.socket, self.longest_stall)

    def start(self) -> None:
        identity = TransferIdentity.draw(self.key, time.time_ns(), os.urandom)
        options, to = self.options(self._packet_size, self._to), self._to.rescoped()
        self.engine = Client(identity, to, options, self.counters, time.monotonic())
        at = str(self._entrance.socket.address)
        text = f"accepting datagrams at {at}, for the tunnel to {self._to}"
        self.announce_ready(text, self.gauges(), listen=at, to=str(self._to))
        if not self._at.is_loopback:
            self.console.say(f"anyone who can reach {at} can use the tunnel")
        self._entrance.read_with(self._take)
        self.network.follow(self._follow_name)

    def _follow_name(self) -> None:
        """A connection that works is kept, wherever its name points."""
        if self._name.address != self._to and not self.engine.connections:
            self._redial()
            self.transmit()

    def stop_taking(self) -> None:
        self._entrance.read_with(None)

    def _take(self) -> None:
        now, entrance = time.monotonic(), self._entrance.socket
        stale, batch = self._entrance_limit.next_is_stale(now), entrance.receive()
        if stale or not len(batch.starts):
            self.counters.datagrams_dropped += len(batch.starts)
            return
        runs = entrance.by_origin(batch)
        numbers = [self._flow_of(origin, now) for origin, _ in runs]
        flows = np.array(numbers).repeat([len(run.starts) for _, run in runs])
        if _NO_FLOW in numbers:
            taken = flows != _NO_FLOW
            self.counters.datagrams_dropped += int(np.count_nonzero(~taken))
            batch, flows = batch.select(taken), flows[taken]
        self.engine.handle_datagrams(self.engine.connection, batch, flows, now)
        self.transmit()
        if len(flows) > 1:  # one alone cannot have come from a full buffer
            self.counters.datagrams_dropped += entrance.new_drops()

    def _flow_of(self, client: Address, now: float) -> int:
        if (flow := self.flows.use(client, now)) is not None:
            return flow
        if not self.has_room_for_flow(now):
            return _NO_FLOW
        flow = self._last_flow % (FLOWS - 1) + 1
        while flow in self._clients:
            flow = flow % (FLOWS - 1) + 1
        self._last_flow, self._clients[flow] = flow, client
        self.flows.add(client, flow, now)
        return flow

    def deliver(self, event: Delivered, now: float) -> None:
        if (client := self._clients.get(event.flow)) is None:
            self.counters.datagrams_lost += len(event.datagrams.starts)
        else:
            self.flows.use(client, now)
            self.pass_on(self._entrance.replies.for_host(client), event.datagrams, client)

    def _redial(self) -> None:
        """Tries the latest address, from a new port, which a middlebox may be willing to pass."""
        try:
            self.link.move_to(reply_address(self._name.address))
        except FecdError as error:
            self.console.warn("socket", str(error))
            return
        self._to = self._name.address
        self.engine.redirect(self._to.rescoped())

    def report(self, event: Changed) -> None:
        if event.change == Change.STILL_SILENT:
            self._redial()
            self.console.warn("port", f"still no answer from {self._to}; trying from a new port")
            return
        advice = "check --to, the firewall, and that both ends have the same --key-file"
        text = {
            Change.CONNECTED: f"connected to {self._to}",
            Change.SILENT: f"no answer from {self._to} for {SILENCE:g} s; {advice}",
            Change.HEARD_AGAIN: f"{self._to} answers again",
            Change.CLOSED: f"{self._to} has stopped; waiting for it",
        }[event.change]
        self.console.warn("connection", text, varies=True)

    def why_dropping(self) -> str:
        return super().why_dropping() if self.engine.connections else f"{self._to} does not answer"
