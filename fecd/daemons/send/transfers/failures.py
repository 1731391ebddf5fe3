"""A sender of files records what goes wrong, and derives its exit status from that record."""

from collections.abc import Set
from enum import Enum, auto


class Failure(Enum):
    INTERRUPTED = auto()
    """A signal came before a transfer began, or while its data waited for the link."""
    UNFINISHED = auto()
    """The run ended before a transfer's first pass, or a queued shipment, was finished."""
    VERSION_NOT_DELIVERED = auto()
    """A file changed, vanished or could not be read while it was being sent."""
    UNREADABLE = auto()
    """A scan of the sources found something that could not be read."""
    NOTHING_SENT = auto()
    """No pass was completed, and no receiver confirmed anything."""
    MISSED_DATA = auto()
    """A destination missed data, because this host did not get the packets out to it."""
    FIREWALL = auto()
    """This host's firewall let out fewer packets in all than a receiver needs."""
    UNCONFIRMED = auto()
    """Too few receivers confirmed the last transfer."""
    FILE_LOST = auto()
    """A queued file vanished too early, and no later version made up for it."""
    ONLY_COPY = auto()
    """A file was not removed, because no receiver made a copy of it."""
    NOT_REMOVED = auto()
    """The run ended with files whose removal had failed so far."""
    STATE_NOT_SAVED = auto()
    """The run ended with a state directory that was out of date."""


class FailureLog:
    """The parts of a sender add every failure here, whether or not it counts in this run."""

    def __init__(self, excused: Set[Failure]) -> None:
        self._excused = excused
        self._failures: set[Failure] = set()

    def add(self, failure: Failure) -> None:
        self._failures.add(failure)

    @property
    def exit_status(self) -> int:
        return 1 if self._failures - self._excused else 0
