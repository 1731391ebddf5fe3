"""What both ends of `fecd tunnel` do: run the engine on its socket, and say what happens."""

import asyncio
import math
import time
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from fecd.counting import Gauge
from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon, Timer
from fecd.daemons.listener import Listener
from fecd.daemons.settings import TunnelSettings
from fecd.daemons.tunnel.flows import Flows
from fecd.daemons.tunnel.outlet import Outlet
from fecd.daemons.window_advice import STARVED
from fecd.engine.send.coding import Pacing
from fecd.engine.send.streams.generations import MAX_AGE
from fecd.engine.tunnel.connection import Connection, TunnelOptions
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.engine.tunnel.end import Changed, Delivered, End, Refusal
from fecd.engine.tunnel.server import MAX_CONNECTIONS
from fecd.kernels.batch import Batch
from fecd.net import sockets, udp
from fecd.net.address import Address
from fecd.net.kernel_queues import ReceiveQueueLimit
from fecd.storage.keys import read_key
from fecd.text import reason
from fecd.units import format_size

_TURN = 0.002
"""Seconds of sending before the loop gets a turn for input and signals."""
_RETRY = 0.001
_GLANCE, _LAST_GLANCE = 0.25, 0.005
_LINGER = 1.0
"""Seconds after a signal for the last datagrams to be acknowledged."""
_REFUSALS = {
    Refusal.NO_KEY: "the other end has a key and this one has none; give it --key-file",
    Refusal.NOT_SEALED: "ignoring a tunnel that has no key; give the other end --key-file",
    Refusal.WRONG_KEY: "a tunnel does not open with this key; the other end has another --key-file",
    Refusal.NOT_A_TUNNEL: "ignoring the packets of a fecd send, whose other end is fecd receive",
    Refusal.TOO_MANY_CONNECTIONS: f"refusing new connections: {MAX_CONNECTIONS} are open",
}


class TunnelDaemon(Daemon):
    """`bind` sets `link`, the socket towards the other end."""

    role = "tunnel"
    link: Listener
    engine: End
    flows: Flows[Any, Any]

    def __init__(self, settings: TunnelSettings, console: Console) -> None:
        super().__init__(settings, console)
        self.settings, self.counters = settings, TunnelCounters()
        self.key = read_key(settings.key_file)
        self.try_network(partial(sockets.interface_index, settings.interface))
        self._timer = Timer(self.transmit)
        self._lost = 0
        self.longest_stall = max(settings.latency, MAX_AGE)
        """Seconds for which datagrams may wait unread. A batch goes with its oldest."""

    def kernels(self) -> list[str]:
        return ["sockets", "window-send", "window-receive", "tunnel"]

    def open_link(self, at: Address) -> None:
        settings, checksum = self.settings, not self.settings.no_udp_checksum
        self.link = Listener(
            at, self.network, self.console, settings.interface, checksum=checksum, two_way=True
        )
        self._link_limit = ReceiveQueueLimit(self.link.socket, self.longest_stall)
        self._outlet = Outlet(self.link.replies, settings.latency, self.counters, self.console)

    def options(self, packet_size: int, like: Address) -> TunnelOptions:
        pacing = Pacing(self.settings.rate, like.frame_overhead)
        return TunnelOptions(self.settings.latency, packet_size, pacing, self.key)

    @abstractmethod
    def start(self) -> None:
        """Make the engine, announce that it is ready, and begin to take datagrams."""

    @abstractmethod
    def stop_taking(self) -> None: ...

    @abstractmethod
    def deliver(self, event: Delivered, now: float) -> None: ...

    @abstractmethod
    def report(self, event: Changed) -> None: ...

    def other_ends(self) -> list[Address]:
        return [cast(Address, each.address) for each in self.engine.connections]

    def why_dropping(self) -> str:
        if self._outlet.cut_off:
            return "the link is down"
        if time.monotonic() - self._outlet.full_at < 2 * _GLANCE:
            return "they come faster than the link takes them"
        if self.settings.rate < math.inf:
            return "they come faster than --rate allows"
        return "this process cannot keep up"

    async def serve(self) -> int:
        self.start()
        self.link.read_with(self._read)
        self.network.follow(lambda: self._outlet.check_carriers(self.other_ends()))
        self.transmit()
        dropped = 0
        while not self.stopping.is_set():
            await self.pause(_GLANCE)
            self._look_around(dropping=self.counters.datagrams_dropped > dropped)
            dropped = self.counters.datagrams_dropped
        self.stop_taking()
        until = time.monotonic() + _LINGER
        while not self.engine.settled() and time.monotonic() < until:
            await asyncio.sleep(_LAST_GLANCE)
        self.link.read_with(None)
        self._timer.cancel()
        for batch, to in self.engine.close(time.monotonic()):
            self.link.socket.send_all(batch, cast(Address, to))
        return 0

    def _look_around(self, *, dropping: bool) -> None:
        counters, console = self.counters, self.console
        self.flows.expire(time.monotonic())
        for sock in (self.link.socket, *self.link.replies.opened.values()):
            sock.restore_features()
        if drops := self.link.socket.new_drops():
            counters.kernel_drops += drops
            console.warn("drops", "the kernel is dropping the other end's packets here")
        if counters.datagrams_lost > self._lost:
            self._lost = counters.datagrams_lost
            console.warn("datagrams", f"losing datagrams: {self._lost} so far")
        if dropping:
            console.warn("dropping", f"dropping datagrams: {self.why_dropping()}")
        streams = (each.outbound.stream for each in self.engine.connections)
        if any(time.monotonic() - stream.starved_at < _GLANCE for stream in streams):
            console.warn("starved", STARVED)
        console.status(self.summary()[0])

    def _read(self) -> None:
        now, sock = time.monotonic(), self.link.socket
        stale, batch = self._link_limit.next_is_stale(now), sock.receive()
        self.counters.packets_refused += stale * len(batch.starts)
        for origin, run in () if stale else sock.by_origin(batch):
            self.engine.handle_batch(run, origin, now)
        self._dispatch(now)
        self.transmit()

    def transmit(self) -> None:
        """Call it after giving the engine any input."""
        now = started = time.monotonic()
        outlet = self._outlet
        outlet.retry(now)
        while self.engine.deadline() <= now < started + _TURN:
            if packets := self.engine.poll_transmit(now, outlet.held):
                outlet.send(packets[0], cast(Address, packets[1]), now)
            now = time.monotonic()
        self._dispatch(now)
        due = self.engine.deadline()
        self._timer.fire_by(min(due, now + _RETRY) if outlet.held else due, now)

    def _dispatch(self, now: float) -> None:
        while self.engine.events:
            match event := self.engine.events.popleft():
                case Delivered():
                    self.deliver(event, now)
                case Changed():
                    self.report(event)
                    self._outlet.keep_lanes(self.other_ends())
                case Refusal():
                    self.console.warn(event.name, _REFUSALS[event])

    def pass_on(self, sock: udp.UdpSocket, datagrams: Batch, to: Address) -> None:
        errors, counters = sock.send_all(datagrams, to), self.counters
        counters.datagrams_delivered += len(datagrams.starts) - len(errors)
        counters.bytes_delivered += len(datagrams.data)
        for at, error in errors.items():
            counters.datagrams_lost += 1
            counters.bytes_delivered -= int(datagrams.sizes[at])
            self.console.warn("output", f"cannot send to {to}: {reason(error)}")

    def has_room_for_flow(self, now: float) -> bool:
        if not (room := self.flows.make_room(now)):
            self.console.warn("flows", f"ignoring new clients: {len(self.flows)} are active")
        return room

    def gauges(self) -> list[Gauge]:
        engine = self.engine

        def worst(read: Callable[[Connection], float]) -> Callable[[], float]:
            return lambda: max(filter(math.isfinite, map(read, engine.connections)), default=0.0)

        return [
            Gauge("connections", "Other ends heard of late", lambda: len(engine.connections)),
            Gauge("flows", "Clients remembered", lambda: len(self.flows)),
            Gauge("buffer_bytes", "Held in windows and queues", lambda: engine.memory_used),
            Gauge("round_trip_seconds", "The longest", worst(lambda each: each.round_trip.mean)),
            Gauge(
                "estimated_loss_ratio",
                "The worst loss on the way to another end",
                worst(lambda each: each.outbound.loss.measured),
            ),
            Gauge(
                "redundancy_ratio",
                "The most repair packets that go ahead, for each source packet",
                worst(lambda each: each.outbound.stream.protection.redundancy),
            ),
        ]

    def summary(self) -> tuple[str, dict[str, Any]]:
        counters = self.counters
        text = (
            f"datagrams: {counters.datagrams_sent} sent, {counters.datagrams_dropped} dropped, "
            f"{counters.datagrams_delivered} delivered, {counters.datagrams_lost} lost; "
            f"{counters.packets_recovered} packets recovered; "
            f"{format_size(counters.wire_bytes)} sent on the wire"
        )
        return text, {}
