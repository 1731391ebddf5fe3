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
    """What a rebuild reads from."""

    def read(self, generation: int) -> Generator[int, None, Block | None]: ...

    def sums(self, transfer: int, stripe: int, layout: CrossLayout) -> tuple[Slab, set[int]] | None:
        """What some blocks that are gone add to a stripe's checks, and their generations."""


class StoredBlocks:
    """Serves one rebuild. Each block that it gives has just passed its digest."""

    def __init__(self, root: Path, partial: StagedContent) -> None:
        self._root, self._partial = root, partial
        self._firsts = sorted({*partial.files, *partial.settled})
        self._digests: dict[int, bytes | None] = {}
        """Of the parts that have been read by name."""
        self._named: tuple[int, NamedPart] | None = None

    def sums(self, transfer: int, stripe: int, layout: CrossLayout) -> None:
        """Every block is kept."""

    def read(self, generation: int) -> Generator[int, None, Block | None]:
        """Yields the bytes that it reads on the way."""
        partial, at = self._partial, bisect.bisect_right(self._firsts, generation)
        first = self._firsts[at - 1] if at else -1
        if file := partial.files.get(first):
            return file.block(generation) if generation in file.part.generations else None
        if (
            first not in partial.settled
            or generation not in partial.settled[first].part.generations
        ):
            return None
        if block := partial.delivered.block(first, generation):
            return block
        if self._named is None or self._named[0] != first:
            if (note := partial.note_of(first)) is None or not note.names_files:
                return None
            self._named = first, NamedPart(self._root, note)
        if first not in self._digests:
            self._digests[first] = yield from self._named[1].digests()
        digests = self._digests[first]
        return self._named[1].block(digests, generation) if digests else None


def missing_from(partial: StagedContent, total: int) -> NDArray[np.bool_]:
    """For each generation, whether there is no record of it."""
    missing = np.ones(total, np.bool_)
    for settled in partial.settled.values():
        missing[settled.part.first : settled.part.generations.stop] = False
    for file in partial.files.values():
        missing[[number for number in file.stored(borrowed=False) if number < total]] = False
    return missing
