"""A deframer finds the frames in a stream of bytes or soft values, and gives their packets.

Every symbol is searched for a head, even within a frame, and each head that is found is decoded
once its body has come. So a frame that was cut short, or a false head, hides no other frame.
"""

import copy
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fecd.links.framing.body import Body, bits_in, body_for, body_scrambling
from fecd.links.framing.counters import FrameCounters
from fecd.links.framing.drift import realign
from fecd.links.framing.float_boundaries import FloatAligner
from fecd.links.framing.framer import frame
from fecd.links.framing.head import HEAD_BITS, find_sync_words, read_head
from fecd.links.framing.names import FrameCode, SoftFormat
from fecd.links.framing.symbols import SymbolReader, Symbols, normalized, signs

_MOST_OPEN = 3
"""This many frames may overlap. The oldest gives way, so no symbol is decoded more often."""
_HEADS_MEASURED = 32
"""The estimate of Es/N0 rests on this many of the latest heads, and can be off by 0.5 dB."""
_LEAST_NOISE = 1e-4
"""Noise counts as at least this share of the signal, which caps the estimate at 37 dB."""


class _OpenFrame(NamedTuple):
    """This frame's head has come, and its body lies between these positions in the stream."""

    start: int
    end: int
    body: Body
    code: FrameCode | None
    gain: float


class Deframer:
    """A deframer gives the same packets, perhaps damaged, however its input is cut into pieces."""

    def __init__(self, soft: SoftFormat | None, counters: FrameCounters) -> None:
        """Without a `soft` format, each byte of the input holds eight bits."""
        self._reader = SymbolReader(soft)
        self._aligner = FloatAligner() if soft == "f32" else None
        self._counters = counters
        self._symbols: Symbols = np.empty(0, np.float32)
        self._first = 0
        """This is the position in the stream of the first symbol that is still kept."""
        self._searched = 0
        """Every head that starts before this position has been found."""
        self._open: list[_OpenFrame] = []
        self._powers: deque[tuple[float, float]] = deque(maxlen=_HEADS_MEASURED if soft else 0)
        self.esn0: float | None = None
        """This is the recent Es/N0 in decibels, once a head has come as soft values."""
        self.code: FrameCode | None = None
        """The latest frame had this code."""

    @property
    def in_frame(self) -> bool:
        """Says whether a frame's head has come, and not yet all of its body."""
        return bool(self._open)

    def feed(self, data: bytes) -> list[bytes]:
        """Takes more input, and returns the packets whose frames it completes."""
        data = self._aligner.align(data) if self._aligner else data
        self._symbols = np.concatenate([self._symbols, self._reader.read(data)])
        end, packets = self._first + len(self._symbols), []
        for start in (self._searched + find_sync_words(self._kept(self._searched, end))).tolist():
            packets += self._close_frames(start + HEAD_BITS)
            self._open_frame(start)
        packets += self._close_frames(end)
        self._searched = max(self._searched, end - HEAD_BITS + 1)
        needed = min([self._searched, *(each.start for each in self._open)])
        self._symbols, self._first = self._kept(needed, end), needed
        return packets

    def finish(self) -> list[bytes]:
        """Ends the input, and returns what can be made of the frames that it cut short."""
        return self._close_frames(math.inf)

    def peek(self) -> list[bytes]:
        """Returns what `finish` would, but counts nothing and leaves the frames open."""
        twin = copy.copy(self)
        twin._counters = FrameCounters()
        return twin.finish()

    def _kept(self, start: int, end: int) -> Symbols:
        return self._symbols[start - self._first : end - self._first]

    def _open_frame(self, start: int) -> None:
        if (received := read_head(self._kept(start, start + HEAD_BITS))) is None:
            return
        body, start = body_for(received.head), start + HEAD_BITS
        opened = _OpenFrame(start, start + bits_in(body), body, received.head.code, received.gain)
        self._open = [*self._open, opened][-_MOST_OPEN:]
        self._powers.append((received.signal, received.noise))
        if self._powers:
            signal, noise = np.sum(self._powers, axis=0)
            self.esn0 = 10 * math.log10(signal / (2 * max(noise, _LEAST_NOISE * signal)))

    def _close_frames(self, position: float) -> list[bytes]:
        """Decodes the frames that end by this position, in the order in which they end."""
        ended = [each for each in self._open if each.end <= position]
        self._open = [each for each in self._open if each.end > position]
        return [self._decode(each) for each in sorted(ended, key=lambda each: each.end)]

    def _decode(self, opened: _OpenFrame) -> bytes:
        body, counters, length = opened.body, self._counters, opened.end - opened.start
        symbols = np.zeros(length)
        received = normalized(self._kept(opened.start, opened.end), opened.gain)
        symbols[: len(received)] = received
        mask = body_scrambling(length).reshape(body.rows, -1)
        decoded = body.decode(symbols.reshape(mask.shape) * signs(mask))
        if not decoded.sound and (rows := realign(symbols, mask, body.row_checks)) is not None:
            decoded = body.decode(rows)
            counters.link_frames_realigned += 1
        self.code = opened.code
        counters.link_frames += 1
        counters.link_bits_corrected += decoded.bits_corrected
        counters.link_frames_corrected += decoded.sound and decoded.bits_corrected > 0
        counters.link_frames_uncorrected += opened.code is not None and not decoded.sound
        return decoded.packet


def warm_up() -> None:
    whole = frame(bytes(200), "ebch:32,26")
    Deframer(None, FrameCounters()).feed(whole[:50] + whole[51:] + b"\0")
