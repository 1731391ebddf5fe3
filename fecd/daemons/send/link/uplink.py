"""An uplink joins a sender to its destinations, with the coding that suits the routes to them."""

import math
import os
from typing import Any

from fecd.codes.catalog import choose_code, describe
from fecd.counting import Gauge
from fecd.daemons.daemon import Daemon
from fecd.daemons.host_names import NameFollower
from fecd.daemons.packet_size import packet_size_for
from fecd.daemons.send.link.destination import Destination
from fecd.daemons.send.link.driver import EngineDriver
from fecd.daemons.send.link.recent_packets import RecentPackets
from fecd.daemons.send.link.route import RouteFollower, interface_and_ttl, open_socket
from fecd.daemons.send.link.sender_keys import SenderKeys
from fecd.daemons.send.link.shared_port import SharedPort
from fecd.daemons.settings import SendSettings
from fecd.engine.send.coding import Coding, Pacing, TransferIdentity, deepest_interleave
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.defaults import Defaults
from fecd.errors import FecdError, UsageError
from fecd.net import udp
from fecd.net.address import Address
from fecd.net.sockets import NetworkNotReady, Route, check_free, find_route, interface_index
from fecd.units import format_rate, format_size
from fecd.wire.header import MAX_GENERATION_BYTES


class Uplink:
    """An uplink owns a sender's sockets. Its rate and its counters are those of one destination.

    The daemon calls `bind` until that succeeds, and then `open`, before it drives any engine.
    """

    def __init__(
        self, daemon: Daemon, settings: SendSettings, defaults: Defaults, *, replays: bool
    ) -> None:
        """If it `replays`, the packets sent just before an outage are sent again after it."""
        self._daemon = daemon
        self._settings = settings
        self._defaults = defaults
        self.counters = SendCounters()
        self.keys = SenderKeys(daemon.keys, daemon.console)
        self._names = [daemon.follow_name(to, settings.check_destination) for to in settings.to]
        self._routes: dict[Address, Route] = {}
        self._route_errors: list[FecdError] = []
        daemon.try_network(self._find_routes)  # A mistake then shows before the kernels compile.
        self.coding = _coding(settings, defaults, self._routes)
        overhead = max(to.frame_overhead for to in settings.to)
        self.pacing = Pacing(settings.rate or defaults.rate, overhead)
        k = self.coding.k
        self._code = describe(choose_code(settings.code, k, self.coding.repair_for(k)))
        self.destinations: list[Destination] = []
        self._followers: list[RouteFollower] = []
        can_go_down = not all(to.is_loopback for to in settings.to)
        recent = RecentPackets() if replays and can_go_down else None
        self.driver = EngineDriver(self.destinations, self._followers, recent, daemon.environment)

    def kernels(self, *groups: str) -> list[str]:
        """Returns an engine's groups of kernels, with those that any sender needs around them."""
        return ["sockets", *groups, *(["inner-send"] if self._settings.inner else [])]

    def bind(self) -> None:
        self._find_routes()
        self.coding = _coding(self._settings, self._defaults, self._routes)

    def open(self, gauges: list[Gauge], **fields: Any) -> None:
        """Opens the sockets, and says `ready` with the daemon's own gauges and JSON fields."""
        settings, console = self._settings, self._daemon.console
        for error in self._route_errors:
            console.say(str(error))
        for name in self._names:
            self._add_destination(name)
        if settings.from_ is not None and settings.from_.port and len(settings.to) > 1:
            port = SharedPort(self.destinations, console, counted=settings.counts_hosts)
            for destination in self.destinations:
                destination.router = port.route
        self._announce_ready(gauges, fields)
        self.driver.check_routes()
        self._daemon.network.follow(self.driver.check_routes)

    def new_identity(self) -> TransferIdentity:
        keys, time_ns = self.keys.latest, self._daemon.environment.clock.time_ns()
        compressed = self._settings.compress
        return TransferIdentity.draw(keys.shared, time_ns, os.urandom, keys.signing, compressed)

    def change_rate(self, rate: float | None) -> None:
        """Sets the rate of the running transfer and of all others. None stands for the default."""
        self.pacing = self.pacing._replace(rate=rate or self._defaults.rate)
        self.driver.limit_rate(self.pacing.rate)

    @property
    def missed_data(self) -> bool:
        """Says whether a destination has missed data that went to the others."""
        return any(each.skipped or each.cut_off for each in self.destinations)

    @property
    def starved_by_firewall(self) -> bool:
        """Says whether this host's firewall let out fewer packets than a receiver needs."""
        passes = self._settings.passes or 1
        needed = self.counters.source_packets / passes if self.counters.passes <= passes else 0
        return any(each.firewall_drops and each.sent < needed for each in self.destinations)

    def summary(self, *, cut_short: bool = False) -> tuple[str, dict[str, Any]]:
        """Gives no size for files that were `cut_short`, since only whole windows are counted."""
        counters = self.counters
        sized = counters.source_bytes and not cut_short
        size = f"{format_size(counters.source_bytes)} as " if sized else ""
        speed = format_rate(8 * counters.wire_bytes / max(self._daemon.uptime, 1e-3))
        text = (
            f"sent {size}{counters.source_packets} source and "
            f"{counters.repair_packets} repair packets, at {speed} on the wire"
        )
        if counters.datagrams_dropped:
            text += f"; dropped {counters.datagrams_dropped} datagrams"
        missed = {str(each.to): each.skipped + each.firewall_drops for each in self.destinations}
        text += "".join(f"; {to} missed {count} packets" for to, count in missed.items() if count)
        return text, {"missed": missed}

    def _find_routes(self) -> None:
        """Raises an error unless at least one destination has a route."""
        settings = self._settings
        for interface in (settings.interface, *(to.zone for to in settings.to)):
            interface_index(interface)
        if settings.from_ is not None:
            check_free(settings.from_, "send from")
        self._routes = {}
        errors = self._route_errors = []
        for name in self._names:
            try:
                self._routes[name.address] = self._find_route(name.address)
            except UsageError:
                raise
            except FecdError as error:
                errors.append(error)
        if not self._routes:
            may_come = any(isinstance(error, NetworkNotReady) for error in errors)
            raise (NetworkNotReady if may_come else FecdError)("; ".join(map(str, errors)))

    def _find_route(self, to: Address) -> Route:
        route = find_route(to, interface_and_ttl(self._settings, to)[0], self._settings.from_)
        if self._settings.runs_until_stopped and not route.has_source:
            raise NetworkNotReady(f"cannot reach {to}: {route.interface} has no address")
        return route

    def _add_destination(self, name: NameFollower) -> None:
        settings, console = self._settings, self._daemon.console
        sock = udp.wrap(open_socket(settings, name.address))
        if not settings.feedback:
            sock.refuse_when_full()
        to, alone = name.address.rescoped(), len(settings.to) == 1
        destination = Destination(to, sock, console, self.counters, alone=alone)
        self.destinations.append(destination)
        size = self.coding.wire_size
        self._followers.append(RouteFollower(destination, name, settings, size, console))

    def _announce_ready(self, gauges: list[Gauge], fields: dict[str, Any]) -> None:
        coding, latency = self.coding, self._settings.latency
        addresses = [name.address for name in self._names]
        via = {to: route.interface for to, route in self._routes.items() if route.interface}
        places = ", ".join(f"{to} on {via[to]}" if to in via else str(to) for to in addresses)
        limit = "up to " if self._settings.feedback and self.pacing.rate < math.inf else ""
        each = " each" if len(addresses) > 1 else ""
        inner_bytes = coding.wire_size - coding.packet_size
        inner = f", {inner_bytes} of them an inner code" if coding.inner else ""
        repair = coding.repair_for(coding.k)
        shape = f"{coding.k} + {repair} packets"
        if latency:
            shape = (
                f"{100 * coding.redundancy:g}% over a window of {1e3 * latency:g} ms, in packets"
            )
            fields["latency"] = latency
        self._daemon.announce_ready(
            f"sending to {places} at {limit}{format_rate(self.pacing.rate)}{each}: "
            f"{self._code}, {shape} of {coding.wire_size} bytes{inner}",
            [
                Gauge(
                    "rate_limit_bytes_per_second",
                    "The pace now in force; +Inf at max",
                    self._rate_limit,
                ),
                Gauge("link_up", "0 while a destination's link is down", self._links_up),
                *gauges,
            ],
            to=",".join(map(str, addresses)),
            interface=",".join(dict.fromkeys(via.values())) or None,
            code=self._code,
            generation=None if latency else coding.k,
            repair_packets=None if latency else repair,
            packet_size=coding.wire_size,
            inner_bytes=inner_bytes,
            **fields,
        )

    def _links_up(self) -> bool:
        return all(each.link_up for each in self.destinations)

    def _rate_limit(self) -> float:
        engine = self.driver.engine
        return (self.pacing.rate if engine is None else engine.rate) / 8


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
