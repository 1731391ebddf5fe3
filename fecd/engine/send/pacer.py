"""Keeps a sender's packets to a rate on the wire."""

import math

from fecd.kernels.batch import Batch

_QUANTUM = 0.001
"""Packets leave up to this many seconds early, so a fast sender sleeps between whole batches."""
_MAX_BATCH = 4 << 20
"""A batch has at most this many bytes, which bounds the wait of the socket and of signals."""
_MANY = 64
"""For fewer packets than this, a call to numpy takes longer than adding up in Python."""


class Pacer:
    """This is a token bucket, which saves up at most `catch_up` seconds of the rate.

    From `paid_until` on, ask for an `allowance`, and `pay` for the batch that was made of it.
    """

    def __init__(self, overhead: int, catch_up: float) -> None:
        self._overhead = overhead
        self._catch_up = catch_up
        self.paid_until = self._start = -math.inf

    def allowance(self, now: float, rate: float) -> int:
        """Returns how many bytes may go on the wire now."""
        earliest = now - self._catch_up
        self._start = now if math.isinf(self.paid_until) else max(self.paid_until, earliest)
        if rate == math.inf:
            return _MAX_BATCH
        return min(int((now + _QUANTUM - self._start) * rate / 8), _MAX_BATCH)

    def pay(self, batch: Batch, rate: float) -> int:
        """Charges for a batch, and returns its bytes on the wire."""
        sizes = batch.sizes
        size = sum(sizes.tolist()) if len(sizes) < _MANY else int(sizes.sum())
        size += len(sizes) * self._overhead
        self.paid_until = self._start + 8 * size / rate
        return size
