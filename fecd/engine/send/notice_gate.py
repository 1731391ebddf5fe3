"""Keeps regular notices to their share of the bytes, on a link that is slower than the rate.

The clock and the rate say when a notice is due. If the link holds the sender back, that time comes
after far less data than the rate would have carried, and notices would crowd the data out.
"""


class NoticeGate:
    """The gate lets data go ahead of a notice that is due, until the last notice is paid for."""

    def __init__(self, catch_up: float) -> None:
        """A sender that is more than `catch_up` seconds behind its pace has been held back."""
        self._catch_up = catch_up
        self._owed = 0.0
        self._held_back = self._backlog = False

    def note_notice(self, owed: float) -> None:
        """Notes a notice after which this many bytes should leave before the next."""
        self._owed, self._held_back = owed, False

    def note_sent(self, size: int, *, backlog: bool) -> None:
        """Notes a batch. Unless it leaves a `backlog`, the pause after it is the source's doing."""
        self._owed -= size
        self._backlog = backlog

    def data_goes_first(self, behind: float) -> bool:
        """Ask while a notice is due. The sender is this many seconds `behind` its pace."""
        self._held_back = self._backlog and (self._held_back or behind > self._catch_up)
        return self._held_back and self._owed > 0
