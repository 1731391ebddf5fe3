"""Finds the changes in watched directories, by events where it can and by scans where it must.

There are three kinds of scan. An *urgent* one reads what events cannot tell of, such as a new
directory. A *poll* reads the directories that give no events. A *rescan* reads everything now and
then, in case events have missed a change.

Nothing is handed out until every change before it is known. So later entries wait for an urgent
scan. Where directories are polled, an entry waits for the end of a poll that began after it was
seen, since the poll that found a marker such as `data.done` may have missed its data.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from fecd.paths import parent_of
from fecd.storage.fs.version import Version
from fecd.storage.resources import Resources
from fecd.storage.source.completion_order import CompletionKey, EventTime, arrival, time_limits
from fecd.storage.source.inventory import EntryState, Inventory
from fecd.storage.source.notifications import Event, Notifications, Overflow
from fecd.storage.source.scan import Item, Skipped, looks_alike
from fecd.storage.source.scan_schedule import RunningScan, ScanSchedule
from fecd.storage.source.settling import SettlingEntry, WaitingList

_SLICE = 1000
"""A step takes this many entries from each scan and from the waiting list.

That takes some tens of milliseconds.
"""
_OFFER_RETRY = 30.0
"""An item that is to be offered again but cannot be read is tried after this many seconds."""
_SOON = 0.05
"""Events that were read ahead cannot wake the caller, so a step is due in this many seconds."""
_SOURCE_CHECK = 1.0
"""The sources themselves are looked at once in this many seconds.

No event tells that a source has been renamed, made again or mounted over.
"""
_REVIEW = 1.0
"""Reviews of all that is held back are at least this many seconds apart."""
_REVIEW_EACH = 0.004
"""Reviews are also apart by at least this many seconds for each entry that is held back."""
_TEMPORARY_STAY = 60.0
"""After this many seconds, an entry with a temporary name counts as held back."""
_TEMPORARY = "its name marks it as temporary or hidden"


@dataclass
class Findings:
    """The findings are what one step has brought."""

    states: list[tuple[EntryState, bytes, Item | None]] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    failures: int = 0
    """This many files have turned out to be unreadable. They are among the `held`."""
    held: dict[bytes, str] | None = None
    """If this step had a review, these are all the names held back, with their reasons."""
    unreadable: int = 0
    """This many entries were `skipped` for an error, and still have it."""
    trouble: str | None = None
    """This says why directories are polled that could have been watched."""
    scanned: bool = False
    """This is True once the first scan is over."""
    due: float = 0.0
    """The next step is needed at this time, unless an event comes first."""


class Watcher:
    """A watcher works in short steps that may block on the disk, in one thread at a time."""

    def __init__(
        self,
        sources: dict[bytes, bytes],
        exclude: Sequence[str],
        known: Mapping[bytes, Version],
        resources: Resources,
    ) -> None:
        self._clock = resources.clock
        self._sources = list(sources)
        self._findings = Findings()
        self._notifications = Notifications()
        self.fd = self._notifications.fd
        """This descriptor becomes readable when events wait for a step."""
        self._inventory = Inventory(
            sources,
            exclude,
            known,
            self._notifications,
            self._note,
            self._note_skipped,
            self._clock,
        )
        self._settling = WaitingList(
            self._inventory, self._note_complete, self._note_failure, resources
        )
        self._numbers = itertools.count(1)
        self._event_ns = EventTime().time_ns
        """The latest event was given this time, and the next gets no earlier one."""
        self._read_at = -math.inf
        self._after_poll = EventTime()
        """This was the time of the last waiting entry when the latest poll began."""
        self._urgent = deque([self._scan(self._sources, -math.inf, whole=True)])
        self._poll: RunningScan | None = None
        self._rescan: RunningScan | None = None
        self._schedule = ScanSchedule()
        self._source_check_due = self._review_due = 0.0
        self._offers: list[tuple[float, int, bytes, Version]] = []

    def offer_again(self, item: Item, due: float) -> None:
        """Hands an item out again when it is `due`, unless another version is seen by then."""
        heapq.heappush(self._offers, (due, next(self._numbers), item.entry.name, item.version))

    def step(self) -> Findings:
        suspects = self._continue_scans()
        now = self._clock.monotonic()
        self._read_events(now)
        if any(self._settling.waiting.get(each.item.entry.name) is each for each in suspects):
            # Events have missed these, and may have missed earlier ones that the scan has passed.
            self._scan_everything(min(each.still_since for each in suspects))
        self._start_what_is_due(now)
        if reviewing := now >= self._review_due:
            self._settling.retry(now)
        self._settling.advance(now, self._covered, _SLICE)
        if reviewing:
            self._review(now)
        findings, self._findings = self._findings, Findings()
        findings.trouble = self._notifications.trouble
        findings.scanned = self._schedule.has_scanned
        findings.due = self._due(now)
        return findings

    def close(self) -> None:
        self._notifications.close()

    @property
    def _covered(self) -> float:
        """Returns the time before which all changes are known."""
        polled = self._schedule.polled_at if self._inventory.unwatched or self._poll else math.inf
        return min([polled, *(scan.since for scan in self._urgent)])

    def _due(self, now: float) -> float:
        if self._urgent or self._poll or self._rescan:
            return now
        return min(
            self._settling.due(self._covered),
            self._schedule.poll_due if self._inventory.unwatched else math.inf,
            self._offers[0][0] if self._offers else math.inf,
            self._schedule.rescan_due,
            self._source_check_due,
            now + _SOON if self._notifications.unread else math.inf,
        )

    def _start_what_is_due(self, now: float) -> None:
        inventory = self._inventory
        if now >= self._source_check_due:
            self._source_check_due = now + _SOURCE_CHECK
            for name in self._sources if self._schedule.has_scanned else ():
                self._look_at_folder(name, now)
        if inventory.unwatched and not self._poll and now >= self._schedule.poll_due:
            self._settling.earliest = self._after_poll
            times = (waiting.key.time.time_ns for waiting in self._settling.waiting.values())
            self._after_poll = EventTime(max(times, default=EventTime().time_ns))
            self._poll = self._scan(
                sorted(inventory.unwatched), self._schedule.polled_at, deep=False
            )
        elif not inventory.unwatched:
            self._settling.earliest = self._after_poll = EventTime()
        if now >= self._schedule.rescan_due and not (self._rescan or self._urgent):
            self._rescan = self._scan(self._sources, now, whole=True)
        while self._offers and self._offers[0][0] <= now:
            _, _, name, version = heapq.heappop(self._offers)
            current = inventory.version(name)
            if current and looks_alike(version, current) and name not in self._settling.waiting:
                self._offer(name, version, now)

    def _offer(self, name: bytes, version: Version, now: float) -> None:
        if (item := self._inventory.look(name, anyway=True)) is None:
            if self._inventory.version(name):  # It is there, but cannot be read just now.
                retry = now + _OFFER_RETRY, next(self._numbers), name, version
                heapq.heappush(self._offers, retry)
        elif item.version == version:
            self._settling.join(
                item, CompletionKey(EventTime(event=next(self._numbers))), -math.inf
            )
        else:
            self._join_found(item, EventTime(), now)

    def _review(self, now: float) -> None:
        temporary, held = self._inventory.temporary, self._settling.held(now)
        count = len(held) + len(temporary)
        held |= {name: _TEMPORARY for name, at in temporary.items() if now - at >= _TEMPORARY_STAY}
        for name in self._inventory.unreadable:
            held.pop(name, None)
        self._findings.held = held
        self._findings.unreadable = len(self._inventory.unreadable)
        self._review_due = now + max(_REVIEW, count * _REVIEW_EACH)

    def _read_events(self, now: float) -> None:
        since, self._read_at = self._read_at, now
        try:
            events = self._notifications.read()
        except Overflow:
            self._settling.forget_writers()
            self._scan_everything(since)
            return
        if not self._settling.waiting:
            self._event_ns = EventTime().time_ns  # The clock may have been set back.
        for parent in {parent_of(name) for name in events} - events.keys() - {b""}:
            self._look_at_folder(parent, now)
        look, waiting = self._inventory.look, self._settling.waiting
        items = {name: look(name, anyway=name in waiting) for name in events}
        limits = time_limits(events, items, self._notifications.peek() if events else ())
        for name, event in events.items():
            item = items[name] if self._inventory.version(name) else None
            if name in self._inventory.folders:
                self._handle_folder_event(name, item, event, limits[name], now)
            elif item:
                self._handle_file_event(item, event, limits[name], now)

    def _handle_folder_event(
        self, name: bytes, item: Item | None, event: Event, limit_ns: int, now: float
    ) -> None:
        folder = self._inventory.folders[name]
        event_time = EventTime(self._event_ns, next(self._numbers))
        if item:
            self._join_found(item, event_time, now)
        if event == Event.ARRIVED:
            arrived_ns = min(self._arrival(name, event_time).time_ns, limit_ns)
            self._event_ns = max(self._event_ns, arrived_ns)
        if event != Event.TOUCHED or folder.unread:
            folder.unread = False
            self._urgent.append(
                self._scan([name], now, event_time._replace(time_ns=self._event_ns))
            )

    def _handle_file_event(self, item: Item, event: Event, limit_ns: int, now: float) -> None:
        version, waiting = item.version, self._settling.waiting.get(item.entry.name)
        if event == Event.TOUCHED and waiting and version[:2] == waiting.item.version[:2]:
            waiting.item = item  # A chmod must not put data behind its marker.
            return
        time_ns = max(min(version.ctime_ns, limit_ns), self._event_ns)
        if event not in (Event.CREATED, Event.TOUCHED):
            self._event_ns = time_ns
        self._note(EntryState.CHANGING, item.entry.name, item)
        self._settling.join(item, CompletionKey(EventTime(time_ns, next(self._numbers))), now)
        if waiting is None:
            self._schedule.note_new_file()

    def _look_at_folder(self, name: bytes, now: float) -> None:
        if item := self._inventory.look(name):
            self._join_found(item, EventTime(), now)
        if (folder := self._inventory.folders.get(name)) and folder.unread:
            folder.unread = False
            self._urgent.append(self._scan([name], now))

    def _scan_everything(self, since: float) -> None:
        """Has an urgent scan of all sources begin, or shares one that has yet to begin.

        The first urgent scan cannot be shared, since it may be under way.
        """
        self._rescan = None
        if waiting := [scan for scan in itertools.islice(self._urgent, 1, None) if scan.whole]:
            waiting[0].since = min(waiting[0].since, since)
        else:
            self._urgent.append(self._scan(self._sources, since, whole=True))

    def _scan(
        self,
        names: Iterable[bytes],
        since: float,
        earliest: EventTime | None = None,
        *,
        deep: bool = True,
        whole: bool = False,
    ) -> RunningScan:
        scan = RunningScan(since, whole, self._clock.monotonic())
        scan.steps = self._walk(scan, [(name, earliest or EventTime(), deep) for name in names])
        return scan

    def _walk(
        self, scan: RunningScan, folders: list[tuple[bytes, EventTime, bool]]
    ) -> Iterator[None]:
        """Yields once for each entry. A scan that is not deep enters only new directories."""
        inventory = self._inventory
        while folders:
            name, earliest, deep = folders.pop()
            yield
            if item := inventory.look(name):
                self._join_found(item, earliest, scan.since)
            deep |= name in inventory.folders and inventory.folders[name].unread
            for child in inventory.read(name):
                yield
                item, folder = inventory.look(child), inventory.folders.get(child)
                if item:
                    news = not (folder or child in self._settling.waiting)
                    waiting = self._join_found(item, earliest, scan.since)
                    scan.news += [waiting] * news
                if folder and folder.unread:
                    arrived = earliest if folder.inherited else self._arrival(child, earliest)
                    folders.append((child, arrived, True))
                elif folder and deep:
                    folders.append((child, earliest, True))

    def _arrival(self, name: bytes, earliest: EventTime) -> EventTime:
        own, above = map(self._inventory.version, (name, parent_of(name)))
        return arrival(own, above, earliest) if own and above else earliest

    def _continue_scans(self) -> list[SettlingEntry]:
        """Runs a slice of each scan, and returns what a rescan found that events have missed."""
        left = _SLICE
        while self._urgent and (left := self._urgent[0].advance(left, self._clock)):
            self._finish(self._urgent.popleft())
        if self._poll and self._poll.advance(_SLICE, self._clock):
            polls = bool(self._inventory.unwatched)
            self._schedule.note_poll(self._poll, self._clock.monotonic(), polls=polls)
            self._poll = None
        if (rescan := self._rescan) is None:
            return []
        if rescan.advance(_SLICE, self._clock):
            self._finish(rescan)
            self._rescan = None
        unwatched = self._inventory.unwatched
        return [w for w in rescan.news if parent_of(w.item.entry.name) not in unwatched]

    def _finish(self, scan: RunningScan) -> None:
        if scan.whole:
            self._inventory.report_vanished()
            self._schedule.note_whole_scan(scan, self._clock.monotonic())

    def _join_found(self, item: Item, earliest: EventTime, not_before: float) -> SettlingEntry:
        self._note(EntryState.CHANGING, item.entry.name, item)
        return self._settling.join_found(item, earliest, not_before)

    def _note(self, state: EntryState, name: bytes, item: Item | None) -> None:
        if state == EntryState.GONE:
            self._settling.leave(name)
        self._findings.states.append((state, name, item))

    def _note_complete(self, item: Item) -> None:
        self._note(EntryState.COMPLETE, item.entry.name, item)

    def _note_skipped(self, skipped: Skipped) -> None:
        self._findings.skipped.append(skipped)

    def _note_failure(self) -> None:
        self._findings.failures += 1
