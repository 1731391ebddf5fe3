"""The line in which new and changed entries wait until they are complete.

It is sorted by `Place`. An entry that has not settled holds up those behind it, which is never for
long: either it settles, or it changes and moves back. One that is in use steps aside.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from fecd.clock import Clock
from fecd.storage.fs.file_systems import Kind
from fecd.storage.source.completion_order import TICK_NS, Moment, Place, place_found
from fecd.storage.source.inventory import Inventory
from fecd.storage.source.leases import Use, break_leases, use_of
from fecd.storage.source.scan import ABSENT, COARSEST_NS, Item
from fecd.text import reason
from fecd.wire.manifest import EntryType

SETTLE = 1.0
"""Seconds for which an entry must stay the same."""
_NOTABLE = 10.0
"""Seconds after which a file counts as held back, and not as being copied in."""
_LEASE_WAIT, _LEASE_RETRY = 5.0, 0.1
"""A file server gives up a lease within a round trip to its client, so the line waits a little."""
_LEASES_AHEAD = 256
"""Files behind a leased one whose leases are broken with its own, so that the waits overlap."""
_STALL = 60.0
"""Seconds for which a file that grew and was not closed counts as open, if no lease can tell."""
_STUCK = 3.0
"""Seconds after which an entry that changes moves back, though its ctime lags or stands still."""
_SECOND_NS = 10**9

_WRITTEN = "it is open for writing"
_CHANGING = "it keeps changing"
_LEASED = "another program holds a lease on it"


@dataclass(slots=True, eq=False)
class Waiting:
    """An entry in the line. Times are monotonic."""

    item: Item
    place: Place
    still_since: float
    joined: float
    unclosed: bool = False
    """It has been written to, and no close has been reported since."""
    leased_since: float = math.inf
    failed: bool = False


class Line:
    """Hands each entry to `on_complete`, after the directories above it that are new."""

    def __init__(
        self,
        inventory: Inventory,
        on_complete: Callable[[Item], None],
        on_failure: Callable[[], None],
        clock: Clock,
    ) -> None:
        self._clock = clock
        self._inventory, self._on_complete, self._on_failure = inventory, on_complete, on_failure
        self.waiting: dict[bytes, Waiting] = {}
        self.earliest = Moment()
        """A change that is found from now on came after this, whatever its ctime says."""
        self._heap: list[tuple[Place, int, Waiting]] = []
        self._serial = itertools.count()
        self._aside: dict[bytes, Waiting] = {}
        self._reasons: dict[bytes, str] = {}
        self._retried = -math.inf
        self._paused_until = -math.inf
        self._introduced: set[bytes] = set()
        """The directories that have been handed out."""

    def join(self, item: Item, place: Place, still_since: float) -> Waiting:
        name = item.entry.name
        new, old = (
            Waiting(item, place, still_since, self._clock.monotonic()),
            self.waiting.get(name),
        )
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

    def join_found(self, item: Item, earliest: Moment, not_before: float) -> Waiting:
        """For a change that no event has told of, and that came after both of these."""
        folder, still_since = self._inventory.parent(item.entry.name), self._clock.monotonic()
        place = place_found(item, max(earliest, self.earliest), folder.entries)
        old = self.waiting.get(item.entry.name)
        if old and place.moment <= old.place.moment and still_since - old.joined > _STUCK:
            place = place._replace(moment=Moment(place.moment.time_ns + 1))
        if self._inventory.folders.get(item.entry.name, folder).kind == Kind.LOCAL:
            error = TICK_NS if place.ctime_ns % _SECOND_NS else COARSEST_NS
            age = max(self._clock.time_ns() - place.moment.time_ns - error, 0) / _SECOND_NS
            still_since = max(still_since - age, not_before)
        return self.join(item, place, still_since)

    def leave(self, name: bytes) -> None:
        self.waiting.pop(name, None)
        self._aside.pop(name, None)
        self._reasons.pop(name, None)
        self._introduced.discard(name)

    def due(self, covered: float) -> float:
        """When the first in line may go, given that all changes before `covered` are known."""
        first = self._first()
        if first is None or first.still_since >= covered:
            return math.inf
        return max(first.still_since + SETTLE, self._paused_until)

    def advance(self, now: float, covered: float, most: int) -> None:
        for _ in range(most):
            if self.due(covered) > now or (first := self._first()) is None:
                return
            if first.still_since >= self._retried:
                # One of them may have been closed before this one was written.
                self.retry(now, only_in_use=True)
            else:
                self._examine(first, now)

    def retry(self, now: float, *, only_in_use: bool = False) -> None:
        """Put those that have stepped aside back in their places."""
        self._retried = now
        for name, waiting in list(self._aside.items()):
            if not (only_in_use and waiting.failed):
                self._push(self._aside.pop(name))

    def forget_writers(self) -> None:
        """After events were lost, among which their closes may have been."""
        for waiting in self.waiting.values():
            waiting.unclosed = False

    def held(self, now: float) -> dict[bytes, str]:
        """The files that have been held back for a while, each with the reason."""
        held = {}
        for name, why in self._reasons.items():
            waiting = self.waiting[name]
            until = waiting.still_since if why == _CHANGING else now
            if waiting.failed or until - waiting.joined >= _NOTABLE:
                held[name] = why
        return held

    def _push(self, waiting: Waiting) -> None:
        heapq.heappush(self._heap, (waiting.place, next(self._serial), waiting))

    def _first(self) -> Waiting | None:
        while self._heap:
            waiting = self._heap[0][-1]
            name = waiting.item.entry.name
            if self.waiting.get(name) is waiting and name not in self._aside:
                return waiting
            heapq.heappop(self._heap)
        return None

    def _examine(self, waiting: Waiting, now: float) -> None:
        """The version is compared last, so that a writer who has just left is noticed."""
        name, inventory = waiting.item.entry.name, self._inventory
        why = self._obstacle(waiting, now)
        if changed := inventory.look(name):
            watched = name.rpartition(b"/")[0] not in inventory.unwatched
            grown = changed.version.size > waiting.item.version.size
            unclosed = waiting.unclosed or (watched and grown)
            waiting = self.join_found(changed, Moment(), waiting.still_since)
            waiting.unclosed = unclosed
        if name not in self.waiting:
            return
        if why := why or inventory.unreadable.get(name):
            self._reasons[name] = why
            if why == _LEASED and now - waiting.leased_since < _LEASE_WAIT:
                self._paused_until = now + _LEASE_RETRY
            elif name in inventory.folders:  # what cannot be listed still arrives, empty
                self._hand_out(name)
            else:
                self._aside[name] = waiting
        elif not changed:
            self._hand_out(name)
        elif name in self._reasons:
            self._reasons[name] = _CHANGING

    def _obstacle(self, waiting: Waiting, now: float) -> str | None:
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
        if use == Use.LEASED:
            if waiting.leased_since == math.inf:
                self._break_leases_ahead(now)
            waiting.leased_since = min(waiting.leased_since, now)
            return _LEASED
        stalled = use == Use.UNKNOWN and waiting.unclosed and now - waiting.still_since < _STALL
        return _WRITTEN if use == Use.WRITTEN or stalled else None

    def _break_leases_ahead(self, now: float) -> None:
        ahead = (each for *_, each in heapq.nsmallest(_LEASES_AHEAD, self._heap))
        for item in break_leases(each.item for each in ahead if each.still_since + SETTLE <= now):
            if waiting := self.waiting.get(item.entry.name):
                waiting.leased_since = min(waiting.leased_since, now)

    def _hand_out(self, name: bytes) -> None:
        parent = name.rpartition(b"/")[0]
        if parent and parent not in self._introduced:
            self._hand_out(parent)
        waiting = self.waiting.get(name)
        self.leave(name)
        if name in self._inventory.folders:
            self._introduced.add(name)
        if waiting is not None:
            self._on_complete(waiting.item)
