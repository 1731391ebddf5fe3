"""Works out the rate that one TCP flow would reach with the losses that this sender meets."""

import math
from collections import deque

from fecd.engine.rate.span import ReportSpan

_EVENTS = 16
"""The rate of loss is measured over this many of the latest loss events."""
_FEWEST_EVENTS = 8
"""Fewer events than this, which is the number that RFC 5348 averages, may be one mishap."""


class TcpRate:
    """This estimates what a TCP flow would reach on the same path.

    All losses within one round trip are one *event*, since TCP slows down once for them.
    """

    def __init__(self) -> None:
        self._packets = 0
        self._events: deque[int] = deque(maxlen=_EVENTS)
        """So many packets had been sent by each event."""
        self._event_ends = -math.inf

    def add(self, span: ReportSpan, round_trip: float) -> None:
        self._packets += span.sent
        end = span.start + span.sending
        if span.lost > 0 and end > self._event_ends:
            round_trips = math.ceil(span.sending / round_trip)
            self._events.extend([self._packets] * min(max(span.gaps, 1), round_trips, _EVENTS))
            self._event_ends = end + round_trip

    def clear(self) -> None:
        self._events.clear()

    def packets_a_second(self, round_trip: float) -> float:
        """Returns the greater of Reno's and CUBIC's rates, by section 5.1 of RFC 9438."""
        if len(self._events) < _FEWEST_EVENTS or self._packets == self._events[0]:
            return math.inf
        loss = (len(self._events) - 1) / (self._packets - self._events[0])
        reno, cubic = 1.2 / math.sqrt(loss), 1.054 * math.pow(round_trip / loss, 0.75)
        return max(reno, cubic) / round_trip
