"""This module makes a stream's source packets, and the repair packets that close a generation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fecd.codes.catalog import choose_code, make_code
from fecd.engine.send.coding import Coding, TransferIdentity
from fecd.engine.send.redundancy import STREAM_RISK
from fecd.engine.send.streams.stream_input import Arrival
from fecd.kernels.arrays import Bytes, Indexes, Slab, new_slab
from fecd.kernels.batch import Batch
from fecd.kernels.crc import CRC_SIZE
from fecd.kernels.jit import kernel
from fecd.kernels.memory import copy_bytes, load32, store16, store32
from fecd.wire.header import (
    AT_CHECK,
    AT_GENERATION,
    AT_INDEX,
    AT_LEFT,
    AT_WIDTH,
    FRAMING,
    HEADER_SIZE,
    MAX_LEFT,
    WRAP,
    Header,
    Kind,
)
from fecd.wire.record import LAST, record_overhead
from fecd.wire.record_batch import draft_record


@dataclass(slots=True)
class Repairs:
    """These are drafts of repair packets, in the order in which they leave."""

    drafts: Batch
    cost_before: Indexes
    """This holds, for each draft, the bytes that those before it take on the wire."""
    taken: int = 0

    @property
    def spent(self) -> bool:
        return self.taken == len(self.cost_before)

    def take(self, allowance: int) -> Batch:
        """Returns packets worth `allowance` bytes on the wire, and one more."""
        first, costs = self.taken, self.cost_before
        self.taken = int(costs.searchsorted(costs[first] + allowance, "right"))
        return self.drafts.part(first, self.taken)


class OpenGenerations:
    """These `interleave` generations take records in rotation, in one buffer that is reused."""

    def __init__(
        self, kind: Kind, identity: TransferIdentity, coding: Coding, overhead: int
    ) -> None:
        """`overhead` is the number of bytes that the wire adds to each packet."""
        self._coding = coding
        self._overhead = overhead
        self._kind_byte = identity.kind_byte(kind)
        self._transfer = identity.transfer
        keyed = identity.key is not None
        most = coding.k * coding.interleave
        self.framing = FRAMING + record_overhead(keyed)
        """A packet adds this many bytes to its piece."""
        self._form = int(kind == Kind.BYTES), int(keyed), self.framing, overhead, coding.interleave
        self._header = _template(Header(self._kind_byte, self._transfer))
        self._data = np.empty(most * coding.packet_size, np.uint8)
        self._starts, self._sizes, self.flags = np.empty((3, most), np.int64)
        self.count = 0
        """The open generations have this many source packets in all."""
        self.generation = 0
        """This is the number of the first open generation."""
        self.records = 0
        """This many records have been drafted, so it is also the next one's number."""
        self.position = 0
        """The next record starts at this byte or datagram of the stream."""

    @property
    def full(self) -> bool:
        return self.count == len(self._starts)

    def draft(self, arrival: Arrival, allowance: int) -> tuple[int, int]:
        """Makes unsealed packets of its first pieces. Returns how many, and their bytes of data."""
        numbers = self.count, self.generation, self.records, self.position
        count, size, self.position = _draft(
            arrival.data,
            arrival.pieces,
            allowance,
            self._header,
            self._form,
            numbers,
            self._data,
            self._starts,
            self._sizes,
            self.flags,
        )
        self.count += count
        self.records += count
        return count, size

    def since(self, first: int) -> Batch:
        """Returns the packets from `first` on. The first draft after `close` overwrites them."""
        return Batch(self._data, self._starts[first : self.count], self._sizes[first : self.count])

    def close(self) -> int:
        """Closes the generations, and returns how many of them had a packet."""
        begun = min(self._coding.interleave, self.count)
        self.generation = (self.generation + begun) % WRAP
        self.count = 0
        return begun

    def repairs(self) -> Repairs:
        """Returns the generations' repair packets, interleaved as their source packets are.

        Every source packet must have been finished.
        """
        coding, depth = self._coding, self._coding.interleave
        sources = self.since(0)
        source_sizes = [sources.sizes[member::depth] for member in range(min(depth, self.count))]
        counts = [coding.repair_for(len(sizes), STREAM_RISK) for sizes in source_sizes]
        sizes = np.zeros((max(counts), len(source_sizes)), np.int64)
        for member, count in enumerate(counts):
            sizes[:count, member] = source_sizes[member].max()
        starts = sizes.cumsum().reshape(sizes.shape) - sizes
        data = np.empty(starts[-1, -1] + sizes[-1, -1] if sizes.size else 0, np.uint8)
        for member, count in enumerate(counts):
            if count:
                places = starts[:count, member].copy()
                self._encode(member, len(source_sizes[member]), int(sizes[0, member]), places, data)
        drafts = Batch(data, starts[sizes > 0], sizes[sizes > 0])
        return Repairs(drafts, drafts.starts + self._overhead * np.arange(len(drafts.starts)))

    def _encode(self, member: int, k: int, size: int, places: Indexes, out: Bytes) -> None:
        count = len(places)
        width = size - HEADER_SIZE
        generation = (self.generation + member) % WRAP
        rows = new_slab(k + count, width)
        data, starts, sizes = self.since(member)
        _fill_rows(data, starts, sizes, self._coding.interleave, rows)
        code = choose_code(self._coding.code, k, count)
        make_code(code, k, self._transfer, generation).encode(rows, width, k, count)
        header = _template(Header(self._kind_byte, self._transfer, generation, code=code, k=k))
        _draft_repairs(header, rows, k, width, places, out)


def _template(header: Header) -> Bytes:
    return np.frombuffer(bytearray(header.draft(b"")), np.uint8)


@kernel
def _draft(
    data: Bytes,
    pieces: Any,
    allowance: int,
    header: Bytes,
    form: tuple[int, ...],
    numbers: tuple[int, ...],
    out: Bytes,
    starts: Indexes,
    sizes: Indexes,
    flags: Indexes,
) -> tuple[int, int, int]:
    """Returns the pieces taken, the bytes in them, and the next position."""
    counts_bytes, keyed, framing, overhead, depth = form
    first, generation, number, position = numbers
    taken = total = 0
    while taken < len(pieces) and first + taken < len(starts) and allowance >= 0:
        piece, at = pieces[taken], first + taken
        start = starts[at - 1] + sizes[at - 1] if at else 0
        starts[at], sizes[at], flags[at] = start, piece.size + framing, piece.flags
        copy_bytes(out, start, header, 0, HEADER_SIZE)
        store16(out, start + AT_WIDTH, sizes[at] - HEADER_SIZE)
        store32(out, start + AT_GENERATION, (generation + at % depth) % WRAP)
        store32(out, start + AT_INDEX, at // depth)
        to = draft_record(out, start + HEADER_SIZE, keyed != 0, piece, number + taken, position)
        copy_bytes(out, to, data, piece.start, piece.size)
        position += piece.size if counts_bytes else piece.flags & LAST != 0
        allowance -= sizes[at] + overhead
        taken, total = taken + 1, total + piece.size
    return taken, total, position


@kernel
def _fill_rows(data: Bytes, starts: Indexes, sizes: Indexes, step: int, rows: Slab) -> None:
    """Copies the row of every `step`th packet, and takes the header's check off its CRC."""
    for row, packet in enumerate(range(0, len(starts), step)):
        start, width, to = starts[packet], sizes[packet] - HEADER_SIZE, row * rows.shape[1]
        copy_bytes(rows, to, data, start + HEADER_SIZE, width)
        crc = to + width - CRC_SIZE
        store32(rows, crc, load32(rows, crc) ^ load32(data, start + AT_CHECK))


@kernel
def _draft_repairs(
    header: Bytes, rows: Slab, k: int, width: int, places: Indexes, out: Bytes
) -> None:
    for rank, start in enumerate(places):
        copy_bytes(out, start, header, 0, HEADER_SIZE)
        out[start + AT_LEFT] = min(len(places) - 1 - rank, MAX_LEFT)
        store16(out, start + AT_WIDTH, width)
        store32(out, start + AT_INDEX, k + rank)
        copy_bytes(out, start + HEADER_SIZE, rows, (k + rank) * rows.shape[1], width)
