"""Faults to plant in what reads and writes the stored files."""

from concurrent.futures import Future

from checks.faults.inbox import CrowdScenario
from checks.faults.pipe import PipeScenario
from checks.faults.planted.fault import Fault
from checks.faults.rules import BYTES, CLAIMS, DESTRUCTION
from fecd.storage.directory import batch_copies, tree
from fecd.storage.directory.journal import Journal
from fecd.storage.directory.tree import Tree
from fecd.storage.fs.batch import Step
from fecd.storage.staging.delivery_record import DeliveryRecord
from fecd.storage.staging.whole_part import WholePart
from fecd.storage.stdout.block_spool import BlockSpool
from fecd.storage.stdout.ordered_output import OrderedOutput


def _unchecked_block(whole: WholePart, data: int, number: int) -> bytes:
    generation = whole.part.first + number
    return whole.file.read(data, generation).ljust(whole.part.span(generation)[1], b"\0")


def _sync_once(
    copier: batch_copies.Copier, copied: Future[int], number: int, directory: int
) -> None:
    if number == 1:
        _SYNC(copier, copied, number, directory)


_SYNC = batch_copies.Copier._sync

FAULTS = {
    "stored blocks are trusted": Fault({BYTES}, 170, [(WholePart, "_block", _unchecked_block)]),
    "no directory is synced": Fault({CLAIMS}, 0, [(Tree, "sync", lambda *_: None)]),
    "notes of delivery are trusted": Fault(
        {CLAIMS}, 0, [(DeliveryRecord, "still_there", lambda *_: True)]
    ),
    "queued hooks are forgotten": Fault({CLAIMS}, 64, [(Journal, "take_over", lambda _: [])]),
    "a batch is renamed unchecked": Fault(
        {BYTES}, 3, [(tree, "_RENAME", (Step.EXPECT_TARGET, Step.RENAME))], CrowdScenario
    ),
    "a sync serves batches that came after it": Fault(
        {CLAIMS}, 13, [(batch_copies.Copier, "_sync", _sync_once)], CrowdScenario
    ),
    "streamed zeros are trusted": Fault(
        {BYTES},
        197,
        [(BlockSpool, "is_certain", lambda spool, _, number: spool.has(number))],
        PipeScenario,
    ),
    "a device that is too small is overwritten": Fault(
        {DESTRUCTION},
        7,
        [(OrderedOutput, "_all_files_within", lambda output, _: output._all_files())],
        PipeScenario,
    ),
}
