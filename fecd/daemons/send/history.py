"""Copies of the packets last sent, to send again if the link turns out to have been down.

The kernel takes packets until it learns that a carrier is lost, and then discards its queue too.
"""

import math
from collections import deque

from fecd.kernels.batch import Batch

_SECONDS = 1.0
"""More than it takes to notice, and less than a byte stream's receiver waits for a hole."""
_MOST_BYTES = 16 << 20
"""Holds that second at the default rate."""
_TOO_FAST, _REST = 0.25, 10.0
"""Seconds. A sender that fills it sooner would be slowed by the copying, so that rests a while."""


class History:
    """The batches of the last second of sending, as far as they fit."""

    def __init__(self) -> None:
        self._kept: deque[tuple[float, Batch]] = deque()
        self._size = 0
        self._rest_until = -math.inf

    def add(self, batch: Batch, now: float) -> None:
        """The packets must lie in the buffer in their order."""
        if self.is_resting(now):
            return
        kept, first = self._kept, batch.starts[0]
        copy = batch.data[first : batch.starts[-1] + batch.sizes[-1]].copy()
        kept.append((now, Batch(copy, batch.starts - first, batch.sizes.copy())))
        self._size += len(copy)
        if self._size > _MOST_BYTES and now - kept[0][0] < _TOO_FAST:
            self.clear()
            self._rest_until = now + _REST
        while kept and (self._size > _MOST_BYTES or now - kept[0][0] > _SECONDS):
            self._size -= len(kept.popleft()[1].data)

    def is_resting(self, now: float) -> bool:
        """Whether the latest batches went uncopied."""
        return now < self._rest_until

    def batches(self) -> list[Batch]:
        return [batch for _, batch in self._kept]

    def clear(self) -> None:
        self._kept.clear()
        self._size = 0
