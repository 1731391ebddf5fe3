"""A sequencer orders a stream's numbered units, hands each over once, and gives up on holes."""

import heapq
from collections import deque
from typing import Generic, TypeVar

Unit = TypeVar("Unit")


class Sequencer(Generic[Unit]):
    """This reorder buffer knows the age of each hole. A unit may stand for a run of numbers."""

    def __init__(self) -> None:
        self.floor = 0
        """Every unit below this has been released or given up."""
        self._waiting: dict[int, tuple[Unit, int]] = {}
        """Each waiting unit is kept by its first number, with the count of its numbers."""
        self._taken: set[int] = set()
        """This holds every number that a waiting unit stands for."""
        self._order: list[int] = []
        self._known: deque[tuple[float, int]] = deque()
        """Each entry says since when all units below a number have been known to exist."""

    def wants(self, number: int, count: int = 1) -> bool:
        """Says whether all of these numbers are still awaited."""
        taken = self._taken
        return number >= self.floor and (
            not taken or taken.isdisjoint(range(number, number + count))
        )

    def add(self, number: int, unit: Unit, now: float, count: int = 1) -> list[Unit]:
        """Takes a unit that it `wants`, and returns the units that are then in order."""
        if number == self.floor:
            self.floor += count
            return [unit, *self.release()] if self._waiting else [unit]
        self._waiting[number] = unit, count
        self._taken.update(range(number, number + count))
        heapq.heappush(self._order, number)
        self.expect(number, now)
        return []

    def _top(self) -> int:
        return max(self.floor, self._known[-1][1] if self._known else 0)

    def expect(self, count: int, now: float) -> None:
        """Notes that all units below this number exist."""
        if count > self._top():
            if self._known and self._known[-1][0] == now:
                self._known.pop()
            self._known.append((now, count))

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
        """Returns when the oldest hole became known."""
        while self._known and self._known[0][1] <= self.floor:
            self._known.popleft()
        return self._known[0][0] if self._known else None

    def rewind(self, floor: int, now: float) -> None:
        """Waits again, from now, for what was given up from this number on."""
        self._known = deque([(now, self._top())])
        self.floor = floor

    def skip_hole(self) -> range:
        """Gives up the oldest hole, and returns it. Call `release` next."""
        end = min([self._known[0][1], *self._order[:1]])
        hole, self.floor = range(self.floor, end), end
        return hole
