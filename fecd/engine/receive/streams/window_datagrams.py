"""Joins a sliding window's pieces into datagrams, and counts those that its holes cost."""

import math

import numpy as np

from fecd.codes.ring import MOST_ROWS
from fecd.engine.receive.streams.window_decoder import Numbered
from fecd.kernels.batch import Batch
from fecd.wire.window_record import FIRST, LAST, TAG_SHIFT, TAGS, Pieces

_WHOLE = FIRST | LAST
_MAX_DATAGRAM = 65535
_MOST_PIECES = 512
"""More than the longest datagram has in the smallest packets."""
_PLACES, _NUMBERS = 2 * MOST_ROWS, (1 << 31) // TAGS
_BOOKKEEPING = 200


class DatagramJoiner:
    """Each piece is given to it once."""

    def __init__(self) -> None:
        self._waiting: dict[int, tuple[int, bytes]] = {}
        self.size = 0
        """Bytes of memory that the waiting pieces take."""
        self._begun = np.full(_PLACES, -1, np.int32)
        """For recent packets: `TAGS` times the number, plus the datagrams begun before it."""

    def note_position(self, sources: int, datagrams: int) -> None:
        """So many datagrams began in so many packets."""
        self._begun[sources % _PLACES] = sources % _NUMBERS * TAGS + datagrams % TAGS

    def note(self, numbered: Numbered) -> None:
        """These have come, and may yet wait for their turn."""
        for start, end in numbered.runs():  # only the edges of holes matter
            number, prefixes = int(numbered.numbers[start]), numbered.pieces.prefixes
            first, last = int(prefixes[start]), int(prefixes[end - 1])
            self.note_position(number, (first >> TAG_SHIFT) + 1 - (first & FIRST))
            self.note_position(number + end - start, (last >> TAG_SHIFT) + 1)

    def join(self, numbered: Numbered) -> Pieces:
        """The datagrams that these pieces are, or complete."""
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
        """The numbers of the datagram's pieces, if all are here. They must have one tag."""
        waiting, ends = self._waiting, []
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
        """Returns the datagrams that began in the hole, or before it and are not whole.

        That is exact for holes under `TAGS` packets, and wherever each datagram is one packet.
        """
        edges = [divmod(int(self._begun[at % _PLACES]), TAGS) for at in (hole.start, hole.stop)]
        (start, before), (stop, after) = edges
        begun = len(hole) - (len(hole) - (after - before)) % TAGS
        known = begun >= 0 and (start, stop) == (hole.start % _NUMBERS, hole.stop % _NUMBERS)
        return (begun if known else len(hole)) + self._drop_below(hole.stop)

    def sweep(self, floor: int) -> int:
        """Returns the datagrams whose sender dropped the rest of them."""
        open_from = floor
        while open_from - 1 in self._waiting and floor - open_from < _MOST_PIECES:
            open_from -= 1
            if self._waiting[open_from][0] & FIRST:
                break
        return self._drop_below(open_from) if self._waiting else 0

    def drop_all(self) -> int:
        """For want of memory, or at the end. Returns the datagrams that this costs."""
        return self._drop_below(math.inf)

    def _drop_below(self, end: float) -> int:
        dropped = [number for number in self._waiting if number < end]
        firsts = sum(self._waiting[number][0] & FIRST for number in dropped)
        for number in dropped:
            self._take(number)
        return firsts
