"""A stream's input while it waits for its turn, cut into the pieces that records will carry.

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


@dataclass(slots=True)
class Arrival:
    """What is left of one call's input."""

    time: float
    data: Bytes
    pieces: Pieces


class StreamInput:
    """A queue of arrivals, with a limit on the bytes of the packets that they will make."""

    def __init__(self, piece_size: int, framing: int, capacity: int) -> None:
        """`framing` is what a packet adds to its piece."""
        self._piece_size, self._framing, self._capacity = piece_size, framing, capacity
        self.arrivals: deque[Arrival] = deque()
        self._size = 0

    @property
    def full(self) -> bool:
        return self._size >= self._capacity

    def add_bytes(self, data: bytes) -> None:
        """Takes all of it, whatever the limit, and keeps it for as long as it takes."""
        if data:
            pieces = np.zeros(-(-len(data) // self._piece_size), _PIECE)
            pieces["start"] = np.arange(0, len(data), self._piece_size)
            pieces["size"] = np.minimum(len(data) - pieces["start"], self._piece_size)
            self._add(Arrival(math.inf, np.frombuffer(bytearray(data), np.uint8), pieces))

    def add_datagrams(self, batch: Batch, now: float) -> int:
        """Copies as many as there is room for, and says how many that leaves."""
        room = self._capacity - self._size
        data, pieces, taken = _cut(*batch, self._piece_size, self._framing, room)
        if taken:
            self._add(Arrival(now, data, pieces))
        return len(batch.starts) - taken

    def add_end(self) -> None:
        self._add(Arrival(math.inf, np.empty(0, np.uint8), np.array([(0, 0, END)], _PIECE)))

    def _add(self, arrival: Arrival) -> None:
        self.arrivals.append(arrival)
        self._size += len(arrival.data) + self._framing * len(arrival.pieces)

    def remove(self, count: int, size: int) -> None:
        """The first arrival's first pieces have gone, which had this many bytes."""
        first = self.arrivals[0]
        self._size -= size + self._framing * count
        if count < len(first.pieces):
            first.pieces = first.pieces[count:]
        else:
            self.arrivals.popleft()

    def drop_stale(self, before: float) -> int:
        """Drop the datagrams that came before this time, but for one that has begun to leave."""
        dropped, arrivals = 0, self.arrivals
        if not arrivals or arrivals[0].time >= before:
            return 0
        if begun := self._rest_of_begun():
            time, data, pieces = arrivals[0].time, arrivals[0].data, arrivals[0].pieces
            arrivals[0].pieces = pieces[begun:]
        while arrivals and arrivals[0].time < before:
            dropped += self._drop(len(arrivals[0].pieces))
        if begun:
            arrivals.appendleft(Arrival(time, data, pieces[:begun]))
        return dropped

    def drop_begun(self) -> int:
        """Drop the rest of a datagram that has begun to leave. Says whether there was one."""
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
    """A copy of the first datagrams, until there is no room; their pieces; and their number."""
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
        # Equal pieces keep the repair packets, as long as the longest, short.
        parts = max(1, -(-size // longest))
        step = -(-size // parts)
        for part in range(parts):
            piece = pieces[count + part]
            piece.start, piece.size = end + part * step, min(step, size - part * step)
            piece.flags = FIRST * (part == 0) | LAST * (part == parts - 1)
        end, count = end + size, count + parts
    return copy, pieces, taken
