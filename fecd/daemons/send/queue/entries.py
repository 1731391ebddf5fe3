"""The parts of a queue share these functions of its entries."""

import os
from collections.abc import Collection

from fecd.storage.source.scan import Item
from fecd.wire.manifest import Entry, EntryType


def is_directory(item: Item) -> bool:
    return item.entry.type == EntryType.DIRECTORY


def is_file(item: Item) -> bool:
    return item.entry.type == EntryType.FILE


def as_void(item: Item) -> Item:
    """Returns an entry that tells receivers which lack the file that it will not come."""
    return item._replace(entry=Entry(EntryType.VOID, 0, 0, 0, item.entry.name))


def first_and_more(items: Collection[Item]) -> str:
    """Names the first file and counts the others. With no file, it does so for other entries."""
    first, *others = list(filter(is_file, items)) or items
    return os.fsdecode(first.entry.name) + f" and {len(others)} more" * bool(others)
