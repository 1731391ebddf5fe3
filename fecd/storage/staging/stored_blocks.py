"""Finds any block of a content that this receiver has had, wherever it is by now."""

import bisect
from collections.abc import Generator
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Slab
from fecd.storage.staging.delivered_blocks import NamedPart
from fecd.storage.staging.staged_content import StagedContent
from fecd.wire.block import Block
from fecd.wire.cross_layout import CrossLayout


class BlockSource(Protocol):
    """A rebuild reads the blocks that did arrive from one of these."""

    def read(self, generation: int) -> Generator[int, None, Block | None]: ...

    def sums(self, transfer: int, stripe: int, layout: CrossLayout) -> tuple[Slab, set[int]] | None:
        """Returns what deleted blocks add to a stripe's checks, and the generations of those."""


class StoredBlocks:
    """This serves one rebuild. Each block that it gives has just passed its digest."""

    def __init__(self, root: Path, staged: StagedContent) -> None:
        self._root, self._staged = root, staged
        self._firsts = sorted({*staged.parts.files, *staged.parts.settled})
        self._digests: dict[int, bytes | None] = {}
        """These are the blocks' digests for each part that was read from its delivered files."""
        self._named: tuple[int, NamedPart] | None = None

    def sums(self, transfer: int, stripe: int, layout: CrossLayout) -> None:
        """There are no sums, since no block is deleted while the cross code may need it."""

    def read(self, generation: int) -> Generator[int, None, Block | None]:
        """Returns the block if it can be found, and yields the bytes that it reads on the way."""
        staged, at = self._staged, bisect.bisect_right(self._firsts, generation)
        first = self._firsts[at - 1] if at else -1
        if file := staged.parts.files.get(first):
            return file.block(generation) if generation in file.part.generations else None
        if (
            first not in staged.parts.settled
            or generation not in staged.parts.settled[first].part.generations
        ):
            return None
        if block := staged.delivered.block(first, generation):
            return block
        if self._named is None or self._named[0] != first:
            if (record := staged.record_of(first)) is None or not record.names_files:
                return None
            self._named = first, NamedPart(self._root, record)
        if first not in self._digests:
            self._digests[first] = yield from self._named[1].digests()
        digests = self._digests[first]
        return self._named[1].block(digests, generation) if digests else None


def missing_from(staged: StagedContent, total: int) -> NDArray[np.bool_]:
    """Returns, for each generation, whether it is neither stored nor delivered."""
    missing = np.ones(total, np.bool_)
    for settled in staged.parts.settled.values():
        missing[settled.part.first : settled.part.generations.stop] = False
    for file in staged.parts.files.values():
        missing[[number for number in file.stored(borrowed=False) if number < total]] = False
    return missing
