"""Keeps a delivered file under its name until its hook has run.

A part that would replace such a file waits in `.fecd`, whole, and so does any later part that has
one of the same names. Parts with other names go past them. The waiting parts are delivered in the
order in which their deliveries began, so each hook reads the version that it was queued for.
"""

import bisect
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from fecd.paths import names_down_to
from fecd.storage.directory.journal import JournalEntry
from fecd.storage.fs.free_space import Room
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.work import Task
from fecd.wire.manifest import Entry, EntryType


class Names:
    """This holds names, with repeats, and says whether writing an entry would disturb one."""

    def __init__(self, names: Iterable[bytes] = ()) -> None:
        self._names: Counter[bytes] = Counter()
        self._directories: Counter[bytes] = Counter()
        for name in names:
            self.add(name)

    def __bool__(self) -> bool:
        return bool(self._names)

    def add(self, name: bytes) -> None:
        self._names[name] += 1
        self._directories.update(names_down_to(name)[:-1])

    def remove(self, name: bytes) -> None:
        _count_down(self._names, [name])
        _count_down(self._directories, names_down_to(name)[:-1])

    def clash_with(self, entry: Entry) -> bool:
        """An entry clashes if it has one of the names, lies below one, or is a file above one."""
        if entry.type != EntryType.DIRECTORY and entry.name in self._directories:
            return True
        return any(name in self._names for name in names_down_to(entry.name))


def _count_down(counts: Counter[bytes], names: list[bytes]) -> None:
    for name in names:
        counts[name] -= 1
        if not counts[name]:
            del counts[name]


class OwedHooks:
    """This follows the delivered files whose hooks this receiver has yet to finish."""

    def __init__(self, page: int) -> None:
        self._page = page
        self.names = Names()
        self._entries: set[JournalEntry] = set()
        self._size = 0

    @property
    def room(self) -> Room:
        """The disk gains this much if every hook takes its file away."""
        return Room.of_files(self._size, len(self._entries), self._page)

    def add(self, entry: JournalEntry) -> None:
        self._entries.add(entry)
        self.names.add(entry.name)
        self._size += entry.size

    def remove(self, entry: JournalEntry) -> None:
        if entry in self._entries:
            self._entries.remove(entry)
            self.names.remove(entry.name)
            self._size -= entry.size


class MustWait(Exception):
    """A part cannot be delivered yet, because of the entries in `blocked`."""

    def __init__(self, blocked: list[Entry], entries: list[Entry]) -> None:
        self.blocked = blocked
        others = (entry for entry in entries if entry.type != EntryType.DIRECTORY)
        self.names = {entry.name for entry in (*blocked, *others)}
        """No later part may write these names first."""


@dataclass
class _Waiting:
    begun: int
    staged: StagedContent
    blocked: list[Entry]
    names: set[bytes]
    retry: Task


class WaitingParts:
    """This keeps the parts that wait for hooks, in the order in which their deliveries began."""

    def __init__(self, owed: OwedHooks) -> None:
        self._owed = owed
        self._parts: list[_Waiting] = []
        self._names = Names()

    def __bool__(self) -> bool:
        return bool(self._parts)

    def __iter__(self) -> Iterator[StagedContent]:
        return (waiting.staged for waiting in self._parts)

    def add(self, begun: int, staged: StagedContent, why: MustWait, retry: Task) -> None:
        waiting = _Waiting(begun, staged, list(why.blocked), why.names, retry)
        bisect.insort(self._parts, waiting, key=lambda each: each.begun)
        for name in waiting.names:
            self._names.add(name)

    def names_ahead_of(self, begun: int) -> list[Names]:
        """A delivery that began before all the waiting ones has nothing ahead of it."""
        return [self._names] if self._parts and self._parts[0].begun < begun else []

    @property
    def ready(self) -> bool:
        """True once the hooks that the first part waits for have run."""
        if not self._parts:
            return False
        blocked = self._parts[0].blocked
        while blocked and not self._owed.names.clash_with(blocked[-1]):
            blocked.pop()
        return not blocked

    def take_first(self) -> Task:
        return self._remove(0).retry

    def forget(self, staged: StagedContent) -> None:
        for at in reversed(range(len(self._parts))):
            if self._parts[at].staged is staged:
                self._remove(at)

    def _remove(self, at: int) -> _Waiting:
        waiting = self._parts.pop(at)
        for name in waiting.names:
            self._names.remove(name)
        return waiting
