"""Turns a block that has been read into packets, by hashing, sealing and coding it.

Several threads may do so at once, each for other generations.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fecd.codes.catalog import choose_code, make_code
from fecd.engine.send.coding import Coding, TransferIdentity
from fecd.engine.send.files.compressor import Compressor
from fecd.engine.send.files.content import Content
from fecd.engine.send.files.interleave import Window
from fecd.kernels.arrays import Bytes, Slab, new_slab
from fecd.kernels.crc import extend
from fecd.kernels.jit import kernel
from fecd.kernels.memory import copy_bytes, store32
from fecd.wire.block import (
    DIGEST_SIZE,
    PROOF_DEPTH,
    PROOF_SIZE,
    Block,
    Head,
    Part,
    digest_of,
    head_as_sent,
    seal_block,
)
from fecd.wire.header import HEADER, VERSION, Kind
from fecd.wire.packets import frame_rows

_NO_DIGEST = bytes(DIGEST_SIZE)
_SIGNED_BYTES = 3 << 20
"""Blocks of this many bytes are worth a signature, so no more are held back to share one."""


class ReadBlock(NamedTuple):
    """This is one generation's data, just after it was read."""

    generation: int
    k: int
    part: Part
    buffer: Bytes
    """The buffer has room for a whole block, and `data` lies at its place in it."""
    data: memoryview
    first_time: bool
    ends_part: bool


class CodingBuffers:
    """One thread at a time works in these buffers, which are used again and again."""

    def __init__(self, coding: Coding) -> None:
        self._coding = coding
        self._blocks: list[Bytes] = []
        self._rows = new_slab(0, coding.width)
        self._sealed: Bytes | None = None

    def block(self, number: int) -> Bytes:
        while len(self._blocks) <= number:
            self._blocks.append(self._new_block())
        return self._blocks[number]

    @property
    def sealed(self) -> Bytes:
        """Returns the buffer into which a block is encrypted."""
        if self._sealed is None:
            self._sealed = self._new_block()
        return self._sealed

    def rows(self, count: int) -> Slab:
        if len(self._rows) < count:
            self._rows = new_slab(count, self._coding.width)
        return self._rows

    def _new_block(self) -> Bytes:
        return np.empty(self._coding.k * self._coding.payload, np.uint8)


class BlockCoder:
    """The coder remembers each block's digest, and refuses a block that comes with another."""

    def __init__(
        self,
        content: Content,
        identity: TransferIdentity,
        coding: Coding,
        compressor: Compressor | None,
    ) -> None:
        self._content = content
        self._compressor = compressor
        self._total = content.layout.generations
        self._transfer = identity.transfer
        self._coding = coding
        self._sealer = identity.sealer()
        self._payload = coding.payload
        self._width = coding.width
        self._digests = np.zeros(self._total * DIGEST_SIZE, np.uint8).data
        self._codes: dict[int, int] = {}
        """This has the id of the code to use for each K."""
        self.data_offset = identity.form.data_offset
        fitting = math.ceil(_SIGNED_BYTES / (coding.k * coding.payload))
        self.at_once = min(1 << PROOF_DEPTH, fitting) if self._sealer.signed else 1
        """`blocks` takes this many blocks. Unsigned ones go singly, to stay in the cache."""
        self._signing_key = identity.signing_key
        self._proofs = np.zeros((self._total, PROOF_SIZE * self._sealer.signed), np.uint8)
        """A block keeps its first proof, since every sending of it must have the same bytes."""

    def blocks(self, readings: Sequence[ReadBlock]) -> list[Block | None]:
        """Hashes blocks, and signs those that are new. A block that has changed gets None.

        The block that ends a part needs the digests of all the others, so give those first.
        """
        blocks = list(map(self._block, readings))
        pairs = zip(blocks, readings, strict=True)
        new = [block for block, reading in pairs if block and reading.first_time]
        if new and self._signing_key is not None:
            messages = [
                (head.generation, head_as_sent(self._sealer, head, packed or data))
                for head, data, _, packed, _ in new
            ]
            proofs = self._sealer.prove(self._signing_key, Kind.FILES, messages, PROOF_DEPTH)
            for block, proof in zip(new, proofs, strict=True):
                self._proofs[block.head.generation] = np.frombuffer(proof, np.uint8)
        return blocks

    def _block(self, reading: ReadBlock) -> Block | None:
        generation, _, part, _, data, first_time, ends_part = reading
        digest, at = digest_of(data), generation * DIGEST_SIZE
        if first_time:
            self._digests[at : at + DIGEST_SIZE] = digest
        elif self._digests[at : at + DIGEST_SIZE] != digest:
            return None  # Other bytes would corrupt receivers, and reuse a nonce.
        packed = self._compressor.packed(generation, data, digest) if self._compressor else b""
        if packed is None:
            return None
        part_digest = _NO_DIGEST
        if ends_part:
            part_digest = digest_of(self._digests[part.first * DIGEST_SIZE : at + DIGEST_SIZE])
        head = Head(self._content.id, self._total, generation, part, digest, part_digest)
        return Block(head, data, packed=packed)

    def seal(self, reading: ReadBlock, block: Block, buffers: CodingBuffers) -> Slab:
        """Returns the payloads of a block's source packets."""
        buffer = buffers.sealed if self._sealer.keyed else reading.buffer
        out = buffer[: reading.k * self._payload]
        data, proof = reading.data, self._proofs[reading.generation].tobytes()
        if 0 < len(block.packed) < len(data):
            data = data[: len(block.packed)]
            data[:] = block.packed
        seal_block(self._sealer, block.head, data, out.data, proof)
        return out.reshape(reading.k, self._payload)

    def to_rows(self, payloads: Slab, buffers: CodingBuffers, repairs: int = 0) -> Slab:
        """Returns the payloads as rows for a code, with room for this many repair rows."""
        rows = buffers.rows(len(payloads) + repairs)
        _add_crcs(payloads, rows)
        return rows

    def make_packets(self, window: Window, at: int, kind: int, rows: Slab) -> None:
        """Puts a burst's packets in their places. Without repair, `rows` may be bare payloads."""
        generation, k, first, _ = burst = window.bursts[at]
        if (code := self._codes.get(k)) is None:
            code = self._codes[k] = choose_code(self._coding.code, k, self._coding.repair_for(k))
        if repairs := burst.repairs:
            coder = make_code(code, k, self._transfer, generation)
            coder.encode(rows, self._width, max(first, k), repairs)
        packed = HEADER.pack(
            VERSION, kind, code, 0, k, self._width, self._transfer, generation, first, 0, 0
        )
        header = np.frombuffer(bytearray(packed), np.uint8)
        frame_rows(header, rows, min(first, k), window.places[at], window.serials, window.buffer)


@kernel
def _add_crcs(payloads: Slab, rows: Slab) -> None:
    size = payloads.shape[1]
    for row in range(len(payloads)):
        start = row * rows.shape[1]
        copy_bytes(rows, start, payloads, row * size, size)
        store32(rows, start + size, extend(0, payloads, row * size, size))
