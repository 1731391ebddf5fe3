"""Puts entries in the order in which they became complete.

Events tell that order exactly, but have no times. A scan has only ctimes, which are coarse: files
that were written within a few milliseconds often share one. A `Place` makes the two comparable.
"""

import re
import sys
from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

from fecd.storage.source.notifications import Event
from fecd.storage.source.scan import Item, Version
from fecd.wire.manifest import EntryType

TICK_NS = 20_000_000
"""Twice the longest tick of the clock from which Linux takes a file's times."""
_MARKER = re.compile(
    rb"(\A|[._-])(done|ok|ready|complete|success|end|md5|sha\d+|sig|asc|idx)\Z"
    rb"|index|manifest|sums|release",
    re.IGNORECASE,
)


class Moment(NamedTuple):
    """A time on the file system's clock, and the number of an event at that time."""

    time_ns: int = -sys.maxsize
    event: int = 0


class Place(NamedTuple):
    """Sorts by the moment of completion. The other fields are guesses that settle a tie."""

    moment: Moment
    ctime_ns: int = 0
    marker: bool = False
    mtime_ns: int = 0
    inode: int = 0


def place_found(item: Item, earliest: Moment, siblings: Container[bytes]) -> Place:
    """For an entry that a scan has found, and that was not complete here before `earliest`."""
    inode, _, mtime_ns, ctime_ns = item.version
    marker, moment = _may_be_marker(item, siblings), earliest
    if ctime_ns >= earliest.time_ns:
        moment = Moment(ctime_ns, sys.maxsize if marker else earliest.event)
    return Place(moment, ctime_ns, marker, mtime_ns, inode)


def time_limits(
    events: Mapping[bytes, Event], items: Mapping[bytes, Item | None], changed: Container[bytes]
) -> dict[bytes, int]:
    """The latest time that each event may be given, since a ctime may be that of a later change.

    Of those that are known to have `changed` again, the ctime says nothing.
    """
    limits, limit_ns = {}, sys.maxsize
    for name, event in reversed(list(events.items())):
        limits[name] = Moment().time_ns if name in changed else limit_ns
        if (item := items[name]) and event == Event.ARRIVED:
            limit_ns = min(limit_ns, item.version.ctime_ns)
        elif item and event == Event.RETOUCHED:
            limits[name] = min(limits[name], item.version.mtime_ns)
    return limits


def arrival(directory: Version, parent: Version, earliest: Moment) -> Moment:
    """When the contents of a new directory came, since a rename leaves their ctimes as they were.

    It sets the directory's ctime but not its mtime, and sets the mtime of the new parent.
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
            name = name.rpartition(b"/")[0]
        ordered += reversed(chain)
    return ordered


def _may_be_marker(item: Item, siblings: Container[bytes]) -> bool:
    """A link, an empty file, `data.bin.*` beside `data.bin`, or a name that says so."""
    entry = item.entry
    if entry.type == EntryType.DIRECTORY:
        return False
    parent, _, base = entry.name.rpartition(b"/")
    stem = base.rpartition(b".")[0]
    return not entry.size or parent + b"/" + stem in siblings or bool(_MARKER.search(base))
