"""This module holds the replicas of one `--out`, runs their passes, and says how each stands."""

import contextlib
import math
import os
from dataclasses import dataclass, field
from typing import NamedTuple

from cachetools import LRUCache

from fecd.mirror.receiving.replica import Replica
from fecd.mirror.receiving.site import Rules
from fecd.mirror.wants import pack_wants
from fecd.storage.directory.publisher import REPLAY, Publisher
from fecd.storage.results import FileFailed, Outcome
from fecd.storage.staging.work import Task
from fecd.text import reason
from fecd.wire.keyring import Keyring
from fecd.wire.manifest import STATE_DIRECTORY
from fecd.wire.mirror import (
    EDITION_SIZE,
    NOTES,
    TREE_ID_SIZE,
    Offer,
    key_of,
    parcel_directory,
    parcel_in,
    tree_in,
)

_MOST_TREES = 256
"""One `--out` has at most this many mirrors, which bounds what forged offers can take."""
_EDITIONS = 1024
"""This many editions are remembered. A round of any other is stored, and sorted out afterwards."""


class TreeState(NamedTuple):
    """This says how a tree stands towards the offers of one edition."""

    edition: bytes
    name: bytes
    held: bytes = b""
    """The tree was last level with this version."""
    level: bool = False
    unchecked: bool = False
    """True if it was level with this version before a restart, and has yet to be compared."""
    failures: tuple[FileFailed, ...] = ()
    mismatched: bool = False
    progress: int = 0
    lacking: int = 0
    wants: tuple[bytes, ...] = ()
    sated: bool = False
    """True if no round has anything for it."""
    refused: bool = False
    """True if the offer was not taken."""


class OwedHook(NamedTuple):
    """`--exec-synced` is to run for this tree, which stays as it is until `note_hook_done`."""

    name: bytes
    signer: bytes


@dataclass
class News:
    """This is what has happened since the replicas were last called."""

    outcomes: list[Outcome] = field(default_factory=list)
    deleted: list[bytes] = field(default_factory=list)
    states: list[TreeState] = field(default_factory=list)
    hooks: list[OwedHook] = field(default_factory=list)
    due_at: float = math.inf
    """`step` has work to do from this time on."""
    waits: bool = False
    """True if some tree waits for nothing but hooks."""


@dataclass
class _Slot:
    replica: Replica
    task: Task | None = None
    edition: bytes = b""
    """The latest offer that was taken had this edition."""
    progress: int = 0
    wants: tuple[tuple[bytes, ...], int] | None = None
    """These are the wants and the bytes lacking, once they have been asked for after a pass."""
    asked: bool = False
    hook_given: bool = False

    @property
    def due_at(self) -> float:
        held_still = self.replica.mark.owes_hook and self.replica.site.rules.has_hook
        return -math.inf if self.task else math.inf if held_still else self.replica.due_at


class Replicas:
    """These are all the mirrored trees of one output directory.

    This is also the store's `RoundFilter`. Its methods block, and run in the store's thread.
    """

    def __init__(self, publisher: Publisher, keyring: Keyring, rules: Rules) -> None:
        self._publisher, self._keyring, self._rules = publisher, keyring, rules
        self._resources = publisher.tree.resources
        self._slots: dict[bytes, _Slot] = {}
        self._editions: LRUCache[bytes, Replica | None] = LRUCache(_EDITIONS)
        """An edition that was refused has None."""

    def wants_round(self, content: bytes) -> bool:
        if (edition := content[:EDITION_SIZE]) not in self._editions:
            return True
        replica = self._editions[edition]
        return bool(replica and (replica.gatherer.wanted or not replica.knows_its_wants))

    def wants_parcel(self, content: bytes, name: bytes) -> bool:
        if not ((parcel := parcel_in(content, name)) and self.wants_round(content)):
            return False
        replica = self._editions.get(content[:EDITION_SIZE])
        unsure = parcel[2] == NOTES or replica is None or not replica.knows_its_wants
        return unsure or (replica is not None and key_of(parcel) in replica.gatherer.wanted)

    def recover(self) -> News:
        """Finds the hooks that an earlier run owed. All else waits for an offer."""
        with contextlib.suppress(OSError):
            state = os.path.join(os.fsencode(self._publisher.tree.root), STATE_DIRECTORY)
            for tree in filter(None, map(tree_in, os.listdir(state))):
                self._slot(tree)
        return self._news()

    def handle_offer(self, offer: Offer, signer: bytes, *, asked: bool) -> News:
        """An offer is `asked` if its sender wants to hear how hosts stand."""
        try:
            slot = self._slot(offer.tree)
        except OSError as error:
            return self._refuse(offer, parcel_directory(offer.tree), reason(error), error.errno)
        replica, mark = slot.replica, slot.replica.mark
        if (
            not self._keyring.accepts(mark.signer)
            and mark.sent_ns > self._resources.clock.time_ns()
        ):
            mark = replica.mark = mark._replace(since_ns=0, sent_ns=0)
        if mark.admits(offer):
            replica.handle_offer(offer, signer)
            self._editions[offer.edition] = replica
        elif self._editions.get(offer.edition) is None:
            return self._refuse(offer, replica.name, REPLAY, None)
        if replica.offer is None or replica.offer.version != offer.version:
            late = replica.offer is not None and replica.offer.run == offer.run
            return self._news() if late else self._refuse(offer, replica.name, REPLAY, None)
        slot.edition, slot.asked = offer.edition, asked
        return self._news(self._state(slot))

    def note_parcels(self, content: bytes) -> News:
        """Parcels of an edition that has not been offered here wait until it has."""
        if replica := self._editions.get(content[:EDITION_SIZE]):
            replica.note_parcels()
            self._slots[content[:TREE_ID_SIZE]].asked = False
        return self._news()

    def note_hook_done(self, tree: bytes) -> News:
        self._slots[tree].replica.note_hook_done()
        self._slots[tree].hook_given = False
        return self._news()

    def step(self) -> News:
        """Gives a few milliseconds to each replica that has a pass due."""
        now = self._resources.clock.monotonic()
        due = [slot for slot in self._slots.values() if slot.due_at <= now]
        return self._news(*(self._state(slot) for slot in due if self._advance(slot)))

    def close(self) -> None:
        for slot in self._slots.values():
            if slot.task:
                slot.task.close()
            slot.replica.close()
        self._slots.clear()

    def _slot(self, tree: bytes) -> _Slot:
        if tree not in self._slots:
            if len(self._slots) >= _MOST_TREES:
                raise OSError(f"{_MOST_TREES} other trees are mirrored here")
            self._slots[tree] = _Slot(Replica(tree, self._publisher, self._rules))
        return self._slots[tree]

    def _advance(self, slot: _Slot) -> bool:
        """Says whether the pass is over. None begins for a signer that is no longer trusted."""
        if not self._keyring.accepts(slot.replica.mark.signer):
            slot.replica.drop_offer()
            if slot.task:
                slot.task.close()
            slot.task = None
            return False
        slot.task, slot.wants, done = slot.task or slot.replica.work(), None, 0
        for size in slot.task:
            if (done := done + size) >= self._resources.limits.step:
                slot.progress += 1
                return False
        slot.task = None
        return True

    def _state(self, slot: _Slot) -> TreeState:
        replica, index = slot.replica, slot.replica.site.index
        idle = slot.task is None and replica.due_at > -math.inf
        if idle and slot.asked and slot.wants is None:
            if replica.knows_its_wants:
                slot.wants = replica.gatherer.wants()
            elif not index.whole:
                slot.wants = pack_wants(index.lacking()), 0
        wants, lacking = slot.wants if idle and slot.wants else ((), 0)
        return TreeState(
            slot.edition,
            replica.name,
            held=replica.mark.level,
            level=replica.is_level,
            unchecked=replica.is_unchecked,
            failures=tuple(replica.failures),
            mismatched=replica.mismatched,
            progress=slot.progress,
            lacking=lacking,
            wants=wants,
            sated=replica.knows_its_wants and not replica.gatherer.wanted,
        )

    def _refuse(self, offer: Offer, name: bytes, why: str, errno: int | None) -> News:
        self._editions[offer.edition] = None
        failure = FileFailed(name, why, for_good=why == REPLAY, errno=errno)
        return self._news(TreeState(offer.edition, name, failures=(failure,), refused=True))

    def _news(self, *states: TreeState) -> News:
        news = News(states=list(states))
        for slot in self._slots.values():
            site, mark = slot.replica.site, slot.replica.mark
            news.outcomes += site.outcomes
            news.deleted += site.deleted
            site.outcomes, site.deleted = [], []
            if mark.owes_hook and self._rules.has_hook and not slot.hook_given:
                slot.hook_given = True
                news.hooks.append(OwedHook(mark.name, mark.signer))
            news.due_at = min(news.due_at, slot.due_at)
            news.waits |= site.waits_for_hooks and not site.failures
        return news
