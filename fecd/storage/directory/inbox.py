"""The store behind `--out DIR`, which relates each content to those before it.

It takes a watcher's transfer once and in its turn, and keeps a file's progress when the content
around that file changes.
"""

import contextlib
import math
from collections import deque
from collections.abc import Iterable
from pathlib import Path

from fecd.engine.receive.events import PartsListed, QueueHeard, SeriesInfoHeard, TransferInfo
from fecd.storage.directory.delivery_order import Rank
from fecd.storage.directory.hook_wait import Names
from fecd.storage.directory.journal import PendingAction
from fecd.storage.directory.part_delivery import PartDelivery
from fecd.storage.directory.scheduler import DeliveryScheduler
from fecd.storage.directory.store import Store
from fecd.storage.fs import disk
from fecd.storage.resources import DEFAULT_RESOURCES, Resources
from fecd.storage.results import Adopted, FinishedEarlier, GaveWay, Outcome, Owed, Resumed
from fecd.storage.staging.block_reuse import BlockReuse
from fecd.storage.staging.delivery_record import DeliveryRecord, delivered_names
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.series_markers import (
    BEGUN,
    WAITING,
    FinishedTransfers,
    SeriesMarker,
    markers_in,
)
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.whole_part import WholePart
from fecd.wire.block import Block, Part
from fecd.wire.header import Malformed
from fecd.wire.manifest import EntryType, objection, unpack_manifest
from fecd.wire.shipment import TOKEN_SIZE, awaits_confirmation, token_of

_UNMARKED = 64
"""Transfers that are remembered as finished, in case their first outlook comes after that."""
_MOST_REFUSED = 16384
_MOST_HELD = 256
"""Shipments of which it is remembered what their failed deliveries did place."""


def _names_in(file: PartFile, resources: Resources) -> Names:
    """A part that cannot be read has none. Its own delivery will find out why."""
    with contextlib.suppress(OSError, disk.StoredDataChanged, Malformed):
        entries = (
            unpack_manifest(file.manifest) if file.manifest else WholePart(file, resources).entries
        )
        return Names(entry.name for entry in entries if entry.type != EntryType.DIRECTORY)
    return Names()


class Inbox(Store):
    """Adds marks, turns and adoption to a store."""

    def __init__(
        self,
        root: Path,
        quota: float = math.inf,
        owes: PendingAction | None = None,
        key: bytes | None = None,
        *,
        asks: bool = False,
        resources: Resources = DEFAULT_RESOURCES,
    ) -> None:
        """A receiver `asks` if it gives feedback."""
        super().__init__(root, quota, owes, key, resources=resources)
        self.finished = FinishedTransfers(self.state, resources.clock)
        self._unmarked: deque[tuple[bytes, int | None]] = deque(maxlen=_UNMARKED)
        self._turns = DeliveryScheduler(self.finished, self.report, asks=asks)
        self._adoption = BlockReuse(
            self.state, self._open, self._new_partial, self.report, resources.limits.chunk
        )
        self._opened: dict[StagedContent, int] = {}
        """For each shipment, its place among the deliveries of other series."""
        self._placed: dict[bytes, set[bytes]] = {}
        """By token."""
        self._refused: dict[bytes, bool] = {}
        """Shipments that only a restart could improve on, each with whether it was declined."""

    @property
    def has_shipments(self) -> bool:
        """Then `audit` must be called, as some wait for a time."""
        return bool(self._turns)

    @property
    def keeps_files(self) -> bool:
        """Whether some that an earlier run left have arrived whole, and wait for their turn."""
        left = (partial for partial in list(self._opened) if partial.run.transfer is None)
        return any(file.complete for partial in left for file in list(partial.files.values()))

    def open(self, content: bytes, run: TransferInfo = TransferInfo()) -> list[Outcome]:  # noqa: B008 (immutable)
        if self.finished.has(run.transfer, content) or self._has_earlier_form(content):
            verdict = FinishedEarlier(content, delivered=True)
        elif content in self._refused:
            verdict = FinishedEarlier(content, delivered=False, declined=self._refused[content])
        else:
            return super().open(content, run)
        return [*self._take(), Resumed(content, [], 0, run.transfer), verdict]

    def _has_earlier_form(self, content: bytes) -> bool:
        """A resend leaves out what has changed since. A shipment that came whole keeps that."""
        token = token_of(content)
        others = (each for each in self._opened if each.content != content)
        return content not in self._open and any(
            token_of(each.content) == token and each.stands_whole for each in others
        )

    def recover(self) -> list[Outcome]:
        """A hook may take its file away, so none starts while a part may yet deliver that again."""
        outcomes = super().recover()
        while self.busy and self._turns and any(isinstance(one, Owed) for one in outcomes):
            outcomes += self.step()
        return outcomes

    def expect(self, heard: SeriesInfoHeard) -> list[Outcome]:
        content, transfer, series_info = heard
        if series_info.oldest or token_of(content):
            mark = SeriesMarker(series_info.series, series_info.number, transfer, content)
            if (content, transfer) in self._unmarked:
                self.finished.add(mark, series_info.oldest)
            elif partial := self._open.get(content):
                partial.mark = mark
                self._note_stored(partial)
            elif self.finished.has(transfer, content):
                self._turns.close(mark)
        self._outcomes = super().expect(heard)
        return self._advance_now()

    def hear_queue(self, heard: QueueHeard) -> list[Outcome]:
        self._turns.hear(heard)
        return self._advance_now()

    def flush(self) -> list[Outcome]:
        """No more will come one way, so nothing is to wait for it."""
        self._turns.flush()
        return self._advance_now()

    def audit(self) -> list[Outcome]:
        self._advance()
        return super().audit()

    def learn_parts(self, listed: PartsListed, busy: frozenset[bytes]) -> list[Outcome]:
        """Contents that are `busy` are being brought by other senders."""
        if (partial := self._open.get(listed.content)) is None:
            return self._take()
        if listed.carousel is not None:
            partial.scope = listed.carousel.to_bytes(8)
        partial.learn_ids(listed.ids)
        if gained := self._adoption.take(partial, listed, busy):
            for each in self._open.values():
                self._quota.set_claim(each.content, [file.part for file in each.files.values()])
        for part in dict.fromkeys(gained):
            with self._refusing(partial, part):
                self._count_gain(partial, part)
        self._note_stored(partial)
        self._delete_outdated(partial, finished=False)
        self._finish_if_done(partial)
        return self._take()

    def _count_gain(self, partial: StagedContent, part: Part) -> None:
        if (file := partial.files.get(part.first)) is None:
            self.report(Adopted(partial.content, part.generations))
            return
        self.report(Adopted(partial.content, self._stored(partial, file)))
        self._queue_if_complete(partial, file)

    def _delete_outdated(self, partial: StagedContent, *, finished: bool) -> None:
        for content in self._adoption.outdated_by(partial, finished=finished):
            with contextlib.suppress(OSError):
                self._leftovers.delete(content)
                self._quota.set_claim(content, [])
            self._adoption.forget(content)

    def _gave_way(self, outcome: GaveWay) -> None:
        self._adoption.forget(outcome.content)
        super()._gave_way(outcome)

    def _claim(self, content: bytes, part: Part) -> None:
        partial = self._open[content]
        first = not (partial.files or partial.settled)
        super()._claim(content, part)
        if first:
            self._note_stored(partial)

    def _note_stored(self, partial: StagedContent) -> None:
        if partial.locked:
            self._adoption.note_stored(partial)
            if partial in self._turns:
                self._turns.write_mark(partial)
            elif partial.mark:
                partial.mark.write(partial.directory, BEGUN)

    def _write_block(self, partial: StagedContent, block: Block, sent_at: int) -> None:
        self._turns.note_block(partial)
        super()._write_block(partial, block, sent_at)

    def _resume(self, partial: StagedContent, *, fresh: bool) -> int:
        self._enter(partial, recovered=False)
        return super()._resume(partial, fresh=fresh)

    def _queue_undelivered(self, partial: StagedContent) -> None:
        if self.finished.has(None, partial.content):
            partial.lock()
            partial.remove()
            return
        self._enter(partial, recovered=True)
        super()._queue_undelivered(partial)

    def _enter(self, partial: StagedContent, *, recovered: bool) -> None:
        if partial in self._turns or not (recovered or token_of(partial.content)):
            return
        begun = markers_in(partial.directory, BEGUN)
        partial.mark = next(iter(begun or markers_in(partial.directory, WAITING)), partial.mark)
        if token_of(partial.content):
            self._opened[partial] = self._order.begin(others_wait=self._others_wait(partial))
            self._turns.add(partial, come=bool(begun), recovered=recovered)

    def _others_wait(self, partial: StagedContent) -> bool:
        return super()._others_wait(partial) or any(each is not partial for each in self._opened)

    def _queue(self, partial: StagedContent, file: PartFile) -> None:
        if token_of(partial.content):
            self._enter(partial, recovered=False)
            file.blocks = len(file.part.generations)  # at a start, on the word of its records
            if partial.wanted:  # otherwise it is closed or queued once its caller is done with it
                self._advance()
        else:
            super()._queue(partial, file)

    def _advance(self) -> None:
        for partial, file in self._turns.advance():
            if file is None:
                super()._finish_if_done(partial)
            else:
                super()._queue(partial, file)

    def _advance_now(self) -> list[Outcome]:
        idle = not self.busy
        self._advance()
        return self.step() if idle else self._take()

    def _finish_if_done(self, partial: StagedContent) -> None:
        super()._finish_if_done(partial)
        self._advance()

    def _in_demand(self, partial: StagedContent) -> bool:
        return super()._in_demand(partial) or self._turns.keeps_open(partial)

    def _rank(self, partial: StagedContent) -> Rank:
        rank = super()._rank(partial)
        return Rank(self._opened[partial], partial.mark) if partial in self._opened else rank

    def _placed_before(self, partial: StagedContent) -> Iterable[bytes]:
        if token := token_of(partial.content):
            yield from self._placed.get(token, ())
            for content in self._adoption.siblings(partial.content):
                yield from delivered_names(self.state / content.hex(), self.resources.limits.chunk)

    def _names_ahead(self, partial: StagedContent, rank: Rank) -> list[Names]:
        """Another sender's part that waits for a hook holds up the rest of its series too."""
        if not (ahead := super()._names_ahead(partial, rank)):
            return ahead
        held_up = {other.mark.series for other in self._waiting if other.mark}
        for other, begun in self._opened.items():
            if other.mark and other.mark.series in held_up and begun < rank.begun:
                whole = (f for f in other.files.values() if f.complete and other.takes(f.part))
                ahead += (_names_in(file, self.resources) for file in whole)
        return ahead

    def _transfer_of(self, partial: StagedContent) -> int | None:
        """With no sender, that of the watcher that began it."""
        mark = partial.mark
        return mark.transfer if mark and partial.run.transfer is None else partial.run.transfer

    def _arrived_ns(self, partial: StagedContent, whole: WholePart) -> int:
        """What earlier shipments wrote while this one waited for its turn is not newer.

        Once a later one has gone ahead, it may be.
        """
        mark = partial.mark
        finished = self.finished.numbers().get(mark.series, ()) if mark else ()
        in_turn = mark and partial in self._turns and max(finished, default=0) < mark.number
        marks = markers_in(partial.directory, BEGUN) if in_turn else ()
        turns = filter(None, (disk.version_at(m.path(partial.directory, BEGUN)) for m in marks))
        return max([super()._arrived_ns(partial, whole), *(turn.mtime_ns + 1 for turn in turns)])

    def _written_since(self, partial: StagedContent, whole: WholePart) -> set[bytes]:
        """If another sender was served while it waited, the files' own times must decide."""
        taken, arrived = super()._written_since(partial, whole), super()._arrived_ns(partial, whole)
        if partial.mark and self.finished.any_since(arrived, other_than=partial.mark.series):
            files = [e for e in whole.entries if e.type == EntryType.FILE and not objection(e)]
            found = self._tree.versions([entry.name for entry in files])
            for entry, version in zip(files, found, strict=True):
                if version and version.ctime_ns >= arrived and version.mtime_ns > entry.mtime_ns:
                    taken.add(entry.name)
        return taken

    def _conclude(
        self, partial: StagedContent, whole: WholePart, note: DeliveryRecord, delivery: PartDelivery
    ) -> None:
        super()._conclude(partial, whole, note, delivery)
        first = whole.part.first
        if first in partial.settled:
            self._adoption.note_settled(partial, first)
        failed = first not in partial.settled or not partial.settled[first].whole
        if (token := token_of(partial.content)) and (failed or self._has_open_sibling(partial)):
            self._placed[token] = self._placed.pop(token, set()) | delivery.placed
            if len(self._placed) > _MOST_HELD:
                del self._placed[next(iter(self._placed))]

    def _has_open_sibling(self, partial: StagedContent) -> bool:
        """Its sender may take files out of a shipment, and send the rest anew, while it waits."""
        token = token_of(partial.content)
        return any(each is not partial and token_of(each.content) == token for each in self._opened)

    def _note_done(self, partial: StagedContent) -> None:
        content, mark, transfer = partial.content, partial.mark, self._transfer_of(partial)
        if partial.stuck:
            return
        if token_of(content):
            self._note_shipment_done(partial, mark or SeriesMarker(0, 0, transfer or 0, content))
        elif mark and mark.transfer == transfer:
            self.finished.add(mark, partial.heard.series_info.oldest if partial.heard else 0)
        else:
            self._unmarked.append((content, transfer))
        self._adoption.forget(content)

    def _note_shipment_done(self, partial: StagedContent, mark: SeriesMarker) -> None:
        """A queue must never hear that one was delivered of which some file was not."""
        left_out = any(settled.left_out for settled in partial.settled.values())
        if (partial.whole and not left_out) or not awaits_confirmation(partial.content):
            self.finished.add(mark, self._turns.announced_oldest(mark.series))
            self._delete_outdated(partial, finished=True)
            if not self._has_open_sibling(partial):
                self._placed.pop(partial.content[:TOKEN_SIZE], None)
            return
        self._refused[partial.content] = left_out and partial.whole
        if len(self._refused) > _MOST_REFUSED:
            del self._refused[next(iter(self._refused))]

    def _finish(self, partial: StagedContent) -> None:
        self._turns.close(partial.mark)
        super()._finish(partial)

    def _abandon(self, partial: StagedContent, why: str) -> None:
        self._turns.close(partial.mark)
        super()._abandon(partial, why)

    def _leave(self, partial: StagedContent) -> None:
        if partial.locked and partial.empty:
            partial.remove()
            self._adoption.forget(partial.content)
            self.tidy()
        super()._leave(partial)

    def _close(self, partial: StagedContent) -> None:
        self._turns.remove(partial)
        self._opened.pop(partial, None)
        super()._close(partial)
