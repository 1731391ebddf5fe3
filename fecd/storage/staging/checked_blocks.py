"""A block that has passed its digest once is known again by a checksum, which is far quicker.

The check at a block's arrival proves that some bytes are the sender's. The reading back at its
delivery need only prove that the disk still has those bytes, and a checksum of 128 bits does:

- The checksum is made on this host, of bytes that have just passed the digest. It is never sent or
  stored, so neither a sender nor another program can choose or change it.
- It is remembered together with that digest. So an entry is true for ever, whatever happens to
  the files, the transfer or the keys, and it can vouch for no block with another digest.
- An accident passes about once in 2¹²⁸ tries. Bytes can be forged to fit a checksum, but only by
  someone who can write in `.fecd`. The digest never stopped such a one, who can also rewrite the
  digests that are stored there, or the delivered file.
- Every other block must pass its digest at delivery. Such are those from before a restart, those
  that are forgotten here, and those that only a shared key's tag checked when they came.

So every delivered block has passed its digest in this process, and was read back after that.
"""

import numpy as np

from fecd.wire.block import CHECKSUM_SIZE, DIGEST_SIZE, Block, checksum_of, digest_of
from fecd.wire.sealing import Buffer

_ENTRY_SIZE = DIGEST_SIZE + CHECKSUM_SIZE


class CheckedBlocks:
    """This is a table of a fixed size. A digest picks its entry, and displaces what was there."""

    def __init__(self, entries: int) -> None:
        self._entries = entries
        self._table = np.zeros(entries * _ENTRY_SIZE, np.uint8).data

    def remember(self, block: Block) -> None:
        if block.checksum:
            self._entry(block.head.digest)[:] = block.head.digest + block.checksum

    def passes(self, data: Buffer, digest: bytes) -> bool:
        """Says whether these bytes have this digest. Several threads may ask at once."""
        entry = bytes(self._entry(digest))
        if entry.startswith(digest) and entry.endswith(checksum_of(data)):
            return True
        return digest_of(data) == digest

    def _entry(self, digest: bytes) -> memoryview:
        start = int.from_bytes(digest) % self._entries * _ENTRY_SIZE
        return self._table[start : start + _ENTRY_SIZE]
