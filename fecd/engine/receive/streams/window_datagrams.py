"""This module joins a sliding window's pieces into datagrams, and counts those that holes cost.

Each piece carries a *tag*, which is its datagram's number modulo `TAGS`. The tags at the two edges
of a hole tell how many datagrams began in it.
"""

import math

import numpy as np

from fecd.codes.ring import MOST_ROWS
from fecd.engine.receive.streams.window_decoder import Numbered
from fecd.kernels.batch import Batch
from fecd.wire.window_record import FIRST, LAST, TAG_SHIFT, TAGS, Pieces

_WHOLE = FIRST | LAST
_MAX_DATAGRAM = 65535
_MOST_PIECES = 512
"""No datagram has this many pieces, even the longest in the smallest packets."""
_PLACES = 2 * MOST_ROWS
"""Positions are remembered for this many packets, which is more than a hole can be behind."""
_NUMBERS = (1 << 31) // TAGS
"""A packet's number is stored modulo this, so that it fits 31 bits together with a tag."""
_BOOKKEEPING = 200
"""Python spends this many bytes on a waiting piece, beside its data."""


class DatagramJoiner:
    """A joiner holds pieces until their datagram is whole. It must be given each piece once."""

    def __init__(self) -> None:
        self._waiting: dict[int, tuple[int, bytes]] = {}
        self.size = 0
        """The waiting pieces take this many bytes of memory."""
        self._begun = np.full(_PLACES, -1, np.int32)
        """This holds `TAGS` times each recent packet's number, plus the datagrams begun before."""

    def note_position(self, sources: int, datagrams: int) -> None:
        """Notes that this many datagrams began in the first `sources` packets."""
        self._begun[sources % _PLACES] = sources % _NUMBERS * TAGS + datagrams % TAGS

    def note(self, numbered: Numbered) -> None:
        """Notes the tags of pieces that have come, even if they must wait for earlier ones."""
        for start, end in numbered.runs():  # Only the edges of holes matter.
            number, prefixes = int(numbered.numbers[start]), numbered.pieces.prefixes
            first, last = int(prefixes[start]), int(prefixes[end - 1])
            self.note_position(number, (first >> TAG_SHIFT) + 1 - (first & FIRST))
            self.note_position(number + end - start, (last >> TAG_SHIFT) + 1)

    def join(self, numbered: Numbered) -> Pieces:
        """Returns the datagrams that these pieces are, or that they complete."""
        numbers, pieces = numbered
        if np.bitwise_and.reduce(pieces.prefixes) & _WHOLE == _WHOLE:
            return pieces
        datagrams, prefixes = [], []
        each = zip(
            numbers.tolist(), pieces.prefixes.tolist(), pieces.batch.datagrams(), strict=True
        )
        for number, prefix, data in each:
            self._waiting[number] = prefix, data
            self.size += len(data) + _BOOKKEEPING
            if span := self._span(number):
                datagram = b"".join([self._take(piece) for piece in span])
                if len(datagram) <= _MAX_DATAGRAM:
                    datagrams.append(datagram)
                    prefixes.append(prefix)
        return Pieces(Batch.of(datagrams), np.array(prefixes, np.int64))

    def _span(self, number: int) -> range | None:
        """Returns the numbers of this piece's datagram, if all its pieces are here with one tag."""
        waiting = self._waiting
        ends = []
        datagram = waiting[number][0] >> TAG_SHIFT
        for mark, step in ((LAST, 1), (FIRST, -1)):
            at = number
            while not waiting[at][0] & mark:
                at += step
                near = abs(at - number) < _MOST_PIECES and at in waiting
                if not near or waiting[at][0] >> TAG_SHIFT != datagram:
                    return None
            ends.append(at)
        return range(ends[1], ends[0] + 1)

    def _take(self, number: int) -> bytes:
        data = self._waiting.pop(number)[1]
        self.size -= len(data) + _BOOKKEEPING
        return data

    def give_up(self, hole: range) -> int:
        """Counts the datagrams that began in the hole, or began before it and are not whole.

        The count is exact for holes under `TAGS` packets, and wherever each datagram is one packet.
        """
        edges = [divmod(int(self._begun[at % _PLACES]), TAGS) for at in (hole.start, hole.stop)]
        (start, before), (stop, after) = edges
        begun = len(hole) - (len(hole) - (after - before)) % TAGS
        known = begun >= 0 and (start, stop) == (hole.start % _NUMBERS, hole.stop % _NUMBERS)
        return (begun if known else len(hole)) + self._drop_below(hole.stop)

    def sweep(self, floor: int) -> int:
        """Drops the datagrams whose sender dropped the rest of them, and returns their count."""
        open_from = floor
        while open_from - 1 in self._waiting and floor - open_from < _MOST_PIECES:
            open_from -= 1
            if self._waiting[open_from][0] & FIRST:
                break
        return self._drop_below(open_from) if self._waiting else 0

    def drop_all(self) -> int:
        """Drops every waiting piece, and returns how many datagrams that costs."""
        return self._drop_below(math.inf)

    def _drop_below(self, end: float) -> int:
        dropped = [number for number in self._waiting if number < end]
        firsts = sum(self._waiting[number][0] & FIRST for number in dropped)
        for number in dropped:
            self._take(number)
        return firsts
