"""Finds out what a sender can tell about a destination from which no answer comes."""

import errno
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fecd.daemons.keys import fingerprint
from fecd.daemons.send.link.destination import Destination
from fecd.daemons.send.link.udp.destination import UdpDestination
from fecd.daemons.send.link.udp.route import interface_and_ttl
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.settings import SendSettings
from fecd.net.port_probe import PortProbe

_PROBE_INTERVAL = 10.0
"""A destination that has not answered for this many seconds is probed, and again as often."""
_ICMP_MEMORY = 60.0
"""An ICMP error stands for this many seconds, since a host sends only about one a second."""
_ICMP = {
    errno.ECONNREFUSED: "{} says port unreachable: nothing listens there, or a firewall rejects it",
    errno.EHOSTUNREACH: "{} cannot be reached: the host is off, or a firewall rejects it",
    errno.ENETUNREACH: "a router has no route to {}",
    errno.EACCES: "a firewall rejects the packets to {}",
}


@dataclass
class _Signs:
    """These are the signs that one destination has given."""

    probe: PortProbe
    probe_due: float = -math.inf
    icmp: str = ""
    icmp_at: float = -math.inf


class NoAnswer:
    def __init__(self, uplink: Uplink, settings: SendSettings) -> None:
        self._uplink = uplink
        self._settings = settings
        self._signs: dict[Destination, _Signs] = {}

    def note_answer(self, origin: Destination, now: float) -> None:
        signs = self._signs_of(origin)
        signs.probe_due, signs.icmp = now + _PROBE_INTERVAL, ""

    def look(self, now: float) -> None:
        """Takes the errors that have come back, and drops those that are old."""
        for signs in self._signs.values():
            if text := _ICMP.get(signs.probe.take_error()):
                signs.icmp, signs.icmp_at = text, now
            elif now - signs.icmp_at > _ICMP_MEMORY:
                signs.icmp = ""

    def probe(self, now: float, packet: Callable[[], bytes]) -> None:
        """Probes the destinations that are due. Do so first before any poll has left."""
        for each in _over_udp(self._uplink.destinations):
            signs = self._signs_of(each)
            if now >= signs.probe_due and not each.blocked:
                signs.probe_due = now + _PROBE_INTERVAL
                interface, _ = interface_and_ttl(self._settings, each.to)
                signs.probe.send(packet, each.to, interface, self._settings.from_)

    def explain(self, destinations: Sequence[Destination]) -> str:
        """Says what is known of why these destinations do not answer, and what to check."""
        causes = {each: self._cause(each) for each in destinations}
        clauses = list(filter(None, causes.values()))
        if unexplained := [each for each, cause in causes.items() if not cause]:
            clauses.append(self._advice(unexplained))
        return "; ".join(clauses)

    def _cause(self, destination: Destination) -> str:
        signs, to = self._signs_of(destination), destination.to
        if not destination.link_up:
            return f"the link to {to} is down"
        if isinstance(destination, UdpDestination) and destination.firewalled:
            return f"this host's own firewall drops the packets to {to}"
        if not destination.takes_packets:
            return f"the next hop to {to} does not answer ARP"
        return signs.icmp.format(to)

    def _advice(self, destinations: list[Destination]) -> str:
        sockets = _over_udp(destinations)
        places = ", ".join(
            f"{each.to} on {each.interface}" if each.interface else str(each.to) for each in sockets
        )
        key = " and this key" if self._uplink.form.keyed else ", and no key"
        signer = self._uplink.keys.latest.signer
        refused = "a sender without --sign-key"
        if signer:
            refused = f"signing key {fingerprint(signer)} unless it has its .pub file"
        return (
            f"packets leave for {places or self._settings.link}, and nothing at all comes back: "
            f"do the receivers have --feedback{key}? If so, check {self._checks(sockets)}; "
            f"a receiver with --trust does not answer {refused}"
        )

    def _checks(self, sockets: list[UdpDestination]) -> str:
        if link := self._settings.link:
            return "that both radios can send" if link.kiss else "the baud and the wires both ways"
        checks = "the firewalls at both ends"
        if any(each.to.is_multicast for each in sockets):
            checks = f"--interface, --ttl and {checks}"
        if self._settings.from_ is None:
            checks += " (--from fixes the port for reports)"
        return checks

    def _signs_of(self, destination: Destination) -> _Signs:
        if destination not in self._signs:
            self._signs[destination] = _Signs(PortProbe())
        return self._signs[destination]


def _over_udp(destinations: Sequence[Destination]) -> list[UdpDestination]:
    """Returns those that have a network on the way, with firewalls and ICMP."""
    return [each for each in destinations if isinstance(each, UdpDestination)]
