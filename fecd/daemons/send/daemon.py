"""What the sender daemons share: the coding that their settings imply, and the sockets."""

import os
import socket
import time
from typing import Any

from fecd.codes.catalog import choose_code, describe
from fecd.counting import Gauge
from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon
from fecd.daemons.environment import Environment
from fecd.daemons.host_names import NameFollower
from fecd.daemons.packet_size import packet_size_for
from fecd.daemons.send.destination import Destination
from fecd.daemons.send.history import History
from fecd.daemons.send.pump import Pump
from fecd.daemons.send.route import RouteFollower, interface_and_ttl
from fecd.daemons.send.shared_port import SharedPort
from fecd.daemons.settings import SendSettings
from fecd.engine.send.coding import Coding, Pacing, TransferIdentity, deepest_interleave
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.defaults import Defaults
from fecd.engine.send.sender import Transmitter
from fecd.errors import FecdError, UsageError
from fecd.net import udp
from fecd.net.address import Address
from fecd.net.sockets import (
    NetworkNotReady,
    Route,
    check_free,
    find_route,
    interface_index,
    open_sender,
)
from fecd.storage.keys import read_key
from fecd.units import format_rate, format_size
from fecd.wire.header import MAX_GENERATION_BYTES


class SendDaemon(Daemon):
    """A sender of any kind. Its rate and counters are those of one destination."""

    role = "send"

    def __init__(
        self, settings: SendSettings, console: Console, environment: Environment, defaults: Defaults
    ) -> None:
        super().__init__(settings, console, environment)
        self.settings, self.counters = settings, SendCounters()
        self.key = read_key(settings.key_file)
        self._defaults = defaults
        self._names = [self.follow_name(to, settings.check_destination) for to in settings.to]
        self._routes: dict[Address, Route] = {}
        self.try_network(self._find_routes)  # so that a mistake shows before the compiling
        self.coding = _coding(settings, defaults, self._routes)
        overhead = max(to.frame_overhead for to in settings.to)
        self.pacing = Pacing(settings.rate or defaults.rate, overhead)
        self.destinations: list[Destination] = []
        k = self.coding.k
        self._code = describe(choose_code(settings.code, k, self.coding.repair_for(k)))
        self.engine: Transmitter | None = None

    def kernels(self) -> list[str]:
        settings, inner = self.settings, ["inner-send"] * bool(self.settings.inner)
        if settings.latency:
            return ["sockets", "window-send", *inner]
        return ["sockets", "send", settings.code, *inner] + ["receive"] * settings.feedback

    @property
    def _addresses(self) -> list[Address]:
        """The destinations, as their names resolve now."""
        return [name.address for name in self._names]

    def _find_routes(self) -> list[FecdError]:
        """At least one destination must have one. Returns what is wrong with the others."""
        for name in (self.settings.interface, *(to.zone for to in self.settings.to)):
            interface_index(name)
        if self.settings.from_ is not None:
            check_free(self.settings.from_, "send from")
        self._routes, errors = {}, []
        for to in self._addresses:
            try:
                self._routes[to] = self._find_route(to)
            except UsageError:
                raise
            except FecdError as error:
                errors.append(error)
        if not self._routes:
            may_come = any(isinstance(error, NetworkNotReady) for error in errors)
            raise (NetworkNotReady if may_come else FecdError)("; ".join(map(str, errors)))
        return errors

    def _find_route(self, to: Address) -> Route:
        route = find_route(to, interface_and_ttl(self.settings, to)[0], self.settings.from_)
        if self.settings.runs_until_stopped and not route.has_source:
            raise NetworkNotReady(f"cannot reach {to}: {route.interface} has no address")
        return route

    def bind(self) -> None:
        self._unreachable = self._find_routes()
        self.coding = _coding(self.settings, self._defaults, self._routes)

    def open(self, **fields: Any) -> Pump:
        settings, coding, alone = self.settings, self.coding, len(self.settings.to) == 1
        for error in self._unreachable:
            self.console.say(str(error))
        routes, addresses = list(map(self._add_destination, self._names)), self._addresses
        if settings.from_ is not None and settings.from_.port and not alone:
            port = SharedPort(self.destinations, self.console, counted=bool(settings.receivers))
            for destination in self.destinations:
                destination.router = port.route
        repair = coding.repair_for(coding.k)
        via = {to: route.interface for to, route in self._routes.items() if route.interface}
        places = ", ".join(f"{to} on {via[to]}" if to in via else str(to) for to in addresses)
        limit = "up to " if settings.feedback and self.pacing.rate < float("inf") else ""
        each = "" if alone else " each"
        inner = f", {coding.wire_size - coding.packet_size} of them an inner code" * bool(
            coding.inner
        )
        shape = f"{coding.k} + {repair} packets"
        if settings.latency:
            window = f"{100 * coding.redundancy:g}% over a window of {1e3 * settings.latency:g} ms"
            shape, fields["latency"] = f"{window}, in packets", settings.latency
        self.announce_ready(
            f"sending to {places} at {limit}{format_rate(self.pacing.rate)}{each}: "
            f"{self._code}, {shape} of {coding.wire_size} bytes{inner}",
            [
                Gauge("rate_limit_bytes_per_second", "The pace now in force", self._rate_limit),
                Gauge("link_up", "0 while a destination's link is down", self._links_up),
                *self.gauges(),
            ],
            to=",".join(map(str, addresses)),
            interface=",".join(dict.fromkeys(via.values())) or None,
            code=self._code,
            generation=None if settings.latency else coding.k,
            repair_packets=None if settings.latency else repair,
            packet_size=coding.wire_size,
            inner_bytes=coding.wire_size - coding.packet_size,
            **fields,
        )
        pump = Pump(self.destinations, routes, History() if self._needs_history() else None)
        pump.check_routes()
        self.network.follow(pump.check_routes)
        return pump

    def _open_socket(self, to: Address) -> socket.socket:
        settings, checksum = self.settings, not self.settings.no_udp_checksum
        interface, ttl = interface_and_ttl(settings, to)
        return open_sender(to, interface, ttl, checksum=checksum, source=settings.from_)

    def _add_destination(self, name: NameFollower) -> RouteFollower:
        settings, to = self.settings, name.address
        sock, alone = udp.wrap(self._open_socket(to)), len(settings.to) == 1
        if not settings.feedback:
            sock.refuse_when_full()
        destination = Destination(to.rescoped(), sock, self.console, self.counters, alone=alone)
        self.destinations.append(destination)
        size = self.coding.wire_size
        return RouteFollower(destination, name, settings, self._open_socket, size, self.console)

    def _needs_history(self) -> bool:
        """With feedback receivers ask for what they lack, and datagrams go stale."""
        settings = self.settings
        local = all(to.is_loopback for to in settings.to)
        return not (local or settings.feedback) and settings.stream in (None, "-")

    def gauges(self) -> list[Gauge]:
        """Beyond those of every sender."""
        return []

    def new_identity(self) -> TransferIdentity:
        return TransferIdentity.draw(self.key, time.time_ns(), os.urandom)

    def left_one_short(self) -> bool:
        """Whether one missed data, or the firewall let out less than a receiver needs."""
        counters, passes = self.counters, self.settings.passes or 1
        needed = counters.source_packets / passes if counters.passes <= passes else 0
        return any(
            ((each.skipped or each.cut_off) and not self.settings.loop)
            or (each.firewall_drops and each.sent < needed)
            for each in self.destinations
        )

    def _links_up(self) -> bool:
        return all(each.link_up for each in self.destinations)

    def _rate_limit(self) -> float:
        engine = self.engine
        return (self.pacing.rate if engine is None else engine.rate) / 8

    def summary(self) -> tuple[str, dict[str, Any]]:
        counters = self.counters
        speed = format_rate(8 * counters.wire_bytes / max(self.uptime, 1e-3))
        text = (
            f"sent {format_size(counters.source_bytes)} as {counters.source_packets} source and "
            f"{counters.repair_packets} repair packets, at {speed} on the wire"
        )
        if counters.datagrams_dropped:
            text += f"; dropped {counters.datagrams_dropped} datagrams"
        missed = {str(each.to): each.skipped + each.firewall_drops for each in self.destinations}
        text += "".join(f"; {to} missed {count} packets" for to, count in missed.items() if count)
        return text, {"missed": missed}


def _coding(settings: SendSettings, defaults: Defaults, routes: dict[Address, Route]) -> Coding:
    size = packet_size_for(settings.packet_size, routes)
    coding = Coding.from_defaults(
        defaults,
        settings.code,
        settings.generation,
        settings.redundancy,
        size,
        settings.interleave,
        settings.inner,
    )
    if coding.k * size > MAX_GENERATION_BYTES:
        raise UsageError(
            f"a generation holds at most {format_size(MAX_GENERATION_BYTES)}; "
            f"with packets of {size} bytes use --generation {MAX_GENERATION_BYTES // size} or less"
        )
    if coding.interleave > (deepest := deepest_interleave(coding.k, size)):
        raise UsageError(f"with these sizes --interleave can be at most {deepest}")
    return coding
