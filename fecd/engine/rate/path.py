"""Follows the path to one receiver, from that receiver's reports."""

import math
from collections import deque

from fecd.engine.rate.loss import LossJudge
from fecd.engine.rate.queue import QueueMeter
from fecd.engine.rate.span import Feedback, ReportSpan
from fecd.engine.rate.tcp_rate import TcpRate

_SPANS = 48
"""This many spans are kept. They cover a second or two, and take a few kilobytes."""
_SLOW = 0.45
"""A span is slow if it was sent at under this share of what the path has lately delivered.

That is below the floor of one half, at which a sender may stay while TCP causes loss.
"""
_MEASURE_TIME = 0.06
"""A rate is measured over this many seconds, so that a host's 6 ms of gathering hardly shows."""
_MEASURE_PACKETS = 24
"""It is also measured over this many packets."""
_SHORTEST = 1e-4
"""No round trip or span counts as shorter than this many seconds."""
_OUTAGE_REPORTS = 4
"""A span that is this many times as long as usual may have had an outage in it."""
_SHARE = 0.5
"""In contention, a sender keeps at most this share of the capacity: a fair one beside one flow."""
_TCP_FLOWS = 2
"""It keeps at most this many times TCP's rate, which RFC 5348 calls reasonably fair."""
_TCP_WINDOW = 8 * 4 * 2**20
"""A TCP flow has at most this many bits on their way, by Linux's default `tcp_wmem`.

A queue that holds far more is this sender's own, as when a receiver has slowed down.
"""
_MOST_RIVALS = 8
"""Loss at which TCP would reach under one part in this many of the rate is not of TCP's making."""
_ABOVE_DELIVERY = 1.25
"""It keeps at most this many times what arrives, since the capacity may have fallen."""
_MOST_OWN_LOSS = 0.95
"""A greater share of own loss counts as this, so that what arrives still bounds the rate."""
_SILENT_REPORTS = 8
"""A path that limited the rate stops doing so once this many of its reports are overdue."""
_SELDOM = 0.25
"""A path that reports less than once in this many seconds keeps no other from raising the rate."""


class PathMonitor:
    """A monitor measures the round trip, the loss and the capacity of the path to one receiver.

    Rates are in bits a second on the wire, and include what the link's own loss takes.
    """

    def __init__(self) -> None:
        self.queue = QueueMeter()
        self.loss = LossJudge()
        self._tcp = TcpRate()
        self.latest: Feedback | None = None
        self._spans: deque[ReportSpan] = deque(maxlen=_SPANS)
        self._unjudged: deque[ReportSpan] = deque(maxlen=_SPANS)
        """These spans may yet prove to have been slow, as the first ones of a transfer do."""
        self._deliveries: deque[float] = deque(maxlen=_SPANS)
        self._since = 0.0
        self._most_delivered = 0.0

    @property
    def round_trip(self) -> float:
        return max(self.queue.round_trip, _SHORTEST)

    @property
    def capacity(self) -> float:
        """The path has carried this much at best, since the latest search began."""
        return self.carried(self._most_delivered)

    @property
    def report_interval(self) -> float:
        return sum(span.sending for span in self._spans) / max(len(self._spans), 1)

    def carried(self, delivered: float) -> float:
        """Returns the rate of sending at which the link's own loss leaves this much."""
        return delivered / (1 - min(self.loss.own, _MOST_OWN_LOSS))

    def add(self, feedback: Feedback, rate: float, since: float) -> ReportSpan | None:
        """Takes in a report, and returns the span that it ends, if that says anything of the rate.

        The sender's `rate` was last lowered at the time `since`.
        """
        self.queue.add(feedback, rate)
        if since != self._since:
            self._since = since
            self.loss.start_again()
        before = self.latest or feedback
        span = ReportSpan.between(before, feedback)
        timed = span.sent > 0 and min(span.sending, span.arriving) > _SHORTEST
        steady = before.busy and feedback.busy
        if self.latest and steady and not timed:
            return None  # The next span takes it in.
        self.latest = feedback
        # A pause in a span hides its rate, but a burst that was mostly lost was too fast anyway.
        if not steady and 2 * span.lost <= span.sent:
            self.loss.add_interrupted(span)
            return None
        if not timed or self._is_outage(span):
            return None
        self._spans.append(span)
        self._tcp.add(span, self.round_trip)
        late_packets = round(self.queue.jitter_range * rate / feedback.packet_bits)
        self.loss.add(span, current=span.start >= since, late_packets=late_packets)
        self._find_slow(span, steady=steady)
        return span

    def shares_short_queue(self, measured: ReportSpan) -> bool:
        """Says whether TCP seems to keep a short queue full, which shows little but loss."""
        lossy = any(span.lost > 0 and span.start >= self._since for span in self._spans)
        plausible = measured.rate < _MOST_RIVALS * self._tcp_rate(measured) < math.inf
        return lossy and plausible and self.queue.never_empty(self._since)

    def floor(self, measured: ReportSpan) -> float:
        """Returns the rate below which this sender need not give way to others."""
        tcp = min(self._tcp_rate(measured), _TCP_WINDOW / self.round_trip)
        arriving = self.carried(measured.delivered)
        return min(_SHARE * self.capacity, _TCP_FLOWS * tcp, _ABOVE_DELIVERY * arriving)

    def defers_to(self, other: "PathMonitor | None", now: float) -> bool:
        """Says whether it is for another path, which still reports, to let the rate rise."""
        if other is None or other is self or other.latest is None:
            return False
        overdue = other.latest.heard_at + _SILENT_REPORTS * other.report_interval + other.round_trip
        return now <= overdue and other.report_interval <= _SELDOM

    def begin_search(self) -> None:
        self._most_delivered = 0.0
        self.queue.forget_best()

    def forget_own_overload(self) -> None:
        """Discards the losses that this sender has caused by searching."""
        self._tcp.clear()

    def start_counts_again(self) -> None:
        """Expects the counts of another transfer."""
        self.latest = None

    def measure(self, since: float = -math.inf, seconds: float = 0.0) -> ReportSpan | None:
        """Returns the latest packets that left after `since`, if they suffice to show a rate.

        They cover at least so many `seconds`.
        """
        total = None
        for count, span in enumerate(reversed(self._spans), 1):
            if span.start < since:
                break
            total = total.after(span) if total else span
            swamped = total.lost - self.loss.in_doubt > total.sent / 2  # No jitter explains that.
            least = max(seconds, _MEASURE_TIME, 0 if swamped else self.queue.judging_time)
            long = total.arriving >= least and total.sending >= _MEASURE_TIME / 2
            if count == _SPANS or (long and total.sent >= _MEASURE_PACKETS):
                return total._replace(lost=max(total.lost - self.loss.in_doubt, 0))
        return None

    def _tcp_rate(self, measured: ReportSpan) -> float:
        return self._tcp.packets_a_second(self.round_trip) * measured.packet_bits

    def _find_slow(self, span: ReportSpan, *, steady: bool) -> None:
        # What waited during a stall arrives faster than it was sent, and faster than the path is.
        self._deliveries.append(span.delivered * min(span.arriving / span.sending, 1))
        if measured := self.measure():
            delivered = measured.delivered * min(measured.arriving / measured.sending, 1)
            self._most_delivered = max(self._most_delivered, delivered)
        slow = _SLOW * self.carried(max(self._deliveries))
        if steady:
            self._unjudged.append(span)
        for each in [each for each in self._unjudged if each.rate < slow]:
            self._unjudged.remove(each)
            self.loss.add_slow(each)
        if span.rate >= slow:
            self.loss.end_slow()

    def _is_outage(self, span: ReportSpan) -> bool:
        """An outage takes the polls too. A bottleneck lets packets through between many gaps."""
        arrived = span.sent - span.lost
        silent = span.sending > _OUTAGE_REPORTS * self.report_interval > 0
        return span.lost > arrived and (span.gaps <= 1 or (silent and 2 * span.gaps < arrived))
