"""This carrier has a UDP socket for each destination, and sizes packets to fit the routes."""

import math
from typing import Any

from fecd.daemons.daemon import Daemon
from fecd.daemons.host_names import NameFollower
from fecd.daemons.packet_size import packet_size_for
from fecd.daemons.send.link.udp.destination import UdpDestination
from fecd.daemons.send.link.udp.driver import UdpDriver
from fecd.daemons.send.link.udp.recent_packets import RecentPackets
from fecd.daemons.send.link.udp.route import RouteFollower, interface_and_ttl, open_socket
from fecd.daemons.send.link.udp.shared_port import SharedPort
from fecd.daemons.settings import SendSettings
from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.errors import FecdError, UsageError
from fecd.net import udp
from fecd.net.address import Address
from fecd.net.sockets import NetworkNotReady, Route, check_free, find_route, interface_index
from fecd.units import format_rate


class UdpCarrier:
    def __init__(
        self,
        daemon: Daemon,
        settings: SendSettings,
        counters: SendCounters,
        usual_rate: float,
        *,
        replays: bool,
    ) -> None:
        """If it `replays`, the packets sent just before an outage are sent again after it."""
        self._daemon = daemon
        self._settings = settings
        self._counters = counters
        self._usual_rate = usual_rate
        check = settings.check_destination
        self._names = [daemon.follow_name(to, check) for to in settings.addresses]
        self._routes: dict[Address, Route] = {}
        self._route_errors: list[FecdError] = []
        daemon.try_network(self.bind)  # A mistake then shows before the kernels compile.
        self.destinations: list[UdpDestination] = []
        self._followers: list[RouteFollower] = []
        can_go_down = not all(to.is_loopback for to in settings.addresses)
        recent = RecentPackets() if replays and can_go_down else None
        self.driver = UdpDriver(self.destinations, self._followers, recent, daemon.environment)

    def kernels(self) -> list[str]:
        return ["sockets"]

    def packet_size(self) -> int:
        return packet_size_for(self._settings.packet_size, self._routes)

    def pacing(self, rate: float | None) -> Pacing:
        overhead = max(to.frame_overhead for to in self._settings.addresses)
        return Pacing(rate or self._usual_rate, overhead)

    async def open(self, packet_size: int) -> None:
        settings, console = self._settings, self._daemon.console
        for error in self._route_errors:
            console.say(str(error))
        for name in self._names:
            self._add_destination(name, packet_size)
        if settings.from_ is not None and settings.from_.port and len(self._names) > 1:
            port = SharedPort(self.destinations, console, counted=settings.counts_hosts)
            for destination in self.destinations:
                destination.router = port.route

    def describe(self, rate: float) -> tuple[str, dict[str, Any]]:
        addresses = [name.address for name in self._names]
        via = {to: route.interface for to, route in self._routes.items() if route.interface}
        places = ", ".join(f"{to} on {via[to]}" if to in via else str(to) for to in addresses)
        limit = "up to " if self._settings.feedback and rate < math.inf else ""
        each = " each" if len(addresses) > 1 else ""
        return f"{places} at {limit}{format_rate(rate)}{each}", {
            "to": ",".join(map(str, addresses)),
            "interface": ",".join(dict.fromkeys(via.values())) or None,
        }

    def start(self) -> None:
        self.driver.check_routes()
        self._daemon.network.follow(self.driver.check_routes)

    async def finish(self) -> None:
        """The kernel has all that was sent, and sends it even after the exit."""

    def missed(self) -> dict[str, int]:
        return {str(each.to): each.skipped + each.firewall_drops for each in self.destinations}

    @property
    def missed_data(self) -> bool:
        return any(each.skipped or each.cut_off for each in self.destinations)

    def is_firewalled(self, needed: float) -> bool:
        return any(each.firewall_drops and each.sent < needed for each in self.destinations)

    def bind(self) -> None:
        """Raises an error unless at least one destination has a route."""
        settings = self._settings
        for interface in (settings.interface, *(to.zone for to in settings.addresses)):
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

    def _add_destination(self, name: NameFollower, size: int) -> None:
        settings, console = self._settings, self._daemon.console
        sock = udp.wrap(open_socket(settings, name.address))
        if not settings.feedback:
            sock.refuse_when_full()
        to, alone = name.address.rescoped(), len(settings.addresses) == 1
        destination = UdpDestination(to, sock, console, self._counters, alone=alone)
        self.destinations.append(destination)
        self._followers.append(RouteFollower(destination, name, settings, size, console))
