"""Finds the changes in watched directories, by events where it can and by scans where it must.

Nothing is handed out until every change before it is known. So while a scan looks for what events
cannot tell, later entries wait. Where directories are polled, an entry waits for the end of a scan
that began after it was seen, since the scan that found a marker may have missed its data.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from fecd.storage.resources import Resources
from fecd.storage.source.completion_order import Moment, Place, arrival, time_limits
from fecd.storage.source.inventory import Inventory, State
from fecd.storage.source.notifications import Event, Notifications, Overflow
from fecd.storage.source.scan import REAL, Item, Skipped, Version, looks_alike
from fecd.storage.source.settling import Line, Waiting

_SLICE = 1000
"""Entries that a step takes from each scan and from the line: some tens of milliseconds."""
_RESCAN, _RESCAN_SHARE = 30.0, 0.003
"""The least seconds between scans for what events miss, and the most of the time that they take."""
_FIRST_RESCAN = 120.0
"""The most seconds until one after a scan that had much to note, whose length says little."""
_POLL, _POLL_SHARE, _BUSY_POLL_SHARE = 0.5, 0.05, 0.25
"""The same where there are no events. More is spent while a new file waits for the next scan."""
_SOON = 0.05
"""Seconds until a step for events that came during the last, and no longer wake the caller."""
_SOURCE_CHECK = 1.0
"""Seconds. No event tells that a source has been renamed, made again or mounted over."""
_REVIEW, _REVIEW_EACH = 1.0, 0.004
"""Seconds between looks at all that is held back: at least, and for each such entry."""
_TEMPORARY_STAY = 60.0
"""Seconds after which a temporary name counts as held back."""
_TEMPORARY = "its name marks it as temporary or hidden"


@dataclass
class Findings:
    """What one step has brought."""

    states: list[tuple[State, bytes, Item | None]] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    failures: int = 0
    """Files that have turned out to be unreadable. They are among the `held`."""
    held: dict[bytes, str] | None = None
    """All that is held back, with the reasons, if this step has reviewed that."""
    unreadable: int = 0
    """Entries that were `skipped` for an error, and still have it."""
    trouble: str | None = None
    """Why directories are polled that could have been watched."""
    scanned: bool = False
    """Whether the first scan is over."""
    due: float = 0.0
    """When the next step is needed, if no event comes."""


@dataclass(eq=False)
class _Scan:
    since: float
    """What it finds has changed after this."""
    whole: bool
    """Whether it covers all the sources."""
    started: float
    steps: Iterator[None] = field(init=False)
    seconds: float = 0.0
    """Spent on it so far."""
    news: list[Waiting] = field(default_factory=list)
    """Files that joined the line in its latest slice."""
    fruitful: bool = False
    """Whether any slice had such files."""


class Watcher:
    """Works in short steps that may block on the disk. Only one thread may use it at a time."""

    def __init__(
        self,
        sources: dict[bytes, bytes],
        exclude: Sequence[str],
        known: Mapping[bytes, Version],
        resources: Resources = REAL,
    ) -> None:
        self._clock = resources.clock
        self._sources, self._findings = list(sources), Findings()
        self._notifications = Notifications()
        self.fd = self._notifications.fd
        """Becomes readable when events wait for a step."""
        self._inventory = Inventory(
            sources,
            exclude,
            known,
            self._notifications,
            self._note,
            self._note_skipped,
            self._clock,
        )
        self._line = Line(self._inventory, self._note_complete, self._note_failure, self._clock)
        self._numbers = itertools.count(1)
        self._event_ns = Moment().time_ns
        """The time given to the latest event. The next gets no earlier one."""
        self._read_at = self._polled_at = -math.inf
        self._after_poll = Moment()
        """The time of the last in line when the latest poll began."""
        self._urgent = deque([self._scan(self._sources, -math.inf, whole=True)])
        self._poll: _Scan | None = None
        self._rescan: _Scan | None = None
        self._poll_due = self._busy_poll_due = self._rescan_due = math.inf
        self._source_check_due = self._review_due = 0.0
        self._offers: list[tuple[float, int, bytes, Version]] = []

    def offer_again(self, item: Item, due: float) -> None:
        """Unless another version has been seen by then, which is handed out in any case."""
        heapq.heappush(self._offers, (due, next(self._numbers), item.entry.name, item.version))

    def step(self) -> Findings:
        suspects = self._continue_scans()
        now = self._clock.monotonic()
        self._read_events(now)
        if any(self._line.waiting.get(each.item.entry.name) is each for each in suspects):
            # Events have missed these, and may have missed earlier ones that the scan has passed.
            self._scan_everything(min(each.still_since for each in suspects))
        self._start_what_is_due(now)
        if reviewing := now >= self._review_due:
            self._line.retry(now)
        self._line.advance(now, self._covered, _SLICE)
        if reviewing:
            self._review(now)
        findings, self._findings = self._findings, Findings()
        findings.trouble = self._notifications.trouble
        findings.scanned, findings.due = self._polled_at > -math.inf, self._due(now)
        return findings

    def close(self) -> None:
        self._notifications.close()

    @property
    def _covered(self) -> float:
        """All changes before this are known."""
        polled = self._polled_at if self._inventory.unwatched or self._poll else math.inf
        return min([polled, *(scan.since for scan in self._urgent)])

    def _due(self, now: float) -> float:
        if self._urgent or self._poll or self._rescan:
            return now
        return min(
            self._line.due(self._covered),
            self._poll_due if self._inventory.unwatched else math.inf,
            self._offers[0][0] if self._offers else math.inf,
            self._rescan_due,
            self._source_check_due,
            now + _SOON if self._notifications.unread else math.inf,
        )

    def _start_what_is_due(self, now: float) -> None:
        inventory = self._inventory
        if now >= self._source_check_due:
            self._source_check_due = now + _SOURCE_CHECK
            for name in self._sources if self._polled_at > -math.inf else ():
                self._look_at_folder(name, now)
        if inventory.unwatched and not self._poll and now >= self._poll_due:
            self._line.earliest = self._after_poll
            places = (waiting.place.moment.time_ns for waiting in self._line.waiting.values())
            self._after_poll = Moment(max(places, default=Moment().time_ns))
            self._poll = self._scan(sorted(inventory.unwatched), self._polled_at, deep=False)
        elif not inventory.unwatched:
            self._line.earliest = self._after_poll = Moment()
        if now >= self._rescan_due and not (self._rescan or self._urgent):
            self._rescan = self._scan(self._sources, now, whole=True)
        while self._offers and self._offers[0][0] <= now:
            _, _, name, version = heapq.heappop(self._offers)
            current = inventory.version(name)
            if current and looks_alike(version, current) and name not in self._line.waiting:
                self._offer(name, version, now)

    def _offer(self, name: bytes, version: Version, now: float) -> None:
        if (item := self._inventory.look(name, anyway=True)) is None:
            if self._inventory.version(name):  # it is there, but cannot be read just now
                retry = now + _RESCAN, next(self._numbers), name, version
                heapq.heappush(self._offers, retry)
        elif item.version == version:
            self._line.join(item, Place(Moment(event=next(self._numbers))), -math.inf)
        else:
            self._join_found(item, Moment(), now)

    def _review(self, now: float) -> None:
        temporary, held = self._inventory.temporary, self._line.held(now)
        count = len(held) + len(temporary)
        held |= {name: _TEMPORARY for name, at in temporary.items() if now - at >= _TEMPORARY_STAY}
        for name in self._inventory.unreadable:
            held.pop(name, None)
        self._findings.held, self._findings.unreadable = held, len(self._inventory.unreadable)
        self._review_due = now + max(_REVIEW, count * _REVIEW_EACH)

    def _read_events(self, now: float) -> None:
        since, self._read_at = self._read_at, now
        try:
            events = self._notifications.read()
        except Overflow:
            self._line.forget_writers()
            self._scan_everything(since)
            return
        if not self._line.waiting:
            self._event_ns = Moment().time_ns  # in case the clock has been set back
        for parent in {name.rpartition(b"/")[0] for name in events} - events.keys() - {b""}:
            self._look_at_folder(parent, now)
        look, waiting = self._inventory.look, self._line.waiting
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
        folder, moment = self._inventory.folders[name], Moment(self._event_ns, next(self._numbers))
        if item:
            self._join_found(item, moment, now)
        if event == Event.ARRIVED:
            arrived_ns = min(self._arrival(name, moment).time_ns, limit_ns)
            self._event_ns = max(self._event_ns, arrived_ns)
        if event != Event.TOUCHED or folder.unread:
            folder.unread = False
            self._urgent.append(self._scan([name], now, moment._replace(time_ns=self._event_ns)))

    def _handle_file_event(self, item: Item, event: Event, limit_ns: int, now: float) -> None:
        version, waiting = item.version, self._line.waiting.get(item.entry.name)
        if event == Event.TOUCHED and waiting and version[:2] == waiting.item.version[:2]:
            waiting.item = item  # a chmod does not put data behind its marker
            return
        time_ns = max(min(version.ctime_ns, limit_ns), self._event_ns)
        if event not in (Event.CREATED, Event.TOUCHED):
            self._event_ns = time_ns
        self._note(State.CHANGING, item.entry.name, item)
        self._line.join(item, Place(Moment(time_ns, next(self._numbers))), now)
        if waiting is None:
            self._poll_due = self._busy_poll_due

    def _look_at_folder(self, name: bytes, now: float) -> None:
        if item := self._inventory.look(name):
            self._join_found(item, Moment(), now)
        if (folder := self._inventory.folders.get(name)) and folder.unread:
            folder.unread = False
            self._urgent.append(self._scan([name], now))

    def _scan_everything(self, since: float) -> None:
        """The first urgent scan may be under way. A later one has yet to begin."""
        self._rescan = None
        if waiting := [scan for scan in itertools.islice(self._urgent, 1, None) if scan.whole]:
            waiting[0].since = min(waiting[0].since, since)
        else:
            self._urgent.append(self._scan(self._sources, since, whole=True))

    def _scan(
        self,
        names: Iterable[bytes],
        since: float,
        earliest: Moment | None = None,
        *,
        deep: bool = True,
        whole: bool = False,
    ) -> _Scan:
        scan = _Scan(since, whole, self._clock.monotonic())
        scan.steps = self._walk(scan, [(name, earliest or Moment(), deep) for name in names])
        return scan

    def _walk(self, scan: _Scan, folders: list[tuple[bytes, Moment, bool]]) -> Iterator[None]:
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
                    news = not (folder or child in self._line.waiting)
                    waiting = self._join_found(item, earliest, scan.since)
                    scan.news += [waiting] * news
                if folder and folder.unread:
                    arrived = earliest if folder.inherited else self._arrival(child, earliest)
                    folders.append((child, arrived, True))
                elif folder and deep:
                    folders.append((child, earliest, True))

    def _arrival(self, name: bytes, earliest: Moment) -> Moment:
        own, above = map(self._inventory.version, (name, name.rpartition(b"/")[0]))
        return arrival(own, above, earliest) if own and above else earliest

    def _continue_scans(self) -> list[Waiting]:
        """Returns what a rescan has found in directories that should have had events."""
        left = _SLICE
        while self._urgent and (left := self._continue(self._urgent[0], left)):
            self._finish(self._urgent.popleft())
        if self._poll and self._continue(self._poll, _SLICE):
            self._finish_poll(self._poll)
            self._poll = None
        if (rescan := self._rescan) is None:
            return []
        if self._continue(rescan, _SLICE):
            self._finish(rescan)
            self._rescan = None
        unwatched = self._inventory.unwatched
        return [w for w in rescan.news if w.item.entry.name.rpartition(b"/")[0] not in unwatched]

    def _continue(self, scan: _Scan, most: int) -> int:
        """How many of those entries were not needed. With none left, the scan may not be over."""
        started, scan.news = self._clock.monotonic(), []
        left = most - sum(1 for _ in itertools.islice(scan.steps, most))
        scan.seconds += self._clock.monotonic() - started
        scan.fruitful |= bool(scan.news)
        return left

    def _finish(self, scan: _Scan) -> None:
        if scan.whole:
            self._inventory.report_vanished()
            rest = scan.seconds / _RESCAN_SHARE
            rest = min(rest, _FIRST_RESCAN) if scan.fruitful else rest
            self._rescan_due = self._clock.monotonic() + max(_RESCAN, rest)
            if self._polled_at == -math.inf:
                self._finish_poll(scan)

    def _finish_poll(self, scan: _Scan) -> None:
        now, seconds = self._clock.monotonic(), scan.seconds if self._inventory.unwatched else 0
        self._polled_at = scan.started
        self._busy_poll_due = now + max(_POLL, seconds / _BUSY_POLL_SHARE - seconds)
        self._poll_due = now + max(_POLL, seconds / _POLL_SHARE - seconds)
        if scan.whole:  # it has read the watched directories too, and has noted every entry
            self._busy_poll_due = now + _POLL
        if scan.fruitful or scan.whole:
            self._poll_due = self._busy_poll_due

    def _join_found(self, item: Item, earliest: Moment, not_before: float) -> Waiting:
        self._note(State.CHANGING, item.entry.name, item)
        return self._line.join_found(item, earliest, not_before)

    def _note(self, state: State, name: bytes, item: Item | None) -> None:
        if state == State.GONE:
            self._line.leave(name)
        self._findings.states.append((state, name, item))

    def _note_complete(self, item: Item) -> None:
        self._note(State.COMPLETE, item.entry.name, item)

    def _note_skipped(self, skipped: Skipped) -> None:
        self._findings.skipped.append(skipped)

    def _note_failure(self) -> None:
        self._findings.failures += 1
