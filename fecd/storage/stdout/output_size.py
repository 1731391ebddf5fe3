"""This module works out how many bytes a content will put on an output, before any is written.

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
    """A measure says how much one part holds, or all the parts up to some generation."""

    stop: int
    """The next part starts at this generation."""
    files: int
    output: int = 0
    """The wanted files have this many bytes, with the zeros of a sparse one."""
    packed: int = 0
    """All the files have this many bytes as they are sent. It is 0 if that is not known."""

    def followed_by(self, part: "_Measure") -> "_Measure":
        return _Measure(
            stop=part.stop,
            files=self.files + part.files,
            output=self.output + part.output,
            packed=self.packed + part.packed,
        )


def refuses(only: Patterns | None, name: bytes) -> bool:
    """Says whether `--only` leaves a file out. An empty name is one that is not known yet."""
    return bool(only and name and not only.match(name))


class OutputSize:
    """This bounds the size of an output. Ask before the output has spent any block."""

    def __init__(self, spool: BlockSpool, only: Patterns | None, streamed_part: int) -> None:
        """A part with `streamed_part` bytes of data is known to be one file."""
        self._spool = spool
        self._only = only
        self._streamed_part = streamed_part
        self._measured = _Measure(stop=0, files=0)
        """This is the sum of the parts that have been measured."""
        self._block_size = 0

    def bounds(
        self, start: int, named: Mapping[int, LoneFile], totals: tuple[int, int] | None
    ) -> tuple[int, float]:
        """Returns the least and the most that the output may come to.

        The parts below `start` have only directories, `named` has the large files by their first
        generations, and `totals` are the content's files and their packed bytes.
        """
        done = self._measured._replace(stop=max(self._measured.stop, start))
        while done.stop < self._spool.total and (part := self._measure(done.stop, named)):
            done = done.followed_by(part)
        self._measured = done
        ahead = [file for first, file in named.items() if first >= done.stop]
        files, packed = totals or (math.inf, math.inf)
        unnamed = self._spool.total - done.stop - sum(len(file.generations) for file in ahead)
        wanted = [file for file in ahead if not refuses(self._only, file.name)]
        least = done.output + (int(packed) - done.packed if totals and not self._only else 0)
        if (unnamed and done.files + len(ahead) != files) or any(
            file.sparse is not False for file in wanted
        ):
            return least, math.inf
        blocks = sum(len(file.generations) for file in wanted)
        most = blocks * (self._block_size or math.inf) if blocks else 0
        return least, done.output + min(most, packed - done.packed)

    def _measure(self, first: int, named: Mapping[int, LoneFile]) -> _Measure | None:
        file = named.get(first)
        if file and refuses(self._only, file.name):
            return _Measure(file.generations.stop, files=1)
        if (head := self._spool.head(first)) is None or head.part.first != first:
            return None
        part = head.part
        self._block_size = part.block_size
        if self._spool.first_missing >= part.generations.stop:
            return self._from_manifest(part)
        alone = file or part.size - part.manifest_size >= self._streamed_part
        if alone and (not self._only or (file and file.name)):
            return self._from_first_block(part, file.sparse if file else None)
        return None

    def _from_manifest(self, part: Part) -> _Measure | None:
        packed = part.size - part.manifest_size
        if (entries := self._spool.manifest(part)) is None:
            return None
        files = sum(entry.type == EntryType.FILE for entry in entries)
        output = sum(entry.size for entry in entries if not refuses(self._only, entry.name))
        return _Measure(part.generations.stop, files, output, packed)

    def _from_first_block(self, part: Part, sparse: bool | None) -> _Measure | None:
        size = packed = part.size - part.manifest_size
        if sparse is not False:
            certain = self._spool.is_certain(part.first, part.first)
            if not (certain and (block := self._spool.block(part.first))):
                return None
            if sparse is None and MAGIC.startswith(block.data[: len(MAGIC)]):
                return None
            if sparse:
                if len(block.data) < HEAD_SIZE or block.data[: len(MAGIC)] != MAGIC:
                    return None
                size = file_size(block.data)
        return _Measure(part.generations.stop, files=1, output=size, packed=packed)
