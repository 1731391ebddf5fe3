"""This module times the verdict that a short generation's own packets will not be enough.

A *round* is the packets that a sender sends of a generation in one pass, or for one request.
"""

from dataclasses import dataclass

_STRAGGLERS = 1.0
"""Seconds for which packets may trail the last one of their round."""


@dataclass(slots=True)
class _Short:
    awaits_repair: bool
    """True if it has damaged packets, and no search has failed on them yet."""
    intact: int = 0
    """The generation had this many intact packets when it last ran out of rows."""
    futile: bool = False
    """True if it had gained none since the time before."""


class Shortfalls:
    """A generation is hopeless when no round is to follow, or further rounds bring it nothing."""

    def __init__(self) -> None:
        self._short: dict[int, _Short] = {}
        self._due: dict[int, float] = {}
        """Each generation is to be judged at its time here, and the earliest comes first."""

    @property
    def pending(self) -> bool:
        return bool(self._due)

    def note_round(self, number: int, now: float, *, repairable: bool) -> None:
        """Notes that a round is over, and has left the generation short."""
        self._short.setdefault(number, _Short(repairable))
        self._due.setdefault(number, now + _STRAGGLERS)

    def note_overflow(self, number: int, intact: int) -> None:
        """Notes, after `note_round`, that the generation has no room for more damaged packets."""
        short = self._short[number]
        short.futile = intact <= short.intact
        short.intact = intact

    def note_failed_repair(self, number: int, now: float) -> None:
        if short := self._short.get(number):
            short.awaits_repair = False
            self._due.setdefault(number, now + _STRAGGLERS)

    def clear(self, number: int) -> None:
        self._short.pop(number, None)
        self._due.pop(number, None)

    def reset(self) -> None:
        self._short.clear()
        self._due.clear()

    def hopeless(self, now: float, *, repeated: bool) -> list[int]:
        found = []
        while self._due and self._due[number := next(iter(self._due))] <= now:
            del self._due[number]
            short = self._short[number]
            if not (short.awaits_repair or (repeated and not short.futile)):
                found.append(number)
        return found
