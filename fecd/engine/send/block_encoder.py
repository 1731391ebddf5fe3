"""Turns a generation of a file transfer into packets: read, seal, cut, code and frame."""

import numpy as np

from fecd.codes.catalog import choose_code, make_code
from fecd.engine.send.coding import Coding, TransferIdentity
from fecd.engine.send.content import Content
from fecd.engine.send.cross_encoder import CrossEncoder
from fecd.engine.send.interleave import Window
from fecd.engine.send.layout import Layout
from fecd.kernels.arrays import Bytes, Slab, new_slab
from fecd.kernels.crc import append_crcs
from fecd.kernels.jit import kernel
from fecd.kernels.memory import copy_bytes
from fecd.wire.block import (
    DIGEST_SIZE,
    Head,
    block_overhead,
    data_offset,
    digest_of,
    packets_for,
    seal_block,
)
from fecd.wire.header import AGAIN, Header, Kind
from fecd.wire.packets import frame_rows


def block_size(coding: Coding, keyed: bool) -> int:
    return coding.k * coding.payload - block_overhead(keyed)


def packets_in_pass(layout: Layout, coding: Coding, keyed: bool) -> int:
    """Source and repair packets, without the cross code."""
    full = (layout.generations - len(layout.parts)) * (coding.k + coding.repair_for(coding.k))
    lengths = (part.span(part.generations[-1])[1] for part in layout.parts)
    lasts = (packets_for(length, coding.payload, keyed) for length in lengths)
    return full + sum(k + coding.repair_for(k) for k in lasts)


class BlockEncoder:
    """Builds a content's generations, and withdraws any that no longer read as they first did."""

    def __init__(
        self,
        content: Content,
        identity: TransferIdentity,
        coding: Coding,
        cross: CrossEncoder | None,
    ) -> None:
        self._content, self._identity, self._coding, self.cross = content, identity, coding, cross
        self._sealer = identity.sealer()
        self._digests = bytearray()
        self.withdrawn: set[int] = set()
        self.abandoned: set[int] = set()
        """Those of them that are not even read again."""
        self.again = False
        self._block = self._plain = np.empty(0, np.uint8)
        self._rows = new_slab(0, coding.width)

    def rest(self) -> None:
        """Give back the buffers, and make no more cross rows."""
        self._block = self._plain = np.empty(0, np.uint8)
        self._rows, self.cross = new_slab(0, self._coding.width), None

    def source_packets(self, generation: int) -> int:
        layout = self._content.layout
        if self.cross is not None and generation >= layout.generations:
            return self.cross.layout.cross_k
        length = layout.parts[layout.part_of(generation)].span(generation)[1]
        return packets_for(length, self._coding.payload, self._sealer.keyed)

    def short_generations(self, span: range) -> list[tuple[int, int]]:
        """Each with its K."""
        layout = self._content.layout
        parts = layout.parts[layout.part_of(span.start) : layout.part_of(span[-1]) + 1]
        lasts = (part.generations[-1] for part in parts if part.generations[-1] in span)
        return [(last, k) for last in lasts if (k := self.source_packets(last)) < self._coding.k]

    def build(self, window: Window) -> None:
        """Put the packets of the window's next burst in their places."""
        generation, k, first, count = window.bursts[window.built]
        places, crossing = window.places[window.built], window.built < window.crossing
        coding = self._coding
        sources = max(0, min(k - first, count))
        repairs = count - sources
        if len(self._rows) < k + repairs:
            self._rows = new_slab(k + repairs, coding.width)
        if not self._load(generation, k, crossing=crossing):
            window.withhold()
            return
        code = choose_code(coding.code, k, coding.repair_for(k))
        transfer = self._identity.transfer
        if repairs:
            coder = make_code(code, k, transfer, generation)
            coder.encode(self._rows, coding.width, max(first, k), repairs)
        kind = self._identity.kind_byte(Kind.CROSS if crossing else Kind.FILES) | AGAIN * self.again
        header = Header(kind, transfer, generation, first, code, k)
        template = np.frombuffer(bytearray(header.draft(bytes(coding.payload))), np.uint8)
        frame_rows(template, self._rows, min(first, k), places, window.serials, window.buffer)
        if crossing:
            window.is_cross[places] = True
        else:
            window.is_source[places[:sources]] = True
        window.built += 1

    def leaves_out(self, generation: int) -> bool:
        parts = self.withdrawn if self.again else self.abandoned
        return bool(parts) and self._content.layout.part_of(generation) in parts

    def skim(self, generation: int) -> None:
        """Read a generation for the first time, and send none of it."""
        self._read_again(generation)

    def catch_up(self, generations: int) -> None:
        """Read again what the cross code could not take in the first time."""
        if self.cross is not None:
            self.cross.catch_up(self._read_again, generations)

    def _read_again(self, generation: int) -> tuple[Slab | None, int]:
        k = self.source_packets(generation)
        if len(self._rows) < k:
            self._rows = new_slab(k, self._coding.width)
        unchanged = not self.leaves_out(generation) and self._read(generation, k)
        return self._rows if unchanged else None, k

    def _load(self, generation: int, k: int, *, crossing: bool) -> bool:
        if self.cross is not None and crossing:
            return self.cross.load(generation, self._rows)
        number = self._content.layout.part_of(generation)
        unchanged = not self.leaves_out(generation) and self._read(generation, k)
        if not unchanged:
            self.withdrawn.add(number)
        if self.cross is not None:
            self.cross.add(generation, self._rows if unchanged else None, k)
        return unchanged

    def _read(self, generation: int, k: int) -> bool:
        if not len(self._block):
            self._block = np.empty(self._coding.k * self._coding.payload, np.uint8)
            self._plain = np.empty_like(self._block) if self._sealer.keyed else self._block
        layout = self._content.layout
        number = layout.part_of(generation)
        part = layout.parts[number]
        offset, length = part.span(generation)
        block = self._block.data[: k * self._coding.payload]
        data = self._plain.data[data_offset(self._sealer.keyed) :][:length]
        self._content.read(number, offset, data)

        # Other bytes under the same generation would corrupt receivers and reuse a nonce.
        digest, at = digest_of(data), generation * DIGEST_SIZE
        if at >= len(self._digests):
            self._digests += bytes(at - len(self._digests)) + digest
        elif self._digests[at : at + DIGEST_SIZE] != digest:
            return False

        part_digest = bytes(DIGEST_SIZE)
        if generation == part.generations[-1]:
            part_digest = digest_of(self._digests[part.first * DIGEST_SIZE : at + DIGEST_SIZE])
        head = Head(self._content.id, layout.generations, generation, part, digest, part_digest)
        seal_block(self._sealer, head, data, block)
        _cut(self._block, self._coding.payload, self._rows, k)
        append_crcs(self._rows, 0, k, self._coding.width)
        return True


@kernel
def _cut(block: Bytes, payload: int, rows: Slab, k: int) -> None:
    for row in range(k):
        copy_bytes(rows, row * rows.shape[1], block, row * payload, payload)
