"""An end measures the round trip and the loss on its way to the other end."""

import math
from collections import deque

from fecd.wire.window_control import COUNTS, Status

_STATUSES = 1024
"""The sending times of this many statuses are kept, so that their echoes can be timed."""
_MEMORY = 2000
"""After this many packets a loss counts for 1/e of what it did."""
_PRIOR_PACKETS = 20
"""The estimate starts from one loss in this many packets, and never forgets that one loss."""
_LONGEST_RUN = 16
"""A longer run of losses counts as this many, since no redundancy would cover an outage."""


class RoundTrip:
    """This meter numbers the statuses from 1, and smooths their round trips as RFC 6298 does."""

    def __init__(self) -> None:
        self.counter = 0
        self._sent_at: deque[float] = deque(maxlen=_STATUSES)
        self.mean = self.latest = math.inf
        self._deviation = 0.0

    @property
    def bound(self) -> float:
        """Returns the seconds within which nearly every answer comes, or infinity at first."""
        return self.mean + 2 * self._deviation

    def next_counter(self, now: float) -> int:
        self.counter += 1
        self._sent_at.append(now)
        return self.counter

    def echoed(self, echo: int) -> int | None:
        """Returns the whole counter of the recent status that has these low bits, if any has."""
        back = (self.counter - echo) % COUNTS
        return self.counter - back if back < len(self._sent_at) else None

    def handle_echo(self, echo: int, held: float, now: float) -> None:
        if (counter := self.echoed(echo)) is None:
            return
        sample = self.latest = max(now - held - self._sent_at[counter - self.counter - 1], 0.0)
        if self.mean == math.inf:
            self.mean, self._deviation = sample, sample / 16
        self._deviation += (abs(sample - self.mean) - self._deviation) / 4
        self.mean += (sample - self.mean) / 8


class LossMeter:
    """This meter keeps a moving estimate of the loss, from the other end's running counts."""

    def __init__(self) -> None:
        self._counts = 0, 0, 0
        self._packets = self._lost = self._runs = 0.0

    @property
    def share(self) -> float:
        return (self._lost + 1) / (self._packets + _PRIOR_PACKETS)

    @property
    def measured(self) -> float:
        """Returns the share of packets lost, without the one loss that `share` assumes."""
        return min(self._lost / max(self._packets, 1), 1.0)

    @property
    def run(self) -> float:
        """Returns the mean number of packets lost in a row."""
        return max((self._lost + 1) / (self._runs + 1), 1.0)

    def limit_to(self, share: float) -> None:
        """Forgets the loss above this share, which more repair packets would only add to."""
        if self._lost > (most := share * self._packets):
            self._lost, self._runs = most, self._runs * most / self._lost

    def start_again(self) -> None:
        """Expects counts that start from zero, as a new stream's do. The estimate is kept."""
        self._counts = 0, 0, 0

    def handle_status(self, status: Status) -> None:
        counts = status.expected, status.intact, status.gaps
        changes = ((new - old) % COUNTS for new, old in zip(counts, self._counts, strict=True))
        expected, intact, gaps = changes
        self._counts = counts
        runs = max(gaps, expected > intact)
        lost = min(expected - intact, _LONGEST_RUN * runs)  # Late packets make it negative.
        kept = math.exp(-(intact + lost) / _MEMORY)
        self._packets = self._packets * kept + intact + lost
        self._lost = max(self._lost * kept + lost, 0.0)
        self._runs = self._runs * kept + runs
