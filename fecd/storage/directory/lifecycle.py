"""Takes a part from its last block to its delivery, and a content from its last part to its end."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from fecd.storage.directory.copy_prefetcher import CopyPrefetcher
from fecd.storage.directory.deliverer import Deliverer, Delivery
from fecd.storage.directory.history import History
from fecd.storage.directory.hook_wait import MustWait
from fecd.storage.directory.name_filter import NameFilter
from fecd.storage.directory.scheduler import DeliveryScheduler
from fecd.storage.directory.tree import Tree
from fecd.storage.results import ContentDone, SetBack, WriteStatus
from fecd.storage.staging.block_reuse import BlockReuse
from fecd.storage.staging.disk_space import DiskSpace
from fecd.storage.staging.open_contents import OpenContents
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.work import Task, Work
from fecd.storage.staging.write_retries import WriteRetries
from fecd.wire.block import Part
from fecd.wire.header import Malformed
from fecd.wire.mirror import is_round


@dataclass
class Lifecycle:
    """This moves parts on. Nothing else queues deliveries, refuses parts or closes contents."""

    contents: OpenContents
    work: Work
    retries: WriteRetries
    space: DiskSpace
    reuse: BlockReuse
    scheduler: DeliveryScheduler
    history: History
    name_filter: NameFilter
    prefetcher: CopyPrefetcher
    deliverer: Deliverer
    tree: Tree
    copies_ahead: bool
    """True if small files may be copied while their parts still wait for delivery."""
    _recovered: set[bytes] = field(default_factory=set, init=False)
    """These contents were finished with no sender. Their records stay, in case one still asks."""

    def open(self, content: bytes) -> StagedContent:
        self._recovered.discard(content)
        return self.contents.open(content)

    def queue_if_complete(self, staged: StagedContent, file: PartFile) -> None:
        if staged.parts.is_ready(file):
            self.queue(staged, file)

    def queue(self, staged: StagedContent, file: PartFile) -> None:
        """Has a part delivered: at once, or for a shipment when it is next."""
        if staged.kind.is_shipment:
            self.scheduler.enter(staged)
            file.blocks = len(file.part.generations)  # after a restart, on the word of its records
            if staged.carried:  # otherwise the caller advances, once it is done with the content
                self.advance()
        else:
            self._start_delivery(staged, file)
        if self.name_filter.note_complete(staged, file.part):
            self.advance()

    def advance(self) -> None:
        """Queues the parts of shipments that are next, and closes the shipments that are over."""
        for staged, file in self.scheduler.shipments.advance():
            if file is None:
                self._close_if_done(staged)
            else:
                self._start_delivery(staged, file)

    def review(self, staged: StagedContent) -> None:
        """Ends a content if it is finished or of no more use, and lets later shipments go on."""
        self._close_if_done(staged)
        self.advance()

    @contextlib.contextmanager
    def refusing(self, staged: StagedContent, part: Part) -> Iterator[None]:
        """An error within this block costs the part, and no other."""
        try:
            yield
        except OSError as error:
            if file := staged.parts.files.get(part.first):
                file.suspect = True
            self.refuse(staged, part, self.contents.explain(error))
        except Malformed as error:
            self.space.discard(staged, part)
            staged.remove_record(part.first)
            self.refuse(staged, part, str(error))

    def refuse(self, staged: StagedContent, part: Part, why: str) -> None:
        staged.parts.give_up(part)
        self.retries.clear(staged, part)
        if len(part.generations) == staged.parts.total:
            self.abandon(staged, why)
        else:
            self.work.report(SetBack(staged.id, part.generations, WriteStatus.REFUSED, why))
            self.review(staged)

    def abandon(self, staged: StagedContent, why: str) -> None:
        self.scheduler.shipments.close(staged.marker)
        self.work.report(ContentDone(staged.id, delivered=False, why=why))
        self._leave(staged)

    def close(self, staged: StagedContent) -> None:
        """Makes every part of the store forget a content. What it has on disk stays."""
        self.name_filter.forget(staged)
        self.scheduler.shipments.remove(staged)
        self.scheduler.behind_hooks.forget(staged)
        self.prefetcher.forget(staged.id)
        self.retries.forget(staged)
        self.reuse.note_closed(staged)
        self.contents.close(staged)
        self.space.leftovers.look_again()

    def close_all(self) -> None:
        for content in self._recovered:
            with contextlib.suppress(OSError):
                staged = self.contents.find(content)
                staged.lock()
                staged.remove()
        self.work.close()
        for staged in list(self.contents):
            self.close(staged)
        self.contents.tidy()

    def _start_delivery(self, staged: StagedContent, file: PartFile) -> None:
        staged.parts.queue(file.part)
        self._queue_try(Delivery(staged, file))
        if self.copies_ahead:
            self.prefetcher.add(file)

    def _queue_try(self, delivery: Delivery) -> None:
        self.work.tasks.append(self._task(delivery))

    def _task(self, delivery: Delivery) -> Task:
        if (yield from self.contents.while_open(delivery.staged, self._try(delivery))):
            self.review(delivery.staged)

    def _try(self, delivery: Delivery) -> Task:
        staged, file = delivery.staged, delivery.file
        if staged.parts.files.get(file.part.first) is not file:  # an older part took its room
            return
        with self.refusing(staged, file.part):
            match (yield from self.deliverer.run(delivery)):
                case MustWait() as why:
                    self.deliverer.wait_for_hooks(delivery, why, self._task(delivery))
                case OSError() as error:
                    self.deliverer.put_off(delivery, error, partial(self._queue_try, delivery))
                case None:
                    self.queue_if_complete(staged, file)
                    self.retries.clear(staged, file.part)

    def _close_if_done(self, staged: StagedContent) -> None:
        if not self.contents.holds(staged):
            return
        at_work = staged.parts.any_queued or staged.rebuilds
        if staged.parts.all_closed:
            self._finish(staged)
        elif not (staged.carried or at_work or self.scheduler.shipments.keeps_open(staged)):
            self._leave(staged)

    def _finish(self, staged: StagedContent) -> None:
        """A content of which `--only` has left out a file is declined, and never delivered."""
        self.scheduler.shipments.close(staged.marker)
        try:
            self.tree.finish_directories(self.name_filter.directories_of(staged))
        except OSError as error:
            self.abandon(staged, self.contents.explain(error))
            return
        parts, whole = staged.parts, staged.parts.all_whole
        if is_round(staged.id):  # Its mirror says whether anything is still lacking.
            whole = not parts.any_given_up
        declined = whole and parts.any_left_out and not is_round(staged.id)
        took_some = not (whole and self.name_filter.only) or parts.any_files
        done = ContentDone(staged.id, whole and not declined, None, declined, took_some)
        takes_all = self.name_filter.test_for(staged.id) is None
        if takes_all and any(one.refused_earlier for one in parts.settled.values()):
            done = done._replace(why="an earlier run refused or left out some of its files")
        # That is no failure of this run's, until a sender offers the content again.
        self.work.report(done._replace(why=None) if staged.from_earlier_run else done)
        if not parts.any_given_up:
            self.history.note_finished(staged, done)
            if staged.from_earlier_run:
                self._recovered.add(staged.id)
            else:
                staged.remove()
                self.contents.tidy()
        self._leave(staged)

    def _leave(self, staged: StagedContent) -> None:
        """Closes a content, and leaves no directory of it that holds nothing of worth."""
        if staged.locked and staged.empty:
            staged.remove()
            self.reuse.note_deleted(staged.id)
            self.contents.tidy()
        if staged.locked:
            with contextlib.suppress(OSError):
                os.rmdir(staged.directory)
            self.contents.tidy()
        self.close(staged)
