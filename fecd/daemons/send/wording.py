"""Phrases that the senders' messages share."""

import os
from collections.abc import Collection

from fecd.storage.source.scan import Item
from fecd.wire.manifest import EntryType


def first_and_more(items: Collection[Item]) -> str:
    """Name the first file and count the others. Directories and links count only by themselves."""
    first, *others = [item for item in items if item.entry.type == EntryType.FILE] or items
    return os.fsdecode(first.entry.name) + f" and {len(others)} more" * bool(others)
