"""Lets a content have what other contents have gained on the same parts.

Blocks are taken on the word of the parts' ids. Where those leave a doubt, they are only *borrowed*:
the last block is never among them, and its digest of the whole part decides whether they stay.
"""

import contextlib
import os
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path

from fecd.engine.receive.events import PartsListed
from fecd.storage.fs import disk
from fecd.storage.results import BlocksLost, Outcome
from fecd.storage.staging.part_file import BORROWED, RECORD_SIZE, BlockRecord, PartFile
from fecd.storage.staging.staged_content import Settled, StagedContent, contents_in, read_ids
from fecd.wire.block import Part
from fecd.wire.part_ids import PartId
from fecd.wire.shipment import token_of

_MOST_DELIVERED = 65536
_NO_FILES = b""
"""Tells a content that has no ids for now from one of release 0.1."""
_ROUNDS_KEPT = 4
"""Of a carousel's contents. What the earlier ones had has moved on, or is out of date."""


class BlockReuse:
    """Knows where unfinished parts lie, and which ones a carousel or a shipment has delivered."""

    def __init__(
        self,
        state: Path,
        in_use: Mapping[bytes, StagedContent],
        new_partial: Callable[[bytes], StagedContent],
        report: Callable[[Outcome], None],
        chunk_size: int,
    ) -> None:
        self._chunk_size = chunk_size
        self._in_use, self._new_partial, self._report = in_use, new_partial, report
        self._ids = {
            bytes.fromhex(path.name): _files_in(path, self._chunk_size)
            for path in contents_in(state)
        }
        """Of each content on disk. Release 0.1 kept none."""
        self._delivered: dict[tuple[bytes, bytes], Settled] = {}
        self._rounds: deque[tuple[bytes, bytes]] = deque()
        """The latest contents of carousels, each after its series."""

    def note_stored(self, partial: StagedContent) -> None:
        """It has a directory."""
        ids = self._ids.setdefault(partial.content, {_NO_FILES})
        ids.update(each.files for each in partial.save_ids())

    def note_settled(self, partial: StagedContent, first: int) -> None:
        settled, part_id = partial.settled[first], partial.ids.get(first)
        if (scope := partial.scope) and part_id and settled.whole and not settled.void:
            self._delivered[scope, part_id.files + part_id.change] = settled
            if len(self._delivered) > _MOST_DELIVERED:
                del self._delivered[next(iter(self._delivered))]

    def forget(self, content: bytes) -> None:
        self._ids.pop(content, None)

    def siblings(self, shipment: bytes) -> list[bytes]:
        """The contents on disk that the same shipment had before it lost some files."""
        token = token_of(shipment)
        return [each for each in self._ids if each != shipment and token_of(each) == token]

    def outdated_by(self, partial: StagedContent, *, finished: bool) -> list[bytes]:
        """The closed contents of the same shipment or carousel that are of no more use."""
        if token_of(partial.content):
            found = self.siblings(partial.content) if finished else []
        elif partial.scope:
            latest = partial.scope, partial.content
            self._rounds = deque([*(one for one in self._rounds if one != latest), latest], 1024)
            found = [c for scope, c in self._rounds if scope == partial.scope][:-_ROUNDS_KEPT]
        else:
            return []
        return [each for each in found if each in self._ids and each not in self._in_use]

    def take(
        self, partial: StagedContent, listed: PartsListed, busy: frozenset[bytes]
    ) -> list[Part]:
        """Returns the parts that have gained. Contents that are `busy` keep what they have."""
        for first in partial.settled.keys() & {each.first for each in listed.ids}:
            self.note_settled(partial, first)
        gained: list[Part] = []
        wanted = {each.files: each for each in listed.ids if partial.takes_from(each.first)}
        for content, files in list(self._ids.items()):
            unnamed = not (files or token_of(content)) and partial.scope and partial.files
            if content not in (partial.content, *busy) and (unnamed or files & wanted.keys()):
                with contextlib.suppress(OSError):
                    gained += self._take_from(content, partial, wanted, listed.total)
        for part_id in wanted.values():
            if settled := self._delivered.get((partial.scope, part_id.files + part_id.change)):
                part = settled.part._replace(first=part_id.first)
                if part.generations.stop <= listed.total and partial.takes(part):
                    partial.total = listed.total
                    partial.settle(settled._replace(part=part, files=0))
                    gained.append(part)
        return gained

    def _take_from(
        self, content: bytes, partial: StagedContent, wanted: dict[bytes, PartId], total: int
    ) -> list[Part]:
        donor, gained = self._in_use.get(content) or self._new_partial(content), []
        try:
            if content not in self._in_use:
                donor.load_settled()
                for first in donor.settled:
                    self.note_settled(donor, first)
            if not self._ids[content]:
                return self._copy_alike(donor, partial, wanted)
            for theirs in list(donor.ids.values()):
                file, ours = donor.files.get(theirs.first), wanted.get(theirs.files)
                if ours is None or theirs.first in donor.queued:
                    continue
                if file and (own := _counterpart(partial, file, ours.first, total)):
                    _adopt(own, file, total, sure=ours.change == theirs.change, move=True)
                    donor.discard(file.part)
                    self._report(BlocksLost(content, theirs.first, list(file.part.generations)))
                    gained.append(own.part)
                if content not in self._in_use:
                    self._ids[content] = self._ids[content] - {theirs.files} or {_NO_FILES}
            if content not in self._in_use and donor.empty:
                donor.remove()
                self.forget(content)
        finally:
            if content not in self._in_use:
                donor.close()
        return gained

    def _copy_alike(
        self, donor: StagedContent, partial: StagedContent, ids: dict[bytes, PartId]
    ) -> list[Part]:
        """With only their sizes to go by, the donor's blocks may be another file's, and stay."""
        gained = []
        for own in filter(None, (partial.files.get(each.first) for each in ids.values())):
            for file in donor.files.values() if own.part.first not in partial.compared else ():
                if file.part[1:] == own.part[1:] and partial.total:
                    _adopt(own, file, partial.total, sure=False, move=False)
                    partial.compared.add(own.part.first)
                    gained.append(own.part)
        return gained


def _files_in(directory: Path, chunk_size: int) -> set[bytes]:
    return {each.files for each in read_ids(directory, chunk_size)}


def _counterpart(partial: StagedContent, file: PartFile, first: int, total: int) -> PartFile | None:
    part = file.part._replace(first=first)
    if part.generations.stop > total or not file.stored():
        return None
    own = partial.file_of(part, total)
    return own if own.part == part else None


def _adopt(own: PartFile, donor: PartFile, total: int, *, sure: bool, move: bool) -> None:
    """Whichever has fewer blocks is copied into the other's data, and `own` ends with that."""
    part, have = own.part, own.stored()
    taken: dict[int, BlockRecord] = {}
    for head, sent_at in donor.records():
        generation = head.generation - donor.part.first + part.first
        if sure or generation != part.generations[-1]:
            head = head._replace(content=own.content, total=total, generation=generation, part=part)
            head = head if sure else head._replace(part_digest=BORROWED)
            taken[generation] = BlockRecord(head, sent_at)
    for generation in have:
        taken.pop(generation, None)
    own.suspect = True
    if move and len(taken) > len(have):
        _copy(own, donor, have, part)
        own.close()
        donor.close()
        os.rename(donor.data_path, own.data_path)
    else:
        _copy(donor, own, list(taken), part)
    heads = own.descriptors().heads
    for generation, stored in taken.items():
        disk.write_at(heads, stored.pack(), (generation - part.first) * RECORD_SIZE)


def _copy(source: PartFile, target: PartFile, generations: list[int], part: Part) -> None:
    for offset, length in map(part.span, generations):
        block = os.pread(source.descriptors().data, length, offset)
        disk.write_at(target.descriptors().data, block, offset)
