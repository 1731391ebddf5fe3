"""Gaps among a stream's generation numbers show the generations of which no packet came."""

from collections import deque
from dataclasses import dataclass

from fecd.wire.header import WRAP

_MOST_GAPS = 64
"""At most this many gaps wait at once. Beyond that the oldest is counted early."""


@dataclass(slots=True)
class _Gap:
    found_at: float
    first: int
    size: int
    unheard: int


class UnheardGenerations:
    """This holds the gaps among generation numbers that reordered packets may yet fill."""

    def __init__(self) -> None:
        self._next: int | None = None
        self._gaps: deque[_Gap] = deque()
        self._generations_heard = 0

    @property
    def pending(self) -> bool:
        return bool(self._gaps)

    def note(self, number: int, packets_unseen: int, now: float, *, late: bool) -> None:
        """Notes that a generation's first packet has come.

        Each generation has a packet, so a jump by more than `packets_unseen` is not believed.
        """
        self._generations_heard += 1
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
        """Returns how many generations that were skipped before this time are still unheard."""
        count = 0
        while self._gaps and (self._gaps[0].found_at <= before or len(self._gaps) > _MOST_GAPS):
            count += self._gaps.popleft().unheard
        return count

    def estimate_last(self, units_lost: int, units_heard: int) -> int:
        """Returns how many generations held the units that were lost at the end of a stream.

        No later generation's number tells, so this goes by the mean size of those that were heard.
        """
        if units_lost <= 0:
            return 0
        return max(1, units_lost * self._generations_heard // max(units_heard, 1))
