"""Which generations the cross code combines, and which further generations carry its rows.

A transfer is cut into *spans*, and each span's generations are dealt out to its *stripes*. A stripe
is small enough to code in memory, and an outage takes about as much from each.
"""

import struct
from typing import NamedTuple, Self

import numpy as np

from fecd.codes.catalog import MAX_K
from fecd.codes.cross import FEWEST_CHECKS
from fecd.kernels.arrays import Indexes, stride_for
from fecd.kernels.crc import CRC_SIZE
from fecd.wire.header import MAX_GENERATION_BYTES, MAX_GENERATIONS, Malformed

MAX_CHECKS, MAX_STRIPE_BYTES = 20_480, 32 << 20
"""With more checks, the hardest losses would take more symbols than a decoder allows."""

_FIELDS = struct.Struct("<IHHIIHH")
LAYOUT_SIZE = _FIELDS.size


def most_checks(width: int) -> int:
    return min(MAX_CHECKS, MAX_STRIPE_BYTES // stride_for(width))


class CrossLayout(NamedTuple):
    """Stripes are numbered through all spans, and cross generations on from `total`."""

    total: int
    """The content's own generations."""
    k: int
    """The most source packets in one of those."""
    width: int
    spans: int
    stripes: int
    """In each span."""
    cross_generations: int
    """Of each stripe."""
    cross_k: int

    @property
    def checks(self) -> int:
        return self.cross_generations * self.cross_k

    @property
    def end(self) -> int:
        """One past the last cross generation."""
        return self.total + self.spans * self.stripes * self.cross_generations

    def span(self, span: int) -> range:
        return range(span * self.total // self.spans, (span + 1) * self.total // self.spans)

    def span_of(self, generation: int) -> int:
        return ((generation + 1) * self.spans - 1) // self.total

    def stripe_of(self, generation: int) -> int:
        span = self.span_of(generation)
        turn, place = divmod(generation - self.span(span).start, self.stripes)
        return span * self.stripes + (turn + place) % self.stripes

    def members(self, stripe: int) -> Indexes:
        """Each turn of the deal starts one stripe on, so that no stripe gets every file's end."""
        span = self.span(stripe // self.stripes)
        turns = np.arange(-(-len(span) // self.stripes))
        dealt = span.start + turns * self.stripes + (stripe - turns) % self.stripes
        return dealt[dealt < span.stop]

    def carriers(self, span: int) -> range:
        """The cross generations of a span."""
        each = self.stripes * self.cross_generations
        return range(self.total + span * each, self.total + (span + 1) * each)

    def carried_by(self, generation: int) -> tuple[int, int]:
        """The stripe of a cross generation, and the number of its first cross row."""
        turn, place = divmod(generation - self.total, self.stripes)
        span, turn = divmod(turn, self.cross_generations)
        return span * self.stripes + place, turn * self.cross_k

    def pack(self) -> bytes:
        return _FIELDS.pack(*self)

    @classmethod
    def unpack(cls, raw: bytes) -> Self | None:
        """Zeros stand for no cross code."""
        layout = cls._make(_FIELDS.unpack(raw))
        if not any(layout):
            return None
        if not (
            all(layout)
            and layout.spans * layout.stripes <= layout.total <= MAX_GENERATIONS
            and layout.end <= 2 * MAX_GENERATIONS
            and layout.cross_k <= layout.k <= MAX_K
            and CRC_SIZE < layout.width <= MAX_GENERATION_BYTES // layout.k
            and FEWEST_CHECKS <= layout.checks <= most_checks(layout.width)
        ):
            raise Malformed("a cross layout has impossible fields")
        return layout


def pack_layout(layout: CrossLayout | None) -> bytes:
    return layout.pack() if layout else bytes(LAYOUT_SIZE)
