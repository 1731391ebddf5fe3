"""A window's packets mean nothing without a notice, so those that come before one wait here."""

from collections import deque
from typing import NamedTuple

import numpy as np

from fecd.codes.generation import INTACT
from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.events import Event, Obstacle
from fecd.engine.receive.ignored import IgnoredTransfers
from fecd.kernels.arrays import Bytes
from fecd.kernels.batch import Batch
from fecd.kernels.gather import gather
from fecd.wire.header import Kind
from fecd.wire.short import NUMBERS, SOURCE, ShortPackets, nearest
from fecd.wire.window_control import WindowNotice

_SECONDS = 2.0
"""A packet waits this many seconds, which is longer than a sender goes without a notice."""
_MOST_BYTES = 4 << 20
"""At most this many bytes wait, which is what a sender sends in 0.25 s at its default rate."""
_BOOKKEEPING = 1024
"""Python and numpy spend this many bytes on each copy, beside its packets."""


class Early(NamedTuple):
    """This is a copy of some packets of one transfer."""

    transfer: int
    came_at: float
    data: Bytes
    packets: ShortPackets

    @property
    def footprint(self) -> int:
        return len(self.data) + self.packets.nbytes + _BOOKKEEPING


class EarlyPackets:
    """This one queue serves all transfers. Packets that no notice claims count as refused."""

    def __init__(
        self, counters: ReceiveCounters, ignored: IgnoredTransfers, events: deque[Event]
    ) -> None:
        self._counters = counters
        self._ignored = ignored
        self._events = events
        self._waiting: deque[Early] = deque()
        self._size = 0

    def add(self, transfer: int, data: Bytes, packets: ShortPackets, now: float) -> None:
        rows = gather(Batch(data, packets["start"], packets["width"]), np.arange(len(packets)))
        packets = packets.copy()
        packets["start"] = rows.starts
        self._waiting.append(Early(transfer, now, rows.data, packets))
        self._size += self._waiting[-1].footprint
        self.expire(now)

    def expire(self, now: float) -> None:
        waiting = self._waiting
        while waiting and (self._size > _MOST_BYTES or now - waiting[0].came_at > _SECONDS):
            early = waiting.popleft()
            self._size -= early.footprint
            self._counters.packets_refused += len(early.packets)
            if early.transfer not in self._ignored and INTACT in early.packets["state"]:
                self._events.append(Obstacle.NO_NOTICE)

    def has_start(self, transfer: int) -> bool:
        """Says whether the stream's first packet is here, or a repair packet for it alone."""
        mine = (each.packets for each in self._waiting if each.transfer == transfer)
        return any(0 in packets["number"][packets["state"] == INTACT] for packets in mine)

    def take(self, transfer: int, notice: WindowNotice, now: float) -> list[Early]:
        """Hands over a transfer's packets, except for datagrams that are past their budget."""
        since = now - (notice.latency if notice.kind == Kind.DATAGRAMS else _SECONDS)
        taken = [each for each in self._waiting if each.transfer == transfer]
        if taken:
            self._waiting = deque(each for each in self._waiting if each.transfer != transfer)
            self._size -= sum(each.footprint for each in taken)
        self._counters.packets_refused += sum(len(e.packets) for e in taken if e.came_at < since)
        return [each for each in taken if each.came_at >= since]


def first_source(early: list[Early], notice: WindowNotice) -> int:
    """Returns the number of the first source packet that was heard, or else of the next one."""
    first = notice.sources
    for _, _, _, packets in early:
        intact = packets[(packets["type"] == SOURCE) & (packets["state"] == INTACT)]
        first = int(nearest(intact["number"], notice.sources, NUMBERS).min(initial=first))
    return max(first, 0)
