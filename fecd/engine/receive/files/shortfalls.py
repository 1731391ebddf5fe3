"""When a generation of a file that is short of rank counts as failed."""

from dataclasses import dataclass

_STRAGGLERS = 1.0
"""Seconds for which packets may trail the last one of their round."""


@dataclass(slots=True)
class _Short:
    awaits_repair: bool
    """It has damaged packets, and no search has failed on them yet."""
    intact: int = 0
    """Its intact packets when it last overflowed."""
    futile: bool = False


class Shortfalls:
    """A generation fails when no round is to follow, or when further rounds bring it nothing."""

    def __init__(self) -> None:
        self._short: dict[int, _Short] = {}
        self._due: dict[int, float] = {}
        """When each is to be judged, earliest first."""

    @property
    def pending(self) -> bool:
        return bool(self._due)

    def note_round(self, number: int, now: float, *, repairable: bool) -> None:
        """A round is over, and has left the generation short."""
        self._short.setdefault(number, _Short(repairable))
        self._due.setdefault(number, now + _STRAGGLERS)

    def note_overflow(self, number: int, intact: int) -> None:
        """After `note_round`: it has no room for more damaged packets."""
        short = self._short[number]
        short.futile, short.intact = intact <= short.intact, intact

    def note_failed_repair(self, number: int, now: float) -> None:
        if short := self._short.get(number):
            short.awaits_repair = False
            self._due.setdefault(number, now + _STRAGGLERS)

    def clear(self, number: int) -> None:
        self._short.pop(number, None)
        self._due.pop(number, None)

    def hopeless(self, now: float, *, repeated: bool) -> list[int]:
        found = []
        while self._due and self._due[number := next(iter(self._due))] <= now:
            del self._due[number]
            short = self._short[number]
            if not (short.awaits_repair or (repeated and not short.futile)):
                found.append(number)
        return found
