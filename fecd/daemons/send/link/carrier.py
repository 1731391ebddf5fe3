"""A carrier is what takes a sender's packets: UDP, or a line of bytes."""

from collections.abc import Sequence
from typing import Any, Protocol

from fecd.daemons.send.link.destination import Destination
from fecd.daemons.send.link.driver import Driver
from fecd.engine.send.coding import Pacing


class Carrier(Protocol):
    """An uplink calls `bind`, `open`, `start` and `finish` in this order."""

    @property
    def driver(self) -> Driver: ...

    @property
    def destinations(self) -> Sequence[Destination]:
        """Returns a sequence that is complete after `open`."""

    def kernels(self) -> list[str]: ...

    def packet_size(self) -> int:
        """Returns the size that was asked for, or else one that suits. `bind` may change it."""

    def pacing(self, rate: float | None) -> Pacing:
        """Returns the pacing for a `--rate`, where None stands for the default."""

    def bind(self) -> None:
        """After raising `NetworkNotReady` this may be called again."""

    async def open(self, packet_size: int) -> None: ...

    def describe(self, rate: float) -> tuple[str, dict[str, Any]]:
        """Says for `ready` where packets go and how fast, in words and as JSON fields."""

    def start(self) -> None:
        """Follows the link from now on."""

    async def finish(self) -> None:
        """Waits for what belongs to no engine to leave too."""

    def missed(self) -> dict[str, int]:
        """Returns how many packets each destination has missed, by its name."""

    @property
    def missed_data(self) -> bool:
        """Says whether a destination has missed data that the engine counts as sent."""

    def is_firewalled(self, needed: float) -> bool:
        """Says whether this host's firewall let fewer packets than this out to a destination."""
