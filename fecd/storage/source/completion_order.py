"""Puts entries in the order in which they became complete.

Events from the kernel tell that order exactly, but have no times. A scan has only ctimes, which are
coarse: files that were written within a few milliseconds often share one. A `CompletionKey` makes
the two comparable. In a tie, a *marker* such as `data.done` goes after the data.
"""

import re
import sys
from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

from fecd.paths import parent_of
from fecd.storage.fs.version import Version
from fecd.storage.source.notifications import Event
from fecd.storage.source.scan import Item
from fecd.wire.manifest import EntryType

TICK_NS = 20_000_000
"""This is twice the longest tick of the clock from which Linux takes file times."""
_MARKER = re.compile(
    rb"(\A|[._-])(done|ok|ready|complete|success|end|md5|sha\d+|sig|asc|idx)\Z"
    rb"|index|manifest|sums|release",
    re.IGNORECASE,
)


class EventTime(NamedTuple):
    """This is a time on the file system's clock, and the number of an event at that time.

    The default lies before all others.
    """

    time_ns: int = -sys.maxsize
    event: int = 0


class CompletionKey(NamedTuple):
    """Keys sort by the time of completion. The other fields are guesses that settle a tie."""

    time: EventTime
    ctime_ns: int = 0
    marker: bool = False
    mtime_ns: int = 0
    inode: int = 0


def key_of_found(item: Item, earliest: EventTime, siblings: Container[bytes]) -> CompletionKey:
    """Returns the key of an entry that a scan found. It was completed at `earliest` or later."""
    inode, _, mtime_ns, ctime_ns = item.version
    marker = _may_be_marker(item, siblings)
    time = earliest
    if ctime_ns >= earliest.time_ns:
        time = EventTime(ctime_ns, sys.maxsize if marker else earliest.event)
    return CompletionKey(time, ctime_ns, marker, mtime_ns, inode)


def time_limits(
    events: Mapping[bytes, Event], items: Mapping[bytes, Item | None], changed: Container[bytes]
) -> dict[bytes, int]:
    """Returns the latest time that each event may be given.

    A ctime may be that of a later change than the event. For the names that are known to have
    `changed` again, it says nothing at all.
    """
    limits = {}
    limit_ns = sys.maxsize
    for name, event in reversed(list(events.items())):
        limits[name] = EventTime().time_ns if name in changed else limit_ns
        if (item := items[name]) and event == Event.ARRIVED:
            limit_ns = min(limit_ns, item.version.ctime_ns)
        elif item and event == Event.RETOUCHED:
            limits[name] = min(limits[name], item.version.mtime_ns)
    return limits


def arrival(directory: Version, parent: Version, earliest: EventTime) -> EventTime:
    """Returns when the contents of a new directory came, which their ctimes may not show.

    A rename leaves those as they were. It sets the directory's ctime but not its mtime, and sets
    the mtime of the new parent.
    """
    if directory.mtime_ns < directory.ctime_ns <= parent.mtime_ns + TICK_NS:
        return max(earliest, earliest._replace(time_ns=directory.ctime_ns))
    return earliest


def parents_first(items: Iterable[Item]) -> list[Item]:
    """Moves each directory up, to just before the first entry in it."""
    left = {item.entry.name: item for item in items}
    ordered: list[Item] = []
    visited = {b""}
    for name in list(left):
        chain = []
        while name not in visited:
            visited.add(name)
            if name in left:
                chain.append(left[name])
            name = parent_of(name)
        ordered += reversed(chain)
    return ordered


def _may_be_marker(item: Item, siblings: Container[bytes]) -> bool:
    """Says whether an item may be a marker, which tells that other files are complete.

    That is a link, an empty file, `data.bin.*` beside `data.bin`, or a file whose name says so.
    """
    entry = item.entry
    if entry.type == EntryType.DIRECTORY:
        return False
    parent, _, base = entry.name.rpartition(b"/")
    stem = base.rpartition(b".")[0]
    return not entry.size or parent + b"/" + stem in siblings or bool(_MARKER.search(base))
