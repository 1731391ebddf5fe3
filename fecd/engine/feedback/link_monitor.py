"""A receiver judges for itself whether its loss is the link's own or comes from congestion.

Its verdict goes into each report. It steers the senders of releases 0.1 and 0.2, and any sender
whose receivers are too many to report on every poll.
"""

import math
from typing import NamedTuple

from fecd.engine.rate.loss import variance_factor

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
    """A monitor learns the link's own loss, and calls only a significant excess congestion."""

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
        spread = variance_factor((count - arrived) / max(1, totals.gaps - last.gaps), loss)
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
