"""Each program that uses a tunnel has a *flow* of its own, by which its replies find it."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from fecd.daemons.console import Console

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

MAX_FLOWS = 4096
"""An end remembers at most this many clients, which bounds its memory and its sockets."""
IDLE = 180.0
"""A flow is forgotten after this many idle seconds. Linux's NAT gives a UDP stream 120."""
_DISPLACEABLE = 2.0
"""After this many idle seconds a flow gives way to a new one. A DNS answer has come by then."""


class Flows(Generic[Key, Value]):
    """This table is bounded. Unlike a cache, it refuses a new flow rather than evict an active one.

    It calls `forget` with the value of each flow that it removes.
    """

    def __init__(
        self, forget: Callable[[Value], object], console: Console, most: int = MAX_FLOWS
    ) -> None:
        self._forget = forget
        self._console = console
        self._most = most
        self._flows: dict[Key, tuple[Value, float]] = {}
        """Each flow's value is kept with the time of its last use, the least recent first."""

    def __len__(self) -> int:
        return len(self._flows)

    def use(self, key: Key, now: float) -> Value | None:
        if (found := self._flows.pop(key, None)) is None:
            return None
        self._flows[key] = found[0], now
        return found[0]

    def make_room(self, now: float) -> bool:
        """Says whether a new flow may be added, and warns if it may not."""
        if len(self._flows) >= self._most:
            self._remove_oldest(now - _DISPLACEABLE)
        if not (room := len(self._flows) < self._most):
            self._console.warn("flows", f"ignoring new clients: {len(self._flows)} are active")
        return room

    def add(self, key: Key, value: Value, now: float) -> None:
        self._flows[key] = value, now

    def expire(self, now: float) -> None:
        while self._flows and self._remove_oldest(now - IDLE):
            pass

    def remove_if(self, condition: Callable[[Key], bool]) -> None:
        for key in list(filter(condition, self._flows)):
            self._forget(self._flows.pop(key)[0])

    def _remove_oldest(self, before: float) -> bool:
        key, (value, used_at) = next(iter(self._flows.items()))
        if used_at <= before:
            del self._flows[key]
            self._forget(value)
        return used_at <= before
