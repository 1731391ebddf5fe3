"""Finds the generations of a stream of which no packet came, by the gaps in their numbers."""

from collections import deque
from dataclasses import dataclass

from fecd.wire.header import WRAP

_MOST_GAPS = 64
"""Waiting at once. Beyond that the oldest is counted early."""


@dataclass(slots=True)
class _Gap:
    found_at: float
    first: int
    size: int
    unheard: int


class UnheardGenerations:
    """The gaps among generation numbers that reordered packets may yet fill."""

    def __init__(self) -> None:
        self._next: int | None = None
        self._gaps: deque[_Gap] = deque()

    @property
    def pending(self) -> bool:
        return bool(self._gaps)

    def note(self, number: int, packets_unseen: int, now: float, *, late: bool) -> None:
        """A generation's first packet has come. Each one skipped must have had a packet."""
        expected = (number if late else 0) if self._next is None else self._next
        skipped = (number - expected) % WRAP
        if skipped <= packets_unseen:
            self._next = (number + 1) % WRAP
            if skipped:
                self._gaps.append(_Gap(now, expected, skipped, skipped))
        elif self._next is None:
            self._next = (number + 1) % WRAP
        else:
            for gap in self._gaps:
                gap.unheard -= gap.unheard > 0 and (number - gap.first) % WRAP < gap.size

    def give_up(self, before: float) -> int:
        """How many of those that were skipped before this time have still not been heard."""
        count = 0
        while self._gaps and (self._gaps[0].found_at <= before or len(self._gaps) > _MOST_GAPS):
            count += self._gaps.popleft().unheard
        return count
