"""Blocks: what one generation of a file transfer carries.

A transfer's *content* is a list of *parts*. A part is the data of one large file, or of many small
ones, followed by their manifest, and it is cut into blocks. A block says where it belongs and has
its own digest, so a receiver can check and store it with no other knowledge.

In a compressed transfer each block shrinks alone, and its generation has fewer packets. Parts,
blocks and their digests are still those of the real bytes, so what is stored does not differ.
"""

import struct
from typing import NamedTuple, Self

from blake3 import blake3
from xxhash import xxh3_128_digest

from fecd.wire.compression import expand
from fecd.wire.header import MAX_GENERATION_BYTES, MAX_GENERATIONS, Kind, Malformed
from fecd.wire.manifest import MAX_MANIFEST
from fecd.wire.sealing import TAG_SIZE, BadCheck, BadSignature, Buffer, Opener, Sealer, overhead
from fecd.wire.signing import proof_size

CONTENT_ID_SIZE, DIGEST_SIZE = 16, 32
CHECKSUM_SIZE = 16
_HEAD = struct.Struct(f"<{CONTENT_ID_SIZE}sIIIQII{DIGEST_SIZE}s{DIGEST_SIZE}s")
HEAD_SIZE = _HEAD.size
_PACKING = struct.Struct(f"<I{DIGEST_SIZE}s")
"""In a compressed transfer, the size and the digest of the data as it is sent follow the head."""
PROOF_DEPTH = 3
"""One signature covers up to eight heads. One for each would slow a fast transfer by a sixth."""
PROOF_SIZE = proof_size(PROOF_DEPTH)


class Part(NamedTuple):
    """One large file or a group of small ones, with its manifest."""

    first: int
    """The generation of its first block."""
    size: int
    """Its bytes, with the manifest."""
    manifest_size: int
    block_size: int

    @property
    def generations(self) -> range:
        return range(self.first, self.first + -(-self.size // self.block_size))

    def span(self, generation: int) -> tuple[int, int]:
        """The offset and length of a block."""
        offset = (generation - self.first) * self.block_size
        return offset, min(self.block_size, self.size - offset)

    def data_in(self, generation: int) -> int:
        """The bytes of a block that belong to files, and not to the manifest."""
        offset, length = self.span(generation)
        return max(0, min(length, self.size - self.manifest_size - offset))


class Head(NamedTuple):
    """Says where a block belongs, and what its digest is."""

    content: bytes
    """`open_block` appends the signer to the content's id, and `pack` leaves that out again."""
    total: int
    """Generations in the whole content."""
    generation: int
    part: Part
    digest: bytes
    part_digest: bytes
    """In a part's last block, the digest of all its blocks' digests. Otherwise zeros."""

    def pack(self) -> bytes:
        content, total, generation, part, digest, part_digest = self
        return _HEAD.pack(content, total, generation, *part, digest, part_digest)

    @classmethod
    def unpack(cls, raw: bytes) -> Self:
        if len(raw) != HEAD_SIZE:
            raise Malformed("a block's head has the wrong size")
        content, total, generation, *numbers, digest, part_digest = _HEAD.unpack(raw)
        part = Part(*numbers)
        if not (
            0 < part.block_size <= MAX_GENERATION_BYTES
            and 0 < part.manifest_size <= min(part.size, MAX_MANIFEST)
            and part.first <= generation < part.generations.stop <= total <= MAX_GENERATIONS
        ):
            raise Malformed("a block's head contradicts itself")
        return cls(content, total, generation, part, digest, part_digest)


class Block(NamedTuple):
    """One generation's data, checked."""

    head: Head
    data: Buffer
    """This is empty while the block `is_packed`."""
    proof: bytes = b""
    """In a signed transfer this proves the head, and so the data."""
    packed: Buffer = b""
    """In a compressed transfer this is the data as it was sent, whether it had shrunk or not."""
    checksum: bytes = b""
    """If a receiver has seen `data` pass the head's digest, this is its `checksum_of` it."""

    @property
    def size(self) -> int:
        return len(self.data) or self.head.part.span(self.head.generation)[1]

    @property
    def is_packed(self) -> bool:
        """Says whether the block has yet to be `expanded`, which is left to whoever stores it."""
        return not len(self.data)

    def expanded(self) -> Self:
        """Returns the block with its data. Raises Malformed if its sender has lied about that."""
        if not self.is_packed:
            return self
        data = expand(self.packed, self.size)
        if not (checksum := _checksum_if_sound(data, self.head.digest)):
            raise Malformed("a compressed block does not match its digest")
        return self._replace(data=data, checksum=checksum)


def digest_of(data: Buffer) -> bytes:
    return blake3(data).digest()


def checksum_of(data: Buffer) -> bytes:
    """Returns a hash that only shows accidents, in a fraction of the time that a digest takes."""
    return xxh3_128_digest(data)


def _checksum_if_sound(data: Buffer, digest: bytes) -> bytes:
    """The digest leaves the data in the core's cache, where a checksum costs a third as much."""
    return checksum_of(data) if digest_of(data) == digest else b""


class Form(NamedTuple):
    """A transfer's form says what each of its blocks carries besides its head and its data."""

    keyed: bool = False
    signed: bool = False
    compressed: bool = False

    @classmethod
    def of(cls, end: Sealer | Opener) -> Self:
        return cls(end.keyed, end.signed, end.compressed)

    @property
    def data_offset(self) -> int:
        sealing = overhead(self.keyed, self.signed, PROOF_DEPTH)
        return HEAD_SIZE + _PACKING.size * self.compressed + sealing

    @property
    def overhead(self) -> int:
        """Returns the bytes of a block that are not its data."""
        return self.data_offset + TAG_SIZE * self.keyed

    def packets_for(self, length: int, payload: int) -> int:
        """Returns the K of a block whose data is sent in this many bytes."""
        return -(-(length + self.overhead) // payload)


def head_as_sent(sealer: Sealer, head: Head, data: Buffer) -> bytes:
    """Returns what is sealed and signed ahead of a block, whose `data` is as it is sent."""
    if not sealer.compressed:
        return head.pack()
    shrunk = len(data) < head.part.span(head.generation)[1]
    return head.pack() + _PACKING.pack(len(data), digest_of(data) if shrunk else head.digest)


def seal_block(
    sealer: Sealer, head: Head, data: Buffer, out: memoryview, proof: bytes = b""
) -> None:
    """Make a block in `out`. Without a key, `data` must already lie there, at `data_offset`."""
    start = Form.of(sealer).data_offset
    end = start + len(data)
    out[:start] = sealer.seal(Kind.FILES, head.generation, head_as_sent(sealer, head, data) + proof)
    if sealer.keyed:
        sealer.encrypt_body(head.generation, data, out[start : end + TAG_SIZE])
        end += TAG_SIZE
    out[end:] = bytes(len(out) - end)


def open_block(opener: Opener, generation: int, raw: memoryview) -> Block:
    """Check a decoded generation, and expand nothing. Raises BadCheck or Malformed."""
    keyed, signed, compressed = form = Form.of(opener)
    start = form.data_offset
    sent, proof = opener.open_with_proof(Kind.FILES, generation, bytes(raw[:start]), PROOF_DEPTH)
    head = Head.unpack(sent[: len(sent) - _PACKING.size * compressed])
    size = head.part.span(head.generation)[1]
    length, digest = _PACKING.unpack_from(sent, HEAD_SIZE) if compressed else (size, head.digest)
    if head.generation != generation or length + form.overhead > len(raw):
        raise Malformed("a block does not fit its generation")
    if not (0 < length < size or (length, digest) == (size, head.digest)):
        raise Malformed("a block's head contradicts itself")
    data: Buffer = raw[start : start + length]
    if keyed:
        data = opener.decrypt_body(generation, raw[start : start + length + TAG_SIZE])
    checksum = b""
    # Any holder of the key can make a tag, so only the digest ties the data to a signature.
    if (signed or not keyed) and not (checksum := _checksum_if_sound(data, digest)):
        raise BadSignature if keyed else BadCheck
    head = head._replace(content=head.content + opener.signer)
    if length < size:
        return Block(head, b"", proof, packed=data)
    return Block(head, data, proof, data if compressed else b"", checksum)
