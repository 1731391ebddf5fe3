"""Says when a live stream, which no rate control holds back, is more than its path carries.

A wrong alarm costs data, so only two strong signs count.

One is a queue that keeps growing, and then overflows for good. Growth alone is not enough, since a
TCP flow also fills a queue, but backs off once it is full.

The other is repair that is futile: far more than the data is sent, and yet much of the data is
lost. A link's own heavy loss looks like that too, so a *trial* follows, in which only data is sent.
A bottleneck then loses a smaller share of the packets. If that does not show, as when the data
alone is far too much, the trial goes on at less than was arriving. That helps no lossy link.
"""

import math
from collections import deque
from functools import reduce
from typing import NamedTuple

from fecd.engine.rate.loss import SIGNIFICANT, Tally, surprise
from fecd.engine.rate.queue import QueueMeter
from fecd.engine.rate.span import Feedback, ReportSpan

_PERIOD = 0.1
"""A period lasts at least this many seconds, which evens out the frames of a video."""
_PERIOD_PACKETS = 32
"""A period also has at least this many source packets."""
_LASTING = 3
"""Repair must be futile in this many periods in a row. An outage shows in one or two."""
_GROWING = 0.02
"""A queue grows if packets take this share longer to arrive than they took to leave."""
_ROUTE_STEPS = 3
"""A new route can raise the round trip in this many steps, so the greatest ones do not count."""
_GROWN = 0.01
"""Apart from those, the queue must grow by this many seconds more than jitter explains."""
_MOST_RISES = 32
"""The growth is summed over at most this many periods, within which the least growth shows."""
_OVERFLOW = 0.01
"""A queue that has grown overflows if this share more than usual is lost."""
_OVERFLOW_ROUND_TRIPS = 2
"""That must outlast this many round trips, in which TCP would have backed off."""
_ENDLESS = 0.5
"""A queue that grows past this many seconds need not overflow, since its data is of little use."""
_FUTILE = ((1.3, 0.8), (1.8, 0.97))
"""Repair is futile if over so many times the data is sent, and under so many times it arrives.

A link's own loss does that only from about 40% up.
"""
_FLOOD = 1.8
"""Behind a queue, repair is also futile at so many times the data, while `_FLOOD_LOSS` is lost.

Copies come in bursts, so a full queue drops more of them than the source packets show.
"""
_FLOOD_LOSS = 0.2
"""A link that loses this share of its own accord needs well under such a flood."""
_POLICED_FLOOD = 3.0
"""Without a queue, only this many times the data is a flood."""
_BEST_MEMORY = 10.0
"""The best round trip is forgotten after one to two times this many seconds, as routes change."""
_CALM = 1.3
"""While under this many times the data is sent, the loss counts as the path's usual one."""
_GAPS = 1.5
"""The next source packet is expected within this many times their mean spacing."""
_USUAL_MEMORY = 4096
"""The usual loss rests on about this many packets."""
_FULL_QUEUE = 0.002
"""A full queue adds at least this many seconds to every round trip."""
_WITHOUT_QUEUE = 5.0
"""Without that sign, repair must be futile for this many seconds: only a policer has no queue."""
_RELIEF = 0.5
"""A trial brings relief if the loss falls below this share of what it was."""
_SLOWER = 0.7
"""The second half of a trial sends this share of what was arriving."""
_LEAST_ARRIVING = 0.05
"""At least this share of the packets is taken to have arrived, so that a trial can end."""
_LONGEST_TRIAL = 5.0
"""A trial is given up after this many seconds, since the stream or the link may have stopped."""
_PAUSE = 60.0
"""After a trial has found no bottleneck, the next waits this many seconds."""
_RELAPSE = 10.0
"""If repair is futile again within this many seconds of a trial's relief, that was no chance."""


class _Period(NamedTuple):
    span: ReportSpan
    data_bits: float
    """The source packets alone took this many of the span's bits."""
    round_trip: float
    """This was the shortest round trip in the period."""

    def then(self, later: "_Period") -> "_Period":
        least = min(self.round_trip, later.round_trip)
        return _Period(later.span.after(self.span), self.data_bits + later.data_bits, least)

    @property
    def tally(self) -> Tally:
        return Tally().plus(self.span)

    @property
    def calm(self) -> bool:
        return self.span.bits < _CALM * self.data_bits

    def is_futile(self, *, queued: bool) -> bool:
        sent, loss = self.span.bits / self.data_bits, self.tally.share
        flood = sent > (_FLOOD if queued else _POLICED_FLOOD) and loss > _FLOOD_LOSS
        return flood or any(sent > least and sent * (1 - loss) < most for least, most in _FUTILE)


class Overload(NamedTuple):
    """This is what was measured of a path that carries less than it is given."""

    delivered: float
    """Packets arrived at this many bits a second."""
    queue: float
    """They waited this many seconds on the way."""


class OverloadWatch:
    """A watch looks for signs that a live stream is more than its path carries.

    Give it each report on a stream. While it is `on_trial`, send nothing but data.
    """

    def __init__(self) -> None:
        self._queue = QueueMeter()
        self._best = self._recent_best = math.inf
        self._forget_at = -math.inf
        self._latest: Feedback | None = None
        self._open: _Period | None = None
        self._periods: deque[_Period] = deque(maxlen=_LASTING)
        self._rises: deque[float] = deque(maxlen=_MOST_RISES)
        """The queue has grown by so many seconds in each of the latest periods."""
        self._filled: _Period | None = None
        """The queue that stands was seen to grow in this period, which shows the path's rate."""
        self._futile_since = self._overflows_since = math.inf
        self._knew_jitter = False
        self._usual = Tally()
        self._trial_since = math.inf
        self._data_alone: _Period | None = None
        """This was the first half of the trial, if the second has begun."""
        self.trial_rate = math.inf
        """A trial holds the stream to this many bits a second."""
        self._trial_due = self._relieved_at = -math.inf
        self.own_loss: float | None = None
        """If the latest report ended a trial, this is the share that was lost in it."""

    @property
    def on_trial(self) -> bool:
        return self._trial_since < math.inf

    @property
    def suspicious(self) -> bool:
        """True while more frequent reports would hasten a verdict."""
        return bool(self.on_trial or self._filled or (self._rises and self._queue.late))

    @property
    def repair_lead(self) -> float:
        """Repair should wait this many seconds for the next source packet, and leave just before.

        A full queue drops the last packets of a burst. If those were always repair packets, which
        no report counts, nothing would show that they are futile.
        """
        if not self._periods or self._periods[-1].calm:
            return 0.0
        span = self._periods[-1].span
        return _GAPS * span.sending / span.sent

    def handle_round_trip(self, seconds: float) -> None:
        self._best, self._recent_best = min(self._best, seconds), min(self._recent_best, seconds)

    def add(self, feedback: Feedback, data_bits: float) -> Overload | None:
        """Takes a report on source packets that took `data_bits` each, without their repair."""
        before, self._latest, self.own_loss = self._latest, feedback, None
        span = ReportSpan.between(before or feedback, feedback)
        if not (span.sent and min(span.sending, span.arriving) > 0):
            return None
        self._queue.add(feedback, math.inf)
        self.handle_round_trip(feedback.round_trip)
        if self.on_trial and span.start < self._trial_since:
            return None
        period = _Period(span, span.sent * data_bits, feedback.round_trip)
        period = self._open = self._open.then(period) if self._open else period
        if period.span.sending < _PERIOD or period.span.sent < _PERIOD_PACKETS:
            return None
        self._open = None
        shown = (self._judge_trial if self.on_trial else self._judge)(period, feedback.heard_at)
        return Overload(shown.span.delivered, feedback.round_trip - self._best) if shown else None

    def expire(self, now: float) -> None:
        if now > self._trial_since + _LONGEST_TRIAL:
            self._end_trial()

    def _judge(self, period: _Period, now: float) -> _Period | None:
        """Returns the period that shows what the path carries, if it is overloaded."""
        self._follow_queue(period)
        if len(self._periods) == _LASTING and self._periods[0].calm and not self._filled:
            self._usual = self._usual.plus(self._periods[0].span, _USUAL_MEMORY)
        self._periods.append(period)
        if self._needs_trial(now) and now >= self._trial_due:
            self._trial_since = now
        return self._filled if self._overflows(period, now) else None

    def _overflows(self, period: _Period, now: float) -> bool:
        queue = self._queue
        grown = sum(sorted(self._rises)[:-_ROUTE_STEPS]) > _GROWN + queue.jitter_range
        self._filled = self._filled or (period if grown else None)
        if not queue.stands(-math.inf):
            self._filled = None
        lossy = self._filled and period.tally.share > self._usual.share + _OVERFLOW
        self._overflows_since = min(self._overflows_since, now) if lossy else math.inf
        wait = _LASTING * period.span.sending + _OVERFLOW_ROUND_TRIPS * period.round_trip
        endless = grown and period.round_trip > self._best + _ENDLESS
        return endless or now > self._overflows_since + wait

    def _needs_trial(self, now: float) -> bool:
        if now >= self._forget_at:
            self._forget_at = now + _BEST_MEMORY
            self._best, self._recent_best = self._recent_best, math.inf
        periods = self._periods
        queued = min(each.round_trip for each in periods) > self._best + _FULL_QUEUE
        futile = sum(each.is_futile(queued=queued) for each in periods)
        self._futile_since = min(self._futile_since, now) if futile else math.inf
        return futile == _LASTING and (queued or now > self._futile_since + _WITHOUT_QUEUE)

    def _follow_queue(self, period: _Period) -> None:
        """Counts the queue's rises. Those of a stream's start stand until its jitter is known."""
        rise = period.round_trip - self._periods[-1].round_trip if self._periods else 0.0
        if rise > _GROWING * period.span.sending:
            self._rises.append(rise)
        elif self._knew_jitter or len(self._rises) <= _ROUTE_STEPS:
            self._rises.clear()
        self._knew_jitter = self._queue.judging_time < math.inf

    def _judge_trial(self, period: _Period, now: float) -> _Period | None:
        before = self._data_alone or reduce(_Period.then, self._periods)
        relieved = period.tally.share < _RELIEF * before.tally.share
        if not (relieved or self._data_alone):
            self._data_alone, self._trial_since = period, now
            arriving = max(period.span.delivered, _LEAST_ARRIVING * period.span.rate)
            self.trial_rate = _SLOWER * arriving
            return None
        alone = self._data_alone or period
        self._end_trial()
        if not relieved:
            self._trial_due = now + _PAUSE
            return None
        # A spell of the link's own loss may have ended just then, which leaves the usual loss.
        usual = self._usual if self._usual.sent else Tally(_USUAL_MEMORY)
        relapsed, self._relieved_at = now < self._relieved_at + _RELAPSE, now
        self.own_loss = period.tally.share
        return alone if relapsed or surprise(usual, alone.tally) > SIGNIFICANT else None

    def _end_trial(self) -> None:
        self._trial_since = self._futile_since = self.trial_rate = math.inf
        self._data_alone = self._open = None
        self._periods.clear()
