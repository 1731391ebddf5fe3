"""Input waits here for a sliding window, cut into the pieces that fit its packets."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fecd.codes.ring import Reserve
from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch
from fecd.kernels.jit import kernel
from fecd.kernels.memory import copy_bytes
from fecd.wire.window_record import FIRST, FLOW_SHIFT, LAST, Pieces

_PER_ENTRY = 800
"""Python and numpy spend this many bytes on each entry of the queue, beside its data."""
_PER_PIECE = 24
"""Each piece takes this many further bytes, for its start, its size and its prefix."""


class _Entry(NamedTuple):
    came_at: float
    pieces: Pieces
    footprint: int


class PieceQueue:
    """This queue holds copies of the input, and gives them out in their order."""

    def __init__(self, piece_size: int, reserve: Reserve) -> None:
        self._piece_size = piece_size
        self._reserve = reserve
        self._entries: deque[_Entry] = deque()
        self.size = 0
        """The entries take this many bytes of memory."""

    def __bool__(self) -> bool:
        return bool(self._entries)

    @property
    def waiting_since(self) -> float:
        return self._entries[0].came_at if self._entries else math.inf

    @property
    def next_pieces(self) -> int:
        """Returns the most pieces that the next `take` could give."""
        return len(self._entries[0].pieces.prefixes)

    def add_bytes(self, data: bytes, offset: int, now: float) -> bool:
        starts = np.arange(0, len(data), self._piece_size)
        sizes = np.minimum(len(data) - starts, self._piece_size)
        batch = Batch(np.frombuffer(bytearray(data), np.uint8), starts, sizes)
        return self._add(Pieces(batch, starts + offset), now)

    def add_datagrams(self, batch: Batch, flows: Indexes, now: float) -> bool:
        """Queues a copy of the datagrams, and says whether there was memory for them."""
        data, starts, sizes, prefixes = _cut(
            batch.data, batch.starts, batch.sizes, flows, self._piece_size
        )
        return self._add(Pieces(Batch(data, starts, sizes), prefixes), now)

    def _add(self, pieces: Pieces, now: float) -> bool:
        footprint = len(pieces.batch.data) + _PER_ENTRY + _PER_PIECE * len(pieces.prefixes)
        if granted := len(pieces.prefixes) > 0 and self._reserve(footprint):
            self._entries.append(_Entry(now, pieces, footprint))
            self.size += footprint
        return granted

    def take(self, most: int, allowance: int, overhead: int) -> Pieces:
        """Returns pieces worth `allowance` bytes with their `overhead`, and one more."""
        entry = self._entries[0]
        pieces = entry.pieces
        count = min(most, self.next_pieces)
        if count > 1 and count * (self._piece_size + overhead) > allowance:
            totals = (pieces.batch.sizes[: count - 1] + overhead).cumsum()
            count = 1 + int(totals.searchsorted(allowance, "right"))
        if count == len(pieces.prefixes):
            return self._pop()
        self._entries[0] = entry._replace(pieces=pieces.part(count))
        return pieces.part(0, count)

    def drop_datagrams(self, before: float, *, begun_too: bool) -> int:
        """Drops what came before this time. Returns how many datagrams had not begun to leave."""
        entries = self._entries
        dropped = 0
        begun = None
        while entries and entries[0].came_at < before:
            firsts = np.flatnonzero((pieces := entries[0].pieces).prefixes & FIRST)
            dropped += len(firsts)
            if pieces.prefixes[0] & FIRST or begun_too:
                self._pop()
            else:
                rest = pieces.part(0, firsts[0]) if len(firsts) else pieces
                begun = entries.popleft()._replace(pieces=rest)
        if begun is not None:
            entries.appendleft(begun)
        return dropped

    def _pop(self) -> Pieces:
        _, pieces, footprint = self._entries.popleft()
        self._reserve(-footprint)
        self.size -= footprint
        return pieces


@kernel
def _cut(
    data: Bytes, starts: Indexes, sizes: Indexes, flows: Indexes, longest: int
) -> tuple[Bytes, Indexes, Indexes, Indexes]:
    """Cuts each datagram into equal pieces, since a repair packet is as long as the longest."""
    count = total = 0
    for size in sizes:
        count += max(-(-size // longest), 1)
        total += size
    out = np.empty(total, np.uint8)
    out_starts, out_sizes = np.empty(count, np.int64), np.empty(count, np.int64)
    prefixes = np.empty(count, np.int64)
    piece = at = 0
    for datagram, size in enumerate(sizes):
        copy_bytes(out, at, data, starts[datagram], size)
        parts, end = max(-(-size // longest), 1), at + size
        for part in range(parts):
            mark = FIRST * (part == 0) | LAST * (part == parts - 1)
            out_starts[piece], out_sizes[piece] = at, min(-(-size // parts), end - at)
            prefixes[piece] = mark | flows[datagram] << FLOW_SHIFT
            at += out_sizes[piece]
            piece += 1
    return out, out_starts, out_sizes, prefixes
