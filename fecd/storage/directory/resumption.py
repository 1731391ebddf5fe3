"""Works out what a transfer need not bring, because this host has it already.

It may have it from an earlier transfer of the same content, or from another content that has the
same parts. A part stays delivered for the transfer that brought it, wherever its files have gone
since. For any other transfer, it counts only if its files are still there.
"""

from dataclasses import dataclass

from fecd.engine.receive.events import PartsListed, TransferInfo
from fecd.storage.directory.history import History
from fecd.storage.directory.lifecycle import Lifecycle
from fecd.storage.directory.publisher import Publisher
from fecd.storage.directory.scheduler import DeliveryScheduler
from fecd.storage.fs.free_space import TRANSIENT
from fecd.storage.results import BlocksLost, EntryPlaced, NotNeeded, Resumed, Trouble
from fecd.storage.staging.block_reuse import BlockReuse
from fecd.storage.staging.delivery_record import DeliveryRecord, DeliveryStage
from fecd.storage.staging.disk_space import DiskSpace
from fecd.storage.staging.open_contents import OpenContents
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.parts import Settlement
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.work import Work
from fecd.storage.staging.write_retries import WriteRetries
from fecd.text import reason


@dataclass
class Resumption:
    """This tells a transfer which blocks are here already, and reuses those of other contents."""

    contents: OpenContents
    work: Work
    retries: WriteRetries
    space: DiskSpace
    reuse: BlockReuse
    scheduler: DeliveryScheduler
    history: History
    lifecycle: Lifecycle
    publisher: Publisher

    def take_up(self, content: bytes, transfer: TransferInfo, *, served: bool) -> bool:
        """Opens a content and reports `Resumed`. Returns False if its blocks could not be read."""
        self.space.quota.expire(spare=content)
        fresh = content not in self.contents
        staged = self.lifecycle.open(content)
        staged.transfer, staged.carried, staged.served = transfer, True, served
        parts = staged.parts
        self.retries.start_afresh(staged)
        parts.reopen_given_up(self.publisher.tree.resources.clock.monotonic())
        try:
            self.scheduler.enter(staged)
            self._check_settled(staged)
            for record in staged.load() if fresh else ():
                self._weigh_record(staged, record)
            files = self.history.recount(staged)
            have = [number for each in parts.settled.values() for number in each.part.generations]
            for first, file in list(parts.files.items()):
                have += [] if parts.is_given_up(first) else self._stored(staged, file)
        except OSError as error:
            self.work.report(Resumed(content, [], 0, transfer.transfer))
            if fresh and error.errno in TRANSIENT:
                self._start_over(staged, error)
            else:
                self.lifecycle.abandon(staged, self.contents.explain(error))
            return False
        self.work.report(Resumed(content, have, files, transfer.transfer))
        self.space.quota.recount(staged)
        for first in sorted(parts.files):
            self.lifecycle.queue_if_complete(staged, parts.files[first])
        self.lifecycle.review(staged)
        return True

    def reuse_parts(
        self, staged: StagedContent, listed: PartsListed, busy: frozenset[bytes]
    ) -> None:
        """Takes what other contents have of the listed parts, unless those contents are `busy`."""
        if gained := self.reuse.take(staged, listed, busy):
            for each in self.contents:
                self.space.quota.recount(each)
        for part in dict.fromkeys(gained):
            if (file := staged.parts.files.get(part.first)) is None:
                self.work.report(NotNeeded(staged.id, part.generations))
                continue
            with self.lifecycle.refusing(staged, part):
                self.work.report(NotNeeded(staged.id, self._stored(staged, file)))
                self.lifecycle.queue_if_complete(staged, file)
        self.history.note_stored(staged)
        for content in self.reuse.outdated_rounds(staged):
            self.space.delete(content)
        self.lifecycle.review(staged)

    def _check_settled(self, staged: StagedContent) -> None:
        """Asks again for the settled parts that do not count for the new transfer."""
        for first, settlement in list(staged.parts.settled.items()):
            record = staged.record_of(first)
            stays = _stays_delivered(staged, settlement.transfer, whole=settlement.whole)
            if not (stays or (record and is_still_there(record, self.publisher))):
                self.work.report(BlocksLost(staged.id, first, settlement.part.generations))
                staged.parts.refill(settlement.part)
                staged.remove_record(first)

    def _weigh_record(self, staged: StagedContent, record: DeliveryRecord) -> None:
        if self._counts(staged, record):
            staged.settle(Settlement.of(record))
            self.work.report(*(EntryPlaced(entry.name, staged.id) for entry in record.entries()))
        elif record.stage >= DeliveryStage.DELIVERED:
            staged.remove_record(record.part.first)

    def _counts(self, staged: StagedContent, record: DeliveryRecord) -> bool:
        """Says whether a record on disk spares the new transfer its part."""
        over, whole = (
            record.stage >= DeliveryStage.DELIVERED,
            record.stage == DeliveryStage.DELIVERED,
        )
        if not record.names_files:  # nothing can be checked, so it serves only for want of better
            return whole and not staged.transfer.offers_all
        if over and _stays_delivered(staged, record.transfer, whole=whole):
            return True
        if not over and record.part.first in staged.parts.files and len(record.entries()) > 1:
            return False
        return is_still_there(record, self.publisher)

    def _stored(self, staged: StagedContent, file: PartFile) -> list[int]:
        if staged.parts.is_queued(file.part.first):
            return list(file.part.generations)
        file.notice_changes()
        if file.suspect:
            self.work.report(*staged.recheck(file))
        # A borrowed block that proves wrong can come again only with feedback.
        return file.stored(borrowed=staged.transfer.polled)

    def _start_over(self, staged: StagedContent, error: OSError) -> None:
        """Goes on as if nothing were stored. What is on disk is found again as blocks come."""
        self.lifecycle.close(staged)
        again = self.contents.open(staged.id)
        again.transfer, again.served = staged.transfer, staged.served
        text = f"cannot read what is stored in {self.contents.state.parent}: {reason(error)}"
        self.work.report(Trouble(f"{text}; taking the transfer from its start"))


def is_still_there(record: DeliveryRecord, publisher: Publisher) -> bool:
    """Says whether a part's files are as they were delivered, and makes their names durable."""
    names, tree = [entry.name for entry in record.entries()], publisher.tree
    if record.stage == DeliveryStage.REFUSED or any(map(publisher.is_unclaimed, names)):
        return False
    if there := record.still_there(tree.root, tree.resources.limits.chunk):
        tree.sync(names)
    return there


def _stays_delivered(staged: StagedContent, transfer: int | None, *, whole: bool) -> bool:
    """Says whether a part that `transfer` brought counts now, wherever its files have gone."""
    same = whole and transfer is not None and transfer == staged.transfer.transfer
    return same or staged.kind.is_shipment
