"""A connection's timers follow from its rate, from the other end's, and from the round trip."""

import math

from fecd.engine.send.coding import Pacing
from fecd.engine.tunnel.meters import RoundTrip
from fecd.engine.tunnel.policy import BUSY_INTERVAL
from fecd.wire.window_control import MAX_SPACING

_STATUS_BYTES = 110
"""A status has about this many bytes, without the headers of its frame."""
_SHARE = 0.1
"""Routine statuses take at most this share of the rate."""
_URGENT = 0.3
"""Requests and answers may follow each other after this share of the routine spacing."""
_POLL_SHARE = 0.01
"""Polls take at most this share of the rate."""
_POLL_INTERVAL = 0.025
"""Polls are at least this many seconds apart, which shows a queue before it is long."""
_IDLE_INTERVAL = 2.0
"""While no data flows, a status leaves once in this many seconds, which keeps a NAT open."""
_SILENT_INTERVALS = 3.5
"""The other end counts as gone after this many idle intervals, so two statuses may be lost."""
SILENCE = _SILENT_INTERVALS * _IDLE_INTERVAL
"""That is this many seconds, unless the link is slow."""
_LONG_ROUND_TRIP = 1.0
"""A round trip of over this many seconds suggests that statuses queue on a slow link."""


def spacing_of(pacing: Pacing) -> float:
    """Returns the seconds between routine statuses at which they take their share of the rate."""
    return min(8 * (_STATUS_BYTES + pacing.overhead) / (_SHARE * pacing.rate), MAX_SPACING)


def is_slow(spacing: float) -> bool:
    """Says whether statuses are rarer than the other end would expect, unless it were told."""
    return spacing > BUSY_INTERVAL


class StatusTimer:
    """This says when one end sends its next status.

    Both ends keep to the wider of their two spacings, since a link is often slow both ways.
    """

    def __init__(self, pacing: Pacing, round_trip: RoundTrip) -> None:
        self._own = spacing_of(pacing)
        self._bits = 8 * (_STATUS_BYTES + pacing.overhead)
        self._round_trip = round_trip
        self._sent_at = self.polled_at = -math.inf
        self.due = -math.inf
        """The next status leaves at this time, unless the receiving half wants one sooner."""
        self._other: float | None = None
        self.handle_spacing(0.0)

    def change_pacing(self, pacing: Pacing) -> None:
        """Takes another rate, and tells the other end the spacing that follows from it."""
        self._own = spacing_of(pacing)
        self.handle_spacing(self._other)
        self.send_now()

    def handle_spacing(self, stated: float | None) -> None:
        """Takes the other end's spacing. One that states none expects a status every 2 s."""
        self._other = stated
        self._spacing = max(self._own, stated or 0.0)
        self.slow = is_slow(self._spacing)
        self.stated = self._own if self.slow else None
        """This end's statuses state this spacing."""
        self.urgent_gap = _URGENT * self._spacing
        """Even urgent statuses are this many seconds apart."""
        longest = max(_IDLE_INTERVAL, self._spacing)
        self._idle = _IDLE_INTERVAL if stated is None else longest
        round_trip = self._round_trip.mean if self._round_trip.mean < math.inf else 0.0
        queued = round_trip if round_trip > _LONG_ROUND_TRIP else 0.0
        self._routine_gap = min(max(self._spacing, queued), self._idle)
        self.silence = _SILENT_INTERVALS * max(longest, min(round_trip, MAX_SPACING))
        """The other end counts as gone once nothing has come from it for this many seconds."""
        self.due = min(self.due, self._sent_at + self._idle)

    @property
    def stretch(self) -> float:
        """Waits for the other end are this many times as long as on a fast link."""
        return self.silence / SILENCE

    @property
    def next_urgent(self) -> float:
        return self._sent_at + self.urgent_gap

    @property
    def next_routine(self) -> float:
        return self._sent_at + self._routine_gap

    def next_poll(self, rate: float) -> float:
        """Returns when to ask for a status. A slow stream gets enough of them without asking."""
        interval = max(_POLL_INTERVAL, self._bits / (_POLL_SHARE * rate) if rate else math.inf)
        return self.polled_at + interval if interval < BUSY_INTERVAL and not self.slow else math.inf

    def send_now(self) -> None:
        self.due = -math.inf

    def send_urgent(self, within: float) -> None:
        """Plans a status for this many seconds after the last, or as soon as the rate allows."""
        self.due = min(self.due, self._sent_at + max(within, self.urgent_gap))

    def send_routine(self, within: float) -> None:
        self.due = min(self.due, self._sent_at + max(within, self._routine_gap))

    def handle_sent(self, now: float) -> None:
        self._sent_at, self.due = now, now + self._idle
