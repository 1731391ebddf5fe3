"""The clock that daemons and stores are given, so that a simulation can give them its own."""

from typing import Protocol


class Clock(Protocol):
    """A clock has these three functions of the module `time`, which is itself the real clock."""

    def monotonic(self) -> float: ...

    def time(self) -> float: ...

    def time_ns(self) -> int: ...
