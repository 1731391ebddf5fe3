"""The backlog holds the entries that are complete, and that are in no shipment yet."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

from fecd.clock import Clock
from fecd.daemons.send.queue.entries import is_directory
from fecd.daemons.send.sources.monitor import SourceMonitor
from fecd.daemons.send.transfers.runner import LONG
from fecd.storage.source.queue import Queue, Shipment
from fecd.storage.source.scan import Item

_MOST_ENTRIES = 4096
"""A watcher's shipment has at most this many entries, to bound what waits for one confirmation."""
_MOST_SECONDS = 30.0
"""For the same reason, it takes no further entry once it needs this many seconds to send."""
_FASTEST = 1e9
"""That time is reckoned at no more than this many bits a second, since a rate can be infinite."""
_GATHER = 0.1
"""A watcher's files wait this many seconds, so that those which complete together go together."""
_GATHER_DIRECTORIES = 1.0
"""Directories alone wait this many seconds, so that they go with their files."""
_IDLE_WAIT = 0.5
"""With nothing waiting, a schedule gets to look at its other work once in this many seconds."""


class WaitingEntry(NamedTuple):
    item: Item
    since: float
    """At this time, by the wall clock, the entry began to wait."""


class Backlog:
    """A backlog takes the monitor's changes, and chooses the entries of each new shipment."""

    def __init__(
        self,
        monitor: SourceMonitor,
        state: Queue,
        clock: Clock,
        is_owed: Callable[[Shipment], bool],
        *,
        removes: bool,
    ) -> None:
        """`is_owed` says whether receivers have yet to get a shipment, as far as is known."""
        self._monitor = monitor
        self._state = state
        self._clock = clock
        self._is_owed = is_owed
        self._removes = removes
        self.waiting: dict[bytes, WaitingEntry] = {}
        """These entries will be shipped, in this order."""
        self._gone: dict[bytes, None] = {}
        self._deferred: dict[bytes, Item] = {}
        """These directories have changed, and wait for the shipment that has them to close."""
        self._modes: dict[bytes, int] = {}
        """If files are removed, this has the mode of each directory that has been queued."""

    def take_changes(self) -> None:
        """Follows the sources. It changes no shipment, so it can be called during a transfer."""
        complete, gone = self._monitor.take()
        for name in gone:
            self.waiting.pop(name, None)
            self._modes.pop(name, None)
            self._deferred.pop(name, None)
            self._gone[name] = None
        for item in complete:
            name, mode = item.entry.name, item.entry.mode
            if self._removes and is_directory(item):
                if self._modes.get(name) == mode:  # Each removal gives a directory a new time.
                    continue
                self._modes[name] = mode
            self._gone.pop(name, None)
            self._add(item)

    async def wait_for_changes(self) -> None:
        seconds = _GATHER if self.waiting else _IDLE_WAIT
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._monitor.changed.wait(), seconds)

    def take_gone(self) -> Iterable[bytes]:
        """Returns the names that have left the sources since the last call."""
        gone, self._gone = self._gone, {}
        return gone

    def release_deferred(self) -> None:
        for name in [name for name in self._deferred if not self._state.holder(name)]:
            self._add(self._deferred[name])

    @property
    def can_ship(self) -> bool:
        """Says whether entries wait, and have waited long enough for others to join them."""
        if not (self.waiting and self._monitor.watches):
            return bool(self.waiting)
        waited = self._clock.time() - next(iter(self.waiting.values())).since
        files = not all(is_directory(item) for item, _ in self.waiting.values())
        return not 0 <= waited < (_GATHER if files else _GATHER_DIRECTORIES)

    def take_shipment(self, rate: float) -> list[WaitingEntry]:
        """Removes and returns the next shipment's entries. Only a watcher leaves any behind."""
        chosen = self._first_few(rate) if self._monitor.watches else list(self.waiting.values())
        for item, _ in chosen:
            del self.waiting[item.entry.name]
        return chosen

    def _first_few(self, rate: float) -> list[WaitingEntry]:
        """A file that takes long to send shares its shipment with no other file."""
        bytes_a_second = min(rate, _FASTEST) / 8
        chosen: list[WaitingEntry] = []
        size = 0
        for waiting in self.waiting.values():
            entry = waiting.item.entry
            long = entry.large and entry.size > LONG * bytes_a_second
            full = len(chosen) >= _MOST_ENTRIES or size > _MOST_SECONDS * bytes_a_second
            if full or (long and not all(is_directory(item) for item, _ in chosen)):
                break
            chosen.append(waiting)
            size += entry.size
            if long:
                break
        return chosen

    def _add(self, item: Item) -> None:
        name = item.entry.name
        self._deferred.pop(name, None)
        if self._should_defer(item):
            self._deferred[name] = item
            return
        before, since = self.waiting.get(name, (item, self._clock.time()))
        if not (is_directory(before) and is_directory(item)):  # A directory stays before its files.
            self.waiting.pop(name, None)
        self.waiting[name] = WaitingEntry(item, since)

    def _should_defer(self, item: Item) -> bool:
        """A directory's new time is not worth changing a shipment of files that has the old."""
        shipment = self._state.holder(item.entry.name)
        if shipment is None or not self._is_owed(shipment):
            return False
        both = is_directory(item) and is_directory(shipment.items[item.entry.name])
        return both and not all(map(is_directory, shipment.items.values()))
