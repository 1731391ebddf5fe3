"""Sets a sender's rate from the paths to its receivers.

The control begins with a search. Then it *follows* the capacity: it gives way by a tenth whenever
a path shows congestion, down to that path's floor, and otherwise creeps up. If nothing stops it, it
searches again.
"""

import math
from enum import Enum, auto

from fecd.engine.rate import dips
from fecd.engine.rate.path import PathMonitor
from fecd.engine.rate.search import GAIN, IN_USE, OVERLOADED, Move, Overshot, Search
from fecd.engine.rate.span import Feedback, ReportSpan

_START = 8e6
"""A sender starts at this many bits a second: TCP's first ten packets on a path of 15 ms."""
LEAST = 1e3
"""The rate never falls below this many bits a second, the slowest link that fecd serves."""
_MOST = 1e12
"""The rate never rises above this many bits a second, even without a cap."""
_GIVE_WAY = 0.9
"""After congestion the rate is this share of what got through, so that the queue empties."""
_STEEPEST_FALL = 0.1
"""One step keeps at least this share of the rate, since a stalled host delivers next to nothing."""
_REGAIN_PACKETS = 3000
"""What was given way is regained while this many packets are sent.

That is a few times as many as it takes to notice the loss that TCP causes in a short queue, so
beside TCP the rate falls faster than it rises.
"""
_LONGEST_REGAIN = 3.0
"""On a slow link those packets are not awaited for more than this many seconds."""
_FEWEST_REGAIN_PACKETS = 100
"""Even there it takes this many packets, since fewer could not show a tenth of loss."""
_REGAIN_ROUND_TRIPS = 4
"""Regaining also takes this many round trips, so that its effect is seen in time."""
_SHORTEST_REGAIN = 0.15
"""On the fastest path it still takes this many seconds, a few times as long as a queue's proof."""
_FRESH = 0.5
"""Until this share is regained, the rate is clearly below the one that met congestion."""
_HASTE = 8
"""Well under a known capacity, each further regain without congestion adds this to the pace.

A rate that has fallen to half is then back after one and a half.
"""
_REGAINS_BEFORE_SEARCH = 3
"""A new search begins once the rate has risen by this many times what it gave way."""
_CONTENTION = 30.0
"""A new search also begins after this many seconds of congestion that giving way has not ended.

A longer route, a greater capacity and a standing queue of others' packets all look alike till then.
"""


class Cause(Enum):
    """A cause says why the rate was last lowered."""

    QUEUE = auto()
    """Packets waited on the way, or at a receiver that cannot keep up."""
    LOSS = auto()
    """More packets were lost than at a lower rate."""
    CONTENTION = auto()
    """Giving way did not end the congestion, so other traffic shares the link."""


class RateControl:
    """This finds the rate that the paths to all receivers can carry.

    Give each receiver's reports to `handle_feedback`, and pace the packets at `rate_at`.
    """

    def __init__(self, cap: float, capacity: float | None = None) -> None:
        """If the path's `capacity` is known already, the control follows it without a search."""
        self._cap = min(cap, _MOST)
        self.rate = min(capacity or _START, self._cap)
        """This is the rate in bits a second, apart from dips."""
        self.limiter: PathMonitor | None = None
        """The rate was last lowered for this path."""
        self.cause: Cause | None = None
        self._search = None if capacity else Search(-math.inf)
        self._dips = dips.Dips()
        self._since = -math.inf
        """Only packets that left after this time show what the present rate does."""
        self._crept_at = -math.inf
        self._regained = 0.0
        """Since the last congestion, the rate has regained so many times what it gave way."""
        self._drained_at = 0.0
        """The latest queue let packets through at this rate."""
        self._before_alarm = self.rate
        self._contended_since = math.inf

    @property
    def searching(self) -> bool:
        return self._search is not None

    def rate_at(self, now: float) -> float:
        dipped = max(self.rate * dips.DEPTH, min(LEAST, self.rate))
        return dipped if now < self._dips.ends else self.rate

    def go_on_from(self, rate: float) -> None:
        """Takes up a rate that is known to suit the receivers, since those have changed."""
        self.rate = min(rate, self._cap)

    def change_cap(self, cap: float) -> None:
        """Keeps to a lower cap at once. A higher one starts a search, unless a path is full."""
        cap = min(cap, _MOST)
        if cap > self._cap and self.limiter is None:
            self.rate, self._regained = max(self.rate, _START), _REGAINS_BEFORE_SEARCH
        self._cap = cap
        self.rate, self._before_alarm = min(self.rate, cap), min(self._before_alarm, cap)

    def handle_feedback(self, path: PathMonitor, feedback: Feedback) -> None:
        """Takes in a report on packets that were sent as fast as the rate allowed."""
        now, span = feedback.heard_at, path.add(feedback, self.rate, self._since)
        if span is None:
            return
        if path is self.limiter and self._dips.end_if_drained(path, now):
            self._since = self._crept_at = now
        if path.loss.retracts_alarm() and path is self.limiter:
            self.retract(path, now)
        elif feedback.asked_at >= self._since and self._search:
            self._go_on_searching(self._search, path, span, now)
        elif feedback.asked_at >= self._since:
            self._follow(path, span, now)

    def handle_complaint(self, path: PathMonitor, feedback: Feedback, carried: float) -> None:
        """Takes in a receiver's own word that it is congested, and gets only this rate.

        Nothing can check that word, so a search follows as soon as the rate is regained.
        """
        path.add(feedback, self.rate, self._since)
        if feedback.asked_at >= self._since:
            self._search, self.cause, self._drained_at = None, Cause.LOSS, 0.0
            self._lower_to(self._lowered(carried or self.rate / 2), path, feedback.heard_at)
            self._regained = _REGAINS_BEFORE_SEARCH - 1

    def retract(self, path: PathMonitor, now: float) -> None:
        """Takes back what a path's signs of congestion have done, since they were unsound."""
        if self.limiter in (path, None):
            self.rate = max(self.rate, self._before_alarm)
        self.release(path, now)

    def release(self, path: PathMonitor, now: float) -> None:
        """Stops following a path, whose receiver is served later or has complained wrongly."""
        if self._search and path is self._search.troubled:
            self._search.troubled = None
        if path is self.limiter:
            self._begin_search(path, now)

    def _begin_search(self, path: PathMonitor, now: float) -> None:
        path.begin_search()
        self._search, self._since = Search(now), now
        self.limiter = self.cause = None
        self._drained_at, self._contended_since = 0.0, math.inf
        self._dips.ends = -math.inf

    def _go_on_searching(
        self, search: Search, path: PathMonitor, span: ReportSpan, now: float
    ) -> None:
        match search.judge(path, span, self.rate, now, capped=self.rate == self._cap):
            case Move.RAISE:
                self.rate = min(self.rate * GAIN, self._cap)
            case Move.STOP:
                self._search, self._crept_at = None, now
            case Overshot(measured):
                self._search = None
                carried = max(path.carried(measured.delivered), min(path.capacity, measured.rate))
                self._give_way(path, measured, carried, now)
                self._dips.drain(path, now)
                self._since = self._dips.ends

    def _follow(self, path: PathMonitor, span: ReportSpan, now: float) -> None:
        measured, limits = path.measure(self._since), path is self.limiter
        congested = path.loss.excess or path.queue.stands(self._since)
        congested |= bool(limits and measured and path.shares_short_queue(measured))
        # Loss that comes only near the limit ends when the rate gives way, and needs no dip.
        may_dip = now >= self._dips.due and (self._regained < _FRESH or not limits)
        wants_dip = may_dip and path.loss.needs_baseline(bottleneck=limits)
        if congested and measured:
            carried = path.carried(measured.delivered)
            if carried >= OVERLOADED * measured.rate and measured.rate >= OVERLOADED * self.rate:
                carried = max(carried, self.rate)  # So small a shortfall may be chance.
            self._give_way(path, measured, carried, now)
        elif not (congested or path.queue.late or path.defers_to(self.limiter, now)):
            self._creep(path, span, measured, now)
        may_rise = self.limiter is not None or self.rate < self._cap
        unhindered = may_rise and self._regained >= _REGAINS_BEFORE_SEARCH
        if unhindered or now > self._contended_since + _CONTENTION:
            self._begin_search(path, now)
        elif wants_dip and (measured or not congested):
            self._dips.measure_loss(path, span.packet_bits / self.rate, now)
            self._since = self._dips.ends

    def _give_way(
        self, path: PathMonitor, measured: ReportSpan, carried: float, now: float
    ) -> None:
        lowered, floor = self._lowered(carried), path.floor(measured)
        if self._regained >= 1 or path is not self.limiter:
            self._before_alarm = self.rate
        if floor > lowered:
            self.cause = Cause.CONTENTION
            self._contended_since = min(self._contended_since, now)
        else:
            self.cause = Cause.LOSS if path.loss.excess else Cause.QUEUE
        self._drained_at = 0.0 if path.loss.excess else min(carried, path.capacity)
        self._lower_to(max(lowered, floor), path, now)

    def _lowered(self, carried: float) -> float:
        return max(_GIVE_WAY * min(self.rate, carried), _STEEPEST_FALL * self.rate, LEAST)

    def _lower_to(self, rate: float, path: PathMonitor, now: float) -> None:
        """A path's floor may lift the rate, but not past what another path has asked for."""
        self.rate = min(rate, self._cap if path is self.limiter else self.rate)
        self.limiter, self._regained = path, 0.0
        self._since = self._crept_at = now

    def _creep(
        self, path: PathMonitor, span: ReportSpan, measured: ReportSpan | None, now: float
    ) -> None:
        if span.rate < IN_USE * self.rate:
            return
        each = span.packet_bits / self.rate
        packets = max(min(_REGAIN_PACKETS * each, _LONGEST_REGAIN), _FEWEST_REGAIN_PACKETS * each)
        seconds = max(packets, _REGAIN_ROUND_TRIPS * path.round_trip, _SHORTEST_REGAIN)
        step = min(now - self._crept_at, span.sending, seconds) / seconds
        self._crept_at = now
        self._regained += step
        haste = 1 + _HASTE * max(self._regained - _FRESH, 0)
        hasty = min(self.rate / math.pow(_GIVE_WAY, step * haste), OVERLOADED * path.capacity)
        least = max(_GIVE_WAY * self._drained_at, path.floor(measured) if measured else 0.0)
        self.rate = min(max(self.rate / math.pow(_GIVE_WAY, step), hasty, least), self._cap)
        if self._regained >= 1:
            path.loss.end_alarm()
        if self._regained >= 1 and self.rate == self._cap:
            self.limiter = self.cause = None
            self._contended_since = math.inf
