"""This module finds the pieces of a compressed byte stream in its records, in either form.

It turns the stream's events into those of the sender's input, with that input's offsets. Pieces are
passed on still compressed, so that they take little memory while they wait for the output.
"""

from collections import deque
from collections.abc import Iterator

from fecd.engine.receive.events import (
    Event,
    StreamData,
    StreamEnded,
    StreamGap,
    StreamJoined,
    StreamPiece,
)
from fecd.engine.receive.memory import MemoryAccount
from fecd.wire.header import Malformed
from fecd.wire.stream_pieces import CONTINUES, OPENS, PIECE_HEAD_SIZE, PieceHead


class PieceReader:
    """A reader joins the records of one compressed byte stream into its pieces.

    A piece of which any record is missing or impossible is reported as a gap.
    """

    def __init__(self, transfer: int, memory: MemoryAccount) -> None:
        self._transfer = transfer
        self._memory = memory
        self._head: PieceHead | None = None
        self._packed = bytearray()
        """These are the head and the bytes so far of the piece that is open."""
        self._position = 0
        """The next record should start at this offset of the compressed stream."""
        self._offset = 0
        """The input below this offset has been passed on, or reported as missing."""
        self._joining = False
        self._unreported = False
        """True if something is missing from `_offset` on, and no event has said so yet."""
        self._said_open_gap = False

    def translate(self, events: deque[Event]) -> Iterator[Event]:
        """Takes all of a stream's events, and yields those that stand for them."""
        while events:
            match event := events.popleft():
                case StreamData():
                    yield from self._take(event)
                case StreamJoined():
                    self._joining = True
                case StreamGap():
                    yield from self._lose()
                case StreamEnded():
                    if self._head or self._joining:
                        self._joining = False
                        yield from self._lose()
                    yield from self._report_open_gap()
                    yield event
                case _:
                    yield event
        yield from self._report_open_gap()
        self._memory.charge(len(self._packed) - self._memory.held)

    def _take(self, data: StreamData) -> Iterator[Event]:
        if data.offset != self._position and self._head:
            yield from self._lose()
        self._position = data.offset + len(data.pieces.data)
        view, at = data.pieces.data.data, 0
        for size in data.pieces.sizes.tolist():
            try:
                yield from self._take_record(view[at : at + 1], view[at + 1 : at + size])
            except Malformed:
                yield from self._lose()
            at += size

    def _take_record(self, mark: memoryview, rest: memoryview) -> Iterator[Event]:
        if mark == OPENS:
            if self._head:
                yield from self._lose()
            yield from self._open(PieceHead.unpack(rest))
            rest = rest[PIECE_HEAD_SIZE:]
        elif mark != CONTINUES:
            raise Malformed("a record neither opens a piece nor continues one")
        if (head := self._head) is None:
            return
        self._packed += rest
        if len(self._packed) > head.packed_size:
            raise Malformed("a piece is longer than its head says")
        if len(self._packed) == head.packed_size:
            yield StreamPiece(self._transfer, head.offset, head.size, bytes(self._packed))
            self._close(head)

    def _open(self, head: PieceHead) -> Iterator[Event]:
        if head.offset < self._offset:
            raise Malformed("two pieces overlap")
        if self._joining:
            yield StreamJoined(self._transfer, head.offset)
        elif head.offset > self._offset:
            yield StreamGap(self._transfer, self._offset, head.offset - self._offset)
        self._head, self._offset = head, head.offset
        self._joining = self._unreported = self._said_open_gap = False

    def _close(self, head: PieceHead) -> None:
        self._head, self._packed = None, bytearray()
        self._offset = head.offset + head.size

    def _lose(self) -> Iterator[Event]:
        if head := self._head:
            yield StreamGap(self._transfer, head.offset, head.size)
            self._close(head)
        else:
            self._unreported = True

    def _report_open_gap(self) -> Iterator[Event]:
        """Reports a gap whose size only the next piece can tell, since none may come for long."""
        if self._unreported and not (self._joining or self._said_open_gap):
            self._said_open_gap = True
            yield StreamGap(self._transfer, self._offset, None)
