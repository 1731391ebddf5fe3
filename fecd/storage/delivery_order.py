"""Keeps a postponed delivery from putting its files over those of a later one."""

_MOST_NAMES = 65536
"""Bounds the memory that a delivery can cost by waiting, to about 10 MiB."""


class DeliveryOrder:
    """Numbers deliveries as they begin. While any waits, it notes which one wrote each name."""

    def __init__(self) -> None:
        self.latest = 0
        self._writers: dict[bytes, int] | None = None

    @property
    def full(self) -> bool:
        """Whether deliveries must stop waiting."""
        return len(self._writers or ()) >= _MOST_NAMES

    def begin(self, *, others_wait: bool) -> None:
        self.latest += 1
        self._writers = (self._writers or {}) if others_wait else None

    def note(self, name: bytes, delivery: int) -> None:
        if self._writers is not None:
            self._writers[name] = delivery

    def overtaken(self, name: bytes, delivery: int) -> bool:
        return self._writers is not None and self._writers.get(name, 0) > delivery
