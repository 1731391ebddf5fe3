"""Tells the sender what there is to send under its sources, and the user what is left out."""

import asyncio
import math
import os
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from fecd.daemons.console import Console
from fecd.daemons.worker import Worker
from fecd.engine.send.counters import SendCounters
from fecd.storage.source.completion_order import parents_first
from fecd.storage.source.inventory import State
from fecd.storage.source.leases import break_leases
from fecd.storage.source.scan import Item, Skipped, Version, is_same_version, scan, vanished
from fecd.storage.source.single_look import complete_now
from fecd.storage.source.watch import Findings, Watcher
from fecd.wire.manifest import EntryType

_GATHER = 0.05
"""Seconds between steps that are not part of a scan, so that each takes a batch of events."""
_FIRST_RETRY, _LAST_RETRY = 0.25, 60.0
"""Seconds before an entry is offered again. They double while it stays the same."""
_NAMES, _NAMES_EVERY = 20, 60.0
"""At most so many held files are named in so many seconds. The others get their turn later."""
_LEASE_RETRY, _LEASE_NOTABLE = 0.05, 1.0
_LEASE_PATIENCE = 60.0
"""Seconds. Linux ends a lease after 45 by default, but its holder may take it again."""


class News(NamedTuple):
    """What has happened since the last `take`."""

    complete: list[Item]
    """New or changed, in the order in which they became complete. A directory precedes its own."""
    gone: list[bytes]
    """Names that were known or handed out, and no longer exist."""


class SourceMonitor:
    """The sources, scanned once or watched. A thread does all that touches the disk."""

    def __init__(
        self,
        sources: dict[bytes, bytes],
        exclude: Sequence[str],
        known: Mapping[bytes, Version],
        console: Console,
        counters: SendCounters,
        *,
        watch: bool,
    ) -> None:
        """Versions that are `known` were dealt with earlier, and are no news."""
        self.news = asyncio.Event()
        """Set while `take` has something."""
        self.held = 0
        """Entries that have been held back for a while, or cannot be read."""
        self.failed = False
        """Whether something could not be read, at any time."""
        self._sources, self._exclude, self._known = sources, exclude, dict(known)
        self._console, self._counters, self._watches = console, counters, watch
        self._loop, self._worker = asyncio.get_running_loop(), Worker("box")
        self._watcher: Watcher | None = None
        self._scanned = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        """For the next step. None while one is under way."""
        self._rested_at = 0.0
        self._closed = False
        self._complete: dict[bytes, Item] = {}
        self._fresh: dict[bytes, Item] = {}
        self._gone: dict[bytes, None] = {}
        self._handed_out = set(known)
        self._retries: dict[bytes, float] = {}
        """The delay before the latest offer of each entry."""
        self._held_names = _HeldNames(console)
        self._trouble: str | None = None

    async def start(self) -> None:
        """Returns after the first scan. A watcher's news may follow a moment later."""
        known, self._known = self._known, {}
        if self._watches:
            self._watcher = Watcher(self._sources, self._exclude, known)
            self._step()
        else:
            self._worker.submit(partial(self._scan_once, known), self._handle_findings)
        await self._scanned.wait()

    def take(self) -> News:
        news = News(parents_first(self._fresh.values()), list(self._gone))
        self._handed_out.difference_update(self._gone)
        self._handed_out.update(self._fresh)
        self._fresh, self._gone = {}, {}
        self.news.clear()
        return news

    def listing(self) -> list[Item]:
        """All that is complete now, in the order of `scan`."""
        ranks = {name: rank for rank, name in enumerate(self._sources)}

        def position(item: Item) -> tuple[int, bytes]:
            source, _, rest = item.entry.name.partition(b"/")
            return ranks[source], rest.replace(b"/", b"\0")

        return sorted(self._complete.values(), key=position)

    def offer_again(self, item: Item) -> None:
        """A watcher hands it out again after a delay, unless a later version takes its place."""
        name = item.entry.name
        current = self._complete.get(name)
        if self._closed or current is None or current.version != item.version:
            return
        delay = min(2 * self._retries[name], _LAST_RETRY) if name in self._retries else _FIRST_RETRY
        self._retries[name] = delay
        if self._watcher is not None:
            self._worker.submit(partial(self._watcher.offer_again, item, time.monotonic() + delay))
            self._hurry()

    def close(self) -> None:
        if self._watcher is not None and not self._closed:
            self._stop_waiting()
            self._worker.submit(self._watcher.close)
        self._closed = True
        self._scanned.set()

    def _scan_once(self, known: dict[bytes, Version]) -> Findings:
        items, skipped = scan(self._sources, self._exclude)
        new = [item for item in items if not _is_known(item, known.pop(item.entry.name, None))]
        complete, held = complete_now(new, {item.entry.name for item in items})
        findings = Findings(skipped=skipped, scanned=True, held=held)
        findings.states += [(State.COMPLETE, item.entry.name, item) for item in complete]
        findings.states += [(State.GONE, name, None) for name in vanished(self._sources, known)]
        return findings

    def _step(self) -> None:
        assert self._watcher is not None
        self._stop_waiting()
        self._worker.submit(self._watcher.step, self._handle_findings)

    def _stop_waiting(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self._watcher is not None and self._watcher.fd is not None:
            self._loop.remove_reader(self._watcher.fd)

    def _hurry(self) -> None:
        if self._timer is not None:
            self._stop_waiting()
            delay = max(self._rested_at - time.monotonic(), 0)
            self._timer = self._loop.call_later(delay, self._step)

    def _handle_findings(self, findings: Findings) -> None:
        if self._closed:
            return
        for state, name, item in findings.states:
            self._note(state, name, item)
        (self.news.set if self._fresh or self._gone else self.news.clear)()
        self._report(findings)
        if findings.scanned:
            self._scanned.set()
        if self._watcher is None:
            return
        now = time.monotonic()
        self._rested_at = now + _GATHER
        if findings.due <= now:
            self._step()
            return
        self._timer = self._loop.call_later(max(findings.due - now, _GATHER), self._step)
        if self._watcher.fd is not None:
            self._loop.add_reader(self._watcher.fd, self._hurry)

    def _note(self, state: State, name: bytes, item: Item | None) -> None:
        before = self._complete.get(name)
        if item is None or before is None or before.version != item.version:
            self._retries.pop(name, None)
        if item is not None and state != State.CHANGING:
            self._complete[name] = item
            self._gone.pop(name, None)
            if state == State.COMPLETE:
                self._fresh.pop(name, None)
                self._fresh[name] = item
        elif not (item and before and item.entry.type == before.entry.type == EntryType.DIRECTORY):
            self._complete.pop(name, None)
            self._fresh.pop(name, None)
            if state == State.GONE and name in self._handed_out:
                self._gone[name] = None

    def _report(self, findings: Findings) -> None:
        for skipped in findings.skipped:
            self._report_skipped(skipped)
        self._counters.files_failed += findings.failures
        self.failed |= bool(findings.failures)
        if findings.trouble and findings.trouble != self._trouble:
            self._trouble = findings.trouble
            self._console.say(f"{findings.trouble}; scanning for changes instead, which is slower")
        if findings.held is not None:
            self.held = len(findings.held) + findings.unreadable
            self._held_names.update(findings.held)

    def _report_skipped(self, skipped: Skipped) -> None:
        self._console.say(f"skipping {os.fsdecode(skipped.path)}: {skipped.why}")
        self._counters.files_skipped += skipped.by_rule
        self._counters.files_failed += not skipped.by_rule
        self.failed |= not skipped.by_rule


def _is_known(item: Item, known: Version | None) -> bool:
    return known is not None and is_same_version(known, item.version, item.path)


class _HeldNames:
    """Names each held file once for as long as it is held, at a pace that a log can bear."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._named: set[bytes] = set()
        self._period_ends, self._lines = -math.inf, 0

    def update(self, held: dict[bytes, str]) -> None:
        self._named.intersection_update(held)
        if (now := time.monotonic()) >= self._period_ends:
            self._period_ends, self._lines = now + _NAMES_EVERY, 0
        for name, why in held.items():
            if name in self._named:
                continue
            self._lines += 1
            if self._lines == _NAMES + 1:
                self._console.say(f"holding back {len(held) - len(self._named)} more, named later")
            if self._lines > _NAMES:
                return
            self._named.add(name)
            self._console.say(f"holding back {os.fsdecode(name)}: {why}")


async def wait_for_leases(items: Sequence[Item], console: Console) -> None:
    """Have other programs give up their write leases on these files, which block reading them."""
    started, said = time.monotonic(), False
    while items := await asyncio.to_thread(break_leases, items):
        waited = time.monotonic() - started
        if waited >= _LEASE_PATIENCE:
            return
        if waited >= _LEASE_NOTABLE and not said:
            said, others = True, f" and {len(items) - 1} more" * (len(items) > 1)
            name = os.fsdecode(items[0].entry.name)
            console.say(f"waiting for another program to give up its lease on {name}{others}")
        await asyncio.sleep(_LEASE_RETRY)
