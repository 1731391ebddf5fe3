"""This module tracks which of a sliding window's source packets are awaited, and since when."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter


@dataclass(slots=True)
class Hole:
    """The packets from `first` to before `end` have been missing since this time."""

    first: int
    end: int
    since: float


class Holes:
    """Packets below `floor` have come or been given up. None from `top` on is known to exist."""

    def __init__(self, first: int) -> None:
        self.top = first
        self._holes: list[Hole] = []

    def __bool__(self) -> bool:
        return bool(self._holes)

    def __iter__(self) -> Iterator[Hole]:
        return iter(self._holes)

    @property
    def floor(self) -> int:
        return self._holes[0].first if self._holes else self.top

    @property
    def newest(self) -> Hole:
        return self._holes[-1]

    def expect(self, end: int, now: float) -> None:
        """Notes that all packets below `end` have been sent."""
        if end > self.top:
            self._holes.append(Hole(self.top, end, now))
            self.top = end

    def reach_back(self, now: float) -> None:
        """Waits for the packets before the first one too, back to the start of the stream."""
        self._holes.insert(0, Hole(0, self.floor, now))

    def fill(self, first: int, end: int, now: float) -> list[range]:
        """Notes that the packets from `first` to before `end` have come. Returns the new ones."""
        holes = self._holes
        awaited = []
        if first < self.top:
            start = stop = bisect_right(holes, first, key=attrgetter("end"))
            left = []
            while stop < len(holes) and (hole := holes[stop]).first < end:
                awaited.append(range(max(first, hole.first), min(end, hole.end)))
                left += [Hole(hole.first, first, hole.since), Hole(end, hole.end, hole.since)]
                stop += 1
            holes[start:stop] = [hole for hole in left if hole.first < hole.end]
        if end > self.top:
            self.expect(first, now)
            awaited.append(range(self.top, end))
            self.top = end
        return awaited

    def give_up(self, before: float, below: int) -> range | None:
        """Gives up the oldest hole if it was known by `before`, or else its part under `below`."""
        if not self._holes:
            return None
        hole = self._holes[0]
        first, end = hole.first, hole.end if hole.since <= before else min(hole.end, below)
        if end <= first:
            return None
        hole.first = end
        if end == hole.end:
            del self._holes[0]
        return range(first, end)
