"""This module turns a stored block back into the rows that its sender made of it.

The cross code needs those. The block is sealed again for that, but they never leave this process.
"""

import numpy as np

from fecd.codes.catalog import RLC
from fecd.engine.receive.events import RowsHeld, RowSource
from fecd.kernels.arrays import Slab, new_slab
from fecd.kernels.crc import CRC_SIZE, append_crcs
from fecd.storage.staging.packed_copies import PackedCopies
from fecd.storage.staging.proofs import StoredProofs
from fecd.wire.block import PROOF_SIZE, Block, Form, seal_block
from fecd.wire.content_kind import signer_of
from fecd.wire.sealing import Sealer, transfer_context


class SourceRows:
    """This gives the rows that blocks have in one transfer, whichever transfer brought them."""

    def __init__(
        self, source: RowSource, width: int, proofs: StoredProofs, packed: PackedCopies
    ) -> None:
        self._packed = packed
        self._source, self._width, self._proofs = source, width, proofs
        context, signed = transfer_context(source.transfer), bool(signer_of(source.content))
        self._sealer = Sealer(
            source.key, context, source.session, signed=signed, compressed=source.compressed
        )
        self._payload = width - CRC_SIZE
        self._form = Form.of(self._sealer)
        self._data_at = self._form.data_offset

    def whole(self, block: Block) -> tuple[Slab, int] | None:
        """Returns a block's rows and their number, or None if its proof is needed and unknown."""
        if not self._sealer.signed:
            return self._seal(block, b"")
        proof = self._proofs.get(self._source.transfer, block.head.generation)
        return None if proof is None else self._seal(block, proof)

    def after_proof(self, block: Block) -> RowsHeld:
        """Returns those of a signed block's rows that do not depend on its proof."""
        rows, k = self._seal(block, bytes(PROOF_SIZE))
        known = np.arange(-(-self._data_at // self._payload), k)
        generation = block.head.generation
        return RowsHeld(self._source, generation, RLC, k, known, rows[known, : self._width])

    def _seal(self, block: Block, proof: bytes) -> tuple[Slab, int]:
        sealer, payload = self._sealer, self._payload
        data = self._packed.as_sent(block) if sealer.compressed else block.data
        k = self._form.packets_for(len(data), payload)
        joined = np.empty(k * payload, np.uint8)
        rows = new_slab(k, self._width)
        if not sealer.keyed:
            joined.data[self._data_at : self._data_at + len(data)] = data
        seal_block(sealer, block.head, data, joined.data, proof)
        rows[:, :payload] = joined.reshape(k, payload)
        append_crcs(rows, 0, k, self._width)
        return rows, k
