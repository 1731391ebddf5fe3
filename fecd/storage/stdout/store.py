"""The store behind `--out -`: blocks wait in a temporary directory until the output has had them.

It writes nothing to the output itself, so a slow reader never keeps it from taking blocks. It hands
out a few batches at a time, and tells a sender that can wait how far ahead it may go.
"""

import contextlib
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial as bound
from pathlib import Path

from fecd.engine.receive.events import Previewed, RowSource, TransferInfo
from fecd.patterns import Patterns
from fecd.storage import results
from fecd.storage.fs.free_space import TRANSIENT, Room, require_room
from fecd.storage.resources import DEFAULT_RESOURCES, Resources
from fecd.storage.results import ContentDone, Outcome, Resumed
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.rebuilding import RebuildingStaging
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.stored_blocks import BlockSource
from fecd.storage.staging.tasks import Task
from fecd.storage.stdout.block_spool import BlockSpool
from fecd.storage.stdout.cross_sums import CrossSums
from fecd.storage.stdout.ordered_output import OrderedOutput, OutputFailed, Piece
from fecd.wire.block import Block, Part
from fecd.wire.cross_layout import CrossLayout
from fecd.wire.header import MAX_GENERATIONS, Malformed

_ROOM = 128 << 20
"""For the blocks of a sender that can wait: a round trip of 100 ms at several Gbit/s."""
_BEHIND = 8
"""One part in this many of that is for written blocks, in case word of a cross code comes late."""
_BATCH, _BATCHES = 4 << 20, 2
"""Bytes handed out at once, and how many such may be with the output."""
_PIECE_COST = 4096
_LEAST_BLOCK = 4096
"""A block's file takes at least this many bytes, on most file systems."""


@dataclass
class _Feed:
    """One content on its way out."""

    playback: OrderedOutput
    folding: CrossSums
    source: RowSource | None = None
    """Of the latest transfer to send a preview."""
    unfolded: int = 0
    """Blocks that have come since the last fold."""
    blocks: int = 0
    """That the room holds. Zero until one has shown their size."""
    limit: int = 0
    starved: bool = True
    """When it was last asked for pieces, it had no more."""
    ending: ContentDone | None = None
    """To report once the output has taken what it was given."""


class Spool(RebuildingStaging):
    """The first content that has something to write gets the output."""

    def __init__(
        self,
        root: Path,
        key: bytes | None = None,
        only: Patterns | None = None,
        room: int | None = None,
        capacity: int | None = None,
        *,
        resources: Resources = DEFAULT_RESOURCES,
    ) -> None:
        """`room` is for the blocks that wait, and `capacity` is what the output can hold."""
        super().__init__(root, math.inf, key, resources)
        self._capacity, self._explained_wait = capacity, False
        self._only, self._room = only, min(room or _ROOM, _ROOM)
        with contextlib.suppress(OSError):
            if (status := os.statvfs(root)).f_blocks:
                self._room = min(self._room, status.f_bavail * status.f_frsize // 2)
        self._feeds: dict[bytes, _Feed] = {}
        self._taken: bytes | None = None
        self._ended: ContentDone | None = None
        """Of the content that has the output."""
        self._batches = 0
        self._origin: int | None = None
        """The transfer of the block that is being added."""

    def open(self, content: bytes, run: TransferInfo = TransferInfo()) -> list[Outcome]:  # noqa: B008 (immutable)
        if self._ended and self._ended.content == content:
            return [Resumed(content, [], 0, run.transfer), self._ended._replace(why=None)]
        partial = self._open[content] = self._open.get(content) or self._new_partial(content)
        partial.run, have = run, []
        if feed := self._feeds.get(content):
            have = feed.playback.spool.settled(doubted_from=feed.playback.position)
            self.report(results.OutputLimit(content, feed.limit or MAX_GENERATIONS))
        self.report(Resumed(content, have, 0, run.transfer))
        return self._take()

    def handle_preview(self, news: Previewed) -> list[Outcome]:
        if partial := self._open.get(news.content):
            feed = self._feed(partial, news.total)
            if news.transfer is not None:
                feed.source = RowSource(news.content, news.transfer, news.session, None)
            if news.total == feed.playback.spool.total:
                feed.playback.handle_preview(news)
                self._advance(partial, may_rebuild=news.may_rebuild)
        return self._take()

    def add_from(self, transfer: int | None, block: Block) -> list[Outcome]:
        self._origin = transfer
        return self.add(block, None)

    def _add_rebuilt(self, source: RowSource, block: Block) -> None:
        self._origin = source.transfer
        super()._add_rebuilt(source, block)

    def _feed(self, partial: StagedContent, total: int) -> _Feed:
        if (content := partial.content) not in self._feeds:
            spool = BlockSpool(partial.directory, total, partial.lock, bound(self._lose, content))
            leave_out = bound(self._leave_out, content)
            playback = OrderedOutput(
                content,
                spool,
                self._only,
                leave_out,
                streamed_part=self.resources.limits.streamed_part,
                capacity=self._capacity,
            )
            self._feeds[content] = _Feed(playback, CrossSums(spool, partial.directory, self._key))
        return self._feeds[content]

    def _lose(self, content: bytes, generations: list[int], harmed: int) -> None:
        self.report(results.BlocksLost(content, generations[0], generations, harmed))

    def _leave_out(self, content: bytes, name: bytes) -> None:
        self.report(results.LeftOut(name, content))

    def _write_block(self, partial: StagedContent, block: Block, sent_at: int) -> None:
        feed, part = self._feed(partial, block.head.total), block.head.part
        origin, self._origin = self._origin, None
        feed.blocks = feed.blocks or max(2, self._room // max(part.block_size, _LEAST_BLOCK))
        while True:
            try:
                feed.playback.spool.add(block, origin)
                break
            except OSError as error:
                if not self.make_room(Room(len(block.data)), error.errno):
                    raise
        feed.unfolded += 1
        self._unblock(partial, part)
        self._advance(partial)

    def make_room(self, needed: Room, error: int | None, spare: bytes = b"") -> bool:
        """Blocks that are kept only for the cross code give way."""
        shelves = [feed.playback.spool for feed in self._feeds.values()]
        return error in TRANSIENT and any(spool.release_below(math.inf) for spool in shelves)

    def _fits(self, partial: StagedContent, block: Block) -> bool:
        try:
            require_room(self.state, 2 * len(block.data))
        except OSError:
            return False
        return True

    def _blocks_of(self, partial: StagedContent) -> BlockSource:
        assert partial.layout is not None
        return self._feed(partial, partial.layout.total).folding

    def output_took(self, content: bytes, failure: str | None) -> list[Outcome]:
        """The answer to a `ToOutput`."""
        self._batches -= 1
        if partial := self._open.get(content):
            if failure:
                self._abandon(partial, failure)
            else:
                self._advance(partial)
        return self._take()

    def _advance(self, partial: StagedContent, *, may_rebuild: bool | None = None) -> None:
        feed = self._feeds[partial.content]
        if self._taken not in (None, partial.content):
            return
        while self._batches < _BATCHES and not feed.ending:
            if not (pieces := list(self._next_batch(partial.content, feed))):
                break
            self._taken, self._batches = partial.content, self._batches + 1
            self.report(results.ToOutput(partial.content, pieces))
        if feed.ending and not self._batches:
            self._end(partial, feed.ending._replace(took_some=self._taken is not None))
            return
        playback = feed.playback
        if may_rebuild is False or playback.spool.first_missing == playback.spool.total:
            self._outcomes += (results.Unwanted(partial.content, run) for run in playback.unwanted)
            playback.unwanted.clear()
        self._give_room(partial, feed)

    def _next_batch(self, content: bytes, feed: _Feed) -> Iterator[Piece]:
        size, playback = 0, feed.playback
        try:
            while size < _BATCH:
                piece = next(playback.pieces)
                feed.starved = piece is None
                if piece is None:
                    return
                size += _PIECE_COST + (len(piece) if isinstance(piece, memoryview) else 0)
                yield piece
        except StopIteration:
            feed.ending = ContentDone(content, not playback.left_out, declined=playback.left_out)
        except (OutputFailed, Malformed) as error:
            feed.ending = ContentDone(content, False, str(error))
        except OSError as error:
            feed.ending = ContentDone(content, False, self._explain(error))

    def _give_room(self, partial: StagedContent, feed: _Feed) -> None:
        """While the output waits for the sender, the sender must not wait for the output."""
        spool, position, behind = (
            feed.playback.spool,
            feed.playback.position,
            feed.blocks // _BEHIND,
        )
        gap, layout = spool.first_missing, partial.layout
        if layout and layout.total == spool.total and gap < spool.total:
            spool.release_below(layout.span(layout.span_of(gap)).start)
            self._fold_if_due(partial, feed, layout, layout.span_of(gap))
        else:
            spool.release_below(position - behind)
        if feed.playback.awaits_size and gap > position + feed.blocks and not self._explained_wait:
            self._explained_wait = True
            text = "cannot tell yet whether all the files will fit the device"
            self.report(results.Trouble(f"{text}; until then they wait in {self.root}"))
        starved = feed.starved and self._batches < _BATCHES and not feed.ending
        limit = min((gap if starved else position) + feed.blocks - behind, MAX_GENERATIONS)
        if feed.blocks and limit > feed.limit:
            feed.limit = limit
            self.report(results.OutputLimit(partial.content, limit))

    def _fold_if_due(
        self, partial: StagedContent, feed: _Feed, layout: CrossLayout, span: int
    ) -> None:
        """A fold reads and writes all the span's sums, so it waits for as many rows of blocks."""
        due = max(feed.blocks // 2, layout.stripes * layout.checks // layout.k)
        source, heard = feed.source, partial.heard
        if feed.unfolded >= due and source and heard and heard.transfer == source.transfer:
            feed.unfolded = 0
            self._tasks.append(self._while_open(partial, feed.folding.fold(source, layout, span)))

    def drop(self, content: bytes) -> list[Outcome]:
        """It stays open if it may have the output, since a restarted sender may take it up."""
        if self._only and content != self._taken and (partial := self._open.get(content)):
            self._close(partial)
        return []

    def _refuse(self, partial: StagedContent, part: Part, why: str) -> None:
        self._abandon(partial, why)

    def _abandon(self, partial: StagedContent, why: str) -> None:
        self._end(partial, ContentDone(partial.content, False, why))

    def _end(self, partial: StagedContent, done: ContentDone) -> None:
        if done.took_some or not self._only:
            self._ended = done
        self.report(done)
        self._close(partial)

    def _close(self, partial: StagedContent) -> None:
        self._feeds.pop(partial.content, None)
        partial.remove()
        super()._close(partial)

    def _resume(self, partial: StagedContent, *, fresh: bool) -> int:
        raise AssertionError("nothing outlives a spool")

    def _deliver(self, partial: StagedContent, file: PartFile) -> Task:
        raise AssertionError("a spool keeps blocks, and no parts")

    def _finish(self, partial: StagedContent) -> None:
        raise AssertionError("a spool settles no parts")
