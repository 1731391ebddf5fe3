"""Keeps a sender's packets to a rate on the wire."""

import math

from fecd.engine.send.coding import Pacing
from fecd.kernels.batch import Batch

_QUANTUM = 0.001
"""Packets leave up to this many seconds early, so a fast sender sleeps between whole batches."""
_MANY = 64
"""For fewer packets than this, a call to numpy takes longer than adding up in Python."""


class Pacer:
    """This is a token bucket, which saves up at most `catch_up` seconds of the rate.

    From `paid_until` on, ask for an `allowance`, and `pay` for the batch that was made of it.
    """

    def __init__(self, pacing: Pacing, catch_up: float) -> None:
        self._pacing = pacing
        self._catch_up = catch_up
        self.paid_until = self._start = -math.inf

    def allowance(self, now: float, rate: float) -> int:
        """Returns how many bytes may go on the wire now."""
        earliest = now - self._catch_up
        self._start = now if math.isinf(self.paid_until) else max(self.paid_until, earliest)
        if rate == math.inf:
            return self._pacing.largest_batch
        return min(int((now + _QUANTUM - self._start) * rate / 8), self._pacing.largest_batch)

    def pay(self, batch: Batch, rate: float) -> int:
        """Charges for a batch, and returns its bytes on the wire."""
        sizes = batch.sizes
        if cost := self._pacing.cost:
            size = sum(map(cost, sizes.tolist()))
        else:
            size = sum(sizes.tolist()) if len(sizes) < _MANY else int(sizes.sum())
            size += len(sizes) * self._pacing.overhead
        self.paid_until = self._start + 8 * size / rate
        return size
