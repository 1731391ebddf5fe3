"""Controls the rate on links that lose packets at random, where loss alone proves nothing.

A receiver learns its link's own loss, and calls only a significant excess over it congestion. The
sender slows to what that receiver was getting, and otherwise speeds up.
"""

import math
from typing import NamedTuple

_SAMPLE = 32
"""A receiver draws no conclusion from fewer packets than this."""
_FEW_GAPS = 3
"""A sample whose losses lie in fewer runs than this may have met one burst."""
_BURST_SHARE = 0.1
"""Such a sample grows on if it has lost more than this share of its packets."""
_MEMORY = 4000
"""The link's own loss is averaged over this many packets."""
_PRIOR = 0.02, 12.0
"""These are the loss that is assumed at first, and how many packets that assumption is worth."""
_SIGNIFICANCE = 3.2
"""Congestion is an excess loss of this many standard deviations.

Chance alone gives more in under one sample of 1,000.
"""
_TOLERATED_EXCESS = 0.005
"""So small an excess share of loss is never worth slowing down for."""
_FASTER = 1.03
"""A rate counts as raised when it is this many times the usual rate."""
_RATE_MEMORY = 12
"""The usual rate is the average over about this many samples."""
_SLOWER = 0.7
"""Arrivals that fall to this share have not stayed level, as they would behind a bottleneck."""
_SUSPECT_LOSS = 0.2
"""A higher loss than this may have come from a bottleneck, and is relearned after congestion."""
_HOPELESS_LOSS = 0.7
"""This much loss is always taken for congestion."""
_LONGEST_EPISODE = 20
"""Excess loss that lasts for more than this many samples is taken to be the link's own."""
_OUTAGE = 0.5
"""After this many seconds without a poll, heavy loss may have been an outage."""

_QUEUE_DELAY = 0.06
"""A round trip this many seconds above a receiver's best means that a queue is filling."""
_QUEUE_LASTS = 0.045
"""That delay must last this many seconds, which span two polls even where they are slowest."""
_SHRINKING = 0.05
"""A queue is shrinking if its delay falls by this many seconds a second.

That is half of what a queue loses once the rate has been lowered.
"""

_START = 8e6
"""A sender starts at this many bits a second, unless its cap is lower."""
_FLOOR = 128e3
"""Congestion never lowers the rate below this many bits a second."""
_DECREASE = 0.9
"""After congestion the rate is this share of the bottleneck's, so that its queue empties."""
_RELIEF = 2
"""A recovered host raises the rate at most this many times at once.

It empties its socket faster than any link could deliver.
"""
_GENTLEST = 0.02
"""Just after congestion, each step raises the rate by this share."""
_STEEPEST = 0.6
"""At the start, and at most, each step raises the rate by this share."""
_ACCELERATION = 1.25
"""Past the last bottleneck, each step is this many times the one before.

A false alarm then costs little.
"""


class Totals(NamedTuple):
    """These are a receiver's packet counts for one transfer, up to some time."""

    sent: int
    heard: int
    gaps: int
    """This many runs of packets were not heard."""
    time: float


def _is_outage(before: Totals, after: Totals) -> bool:
    """Says whether the loss between two polls was an outage, which tells nothing of the rate.

    A bottleneck would have let packets through one by one, with many gaps.
    """
    sent, heard, gaps, seconds = (new - old for new, old in zip(after, before, strict=True))
    return seconds > _OUTAGE and 2 * gaps < heard < (1 - _HOPELESS_LOSS) * sent


class LinkMonitor:
    """This is the receiver's half of rate control. It tells the link's own loss from congestion."""

    def __init__(self) -> None:
        self.loss, self._weight = _PRIOR
        self.congested = False
        self.arrival_rate = 0.0
        self._last: Totals | None = None
        self._polled: Totals | None = None
        self._episode = 0
        self._episode_rate = self._usual_rate = 0.0

    def sample(self, totals: Totals) -> None:
        self.congested = False
        if self._polled is not None and _is_outage(self._polled, totals):
            self._last = totals
        last = self._last = self._last or totals
        self._polled = totals
        count, elapsed = totals.sent - last.sent, totals.time - last.time
        if count < _SAMPLE or elapsed <= 0:
            return
        arrived = min(totals.heard - last.heard, count)
        if totals.gaps - last.gaps < _FEW_GAPS and count - arrived > _BURST_SHARE * count:
            return
        self._last = totals
        loss, rate = 1 - arrived / count, arrived / elapsed
        pooled = self.loss + (loss - self.loss) * count / (self._weight + count)
        # Losses that come in runs stray further from their mean, by this factor in variance.
        run = (count - arrived) / max(1, totals.gaps - last.gaps)
        spread = max(1, 2 * run * (1 - loss) - 1)
        deviation = math.sqrt(spread * pooled * (1 - pooled) * (1 / count + 1 / self._weight))
        # Reordering across a poll can shift one packet.
        excess = loss - self.loss - _TOLERATED_EXCESS - 1 / count
        if excess <= _SIGNIFICANCE * deviation and loss < _HOPELESS_LOSS:
            self._episode = 0
            # Loss that comes with a higher rate may be a bottleneck's, and is not learned yet.
            if excess <= deviation or count / elapsed <= _FASTER * self._usual_rate:
                self.loss, self._weight = pooled, min(self._weight + count, _MEMORY)
            self._usual_rate += (count / elapsed - self._usual_rate) / _RATE_MEMORY
        elif not self._episode:
            self._episode, self._episode_rate, self.congested = 1, rate, True
            if self.loss > _SUSPECT_LOSS:
                self.loss, self._weight = _PRIOR
        elif rate < _SLOWER * self._episode_rate or self._episode > _LONGEST_EPISODE:
            # This is no bottleneck, so the link itself has got worse.
            self.loss, self._weight, self._episode = loss, min(count, _MEMORY), 0
        else:
            self._episode, self.congested = self._episode + 1, True
        self.arrival_rate = rate / max(1 - self.loss, 0.05)


class RoundTrips:
    """This keeps the best recent round trip. An older one would make a new route look queued."""

    __slots__ = ("_best", "_previous_best", "_renew_at")

    def __init__(self) -> None:
        self._best = self._previous_best = math.inf
        self._renew_at = -math.inf

    def queueing(self, round_trip: float, now: float) -> float:
        """Takes in a round trip, and returns by how many seconds it exceeds the best."""
        if now >= self._renew_at:
            self._previous_best, self._best = self._best, math.inf
            self._renew_at = now + 1 + 4 * round_trip
        self._best = min(self._best, round_trip)
        return round_trip - min(self._best, self._previous_best)


class Drain(NamedTuple):
    """A drain says how a queue has behaved for a while."""

    rate: float
    """This many packets a second left the queue."""
    shrinking: bool


class StandingQueue:
    """This tells a queue that stays from a moment in which either host was held up."""

    __slots__ = ("_arrived", "_delay", "_latest", "_since", "present")

    def __init__(self) -> None:
        self.present = False
        """This is True if the latest report was late, for whichever reason."""
        self._since = self._latest = self._delay = self._arrived = 0.0

    def observe(self, delay: float, arrival_rate: float, now: float) -> Drain | None:
        """Takes in a report, and says what the queue did, once it has lasted or has gone."""
        was_present, self.present = self.present, delay > _QUEUE_DELAY
        drain = None
        if was_present:
            self._arrived += arrival_rate * (now - self._latest)
            self._latest, elapsed = now, now - self._since
            if self.present and elapsed < _QUEUE_LASTS:
                return None
            shrinking = not self.present or delay < self._delay - _SHRINKING * elapsed
            drain = Drain(self._arrived / elapsed, shrinking) if elapsed else None
        self._since, self._latest, self._delay, self._arrived = now, now, delay, 0.0
        return drain


class RateControl:
    """This is the sender's half. It acts once a round trip, on polls sent since it last acted."""

    def __init__(self, cap: float) -> None:
        self._cap = cap
        self.rate = min(cap, _START)
        self._growth = _STEEPEST
        self._bottleneck = 0.0
        self._raise_from = self._lower_from = 0

    def handle_clear(self, poll: int, next_poll: int) -> None:
        if poll >= self._raise_from:
            self.rate = min(self.rate * (1 + self._growth), self._cap, 1e12)
            if self.rate > self._bottleneck:
                self._growth = min(self._growth * _ACCELERATION, _STEEPEST)
            self._raise_from = next_poll

    def handle_congestion(self, poll: int, next_poll: int, arrival_rate: float) -> None:
        if poll >= self._lower_from:
            self._bottleneck = arrival_rate or self.rate / 2
            lowered = min(self.rate, _DECREASE * self._bottleneck)
            self.rate = max(lowered, min(_FLOOR, self._cap))
            self._growth = _GENTLEST
            self._raise_from = self._lower_from = next_poll + 1

    def handle_relief(self, drain_rate: float) -> None:
        """Raises the rate after a host has recovered, which its quickly emptying queue shows."""
        if (raised := min(_DECREASE * drain_rate, _RELIEF * self.rate, self._cap)) > self.rate:
            self.rate, self._bottleneck = raised, raised / _DECREASE
