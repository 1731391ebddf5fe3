"""The library reads a stream of frames, which a program hands over in pieces of any size."""

from collections.abc import Iterable, Iterator
from typing import Any

from fecd.codes.generation import INTACT
from fecd.kernels.batch import Batch
from fecd.library_arguments import Buffer, is_buffer, piece_of
from fecd.links.framing.counters import FrameCounters
from fecd.links.framing.deframer import Deframer
from fecd.links.framing.names import SoftFormat
from fecd.wire.inner import InnerDecoder
from fecd.wire.packets import inspect

_SLICE = 1 << 18
"""The deframer gets at most this many bytes at once, since it needs up to 100 times the memory."""


class FrameInput:
    """This gives the packets in a caller's stream. They may be damaged."""

    def __init__(self, soft: SoftFormat | None) -> None:
        self.counters = FrameCounters()
        self._soft = soft
        self._deframer = Deframer(soft, self.counters)
        self._grown = False
        """This is True if input has come since the latest `read_ahead`."""

    @property
    def esn0(self) -> float | None:
        return self._deframer.esn0

    def read(self, piece: Buffer) -> Iterator[bytes]:
        """Yields the packets whose frames this piece completes."""
        view = piece_of(piece, self._soft)
        for start in range(0, len(view), _SLICE):
            self._grown = True
            yield from self._deframer.feed(bytes(view[start : start + _SLICE]))

    def read_to_end(self, stream: Any) -> Iterator[bytes]:
        """Yields all packets of a stream, which is one buffer or an iterable of pieces."""
        whole = is_buffer(stream) or not isinstance(stream, Iterable)
        for piece in [stream] if whole else stream:
            yield from self.read(piece)
        yield from self._deframer.finish()

    def read_ahead(self) -> list[bytes]:
        """Returns the packets that can already be had from frames whose ends have not come.

        It leaves out a damaged one, which could take the place of the whole packet that follows.
        """
        grown, self._grown = self._grown, False
        return list(filter(_is_intact, self._deframer.peek())) if grown else []


def _is_intact(packet: bytes) -> bool:
    batch = Batch.of([packet])
    unwrapped = InnerDecoder(repair=True).unwrap(batch)
    found, _ = inspect(unwrapped.batch if unwrapped else batch, repair=True)
    return bool((found["state"] == INTACT).any())
