"""Keeps new and changed entries waiting until they are complete.

The waiting list is sorted by `CompletionKey`. An entry that has not settled holds up those behind
it, but never for long: either it settles, or it changes and moves back. An entry that is in use
steps aside, and lets the others pass.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from fecd.paths import parent_of
from fecd.storage.fs.disk import ABSENT
from fecd.storage.fs.file_systems import FileSystemKind
from fecd.storage.resources import Resources
from fecd.storage.source.completion_order import TICK_NS, CompletionKey, EventTime, key_of_found
from fecd.storage.source.inventory import Inventory
from fecd.storage.source.leases import FileUse, break_leases, use_of
from fecd.storage.source.scan import COARSEST_NS, Item
from fecd.text import reason
from fecd.wire.manifest import EntryType

SETTLE = 1.0
"""An entry must stay the same for this many seconds to count as complete."""
_NOTABLE = 10.0
"""After this many seconds a file counts as held back, and not as being copied in."""
_LEASE_WAIT = 5.0
"""The list waits this many seconds for a lease, since a file server gives one up quickly."""
_LEASE_RETRY = 0.1
"""Meanwhile the leased file is tried again after this many seconds."""
_LEASES_AHEAD = 256
"""The leases of this many files are broken at once, so that the waits for them overlap."""
_STALL = 60.0
"""A file that grew and was not closed counts as open for this many seconds.

That applies only where no lease can tell.
"""
_STUCK = 3.0
"""After this many seconds a changing entry moves back, even if its ctime lags or is stuck."""
_SECOND_NS = 10**9

_WRITTEN = "it is open for writing"
_CHANGING = "it keeps changing"
_LEASED = "another program holds a lease on it"


@dataclass(slots=True, eq=False)
class SettlingEntry:
    """This is an entry in the waiting list. Its times in seconds are monotonic."""

    item: Item
    key: CompletionKey
    still_since: float
    joined: float
    unclosed: bool = False
    """If True, the file has been written to, and no close has been reported since."""
    leased_since: float = math.inf
    failed: bool = False


class WaitingList:
    """The list hands each entry to `on_complete`, after any new directories above it."""

    def __init__(
        self,
        inventory: Inventory,
        on_complete: Callable[[Item], None],
        on_failure: Callable[[], None],
        resources: Resources,
    ) -> None:
        self._resources = resources
        self._clock = resources.clock
        self._inventory = inventory
        self._on_complete = on_complete
        self._on_failure = on_failure
        self.waiting: dict[bytes, SettlingEntry] = {}
        self.earliest = EventTime()
        """A change that is found from now on came after this, whatever its ctime says."""
        self._heap: list[tuple[CompletionKey, int, SettlingEntry]] = []
        self._serial = itertools.count()
        self._aside: dict[bytes, SettlingEntry] = {}
        self._reasons: dict[bytes, str] = {}
        self._retried = -math.inf
        self._paused_until = -math.inf
        self._introduced: set[bytes] = set()
        """These directories have been handed out."""

    def join(self, item: Item, key: CompletionKey, still_since: float) -> SettlingEntry:
        name = item.entry.name
        new = SettlingEntry(item, key, still_since, self._clock.monotonic())
        old = self.waiting.get(name)
        if old is not None:
            new.joined, new.failed = old.joined, old.failed
        if item.entry.type == EntryType.DIRECTORY:
            self._reasons.pop(name, None)
        else:
            self._introduced.discard(name)
            if old is not None and self._reasons.get(name) != _WRITTEN:
                self._reasons[name] = _CHANGING
        self._aside.pop(name, None)
        self.waiting[name] = new
        self._push(new)
        return new

    def join_found(self, item: Item, earliest: EventTime, not_before: float) -> SettlingEntry:
        """Adds an entry whose change no event has told of.

        The change came after `earliest` on the file system's clock, and after `not_before` on the
        monotonic one.
        """
        folder = self._inventory.parent(item.entry.name)
        still_since = self._clock.monotonic()
        key = key_of_found(item, max(earliest, self.earliest), folder.entries)
        old = self.waiting.get(item.entry.name)
        if old and key.time <= old.key.time and still_since - old.joined > _STUCK:
            key = key._replace(time=EventTime(key.time.time_ns + 1))
        if self._inventory.folders.get(item.entry.name, folder).kind == FileSystemKind.LOCAL:
            error = TICK_NS if key.ctime_ns % _SECOND_NS else COARSEST_NS
            age = max(self._clock.time_ns() - key.time.time_ns - error, 0) / _SECOND_NS
            still_since = max(still_since - age, not_before)
        return self.join(item, key, still_since)

    def leave(self, name: bytes) -> None:
        self.waiting.pop(name, None)
        self._aside.pop(name, None)
        self._reasons.pop(name, None)
        self._introduced.discard(name)

    def due(self, covered: float) -> float:
        """Returns when the first entry may go, if all changes before `covered` are known."""
        first = self._first()
        if first is None or first.still_since >= covered:
            return math.inf
        return max(first.still_since + SETTLE, self._paused_until)

    def advance(self, now: float, covered: float, most: int) -> None:
        for _ in range(most):
            if self.due(covered) > now or (first := self._first()) is None:
                return
            if first.still_since >= self._retried:
                # A file that stepped aside may have been closed before this one was written.
                self.retry(now, only_in_use=True)
            else:
                self._examine(first, now)

    def retry(self, now: float, *, only_in_use: bool = False) -> None:
        """Puts the entries that have stepped aside back in their places."""
        self._retried = now
        for name, waiting in list(self._aside.items()):
            if not (only_in_use and waiting.failed):
                self._push(self._aside.pop(name))

    def forget_writers(self) -> None:
        """Forgets which files are unclosed, after events were lost that may have closed them."""
        for waiting in self.waiting.values():
            waiting.unclosed = False

    def held(self, now: float) -> dict[bytes, str]:
        """Returns the files that have been held back for a while, each with the reason."""
        held = {}
        for name, why in self._reasons.items():
            waiting = self.waiting[name]
            until = waiting.still_since if why == _CHANGING else now
            if waiting.failed or until - waiting.joined >= _NOTABLE:
                held[name] = why
        return held

    def _push(self, waiting: SettlingEntry) -> None:
        heapq.heappush(self._heap, (waiting.key, next(self._serial), waiting))

    def _first(self) -> SettlingEntry | None:
        while self._heap:
            waiting = self._heap[0][-1]
            name = waiting.item.entry.name
            if self.waiting.get(name) is waiting and name not in self._aside:
                return waiting
            heapq.heappop(self._heap)
        return None

    def _examine(self, waiting: SettlingEntry, now: float) -> None:
        """Hands an entry out, or else has it wait.

        Its version is compared last, so that a writer who has just left is noticed.
        """
        name = waiting.item.entry.name
        inventory = self._inventory
        why = self._obstacle(waiting, now)
        if changed := inventory.look(name):
            watched = parent_of(name) not in inventory.unwatched
            grown = changed.version.size > waiting.item.version.size
            unclosed = waiting.unclosed or (watched and grown)
            waiting = self.join_found(changed, EventTime(), waiting.still_since)
            waiting.unclosed = unclosed
        if name not in self.waiting:
            return
        if why := why or inventory.unreadable.get(name):
            self._reasons[name] = why
            if why == _LEASED and now - waiting.leased_since < _LEASE_WAIT:
                self._paused_until = now + _LEASE_RETRY
            elif name in inventory.folders:  # A directory that cannot be listed arrives empty.
                self._hand_out(name)
            else:
                self._aside[name] = waiting
        elif not changed:
            self._hand_out(name)
        elif name in self._reasons:
            self._reasons[name] = _CHANGING

    def _obstacle(self, waiting: SettlingEntry, now: float) -> str | None:
        item = waiting.item
        if item.entry.type != EntryType.FILE:
            return None
        try:
            use = use_of(item.path, self._inventory.parent(item.entry.name).kind)
        except OSError as error:
            if not (waiting.failed or isinstance(error, ABSENT)):
                waiting.failed = True
                self._on_failure()
            return reason(error)
        waiting.failed = False
        if use == FileUse.LEASED:
            if waiting.leased_since == math.inf:
                self._break_leases_ahead(now)
            waiting.leased_since = min(waiting.leased_since, now)
            return _LEASED
        stalled = use == FileUse.UNKNOWN and waiting.unclosed and now - waiting.still_since < _STALL
        return _WRITTEN if use == FileUse.WRITTEN or stalled else None

    def _break_leases_ahead(self, now: float) -> None:
        ahead = (each for *_, each in heapq.nsmallest(_LEASES_AHEAD, self._heap))
        settled = (each.item for each in ahead if each.still_since + SETTLE <= now)
        for item in break_leases(settled, self._resources):
            if waiting := self.waiting.get(item.entry.name):
                waiting.leased_since = min(waiting.leased_since, now)

    def _hand_out(self, name: bytes) -> None:
        parent = parent_of(name)
        if parent and parent not in self._introduced:
            self._hand_out(parent)
        waiting = self.waiting.get(name)
        self.leave(name)
        if name in self._inventory.folders:
            self._introduced.add(name)
        if waiting is not None:
            self._on_complete(waiting.item)
