"""Faults to put in one at a time, most from a release. They show that the simulation can fail."""

from concurrent.futures import Future
from typing import Any, NamedTuple

from checks.faults.drop_box import DropBoxScenario
from checks.faults.hand_over import ReusedNameScenario, SmallDiskScenario
from checks.faults.inbox import CrowdScenario, InboxScenario
from checks.faults.pipe import PipeScenario
from checks.faults.rules import BYTES, CLAIMS, DESTRUCTION, FALSE_ALARM, SILENT_LOSS
from checks.faults.scenario import Scenario
from checks.faults.seams import Patch
from checks.faults.streams import ByteScenario
from fecd.daemons.receive import failures
from fecd.daemons.send.confirming_queue import ConfirmingQueueDaemon
from fecd.daemons.send.omissions import Omissions
from fecd.daemons.send.queue_daemon import QueueDaemon
from fecd.engine.receive.holes import Holes
from fecd.engine.receive.reassembly import ByteReassembly, Reassembly
from fecd.engine.receive.stream import IncomingStream
from fecd.engine.send import layout
from fecd.storage import copies, tree
from fecd.storage.batch import Step
from fecd.storage.crowding import Crowding, Prospect
from fecd.storage.hook_wait import OwedHooks
from fecd.storage.journal import Journal
from fecd.storage.notes import Note
from fecd.storage.playback import Playback
from fecd.storage.queue import Stage
from fecd.storage.shelf import Shelf
from fecd.storage.store import Store
from fecd.storage.tree import Tree
from fecd.storage.whole_part import WholePart


class Fault(NamedTuple):
    breaks: set[str]
    """The rules that can show it."""
    seed: int
    """One that shows it, to spare the search."""
    patches: list[Patch]
    scenario: type[Scenario] = InboxScenario


def _unchecked_block(whole: WholePart, data: int, number: int) -> bytes:
    generation = whole.part.first + number
    return whole.file.read(data, generation).ljust(whole.part.span(generation)[1], b"\0")


def _close_for_good(inbound: IncomingStream, number: int, *, given_up: bool = False) -> None:
    _CLOSE(inbound, number)


def _sync_once(copier: copies.Copier, copied: Future[int], number: int, directory: int) -> None:
    if number == 1:
        _SYNC(copier, copied, number, directory)


def _count_stored_confirmations(daemon: ConfirmingQueueDaemon, *arguments: Any) -> None:
    _START(daemon, *arguments)
    for shipment in daemon.queue.shipments.values():
        daemon._offers[shipment].confirmed.update(shipment.confirmed)


def _save_after_removals(daemon: QueueDaemon) -> bool:
    stages = {each.stage for each in daemon.queue.shipments.values()}
    return Stage.REMOVING in stages or _SAVE(daemon)


_START = ConfirmingQueueDaemon.__init__
_SAVE = QueueDaemon.save
_SYNC = copies.Copier._sync
_CLOSE = IncomingStream._close

FAULTS = {
    "stored blocks are trusted": Fault({BYTES}, 170, [(WholePart, "_block", _unchecked_block)]),
    "no directory is synced": Fault({CLAIMS}, 0, [(Tree, "sync", lambda *_: None)]),
    "notes of delivery are trusted": Fault({CLAIMS}, 0, [(Note, "still_there", lambda *_: True)]),
    "queued hooks are forgotten": Fault({CLAIMS}, 64, [(Journal, "inherit", lambda _: [])]),
    "a batch is renamed unchecked": Fault(
        {BYTES}, 3, [(tree, "_RENAME", (Step.EXPECT_TARGET, Step.RENAME))], CrowdScenario
    ),
    "a sync serves batches that came after it": Fault(
        {CLAIMS}, 13, [(copies.Copier, "_sync", _sync_once)], CrowdScenario
    ),
    "small files come out first": Fault(
        {BYTES, CLAIMS}, 5, [(layout, "_with_turns", list)], PipeScenario
    ),
    "streamed zeros are trusted": Fault(
        {BYTES},
        197,
        [(Shelf, "is_certain", lambda shelf, _, number: shelf.has(number))],
        PipeScenario,
    ),
    "a complete part waits for a sender": Fault(
        {SILENT_LOSS}, 844, [(Store, "_queue_undelivered", lambda *_: None)]
    ),
    "a carousel's change is a failure": Fault({FALSE_ALARM}, 934, [(failures, "_HOLD", 0.0)]),
    "a file is replaced before its hook has run": Fault(
        {DESTRUCTION}, 42, [(OwedHooks, "add", lambda *_: None)], ReusedNameScenario
    ),
    "unfinished files jam a small disk": Fault(
        {DESTRUCTION}, 22, [(Crowding, "after_error", lambda *_: Prospect([]))], SmallDiskScenario
    ),
    "refused packets count as sent": Fault(
        {DESTRUCTION}, 761, [(Omissions, "passes_out", lambda _, passes: passes)], DropBoxScenario
    ),
    "a retired host's confirmation counts": Fault(
        {DESTRUCTION, CLAIMS},
        361,
        [(ConfirmingQueueDaemon, "__init__", _count_stored_confirmations)],
        DropBoxScenario,
    ),
    "files are removed before the state is saved": Fault(
        {FALSE_ALARM, CLAIMS}, 281, [(QueueDaemon, "save", _save_after_removals)], DropBoxScenario
    ),
    "a device that is too small is overwritten": Fault(
        {DESTRUCTION},
        7,
        [(Playback, "_play_within", lambda playback, _: playback._play())],
        PipeScenario,
    ),
    "a stream's first packet is not waited for": Fault(
        {SILENT_LOSS}, 256, [(Holes, "reach_back", lambda *_: None)], ByteScenario
    ),
    "a stream's latest loss goes unseen": Fault(
        {SILENT_LOSS},
        46,
        [(ByteReassembly, "handle_notice", Reassembly.handle_notice)],
        ByteScenario,
    ),
    "a held link makes a gap": Fault(
        {SILENT_LOSS, FALSE_ALARM},
        636,
        [
            (IncomingStream, "_last_sign", lambda _, now: now),
            (IncomingStream, "_close", _close_for_good),
        ],
        ByteScenario,
    ),
}
