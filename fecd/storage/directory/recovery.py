"""Finishes what an earlier run left: its events and hooks, and the parts that had all arrived."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

from fecd.engine.receive.events import TransferInfo
from fecd.storage.directory.lifecycle import Lifecycle
from fecd.storage.directory.other_mount import remove_strays
from fecd.storage.directory.publisher import Publisher
from fecd.storage.directory.resumption import is_still_there
from fecd.storage.directory.scheduler import DeliveryScheduler
from fecd.storage.fs import disk
from fecd.storage.results import Trouble
from fecd.storage.staging.delivery_record import DeliveryStage
from fecd.storage.staging.open_contents import OpenContents
from fecd.storage.staging.parts import Settlement
from fecd.storage.staging.rebuilder import Rebuilder
from fecd.storage.staging.series_markers import FinishedTransfers
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.work import Work
from fecd.text import reason
from fecd.wire.content_kind import signer_of
from fecd.wire.keyring import Keyring


@dataclass
class Recovery:
    """This finishes an earlier run's work. It needs no sender, which may have gone for good."""

    contents: OpenContents
    work: Work
    finished: FinishedTransfers
    scheduler: DeliveryScheduler
    lifecycle: Lifecycle
    rebuilder: Rebuilder
    publisher: Publisher
    keyring: Keyring

    def run(self) -> None:
        """Queues the deliveries in the order in which their contents got their last blocks."""
        remove_strays(self.publisher.tree, self.contents.state)
        self.work.report(*self.publisher.take_over())
        for directory in sorted(self.contents.on_disk(), key=_last_block_ns):
            if not self.keyring.accepts(signer_of(content := bytes.fromhex(directory.name))):
                self.work.report(left_untrusted(directory))
                continue
            staged = self.contents.open(content)
            staged.carried = False
            try:
                if self.finished.has(None, staged.id):
                    staged.lock()
                    staged.remove()
                else:
                    self.scheduler.enter(staged, recovered=True)
                    self._queue_undelivered(staged)
            except BlockingIOError:
                pass  # another receiver has it
            except OSError as error:
                self.work.report(Trouble(f"cannot read {directory}: {reason(error)}"))
            self.lifecycle.review(staged)

    def _queue_undelivered(self, staged: StagedContent) -> None:
        held = set()
        for record in staged.load():
            sent_at = max(staged.transfer.sent_at, record.last_block.sent_at)
            staged.transfer = TransferInfo(sent_at=sent_at)
            file = staged.parts.files.get(record.part.first)
            renamed = file is not None and disk.version_at(file.data_path) is None
            if record.stage >= DeliveryStage.DELIVERED:
                staged.settle(Settlement.of(record))
            elif renamed and is_still_there(record, self.publisher):
                staged.settle(settlement := Settlement.of(record))
                if staged.kind.is_shipment:
                    record = record._replace(stage=DeliveryStage.DELIVERED, files=settlement.files)
                    record.write(staged.directory, sync=True)
            elif record.stage == DeliveryStage.HELD:
                held.add(record.part.first)
        for first, file in sorted(staged.parts.files.items()):
            if first not in held and file.has_all_records():
                self.lifecycle.queue(staged, file)
        self.rebuilder.resume(staged, self.keyring.keys)


def left_untrusted(directory: Path) -> Trouble:
    return Trouble(f"not delivering what waits in {directory}, since no trusted key has signed it")


def _last_block_ns(directory: Path) -> int:
    """Returns when a content's latest block was stored, or zero if that cannot be found out."""
    with contextlib.suppress(OSError):
        heads = (directory / name for name in os.listdir(directory) if name.endswith(".heads"))
        return max((os.stat(path).st_mtime_ns for path in heads), default=0)
    return 0
