"""A stream's input waits here, cut into the pieces that its records will carry.

Nothing here has a number yet, so what is dropped leaves no hole for a receiver to wait for.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch
from fecd.kernels.jit import kernel
from fecd.kernels.memory import copy_bytes
from fecd.wire.record import END, FIRST, LAST

_PIECE = np.dtype([(name, np.int64) for name in ("start", "size", "flags")])
Pieces: TypeAlias = NDArray[np.void]

_QUEUE_SECONDS = 0.1
"""A queue of input holds this many seconds' worth at the sending rate."""
_SMALLEST_QUEUE = 256 << 10
"""A queue takes at least this many bytes, however low the rate is."""
LARGEST_QUEUE = 8 << 20
"""A queue takes at most this many bytes, which bounds it when the rate has no limit."""


def queue_capacity(rate: float) -> float:
    """Returns the bytes of input that may wait for a sender of this many bits a second."""
    return min(max(rate / 8 * _QUEUE_SECONDS, _SMALLEST_QUEUE), LARGEST_QUEUE)


@dataclass(slots=True)
class Arrival:
    """An arrival holds the pieces of one call's input that have not been sent yet."""

    time: float
    data: Bytes
    pieces: Pieces


class StreamInput:
    """This queue of arrivals limits the bytes of the packets that they will make."""

    def __init__(self, piece_size: int, framing: int, capacity: int) -> None:
        """`framing` is the number of bytes that a packet adds to its piece."""
        self._piece_size = piece_size
        self._framing = framing
        self.capacity = capacity
        self.arrivals: deque[Arrival] = deque()
        self._size = 0

    @property
    def full(self) -> bool:
        return self._size >= self.capacity

    def add_bytes(self, data: bytes, piece_size: int) -> None:
        """Takes all of the data, whatever the limit, and keeps it until it is sent."""
        if data:
            pieces = np.zeros(-(-len(data) // piece_size), _PIECE)
            pieces["start"] = np.arange(0, len(data), piece_size)
            pieces["size"] = np.minimum(len(data) - pieces["start"], piece_size)
            self._add(Arrival(math.inf, np.frombuffer(bytearray(data), np.uint8), pieces))

    def add_datagrams(self, batch: Batch, now: float) -> int:
        """Copies as many datagrams as there is room for, and returns how many are left out."""
        room = self.capacity - self._size
        data, pieces, taken = _cut(
            batch.data, batch.starts, batch.sizes, self._piece_size, self._framing, room
        )
        if taken:
            self._add(Arrival(now, data, pieces))
        return len(batch.starts) - taken

    def add_end(self) -> None:
        self._add(Arrival(math.inf, np.empty(0, np.uint8), np.array([(0, 0, END)], _PIECE)))

    def _add(self, arrival: Arrival) -> None:
        self.arrivals.append(arrival)
        self._size += len(arrival.data) + self._framing * len(arrival.pieces)

    def remove(self, count: int, size: int) -> None:
        """Removes the first `count` pieces of the first arrival, which have `size` bytes in all."""
        first = self.arrivals[0]
        self._size -= size + self._framing * count
        if count < len(first.pieces):
            first.pieces = first.pieces[count:]
        else:
            self.arrivals.popleft()

    def drop_stale(self, before: float) -> int:
        """Drops the datagrams that came before this time, and returns how many they were.

        A datagram that has begun to leave is kept.
        """
        arrivals = self.arrivals
        if not arrivals or arrivals[0].time >= before:
            return 0
        if begun := self._rest_of_begun():
            time, data, pieces = arrivals[0].time, arrivals[0].data, arrivals[0].pieces
            arrivals[0].pieces = pieces[begun:]
        dropped = 0
        while arrivals and arrivals[0].time < before:
            dropped += self._drop(len(arrivals[0].pieces))
        if begun:
            arrivals.appendleft(Arrival(time, data, pieces[:begun]))
        return dropped

    def drop_begun(self) -> int:
        """Drops the rest of a datagram that has begun to leave. Returns 1, or 0 if none has."""
        begun = self._rest_of_begun() if self.arrivals else 0
        return self._drop(begun) if begun else 0

    def _rest_of_begun(self) -> int:
        flags = self.arrivals[0].pieces["flags"]
        return 0 if flags[0] & (FIRST | END) else int(np.argmax(flags & LAST)) + 1

    def _drop(self, count: int) -> int:
        pieces = self.arrivals[0].pieces[:count]
        self.remove(count, int(pieces["size"].sum()))
        return int(np.count_nonzero(pieces["flags"] & LAST))


@kernel
def _cut(
    data: Bytes, starts: Indexes, sizes: Indexes, longest: int, framing: int, room: int
) -> tuple[Bytes, Any, int]:
    """Copies datagrams until there is no room. Returns the copy, its pieces and how many fit."""
    taken = total = count = 0
    while taken < len(sizes) and total + framing * count < room:
        total += sizes[taken]
        count += max(1, -(-sizes[taken] // longest))
        taken += 1
    copy, pieces = np.empty(total, np.uint8), np.empty(count, _PIECE)
    end = count = 0
    for datagram in range(taken):
        size = sizes[datagram]
        copy_bytes(copy, end, data, starts[datagram], size)
        # A repair packet is as long as the longest piece, so equal pieces keep it short.
        parts = max(1, -(-size // longest))
        step = -(-size // parts)
        for part in range(parts):
            piece = pieces[count + part]
            piece.start, piece.size = end + part * step, min(step, size - part * step)
            piece.flags = FIRST * (part == 0) | LAST * (part == parts - 1)
        end, count = end + size, count + parts
    return copy, pieces, taken
