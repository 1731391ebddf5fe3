"""Faults of release 0.1, to be put back one at a time. They show that the simulation can fail."""

from typing import NamedTuple

from checks.faults.inbox import InboxScenario
from checks.faults.pipe import PipeScenario
from checks.faults.rules import BYTES, CLAIMS, FALSE_ALARM, SILENT_LOSS
from checks.faults.scenario import Scenario
from checks.faults.seams import Patch
from checks.faults.streams import ByteScenario
from fecd.daemons import failures
from fecd.engine import layout
from fecd.engine.receive_stream import StreamInbound
from fecd.io.journal import Journal
from fecd.io.notes import Note
from fecd.io.store import Store
from fecd.io.tree import Tree
from fecd.io.whole_part import WholePart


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


def _close_for_good(inbound: StreamInbound, number: int, *, given_up: bool = False) -> None:
    _CLOSE(inbound, number)


_CLOSE = StreamInbound._close

FAULTS = {
    "stored blocks are trusted": Fault({BYTES}, 80, [(WholePart, "_block", _unchecked_block)]),
    "no directory is synced": Fault({CLAIMS}, 0, [(Tree, "sync", lambda *_: None)]),
    "notes of delivery are trusted": Fault({CLAIMS}, 0, [(Note, "still_there", lambda *_: True)]),
    "queued hooks are forgotten": Fault({CLAIMS}, 20, [(Journal, "inherit", lambda _: [])]),
    "small files come out first": Fault(
        {BYTES, CLAIMS}, 5, [(layout, "_with_turns", list)], PipeScenario
    ),
    "a complete part waits for a sender": Fault(
        {SILENT_LOSS}, 431, [(Store, "_queue_undelivered", lambda *_: None)]
    ),
    "a carousel's change is a failure": Fault({FALSE_ALARM}, 171, [(failures, "_HOLD", 0.0)]),
    "a held link makes a gap": Fault(
        {SILENT_LOSS, FALSE_ALARM},
        328,
        [
            (StreamInbound, "_last_sign", lambda _, now: now),
            (StreamInbound, "_close", _close_for_good),
        ],
        ByteScenario,
    ),
}
