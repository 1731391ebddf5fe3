"""Spaces a watcher's polls and rescans, so that they take only a small share of the time."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from fecd.clock import Clock
from fecd.storage.source.settling import SettlingEntry

_RESCAN = 30.0
"""Rescans are at least this many seconds apart."""
_RESCAN_SHARE = 0.003
"""Rescans take at most this share of the time."""
_FIRST_RESCAN = 120.0
"""A rescan follows within this many seconds of a scan that found new files.

Such a scan had much to note, so its length says little about the next.
"""
_POLL = 0.5
"""Polls are at least this many seconds apart."""
_POLL_SHARE = 0.05
"""Polls take at most this share of the time."""
_BUSY_POLL_SHARE = 0.25
"""While a new file waits for the next poll, polls may take this share of the time."""


@dataclass(eq=False)
class RunningScan:
    """This is one of a watcher's scans, which goes a slice at a time."""

    since: float
    """What the scan finds has changed after this time."""
    whole: bool
    """If True, the scan covers all the sources."""
    started: float
    steps: Iterator[None] = field(init=False)
    seconds: float = 0.0
    """The scan has taken this many seconds of work so far."""
    news: list[SettlingEntry] = field(default_factory=list)
    """These files joined the waiting list in the scan's latest slice."""
    found_files: bool = False
    """This is True if any slice had such files."""

    def advance(self, most: int, clock: Clock) -> int:
        """Scans up to `most` entries, and returns how many of those were not needed.

        If that is zero, the scan may not be over.
        """
        started = clock.monotonic()
        self.news = []
        left = most - sum(1 for _ in itertools.islice(self.steps, most))
        self.seconds += clock.monotonic() - started
        self.found_files |= bool(self.news)
        return left


class ScanSchedule:
    """This says when the next poll and the next rescan are due, by how long the last ones took."""

    def __init__(self) -> None:
        self.poll_due = self.rescan_due = self._busy_poll_due = math.inf
        self.polled_at = -math.inf
        """The latest poll that is over began at this time. The first scan counts as one."""

    @property
    def has_scanned(self) -> bool:
        return self.polled_at > -math.inf

    def note_new_file(self) -> None:
        self.poll_due = self._busy_poll_due

    def note_whole_scan(self, scan: RunningScan, now: float) -> None:
        rest = scan.seconds / _RESCAN_SHARE
        rest = min(rest, _FIRST_RESCAN) if scan.found_files else rest
        self.rescan_due = now + max(_RESCAN, rest)
        if not self.has_scanned:  # Its length says little of a poll's, since it read everything.
            self.polled_at = scan.started
            self.poll_due = self._busy_poll_due = now + _POLL

    def note_poll(self, scan: RunningScan, now: float, *, polls: bool) -> None:
        """Notes the end of a poll. The watcher `polls` on if any directory still has no events."""
        seconds = scan.seconds if polls else 0
        self.polled_at = scan.started
        self._busy_poll_due = now + max(_POLL, seconds / _BUSY_POLL_SHARE - seconds)
        self.poll_due = now + max(_POLL, seconds / _POLL_SHARE - seconds)
        if scan.found_files:
            self.note_new_file()
