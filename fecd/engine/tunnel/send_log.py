"""An end notes when its packets left, so that the other end's statuses can steer its rate."""

import math
from collections import deque
from typing import NamedTuple

from fecd.engine.rate.span import Feedback
from fecd.wire.control import PacketCounts
from fecd.wire.window_control import Status

_GRAIN = 0.001
"""Packets that leave within this many seconds share an entry."""
_ENTRIES = 2048
"""At most this many entries await a status, which covers a round trip of 2 s at any rate."""
REPORT_INTERVAL = 0.02
"""Reports are at least this many seconds apart, though each loss brings a status."""


class _Entry(NamedTuple):
    """These are the totals after the source packets that left at one time."""

    at: float
    sources: int
    wire_bytes: int
    data_bytes: int


class SendLog:
    """This remembers when one end's packets left, and how many bits they took.

    A status counts source packets only, so each stands for its share of all that was sent.
    """

    def __init__(self) -> None:
        self._entries: deque[_Entry] = deque()
        self._reported = self._dropped = _Entry(-math.inf, 0, 0, 0)
        self._reported_at = -math.inf
        self._wire_bytes = self._data_bytes = self._sources = 0

    def add(self, size: int, sources: int, now: float) -> None:
        """Notes a batch of `size` bytes on the wire, after which `sources` have been sent."""
        self._wire_bytes += size
        if sources == self._sources:
            return
        self._sources = sources
        self._data_bytes += size
        entries = self._entries
        if entries and now < entries[-1].at + _GRAIN:
            now = entries.pop().at
        elif len(entries) == _ENTRIES:
            self._dropped = entries.popleft()
        entries.append(_Entry(now, sources, self._wire_bytes, self._data_bytes))

    def report(self, status: Status, echoed: float, now: float) -> tuple[Feedback, float] | None:
        """Returns what a status says of the path, and the bits that a source packet took alone.

        The status left after the last packet that it counts had come, and before the next came.
        Within those bounds its round trip is taken to be `echoed`, which the latest echo took.
        """
        entries, heard = self._entries, status.heard_up_to
        while entries and entries[0].sources < heard:
            self._dropped = entries.popleft()
        known = max(self._dropped.sources, self._reported.sources)
        if not entries or heard <= known or now < self._reported_at + REPORT_INTERVAL:
            return None
        entry, before = entries[0], self._reported
        next_at = entries[1].at if len(entries) > 1 else now
        asked_at = min(max(now - echoed, entry.at), next_at if heard == entry.sources else entry.at)
        self._reported, self._reported_at = entry, now
        bits = 8 / (entry.sources - before.sources)
        counts = PacketCounts(status.expected, status.intact, status.gaps)
        feedback = Feedback(asked_at, now, counts, bits * (entry.wire_bytes - before.wire_bytes))
        return feedback, bits * (entry.data_bytes - before.data_bytes)
