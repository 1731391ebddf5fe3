"""What a receiver has delivered and failed to deliver, which decides when and how it exits."""

import os
from pathlib import Path

from fecd.daemons.console import Console, name_fields
from fecd.engine.counters import ReceiveCounters
from fecd.units import format_size

_REMEMBERED = 4096


class Outcomes:
    def __init__(self, console: Console, counters: ReceiveCounters) -> None:
        self._console, self._counters = console, counters
        self._failures: dict[bytes, bool] = {}
        """For each subject not made good since: whether it is certain that nothing more comes."""
        self._overflowed = False
        self.delivered_earlier = 0
        """Files of resumed transfers."""
        self.closed = False
        """The output can take no more."""

    @property
    def delivered(self) -> int:
        counters = self._counters
        return counters.files_delivered + counters.streams_delivered + self.delivered_earlier

    def failed(self, *, for_certain: bool) -> bool:
        return self._overflowed or any(c or not for_certain for c in self._failures.values())

    def has_failed(self, subject: bytes) -> bool:
        return subject in self._failures

    def deliver_file(self, root: Path, name: bytes, size: int, *, written: bool) -> None:
        self._counters.files_delivered += 1
        self._counters.bytes_delivered += size
        self.make_good(b"/" + name)
        verb = "received" if written else "already have"
        self._console.event(
            "file",
            f"{verb} {os.fsdecode(name)} ({format_size(size)})",
            **name_fields("path", os.path.join(os.fsencode(root), name)),
            **name_fields("name", name),
            bytes=size,
            written=written,
        )

    def fail_file(self, name: bytes, why: str) -> None:
        self.fail(b"/" + name, f"{os.fsdecode(name)} was not delivered: {why}")

    def fail(self, subject: bytes, text: str, *, certain: bool = True) -> None:
        self._counters.failures += 1
        if subject in self._failures or len(self._failures) < _REMEMBERED:
            self._failures[subject] = certain
        else:
            self._overflowed |= certain
        self._console.warn("failure", text, varies=True)

    def make_good(self, subject: bytes) -> None:
        self._failures.pop(subject, None)
