"""Keeps the packets of generations that came short, and rebuilds blocks from them.

Nothing here can cost a block that has arrived. At worst, a missing one is not rebuilt.
"""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Protocol

from fecd.engine.receive.events import (
    BlockDecoded,
    RebuildDue,
    RowsHeld,
    RowSource,
    SeriesInfoHeard,
)
from fecd.storage.fs.free_space import Room
from fecd.storage.results import RebuildOver, Rebuilt, Trouble
from fecd.storage.staging.open_contents import OpenContents
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.stored_blocks import BlockSource, missing_from
from fecd.storage.staging.stripe_rebuild import (
    StripeRebuild,
    checked_block,
    combine,
    has_cross_rows,
    stripes_to_try,
)
from fecd.storage.staging.work import Task, Work
from fecd.text import reason
from fecd.wire.block import Block

_STEPS_PER_LOOK = 64
"""A rebuild checks once in this many steps whether a later pass has made it needless."""
_CONTENT_AND_TRANSFER = attrgetter("block.head.content", "transfer")


class BlockKeeper(Protocol):
    """A rebuilder reads a content's blocks from one of these, and gives it those that it makes."""

    def blocks_of(self, staged: StagedContent) -> BlockSource: ...

    def add_rebuilt(self, staged: StagedContent, source: RowSource, block: Block) -> bool:
        """Stores a block as if it had arrived, and says whether that has worked."""

    def has_room_for_block(self, staged: StagedContent, block: Block) -> bool: ...

    def allows_rows(self, size: int) -> bool:
        """Says whether the user's limit allows this many more bytes of packets."""

    def make_room(self, needed: Room, errno: int | None, spare: bytes) -> bool:
        """Frees room after an error, though not from the content `spare`. Says whether it has."""

    def handle_rebuild_over(self, staged: StagedContent) -> None: ...


class Rebuilder:
    """A rebuilder makes missing blocks from the packets that it has kept.

    A rebuild is a task of the store, so it takes its place among the deliveries.
    """

    def __init__(self, contents: OpenContents, work: Work, keeper: BlockKeeper) -> None:
        self._contents = contents
        self._work = work
        self._keeper = keeper

    def handle_series_info(self, heard: SeriesInfoHeard) -> None:
        if staged := self._contents.get(heard.content):
            staged.heard = heard
            if heard.series_info.cross is None:
                staged.rows.discard_cross_rows(heard.transfer)

    def keep_as_sent(self, decoded: Sequence[BlockDecoded]) -> None:
        """Stores the proofs and the compressed forms of blocks, which a cross code covers."""
        for block in (each.block for each in decoded if each.block.packed):
            staged = self._contents.get(block.head.content)
            if staged and (layout := staged.layout) and layout.total == block.head.total:
                if self._keeper.allows_rows(2 * block.size):  # for the copy, and for the block
                    staged.packed.add(block, layout)
                else:
                    staged.packed.discard()
        signed = (each for each in decoded if each.block.proof)
        for (content, transfer), some in groupby(signed, _CONTENT_AND_TRANSFER):
            staged = self._contents.get(content)
            if staged and transfer is not None and _may_have_cross_code(staged, transfer):
                staged.proofs.add(transfer, (each.block for each in some))

    def keep_rows(self, held: RowsHeld) -> None:
        """Stores a generation's packets, and decodes it if they suffice with those of before."""
        if (staged := self._contents.get(held.source.content)) is None:
            return
        layout = held.source.layout
        try:
            merged = self._write_rows(staged, held)
        except OSError as error:
            if layout is not None and not staged.rows.refused:
                text = f"cannot keep packets in {self._contents.state.parent}: {reason(error)}"
                self._work.report(Trouble(f"{text}; what an outage took may not be rebuilt"))
            staged.rows.refused = True
            return
        of_cross_code = layout is not None and held.generation >= layout.total
        if merged is held or of_cross_code or (whole := combine(merged)) is None:
            return
        if block := checked_block(held.source, held.generation, whole):
            self._add(staged, held.source, block)
        else:  # Some row is forged, and would spoil every later try.
            staged.rows.discard(held.source.transfer, held.generation)

    def rebuild(self, due: RebuildDue) -> None:
        staged = self._contents.get(due.source.content)
        too_soon = staged and staged.rebuilds and not due.last_chance
        if staged is None or too_soon or not self._queue(staged, due, answer=True):
            self._answer(staged, due.source)

    def resume(self, staged: StagedContent, keys: Sequence[bytes | None]) -> None:
        """Queues the rebuilds that an earlier run had no time for."""
        for rows in list(staged.rows.transfers.values()):
            source = rows.source
            if source.layout and has_cross_rows(staged.rows, source):
                missing = missing_from(staged, source.layout.total)
                # The rows do not say which key they have, and with a wrong one nothing is rebuilt.
                for key in keys or [None]:
                    rows.tried.clear()
                    due = RebuildDue(source._replace(key=key), missing, {}, last_chance=True)
                    self._queue(staged, due, answer=False)

    def _write_rows(self, staged: StagedContent, held: RowsHeld) -> RowsHeld:
        if not self._keeper.allows_rows(held.rows.size):
            raise OSError("unfinished files have reached their limit")
        while True:
            try:
                return staged.rows.add(held)
            except OSError as error:
                if not self._keeper.make_room(Room(held.rows.size, 1), error.errno, staged.id):
                    raise

    def _queue(self, staged: StagedContent, due: RebuildDue, *, answer: bool) -> bool:
        """Queues a rebuild if any stripe is worth a try, and says whether one is."""
        if stripes := stripes_to_try(staged.rows, due):
            staged.rebuilds += 1
            self._work.tasks.append(self._rebuild(staged, due, stripes, answer=answer))
        return bool(stripes)

    def _rebuild(
        self, staged: StagedContent, due: RebuildDue, stripes: list[int], *, answer: bool
    ) -> Task:
        assert due.source.layout is not None
        attempt = StripeRebuild(due, due.source.layout, staged.rows, staged.proofs, staged.packed)
        task = self._try_each(staged, due.source, attempt, stripes)
        try:
            yield from self._contents.while_open(staged, task)
        except OSError as error:
            where = self._contents.state.parent
            self._work.report(Trouble(f"cannot rebuild from {where}: {reason(error)}"))
        staged.rebuilds -= 1
        if answer:
            self._answer(staged, due.source, attempt.rejected)
        self._keeper.handle_rebuild_over(staged)

    def _try_each(
        self, staged: StagedContent, source: RowSource, attempt: StripeRebuild, stripes: list[int]
    ) -> Task:
        def store(stripe: int, block: Block) -> None:
            tasks = self._work.tasks
            queued = len(tasks)
            staged.rows.discard_generation(block.head.generation)
            if not self._keeper.has_room_for_block(staged, block):
                for number in attempt.carriers(stripe):  # the decoder has these in memory by now
                    staged.rows.discard(source.transfer, number)
            self._add(staged, source, block)
            if len(tasks) > queued:
                # This delivery goes before those of later transfers, which may have newer versions.
                tasks.insert(1, tasks.pop())

        blocks = self._keeper.blocks_of(staged)
        for stripe in stripes:
            for step, done in enumerate(attempt.run(stripe, blocks, partial(store, stripe))):
                if step % _STEPS_PER_LOOK == 0 and staged.parts.all_arrived:
                    return
                yield done

    def _add(self, staged: StagedContent, source: RowSource, block: Block) -> None:
        holds = self._contents.holds
        if holds(staged):
            self.keep_as_sent([BlockDecoded(block, None, source.transfer)])
        if holds(staged) and self._keeper.add_rebuilt(staged, source, block) and holds(staged):
            self._work.report(Rebuilt(staged.id, block.head.generation, block.size))

    def _answer(self, staged: StagedContent | None, source: RowSource, rejected: int = 0) -> None:
        stored = staged is not None and has_cross_rows(staged.rows, source)
        self._work.report(RebuildOver(source.transfer, stored, rejected))


def _may_have_cross_code(staged: StagedContent, transfer: int) -> bool:
    if staged.heard and staged.heard.transfer == transfer:
        return staged.layout is not None
    return not (staged.transfer.polled and staged.transfer.transfer == transfer)
