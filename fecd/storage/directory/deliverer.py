"""Delivers one complete part, and records the result.

One loop tries again for as long as that may help at once: after room was made, or after something
touched the part's files. It returns whatever still stands in the way. The part then waits for
hooks, is put off until later, or has failed.
"""

import contextlib
import os
from collections.abc import Callable, Generator
from dataclasses import dataclass

from fecd.engine.receive.events import TransferInfo
from fecd.storage.directory.batch_copies import BatchCopies
from fecd.storage.directory.copy_prefetcher import CopyPrefetcher
from fecd.storage.directory.history import History
from fecd.storage.directory.hook_wait import MustWait
from fecd.storage.directory.name_filter import NameFilter
from fecd.storage.directory.newer_files import RecoveryGuard, superseded
from fecd.storage.directory.part_delivery import PartDelivery, Unwritten
from fecd.storage.directory.publisher import Publisher
from fecd.storage.directory.scheduler import DeliveryScheduler, Rank
from fecd.storage.directory.unpack import SyncFailed
from fecd.storage.fs import disk
from fecd.storage.fs.disk import KEEPS_CHANGING, TRIES, StoredDataChanged
from fecd.storage.fs.free_space import FULL, TRANSIENT, Room
from fecd.storage.results import NotNeeded, Trouble, Waiting
from fecd.storage.staging.delivered_blocks import FEW_PARTS
from fecd.storage.staging.delivery_record import DeliveryRecord, DeliveryStage
from fecd.storage.staging.disk_space import DiskSpace
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.parts import Settlement
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.whole_part import WholePart
from fecd.storage.staging.work import Task, Work
from fecd.storage.staging.write_retries import WriteRetries
from fecd.wire.header import Malformed
from fecd.wire.keyring import Keyring
from fecd.wire.mirror import is_round


@dataclass
class Delivery:
    """This carries a part's delivery from one try to the next."""

    staged: StagedContent
    file: PartFile
    progress: PartDelivery | None = None
    transfer: TransferInfo | None = None
    """The progress holds for this transfer. For another, every file is looked at again."""
    began_at: float = 0.0
    after_hooks: bool = False
    """True if the latest try had to wait for hooks, so that the next one keeps its rank."""


@dataclass
class Deliverer:
    """A deliverer tries to deliver complete parts.

    The caller queues each try as a task, and refuses the part if a method raises.
    """

    work: Work
    retries: WriteRetries
    space: DiskSpace
    scheduler: DeliveryScheduler
    history: History
    guard: RecoveryGuard
    name_filter: NameFilter
    prefetcher: CopyPrefetcher
    publisher: Publisher
    keyring: Keyring

    def run(self, delivery: Delivery) -> Generator[int, None, MustWait | OSError | None]:
        """Returns what stands in the way, or None once the part has left the state QUEUED."""
        staged, file, progress = delivery.staged, delivery.file, self._begin(delivery)
        changes, cramped = 0, False
        while True:
            try:
                if (yield from self._try(staged, file, progress, cramped=cramped)):
                    return None
                if (changes := changes + 1) == TRIES:
                    raise OSError(KEEPS_CHANGING)
            except MustWait as why:
                return why
            except SyncFailed as error:  # what the page cache shows may never reach the disk
                self.space.discard(staged, file.part)
                return error
            except OSError as error:
                needed = self._room_needed(error) if staged.carried else None
                if not (needed and self.space.make_room_for(staged, file.part, needed, error)):
                    return error
                changes, cramped = 0, True

    def wait_for_hooks(self, delivery: Delivery, why: MustWait, retry: Task) -> None:
        """Has the scheduler run `retry` once the hooks that are in the way have run."""
        staged, file, progress = delivery.staged, delivery.file, delivery.progress
        assert progress is not None
        if not progress.waited:
            self.work.report(Waiting(staged.id, hook_of=why.blocked[0].name))
        with contextlib.suppress(OSError):
            os.close(os.open(file.waits_path, os.O_CREAT | disk.PLAIN, 0o600))
        self.retries.clear(staged, file.part)
        delivery.transfer, delivery.after_hooks = staged.transfer, True
        self.scheduler.wait_for_hooks(staged, progress.rank, why, retry)

    def put_off(self, delivery: Delivery, error: OSError, try_again: Callable[[], None]) -> None:
        """Has `try_again` called after a pause. Raises the error if it is for good."""
        staged, part, progress = delivery.staged, delivery.file.part, delivery.progress
        assert progress is not None
        if progress.waited:  # later parts may now go past it
            disk.remove(delivery.file.waits_path)
        lost = isinstance(error, SyncFailed)
        hopeless = lost and self.retries.count_failed_sync(staged, part) >= TRIES
        if hopeless or error.errno not in TRANSIENT or not self._may_wait(staged, delivery.file):
            raise error
        if lost:
            self.retries.postpone(staged, part, error, part.generations)
            return
        if needed := self._room_needed(error):
            retry = self.space.postpone(staged, part, needed, error)
        else:  # on another mount than that of `.fecd`, only hooks can free any room
            crowded = error.errno in FULL and bool(self.publisher.owed.names)
            retry = self.retries.postpone(staged, part, error, crowded=crowded)
        self.retries.deliver_later(
            staged, retry, try_again, started=delivery.began_at, placed=progress.placed
        )

    def _begin(self, delivery: Delivery) -> PartDelivery:
        staged, part, progress = delivery.staged, delivery.file.part, delivery.progress
        self.retries.note_delivery_begun(staged, part)
        if progress and delivery.after_hooks:
            if delivery.transfer is not staged.transfer:
                progress = self._new_progress(staged, progress.rank)
            progress.waited = True
        elif progress is None or delivery.transfer is not staged.transfer:
            progress = self._new_progress(staged, self.scheduler.rank(staged))
            progress.pass_over(self.retries.take_placed(staged, part))
        delivery.progress, delivery.transfer = progress, staged.transfer
        delivery.began_at, delivery.after_hooks = (
            self.publisher.tree.resources.clock.monotonic(),
            False,
        )
        return progress

    def _new_progress(self, staged: StagedContent, rank: Rank) -> PartDelivery:
        return PartDelivery(staged, rank, self.publisher, self.scheduler, self.name_filter)

    def _try(
        self, staged: StagedContent, file: PartFile, progress: PartDelivery, *, cramped: bool
    ) -> Generator[int, None, bool]:
        """Returns False if the part's files were touched, but it still has all its blocks."""
        try:
            with self.prefetcher.taken(file) as copies:
                whole = self._read(staged, file, copies)
                yield from self._check_names(staged, whole, progress)
                record = self._record_intent(staged, whole)
                # After room was made, closing these files would pass for new room time after time.
                if not cramped and len(whole.part.generations) != staged.parts.total:
                    staged.delivered.hold(whole, None if staged.layout else FEW_PARTS)
                # A parcel is checked against an index, and so needs no place in the ledger.
                sent_at = 0 if is_round(staged.id) else record.last_block.sent_at
                replayed = superseded(staged.directory.parent, whole, sent_at, self.keyring.trusted)
                in_order = progress.rank.marker is not None and self._may_wait(staged, file)
                yield from progress.attempt(whole, replayed, copies, in_order=in_order)
                if progress.recovering:
                    self.guard.note_recovered(progress.placed)
        except StoredDataChanged:
            self.work.report(*staged.recheck(file))
            if not file.complete:
                staged.parts.refill(file.part)
            return not file.complete
        if self._may_wait(staged, file):
            progress.raise_if_unwritten(whole)
        progress.fail_unwritten()
        self._conclude(staged, file, record, progress)
        self.history.note_delivery(staged, file.part, progress.placed, progress.files_reported)
        return True

    def _read(self, staged: StagedContent, file: PartFile, copies: BatchCopies | None) -> WholePart:
        try:
            whole = copies.whole if copies else WholePart(file, self.publisher.tree.resources)
        except Malformed:
            if file.drop_borrowed():
                raise StoredDataChanged from None
            raise
        if whole.has_borrowed:
            self.work.report(NotNeeded(staged.id, file.part.generations))
        return whole

    def _check_names(self, staged: StagedContent, whole: WholePart, progress: PartDelivery) -> Task:
        """Finds the names that are not to be written. Raises MustWait if hooks are in the way."""
        self.work.report(*self.publisher.take_over_again())
        progress.pass_over(self.history.placed_before(staged))
        if progress.recovering and not progress.waited:
            progress.taken = self.guard.written_since(staged, whole)
        return progress.check_hooks(whole, self.scheduler.names_ahead(progress.rank))

    def _record_intent(self, staged: StagedContent, whole: WholePart) -> DeliveryRecord:
        """Saves the manifest, which the delivery may cut off the part's data."""
        sent_at = max(whole.last_block.sent_at, staged.transfer.sent_at)
        last_block = whole.last_block._replace(sent_at=sent_at)
        record = DeliveryRecord(last_block, whole.file.manifest, transfer=staged.transfer_id)
        record.write(staged.directory)
        return record

    def _conclude(
        self, staged: StagedContent, file: PartFile, record: DeliveryRecord, progress: PartDelivery
    ) -> None:
        part, shipment = file.part, staged.kind.is_shipment
        # A queue takes a void file out of its shipment, and sends it again in another.
        failures = [failure for failure in progress.failures if not (shipment and failure.void)]
        if progress.held_back or not all(failure.for_good for failure in failures):
            record._replace(stage=DeliveryStage.HELD).write(staged.directory)
            self._keep_for_later(staged, file, progress.held_back)
            return
        stage = DeliveryStage.REFUSED if failures or progress.left_out else DeliveryStage.DELIVERED
        record = record._replace(
            stage=stage, files=progress.files, delivered_ns=progress.delivered_ns()
        )
        record.write(
            staged.directory, sync=shipment and len(part.generations) != staged.parts.total
        )
        settlement = Settlement(
            part,
            whole=not failures,
            files=progress.files,
            transfer=record.transfer,
            directories=progress.directories,
            void=bool(progress.failures),
            left_out=progress.left_out,
        )
        staged.settle(settlement)
        self.space.quota.release(staged.id, part)

    def _keep_for_later(
        self, staged: StagedContent, file: PartFile, held_back: list[bytes]
    ) -> None:
        file.blocks, file.suspect = 0, True
        if held_back and staged.carried:  # a sender has come meanwhile to vouch for the files
            self.work.report(*staged.recheck(file))
            staged.parts.refill(file.part)
            return
        staged.parts.give_up(file.part)
        if held_back:
            others = f" and {len(held_back) - 1} more" if len(held_back) > 1 else ""
            text = (
                f"not replacing {os.fsdecode(held_back[0])}{others} with what an earlier run had "
                "received, since what is there was written later; send again to be sure of the "
                "version"
            )
            self.work.report(Trouble(text))

    def _may_wait(self, staged: StagedContent, file: PartFile) -> bool:
        retry = self.retries.of(staged).get(file.part.first)
        return staged.carried and self.scheduler.allows_waiting and not (retry and retry.last)

    def _room_needed(self, error: OSError) -> Room | None:
        """Returns what a failed delivery needs on the file system of `.fecd`, if anything."""
        return (
            error.needed
            if isinstance(error, Unwritten)
            else Room(self.publisher.tree.resources.limits.page, 1)
        )
