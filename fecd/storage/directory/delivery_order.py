"""Keeps a postponed delivery from putting its files over those of a later one."""

from typing import NamedTuple

from fecd.storage.staging.series_markers import SeriesMarker

_MOST_NAMES = 65536
"""Bounds the memory that a delivery can cost by waiting, to about 10 MiB."""


class Rank(NamedTuple):
    """Tells the later of two deliveries."""

    begun: int
    mark: SeriesMarker | None

    def follows(self, other: "Rank") -> bool:
        """Within a series it is the numbers that count, since shipments may arrive in any order."""
        if self.mark and other.mark and self.mark.series == other.mark.series:
            return self.mark.number > other.mark.number
        return self.begun > other.begun


class DeliveryOrder:
    """Numbers deliveries as they begin. While any waits, it notes which one wrote each name."""

    def __init__(self) -> None:
        self._latest = 0
        self._writers: dict[bytes, Rank] | None = None

    @property
    def full(self) -> bool:
        """Whether deliveries must stop waiting."""
        return len(self._writers or ()) >= _MOST_NAMES

    def begin(self, *, others_wait: bool) -> int:
        self._latest += 1
        self._writers = (self._writers or {}) if others_wait else None
        return self._latest

    def note(self, name: bytes, delivery: Rank) -> None:
        if self._writers is not None:
            self._writers.pop(name, None)
            self._writers[name] = delivery
            if len(self._writers) > _MOST_NAMES:
                del self._writers[next(iter(self._writers))]

    def overtaken(self, name: bytes, delivery: Rank) -> bool:
        writer = self._writers.get(name) if self._writers else None
        return writer is not None and writer.follows(delivery)
