"""The output directory: keeps blocks across restarts, and delivers complete parts as files."""

import contextlib
import math
import os
import tempfile
import time
from collections.abc import Generator, Iterable
from pathlib import Path

from fecd.engine.receive.events import TransferInfo
from fecd.errors import FecdError
from fecd.patterns import Patterns
from fecd.storage.directory.batch_copies import BatchCopies
from fecd.storage.directory.copy_prefetcher import CopyPrefetcher
from fecd.storage.directory.delivery_order import DeliveryOrder, Rank
from fecd.storage.directory.hook_wait import MustWait, Names, WaitingParts
from fecd.storage.directory.journal import Journal, JournalEntry, PendingAction
from fecd.storage.directory.other_mount import remove_strays
from fecd.storage.directory.part_delivery import PartDelivery, Unwritten
from fecd.storage.directory.publisher import Publisher
from fecd.storage.directory.tree import Tree
from fecd.storage.directory.unpack import SyncFailed
from fecd.storage.fs import disk
from fecd.storage.fs.disk import StoredDataChanged
from fecd.storage.fs.free_space import FULL, TRANSIENT, Room
from fecd.storage.resources import DEFAULT_RESOURCES, Resources
from fecd.storage.results import (
    Adopted,
    BlocksLost,
    ContentDone,
    EntryPlaced,
    Outcome,
    Trouble,
    WaitsForHook,
)
from fecd.storage.staging.blocks import KEEPS_CHANGING, TRIES
from fecd.storage.staging.delivery_record import DeliveryRecord, DeliveryStage
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.rebuilding import RebuildingStaging
from fecd.storage.staging.staged_content import (
    Postponement,
    Settled,
    StagedContent,
    contents_in,
    last_block_ns,
)
from fecd.storage.staging.tasks import Task
from fecd.storage.staging.whole_part import WholePart
from fecd.text import reason
from fecd.wire.block import Part
from fecd.wire.header import Malformed
from fecd.wire.manifest import EntryType, objection
from fecd.wire.shipment import token_of

_RETRY = 0.5
"""Seconds before a postponed delivery is tried again, at the least."""
_REST = 4
"""It also waits this many times as long as the failed try took, since each reads the whole part."""


def prepare_directory(root: Path) -> Path:
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except FileExistsError:
        raise FecdError(f"cannot write to {root}: it is not a directory") from None
    except OSError as error:
        raise FecdError(f"cannot write to {root}: {reason(error)}") from None
    return root.absolute()


def _describe_held(names: list[bytes]) -> str:
    which = os.fsdecode(names[0]) + f" and {len(names) - 1} more" * (len(names) > 1)
    return (
        f"not replacing {which} with what an earlier run had received, since what is there was "
        "written later; send again to be sure of the version"
    )


def _room_needed(error: OSError, page: int) -> Room | None:
    """What a failed delivery needs on the file system of `.fecd`."""
    return error.needed if isinstance(error, Unwritten) else Room(page, 1)


class Store(RebuildingStaging):
    """Takes each content by itself."""

    _only: Patterns | None = None

    def __init__(
        self,
        root: Path,
        quota: float = math.inf,
        owes: PendingAction | None = None,
        key: bytes | None = None,
        *,
        resources: Resources = DEFAULT_RESOURCES,
    ) -> None:
        """`owes` is what must follow each delivery, even after a restart."""
        super().__init__(root, quota, key, resources)
        self._tree = Tree(root, resources)
        self._journal = Journal(self.state, owes, resources) if owes else None
        self.publisher = Publisher(self._tree, self._journal)
        self._order = DeliveryOrder()
        self._head_start, self._unlimited = CopyPrefetcher(resources), quota == math.inf
        self._counted: dict[bytes, dict[int, int]] = {}
        """Of each unfinished content, the files of each part that this run has counted."""
        self._recovered: set[bytes] = set()
        """Contents that were completed at the start, and are kept in case a sender still asks."""
        self._recovered_names: set[bytes] = set()
        """Those that this run has delivered from what an earlier one left."""
        self._waiting = WaitingParts(self.publisher.owed)
        self._crowding.awaiting_hooks = lambda: self.publisher.owed.room
        self.waits_for_hooks = False
        """True from when a part has to wait for a hook until none is left to deliver."""

    @property
    def busy(self) -> bool:
        return super().busy or self._waiting.ready

    def step(self) -> list[Outcome]:
        """A waiting part goes on only when no other is under way that might belong before it."""
        if not self._tasks and self._waiting.ready:
            self._tasks.append(self._waiting.take_first())
        outcomes = super().step()
        self.waits_for_hooks &= bool(self._waiting or self._tasks)
        return outcomes

    def _held_up(self) -> list[StagedContent]:
        return [*super()._held_up(), *self._waiting]

    def path_of(self, name: bytes) -> Path:
        return self.root / os.fsdecode(name)

    def _transfer_of(self, partial: StagedContent) -> int | None:
        return partial.run.transfer

    def pay(self, tickets: list[JournalEntry], paid: PendingAction) -> list[Outcome]:
        self.publisher.mark_done(tickets, paid)
        self._invite_deferred()
        self.tidy()
        return self._take()

    def close(self) -> None:
        for content in self._recovered:
            with contextlib.suppress(OSError):
                partial = self._new_partial(content)
                partial.lock()
                partial.remove()
        super().close()

    def recover(self) -> list[Outcome]:
        """Finish what an earlier run left: its debts, and the parts that had all arrived."""
        remove_strays(self._tree, self.state)
        self._outcomes += self.publisher.take_over()
        for directory in sorted(contents_in(self.state), key=last_block_ns):
            partial = self._new_partial(bytes.fromhex(directory.name))
            self._open[partial.content], partial.wanted = partial, False
            try:
                self._queue_undelivered(partial)
            except BlockingIOError:
                pass  # another receiver has it
            except OSError as error:
                self.report(Trouble(f"cannot read {directory}: {reason(error)}"))
            self._finish_if_done(partial)
        return self.step()

    def _queue_undelivered(self, partial: StagedContent) -> None:
        held = set()
        for note in partial.load():
            file = partial.files.get(note.part.first)
            partial.run = TransferInfo(sent_at=max(partial.run.sent_at, note.last_block.sent_at))
            renamed = file is not None and disk.version_at(file.data_path) is None
            if note.stage >= DeliveryStage.DELIVERED or (renamed and self._still_there(note)):
                partial.settle(settled := Settled.of(note))
                if note.stage < DeliveryStage.DELIVERED and token_of(partial.content):
                    note = note._replace(stage=DeliveryStage.DELIVERED, files=settled.files)
                    note.write(partial.directory, sync=True)
            elif note.stage == DeliveryStage.HELD:
                held.add(note.part.first)
        for first, file in sorted(partial.files.items()):
            if first not in held and file.has_all_records():
                self._queue(partial, file)
        self._rebuild_unasked(partial)

    def _resume(self, partial: StagedContent, *, fresh: bool) -> int:
        """A part stays delivered for the transfer that brought it. For another we look again."""
        self._recovered.discard(partial.content)
        for first, settled in list(partial.settled.items()):
            note = partial.note_of(first)
            if not (
                partial.stays_delivered(settled.transfer, whole=settled.whole)
                or (note and self._still_there(note))
            ):
                self.report(BlocksLost(partial.content, first, list(settled.part.generations)))
                partial.unsettle(first)
        for note in partial.load() if fresh else ():
            if self._holds(partial, note):
                partial.settle(Settled.of(note))
                self._outcomes += [EntryPlaced(e.name, partial.content) for e in note.entries()]
            elif note.stage >= DeliveryStage.DELIVERED:
                partial.remove_note(note.part.first)
        before = self._counted.pop(partial.content, {})
        now = {first: settled.files for first, settled in partial.settled.items()}
        if now:
            self._counted[partial.content] = now
        return sum(now.values()) - sum(before.values())

    def _holds(self, partial: StagedContent, note: DeliveryRecord) -> bool:
        if not note.names_files:  # nothing can be checked, so it serves only for want of better
            return note.stage == DeliveryStage.DELIVERED and not partial.run.offers_all
        whole = note.stage == DeliveryStage.DELIVERED
        if note.stage >= DeliveryStage.DELIVERED and partial.stays_delivered(
            note.transfer, whole=whole
        ):
            return True
        unfinished = note.stage < DeliveryStage.DELIVERED and note.part.first in partial.files
        return not (unfinished and len(note.entries()) > 1) and self._still_there(note)

    def _still_there(self, note: DeliveryRecord) -> bool:
        names = [entry.name for entry in note.entries()]
        if note.stage == DeliveryStage.REFUSED or any(map(self.publisher.is_unclaimed, names)):
            return False
        if there := note.still_there(self.root, self.resources.limits.chunk):
            self._tree.sync(names)
        return there

    def _queue(self, partial: StagedContent, file: PartFile) -> None:
        """A quota does not count copies, and with patterns most might be in vain."""
        super()._queue(partial, file)
        if self._unlimited and not self._only:
            self._head_start.add(file)

    def _let_go(self) -> bool:
        return self._head_start.give_way() | super()._let_go()

    def _close(self, partial: StagedContent) -> None:
        self._head_start.forget(partial.content)
        self._waiting.forget(partial)
        super()._close(partial)

    def _deliver(self, partial: StagedContent, file: PartFile) -> Task:
        delivery = self._new_delivery(partial, self._rank(partial))
        delivery.pass_over(partial.placed.pop(file.part.first, ()))
        yield from self._deliver_or_postpone(partial, file, delivery)

    def _new_delivery(self, partial: StagedContent, rank: Rank) -> PartDelivery:
        recovering = not partial.wanted and partial.run.transfer is None
        where = partial.content, self.publisher, self.state, self._order, rank
        return PartDelivery(*where, self.report, only_news=recovering, only=self._only)

    def _rank(self, partial: StagedContent) -> Rank:
        return Rank(self._order.begin(others_wait=self._others_wait(partial)), None)

    def _others_wait(self, partial: StagedContent) -> bool:
        postponed = (other.postponed.keys() & other.queued for other in self._set_back)
        return self.waits_for_hooks or any(postponed)

    def _deliver_or_postpone(
        self, partial: StagedContent, file: PartFile, delivery: PartDelivery
    ) -> Task:
        part, started, run = file.part, time.monotonic(), partial.run
        with self._refusing(partial, part):
            try:
                delivery.cramped = False
                while not (yield from self._deliver_or_make_room(partial, file, delivery)):
                    delivery.cramped = True
            except MustWait as why:
                self._wait_for_hooks(partial, file, delivery, why)
            except OSError as error:
                if delivery.waited:  # later parts may now go past it
                    disk.remove(file.waits_path)
                if error.errno not in TRANSIENT or not self._may_wait(partial, part):
                    raise
                if not isinstance(error, SyncFailed):
                    now, postponement = time.monotonic(), self._put_off(partial, part, error)
                    partial.placed[part.first] = delivery.placed
                    postponement.due = now + max(_RETRY, _REST * (now - started))
                    postponement.between_tries = True
                    postponement.retry = self._deliver_again(partial, file, delivery, run)
                elif partial.failed_syncs[part.first] < TRIES:
                    partial.queued.discard(part.first)
                    self._postpone(partial, part, error, lost=part.generations)
                else:
                    raise
            else:
                self._unblock(partial, part)

    def _put_off(self, partial: StagedContent, part: Part, error: OSError) -> Postponement:
        """On another mount than that of `.fecd`, only hooks can free any room."""
        if needed := _room_needed(error, self.resources.limits.page):
            return self._postpone(partial, part, error, needed=needed)
        crowded = error.errno in FULL and bool(self.publisher.owed.names)
        return self._set_aside(partial, part, error, (), crowded=crowded)

    def _wait_for_hooks(
        self, partial: StagedContent, file: PartFile, delivery: PartDelivery, why: MustWait
    ) -> None:
        def resume(run: TransferInfo) -> Task:
            same = partial.run is run
            again = delivery if same else self._new_delivery(partial, delivery.rank)
            again.waited = True
            yield from self._deliver_or_postpone(partial, file, again)

        if not delivery.waited:
            self.report(WaitsForHook(partial.content, why.blocked[0].name))
        with contextlib.suppress(OSError):
            os.close(os.open(file.waits_path, os.O_CREAT | disk.PLAIN, 0o600))
        self._unblock(partial, file.part)
        retry = self._while_open(partial, resume(partial.run))
        self._waiting.add(delivery.rank.begun, partial, why, retry)
        self.waits_for_hooks = True

    def _names_ahead(self, partial: StagedContent, rank: Rank) -> list[Names]:
        """The names that parts which wait for hooks are to write first."""
        return self._waiting.names_ahead_of(rank.begun)

    def _placed_before(self, partial: StagedContent) -> Iterable[bytes]:
        """The files that other deliveries have placed for the same transfer."""
        return ()

    def _deliver_again(
        self, partial: StagedContent, file: PartFile, delivery: PartDelivery, run: TransferInfo
    ) -> Task:
        """The files that it has delivered stay delivered, but only for the same transfer."""
        if partial.files.get(file.part.first) is not file:  # an older part has taken its room
            return
        if postponement := partial.postponed.get(file.part.first):
            postponement.between_tries = False
        if partial.run is run:
            yield from self._deliver_or_postpone(partial, file, delivery)
        else:
            yield from self._deliver(partial, file)

    def _may_wait(self, partial: StagedContent, part: Part) -> bool:
        postponement = partial.postponed.get(part.first)
        return partial.wanted and not (self._order.full or (postponement and postponement.last))

    def _deliver_or_make_room(
        self, partial: StagedContent, file: PartFile, delivery: PartDelivery
    ) -> Generator[int, None, bool]:
        """Returns False if it lacked room, and leftovers have given way."""
        try:
            yield from self._attempt_delivery(partial, file, delivery)
        except SyncFailed:
            partial.discard(file.part)
            partial.failed_syncs[file.part.first] += 1
            self._quota.release(partial.content, file.part)
            raise
        except OSError as error:
            needed = _room_needed(error, self.resources.limits.page)
            if partial.wanted and needed and self._make_room_for(partial, file.part, needed, error):
                return False
            raise
        return True

    def _attempt_delivery(
        self, partial: StagedContent, file: PartFile, delivery: PartDelivery
    ) -> Task:
        for _ in range(TRIES):
            try:
                with self._head_start.taken(file) as copies:
                    whole = self._read_whole(partial, file, copies)
                    note = yield from self._deliver_whole(partial, whole, delivery, copies)
            except StoredDataChanged:
                self._recheck(partial, file)
                if not file.complete:
                    partial.queued.discard(file.part.first)
                    return
            else:
                if self._may_wait(partial, file.part):
                    delivery.raise_if_unwritten(whole)
                delivery.fail_unwritten()
                self._conclude(partial, whole, note, delivery)
                return
        raise OSError(KEEPS_CHANGING)

    def _deliver_whole(
        self,
        partial: StagedContent,
        whole: WholePart,
        delivery: PartDelivery,
        copies: BatchCopies | None,
    ) -> Generator[int, None, DeliveryRecord]:
        self._outcomes += self.publisher.take_over_again()
        delivery.pass_over(self._placed_before(partial))
        if delivery.only_news and not delivery.waited:
            delivery.taken = self._written_since(partial, whole)
        yield from delivery.check_hooks(whole, self._names_ahead(partial, delivery.rank))
        sent_at = max(whole.last_block.sent_at, partial.run.sent_at)
        record = whole.last_block._replace(sent_at=sent_at)
        note = DeliveryRecord(record, whole.file.manifest, transfer=self._transfer_of(partial))
        note.write(partial.directory)
        if not delivery.cramped:  # or letting go of it would pass for new room, time after time
            self._hold_open(partial, whole)
        superseded, recovering = self._superseded(whole, sent_at), delivery.only_news
        taken = delivery.taken | superseded if recovering else set()
        delivery.keeps_order = delivery.rank.mark is not None and self._may_wait(
            partial, whole.part
        )
        yield from delivery.attempt(whole, superseded, taken, copies)
        if recovering:
            self._recovered_names |= delivery.placed
        return note

    def _read_whole(
        self, partial: StagedContent, file: PartFile, copies: BatchCopies | None
    ) -> WholePart:
        try:
            whole = copies.whole if copies else WholePart(file, self.resources)
        except Malformed:
            if file.drop_borrowed():
                raise StoredDataChanged from None
            raise
        if whole.has_borrowed:
            self.report(Adopted(partial.content, file.part.generations))
        return whole

    def _arrived_ns(self, partial: StagedContent, whole: WholePart) -> int:
        arrived = os.fstat(whole.file.descriptors().heads).st_mtime_ns
        return min(arrived, partial.rows.found_ns or arrived)  # rebuilding has written since

    def _written_since(self, partial: StagedContent, whole: WholePart) -> set[bytes]:
        """With no sender to vouch for a part, it must not replace what came after it.

        An older version may have got its name later, if the part waited behind it for a hook or
        if this recovery delivered it. The files' own times then decide.
        """
        arrived, taken = self._arrived_ns(partial, whole), set()
        waited = disk.version_at(whole.file.waits_path) is not None
        entries = [entry for entry in whole.entries if not objection(entry)]
        found = self._tree.versions([entry.name for entry in entries])
        for entry, there in zip(entries, found, strict=True):
            if there and there.ctime_ns >= arrived:
                in_order = waited or entry.name in self._recovered_names
                if not in_order or there.mtime_ns > entry.mtime_ns:
                    taken.add(entry.name)
        return taken

    def _superseded(self, whole: WholePart, sent_at: int) -> set[bytes]:
        if not sent_at:
            return set()
        from fecd.storage.directory import ledger

        disk.make_directory(self.state)
        names = [entry.name for entry in whole.entries if entry.type != EntryType.VOID]
        return ledger.admit(self.state / "ledger.sqlite", names, sent_at)

    def _conclude(
        self, partial: StagedContent, whole: WholePart, note: DeliveryRecord, delivery: PartDelivery
    ) -> None:
        part, shipment = whole.part, token_of(partial.content) is not None
        # A queue takes a void file out of its shipment, and sends it again in another.
        failures = [failure for failure in delivery.failures if not (shipment and failure.void)]
        partial.queued.discard(part.first)
        if delivery.held_back or not all(failure.for_good for failure in failures):
            note._replace(stage=DeliveryStage.HELD).write(partial.directory)
            whole.file.blocks, whole.file.suspect = 0, True
            if delivery.held_back and partial.wanted:  # a sender has come to vouch for it meanwhile
                partial.queued.add(part.first)  # which has been told that no block is lacking
                self._recheck(partial, whole.file)
                partial.queued.discard(part.first)
                self._queue_if_complete(partial, whole.file)
            else:
                partial.give_up(part)
                if delivery.held_back:
                    self.report(Trouble(_describe_held(delivery.held_back)))
            return
        stage = DeliveryStage.REFUSED if failures or delivery.left_out else DeliveryStage.DELIVERED
        note = note._replace(
            stage=stage, files=delivery.files, delivered_ns=delivery.delivered_ns()
        )
        note.write(partial.directory, sync=shipment and len(part.generations) != partial.total)
        about = delivery.files, note.transfer, delivery.directories, bool(delivery.failures)
        partial.settle(Settled(part, not failures, *about, delivery.left_out))
        self._counted.setdefault(partial.content, {})[part.first] = delivery.files_reported
        self._quota.release(partial.content, part)

    def _finish(self, partial: StagedContent) -> None:
        try:
            settled = partial.settled.values()
            self._tree.finish_directories([entry for s in settled for entry in s.directories])
        except OSError as error:
            self._abandon(partial, self._explain(error))
            return
        self.report(ContentDone(partial.content, delivered=partial.whole))
        self._note_done(partial)
        if not partial.stuck and partial.run.transfer is None and not partial.wanted:
            self._recovered.add(partial.content)
        elif not partial.stuck:
            partial.remove()
            self._counted.pop(partial.content, None)
            self.tidy()
        self._leave(partial)

    def _note_done(self, partial: StagedContent) -> None:
        """Before its state is removed."""
