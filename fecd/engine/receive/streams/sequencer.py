"""Puts a stream's numbered units in order, hands each over once, and gives up on holes."""

import heapq
from collections import deque
from typing import Generic, TypeVar

Unit = TypeVar("Unit")


class Sequencer(Generic[Unit]):
    """A reorder buffer that knows the age of each hole. A unit may stand for a run of numbers."""

    def __init__(self) -> None:
        self.floor = 0
        """Every unit below this has been released or given up."""
        self._waiting: dict[int, tuple[Unit, int]] = {}
        """By its first number, each with the count of its numbers."""
        self._taken: set[int] = set()
        """Every number of those."""
        self._order: list[int] = []
        self._marks: deque[tuple[float, int]] = deque()
        """Since this time, all units below this number have been known to exist."""

    def wants(self, number: int, count: int = 1) -> bool:
        """Whether it lacks all of these."""
        taken = self._taken
        return number >= self.floor and (
            not taken or taken.isdisjoint(range(number, number + count))
        )

    def add(self, number: int, unit: Unit, now: float, count: int = 1) -> list[Unit]:
        """Take a unit that it `wants`, and release those that are now in order."""
        if number == self.floor:
            self.floor += count
            return [unit, *self.release()] if self._waiting else [unit]
        self._waiting[number] = unit, count
        self._taken.update(range(number, number + count))
        heapq.heappush(self._order, number)
        self.expect(number, now)
        return []

    def expect(self, count: int, now: float) -> None:
        if count > max(self.floor, self._marks[-1][1] if self._marks else 0):
            if self._marks and self._marks[-1][0] == now:
                self._marks.pop()
            self._marks.append((now, count))

    def release(self) -> list[Unit]:
        units = []
        while self._order and self._order[0] == self.floor:
            unit, count = self._waiting.pop(heapq.heappop(self._order))
            units.append(unit)
            self._taken.difference_update(range(self.floor, self.floor + count))
            self.floor += count
        return units

    @property
    def holds_units(self) -> bool:
        return bool(self._waiting)

    @property
    def hole_since(self) -> float | None:
        """When the oldest hole became known."""
        while self._marks and self._marks[0][1] <= self.floor:
            self._marks.popleft()
        return self._marks[0][0] if self._marks else None

    def rewind(self, floor: int, now: float) -> None:
        """Wait again, from now, for what was given up from this number on."""
        known = max(self.floor, self._marks[-1][1] if self._marks else 0)
        self.floor, self._marks = floor, deque([(now, known)])

    def skip_hole(self) -> range:
        """Give up the oldest hole. Call `release` next."""
        end = min([self._marks[0][1], *self._order[:1]])
        hole, self.floor = range(self.floor, end), end
        return hole
