"""A host patches a large file by taking chunks from its older file, and asking for the rest."""

import contextlib
import os
import stat
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field

from blake3 import blake3

from fecd.mirror import wants
from fecd.mirror.index import IndexRecord
from fecd.mirror.receiving.parcels import Parcels, Piece
from fecd.mirror.receiving.site import Site
from fecd.mirror.recipes import CHUNK_DIGEST_SIZE, FileChunk, chunks_of, unpack_recipe
from fecd.storage.fs import disk
from fecd.storage.staging.work import Task
from fecd.wire.header import Malformed

_LEAST_BASIS = 1 / 16
"""An older file with less than this share of the new size saves too little to be worth a round."""


@dataclass
class _Patch:
    chunks: list[FileChunk] = field(default_factory=list)
    """This is empty until the recipe has come."""
    found: dict[bytes, Piece] = field(default_factory=dict)
    """The chunks of these digests are on this host."""
    searched: set[bytes] = field(default_factory=set)

    def missing(self) -> dict[bytes, int]:
        """Returns the number of one chunk for each digest that has not been found."""
        chunks = enumerate(self.chunks)
        return {chunk.digest: at for at, chunk in chunks if chunk.digest not in self.found}


class Patches:
    """These are the large files that are being patched, by the digests that they are to have."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._patches: dict[bytes, _Patch] = {}
        self._spoiled: set[bytes] = set()
        """These files did not come out right, and are asked for whole."""

    def plan(self, records: Iterable[IndexRecord]) -> None:
        """Takes one record for each file that is lacking, and forgets all other patches."""
        large = [record for record in records if record.entry.large]
        self._spoiled.intersection_update(record.detail for record in large)
        self._patches = {
            record.detail: self._patches.get(record.detail) or _Patch()
            for record in large
            if record.detail not in self._spoiled and self._has_basis(record)
        }

    def _has_basis(self, record: IndexRecord) -> bool:
        with contextlib.suppress(OSError), self._site.opened(record.name) as fd:
            status = os.fstat(fd)
            return stat.S_ISREG(status.st_mode) and status.st_size >= _LEAST_BASIS * record.size
        return False

    def __iter__(self) -> Iterator[bytes]:
        return iter(list(self._patches))

    def add_recipe(self, raw: bytes) -> None:
        with contextlib.suppress(Malformed):
            digest, chunks = unpack_recipe(raw)
            if (patch := self._patches.get(digest)) and not patch.chunks:
                patch.chunks = chunks

    def forget(self, digest: bytes) -> None:
        self._patches.pop(digest, None)

    def give_up(self, digest: bytes) -> None:
        if self._patches.pop(digest, None):
            self._spoiled.add(digest)

    def pieces(
        self, record: IndexRecord, parcels: Parcels, names: Iterable[bytes]
    ) -> Generator[int, None, list[Piece] | None]:
        """Returns the pieces of a file once all are here. `names` are its parcels of chunks."""
        patch = self._patches[record.detail]
        if not patch.chunks:
            return None
        if sum(chunk.size for chunk in patch.chunks) != record.size:
            self.give_up(record.detail)
            return None
        for name in [each for each in (record.name, *names) if each not in patch.searched]:
            patch.searched.add(name)
            with contextlib.suppress(OSError), self._site.opened(name) as fd:
                if name == record.name:
                    yield from self._search_basis(patch, record, fd)
                else:
                    yield from _search_parcel(patch, parcels, name, fd)
        return None if patch.missing() else _joined(patch.found[c.digest] for c in patch.chunks)

    def _search_basis(self, patch: _Patch, record: IndexRecord, fd: int) -> Task:
        needed = {chunk.digest for chunk in patch.chunks}
        data = disk.chunks(fd, self._site.tree.resources.limits.chunk)
        for offset, size, digest in chunks_of(data, record.size):
            if digest in needed:
                patch.found[digest] = Piece(record.name, offset, size)
            yield size

    def wants(self, number: int, record: IndexRecord) -> tuple[int, list[int], int]:
        """Returns the subject and the numbers to ask for, and how many bytes those are."""
        if (patch := self._patches.get(record.detail)) is None:
            return wants.FILES, [number], record.size
        if not patch.chunks:
            return wants.RECIPES, [number], 1
        missing = list(patch.missing().values())
        return wants.CHUNKS + number, missing, sum(patch.chunks[at].size for at in missing)


def _search_parcel(patch: _Patch, parcels: Parcels, name: bytes, fd: int) -> Task:
    for offset, size, digest in patch.chunks:
        if digest not in patch.found:
            found = blake3()
            for data in parcels.read(fd, offset, size):
                found.update(data)
                yield len(data)
            if found.digest(CHUNK_DIGEST_SIZE) == digest:
                patch.found[digest] = Piece(name, offset, size)


def _joined(pieces: Iterable[Piece]) -> list[Piece]:
    joined: list[Piece] = []
    for piece in pieces:
        last = joined[-1] if joined else None
        if last and (last.name, last.offset + last.size) == piece[:2]:
            joined[-1] = last._replace(size=last.size + piece.size)
        else:
            joined.append(piece)
    return joined
