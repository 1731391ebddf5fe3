"""Rate control on links that lose packets at random, where loss alone proves nothing.

A receiver learns its link's own loss, and calls only a significant excess over it congestion. The
sender slows to what that receiver was getting, and otherwise speeds up.
"""

import math

_SAMPLE = 32
"""The fewest packets from which a receiver draws a conclusion."""
_MEMORY = 4000
"""Packets over which the link's own loss is averaged."""
_LONGEST_EPISODE = 20

_START, _FLOOR = 8e6, 128e3
_SLOW_START, _INCREASE, _DECREASE = 1.6, 1.04, 0.9


class LinkMonitor:
    """The receiver's half."""

    def __init__(self) -> None:
        self.loss, self._weight = 0.02, float(_SAMPLE)
        self.congested = False
        self.arrival_rate = 0.0
        self._last: tuple[int, int, float] | None = None
        self._episode = 0
        self._episode_rate = 0.0

    def sample(self, sent: int, heard: int, now: float) -> None:
        """Take the running totals of packets sent and heard."""
        self.congested = False
        if self._last is None:
            self._last = sent, heard, now
        count, elapsed = sent - self._last[0], now - self._last[2]
        if count < _SAMPLE or elapsed <= 0:
            return
        arrived = min(heard - self._last[1], count)
        self._last = sent, heard, now
        loss, rate = 1 - arrived / count, arrived / elapsed
        typical = min(max(self.loss, 0.005), 0.5)
        deviation = math.sqrt(typical * (1 - typical) * (1 / count + 1 / self._weight))
        if loss <= self.loss + 3 * deviation + 0.005:
            self.loss += (loss - self.loss) * count / (self._weight + count)
            self._weight, self._episode = min(self._weight + count, _MEMORY), 0
        elif self._episode and (
            rate < 0.7 * self._episode_rate or self._episode > _LONGEST_EPISODE
        ):
            # A bottleneck would have kept arrivals level as the sender slowed. The link got worse.
            self.loss, self._weight, self._episode = loss, min(count, _MEMORY), 0
        else:
            if not self._episode:
                self._episode_rate = rate
            self._episode += 1
            self.congested = True
        self.arrival_rate = rate / max(1 - self.loss, 0.05)


class RateControl:
    """The sender's half. It acts once a round trip, on polls sent since its last change."""

    def __init__(self, cap: float) -> None:
        self._cap = cap
        self.rate = min(cap, _START)
        self._growth = _SLOW_START
        self._raise_from = self._lower_from = 0

    def handle_clear(self, poll: int, next_poll: int) -> None:
        if poll >= self._raise_from:
            self.rate = min(self.rate * self._growth, self._cap, 1e12)
            self._raise_from = next_poll

    def handle_congestion(self, poll: int, next_poll: int, arrival_rate: float) -> None:
        if poll >= self._lower_from:
            lowered = _DECREASE * min(self.rate, arrival_rate or self.rate / 2)
            self.rate = max(lowered, min(_FLOOR, self._cap))
            self._growth = _INCREASE
            self._raise_from = self._lower_from = next_poll + 1
