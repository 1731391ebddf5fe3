"""A dip lowers the rate for a moment, to empty a queue or to show the link's own loss."""

import math

from fecd.engine.rate.path import PathMonitor

DEPTH = 1 / 3
"""A dip has this share of the rate, which makes its spans slow ones."""
_ROUND_TRIPS = 1.5
"""A dip of this many round trips empties a queue that takes up the whole round trip."""
_REPORTS = 3
"""A dip that is to measure loss lasts for this many reports, so that whole spans lie in it."""
_PACKETS = 400
"""It also lasts for this many packets, unless they would take more than `_LONGEST`."""
_LONGEST = 0.3
"""The packets of a dip are not awaited for more than this many seconds."""
_PAUSE = 4
"""After such a dip, the next waits this many times as long as it took. The wait then doubles."""
_LONGEST_PAUSE = 32
"""The wait stops doubling at this many times a dip's length, where dips cost 2% of the rate."""


class Dips:
    def __init__(self) -> None:
        self.ends = -math.inf
        """The latest dip ends at this time."""
        self.due = -math.inf
        """Loss may be measured again from this time on."""
        self._pause = _PAUSE
        self._drains_queue = False

    def drain(self, path: PathMonitor, now: float) -> None:
        self.ends = now + _ROUND_TRIPS * path.round_trip
        self._drains_queue = path.queue.late and not path.loss.excess

    def end_if_drained(self, path: PathMonitor, now: float) -> bool:
        """Ends a dip whose only purpose was a queue that has now gone, and says if it did."""
        if drained := self._drains_queue and now < self.ends and not path.queue.late:
            self.ends = now
        return drained

    def measure_loss(self, path: PathMonitor, packet_time: float, now: float) -> None:
        """Begins a dip from a rate at which each packet takes `packet_time` seconds."""
        seconds = max(
            min(_PACKETS * packet_time / DEPTH, _LONGEST), _REPORTS * path.report_interval
        )
        afresh = path.loss.is_rough or now > self.due + _LONGEST_PAUSE * seconds
        self._pause = _PAUSE if afresh else min(2 * self._pause, _LONGEST_PAUSE)
        self.ends, self._drains_queue = now + seconds, False
        self.due = self.ends + self._pause * seconds
