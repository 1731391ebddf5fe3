"""Works out how many bytes a content will put on an output, before the first is written.

The parts are measured in order, each from its manifest or, for a large file, from its first block.
Previews and the notice's totals bound the parts that have not come yet.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from fecd.patterns import Patterns
from fecd.storage.stdout.block_spool import BlockSpool
from fecd.wire.block import Part
from fecd.wire.holes import HEAD_SIZE, MAGIC, file_size
from fecd.wire.manifest import EntryType
from fecd.wire.preview import LoneFile


class _Measure(NamedTuple):
    """What one part holds."""

    stop: int
    """The generation at which the next part starts."""
    files: int
    output: int = 0
    """Bytes of its wanted files, with the zeros of a sparse one."""
    packed: int = 0
    """Bytes of all its files as they are sent, or 0 if that is not known."""


class OutputSize:
    """Ask for `bounds` before the output has spent any block, and whenever more has come."""

    def __init__(self, spool: BlockSpool, only: Patterns | None, least_alone: int) -> None:
        """A part with `least_alone` bytes of data is known to be one file."""
        self._spool, self._only, self._least_alone = spool, only, least_alone
        self._measured = _Measure(0, 0)
        """The sum of the parts that have been measured."""
        self._block_size = 0

    def bounds(
        self, start: int, named: Mapping[int, LoneFile], totals: tuple[int, int] | None
    ) -> tuple[int, float]:
        """Return the least and the most that the output may come to.

        The parts below `start` have only directories, `named` has the large files by their first
        generations, and `totals` are the content's files and their packed bytes.
        """
        done = self._measured._replace(stop=max(self._measured.stop, start))
        while done.stop < self._spool.total and (part := self._measure(done.stop, named)):
            done = _Measure(part.stop, *(a + b for a, b in zip(done[1:], part[1:], strict=True)))
        self._measured = done
        ahead = [file for first, file in named.items() if first >= done.stop]
        files, packed = totals or (math.inf, math.inf)
        unnamed = self._spool.total - done.stop - sum(len(file.generations) for file in ahead)
        wanted = [file for file in ahead if not self._refuses(file.name)]
        least = done.output + (int(packed) - done.packed if totals and not self._only else 0)
        if (unnamed and done.files + len(ahead) != files) or any(
            file.sparse is not False for file in wanted
        ):
            return least, math.inf
        blocks = sum(len(file.generations) for file in wanted)
        most = blocks * (self._block_size or math.inf) if blocks else 0
        return least, done.output + min(most, packed - done.packed)

    def _refuses(self, name: bytes) -> bool:
        return bool(self._only and name and not self._only.match(name))

    def _measure(self, first: int, named: Mapping[int, LoneFile]) -> _Measure | None:
        file = named.get(first)
        if file and self._refuses(file.name):
            return _Measure(file.generations.stop, 1)
        if (head := self._spool.head(first)) is None or head.part.first != first:
            return None
        part, self._block_size = head.part, head.part.block_size
        if self._spool.first_missing >= part.generations.stop:
            return self._from_manifest(part)
        alone = file or part.size - part.manifest_size >= self._least_alone
        if alone and (not self._only or (file and file.name)):
            return self._from_first_block(part, file.sparse if file else None)
        return None

    def _from_manifest(self, part: Part) -> _Measure | None:
        packed = part.size - part.manifest_size
        if (entries := self._spool.manifest(part)) is None:
            return None
        files = sum(entry.type == EntryType.FILE for entry in entries)
        output = sum(entry.size for entry in entries if not self._refuses(entry.name))
        return _Measure(part.generations.stop, files, output, packed)

    def _from_first_block(self, part: Part, sparse: bool | None) -> _Measure | None:
        size = packed = part.size - part.manifest_size
        if sparse is not False:
            spool, first = self._spool, part.first
            if not (spool.is_certain(first, first) and (block := spool.block(first))):
                return None
            if sparse is None and MAGIC.startswith(block.data[: len(MAGIC)]):
                return None
            if sparse:
                if len(block.data) < HEAD_SIZE or block.data[: len(MAGIC)] != MAGIC:
                    return None
                size = file_size(block.data)
        return _Measure(part.generations.stop, 1, size, packed)
