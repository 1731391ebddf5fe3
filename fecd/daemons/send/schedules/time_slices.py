"""Shares a queue's sender among receivers that have got to different shipments."""

import math
from collections.abc import Mapping, Set

SLICE = 1.0
"""Receivers that catch up keep the sender for this many seconds, which a new file may wait.

It is several times what a change of shipment costs, so they gain on a queue that never rests.
"""


class TimeSlices:
    """This chooses which shipment a queue offers next.

    The receivers that need the same shipment next form a group, and the groups take turns.
    """

    def __init__(self) -> None:
        self.began = -math.inf
        """At this time the present group's slice began."""
        self._group: Set[bytes] = set()
        self._served_at: dict[bytes, float] = {}

    def choose(self, next_of: Mapping[bytes, float], now: float) -> float:
        """Returns one of the shipment numbers that receivers need next.

        Infinity stands for a shipment that has yet to be formed, which never prolongs a slice.
        """
        number = min(
            (next_of.get(receiver, math.inf) for receiver in self._group), default=math.inf
        )
        self._served_at = {key: self._served_at.get(key, -math.inf) for key in next_of}
        if number == math.inf or now >= self.began + SLICE:
            _, newest = min((self._served_at[key], -each) for key, each in next_of.items())
            number = -newest
        group = {receiver for receiver, each in next_of.items() if each == number}
        if group.isdisjoint(self._group):
            self.began = now
        self._group = group
        self._served_at |= dict.fromkeys(group, now)
        return number
