"""A daemon's packets are sized to fit its routes."""

from collections.abc import Mapping

from fecd.engine.send.defaults import DEFAULT_PACKET
from fecd.errors import UsageError
from fecd.net.address import Address
from fecd.net.sockets import Route
from fecd.wire.header import MAX_PACKET, MIN_PACKET


def packet_size_for(
    wanted: int | None, routes: Mapping[Address, Route], least: int = MIN_PACKET
) -> int:
    """Returns the wanted size, which must fit every path, or else the default, shrunk to fit."""
    limits = ((route.largest_packet, str(to)) for to, route in routes.items())
    largest, narrowest = min(limits, default=(MAX_PACKET, ""))
    size = wanted or max(min(DEFAULT_PACKET, largest), least)
    if size > largest:
        raise UsageError(
            f"packets of {size} bytes do not fit the path to {narrowest}; "
            f"use --packet-size {largest} or less"
        )
    return size
