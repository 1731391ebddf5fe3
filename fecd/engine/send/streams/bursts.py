"""A short burst of a byte stream goes in small packets, as a small file does."""

import math

from fecd.engine.send.coding import Coding, Pacing
from fecd.engine.send.small_packets import shrink_packets
from fecd.wire.header import MIN_PACKET


class BurstFitter:
    """This fits packets to the bytes that have come since the input last paused.

    Nothing waits to see how long a burst will be, so a long one begins with a few small packets.
    """

    def __init__(self, coding: Coding, pacing: Pacing, framing: int, flush: float) -> None:
        """A packet adds `framing` bytes to its piece. A pause of `flush` seconds ends a burst."""
        self._coding, self._pacing, self._framing, self._flush = coding, pacing, framing, flush
        self._bytes = 0
        self._ends_at = -math.inf
        self._packet_size = MIN_PACKET

    def piece_size(self, size: int, now: float, *, backlog: bool) -> int:
        """Returns the size to cut `size` more bytes to. Behind a `backlog`, a burst goes on."""
        if now >= self._ends_at and not backlog:
            self._bytes, self._packet_size = 0, MIN_PACKET
        self._bytes += size
        self._ends_at = now + self._flush
        if self._packet_size < min(size + self._framing, self._coding.packet_size):
            fitted = shrink_packets(self._coding, self._bytes, self._pacing, framing=self._framing)
            self._packet_size = max(self._packet_size, fitted.packet_size)
        return self._packet_size - self._framing
