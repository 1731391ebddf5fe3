"""The messages about a queue share these phrases."""

import os
from collections.abc import Collection

from fecd.storage.source.scan import Item
from fecd.wire.manifest import EntryType


def first_and_more(items: Collection[Item]) -> str:
    """Names the first file and counts the others. With no file, it does so for other entries."""
    first, *others = [item for item in items if item.entry.type == EntryType.FILE] or items
    return os.fsdecode(first.entry.name) + f" and {len(others)} more" * bool(others)
