"""Writes checked blocks into their parts, and watches for harm to the blocks that wait there."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from fecd.engine.receive.events import BlockDecoded, RowSource
from fecd.storage.directory.history import History
from fecd.storage.directory.lifecycle import Lifecycle
from fecd.storage.directory.shipment_order import ShipmentOrder
from fecd.storage.fs.free_space import TRANSIENT, Room, require_room
from fecd.storage.results import Working
from fecd.storage.staging.consecutive import consecutive_blocks
from fecd.storage.staging.disk_space import DiskSpace
from fecd.storage.staging.open_contents import OpenContents
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.stored_blocks import BlockSource, StoredBlocks
from fecd.storage.staging.work import Work
from fecd.storage.staging.write_retries import WriteRetries
from fecd.wire.block import Block
from fecd.wire.sealing import session_time

_AUDITED = 8
"""One audit looks at this many of the newest parts, and at this many others in rotation."""


@dataclass
class BlockWriter:
    """A writer stores checked blocks in their parts. It is also the rebuilder's `BlockKeeper`."""

    contents: OpenContents
    work: Work
    retries: WriteRetries
    space: DiskSpace
    shipments: ShipmentOrder
    history: History
    lifecycle: Lifecycle
    _to_audit: list[tuple[StagedContent, PartFile]] = field(default_factory=list, init=False)

    def add(self, decoded: Sequence[BlockDecoded]) -> None:
        """Blocks that lie side by side take fewer calls to the disk."""
        for blocks, sent_at in consecutive_blocks(decoded):
            # The last takes the usual way, which finds out whether the part is harmed or complete.
            for block in blocks[-1:] if self._add_together(blocks[:-1], sent_at) else blocks:
                self._add(block, sent_at)

    def audit(self) -> None:
        """Looks for signs of harm, while a later pass can still bring the blocks again.

        A part that proves whole waits for the block that was reported lost. Its transfer may be
        over by now, and a later one may have delivered newer files.
        """
        if not self._to_audit:
            self._to_audit = list(self._newest_first())[::-1]
        others = [self._to_audit.pop() for _ in self._to_audit[:_AUDITED]]
        newest = itertools.islice(self._newest_first(), _AUDITED)
        for staged, file in dict.fromkeys([*newest, *others]):
            first = file.part.first
            filling = staged.parts.files.get(first) is file and staged.parts.is_filling(first)
            if filling and staged.carried and self.contents.holds(staged):
                with self.lifecycle.refusing(staged, file.part), _unless_transient():
                    file.notice_changes()
                    if file.suspect:
                        self.work.report(*staged.recheck(file))

    def blocks_of(self, staged: StagedContent) -> BlockSource:
        return StoredBlocks(self.contents.root, staged)

    def add_rebuilt(self, staged: StagedContent, source: RowSource, block: Block) -> bool:
        self._add(block, session_time(source.session))
        first = block.head.part.first
        return not (first in self.retries.of(staged) or staged.parts.is_given_up(first))

    def has_room_for_block(self, staged: StagedContent, block: Block) -> bool:
        part = block.head.part
        size = 2 * part.block_size if part.first in staged.parts.files else part.size
        try:
            require_room(self.contents.state, size)
        except OSError:
            return False
        return self.allows_rows(size)

    def allows_rows(self, size: int) -> bool:
        return self.space.quota.allows_rows(size)

    def make_room(self, needed: Room, errno: int | None, spare: bytes) -> bool:
        return self.space.make_room(needed, errno, spare)

    def handle_rebuild_over(self, staged: StagedContent) -> None:
        self.lifecycle.review(staged)

    def _add_together(self, blocks: Sequence[Block], sent_at: int) -> bool:
        """Stores consecutive blocks if nothing is out of the ordinary, and says whether it has."""
        if not blocks or (staged := self.contents.get(blocks[0].head.content)) is None:
            return False
        if any(block.is_packed for block in blocks):  # each is expanded only as it is written
            return False
        first = blocks[0].head.part.first
        file = staged.parts.files.get(first)
        if file is None or not staged.parts.is_filling(first) or self.retries.of(staged):
            return False
        stored = file.add_consecutive(blocks, sent_at)
        for block in blocks if stored else ():
            staged.note_decoded(block.head.generation)
        return stored

    def _add(self, block: Block, sent_at: int) -> None:
        staged, part = self.contents.get(block.head.content), block.head.part
        if staged is None or not staged.parts.is_filling(part.first):
            return
        staged.note_decoded(block.head.generation)
        staged.parts.total = block.head.total
        self.retries.note_block(staged, part)
        self.shipments.note_block(staged)
        with self.lifecycle.refusing(staged, part):
            try:
                file = self._write(staged, block.expanded(), sent_at)
                if block.is_packed:  # the store may be far behind the sender
                    self.work.report(Working(staged.id))
                if file.suspect:
                    self.work.report(*staged.recheck(file))
                self.retries.clear(staged, part)
                self.lifecycle.queue_if_complete(staged, file)
            except OSError as error:
                if error.errno not in TRANSIENT:
                    raise
                needed = _room_to_go_on(staged, block)
                self.space.postpone(staged, part, needed, error, [block.head.generation])

    def _write(self, staged: StagedContent, block: Block, sent_at: int) -> PartFile:
        parts, part = staged.parts, block.head.part
        while True:
            try:
                if part.first not in parts.files:
                    self.space.claim(staged, part)
                    if not (parts.files or parts.settled):
                        self.history.note_stored(staged)
                file = parts.file_of(part, block.head.total)
                file.add(block, sent_at)
            except OSError as error:
                if not self.space.make_room_for(staged, part, _room_to_go_on(staged, block), error):
                    raise
            else:
                return file

    def _newest_first(self) -> Iterator[tuple[StagedContent, PartFile]]:
        for staged in reversed(self.contents):
            yield from ((staged, file) for file in reversed(staged.parts.files.values()))


def _room_to_go_on(staged: StagedContent, block: Block) -> Room:
    """The rest of a part is reckoned in whole blocks, so it can come out less than this block."""
    rest = staged.room_for(block.head.part)
    return rest._replace(size=max(rest.size, block.size))


@contextlib.contextmanager
def _unless_transient() -> Iterator[None]:
    """Ignores an error that may pass, in work that loses nothing by it and is done again anyway."""
    try:
        yield
    except OSError as error:
        if error.errno not in TRANSIENT:
            raise
