"""Keeps the number of reports small, however many receivers there are.

Each receiver answers a poll with a chance that the poll names, which is its *share*. The sender
counts the reports that each poll draws, and sets the next share by that count.
"""

from collections import deque
from dataclasses import dataclass

from cachetools import FIFOCache

REPORTS_PER_POLL = 24
"""The share is set to draw about this many reports."""
_FIRST_SHARE = 1 / 64
"""An unknown number of receivers gets this share. It grows fourfold a poll until one answers."""
_QUIET_POLLS = 4
"""After this many quiet polls of everyone, no further receiver is expected."""
_MAX_POLLS = 256
"""This many of the latest polls are remembered. A report on an older one is ignored."""


@dataclass(slots=True)
class Poll:
    sent_at: float
    share: float
    busy: bool
    """This is False if the sender had no data to send when the poll left."""
    reports: int = 0
    quiet: bool = True
    """This is True while no report has told of a receiver that has just finished or still waits."""


class PollShare:
    """This remembers the recent polls, and works out the share of the next one."""

    def __init__(self, expected: int | None) -> None:
        self.share = min(1.0, REPORTS_PER_POLL / expected) if expected else _FIRST_SHARE
        self.polls: FIFOCache[int, Poll] = FIFOCache(_MAX_POLLS)
        """These are the recent polls, by the indexes of their notices."""
        self.next_index = 0
        self.quiet_polls = 0
        """This many polls in a row have asked every receiver, and stayed quiet."""
        self._enough_quiet = _QUIET_POLLS
        self._uncounted: deque[Poll] = deque(maxlen=_MAX_POLLS)
        """Reports may still be on their way for these polls."""
        self._round_trip: float | None = None
        """This follows the longest recent round trip, in seconds."""

    @property
    def calibrated(self) -> bool:
        """Says whether any receiver has answered, so that the share rests on a count."""
        return self._round_trip is not None

    @property
    def all_are_known(self) -> bool:
        """Says whether the polls have been quiet for so long that no other receiver is expected."""
        return self.quiet_polls >= self._enough_quiet

    def expect_few(self) -> None:
        """Spends no polls on looking for a crowd, for a link on which each takes long."""
        self.share, self._enough_quiet = 1.0, 1

    def open_poll(self, index: int, now: float, *, busy: bool, number_known: bool) -> None:
        """Sets the share for a new poll, and remembers that poll."""
        if self._round_trip is not None:
            self._count_answered(now, wait=1.25 * self._round_trip + 0.01)
        elif self.polls and not number_known:
            self.share = min(1.0, 4 * self.share)
        poll = self.polls[index] = Poll(now, self.share, busy)
        self._uncounted.append(poll)
        self.next_index = index + 1

    def note_report(self, poll: Poll, now: float) -> None:
        poll.reports += 1
        self._round_trip = max(now - poll.sent_at, 0.95 * (self._round_trip or 0))

    def _count_answered(self, now: float, wait: float) -> None:
        while self._uncounted and now - self._uncounted[0].sent_at > wait:
            poll = self._uncounted.popleft()
            growth = min(2.0, REPORTS_PER_POLL / max(poll.reports, 1))
            self.share = min(1.0, poll.share * growth)
            self.quiet_polls = self.quiet_polls + 1 if poll.share == 1 and poll.quiet else 0
