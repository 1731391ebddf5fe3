"""Puts a live stream under rate control for as long as it overloads its path.

The control's searches and dips would drop the data of a stream that fits, so that is left alone.
"""

import math

from fecd.engine.rate.control import LEAST, RateControl
from fecd.engine.rate.overload import Overload, OverloadWatch
from fecd.engine.rate.path import PathMonitor
from fecd.engine.rate.span import Feedback, ReportSpan

_OPENING = 0.4
"""Control opens at this share of the path's rate, to empty the queue and show the link's loss."""
_OPENING_PACKETS = 150
"""The opening lasts for this many packets, so that a few percent of loss stand out later."""
_PACKETS_WAIT = 0.4
"""Those packets are not awaited for more than this many seconds."""
_LONGEST_DRAIN = 2.0
"""The queue is given at most this many seconds to empty, since a longer route passes for one."""
_FITS = 0.8
"""A stream fits well while it takes under this share of the rate, which giving way leaves it."""
_FITTED = 3.0
"""The control lets go once the stream has fitted for this many seconds, which outlasts a search."""
_SMOOTHING = 0.25
"""The stream's rate is averaged over this many seconds, so that its bursts do not count."""


class Governor:
    """A governor limits a live stream's rate, but only while the stream overloads its path.

    Give each report to `handle_feedback`, and pace the packets at `rate_at`.
    """

    def __init__(self, cap: float) -> None:
        self._cap = cap
        self._watch = OverloadWatch()
        self._control: RateControl | None = None
        self._path = PathMonitor()
        self._latest: Feedback | None = None
        self._taken_at = self._opening_ends = self._full_at = -math.inf
        self.used = 0.0
        """The stream has lately taken this many bits a second."""
        self.limit = math.inf
        """The path holds the stream to this many bits a second, apart from searches and dips."""

    @property
    def governs(self) -> bool:
        return self._control is not None

    @property
    def data_only(self) -> bool:
        """True while no repair packet should be sent, since it would only meet a full queue."""
        return self._path.loss.excess if self._control else self._watch.on_trial

    @property
    def repair_lead(self) -> float:
        return self._watch.repair_lead

    @property
    def wants_reports(self) -> bool:
        return self.governs or self._watch.suspicious

    @property
    def own_loss(self) -> float | None:
        """Any loss above this share is due to congestion. It is None if nothing shows that."""
        return self._path.loss.own if self._control else self._watch.own_loss

    def rate_at(self, now: float) -> float:
        if self._control is None:
            return min(self._cap, self._watch.trial_rate)
        return self._control.rate_at(now) * (_OPENING if now < self._opening_ends else 1)

    def handle_round_trip(self, seconds: float) -> None:
        """Takes a round trip from outside the reports, which may have met an emptier queue."""
        if self._control is None:
            self._watch.handle_round_trip(seconds)

    def handle_feedback(self, feedback: Feedback, data_bits: float) -> None:
        """Takes a report on source packets that took `data_bits` each, without their repair."""
        now, span = feedback.heard_at, ReportSpan.between(self._latest or feedback, feedback)
        self._latest = feedback
        if span.sending > 0:
            self.used += (span.rate - self.used) * min(span.sending / _SMOOTHING, 1)
        if self._control is None:
            if overload := self._watch.add(feedback, data_bits):
                self._take_over(overload, data_bits, now)
        elif feedback.asked_at >= self._opening_ends:
            self._follow(self._control, feedback)
        elif feedback.asked_at >= self._taken_at:
            self._path.add(feedback, self._control.rate, -math.inf)

    def _follow(self, control: RateControl, feedback: Feedback) -> None:
        control.handle_feedback(self._path, feedback)
        if not control.searching:
            self.limit = min(control.rate, max(self.limit, self._path.capacity))
        if self.used > _FITS * control.rate and control.rate < self._cap:
            self._full_at = feedback.heard_at
        self.expire(feedback.heard_at)

    def handle_drop(self, now: float) -> None:
        """Notes that data did not fit."""
        if self.limit < self._cap:
            self._full_at = now

    def expire(self, now: float) -> None:
        """Lets go of a stream that has long fitted, or paused."""
        self._watch.expire(now)
        if self._control is not None and now > self._full_at + _FITTED + self._slack():
            self._control, self.limit = None, math.inf

    def _slack(self) -> float:
        return self._path.round_trip + self._path.report_interval

    def _take_over(self, overload: Overload, packet_bits: float, now: float) -> None:
        self._control = RateControl(self._cap, max(overload.delivered, LEAST))
        self._watch, self._path = OverloadWatch(), PathMonitor()
        self.limit = self._control.rate
        drain = min(overload.queue / (1 - _OPENING), _LONGEST_DRAIN)
        packets = min(_OPENING_PACKETS * packet_bits / (_OPENING * self.limit), _PACKETS_WAIT)
        self._taken_at = now
        self._opening_ends = self._full_at = now + max(drain, packets)
