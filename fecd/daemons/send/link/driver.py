"""A driver takes a sending engine's packets to the destinations, on time."""

from collections.abc import Callable
from typing import Protocol

from fecd.daemons.send.link.missed_packets import MissedPackets
from fecd.engine.send.sender import Transmitter


class Driver(Protocol):
    """A driver serves one engine at a time, and outlasts the engines that it serves."""

    engine: Transmitter | None

    @property
    def holds_data(self) -> bool:
        """Says whether packets of data that the engine has given still wait for the link."""

    async def drive(
        self,
        engine: Transmitter,
        after_slice: Callable[[], None] | None = None,
        missed: MissedPackets | None = None,
    ) -> None:
        """Sends until the engine has finished. Call `run` or `run_soon` after giving it input.

        `after_slice` is called after each spell of sending. `missed` is told what does not leave.
        """

    def run(self) -> None:
        """Sends what is due, at once if it can."""

    def run_soon(self) -> None: ...

    def when_sent(self, then: Callable[[], None]) -> None:
        """Calls `then` once all that the engine has given so far has left.

        The call may be left out while the link is down or behind, so ask again from time to time.
        """

    def limit_rate(self, rate: float) -> None:
        """Holds the present engine and every later one to this rate, whatever it was made for."""

    def limit_age(self, seconds: float) -> None:
        """Discards packets that a link which is down would make older than this."""
