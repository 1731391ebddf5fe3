"""This module reads a proxy's state for its status."""

from collections.abc import Callable, Sequence

from fecd.channel.path import ProxyCounters
from fecd.daemons.observer import Activity
from fecd.status.history import Estimates, LinkTotals
from fecd.status.report import TransferProgress


class ProxySubject:
    """This describes a proxy for its status, by what it has really done to the packets."""

    def __init__(self, counters: ProxyCounters, describe: Callable[[], str]) -> None:
        self._counters, self._describe = counters, describe

    def totals(self) -> LinkTotals:
        counters = self._counters
        lost = counters.packets_lost + counters.packets_overflowed
        return LinkTotals(
            packets=counters.packets_forwarded - counters.packets_duplicated + lost,
            packets_lost=lost,
            bits=counters.bits_exposed,
            bits_flipped=counters.bits_flipped,
            wire_bytes=counters.bits_exposed / 8,
        )

    def estimates(self) -> Estimates:
        return Estimates()

    def transfers(self) -> Sequence[TransferProgress]:
        return ()

    def activity(self, transfers: Sequence[TransferProgress], flowing: bool) -> Activity:
        return Activity(self._describe(), flowing)
