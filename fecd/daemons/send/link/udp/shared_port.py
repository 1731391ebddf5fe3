"""When `--from` gives all destinations one port, each report is sorted to its destination."""

from collections.abc import Callable, Sequence

from fecd.daemons.console import Console
from fecd.daemons.send.link.udp.destination import UdpDestination
from fecd.net.address import Address


class SharedPort:
    """This finds out which of the destinations that share a port a report belongs to.

    The kernel gives a report to any of the port's sockets, so its origin must decide.

    If that leaves doubt, the report counts only where `--receivers` makes the answer needless.
    """

    def __init__(
        self, destinations: list[UdpDestination], console: Console, *, counted: bool
    ) -> None:
        self._destinations = destinations
        self._console = console
        self._counted = counted

    def route(self, arrived_at: UdpDestination) -> None:
        """Reads a destination's socket, and hands each report to the one that it answers for."""
        for origin, reports in arrived_at.socket.by_origin(arrived_at.socket.receive()):
            owner = owner_of(origin, self._destinations)
            if owner is not None or self._counted:
                (owner or arrived_at).hand_in(reports)
            else:
                text = f"ignoring reports from {origin.plain_host}, since --from hides which --to "
                self._console.warn("origin", text + "they answer for; give --receivers")


def owner_of(origin: Address, destinations: Sequence[UdpDestination]) -> UdpDestination | None:
    """Returns the one destination that best matches a report's origin, or None if that is in doubt.

    Receivers before release 0.3 answer from another port, and perhaps from another address.
    """
    origin = origin._replace(host=origin.plain_host)
    tests: list[Callable[[Address], bool]] = [
        lambda to: (to.plain_host, to.port) == origin[:2],
        lambda to: to.plain_host == origin.host,
        lambda to: bool(to.host) and (":" in to.plain_host) == (":" in origin.host),
    ]
    for test in tests:
        if matches := [each for each in destinations if test(each.to)]:
            return matches[0] if len(matches) == 1 else None
    return None
