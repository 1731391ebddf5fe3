"""This daemon runs either end of a tunnel on the socket towards the other end."""

import asyncio
import copy
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from fecd.counting import Gauge
from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon, Timer
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.keys import Keys
from fecd.daemons.listener import Listener
from fecd.daemons.settings import TunnelSettings
from fecd.daemons.tunnel.accepting import AcceptingSide
from fecd.daemons.tunnel.forwarding import ForwardingSide
from fecd.daemons.tunnel.outlet import Outlet
from fecd.daemons.tunnel.side import Side, SideContext
from fecd.daemons.window_advice import STARVED
from fecd.engine.tunnel.connection import Connection
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.engine.tunnel.end import Change, Changed, Delivered, Refusal
from fecd.engine.tunnel.epochs import KEY_OVERUSED
from fecd.engine.tunnel.server import MAX_CONNECTIONS
from fecd.net import sockets
from fecd.net.address import Address
from fecd.text import reason
from fecd.units import format_rate, format_size

if TYPE_CHECKING:
    from fecd.daemons.observer import Subject

_TIME_SLICE = 0.002
"""After this many seconds of sending, the loop gets to handle input and signals."""
_RETRY = 0.001
"""Packets for which the link had no room are offered again after this many seconds."""
_CHECK_INTERVAL = 0.25
"""The daemon forgets idle flows and warns of losses once in this many seconds."""
_LINGER = 1.0
"""After a signal, the last datagrams have this many seconds to be acknowledged."""
_LINGER_INTERVAL = 0.005
"""While it lingers, the daemon checks once in this many seconds whether it can exit."""
_REFUSALS = {
    Refusal.NO_KEY: "the other end has a key and this one has none; give it --key-file",
    Refusal.NOT_SEALED: "ignoring a tunnel that has no key; give the other end --key-file",
    Refusal.WRONG_KEY: "a tunnel does not open with this key; the other end has another --key-file",
    Refusal.NOT_A_TUNNEL: "ignoring the packets of a fecd send, whose other end is fecd receive",
    Refusal.TOO_MANY_CONNECTIONS: f"refusing new connections: {MAX_CONNECTIONS} are open",
}


class TunnelDaemon(Daemon):
    """This is `fecd tunnel`. Its settings decide which side, and so which end, it has."""

    role = "tunnel"
    reloadable = ("key_file", "rate")

    def __init__(
        self, settings: TunnelSettings, console: Console, environment: Environment = REAL
    ) -> None:
        super().__init__(settings, console, environment)
        self._settings = settings
        self.counters = TunnelCounters()
        self._clock = environment.clock
        self._timer = Timer(self._transmit, environment)
        self.try_network(partial(sockets.interface_index, settings.interface))
        self._context = SideContext(
            settings=settings,
            keys=self.keys,
            epoch_length=environment.epoch_length,
            destination=self.follow_name(settings.addresses[1], settings.check_destination),
            counters=self.counters,
            console=console,
            network=self.network,
            clock=self._clock,
            transmit=self._transmit,
        )
        self._side: Side = (AcceptingSide if settings.accept else ForwardingSide)(self._context)
        self.try_network(self._side.link_address)  # A mistake then shows before the compiling.

    def kernels(self) -> list[str]:
        return ["sockets", "window-send", "window-receive", "tunnel"]

    def bind(self) -> None:
        settings = self._settings
        self._link = Listener(
            self._side.link_address(),
            self.network,
            self.console,
            settings.interface,
            checksum=not settings.no_udp_checksum,
            two_way=True,
        )
        self._link_limit = self._context.limit_queue(self._link.socket)
        self._outlet = Outlet(self._link.replies, settings.latency, self.counters, self.console)
        self._side.bind(self._link)

    async def serve(self) -> int:
        self._engine = self._side.make_engine()
        text, fields = self._side.describe()
        self.announce_ready(text, self._gauges(), **fields)
        self._side.start_taking()
        self._link.read_with(self._read)
        self.network.follow(lambda: self._outlet.check_carriers(self._other_ends()))
        self._transmit()
        before = TunnelCounters()
        while not self.stopping.is_set():
            await self.pause(_CHECK_INTERVAL)
            self._check(before)
            before = copy.copy(self.counters)
        await self._close()
        return 0

    def apply_settings(self, settings: TunnelSettings, keys: Keys) -> None:
        self._settings = settings
        if not self.stopping.is_set():
            self._engine.change_rate(settings.rate)
            self._side.change_keys(keys)
            self._transmit()

    async def _close(self) -> None:
        self._side.stop_taking()
        until = self._clock.monotonic() + _LINGER
        while not self._engine.settled() and self._clock.monotonic() < until:
            await asyncio.sleep(_LINGER_INTERVAL)
        self._link.read_with(None)
        self._timer.cancel()
        for batch, to in self._engine.close(self._clock.monotonic()):
            self._link.socket.send_all(batch, cast(Address, to))

    def _read(self) -> None:
        now = self._clock.monotonic()
        sock = self._link.socket
        stale = self._link_limit.next_is_stale(now)
        batch = sock.receive()
        if stale:
            self.counters.packets_refused += len(batch.starts)
        else:
            for origin, run in sock.by_origin(batch):
                self._engine.handle_batch(run, origin, now)
        self._dispatch(now)
        self._transmit()

    def _transmit(self) -> None:
        """Sends what is due, handles the engine's events, and sets the timer for its deadline."""
        engine, outlet = self._engine, self._outlet
        now = started = self._clock.monotonic()
        outlet.retry(now)
        while engine.deadline() <= now < started + _TIME_SLICE:
            if packets := engine.poll_transmit(now, outlet.held):
                outlet.send(packets[0], cast(Address, packets[1]), now)
            now = self._clock.monotonic()
        self._dispatch(now)
        due = engine.deadline()
        self._timer.fire_by(min(due, now + _RETRY) if outlet.held else due, now)

    def _dispatch(self, now: float) -> None:
        while self._engine.events:
            match event := self._engine.events.popleft():
                case Delivered():
                    self._deliver(event, now)
                case Changed(connection, Change.KEY_OVERUSED):
                    text = KEY_OVERUSED.format(connection.address)
                    self.console.warn("overused", text, varies=True)
                case Changed():
                    self._side.handle_change(event)
                    self._outlet.keep_lanes(self._other_ends())
                case Refusal():
                    self.console.warn(event.name, _REFUSALS[event])

    def _deliver(self, event: Delivered, now: float) -> None:
        datagrams, counters = event.datagrams, self.counters
        if (route := self._side.route(event, now)) is None:
            counters.datagrams_lost += len(datagrams.starts)
            return
        sock, to = route
        errors = sock.send_all(datagrams, to)
        counters.datagrams_delivered += len(datagrams.starts) - len(errors)
        counters.bytes_delivered += len(datagrams.data)
        for at, error in errors.items():
            counters.datagrams_lost += 1
            counters.bytes_delivered -= int(datagrams.sizes[at])
            self.console.warn("output", f"cannot send to {to}: {reason(error)}")

    def _other_ends(self) -> list[Address]:
        return [cast(Address, each.address) for each in self._engine.connections]

    def _path_limits(self) -> list[float]:
        return [each.outbound.governor.limit for each in self._engine.connections]

    def _check(self, before: TunnelCounters) -> None:
        """Tidies up, and warns of what has gone wrong since the counters were as `before`."""
        counters, console = self.counters, self.console
        now = self._clock.monotonic()
        self._side.flows.expire(now)
        for sock in (self._link.socket, *self._link.replies.opened.values()):
            sock.restore_features()
        if drops := self._link.socket.new_drops():
            counters.kernel_drops += drops
            console.warn("drops", "the kernel is dropping the other end's packets here")
        if counters.datagrams_lost > before.datagrams_lost:
            console.warn("datagrams", f"losing datagrams: {counters.datagrams_lost} so far")
        if counters.datagrams_dropped > before.datagrams_dropped:
            why = self._side.why_dropping() or self._why_dropping(now)
            console.warn("dropping", f"dropping datagrams: {why}")
        for each in self._engine.connections:
            if (limit := each.outbound.governor.limit) < self._settings.rate:
                text = f"the path to {each.address} is overloaded; sending about"
                console.warn("overload", f"{text} {format_rate(limit)}, and data first")
        streams = (each.outbound.stream for each in self._engine.connections)
        if any(now - stream.starved_at < _CHECK_INTERVAL for stream in streams):
            console.warn("starved", STARVED)
        console.status(self.summary()[0])

    def _why_dropping(self, now: float) -> str:
        if self._outlet.cut_off:
            return "the link is down"
        if now - self._outlet.full_at < 2 * _CHECK_INTERVAL:
            return "they come faster than the link takes them"
        if any(limit < self._settings.rate for limit in self._path_limits()):
            return "they come faster than the path carries them"
        if self._settings.rate < math.inf:
            return "they come faster than --rate allows"
        return "this process cannot keep up"

    def _gauges(self) -> list[Gauge]:
        engine = self._engine

        def worst(read: Callable[[Connection], float]) -> Callable[[], float]:
            return lambda: max(filter(math.isfinite, map(read, engine.connections)), default=0.0)

        return [
            Gauge(
                "connections", "Other ends heard in the last 7 s", lambda: len(engine.connections)
            ),
            Gauge("flows", "Client addresses remembered", lambda: len(self._side.flows)),
            Gauge("buffer_bytes", "Memory in windows and queues", lambda: engine.memory_used),
            Gauge(
                "round_trip_seconds",
                "The longest round trip, or 0",
                worst(lambda each: each.round_trip.mean),
            ),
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
            Gauge(
                "path_limit_bytes_per_second",
                "The lowest rate to which an overloaded path holds this end, or 0",
                lambda: min(filter(math.isfinite, self._path_limits()), default=0.0) / 8,
            ),
        ]

    def subject(self) -> "Subject":
        from fecd.daemons.tunnel.status import TunnelSubject

        dials = self._settings.accept is not None
        return TunnelSubject(self._engine, self._side, self.counters, dials=dials)

    def summary(self) -> tuple[str, dict[str, Any]]:
        counters = self.counters
        text = (
            f"datagrams: {counters.datagrams_sent} sent, {counters.datagrams_dropped} dropped, "
            f"{counters.datagrams_delivered} delivered, {counters.datagrams_lost} lost; "
            f"{counters.packets_recovered} packets recovered; "
            f"{format_size(counters.wire_bytes)} sent on the wire"
        )
        return text, {}
