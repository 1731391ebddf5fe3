"""This module has the settings of `fecd tunnel`."""

import math
from typing import Annotated

from pydantic import (
    Field,
)

from fecd.daemons.keys import Keys
from fecd.daemons.settings.common import DaemonSettings
from fecd.daemons.settings.values import (
    Files,
    Latency,
    Local,
    Rate,
    Remote,
    Size,
)
from fecd.errors import UsageError
from fecd.net.address import Address
from fecd.net.sockets import comes_back, is_broadcast
from fecd.storage.keys import read_keyring
from fecd.wire.header import MAX_PACKET
from fecd.wire.window_control import DEFAULT_LATENCY, MIN_TUNNEL_PACKET


class TunnelSettings(DaemonSettings):
    """These are the settings of `fecd tunnel`, at either end."""

    accept: Local | None = None
    to: Remote | None = None
    listen: Local | None = None
    forward: Remote | None = None
    latency: Latency = DEFAULT_LATENCY
    rate: Rate = math.inf
    packet_size: Annotated[Size, Field(ge=MIN_TUNNEL_PACKET, le=MAX_PACKET)] | None = None
    key_file: Files = Field([])

    @property
    def addresses(self) -> tuple[Address, Address]:
        """Returns where this end listens, and where it sends."""
        at, to = (self.accept, self.to) if self.accept else (self.listen, self.forward)
        assert at is not None and to is not None
        return at, to

    def read_keys(self) -> Keys:
        keys = Keys(read_keyring(self.key_file))
        return keys.with_one_shared("the clients' end of a tunnel") if self.accept else keys

    def check_together(self) -> None:
        given = [name for name in ("accept", "to", "listen", "forward") if getattr(self, name)]
        if given not in (["accept", "to"], ["listen", "forward"]):
            raise UsageError(
                "give --accept and --to at the clients' end, "
                "or --listen and --forward at the server's"
            )
        at, to = self.addresses
        if at.is_multicast:
            raise UsageError(
                f"--{given[0]} {at} is a multicast group, and a tunnel joins two hosts"
            )
        self.check_destination(to)

    def check_destination(self, to: Address) -> None:
        """Refuses an address that is wrong whether it was given or a name has come to mean it."""
        flag = "--to" if self.accept else "--forward"
        if to.is_multicast or is_broadcast(to):
            kind = "multicast group" if to.is_multicast else "broadcast address"
            raise UsageError(f"{flag} {to} is a {kind}, and a tunnel joins two hosts")
        if comes_back(to, self.addresses[0]):
            raise UsageError(f"{flag} {to} would send the tunnel its own packets")
        if to.is_unspecified:
            raise UsageError(f"{flag} {to} names no host; for this one write 127.0.0.1:{to.port}")
