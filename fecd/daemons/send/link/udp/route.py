"""A sender follows each destination's name and route, for the changes that no send reports."""

import socket

from fecd.daemons.console import Console
from fecd.daemons.host_names import NameFollower
from fecd.daemons.send.link.udp.destination import UdpDestination
from fecd.daemons.settings import SendSettings
from fecd.errors import FecdError, UsageError
from fecd.net.address import Address
from fecd.net.netlink import InterfaceState
from fecd.net.sockets import Route, find_route, interface_index, open_sender
from fecd.wire.header import MIN_PACKET


def interface_and_ttl(settings: SendSettings, to: Address) -> tuple[str | None, int | None]:
    """Returns the `--interface` and the `--ttl` that apply to one destination.

    A group often needs both. A single host that is given beside a group gets neither, and is left
    to the routing table. A destination that names its own interface keeps that.
    """
    if not to.needs_interface and any(other.needs_interface for other in settings.addresses):
        return to.own_interface, None
    return to.own_interface or settings.interface, settings.ttl


def open_socket(settings: SendSettings, to: Address) -> socket.socket:
    interface, ttl = interface_and_ttl(settings, to)
    checksum = not settings.no_udp_checksum
    return open_sender(to, interface, ttl, checksum=checksum, source=settings.from_)


class RouteFollower:
    """A follower blocks a destination whose route cannot carry packets.

    It also gives the destination a new socket when its interface or its address changes.
    """

    def __init__(
        self,
        destination: UdpDestination,
        name: NameFollower,
        settings: SendSettings,
        packet_size: int,
        console: Console,
    ) -> None:
        self.destination = destination
        self._name = name
        self._settings = settings
        self._packet_size = packet_size
        self._console = console
        self._index = interface_index(self._interface_for(destination.to))
        self._link: InterfaceState | None = None
        self._had_source = False
        self._fits = True

    def look(self, now: float) -> bool:
        """Looks the route up again, and says whether it can carry packets."""
        destination = self.destination
        try:
            self._renew_socket()
            route = find_route(
                destination.to, self._interface_for(destination.to), self._settings.from_
            )
        except FecdError:  # If it has an address, the kernel refuses the next send and says why.
            destination.blocked = self._link = None
            if not destination.to.host:
                destination.blocked = "its name has no address"
                destination.go_down(destination.blocked, with_losses=False)
            return False
        destination.blocked, destination.interface = self._obstacle(route), route.interface
        before, link = self._link, route.link
        if destination.blocked:
            destination.go_down(destination.blocked)
        elif before and link and before.number != link.number:
            destination.go_down(f"its route has moved to {link.name}")
        elif before and link and before.carrier_changes != link.carrier_changes:
            destination.go_down(f"{link.name} lost its carrier for a moment")
        self._link = link
        destination.note_next_hop(now, silent=bool(link and link.next_hop_silent))
        self._check_size(route.largest_packet)
        destination.socket.restore_features()
        return not destination.blocked

    def _interface_for(self, to: Address) -> str | None:
        return interface_and_ttl(self._settings, to)[0] or to.zone

    def _renew_socket(self) -> None:
        destination = self.destination
        to = self._name.address
        index = interface_index(self._interface_for(to))
        moved = to.host != destination.to.host
        if moved or index != self._index:
            sock = open_socket(self._settings, to)
            if moved:
                if destination.to.host:  # Neither address gets the whole of this pass.
                    destination.lose_pass()
                destination.go_down(f"its name now means {to.host}")
                self._link = None
                self._had_source = False
            destination.replace_socket(sock, to)
            self._index = index

    def _obstacle(self, route: Route) -> str | None:
        try:
            self._settings.check_destination(self.destination.to)
        except UsageError as error:  # This host may have been given that address since the start.
            return str(error)
        self._had_source |= route.has_source
        if route.link is not None and not route.link.has_carrier:
            return f"{route.interface} has no carrier"
        if self._had_source and not route.has_source:
            return f"{route.interface} has no address"
        return None

    def _check_size(self, largest: int) -> None:
        fitted, self._fits = self._fits, self._packet_size <= largest
        if self._fits and not fitted:
            self._console.clear(f"mtu {self.destination.to}")
        elif fitted and not self._fits:
            to = self.destination.to
            advice = f"; restart with --packet-size {largest} or less"
            self._console.warn(
                f"mtu {to}",
                f"the path to {to} has shrunk, so packets of {self._packet_size} bytes go in "
                f"fragments and are lost more easily{advice * (largest >= MIN_PACKET)}",
            )
