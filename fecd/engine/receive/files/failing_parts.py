"""Packets of a part that the store keeps failing to write are no progress."""

from bisect import bisect, insort
from operator import attrgetter

from fecd.engine.receive.files.generation_table import GenerationTable
from fecd.wire.packets import Packets

_START = attrgetter("start")


class FailingParts:
    """This holds the generations of the parts that the store keeps failing to write."""

    def __init__(self) -> None:
        self._sorted: list[range] = []

    def __contains__(self, generation: int) -> bool:
        after = bisect(self._sorted, generation, key=_START)
        return after > 0 and generation in self._sorted[after - 1]

    def update(self, part: range, *, failing: bool) -> None:
        if part in self._sorted:
            self._sorted.remove(part)
        if failing:
            insort(self._sorted, part, key=_START)

    def make_futile(self, packets: Packets, table: GenerationTable) -> bool:
        """Says whether any part fails, and these packets bring nothing for the other parts."""
        return bool(self._sorted) and all(
            number in self or table.is_done(number)
            for number in set(packets["generation"].tolist())
        )
