"""Expands the pieces of compressed byte streams, no faster than the output takes them."""

import math
from collections import Counter, deque
from collections.abc import Callable

import numpy as np

from fecd.daemons.receive.sinks import Sink
from fecd.engine.receive import events
from fecd.kernels.batch import Batch
from fecd.units import format_size
from fecd.wire.compression import expand
from fecd.wire.header import Kind, Malformed

_AT_ONCE = 4 << 20
"""This many bytes are expanded in a few milliseconds, and are written before any more are."""
_DATAGRAM = 1200
"""A UDP output gets the bytes in datagrams of this size, which fits nearly any path."""
_BOOKKEEPING = 256
"""Python spends this many bytes on a waiting event."""


class Expander:
    """This expands compressed pieces for a sink. Other events of streams wait behind them.

    The sink's worker has a job for as long as anything waits, so the sink counts as busy.
    """

    def __init__(self, sink: Sink, pass_on: Callable[[events.Event], None]) -> None:
        self._sink = sink
        self._pass_on = pass_on
        self._waiting: deque[events.Event] = deque()
        self.backlog = 0
        """The waiting events hold this many bytes."""
        self._room = _AT_ONCE
        """This many more bytes may be expanded before the output has caught up."""
        self._limit = (sink.stores_streams and sink.settings.disk) or math.inf
        self._gained: Counter[int] = Counter()
        """Expanding has added this many bytes to each unfinished stream."""
        self._refused: set[int] = set()

    def handle(self, event: events.Event) -> None:
        of_stream = isinstance(event, events.StreamEvent | events.Displaced)
        if self._room > 0 or not of_stream:
            self._release(event)
        else:
            self._waiting.append(event)
            self.backlog += _footprint(event)

    def _go_on(self, _: None) -> None:
        self._room = _AT_ONCE
        while self._waiting and self._room > 0:
            self.backlog -= _footprint(event := self._waiting.popleft())
            self._release(event)

    def _release(self, event: events.Event) -> None:
        match event:
            case events.StreamPiece(transfer) if transfer not in self._refused:
                self._expand(event)
            case events.StreamEnded(transfer) if transfer in self._refused:
                self._refused.discard(transfer)
            case events.StreamPiece(transfer) | events.StreamGap(transfer) if (
                transfer in self._refused
            ):
                pass
            case events.StreamEnded(transfer):
                self._gained.pop(transfer, None)
                self._pass_on(event)
            case _:
                self._pass_on(event)

    def _expand(self, piece: events.StreamPiece) -> None:
        transfer, offset, size, packed = piece
        self._gained[transfer] += size - len(packed)
        if self._gained.total() > self._limit:
            why = f"expanding it would add more than the {format_size(self._limit)} of --disk"
            self._refuse(piece, why)
            return
        try:
            data = np.frombuffer(bytearray(expand(packed, size)), np.uint8)
        except Malformed as error:
            self._refuse(piece, str(error))
        else:
            self._sink.counters.bytes_gathered += max(size - len(packed), 0)
            starts = np.arange(0, size, _DATAGRAM)
            pieces = Batch(data, starts, np.minimum(size - starts, _DATAGRAM))
            self._pass_on(events.StreamData(transfer, Kind.BYTES, pieces, offset))
        self._room -= size
        if self._room <= 0:
            self._sink.worker.submit(lambda: None, self._go_on)

    def _refuse(self, piece: events.StreamPiece, why: str) -> None:
        text = f"refused the stream from offset {piece.offset} on: {why}"
        self._sink.fail_stream(piece.transfer, text)
        self._release(events.StreamEnded(piece.transfer, Kind.BYTES, whole=False))
        self._refused.add(piece.transfer)


def _footprint(event: events.Event) -> int:
    if isinstance(event, events.StreamData):
        return _BOOKKEEPING + len(event.pieces.data)
    return _BOOKKEEPING + (len(event.packed) if isinstance(event, events.StreamPiece) else 0)
