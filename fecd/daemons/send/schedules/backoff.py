"""A queue's schedule waits longer and longer between its tries at shipments that have failed."""

_FIRST_DELAY = 10.0
"""The first wait lasts this many seconds."""
_LONGEST_DELAY = 600.0
"""Each wait is twice as long as the last, up to this many seconds."""


class Backoff:
    def __init__(self) -> None:
        self._delay = _FIRST_DELAY
        self._ends_at: float | None = None

    @property
    def waiting(self) -> bool:
        """Says whether a wait has begun that `poll` has not ended yet."""
        return self._ends_at is not None

    def begin(self, now: float) -> None:
        """Begins the next wait, unless one is under way."""
        if self._ends_at is None:
            self._ends_at = now + self._delay
            self._delay = min(2 * self._delay, _LONGEST_DELAY)

    def poll(self, now: float) -> bool:
        """Ends the wait if its time is up, and says whether it did."""
        over = self._ends_at is not None and self._ends_at <= now
        if over:
            self._ends_at = None
        return over

    def reset(self) -> None:
        self._delay = _FIRST_DELAY
        self._ends_at = None
