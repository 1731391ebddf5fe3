"""Each transfer that a receiver turns away is counted once."""

from cachetools import LRUCache

from fecd.engine.receive.counters import ReceiveCounters

_FEW_PACKETS = 4
"""Fewer packets are taken for strays. The smallest real transfer has ten."""
_REMEMBERED = 4096
"""This many transfers are remembered, so that a flood of ids takes little memory."""


class IgnoredTransfers:
    """This counts the packets that are turned away, to tell a real transfer from a few strays."""

    def __init__(self, counters: ReceiveCounters) -> None:
        self._counters = counters
        self._packets: LRUCache[int, int] = LRUCache(_REMEMBERED)
        """This counts the packets of each transfer id."""
        self._undelivered: LRUCache[int, bool] = LRUCache(_REMEMBERED)
        """This has the ids that have been counted, until they are delivered after all."""
        self._delivered = 0

    def __contains__(self, transfer: int) -> bool:
        return transfer in self._packets

    @property
    def remain(self) -> bool:
        """Says whether any transfer that has been counted was not delivered later."""
        return self._counters.transfers_ignored > self._delivered

    def has_counted(self, transfer: int) -> bool:
        return self._packets.get(transfer, 0) >= _FEW_PACKETS

    def note(self, transfer: int, packets: int | None = None, *, counted: bool = True) -> bool:
        """Says whether these packets made the transfer count. With None it is known to be real."""
        before = self._packets.get(transfer, 0)
        after = self._packets[transfer] = before + (_FEW_PACKETS if packets is None else packets)
        counts = counted and before < _FEW_PACKETS <= after
        self._counters.transfers_ignored += counts
        if counts:
            self._undelivered[transfer] = True
        return counts

    def note_delivered(self, transfer: int) -> None:
        """Notes that all of a transfer has been delivered, as once a reload accepts its key."""
        self._delivered += self._undelivered.pop(transfer, False)
