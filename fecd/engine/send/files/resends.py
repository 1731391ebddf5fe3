"""A one-way watcher's recent transfers, which it sends again while it has nothing new."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from fecd.engine.send.files.sender import FileSender

WAITS = (2.0, 8.0, 32.0)
"""Seconds from the end of one sending to the next. A receiver holds its alarm for 60."""
_RECENT, _MOST = 600.0, 256
"""On a link that is never idle, a transfer is given up after this long or this many others."""


@dataclass(eq=False)
class Recent:
    """A transfer that has been sent once."""

    number: int
    engine: FileSender
    expires: float
    due: float
    owed_at: float
    """When it must be sent again to outlast `--outage`, however busy the link. Often infinite."""
    waits: deque[float] = field(default_factory=lambda: deque(WAITS[1:]))

    @property
    def owed(self) -> bool:
        return self.owed_at < math.inf


class Resends:
    """Says which transfer is next."""

    def __init__(self) -> None:
        self._recent: list[Recent] = []

    def __iter__(self) -> Iterator[Recent]:
        return iter(self._recent)

    def oldest(self, otherwise: int) -> int:
        return min([otherwise, *(recent.number for recent in self._recent)])

    def add(self, number: int, engine: FileSender, pause: float, now: float) -> None:
        """With a `pause`, it is owed that much later. It replaces any of the same number."""
        self._recent = [recent for recent in self._recent if recent.number != number]
        owed_at = now + pause if pause else math.inf
        self._recent.append(Recent(number, engine, now + pause + _RECENT, now + WAITS[0], owed_at))
        for recent in self._recent[:-_MOST]:
            recent.expires = -math.inf

    def next(self, now: float, *, idle: bool) -> Recent | None:
        self._recent = [recent for recent in self._recent if _alive(recent, now)]
        owed = (recent for recent in self._recent if recent.owed_at <= now)
        due = [recent for recent in self._recent if idle and recent.due <= now]
        # One that has been sent fewer times gains more.
        return next(owed, None) or max(due, key=lambda recent: len(recent.waits), default=None)

    def note_sent(self, recent: Recent, started: float, now: float) -> None:
        if recent.owed_at <= started:
            recent.owed_at = math.inf
        if recent.due <= started:
            recent.due = now + recent.waits.popleft() if recent.waits else math.inf


def _alive(recent: Recent, now: float) -> bool:
    return recent.owed or (recent.due < math.inf and now < recent.expires)
