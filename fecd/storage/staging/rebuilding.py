"""Adds to a store the packets of short generations, and the blocks that are rebuilt from them."""

import functools
from abc import ABC
from pathlib import Path

from fecd.engine.receive.events import Previewed, RebuildDue, RowsHeld, RowSource, SeriesInfoHeard
from fecd.storage.fs.free_space import Room, require_room
from fecd.storage.resources import Resources
from fecd.storage.results import Outcome, RebuildOver, Rebuilt, Trouble
from fecd.storage.staging.blocks import Staging
from fecd.storage.staging.delivered_blocks import FEW_PARTS
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.stored_blocks import BlockSource, StoredBlocks, missing_from
from fecd.storage.staging.stripe_rebuild import (
    StripeRebuild,
    combine,
    has_cross_rows,
    stripes_to_try,
)
from fecd.storage.staging.tasks import Task
from fecd.storage.staging.whole_part import WholePart
from fecd.text import reason
from fecd.wire.block import Block
from fecd.wire.sealing import session_time

_STEPS_PER_LOOK = 64


class RebuildingStaging(Staging, ABC):
    """Nothing here can cost a block: at worst, one is not rebuilt."""

    def __init__(self, root: Path, quota: float, key: bytes | None, resources: Resources) -> None:
        super().__init__(root, quota, resources)
        self._key = key

    def expect(self, heard: SeriesInfoHeard) -> list[Outcome]:
        if partial := self._open.get(heard.content):
            partial.heard = heard
            if heard.series_info.cross is None:
                partial.rows.discard_cross_rows(heard.transfer)
        return self._take()

    def handle_preview(self, news: Previewed) -> list[Outcome]:
        """A store that takes every file, and each only when it is whole, has no use for this."""
        return []

    def keep(self, held: RowsHeld) -> list[Outcome]:
        partial, idle, layout = (
            self._open.get(held.source.content),
            not self.busy,
            held.source.layout,
        )
        if partial is None:
            return []
        try:
            merged = self._write_rows(partial, held)
        except OSError as error:
            if layout is not None and not partial.rows.refused:
                text = f"cannot keep packets in {self.state.parent}: {reason(error)}"
                self.report(Trouble(f"{text}; what an outage took may not be rebuilt"))
            partial.rows.refused = True
            return self._take()
        crossing = layout is not None and held.generation >= layout.total
        if merged is not held and not crossing and (block := combine(merged, self._key)):
            self._add_rebuilt(held.source, block)
        return self.step() if idle else self._take()

    def _write_rows(self, partial: StagedContent, held: RowsHeld) -> RowsHeld:
        if not self._quota.has_room_for_rows(held.rows.size):
            raise OSError("unfinished files have reached their limit")
        while True:
            try:
                return partial.rows.add(held)
            except OSError as error:
                if not self.make_room(Room(held.rows.size, 1), error.errno, partial.content):
                    raise

    def rebuild(self, due: RebuildDue) -> list[Outcome]:
        partial, idle = self._open.get(due.source.content), not self.busy
        if partial is None or not self._queue_rebuild(partial, due):
            self._answer(partial, due.source)
        return self.step() if idle else self._take()

    def _rebuild_unasked(self, partial: StagedContent) -> None:
        """What an earlier run had no time for."""
        for rows in list(partial.rows.transfers.values()):
            source = rows.source
            keys_agree = bool(source.session) == (self._key is not None)
            if source.layout and keys_agree and has_cross_rows(partial.rows, source):
                missing = missing_from(partial, source.layout.total)
                self._queue_rebuild(partial, RebuildDue(source, missing, {}, True), asked=False)

    def _queue_rebuild(
        self, partial: StagedContent, due: RebuildDue, *, asked: bool = True
    ) -> bool:
        if partial.rebuilds and asked and not due.last_chance:
            return False
        if not (stripes := stripes_to_try(partial.rows, due)):
            return False
        partial.rebuilds += 1
        self._tasks.append(self._rebuild(partial, due, stripes, asked=asked))
        return True

    def _rebuild(
        self, partial: StagedContent, due: RebuildDue, stripes: list[int], *, asked: bool
    ) -> Task:
        assert due.source.layout is not None
        attempt = StripeRebuild(due, due.source.layout, partial.rows, self._key)
        work = self._try_each(partial, due.source, attempt, stripes)
        try:
            yield from self._while_open(partial, work)
        except OSError as error:
            self.report(Trouble(f"cannot rebuild from {self.state.parent}: {reason(error)}"))
        partial.rebuilds -= 1
        if asked:
            self._answer(partial, due.source, attempt.rejected)
        self._finish_if_done(partial)

    def _try_each(
        self, partial: StagedContent, source: RowSource, attempt: StripeRebuild, stripes: list[int]
    ) -> Task:
        def store(stripe: int, block: Block) -> None:
            """Its delivery goes before those of later transfers, which may have newer versions."""
            queued = len(self._tasks)
            partial.rows.discard_generation(block.head.generation)
            if not self._fits(partial, block):  # the decoder has the cross rows in memory by now
                for number in attempt.carriers(stripe):
                    partial.rows.discard(source.transfer, number)
            self._add_rebuilt(source, block)
            if len(self._tasks) > queued:
                self._tasks.insert(1, self._tasks.pop())

        blocks = self._blocks_of(partial)
        for stripe in stripes:
            for step, done in enumerate(
                attempt.run(stripe, blocks, functools.partial(store, stripe))
            ):
                if step % _STEPS_PER_LOOK == 0 and partial.has_all_blocks:
                    return  # a later pass was quicker
                yield done

    def _blocks_of(self, partial: StagedContent) -> BlockSource:
        return StoredBlocks(self.root, partial)

    def _add_rebuilt(self, source: RowSource, block: Block) -> None:
        self._add(block, session_time(source.session))
        partial, first = self._open.get(source.content), block.head.part.first
        if partial and first not in partial.postponed and first not in partial.stuck:
            self.report(Rebuilt(source.content, block.head.generation, len(block.data)))

    def _fits(self, partial: StagedContent, block: Block) -> bool:
        part = block.head.part
        size = 2 * part.block_size if part.first in partial.files else part.size
        try:
            require_room(self.state, size)
        except OSError:
            return False
        return self._quota.has_room_for_rows(size)

    def _answer(self, partial: StagedContent | None, source: RowSource, rejected: int = 0) -> None:
        stored = partial is not None and has_cross_rows(partial.rows, source)
        self.report(RebuildOver(source.transfer, stored, rejected))

    def _hold_open(self, partial: StagedContent, whole: WholePart) -> None:
        """Before a part's delivery, since other parts may have to be rebuilt with its help."""
        if len(whole.part.generations) != partial.total:
            partial.delivered.hold(whole, None if partial.layout else FEW_PARTS)
