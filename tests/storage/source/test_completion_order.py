"""These tests make ties by hand, since a real file system does not produce them on demand."""

import pytest

from fecd.storage.fs.version import Version
from fecd.storage.source.completion_order import (
    CompletionKey,
    EventTime,
    key_of_found,
    parents_first,
    time_limits,
)
from fecd.storage.source.notifications import Event
from fecd.storage.source.scan import Item
from fecd.wire.manifest import Entry, EntryType


def item(name, size=1, inode=1, ctime_ns=5):
    return Item(
        name, Entry(EntryType.FILE, 0o644, 5, size, name), Version(inode, size, 5, ctime_ns)
    )


@pytest.mark.parametrize(
    ("name", "size"), [(b"b/a", 0), (b"b/data.crc", 1), (b"b/SHA256SUMS", 1), (b"b/a.done", 1)]
)
def test_in_a_tie_a_marker_follows_data_whether_a_scan_or_an_event_found_that(name, size):
    marker = key_of_found(item(name, size), EventTime(), {b"b/data"})
    assert marker > key_of_found(item(b"b/data", inode=2), EventTime(), ())
    assert marker > CompletionKey(EventTime(5, 99))
    assert marker < key_of_found(item(b"b/later", ctime_ns=6), EventTime(), ())


def test_an_arrival_limits_the_times_of_earlier_events_and_a_late_close_does_not():
    events = {b"reopened": Event.FINISHED, b"new": Event.ARRIVED, b"old": Event.FINISHED}
    items = {name: item(name, ctime_ns=at) for name, at in zip(events, (9, 7, 1), strict=True)}
    limits = time_limits(events, items, ())
    assert limits[b"reopened"] == 7 < limits[b"new"]


def test_directories_move_up_and_nothing_else_moves():
    names = [b"b/z", b"b/d/e/f", b"b/a", b"b/d", b"b"]
    ordered = [each.entry.name for each in parents_first(map(item, names))]
    assert ordered == [b"b", b"b/z", b"b/d", b"b/d/e/f", b"b/a"]
