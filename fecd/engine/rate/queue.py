"""Tells from round trips whether packets wait in a queue, or only meet jitter or a stall."""

import math
from collections import deque

from fecd.engine.rate.span import Feedback

_TOLERATED = 0.006
"""A queue of this many seconds is none, since a receiver lets packets gather for as long."""
_JITTERS = 3
"""Delays that are spread evenly have a range of this many times their jitter."""
_FIRST_REPORTS = 6
"""Nothing is known of the jitter before this many reports."""
_OUTLASTS_JITTER = 16
"""A queue or a rate is judged over this many times the jitter, which then errs by some 6%."""
_JITTER_MEMORY = 16
"""Jitter is averaged over this many changes, as in RFC 3550."""
_PACKETS_AHEAD = 2
"""A request for a report may wait behind this many packets, which matters on a slow link."""
_STANDING_REPORTS = 3
"""A queue stands once this many reports in a row were late."""
_STANDING_TIME = 0.045
"""Those must span this many seconds, which is longer than a busy host is usually held up."""
_SHORT_REPORTS = 8
"""A short queue shows only in the best of this many round trips."""
_QUIET = 0.0035
"""Above this many seconds of jitter, a short queue cannot be told from a busy host.

A receiver's gathering alone makes 3 ms.
"""
_SHORT = 0.001
"""That must exceed the best of all by this many seconds, the resolution of a host's timers."""
_SHORT_JITTERS = 0.6
"""It must also exceed it by this share of the jitter, which chance does once in 100 tries."""


class QueueMeter:
    """A meter finds a path's queue and jitter, by comparing each round trip with the best."""

    def __init__(self) -> None:
        self.round_trip = 0.0
        """This is the latest round trip, in seconds."""
        self.jitter = 0.0
        """This is the mean change from one round trip to the next, apart from any steady trend."""
        self._change = 0.0
        self._reports = 0
        self._best = math.inf
        self._recent: deque[Feedback] = deque(maxlen=_SHORT_REPORTS)
        self._late: list[float] = []
        """The latest reports were all late. These are the times of the first and the last few."""

    @property
    def late(self) -> bool:
        """True if the latest report was late, for whichever reason."""
        return bool(self._late)

    @property
    def jitter_range(self) -> float:
        """Jitter alone can delay one packet by this many seconds more than another."""
        return _JITTERS * self.jitter

    @property
    def judging_time(self) -> float:
        """Jitter hardly distorts what is measured over this many seconds."""
        return _OUTLASTS_JITTER * self.jitter if self._reports >= _FIRST_REPORTS else math.inf

    def add(self, feedback: Feedback, rate: float) -> None:
        round_trip = feedback.round_trip
        self._best = min(self._best, round_trip)
        self._recent.append(feedback)
        allowed = _TOLERATED + self.jitter_range + _PACKETS_AHEAD * feedback.packet_bits / rate
        if round_trip > self._best + allowed:
            self._late.append(feedback.asked_at)
            del self._late[1:-_STANDING_REPORTS]
        else:
            self._late.clear()
        change = round_trip - self.round_trip
        self._reports += 1
        if self._reports > 2:
            swing = abs(change - self._change) / math.sqrt(3)
            if self._reports > _FIRST_REPORTS:  # One stall must not pass for lasting jitter.
                swing = min(swing, allowed)
            self.jitter += (swing - self.jitter) / min(self._reports - 2, _JITTER_MEMORY)
        self.round_trip, self._change = round_trip, change

    def stands(self, since: float) -> bool:
        """Says whether packets that left after `since` have met a lasting queue."""
        late = self._late
        if len(late) < _STANDING_REPORTS or late[-_STANDING_REPORTS] < since:
            return False
        return late[-1] - max(late[0], since) >= max(_STANDING_TIME, self.judging_time)

    def never_empty(self, since: float) -> bool:
        """Says whether all the latest reports have met a queue, if only of a few milliseconds."""
        if len(self._recent) < _SHORT_REPORTS or self._recent[0].asked_at < since:
            return False
        if self.jitter > _QUIET:
            return False
        least = min(feedback.round_trip for feedback in self._recent)
        return least > self._best + _SHORT + _SHORT_JITTERS * self.jitter

    def forget_best(self) -> None:
        """Measures the best round trip afresh, since a longer route looks just like a queue."""
        self._best = math.inf
        self._late.clear()
