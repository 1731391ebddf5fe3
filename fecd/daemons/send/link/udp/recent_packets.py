"""A sender copies its latest packets, to send them again if the link turns out to have been down.

The kernel takes packets until it learns that a carrier is lost, and then discards its queue too.
"""

import math
from collections import deque

from fecd.kernels.batch import Batch

_SECONDS = 1.0
"""Packets are kept for this many seconds.

That is longer than an outage takes to be noticed, and shorter than the receiver of a byte stream
waits for a hole to be filled.
"""
_MOST_BYTES = 16 << 20
"""At most this many bytes are kept, which is enough for those seconds at the default rate."""
_TOO_FAST = 0.25
"""A sender that sends those bytes within this many seconds would be slowed by the copying."""
_SUSPENSION = 10.0
"""The packets of such a sender go uncopied for this many seconds."""


class RecentPackets:
    """This holds the batches of the last second of sending, as far as they fit."""

    def __init__(self) -> None:
        self._kept: deque[tuple[float, Batch]] = deque()
        self._size = 0
        self._suspended_until = -math.inf

    def add(self, batch: Batch, now: float) -> None:
        """Copies a batch, whose packets must lie in its buffer in their order."""
        if self.is_suspended(now):
            return
        kept = self._kept
        first = batch.starts[0]
        copy = batch.data[first : batch.starts[-1] + batch.sizes[-1]].copy()
        kept.append((now, Batch(copy, batch.starts - first, batch.sizes.copy())))
        self._size += len(copy)
        if self._size > _MOST_BYTES and now - kept[0][0] < _TOO_FAST:
            self.clear()
            self._suspended_until = now + _SUSPENSION
        while kept and (self._size > _MOST_BYTES or now - kept[0][0] > _SECONDS):
            self._size -= len(kept.popleft()[1].data)

    def is_suspended(self, now: float) -> bool:
        """Says whether the latest batches went uncopied."""
        return now < self._suspended_until

    def batches(self) -> list[Batch]:
        return [batch for _, batch in self._kept]

    def clear(self) -> None:
        self._kept.clear()
        self._size = 0
